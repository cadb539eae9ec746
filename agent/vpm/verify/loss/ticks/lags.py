"""What is known of the time that packets take from one side to the other, by the HOPs' clocks."""

import numpy as np

from vpm.protocol.facts import TICK_SLOT_NS
from vpm.protocol.records import Array
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND, Spans

# A sign of packets that the lists cannot follow casts doubt on the ticks this near it.
SIGN_REACH_NS = 5 * SECOND
# What clocks and queues can add to the lags that were seen.
JITTER_NS = 1_000_000
_MAX_SPANS = 4096


class Lags:
    """The lists follow a packet whose lag is from one slot below zero up to their window."""

    def __init__(self, window_ns: int, max_diff_ns: int) -> None:
        self.window_ns, self._max_diff_ns = window_ns, max_diff_ns
        self.followed = -TICK_SLOT_NS, window_ns
        self._lowest, self._highest = FOREVER, -FOREVER
        # When a lag was seen that they do not follow, and when one that they do.
        self.beyond, self.within = Spans(_MAX_SPANS), Spans(_MAX_SPANS)

    def add(self, times: Array, lags: Array) -> None:
        if len(lags):
            self.widen(lags)
            beyond = (lags < self.followed[0]) | (lags > self.followed[1])
            self.beyond.add_seconds(times[beyond])
            self.within.add_seconds(times[~beyond])

    def widen(self, lags: Array) -> None:
        self._lowest = min(self._lowest, int(lags.min(initial=FOREVER)))
        self._highest = max(self._highest, int(lags.max(initial=-FOREVER)))

    def bounds(self) -> tuple[int, int]:
        """The least and the most, with room to spare."""
        if self._lowest > self._highest:
            return -TICK_SLOT_NS, self.window_ns
        room = JITTER_NS + self._max_diff_ns
        spread = self._highest - self._lowest
        return self._lowest - room - spread // 8, self._highest + room + spread // 2

    @property
    def reach_ns(self) -> int:
        """How far from a packet's time at one side it may be at the other."""
        if not self.beyond:
            return self.window_ns + TICK_SLOT_NS
        return max(LONGEST_DELAY_NS, *map(abs, self.bounds()))

    def near(self, spans: Spans, times: Array) -> Array:
        return np.asarray(spans.covers(times, SIGN_REACH_NS))
