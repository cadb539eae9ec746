"""One path's receipts as plain values, and the leaf that holds them (docs/reference/receipts.md).

A packet's id is the top 48 bits of its digest, and its short id is the low 32 bits of that.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from ipaddress import IPv4Network, IPv6Network, ip_network
from itertools import pairwise
from socket import AF_INET, AF_INET6, inet_ntop
from typing import NamedTuple

import numpy as np

from vpm.protocol.batch import Header
from vpm.protocol.columns import SKETCH_BUCKETS, MalformedLeaf, decode_columns
from vpm.protocol.records import IPV6_LENGTH_BASE, Array, Direction

# Stands for both prefixes of the packets whose own path found no room.
OVERFLOW_PREFIX = "*"
# The silence that closes an aggregate.
IDLE_NS = 5_000_000_000
# A head or a tail has this much of its path, unless that is more packets than this.
EDGE_NS, EDGE_MAX_PACKETS = 500_000_000, 2048
_OVERFLOW_LENGTH = 0xFF
_HAS_SHAPE, _HAS_AGGREGATES, _HAS_SAMPLES, _HAS_EXTRAS = 4, 8, 16, 32


class PathKey(NamedTuple):
    src: str
    dst: str
    # Equal for two tables that carve the same longer prefixes out of these two.
    shape: int = 0


class End(IntEnum):
    """What closed an aggregate. Only a cut or a silence is seen by other HOPs too."""

    CUT = 0
    IDLE = 1
    FORCED = 2
    STOP = 3


END_MASK = 3


class AggregateFlag(IntFlag):
    # Some packets were counted without a record: they are in `id_sum` but not in `sketch`.
    PARTIAL = 4
    # Some packets were captured too short to have a digest.
    UNDIGESTED = 8
    # Another packet near the cut has the cut's id, or the window is incomplete.
    AMBIGUOUS_CUT = 16


class SampleFlag(IntFlag):
    # Listed only because it is a marker.
    MARKER = 1
    # Another packet near it has the same id.
    REPEATED = 2
    # The far end of a faultless link must find the same marker for it.
    FIRM = 4


@dataclass(frozen=True)
class Cut:
    """The packet that opens the next aggregate, and AggTrans: the short ids within J of it."""

    id: int
    time_ns: int
    before: tuple[int, ...] = ()
    after: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Aggregate:
    first: int
    last: int
    first_ns: int
    last_ns: int
    packets: int
    # The short ids, summed modulo 2**32, and counted modulo 2**16 by their bits 6 to 9.
    id_sum: int
    sketch: tuple[int, ...]
    end: End
    flags: AggregateFlag
    cut: Cut | None = None


class Sample(NamedTuple):
    id: int
    time_ns: int
    flags: int = 0

    @property
    def marker(self) -> bool:
        return bool(self.flags & SampleFlag.MARKER)


@dataclass(frozen=True, kw_only=True)
class PathReceipts:
    direction: Direction
    path: PathKey
    aggregates: Sequence[Aggregate] = ()
    samples: Sequence[Sample] = ()
    # Periods in which the HOP gave up sampling this path.
    thinned: Sequence[tuple[int, int]] = ()
    # The short ids and times of the path's first and last packets, if near the edge of a run.
    head: Sequence[tuple[int, int]] = ()
    tail: Sequence[tuple[int, int]] = ()


def _read_prefix(leaf: bytes, at: int) -> tuple[str, int]:
    code = leaf[at]
    if code == _OVERFLOW_LENGTH:
        return OVERFLOW_PREFIX, at + 1
    family, size, length = (
        (AF_INET, 4, code) if code < IPV6_LENGTH_BASE else (AF_INET6, 16, code - IPV6_LENGTH_BASE)
    )
    end = at + 1 + (length + 7) // 8
    if length > size * 8 or end > len(leaf) or (length % 8 and leaf[end - 1] << length % 8 & 0xFF):
        raise MalformedLeaf
    return f"{inet_ntop(family, leaf[at + 1 : end].ljust(size, bytes(1)))}/{length}", end


def prefix_text(prefix: np.void) -> str:
    """One PREFIX, as people write it."""
    return _read_prefix(bytes([prefix["length_code"]]) + prefix["address"].tobytes(), 0)[0]


def leaf_key(leaf: bytes) -> tuple[Direction, PathKey]:
    try:
        src, at = _read_prefix(leaf, 1)
        dst, at = _read_prefix(leaf, at)
        shape = int.from_bytes(leaf[at : at + 4], "little") if leaf[0] & _HAS_SHAPE else 0
        return Direction(leaf[0] & 3), PathKey(src, dst, shape)
    except (IndexError, ValueError) as error:
        raise MalformedLeaf from error


def _edge(ids: Array, times: Array) -> tuple[tuple[int, int], ...]:
    return tuple(zip(ids.tolist(), times.tolist(), strict=True))


def decode(leaf: bytes, header: Header) -> PathReceipts:
    columns = decode_columns([leaf], header.start_ns)
    ids = columns.ids.tolist()
    aggregates = []
    for row in columns.aggregates.tolist():
        first, last, first_ns, last_ns, packets, cut, cut_ns, id_sum = row[:8]
        _, flags, window, before, after, sketch = row[8:]
        at = window + before
        end = End(flags & END_MASK)
        aggregates.append(
            Aggregate(
                first=first,
                last=last,
                first_ns=first_ns,
                last_ns=last_ns,
                packets=packets,
                id_sum=id_sum,
                sketch=tuple(sketch.tolist()),
                end=end,
                flags=AggregateFlag(flags & ~END_MASK),
                cut=Cut(cut, cut_ns, tuple(ids[window:at]), tuple(ids[at + 1 : at + 1 + after]))
                if end is End.CUT
                else None,
            )
        )
    direction, path = leaf_key(leaf)
    return PathReceipts(
        direction=direction,
        path=path,
        aggregates=aggregates,
        samples=list(map(Sample._make, columns.samples[["id", "time_ns", "flags"]].tolist())),
        thinned=columns.thinned[["start_ns", "end_ns"]].tolist(),
        head=_edge(*columns.edge(0, "head")),
        tail=_edge(*columns.edge(0, "tail")),
    )


class _Writer(bytearray):
    def number(self, value: int) -> None:
        while value > 0x7F:
            self.append(value & 0x7F | 0x80)
            value >>= 7
        self.append(value)

    def signed(self, value: int) -> None:
        self.number(value * 2 if value >= 0 else -value * 2 - 1)

    def fixed(self, value: int, size: int) -> None:
        self.extend((value % (1 << 8 * size)).to_bytes(size, "little"))

    def short_ids(self, ids: Iterable[int]) -> None:
        self.extend(np.fromiter(ids, "<u4").tobytes())

    def prefix(self, text: str) -> None:
        if text == OVERFLOW_PREFIX:
            self.append(_OVERFLOW_LENGTH)
            return
        network: IPv4Network | IPv6Network = ip_network(text)
        self.append(network.prefixlen + (IPV6_LENGTH_BASE if network.version == 6 else 0))
        self.extend(network.network_address.packed[: (network.prefixlen + 7) // 8])

    def edge(self, packets: Sequence[tuple[int, int]], base_us: int) -> None:
        self.number(len(packets))
        if packets:
            times_us = sorted(time_ns // 1000 for _, time_ns in packets)
            self.signed(times_us[0] - base_us)
            self.short_ids(short_id for short_id, _ in packets)
            for earlier, later in pairwise(times_us):
                self.number(later - earlier)

    def aggregate(self, aggregate: Aggregate, base_us: int) -> None:
        first_us, last_us = aggregate.first_ns // 1000, aggregate.last_ns // 1000
        self.append(int(aggregate.end) | int(aggregate.flags))
        self.number(aggregate.packets)
        self.fixed(aggregate.first, 6)
        self.fixed(aggregate.last, 6)
        self.signed(first_us - base_us)
        self.number(last_us - first_us)
        self.fixed(aggregate.id_sum, 4)
        sketch = [count & 0xFFFF for count in aggregate.sketch]
        self.fixed(sum(bool(sketch[bucket]) << bucket for bucket in range(SKETCH_BUCKETS)), 2)
        for count in filter(None, sketch):
            self.number(count)
        if cut := aggregate.cut:
            self.fixed(cut.id, 6)
            self.signed(cut.time_ns // 1000 - last_us)
            for number in len(cut.before), len(cut.after), 0:
                self.number(number)
            self.short_ids([*cut.before, cut.id & 0xFFFFFFFF, *cut.after])


def encode(receipts: PathReceipts, header: Header) -> bytes:
    """The plain way to write a leaf: unlike the agent's, it lists overlapping windows in full."""
    base_us = header.start_ns // 1000
    extras = bool(receipts.thinned or receipts.head or receipts.tail)
    leaf = _Writer()
    leaf.append(
        receipts.direction
        | _HAS_SHAPE * bool(receipts.path.shape)
        | _HAS_AGGREGATES * bool(receipts.aggregates)
        | _HAS_SAMPLES * bool(receipts.samples)
        | _HAS_EXTRAS * extras
    )
    leaf.prefix(receipts.path.src)
    leaf.prefix(receipts.path.dst)
    if receipts.path.shape:
        leaf.fixed(receipts.path.shape, 4)
    if receipts.aggregates:
        leaf.number(len(receipts.aggregates))
        for aggregate in receipts.aggregates:
            leaf.aggregate(aggregate, base_us)
    if receipts.samples:
        samples = sorted(receipts.samples, key=lambda sample: sample.time_ns)
        previous_us = samples[0].time_ns // 1000
        leaf.number(len(samples))
        leaf.signed(previous_us - base_us)
        for sample in samples:
            leaf.number((sample.time_ns // 1000 - previous_us) << 3 | int(sample.flags))
            leaf.fixed(sample.id, 6)
            previous_us = sample.time_ns // 1000
    if extras:
        leaf.number(len(receipts.thinned))
        for start_ns, end_ns in receipts.thinned:
            leaf.signed(start_ns // 1000 - base_us)
            leaf.number(end_ns // 1000 - start_ns // 1000)
        leaf.edge(receipts.head, base_us)
        leaf.edge(receipts.tail, base_us)
    return bytes(leaf)
