"""Looks for loss that was partly made up with other packets.

Each lost packet takes one from a random bucket of the sketch, so the buckets' variance equals their
mean. A packet that was replaced moves two buckets and leaves the mean alone. So does one that a
middlebox rewrote, which is why this casts doubt and accuses nobody.
"""

from math import sqrt

import numpy as np

from vpm.protocol.facts import SKETCH_BUCKETS
from vpm.verify.delay.listed import REPEATED, Stretch
from vpm.verify.pair.context import Context
from vpm.verify.spans import FOREVER

# Below this a bucket's count is too far from normal; above, it may have wrapped.
_TESTABLE_LOSSES = range(4 * SKETCH_BUCKETS, 2**15)
# The ratio of variance to mean that is let pass, and the most that one interval counts for.
_TOLERATED_RATIO, _MAX_RATIO = 1.25, 8.0
# With the tolerance, this doubts under 1 honest report in 1,000. It accuses none.
_DEVIATIONS = 2.5
# Copies of one packet are lost together, and fall in one bucket.
_MAX_REPEATED_SHARE = 0.02
_DOUBT = (
    "The sketches show more change than the loss explains: packets were rewritten, or some lost "
    "ones were replaced with others, so more may have been lost than the counts show."
)


class ReplacementAudit:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._listed = self._repeated = 0
        # By way, over the whole period.
        self._ratios, self._intervals = [0.0, 0.0], [0, 0]

    def check(self, stretch: Stretch) -> None:
        flags = stretch.sides[0].flags
        self._listed += len(flags)
        self._repeated += int(np.count_nonzero(flags & REPEATED))

    def resolve(self, frontier: int) -> None:
        final = frontier == FOREVER
        judged = self._context.judged
        lost = judged["packets"][:, 0] - judged["packets"][:, 1]
        judged = judged.compress((lost >= _TESTABLE_LOSSES.start) & (lost < _TESTABLE_LOSSES.stop))
        if not len(judged) and not any(self._intervals):
            return
        end = judged["last"].max(axis=1)
        for way, tally in enumerate(self._context.tallies):
            testable = (judged["way"] == way) & (judged["reason"] == 0) & ~judged["partial"]
            buckets = judged["sketch"][
                testable & (end >= tally.period[0]) & (end < tally.period[1])
            ]
            if len(buckets):
                ratios = buckets.var(axis=1, ddof=1) / np.abs(buckets.mean(axis=1)).clip(1)
                self._ratios[way] += float(ratios.clip(max=_MAX_RATIO).sum())
                self._intervals[way] += len(buckets)
            if (
                final
                and self._repeated <= _MAX_REPEATED_SHARE * self._listed
                and self._too_wide(way)
            ):
                tally.doubts[_DOUBT] = None

    def _too_wide(self, way: int) -> bool:
        if not self._intervals[way]:
            return False
        excess = self._ratios[way] / self._intervals[way] / _TOLERATED_RATIO
        # Wilson and Hilferty: the cube root of a chi-squared variable is nearly normal.
        variance = 2 / (9 * (SKETCH_BUCKETS - 1) * self._intervals[way])
        return bool(excess ** (1 / 3) > 1 - variance + _DEVIATIONS * sqrt(variance))
