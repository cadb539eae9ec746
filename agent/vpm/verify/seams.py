"""Keeps a ledger's count whole where a region goes from the balance to the join, or back.

The balance counts a packet in the tick in which it entered, and the join where its interval ends.
So each spell of the join has *fences*, and leaves what entered outside them to the balance. An
interval's loss may lie on either side of a fence, so its packets inside are unverifiable.
"""

from typing import NamedTuple

from vpm.verify.spans import FOREVER

Fences = tuple[int, int]
NO_FENCES = -FOREVER, FOREVER
_MAX_SPELLS = 64


class Course(NamedTuple):
    """How far a ledger has a region, and in which spells by the join. The last may have no end."""

    until_ns: int
    spells: list[Fences]


def fences_of(course: Course | None, period: tuple[int, int], join: bool) -> Fences | None:
    """None for the balance. `join` is what the receipts call for. A period that is verified again
    stays in its spell, and a spell takes one more period to end."""
    if course is None:
        return NO_FENCES if join else None
    start, end = period
    new = end > course.until_ns
    if touched := [each for each in course.spells if each[0] < end and start < each[1]]:
        return min(start, touched[0][0]), end if new and not join else max(end, touched[-1][1])
    return (min(start, course.until_ns), FOREVER if new else end) if join else None


def moves_a_fence(course: Course | None, fences: Fences | None) -> bool:
    return bool(course and fences and fences not in course.spells)


def advanced(course: Course | None, end_ns: int, fences: Fences | None) -> Course:
    """After a period that ends then was recorded."""
    until_ns, spells = course or (end_ns, [])
    if fences:
        apart = [each for each in spells if each[1] <= fences[0] or fences[1] <= each[0]]
        spells = sorted([*apart, fences])[-_MAX_SPELLS:]
    return Course(max(until_ns, end_ns), spells)
