"""One path's receipts as plain values, and the leaf that holds them (docs/reference/receipts.md).

A packet's id is the top 48 bits of its digest, and its short id is the low 32 bits of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, IntFlag
from socket import AF_INET, AF_INET6, inet_ntop
from typing import NamedTuple

import numpy as np

from vpm.protocol.batch import Header
from vpm.protocol.columns import MalformedLeaf, decode_columns
from vpm.protocol.facts import (
    END_MASK,
    FACTS,
    ID_BITS,
    IPV6_LENGTH_BASE,
    OVERFLOW_LENGTH,
    SHORT_BITS,
    TAG_BITS,
)
from vpm.protocol.records import Array, Direction

# Stands for both prefixes of the packets whose own path found no room.
OVERFLOW_PREFIX = "*"


class LeafFlag(IntFlag):
    SHAPE = FACTS["HAS_SHAPE"]
    AGGREGATES = FACTS["HAS_AGGREGATES"]
    SAMPLES = FACTS["HAS_SAMPLES"]
    EXTRAS = FACTS["HAS_EXTRAS"]
    TICKS_OR_DOUBTS = FACTS["HAS_TICKS_OR_DOUBTS"]
    APART = FACTS["IS_APART"]


_HAS_SHAPE = LeafFlag.SHAPE.value


class PathKey(NamedTuple):
    src: str
    dst: str
    # Equal for two tables that carve the same longer prefixes out of these two.
    shape: int = 0


class End(IntEnum):
    """What closed an aggregate. Only a cut or a silence is seen by other HOPs too."""

    CUT = FACTS["END_CUT"]
    IDLE = FACTS["END_IDLE"]
    FORCED = FACTS["END_FORCED"]
    STOP = FACTS["END_STOP"]


class AggregateFlag(IntFlag):
    # Some packets were counted without a record: they are in `id_sum` but not in `sketch`.
    PARTIAL = FACTS["PARTIAL"]
    # Some packets were captured too short to have a digest.
    UNDIGESTED = FACTS["UNDIGESTED"]
    # Another packet near the cut has the cut's id, or the window is incomplete.
    AMBIGUOUS_CUT = FACTS["AMBIGUOUS_CUT"]
    # What forced its end was a tick.
    AT_TICK = FACTS["AT_TICK"]


class SampleFlag(IntFlag):
    # Listed only because it is a marker.
    MARKER = FACTS["SAMPLE_MARKER"]
    # Another packet near it has the same id.
    REPEATED = FACTS["SAMPLE_REPEATED"]
    # The far end of a faultless link must find the same marker for it.
    FIRM = FACTS["SAMPLE_FIRM"]
    # Its window was empty, and one of its path's next packets chose it.
    LATE_MARKER = FACTS["SAMPLE_LATE_MARKER"]
    # It had no marker, and stands for itself alone. Unless it is one, its id is short.
    FOR_ITSELF = FACTS["SAMPLE_FOR_ITSELF"]


@dataclass(frozen=True)
class Cut:
    """The packet that opens the next aggregate, and AggTrans: the short ids within J of it."""

    id: int
    time_ns: int
    before: tuple[int, ...] = ()
    after: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Aggregate:
    # The ids of its first and last packets, and how many of their low bits the receipt has.
    first: int
    last: int
    first_bits: int = field(default=ID_BITS, compare=False)
    last_bits: int = field(default=ID_BITS, compare=False)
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

    @property
    def for_itself(self) -> bool:
        return bool(self.flags & SampleFlag.FOR_ITSELF)

    @property
    def id_bits(self) -> int:
        """How many of its id's low bits the receipt has."""
        return SHORT_BITS if self.for_itself and not self.id >> SHORT_BITS else ID_BITS


class Slot(NamedTuple):
    """The short ids that a tick's list has in one slot."""

    tick_ns: int
    slot: int
    ids: tuple[int, ...]


class Doubt(NamedTuple):
    start_ns: int
    end_ns: int
    # A Cause, or a number that this release does not know.
    cause: int


@dataclass(frozen=True, kw_only=True)
class PathReceipts:
    direction: Direction
    path: PathKey
    aggregates: Sequence[Aggregate] = ()
    samples: Sequence[Sample] = ()
    # Periods in which the HOP gave up sampling this path.
    thinned: Sequence[tuple[int, int]] = ()
    # In format 2, how many packets of each such period have no delay evidence.
    untimed: Sequence[int] = ()
    # The short ids and times of the path's first and last packets, if near the edge of a run.
    head: Sequence[tuple[int, int]] = ()
    tail: Sequence[tuple[int, int]] = ()
    ticks: Sequence[Slot] = ()
    doubts: Sequence[Doubt] = ()
    # If an ApartKind, these packets are also in the path's ordinary aggregates.
    apart: int = 0
    # Empty until `published`.
    listed: Sequence[Sample] = ()

    def published(self) -> "PathReceipts":
        """Programs take every sample but a marker to be a fair draw, so those that stand for
        themselves are given apart."""
        return replace(
            self,
            samples=tuple(each for each in self.samples if each.marker or not each.for_itself),
            listed=tuple(each for each in self.samples if each.for_itself),
        )


def _read_prefix(leaf: bytes, at: int) -> tuple[str, int]:
    code = leaf[at]
    if code == OVERFLOW_LENGTH:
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
    columns = decode_columns([leaf], header)
    ids = columns.ids.tolist()
    aggregates, bits = [], ID_BITS if header.hop.format == 1 else SHORT_BITS
    for row in columns.aggregates.tolist():
        first, last, first_ns, last_ns, packets, cut, cut_ns, id_sum = row[:8]
        _, flags, window, before, after, sketch = row[8:]
        at = window + before
        end = End(flags & END_MASK)
        tagged = bits == SHORT_BITS and packets > 2 and not first >> TAG_BITS
        aggregates.append(
            Aggregate(
                first=first,
                last=last,
                first_bits=TAG_BITS if tagged else bits,
                last_bits=bits,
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
        untimed=tuple(columns.thinned["packets"].tolist()) if header.hop.format > 1 else (),
        head=_edge(*columns.edge(0, "head")),
        tail=_edge(*columns.edge(0, "tail")),
        ticks=tuple(
            Slot(tick_ns, slot, tuple(ids[start : start + size]))
            for tick_ns, _, start, size, slot in columns.listed.tolist()
        ),
        doubts=tuple(map(Doubt._make, columns.doubts[["start_ns", "end_ns", "cause"]].tolist())),
        apart=int(columns.leaves["apart"][0]),
    )
