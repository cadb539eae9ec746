"""Delay quantiles, and their bounds, from weighted samples."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, floor, sqrt
from statistics import NormalDist

import numpy as np

from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import Groups, is_first
from vpm.verify.findings import Quantile

CONFIDENCE = 0.95
UNKNOWN = Quantile(None, None, None)
# The columns of a histogram. `DOUBT` is weight times the share by which lost markers may have
# skewed the samples, and `CLUSTER` is weight times the variance that their sharing markers adds.
COUNT, DELAY, WEIGHT, SQUARE, DOUBT, CLUSTER = range(6)
_BIN_BITS = 24
_ZERO_BIN = 1 << _BIN_BITS - 1
# The bin of the samples that the downstream HOP took while none was common to both.
_UNMATCHED_BIN = 0
# A binomial with a larger standard deviation is taken as normal.
_NEARLY_NORMAL_SPREAD = 100
# A binomial has no weight to speak of past this many standard deviations, and a few counts more.
_TAIL_DEVIATIONS, _TAIL_COUNTS = 9, 20
# Histograms are not compacted for fewer new rows than this.
_LOOSE_ROWS = 1 << 16


@lru_cache(1 << 14)
def ranks(size: int, share: float, confidence: float = CONFIDENCE) -> tuple[int, int]:
    """The order statistics, from 1, that bound a quantile. 0 and size + 1 stand for no bound."""
    tail = (1 - confidence) / 2
    mean, spread = size * share, sqrt(size * share * (1 - share))
    if spread > _NEARLY_NORMAL_SPREAD:
        reach = NormalDist().inv_cdf(1 - tail) * spread
        return floor(mean - reach + 0.5), ceil(mean + reach + 0.5)
    if not spread:
        return (size, size + 1) if share else (0, 1)
    fewest = floor(mean - _TAIL_DEVIATIONS * spread - _TAIL_COUNTS)
    most = ceil(mean + _TAIL_DEVIATIONS * spread + _TAIL_COUNTS)
    low, high = loops.binomial_tails(size, share, max(0, fewest), min(size, most), tail)
    return low, high + 1


def bins_of(delay_us: Array, bits: int) -> Array:
    """Exact below 2**(bits + 1) microseconds. Above, a bin is 2**-bits of its value wide."""
    size = np.abs(delay_us)
    shift = np.maximum(np.frexp(size)[1] - bits - 1, 0).astype("i8")
    return np.asarray(_ZERO_BIN + np.sign(delay_us) * ((shift << bits) + (size >> shift)))


def scaled(table: Array, factor: float) -> Array:
    """Rows of a histogram, if each sample weighed this many times as much."""
    return np.asarray(table * [1, 1, factor, factor**2, factor, factor])


@dataclass(frozen=True)
class Evidence:
    """What a set of samples is worth."""

    samples: int
    effective: int
    # Shares of the packets: those with no common sample near them, and the allowance for skew.
    unmatched: float
    doubt: float

    @staticmethod
    def of(sums: Array, unmatched_weight: float, delivered: int = 0) -> "Evidence":
        """`delivered` is given where the samples should stand for all those packets."""
        count, _, weight, square, doubt, cluster = sums.tolist()
        if not weight:
            return Evidence(0, 0, 1.0, 0.0)
        effective = weight**2 / square / (1 + cluster / weight)
        if (missing := delivered - weight - unmatched_weight) > 0:
            # Packets that stand for themselves say nothing of those that a draw left out. A
            # shortfall is the draw's own chance only as far as the draw gave samples.
            beyond = weight - count
            drawn = beyond**2 / max(1, square - weight - beyond)
            unmatched_weight += missing / (1 + drawn)
        unmatched = unmatched_weight / (weight + unmatched_weight)
        return Evidence(int(count), max(1, round(effective)), unmatched, doubt / weight)

    def shares(self, share: float, confidence: float = CONFIDENCE) -> tuple[float, float]:
        """The places among the samples, from 0 to 1, between which the true quantile lies. A place
        outside that range means that there is no bound."""
        if not self.effective:
            return -1, 2
        skew = self.doubt * sqrt(max(0.0, share * (1 - share)))
        low = (share - skew - self.unmatched) / (1 - self.unmatched)
        high = (share + skew) / (1 - self.unmatched)
        first = ranks(self.effective, min(max(low, 0.0), 1.0), confidence)[0]
        last = ranks(self.effective, min(max(high, 0.0), 1.0), confidence)[1]
        return (first - 0.5) / self.effective, (last - 0.5) / self.effective


@dataclass(frozen=True)
class Distribution:
    bins: Array
    table: Array
    evidence: Evidence
    bits: int

    def quantiles(self, shares: Sequence[float]) -> list[Quantile]:
        if not len(self.bins):
            return [UNKNOWN] * len(shares)
        reached, found = self.table[:, WEIGHT].cumsum().tolist(), []
        total = reached.pop()
        for share in shares:
            low, high = self.evidence.shares(share)
            row = bisect_left(reached, share * total)
            mean_us = self.table.item(row, DELAY) / self.table.item(row, COUNT)
            # A ledger's sums are rounded, which can put a mean outside its bin.
            first, last = self._edges_us(row)
            mean_us = min(max(mean_us, first), last)
            least = self._edges_us(bisect_left(reached, low * total))[0]
            most = self._edges_us(bisect_left(reached, high * total))[1]
            # Each of a delay's two times is rounded down to a microsecond.
            bounds = (
                (least - 1) / 1000 if low > 0 else None,
                (most + 1) / 1000 if high < 1 else None,
            )
            found.append(Quantile(round(mean_us / 1000, 3), *bounds))
        return found

    def _edges_us(self, row: int) -> tuple[int, int]:
        """As `edges_us`, for one bin."""
        steps = self.bins.item(row) - _ZERO_BIN
        shift = max((abs(steps) >> self.bits) - 1, 0)
        low = abs(steps) - (shift << self.bits) << shift
        high = low + (1 << shift) - 1
        return (low, high) if steps >= 0 else (-high, -low)

    def edges_us(self) -> tuple[Array, Array]:
        """The least and the greatest delay that each bin can hold."""
        size, late = np.abs(self.bins - _ZERO_BIN), self.bins >= _ZERO_BIN
        shift = np.maximum((size >> self.bits) - 1, 0)
        low = size - (shift << self.bits) << shift
        high = low + (1 << shift) - 1
        return np.where(late, low, -high), np.where(late, high, -low)

    def share_below_zero(self) -> float:
        weights = self.table[:, WEIGHT]
        return (
            float(weights[self.bins < _ZERO_BIN - 1].sum() / weights.sum()) if len(weights) else 0
        )


class Histograms:
    """One sparse histogram of delays for each of many groups."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._parts = [(np.empty(0, "i8"), np.empty((0, 6)))]
        self._loose = 0

    def add(self, groups: Array, delay_us: Array, columns: Array) -> None:
        """`columns` has a row for each of COUNT to CLUSTER."""
        self._add(*loops.sum_by_bin(groups, delay_us, columns, self._bits))

    def add_unmatched(self, groups: Array, weights: Array) -> None:
        table = np.zeros((len(groups), 6))
        table[:, WEIGHT] = weights
        self._add(groups.astype("i8") << _BIN_BITS | _UNMATCHED_BIN, table)

    def absorb(self, other: "Histograms", groups: Array | None = None) -> None:
        """`groups` has our number for each of its groups, unless they are numbered alike."""
        keys, table = other._compact()
        if groups is not None:
            keys = groups[keys >> _BIN_BITS] << _BIN_BITS | keys % (1 << _BIN_BITS)
        self._parts.append((keys, table))

    def _add(self, keys: Array, table: Array) -> None:
        self._parts.append((keys, table))
        self._loose += len(keys)
        if self._loose > max(_LOOSE_ROWS, len(self._parts[0][0])):
            self._compact()

    def _compact(self) -> tuple[Array, Array]:
        if len(self._parts) > 1:
            keys, table = map(np.concatenate, zip(*self._parts, strict=True))
            each = Groups.by(keys)
            self._parts, self._loose = [(keys[each.starts], each.sum(table))], 0
        return self._parts[0]

    def distribution(self, group: int, delivered: int = 0) -> Distribution:
        keys, table = self._compact()
        low = group << _BIN_BITS
        first, matched, end = keys.searchsorted((low, low + 1, low + (1 << _BIN_BITS))).tolist()
        unmatched, rows = table.item(first, WEIGHT) if first < matched else 0.0, table[matched:end]
        evidence = Evidence.of(rows.sum(axis=0), unmatched, delivered)
        return Distribution(keys[matched:end] - low, rows, evidence, self._bits)

    def counts(self, groups: int) -> Array:
        keys, table = self._compact()
        return np.bincount(keys >> _BIN_BITS, table[:, COUNT], groups)

    def mean_delays(self, groups: Array) -> Array:
        """Of these groups. 0 where there is no sample."""
        keys, table = self._compact()
        each = Groups(is_first(keys >> _BIN_BITS))
        means = each.sum(table[:, DELAY]) / np.maximum(each.sum(table[:, COUNT]), 1)
        held = np.append(keys[each.starts] >> _BIN_BITS, -1)
        at = held[:-1].searchsorted(groups)
        return np.where(held[at] == groups, np.append(means, 0)[at], 0)
