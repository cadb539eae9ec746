"""Where packets were shown to take longer than LONGEST_DELAY_NS, as in a queue that has stalled.

Such a packet is missing in one place of its path's counts, and one too many in a later one. It is
shown by differences that cancel to the packet, or by a straggler. Others near it may be as slow,
on any path, and hide beside real loss.
"""

from collections.abc import Sequence

from vpm.verify.network.timeline import Timeline
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND, Spans

# A packet that takes longer than this is lost.
SLOWEST_NS = 32 * SECOND
_MAX_SPANS = 1024


class Slow:
    def __init__(self) -> None:
        # When other packets may be slow too, and how long they may take.
        self.spans, self.reach_ns = Spans(_MAX_SPANS), LONGEST_DELAY_NS
        # The paths on which most of the samples that seemed to be new were stragglers.
        self.paths: set[int] = set()

    def add(self, entered_ns: int, left_ns: int) -> None:
        """Some packet was under way for over LONGEST_DELAY_NS, between these times."""
        reach_ns = min(SLOWEST_NS, 2 * (left_ns - entered_ns))
        self.spans.add(entered_ns - reach_ns, left_ns + reach_ns)
        self.reach_ns = max(self.reach_ns, reach_ns)

    def unseen(self, lines: Sequence[Timeline], offsets: Sequence[int]) -> Spans:
        """When a packet that one HOP saw may have been slow, and have passed another unseen."""
        found = Spans(_MAX_SPANS)
        for line, offset in zip(lines, offsets, strict=True):
            blind = [period for spans in line.unknown.values() for period in spans.periods()]
            blind += [(-FOREVER, line.start)] * (not line.whole_start)
            blind += [(line.end, FOREVER)] * (not line.whole_end)
            for first, last in blind:
                for start, end in self.spans.periods(first - offset, last - offset):
                    found.add(start - self.reach_ns, end + self.reach_ns)
        return found
