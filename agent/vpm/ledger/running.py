"""The totals since a ledger began, for counters. A revision may hold one back, but none falls."""

from collections.abc import Sequence

from vpm.ledger.database import DAY_S, Database
from vpm.ledger.pages import COUNTS, Entry, Page, Place, Running, decoded
from vpm.verify.spans import SECOND

# They are dropped for what no period has had for so long.
_FORGOTTEN_NS = 35 * DAY_S * SECOND
_RUNNING = ("packets", "lost", "shared_packets", "shared_lost")


def read(database: Database) -> dict[Place, Running]:
    return dict(database.fact("running", list[tuple[Place, Running]]) or ())


def count(database: Database, old: Sequence[Page], new: Sequence[Page], end_ns: int) -> None:
    """Moves them on by what a period's pages have more than those that they replace."""
    running = read(database)
    changes: dict[Place, dict[str, int]] = {}
    for sign, page in [*((-1, each) for each in old), *((1, each) for each in new)]:
        for place, entry in ((place, decoded(each, Entry)) for place, each in page.entries):
            ends = place.pair or (None, None)
            blank = Running(domain=entry.domain, from_hop=ends[0], to_hop=ends[1], kind=entry.kind)
            total, change = running.setdefault(place, blank), changes.setdefault(place, {})
            total.until_ns = max(total.until_ns, end_ns)
            counts = {name: entry.counts[COUNTS.index(name)] for name in _RUNNING}
            for name, packets in (counts | {k: v[0] for k, v in entry.reasons.items()}).items():
                change[name] = change.get(name, 0) + sign * packets
    for place, change in changes.items():
        _move(running[place], change)
    oldest_ns = min(end_ns, database.fact("aged_ns", int) or 0) - _FORGOTTEN_NS
    database.note("running", [each for each in running.items() if each[1].until_ns > oldest_ns])


def _move(total: Running, change: dict[str, int]) -> None:
    for at, name in enumerate(_RUNNING):
        gain = change.pop(name) - total.owed[at]
        total.owed[at] = max(0, -gain)
        setattr(total, name, getattr(total, name) + max(0, gain))
    for reason, gain in change.items():
        total.unverifiable[reason] = total.unverifiable.get(reason, 0) + max(0, gain)
