"""The stretches whose loss could not be dated to single periods, and awaits one verification."""

from vpm.ledger.database import Database
from vpm.ledger.pages import Entry, Page, decoded
from vpm.verify.reasons import Reason
from vpm.verify.spans import SECOND

# A queue has drained when no loss has been left undated for this long.
DRAINED_NS = 20 * SECOND
# More than a day can hold.
_MAX_STRETCHES = 4096
_REASONS = Reason.SLOW, Reason.INCOMPLETE

Stretch = tuple[int, int]


def read(database: Database) -> list[Stretch]:
    """In order, and at least DRAINED_NS apart."""
    return database.fact("undated", list[Stretch]) or []


def follow(database: Database, totals: Page) -> None:
    """Takes a period, whether it is new or revised."""
    reasons = {name for _, each in totals.entries for name in decoded(each, Entry).reasons}
    if reasons.isdisjoint(_REASONS):
        return
    [(start_ns, end_ns)], others = totals.covered, []
    for first_ns, last_ns in read(database):
        if first_ns - DRAINED_NS < end_ns and start_ns < last_ns + DRAINED_NS:
            start_ns, end_ns = min(start_ns, first_ns), max(end_ns, last_ns)
        else:
            others.append((first_ns, last_ns))
    database.note("undated", sorted([*others, (start_ns, end_ns)])[-_MAX_STRETCHES:])


def forget(database: Database, stretch: Stretch) -> None:
    database.note("undated", [each for each in read(database) if each != stretch])
