"""A ledger's SQLite file: its rows of time, at several widths, and which of them cover a range."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import zstandard

from vpm.ledger.naming import renamed
from vpm.ledger.pages import MAX_PAGE_BYTES, Page, pack, unpack
from vpm.protocol.errors import InputError
from vpm.store.codec import printable
from vpm.verify.spans import SECOND, Spans

FILE_NAME = "ledger.db"
DEFAULT_MAX_BYTES, MIN_BYTES = 4 << 30, 16 << 20
APPLICATION_ID = int.from_bytes(b"VPMl")
VERSION = 1
SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE rows (
    id INTEGER PRIMARY KEY,
    width_s INTEGER NOT NULL,
    start_ns INTEGER NOT NULL,
    end_ns INTEGER NOT NULL,
    leaf INTEGER NOT NULL,
    pinned INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    awaited TEXT
);
CREATE UNIQUE INDEX by_time ON rows (width_s, start_ns);
CREATE INDEX with_children ON rows (width_s, pinned, start_ns) WHERE NOT leaf;
CREATE INDEX awaiting ON rows (start_ns) WHERE awaited IS NOT NULL;
CREATE TABLE pages (id INTEGER PRIMARY KEY, totals BLOB NOT NULL, pairs BLOB NOT NULL);
CREATE TABLE due (width_s INTEGER, start_ns INTEGER, PRIMARY KEY (width_s, start_ns));
CREATE TABLE evidence (dispute TEXT PRIMARY KEY, rank INTEGER NOT NULL, content BLOB NOT NULL);
CREATE TABLE marks (name TEXT NOT NULL, time_ns INTEGER NOT NULL, marks BLOB NOT NULL);
CREATE INDEX by_age ON marks (name, time_ns);
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
"""
DAY_S = 86400
# A row of width 0 is one period as it was verified. Each other is the sum of those within it.
WIDTHS_S = (0, 60, 300, 900, 3600, 21600, DAY_S, 7 * DAY_S)
LONGEST_PERIOD_S = 4500
T = TypeVar("T")


class Row(NamedTuple):
    id: int
    width_s: int
    # From the first to the last instant that was recorded in it.
    start_ns: int
    end_ns: int
    # Whether the narrower rows within it are gone.
    leaf: bool
    # Whether a term's period or maintenance begins inside it, so that those should stay.
    pinned: bool


def file_of(path: Path) -> Path:
    return path / FILE_NAME if path.is_dir() else path


class Database:
    def __init__(self, file: Path, connection: sqlite3.Connection) -> None:
        self.file, self._connection = file, connection
        connection.text_factory = str
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 2 * MAX_PAGE_BYTES)
        try:
            with self.transaction():
                self.query("PRAGMA trusted_schema = OFF")
                if self.value("PRAGMA application_id") != APPLICATION_ID:
                    raise InputError(
                        f"{file} is not a VPM ledger; name a {FILE_NAME} or its folder"
                    )
                if (version := self.value("PRAGMA user_version")) != VERSION:
                    raise InputError(
                        f"{file} is a version {version} ledger; upgrade VPM to read it"
                    )
        except InputError:
            connection.close()
            raise

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def transaction(self, writing: bool = False) -> Iterator[None]:
        """All or nothing, and one view of the file throughout."""
        if self._connection.in_transaction:
            yield
            return
        try:
            self.query("BEGIN IMMEDIATE" if writing else "BEGIN")
            try:
                yield
                self.query("COMMIT")
            finally:
                self._connection.rollback()
        except (sqlite3.Error, zstandard.ZstdError, msgspec.DecodeError) as error:
            remedy = "check its rights and free space, or else restore it or move it aside"
            raise InputError(
                f"cannot {'write' if writing else 'read'} the ledger {self.file}: "
                f"{printable(error)}; {remedy}"
            ) from error

    def query(self, sql: str, *values: object) -> list[Any]:
        return self._connection.execute(sql, values).fetchall()

    def value(self, sql: str, *values: object) -> Any:
        found = self.query(sql, *values)
        return found[0][0] if found else None

    def fact(self, name: str, kind: type[T]) -> T | None:
        data = self.value("SELECT CAST(value AS BLOB) FROM facts WHERE name = ?", name)
        return None if data is None else unpack(data, kind)

    def note(self, name: str, value: object) -> None:
        self.query("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, pack(value))

    def page(self, row: Row, pairs: bool = False) -> Page:
        sql = f"SELECT CAST({'pairs' if pairs else 'totals'} AS BLOB) FROM pages WHERE id = ?"
        page, named = (
            unpack(self.value(sql, row.id) or b"", Page),
            self.fact("named", tuple[str, int]),
        )
        return renamed(page, named[0]) if named and row.start_ns < named[1] else page

    def span(self) -> tuple[int, int] | None:
        ends = [
            self.value(
                f"SELECT {column} FROM rows WHERE width_s = ? ORDER BY start_ns {order} LIMIT 1",
                width_s,
            )
            for width_s in WIDTHS_S
            for column, order in (("start_ns", "ASC"), ("end_ns", "DESC"))
        ]
        known = [each for each in ends if each is not None]
        return (min(known), max(known)) if known else None

    def rows(self, width_s: int, start_ns: int, end_ns: int, most: int = -1) -> list[Row]:
        """Those that overlap these times, in order."""
        found = self.query(
            f"SELECT {', '.join(Row._fields)} FROM rows WHERE width_s = ? AND start_ns > ? "
            "AND start_ns < ? AND end_ns > ? ORDER BY start_ns LIMIT ?",
            *(width_s, start_ns - (width_s or LONGEST_PERIOD_S) * SECOND, end_ns, start_ns, most),
        )
        return [Row(*each) for each in found]

    def cover(
        self,
        start_ns: int,
        end_ns: int,
        widest_s: int = WIDTHS_S[-1],
        too_wide: Callable[[Row], bool] = lambda row: False,
    ) -> list[Row]:
        """The fewest rows that hold each period of these times once, in order. Only a row that
        has no narrower ones can be wider than was asked, or reach outside."""
        found, left = [], [(start_ns, end_ns)]
        for width_s in reversed(WIDTHS_S):
            holes = []
            for start, end in left:
                taken = [
                    row
                    for row in self.rows(width_s, start, end)
                    if row.leaf
                    or (
                        width_s <= widest_s
                        and start <= row.start_ns < row.end_ns <= end
                        and not too_wide(row)
                    )
                ]
                found += taken
                holes += Spans.of((row.start_ns, row.end_ns) for row in taken).holes(start, end)
            left = holes
        return sorted(found, key=lambda row: row.start_ns)
