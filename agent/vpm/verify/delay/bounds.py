"""Bounds on a quantile or the mean of samples from several pairs, whatever the rest did."""

from math import ceil, floor, inf, log, sqrt

import numpy as np
from msgspec import Struct

from vpm.protocol.records import Array
from vpm.verify.binding import Loop
from vpm.verify.delay.quantiles import (
    CONFIDENCE,
    COUNT,
    DELAY,
    UNKNOWN,
    WEIGHT,
    Distribution,
    Evidence,
)
from vpm.verify.findings import Quantile
from vpm.verify.spans import LONGEST_DELAY_NS

LONGEST_DELAY_MS = LONGEST_DELAY_NS / 1e6
# Where the best bound on a mean is sought, as multiples of the range of delays. Any gives a bound.
_REACHES = np.geomspace(1e-7, 1e4, 100)
_least_bound = Loop("least_bound", "f8", "f8", int, "f8", int, float, "f8")

# An estimate, and the least and the most that the truth can be. No bound is infinity.
Bounded = tuple[float, float, float]


class Pool(Struct, frozen=True):
    """Bins of samples in any order, each with its mean, least and greatest delay in ms."""

    mean: Array
    least: Array
    most: Array
    table: Array
    evidence: Evidence
    # The share of the packets that could not be compared, and so may have had any delay.
    unseen: float = 0.0

    @property
    def unknown(self) -> float:
        return 1 - (1 - self.unseen) * (1 - self.evidence.unmatched)

    def share_within(self, limit_ms: float) -> float:
        weights = self.table[:, WEIGHT]
        return float(weights[self.mean <= limit_ms].sum() / weights.sum())

    def _at(self, delays: Array, place: float) -> float:
        if not 0 < place < 1:
            return inf if place > 0 else -inf
        order = np.argsort(delays, kind="stable")
        reached = np.cumsum(self.table[order, WEIGHT])
        return float(delays[order[np.searchsorted(reached[:-1], place * reached[-1])]])

    def quantile(self, share: float, confidence: float, lost: Bounded = (0, 0, 0)) -> Bounded:
        """Each bound holds with this confidence. A `lost` share of the packets takes for ever."""
        both_sides, seen = max(0.0, 2 * confidence - 1), 1 - self.unseen
        estimate = self._at(self.mean, share / (1 - lost[0])) if lost[0] < 1 else inf
        low, high = -inf, inf
        if (arrived := seen * (1 - lost[1])) < share - self.unseen:
            low = inf
        elif arrived > 0:
            place = self.evidence.shares((share - self.unseen) / arrived, both_sides)[0]
            low = self._at(self.least, place)
        if (arrived := seen * (1 - lost[2])) > 0:
            high = self._at(self.most, self.evidence.shares(share / arrived, both_sides)[1])
        return estimate, low, high

    def average(self, confidence: float) -> Bounded:
        """Each bound holds with this confidence, if no delay is over LONGEST_DELAY_MS."""
        shares = self.table[:, WEIGHT] / self.table[:, WEIGHT].sum()
        estimate = float(shares @ self.mean)
        skew = self.evidence.doubt * sqrt(float(shares @ (self.mean - estimate) ** 2))
        divergence = -log(1 - confidence) / self.evidence.effective
        return (
            estimate,
            -self._highest_mean(-self.least, shares, 0, divergence, skew),
            self._highest_mean(self.most, shares, LONGEST_DELAY_MS, divergence, skew),
        )

    def _highest_mean(
        self, values: Array, shares: Array, ceiling: float, divergence: float, skew: float
    ) -> float:
        """The highest mean of any distribution that is within this divergence of the samples'.

        That allows for rare slow packets that no sample caught, which a standard error does not.
        """
        ceiling = max(ceiling, float(values.max()))
        if ceiling == inf:
            return inf
        pivots, least = ceiling + LONGEST_DELAY_MS * _REACHES, np.empty(1)
        # Each pivot's bound is the pivot, less exp(shares @ log(pivot - values) - divergence).
        values = np.ascontiguousarray(values, "f8")
        _least_bound(values, shares, len(values), pivots, len(pivots), divergence, least)
        timed = min(ceiling, least.item() + skew)
        return timed + self.unknown * (ceiling - timed)


def mean_of(delays: Distribution) -> Quantile:
    if not len(delays.bins):
        return UNKNOWN
    table, (least, most) = delays.table, delays.edges_us()
    # Each of a delay's two times is rounded down to a microsecond.
    bins = table[:, DELAY] / table[:, COUNT], least - 1, most + 1
    mean, least, most = (each / 1000 for each in bins)
    pool = Pool(mean, least, most, table, delays.evidence)
    estimate, low, high = pool.average((1 + CONFIDENCE) / 2)
    return Quantile(round(estimate, 3), floor(low * 1000) / 1000, ceil(high * 1000) / 1000)
