"""Loss over time, in columns that do not overlap.

An interval may span several others, where some paths' loss is dated only to all of them together.
Its packets are spread over the time that it covers, and kept apart from those that are dated.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from vpm.verify.findings import IntervalFigures

Span = tuple[int, int]


@dataclass
class Column:
    start_ns: int
    end_ns: int
    packets: float = 0
    unverifiable: float = 0
    dated_lost: int = 0
    spread_lost: float = 0
    # The intervals that `spread_lost` is part of.
    wider: list[IntervalFigures] = field(default_factory=list)

    @property
    def span(self) -> Span:
        """The shortest time that holds all its loss."""
        return (
            min([self.start_ns, *(each.start_ns for each in self.wider)]),
            max([self.end_ns, *(each.end_ns for each in self.wider)]),
        )

    @property
    def loss(self) -> float:
        return (self.dated_lost + self.spread_lost) / self.packets if self.packets else 0


def columns(
    intervals: Sequence[IntervalFigures], most: int, gaps: Sequence[Span] = ()
) -> list[Column]:
    """About `most`, at most. None is joined to the next across one of `gaps`."""
    edges = sorted({time for each in intervals for time in (each.start_ns, each.end_ns)})
    if len(edges) > most + 1:
        kept = {time for gap in gaps for time in gap}.intersection(edges)
        edges = sorted({*edges[: -1 : -(-(len(edges) - 1) // most)], edges[-1], *kept})
    found = [Column(*span) for span in pairwise(edges)]
    for each in intervals:
        covered = found[bisect_right(edges, each.start_ns) - 1 : bisect_left(edges, each.end_ns)]
        for column in covered:
            overlap_ns = min(column.end_ns, each.end_ns) - max(column.start_ns, each.start_ns)
            share = overlap_ns / (each.end_ns - each.start_ns)
            column.packets += share * each.packets
            column.unverifiable += share * each.unverifiable_packets
            if len(covered) == 1:
                column.dated_lost += each.lost
            elif each.lost:
                column.spread_lost += share * each.lost
                column.wider.append(each)
    return found


def gaps(intervals: Sequence[IntervalFigures], start_ns: int, end_ns: int, most: int) -> list[Span]:
    """The longest stretches of the period that no interval covers."""
    found, reached_ns = [], start_ns
    for first_ns, last_ns in sorted((each.start_ns, each.end_ns) for each in intervals):
        found.append((reached_ns, min(first_ns, end_ns)))
        reached_ns = max(reached_ns, last_ns)
    found = [(first, last) for first, last in (*found, (reached_ns, end_ns)) if first < last]
    return sorted(sorted(found, key=lambda gap: gap[0] - gap[1])[:most])
