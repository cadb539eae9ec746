"""Delay quantiles, and their bounds, from weighted samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, floor, log, sqrt
from statistics import NormalDist

import numpy as np

from vpm.protocol.records import Array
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


@lru_cache(4096)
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
    counts = np.arange(max(0, fewest), min(size, most) + 1)
    steps = np.log((size - counts[:-1]) / counts[1:]) + log(share / (1 - share))
    logs = np.concatenate([[0], np.cumsum(steps)])
    at_most = np.cumsum(np.exp(logs - logs.max()))
    at_most /= at_most[-1]
    low, high = np.searchsorted(at_most, tail, "right"), np.searchsorted(at_most, 1 - tail)
    return int(counts[0] + low), int(counts[0] + high + 1)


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
        weight = float(sums[WEIGHT])
        if not weight:
            return Evidence(0, 0, 1.0, 0.0)
        effective = weight**2 / sums[SQUARE] / (1 + sums[CLUSTER] / weight)
        if (missing := delivered - weight - unmatched_weight) > 0:
            # Packets that stand for themselves say nothing of those that a draw left out. A
            # shortfall is the draw's own chance only as far as the draw gave samples.
            beyond = weight - sums[COUNT]
            drawn = beyond**2 / max(1, sums[SQUARE] - weight - beyond)
            unmatched_weight += missing / (1 + drawn)
        unmatched = unmatched_weight / (weight + unmatched_weight)
        return Evidence(int(sums[COUNT]), max(1, round(effective)), unmatched, sums[DOUBT] / weight)

    def shares(self, share: float, confidence: float = CONFIDENCE) -> tuple[float, float]:
        """The places among the samples, from 0 to 1, between which the true quantile lies. A place
        outside that range means that there is no bound."""
        if not self.effective:
            return -1, 2
        skew = self.doubt * sqrt(max(0.0, share * (1 - share)))
        low = (share - skew - self.unmatched) / (1 - self.unmatched)
        high = (share + skew) / (1 - self.unmatched)
        first, last = (
            ranks(self.effective, min(max(place, 0.0), 1.0), confidence)[end]
            for end, place in enumerate((low, high))
        )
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
        reached, (least, most) = np.cumsum(self.table[:, WEIGHT]), self.edges_us()
        places = [(share, *self.evidence.shares(share)) for share in shares]
        rows = np.searchsorted(reached[:-1], np.array(places) * reached[-1]).tolist()
        return [
            Quantile(
                round(float(self.table[row, DELAY] / self.table[row, COUNT]) / 1000, 3),
                # Each of a delay's two times is rounded down to a microsecond.
                (int(least[first]) - 1) / 1000 if low > 0 else None,
                (int(most[last]) + 1) / 1000 if high < 1 else None,
            )
            for (_, low, high), (row, first, last) in zip(places, rows, strict=True)
        ]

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

    def add(self, groups: Array, delay_us: Array, columns: Array) -> None:
        """`columns` has a row for each of COUNT to CLUSTER."""
        self._add(groups.astype("i8") << _BIN_BITS | bins_of(delay_us, self._bits), columns)

    def add_unmatched(self, groups: Array, weights: Array) -> None:
        columns = np.zeros((6, len(groups)))
        columns[WEIGHT] = weights
        self._add(groups.astype("i8") << _BIN_BITS | _UNMATCHED_BIN, columns)

    def absorb(self, other: "Histograms", groups: Array | None = None) -> None:
        """`groups` has our number for each of its groups, unless they are numbered alike."""
        keys, table = other._compact()
        if groups is not None:
            keys = groups[keys >> _BIN_BITS] << _BIN_BITS | keys % (1 << _BIN_BITS)
        self._parts.append((keys, table))

    def _add(self, keys: Array, columns: Array) -> None:
        self._parts.append(_summed(keys, columns))
        if sum(len(keys) for keys, _ in self._parts[1:]) > max(_LOOSE_ROWS, len(self._parts[0][0])):
            self._compact()

    def _compact(self) -> tuple[Array, Array]:
        if len(self._parts) > 1:
            keys, tables = zip(*self._parts, strict=True)
            self._parts = [_summed(np.concatenate(keys), np.concatenate(tables).T)]
        return self._parts[0]

    def distribution(self, group: int, delivered: int = 0) -> Distribution:
        keys, table = self._compact()
        first, matched, end = np.searchsorted(
            keys, np.array([0, 1, 1 << _BIN_BITS]) + (group << _BIN_BITS)
        )
        evidence = Evidence.of(
            table[matched:end].sum(axis=0), float(table[first:matched, WEIGHT].sum()), delivered
        )
        return Distribution(
            keys[matched:end] % (1 << _BIN_BITS), table[matched:end], evidence, self._bits
        )

    def counts(self, groups: int) -> Array:
        keys, table = self._compact()
        return np.bincount(keys >> _BIN_BITS, table[:, COUNT], groups)

    def mean_delays(self, groups: int) -> Array:
        keys, table = self._compact()
        delays = np.bincount(keys >> _BIN_BITS, table[:, DELAY], groups)
        return np.asarray(delays / np.maximum(self.counts(groups), 1))


def _summed(keys: Array, columns: Array) -> tuple[Array, Array]:
    if not len(keys):
        return keys, columns.T
    # Sorting is the slow way to number the keys, and few histograms are sparse enough to need it.
    groups, bins = keys >> _BIN_BITS, keys & (1 << _BIN_BITS) - 1
    lowest_group, lowest_bin = int(groups.min()), int(bins.min())
    width = int(bins.max()) - lowest_bin + 1
    if (int(groups.max()) - lowest_group + 1) * width <= 2 * len(keys):
        cells = (groups - lowest_group) * width + (bins - lowest_bin)
        used = np.bincount(cells) > 0
        places, found = (np.cumsum(used) - 1)[cells], np.flatnonzero(used)
        unique = (found // width + lowest_group) << _BIN_BITS | (found % width + lowest_bin)
    else:
        unique, places = np.unique(keys, return_inverse=True)
    return unique, np.stack([np.bincount(places, column) for column in columns], axis=1)
