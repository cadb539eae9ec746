"""Reads a store's SQLite file, with read-only rights and while it is being written."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self

from vpm.protocol.errors import InputError
from vpm.store.codec import printable
from vpm.store.envelope import MAX_SEQUENCE, Envelope, claimed_sequence, open_envelope
from vpm.store.errors import InvalidError
from vpm.store.record import MAX_CONTENT_BYTES, Record

DATABASE_FILE = "receipts.db"
APPLICATION_ID = int.from_bytes(b"VPMs")
VERSION = 1
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE batches (
    sequence INTEGER PRIMARY KEY,
    end_ns INTEGER NOT NULL,
    envelope BLOB NOT NULL,
    content BLOB NOT NULL
);
CREATE TABLE forks (sequence INTEGER PRIMARY KEY, held BLOB NOT NULL, other BLOB NOT NULL);
"""
MAX_FORKS = 100
# A week of batches. Past that many in a row, the rest of the file is given up.
_MAX_UNREADABLE = 1 << 17
_MAX_REACH = 256


def check_format(connection: sqlite3.Connection, directory: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{directory} holds a database that is not VPM's; name another directory")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
        raise InputError(f"{directory} is a version {version} store; upgrade VPM to read it")


def connect_read_only(file: Path) -> sqlite3.Connection:
    # SQLite cannot read without its log files unless it may create them. They are absent only
    # from a copy, which nobody is writing.
    frozen = not Path(f"{file}-wal").exists() and not os.access(file.parent, os.W_OK)
    uri = f"{file.absolute().as_uri()}?mode=ro&immutable={int(frozen)}"
    connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 2 * MAX_CONTENT_BYTES)
    connection.text_factory = bytes
    return connection


class StoreReader:
    """Each query is its own transaction, so that a slow reader never makes the log grow."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        file = directory / DATABASE_FILE
        try:
            file.stat()
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{directory} is not a VPM store; name the directory given to vpm-agent --store"
            ) from None
        except OSError as error:
            raise self._unreadable(error.strerror) from error
        try:
            self._connection = connect_read_only(file)
        except sqlite3.Error as error:
            raise self._unreadable(error) from error
        try:
            # Read-only as we are, this only lets a file that was cut short give up what it has.
            self._connection.execute("PRAGMA writable_schema = ON")
            self._connection.execute("PRAGMA trusted_schema = OFF")
            # Each page is read once, so a larger cache would only take fresh memory.
            self._connection.execute("PRAGMA cache_size = 16")
            check_format(self._connection, directory)
            tables = self._query("SELECT name FROM sqlite_schema WHERE type = 'table'")
            if not {(b"batches",), (b"forks",)} <= set(tables):
                raise self._unreadable("its tables are missing")
        except (sqlite3.Error, InputError, UnicodeError) as error:
            self.close()
            raise error if isinstance(error, InputError) else self._unreadable(error) from None

    def _unreadable(self, cause: object) -> InputError:
        return InputError(
            f"cannot read the store {self.directory}: {printable(cause)}; "
            "check its rights, or restore it"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def _query(self, sql: str, *values: int) -> list[Any]:
        with closing(self._connection.execute(sql, values)) as cursor:
            return cursor.fetchall()

    def last(self) -> int | None:
        """The newest sequence number, or MAX_SEQUENCE if damage hides it."""
        try:
            rows = self._query("SELECT sequence FROM batches ORDER BY sequence DESC LIMIT 1")
        except sqlite3.Error:
            return MAX_SEQUENCE
        return int(rows[0][0]) if rows else None

    def sequence_at(self, time_ns: int) -> int:
        """Where the newest unbroken series of batches that end after this time begins."""
        sql = "SELECT sequence FROM batches WHERE end_ns <= ? ORDER BY sequence DESC LIMIT 1"
        with suppress(sqlite3.Error):
            for (sequence,) in self._query(sql, time_ns):
                return int(sequence) + 1
        return 0

    def reach_back(self, sequence: int, time_ns: int, max_bytes: int) -> int:
        """Goes back from a batch over those that end after this time, while they fit the size."""
        sql = """SELECT sequence, end_ns, length(content) FROM batches
            WHERE sequence < ? ORDER BY sequence DESC LIMIT ?"""
        with suppress(sqlite3.Error, TypeError):
            for earlier, end_ns, size in self._query(sql, sequence, _MAX_REACH):
                if end_ns <= time_ns or (max_bytes := max_bytes - size) < 0:
                    break
                sequence = earlier
        return sequence

    def rows(
        self, first: int = 0, last: int = MAX_SEQUENCE, *, content: bool = True
    ) -> Iterator[tuple[int, Record | InvalidError]]:
        """Each row in a range, or why it cannot be read."""
        failures = 0
        while first <= last and failures < _MAX_UNREADABLE:
            try:
                found = self._next(first, content)
                if found is None:
                    return
                sequence, record = found
                if sequence >= first and sequence == claimed_sequence(record.envelope):
                    if sequence > last:
                        return
                    yield found
                    first, failures = sequence + 1, 0
                    continue
                # Either number may be the damaged one, so the search goes on from the nearer.
                cause = "its envelope is not the one that belongs there"
                numbers = sequence, claimed_sequence(record.envelope)
                first = min((number for number in numbers if number >= first), default=first)
                if first > last:
                    return
            except (sqlite3.Error, UnicodeError) as error:
                cause = f"the database is damaged there ({printable(error)})"
            if not failures:
                yield first, InvalidError(cause)
            first, failures = first + 1, failures + 1

    def _next(self, first: int, content: bool) -> tuple[int, Record] | None:
        wanted = "content" if content else "x''"
        sql = f"SELECT sequence, envelope, {wanted} FROM batches WHERE sequence >= ? ORDER BY 1"
        for sequence, *blobs in self._query(f"{sql} LIMIT 1", first):
            return sequence, Record(*(blob if isinstance(blob, bytes) else b"" for blob in blobs))
        return None

    def envelope(self, sequence: int) -> Envelope | None:
        """None if it is absent or damaged."""
        for _, row in self.rows(sequence, sequence, content=False):
            if isinstance(row, Record):
                with suppress(InvalidError):
                    return open_envelope(row.envelope)
        return None

    def newest(self) -> Envelope | None:
        """The last envelope that is sound, among the last few."""
        with suppress(sqlite3.Error):
            for (sequence,) in self._query("SELECT sequence FROM batches ORDER BY 1 DESC LIMIT 8"):
                if envelope := self.envelope(sequence):
                    return envelope
        return None

    def forks(self) -> list[tuple[bytes, bytes]]:
        """Pairs of envelopes that a collector found to contradict each other."""
        try:
            rows = self._query("SELECT held, other FROM forks LIMIT ?", MAX_FORKS)
        except sqlite3.Error:
            return []
        return [row for row in rows if all(isinstance(blob, bytes) for blob in row)]
