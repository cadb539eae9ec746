"""Some rows of a ledger, with their pages, which are read when they are first wanted."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property

from vpm.ledger.database import Database, Row
from vpm.ledger.merging import has_figures, merge_heads
from vpm.ledger.pages import Notes, Page
from vpm.verify.spans import SECOND


class Pages:
    """Lets several selections share what was read."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._held: dict[tuple[int, bool], Page] = {}

    def of(self, row: Row, pairs: bool = False, hold: bool = True) -> Page:
        page = self._held.get((row.id, pairs)) or self.database.page(row, pairs)
        if hold:
            self._held[row.id, pairs] = page
        return page


class Selection:
    def __init__(self, pages: Pages, rows: Sequence[Row]) -> None:
        self.pages, self.rows = pages, rows

    @cached_property
    def head(self) -> Page:
        return merge_heads([self.pages.of(row) for row in self.rows])


def moment(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns // SECOND, UTC):%Y-%m-%d %H:%M:%S} UTC"


def sentences(notes: Notes, periods: int) -> list[str]:
    """A note's figures are of one period, so among several it says which."""
    found = []
    for note in notes.values():
        words = []
        if note.periods < periods:
            words.append(f"in {note.periods:,} of {periods:,} periods")
        if periods > 1 and has_figures(note):
            words.append(f"figures of the period from {moment(note.at_ns)}")
        text, stop = note.text.removesuffix("."), "." * note.text.endswith(".")
        found.append(f"{text} ({'; '.join(words)}){stop}" if words else note.text)
    return found
