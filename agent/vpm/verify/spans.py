"""Sets of periods."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import distinct

SECOND = 10**9
FOREVER = 2**63 - 1
# The verifier takes no packet to spend longer than this between two HOPs, once the offset of their
# clocks is taken out: it is several times the delay of a satellite hop. So a silence this long is a
# boundary that both agree on.
LONGEST_DELAY_NS = 2 * SECOND
# Times are rounded down to a microsecond, so a difference of two may be off by this much, and a
# difference of two such differences by twice as much.
ROUNDING_NS = 1000
LAG_ROUNDING_NS = 2 * ROUNDING_NS
# So many are quicker to go through than to search.
_FEW_SPANS = 3


class Spans:
    """Disjoint periods in order. Past its limit it joins the nearest, so it only ever grows."""

    __slots__ = ("ends", "limit", "starts")

    def __init__(self, limit: int = 65_536) -> None:
        self.starts: list[int] = []
        self.ends: list[int] = []
        self.limit = limit

    @staticmethod
    def of(periods: Iterable[tuple[int, int]], limit: int = 65_536) -> "Spans":
        spans = Spans(limit)
        for start, end in periods:
            spans.add(start, end)
        return spans

    @staticmethod
    def union(all_spans: Iterable["Spans"]) -> "Spans":
        return Spans.of(period for spans in all_spans for period in spans.periods())

    def periods(self, start: int = -FOREVER, end: int = FOREVER) -> list[tuple[int, int]]:
        """Cut to these times."""
        pairs = zip(self.starts, self.ends, strict=True)
        return [(max(a, start), min(b, end)) for a, b in pairs if a < end and b > start]

    def holes(self, start: int, end: int) -> list[tuple[int, int]]:
        """The rest of a period."""
        edges = [start, *(edge for period in self.periods(start, end) for edge in period), end]
        return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def __bool__(self) -> bool:
        return bool(self.starts)

    def add(self, start: int, end: int) -> None:
        low, high = bisect_left(self.ends, start), bisect_right(self.starts, end)
        if low < high:
            start, end = min(start, self.starts[low]), max(end, self.ends[high - 1])
        self.starts[low:high], self.ends[low:high] = [start], [end]
        if len(self.starts) > self.limit:
            holes = np.subtract(self.starts[1:], self.ends[:-1], dtype="f8")
            kept = np.sort(np.argsort(holes, kind="stable")[len(holes) // 2 :]).tolist()
            self.starts = [self.starts[0], *(self.starts[index + 1] for index in kept)]
            self.ends = [*(self.ends[index] for index in kept), self.ends[-1]]

    def add_seconds(self, times: Array) -> None:
        """Adds each second that holds one of these times."""
        seconds = distinct(times // SECOND)
        first = 0
        for at, second in enumerate(seconds, 1):
            if at == len(seconds) or seconds[at] > second + 1:
                self.add(seconds[first] * SECOND, (second + 1) * SECOND)
                first = at

    def overlaps(self, start: int, end: int) -> bool:
        return bisect_left(self.ends, start) < bisect_right(self.starts, end)

    def covers(self, times: Array, margin: int = 0) -> Array:
        """Which of the times are in a period, or within `margin` of one."""
        return self.overlap(times - margin, times + margin)

    def overlap(self, starts: Array, ends: Array) -> Array:
        """Which of these periods touch one."""
        if len(self.starts) <= _FEW_SPANS:
            found = np.zeros(np.shape(starts), bool)
            for start, end in zip(self.starts, self.ends, strict=True):
                found |= (starts <= end) & (ends >= start)
            return found
        ended = np.searchsorted(np.array(self.ends, "i8"), starts)
        begun = np.searchsorted(np.array(self.starts, "i8"), ends, "right")
        return np.asarray(ended < begun)

    def within(self, start: int, end: int) -> int:
        """How much of a period is covered."""
        pairs = zip(self.starts, self.ends, strict=True)
        return sum(max(0, min(end, last) - max(start, first)) for first, last in pairs)
