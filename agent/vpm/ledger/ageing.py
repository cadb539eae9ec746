"""Sums a ledger's rows into wider ones, and lets the narrow ones go with age or for room."""

import json
import logging
from collections.abc import Iterable, Sequence
from itertools import pairwise

from vpm.ledger.database import DAY_S, WIDTHS_S, Database
from vpm.ledger.merging import merge_rows
from vpm.ledger.pages import Page, pack
from vpm.verify.contracts.calendar import Calendar
from vpm.verify.spans import SECOND

log = logging.getLogger(__name__)

# For how many days a row of each width keeps the narrower rows within it.
KEEPS_DAYS = {60: 1, 300: 7, 900: 35, 3600: 100, 21600: 400, DAY_S: 400}
_DAY_NS = DAY_S * SECOND


def insert(
    database: Database,
    width_s: int,
    pages: tuple[Page, Page],
    pinned: bool = False,
    awaited: Sequence[int] = (),
) -> None:
    blobs, covered = [pack(each) for each in pages], pages[0].covered
    number = database.value(
        "INSERT INTO rows VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) RETURNING id",
        *(width_s, covered[0][0], covered[-1][1], not width_s, pinned, sum(map(len, blobs))),
        json.dumps(sorted(awaited)) if awaited else None,
    )
    database.query("INSERT INTO pages VALUES (?, ?, ?)", number, *blobs)


def delete(database: Database, widths_s: Iterable[int], start_ns: int, end_ns: int) -> None:
    """The rows that begin in these times."""
    where = "FROM rows WHERE width_s = ? AND start_ns >= ? AND start_ns < ?"
    for width_s in widths_s:
        for statement in f"DELETE FROM pages WHERE id IN (SELECT id {where})", f"DELETE {where}":
            database.query(statement, width_s, start_ns, end_ns)


def slots(start_ns: int, end_ns: int) -> list[tuple[int, int, int]]:
    """The width, start and end of every wider row that these times fall in."""
    return [
        (width_s, first, first + width)
        for width_s in WIDTHS_S[1:]
        for width in [width_s * SECOND]
        for first in range(start_ns - start_ns % width, end_ns, width)
    ]


def roll_up(database: Database, newest_ns: int, calendars: Sequence[Calendar]) -> None:
    due = "FROM due WHERE start_ns + width_s * ? <= ?"
    for width_s, start_ns in database.query(f"SELECT * {due} ORDER BY 1, 2", SECOND, newest_ns):
        end_ns = start_ns + width_s * SECOND
        rows = database.cover(start_ns, end_ns)
        # A minute is left out where a period is longer.
        if rows and start_ns <= rows[0].start_ns and rows[-1].end_ns <= end_ns:
            pages = merge_rows([(database.page(row), database.page(row, True)) for row in rows])
            pinned = any(row.pinned for row in rows) or any(
                each.divides(start_ns, end_ns) for each in calendars
            )
            insert(database, width_s, pages, pinned)
    database.query(f"DELETE {due}", SECOND, newest_ns)


def _oldest(database: Database, width_s: int, pinned: bool) -> tuple[int, int] | None:
    """The id and start of the oldest row that still has narrower ones."""
    found = database.query(
        "SELECT id, start_ns FROM rows WHERE width_s = ? AND pinned = ? AND NOT leaf "
        "ORDER BY start_ns LIMIT 1",
        *(width_s, pinned),
    )
    return found[0] if found else None


def _make_leaf(database: Database, width_s: int, number: int, start_ns: int) -> None:
    start_ns -= start_ns % (width_s * SECOND)
    narrower = WIDTHS_S[: WIDTHS_S.index(width_s)]
    delete(database, narrower, start_ns, start_ns + width_s * SECOND)
    database.query("UPDATE rows SET leaf = 1 WHERE id = ?", number)


def age(database: Database, newest_ns: int) -> None:
    for width_s, days in KEEPS_DAYS.items():
        for pinned in False, True:
            kept_days = max(KEEPS_DAYS.values()) if pinned else days
            before_ns = newest_ns - kept_days * _DAY_NS - width_s * SECOND
            while (oldest := _oldest(database, width_s, pinned)) and oldest[1] < before_ns:
                _make_leaf(database, width_s, *oldest)


def size(database: Database) -> int:
    pages, free, page_bytes = (
        database.value(f"PRAGMA {name}") for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * page_bytes)


def make_room(database: Database, max_bytes: int) -> None:
    """The width that takes most room gives up its oldest rows. What terms need goes later, the
    days after that, and the oldest weeks last."""
    while size(database) > max_bytes:
        used = dict(database.query("SELECT width_s, SUM(bytes) FROM rows GROUP BY width_s"))
        below = {wide: used.get(narrow, 0) for narrow, wide in pairwise(WIDTHS_S)}
        choices = sorted(
            ((width_s, pinned) for width_s in below for pinned in (False, True)),
            key=lambda each: (each[0] > DAY_S, each[1], -below[each[0]]),
        )
        for width_s, pinned in choices:
            if oldest := _oldest(database, width_s, pinned):
                _make_leaf(database, width_s, *oldest)
                break
        else:
            week = database.value("SELECT MIN(start_ns) FROM rows WHERE width_s = ?", WIDTHS_S[-1])
            if week is None:
                return
            log.warning("the ledger is full, so its oldest week is gone; raise --ledger-size")
            delete(database, WIDTHS_S[-1:], week, week + 1)
