"""A slow packet shows as a surplus in the next period, unless a HOP was blind in that one.

So where the gap or the path's next cell could hide one, a difference is loss only if no packet was
seen to be slow, and packets were surely being lost just then.
"""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, distinct, is_first
from vpm.verify.loss.ticks.blindness import Blindness
from vpm.verify.loss.ticks.cells import DOWN, UP, Cells
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.spans import LONGEST_DELAY_NS, Spans


class BesideGaps:
    def __init__(self, blindness: Blindness, lags: Lags, tick_ns: int) -> None:
        self._blindness, self._lags, self._tick_ns = blindness, lags, tick_ns
        # The periods in which packets were surely lost, each with the next.
        self._losing = Spans()

    def reasons(self, cells: Cells, each: Groups, groups: Cells, until: int) -> Array:
        """The cells' own, or else that of the gap which leaves their group in doubt."""
        tick_ns = self._tick_ns
        first, last = cells.period[each.starts], each.max(cells.period)
        differs = ~groups.clean & (groups.reason == 0)
        ends_late = groups.last[:, UP] + LONGEST_DELAY_NS >= (last + 1) * tick_ns
        begins_early = groups.first[:, DOWN] - LONGEST_DELAY_NS < first * tick_ns
        after = self._blindness.of_periods(last + 1) * (ends_late & self._may_hide(groups))
        before = self._blindness.of_periods(first - 1) * begins_early
        if not self._lags.beyond:
            # Missing batches show only once their period has been read.
            sure = differs & ~groups.surplus & (after == 0) & (last + 1 < until // tick_ns)
            for period in distinct(last[sure]):
                self._losing.add(period, period + 1)
            after *= ~self._losing.covers(last)
            before *= groups.surplus
        reasons = (np.maximum(before, after) * differs)[each.of]
        return np.where(reasons != 0, reasons, cells.reason)

    def _may_hide(self, groups: Cells) -> Array:
        """Whether a packet of each can have left in a gap, or in a later cell that is not clean."""
        entered = groups.last[:, UP]
        gone = entered + max(LONGEST_DELAY_NS, self._lags.reach_ns)
        followed = ~is_first(groups.path)[1:] & (groups.first[1:, DOWN] <= gone[:-1])
        hidden = self._blindness.during(entered, gone) != 0
        hidden[:-1] |= followed
        return np.asarray(hidden)
