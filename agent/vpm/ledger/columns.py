"""A ledger's two kinds of array, as bytes: histograms of delay, and counts by their seconds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from vpm.ledger.pages import compress, expand
from vpm.protocol.records import Array
from vpm.verify.columnar import is_first
from vpm.verify.contracts.slices import stretches
from vpm.verify.delay.quantiles import Distribution, Evidence, bins_of

# A bin is 2**-bits of its delay wide.
BITS, PATH_BITS = 6, 3
# For jitter, it is also at most an eighth of its distance from the least delay, or else 16 us.
_NEAR_BITS, _FINEST_BITS = 3, 4
_BIN = np.dtype([("least", "<i8"), ("width", "<i8"), ("table", "<f4", 6)])
_STRETCH = np.dtype([("step", "<i8"), ("length", "<i8"), ("counts", "<i8", 6)])

# Each bin's least and greatest delay in microseconds, and the columns of `delay.quantiles`.
Bins = tuple[Array, Array, Array]


def _to_planes(rows: Array) -> bytes:
    """Every row's first byte, then every second one, and so on, which compresses far better."""
    return rows.view("u1").reshape(-1, rows.itemsize).T.tobytes()


def _from_planes(blobs: Iterable[bytes], kind: np.dtype[np.void]) -> Array:
    planes = [np.frombuffer(each, "u1").reshape(kind.itemsize, -1) for each in blobs if each]
    if not planes:
        return np.empty(0, kind)
    return np.concatenate(planes, axis=1).T.copy().view(kind).ravel()


def binned(least: Array, most: Array, table: Array, bits: int = BITS) -> Bins:
    if not len(least):
        return least, most, table
    order = np.argsort(least, kind="stable")
    least, first = least[order], is_first(bins_of(least[order], bits))
    if bits == BITS:
        shift = np.maximum(np.frexp(least - least[0])[1] - _NEAR_BITS - 1, _FINEST_BITS)
        first[1:] |= least[1:] >> shift[1:] != least[:-1] >> shift[1:]
    starts = np.flatnonzero(first)
    most = np.maximum.reduceat(most[order], starts)
    return least[starts], most, np.add.reduceat(table[order], starts, dtype="f8")


def pack_samples(bins: Bins) -> bytes:
    rows = np.empty(len(bins[0]), _BIN)
    rows["least"], rows["width"], rows["table"] = bins[0], bins[1] - bins[0], bins[2]
    return _to_planes(rows)


def samples_of(blobs: Iterable[bytes], bits: int = BITS) -> Bins:
    rows = _from_planes(blobs, _BIN)
    return binned(rows["least"], rows["least"] + rows["width"], rows["table"], bits)


def compressed_samples(blobs: Iterable[bytes]) -> Bins:
    return samples_of(map(expand, blobs))


def merge_samples(blobs: Sequence[bytes]) -> bytes:
    """Takes and gives them compressed."""
    blobs = [each for each in blobs if each]
    return b"".join(blobs) if len(blobs) < 2 else compress(pack_samples(compressed_samples(blobs)))


@dataclass(frozen=True)
class _Measured(Distribution):
    edges: tuple[Array, Array]

    def edges_us(self) -> tuple[Array, Array]:
        return self.edges

    def _measured_edges(self) -> Array:
        # Merged bins can overlap, so an earlier one may reach further.
        return np.column_stack([self.edges[0], np.maximum.accumulate(self.edges[1])])


def distribution(bins: Bins, untimed: float, delivered: int) -> Distribution:
    least, most, table = bins
    evidence = Evidence.of(table.sum(axis=0), untimed, delivered)
    return _Measured(bins_of(least, BITS), table, evidence, BITS, (least, most))


def pack_dated(parts: Sequence[Array]) -> bytes:
    """Takes and sums rows as `stretches` gives them."""
    if not parts:
        return b""
    table = np.concatenate(parts)
    table = stretches(table[:, 0], table[:, 1], table[:, 2:])
    rows = np.empty(len(table), _STRETCH)
    rows["step"], rows["length"] = np.diff(table[:, 1], prepend=0), table[:, 1] - table[:, 0]
    rows["counts"] = table[:, 2:]
    return compress(_to_planes(rows))


def dated_of(blob: bytes) -> Array:
    """Its columns are contiguous. Most planes hold only zeros, and are skipped."""
    planes = np.frombuffer(expand(blob), "u1").reshape(_STRETCH.itemsize, -1)
    table = np.zeros((8, planes.shape[1]), "i8")
    for plane in np.flatnonzero(planes.max(axis=1, initial=0)).tolist():
        table[plane // 8] |= planes[plane].astype("i8") << 8 * (plane % 8)
    until = np.cumsum(table[0])
    table[0], table[1] = until - table[1], until
    return table.T
