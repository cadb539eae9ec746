"""Delay quantiles, and their bounds, from weighted samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import starmap
from math import sqrt

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.binding import SEED, Loop
from vpm.verify.columnar import NO_KEYS, sum_by_key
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
# Histograms are not compacted for fewer new rows than this.
_LOOSE_ROWS = 1 << 16
_EMPTY = NO_KEYS, np.empty((0, 6))
# For CONFIDENCE: the chance that is left out at each end, and where a normal one begins.
_USUAL_TAIL = np.array([(1 - CONFIDENCE) / 2, 1.9599639845400536])

_TABLE = "i8", "f8", int
_sum_by_bin = Loop("sum_by_bin", "i8", "i8", "f8", int, int, int, int, "u4", "i8", "f8")
_binomial_ranks = Loop("binomial_ranks", int, float, "f8", "i8")
_read_quantiles = Loop("read_quantiles", *_TABLE, int, "i8", int, "f8", "f8", int, "f8", "f8", "f8")
_group_quantiles = Loop(
    "group_quantiles", *_TABLE, int, "i8", "i8", int, "f8", int, "f8", "f8", "i8", "f8"
)
_group_means = Loop("group_means", *_TABLE, "i8", int, "f8", "f8")


@lru_cache(1 << 14)
def ranks(size: int, share: float, confidence: float = CONFIDENCE) -> tuple[int, int]:
    """The order statistics, from 1, that bound a quantile. 0 and size + 1 stand for no bound."""
    from statistics import NormalDist

    tail, found = (1 - confidence) / 2, np.empty(2, "i8")
    deviations = NormalDist().inv_cdf(min(1 - tail, 1 - 2**-53))
    _binomial_ranks(size, share, np.array([tail, deviations]), found)
    return int(found[0]), int(found[1])


def _as_quantiles(found: Array) -> list[Quantile]:
    """From rows of three, with NaN for what is unknown."""
    values = found.astype(object)
    values[np.isnan(found)] = None
    return list(starmap(Quantile, values.tolist()))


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
            return _NO_EVIDENCE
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


_NO_EVIDENCE = Evidence(0, 0, 1.0, 0.0)


@dataclass(frozen=True)
class Distribution:
    bins: Array
    table: Array
    evidence: Evidence
    bits: int

    def quantiles(self, shares: Sequence[float]) -> list[Quantile]:
        if not len(self.bins):
            return [UNKNOWN] * len(shares)
        own, found = self.evidence, np.empty((len(shares), 3))
        edges = np.ascontiguousarray(self._measured_edges(), "i8")
        _read_quantiles(
            *(np.ascontiguousarray(self.bins, "i8"), np.ascontiguousarray(self.table, "f8")),
            *(len(self.bins), self.bits, edges, len(edges)),
            np.array([own.samples, own.effective, own.unmatched, own.doubt], "f8"),
            *(np.array(shares, "f8"), len(shares), _USUAL_TAIL, np.empty(len(self.bins)), found),
        )
        return _as_quantiles(found)

    def _measured_edges(self) -> Array:
        """For each bin, the least and the greatest delay to go by in place of its own edges."""
        return NO_KEYS

    def edges_us(self) -> tuple[Array, Array]:
        """The least and the greatest delay that each bin can hold."""
        size, late = np.abs(self.bins - _ZERO_BIN), self.bins >= _ZERO_BIN
        shift = np.maximum((size >> self.bits) - 1, 0)
        low = size - (shift << self.bits) << shift
        high = low + (1 << shift) - 1
        return np.where(late, low, -high), np.where(late, high, -low)

    def share_below_zero(self) -> float:
        if not len(self.bins) or self.bins[0] >= _ZERO_BIN - 1:
            return 0
        weights = self.table[:, WEIGHT]
        return float(weights[self.bins < _ZERO_BIN - 1].sum() / weights.sum())


class Histograms:
    """One sparse histogram of delays for each of many groups."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._parts = [_EMPTY]
        self._loose = 0

    def __bool__(self) -> bool:
        return any(len(keys) for keys, _ in self._parts)

    def add(self, groups: Array, delay_us: Array, columns: Array) -> None:
        """`columns` has a row for each of COUNT to CLUSTER."""
        size, slot_bits = len(groups), (2 * len(groups) + 1).bit_length()
        if delay_us.shape != (size,) or columns.shape != (6, size):
            raise ValueError("each sample needs a delay and six sums")
        keys, table = np.empty(size, "i8"), np.empty((size, 6))
        size = _sum_by_bin(
            *(np.ascontiguousarray(groups, "i8"), np.ascontiguousarray(delay_us, "i8")),
            *(np.ascontiguousarray(columns.T, "f8"), size, self._bits, SEED, slot_bits),
            *(np.empty(1 << slot_bits, "u4"), keys, table),
        )
        self._add(keys[:size].copy(), table[:size].copy())

    def add_unmatched(self, groups: Array, weights: Array) -> None:
        table = np.zeros((len(groups), 6))
        table[:, WEIGHT] = weights
        self._add(groups.astype("i8") << _BIN_BITS | _UNMATCHED_BIN, table)

    def absorb(self, other: "Histograms", groups: Array | None = None) -> None:
        """`groups` has our number for each of its groups, unless they are numbered alike."""
        keys, table = other._compact()
        if groups is not None:
            keys = groups[keys >> _BIN_BITS] << _BIN_BITS | keys % (1 << _BIN_BITS)
        if len(keys):
            self._parts.append((keys, table))

    def _add(self, keys: Array, table: Array) -> None:
        self._parts.append((keys, table))
        self._loose += len(keys)
        if self._loose > max(_LOOSE_ROWS, len(self._parts[0][0])):
            self._compact()

    def _compact(self) -> tuple[Array, Array]:
        if len(self._parts) > 1:
            self._parts, self._loose = [sum_by_key(self._parts)], 0
        return self._parts[0]

    def distribution(self, group: int, delivered: int = 0) -> Distribution:
        keys, table = self._compact()
        if not len(keys):
            return Distribution(keys, table, _NO_EVIDENCE, self._bits)
        low = group << _BIN_BITS
        first, matched, end = keys.searchsorted((low, low + 1, low + (1 << _BIN_BITS))).tolist()
        unmatched, rows = table.item(first, WEIGHT) if first < matched else 0.0, table[matched:end]
        evidence = Evidence.of(rows.sum(axis=0), unmatched, delivered)
        return Distribution(keys[matched:end] - low, rows, evidence, self._bits)

    def quantiles(
        self, groups: Sequence[int], delivered: Sequence[int], shares: Sequence[float]
    ) -> list[tuple[int, list[Quantile]]]:
        """Each group's number of samples and its quantiles, as its `distribution` has them."""
        (keys, table), count = self._compact(), len(shares)
        wanted = np.array([groups, delivered], "i8")
        samples, rows = np.empty(len(groups), "i8"), np.empty((len(groups) * count, 3))
        _group_quantiles(
            *(keys, table, len(keys), self._bits, wanted[0], wanted[1], len(groups)),
            *(np.array(shares, "f8"), count, _USUAL_TAIL, np.empty(len(keys)), samples, rows),
        )
        found = _as_quantiles(rows)
        return [(n, found[i * count : (i + 1) * count]) for i, n in enumerate(samples.tolist())]

    def means(self, groups: Array) -> tuple[Array, Array]:
        """For rising groups: the number of each one's samples, and their mean delay or 0."""
        (keys, table), samples, means = (
            self._compact(),
            np.empty(len(groups)),
            np.empty(len(groups)),
        )
        _group_means(keys, table, len(keys), groups, len(groups), samples, means)
        return samples, means
