"""Remembers how each region was compared, so that `verify.seams` can fence the join."""

from collections.abc import Mapping

from vpm.ledger.database import DAY_S, Database
from vpm.verify.seams import Course, Fences, advanced
from vpm.verify.spans import SECOND

_MAX_REGIONS = 4096
# Longer than any period is revised.
_KEPT_NS = 2 * DAY_S * SECOND


def read(database: Database) -> dict[str, Course]:
    return database.fact("courses", dict[str, Course]) or {}


def follow(database: Database, end_ns: int, fences: Mapping[str, Fences | None]) -> None:
    """Takes a period, whether it is new or revised. A region that was last seen far from it
    is forgotten, also if that was by a clock that was far ahead."""
    known = read(database)
    kept = {name: each for name, each in known.items() if abs(each.until_ns - end_ns) <= _KEPT_NS}
    moved = {name: advanced(kept.pop(name, None), end_ns, each) for name, each in fences.items()}
    database.note("courses", dict([*kept.items(), *moved.items()][-_MAX_REGIONS:]))
