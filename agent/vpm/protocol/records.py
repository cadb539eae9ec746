"""What a source of packets tells the pipeline.

A prefix code is 64 bits. Its top byte is the length code: the length of an IPv4 prefix, or 64 plus
the length of an IPv6 prefix. The other 56 bits hold the masked address: an IPv4 address in the low
32, or the first 56 bits of an IPv6 address. An IPv6 prefix longer than /56 has a hash of itself
there, which its table resolves. A prefix has the same code in every table.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from vpm.protocol.causes import Cause
from vpm.protocol.facts import CODE_BITS, IPV6_LENGTH_BASE, OVERFLOW_LENGTH

Array = NDArray[Any]

# One packet. A digest of 0 means that too little of the packet was captured to compute one.
RECORD = np.dtype([("digest", "u8"), ("time_ns", "i8"), ("src", "u8"), ("dst", "u8")])

# Packets of one path that were counted but left no record. `id_sum` adds up bits 16 to 47 of their
# digests; only its low 32 bits matter.
COUNT = np.dtype(
    [
        ("src", "u8"),
        ("dst", "u8"),
        ("packets", "u8"),
        ("id_sum", "u8"),
        ("first_ns", "i8"),
        ("last_ns", "i8"),
    ]
)

# A prefix as receipts name it. The address is in network order, from byte 0. `shape` is a hash of
# the longer prefixes that the table carves out of this one, and 0 if there are none: two tables put
# the same addresses under a prefix exactly when its shapes agree.
PREFIX = np.dtype([("address", "u1", 16), ("shape", "u4"), ("length_code", "u4")])

# A period of one path, both ends included.
DOUBTED = np.dtype([("src", "u8"), ("dst", "u8"), ("start_ns", "i8"), ("end_ns", "i8")])

# Both codes of the path that holds the packets whose own path found no room.
OVERFLOW_CODE = OVERFLOW_LENGTH << CODE_BITS

DEFAULT_DIGEST_KEY = b"VPM public key 1"


class Direction(IntEnum):
    """Which way a packet crossed the HOP's interface. Most capture files do not say."""

    UNKNOWN = 0
    IN = 1
    OUT = 2


class ApartKind(IntEnum):
    """Why a packet that a HOP saw does not cross the border. The numbers are part of format 2."""

    # To or from the router itself: it crosses the link, and not the domain.
    OWN = 1
    # Link-local, multicast or broadcast.
    LOCAL = 2
    # In a frame for another host.
    FOREIGN = 3


class PathTable(Protocol):
    """Turns prefix codes back into prefixes."""

    @property
    def table_id(self) -> str:
        """At most 32 characters, equal for tables that hold the same prefixes."""

    def describe(self, codes: Array) -> Array:
        """One PREFIX for each code, also for OVERFLOW_CODE and codes of the table before this."""


class FixedLengths:
    """The table of an agent that was given none: every /24 and every /48."""

    table_id = "/24,/48"

    def describe(self, codes: Array) -> Array:
        prefixes = np.zeros(len(codes), PREFIX)
        prefixes["length_code"] = codes >> np.uint64(CODE_BITS)
        shifts = np.where(prefixes["length_code"] < IPV6_LENGTH_BASE, 32, 8).astype("u8")
        prefixes["address"][:, :8] = (codes << shifts).astype(">u8").view("u1").reshape(-1, 8)
        return prefixes


@dataclass(frozen=True)
class Packets:
    """RECORDs in any order. The array may be reused once the pipeline has taken it."""

    direction: Direction
    records: Array


@dataclass(frozen=True)
class Counts:
    """COUNTs. They must come before any watermark that passes their `first_ns`."""

    direction: Direction
    counts: Array


@dataclass(frozen=True)
class Apart:
    """RECORDs or COUNTs that also come as Packets or Counts, and that do not cross the border."""

    direction: Direction
    kind: ApartKind
    rows: Array


@dataclass(frozen=True)
class Doubts:
    """DOUBTEDs. They must come before any watermark that passes their `start_ns`."""

    direction: Direction
    cause: Cause
    spans: Array


@dataclass(frozen=True)
class Watermark:
    """Every packet before this time has been handed over."""

    time_ns: int


@dataclass(frozen=True)
class Gap:
    """A period in which packets may have gone uncounted."""

    start_ns: int
    end_ns: int
    reason: str
    # Those packets crossed the link, and never entered the domain.
    link_only: bool = False


@dataclass(frozen=True)
class ClockStep:
    """The clock jumped by `step_ns` when it read `time_ns`. Later events use the new clock."""

    time_ns: int
    step_ns: int


@dataclass(frozen=True)
class TableSwap:
    """Packets are classified by another table from about this time on."""

    time_ns: int
    table: PathTable


Event = Packets | Counts | Apart | Doubts | Watermark | Gap | ClockStep | TableSwap
