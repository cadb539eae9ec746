"""The benchmarks' paths, and packet counts by path.

A path here is one number: the low half of its source prefix's code, then of its destination's. In
IPv4, those are the prefixes' addresses.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from vpm.protocol.batch import Batch
from vpm.protocol.columns import decode_columns
from vpm.protocol.engine import NEVER
from vpm.protocol.facts import IPV6_LENGTH_BASE, SLOT_INCOMPLETE
from vpm.protocol.receipts import AggregateFlag
from vpm.protocol.records import Array

MANY_PATHS = 100_000
WEST, EAST = 198 << 24 | 18 << 16, 198 << 24 | 19 << 16
# Stands for the packets whose own path found no room.
OVERFLOW = (1 << 64) - 1

_HALF = np.uint64(32)
_LOW = np.uint64(0xFFFFFFFF)
_SKEWED_ROWS = 1 << 19


def join(sources: Array, destinations: Array) -> Array:
    return np.asarray(sources.astype("u8") << _HALF | destinations.astype("u8") & _LOW)


def split(paths: Array) -> tuple[Array, Array]:
    return paths >> _HALF, paths & _LOW


def eastward(count: int) -> Array:
    """Up to 65,536 paths from /24s of 198.18.0.0/16 to /24s of 198.19.0.0/16, shuffled."""
    number = np.random.default_rng(0).permutation(1 << 16)[:count]
    return join(WEST + (number >> 8 << 8), EAST + (number % 256 << 8))


def anywhere(count: int) -> Array:
    """Up to 262,144 paths between /24s of 198.18.0.0/15, shuffled."""
    number = np.random.default_rng(0).permutation(1 << 18)[:count]
    return join(WEST + (number >> 9 << 8), WEST + (number % 512 << 8))


def skewed(paths: Array) -> Array:
    """A schedule in which path n's share goes as 1/n."""
    shares = 1 / np.arange(1, len(paths) + 1)
    return np.random.default_rng(0).choice(paths, _SKEWED_ROWS, p=shares / shares.sum())


def hosts(paths: Array) -> tuple[Array, Array]:
    """The first host of each prefix."""
    return split(paths | np.uint64(1 << 32 | 1))


def address_bytes(paths: Array) -> Array:
    """Each path's hosts, as the 8 bytes of an IPv4 header."""
    return join(*hosts(paths)).astype(">u8").view("u1").reshape(-1, 8)


class Tally:
    """Packets by path. Paths may repeat, and count 1 unless `packets` says otherwise."""

    def __init__(self, paths: Array | None = None, packets: Array | None = None) -> None:
        paths = np.zeros(0, "u8") if paths is None else paths
        if packets is None:
            distinct, sums = np.unique(paths, return_counts=True)
        else:
            distinct, places = np.unique(paths, return_inverse=True)
            sums = np.bincount(places, packets, len(distinct)).astype("i8")
        self.paths: Array = distinct[sums > 0]
        self.packets: Array = sums[sums > 0]

    def __add__(self, other: Self) -> "Tally":
        paths = np.concatenate([self.paths, other.paths])
        return Tally(paths, np.concatenate([self.packets, other.packets]))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Tally)
            and np.array_equal(self.paths, other.paths)
            and np.array_equal(self.packets, other.packets)
        )

    def __str__(self) -> str:
        return f"{self.total:,} packets on {len(self.paths):,} path{'s' * (len(self.paths) != 1)}"

    def of(self, path: int) -> int:
        return int(self.packets[self.paths == path].sum())

    @property
    def total(self) -> int:
        return int(self.packets.sum())


@dataclass
class Receipted:
    """What a HOP's receipts hold."""

    tally: Tally
    # Aggregates with packets that left no record, and periods in which sampling was given up.
    partial_aggregates: int = 0
    thinned_spans: int = 0
    first_thinned_ns: int = NEVER
    last_sample_ns: int = 0
    # Packets in the lists at ticks, and lists that say that they lack some.
    listed: int = 0
    incomplete_lists: int = 0


def path_of(leaf: bytes) -> int:
    if leaf[1] == 0xFF:
        return OVERFLOW
    path, at = 0, 1
    for _ in "src", "dst":
        is_ipv6, length = divmod(leaf[at], IPV6_LENGTH_BASE)
        address = leaf[at + 1 : (at := at + 1 + (length + 7) // 8)]
        path = path << 32 | int.from_bytes(address.ljust(7, b"\0")[3 * is_ipv6 :][:4])
    return path


def read_receipts(batches: Iterable[Batch], only: int | None = None) -> Receipted:
    """Adds up the aggregates of a HOP, on the lab's paths. `only` narrows the rest to one path."""
    found = Receipted(Tally())
    for batch in batches:
        columns = decode_columns(batch.leaves, batch.header)
        owners = np.fromiter(map(path_of, batch.leaves), "u8", len(batch.leaves))
        # A packet that is counted apart is in its path's ordinary leaf too.
        ordinary = columns.aggregates[columns.leaves["apart"][columns.aggregates["leaf"]] == 0]
        found.tally += Tally(owners[ordinary["leaf"]], ordinary["packets"])
        aggregates, thinned, samples, listed = (
            rows if only is None else rows[owners[rows["leaf"]] == only]
            for rows in (columns.aggregates, columns.thinned, columns.samples, columns.listed)
        )
        partial = aggregates["flags"] & AggregateFlag.PARTIAL.value
        found.partial_aggregates += int(np.count_nonzero(partial))
        found.thinned_spans += len(thinned)
        found.first_thinned_ns = int(thinned["start_ns"].min(initial=found.first_thinned_ns))
        found.listed += int(listed["size"].sum())
        found.incomplete_lists += int(np.count_nonzero(listed["slot"] == SLOT_INCOMPLETE))
        found.last_sample_ns = int(samples["time_ns"].max(initial=found.last_sample_ns))
    return found
