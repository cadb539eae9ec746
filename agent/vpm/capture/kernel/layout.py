"""The NumPy twins of bpf/layout.h and bpf/symbols.h. A test holds them together."""

from enum import IntEnum, IntFlag

import numpy as np

from vpm.protocol.causes import Cause
from vpm.protocol.records import Direction

DIRECTIONS = (Direction.IN, Direction.OUT)
COUNTERS = (
    "not_ip",
    "malformed",
    "ring_full",
    "spill_full",
    "super_packets",
    "unsplit_segments",
    "guessed_segments",
    "ring_missing",
)

# A packet's marks are its ApartKind, if any, plus one of these.
DOUBT_MARKS = {Cause.MERGED: 4, Cause.MERGED_IDS: 8, Cause.FRAGMENTS: 12}
KIND_BITS = 3

SPILL_KEY = np.dtype([("src", "u8"), ("dst", "u8"), ("direction", "u4"), ("marks", "u4")])
TALLY = np.dtype([("packets", "u8"), ("id_sum", "u8"), ("first_ns", "i8"), ("last_ns", "i8")])

# Only the fields that Python touches.
STAGE = np.dtype(
    {
        "names": ["recorded", "spilled", "counters", "overflow", "direction"],
        "formats": ["u8", "u8", ("u8", len(COUNTERS)), (TALLY, 2), "u4"],
        "offsets": [16, 24, 40, 104, 324],
        "itemsize": 8576,
    }
)
CONTROL = np.dtype({"names": ["start_ns", "end_ns"], "formats": ["u8", "u8"], "itemsize": 64})
BORDER = np.dtype(
    [
        ("mac", "u8"),
        ("mac_masks", "u8", len(DIRECTIONS)),
        ("merging", "u8"),
        ("first_pairs", "u1", 1 << 13),
        ("last_pairs", "u1", 1 << 13),
    ]
)
ADDRESS_KEY = np.dtype([("bits", "u4"), ("version", "u4"), ("address", "S16")])

SYMBOL_BASE = 0x76706D5F73796D00


class Symbol(IntEnum):
    KEY0 = 0
    KEY1 = 1
    STAGES = 2
    SHARED = 3
    RING = 4
    SPILL0 = 5
    SPILL1 = 6
    NEXT = 7
    HAS_TABLE = 8
    NODES = 9
    NODE_MASK = 10
    LEAVES = 11
    LEAF_MASK = 12
    TREE4 = 13
    DEPTH4 = 14
    TREE6 = 15
    DEPTH6 = 16
    HAS_ETHERNET = 17
    HEARS = 18
    TAGS = 19
    SITE_MAC = 20
    MIRROR = 21
    BORDER = 22
    ADDRESSES = 23
    MACS = 24
    DIGEST_VERSION = 25
    STRAYS = 26


class Hears(IntFlag):
    INGRESS = 1
    EGRESS = 2
    SIBLINGS = 4


class Owner(IntEnum):
    MACHINE = 1
    DOMAIN = 2


class Merging(IntEnum):
    NOTHING = 0
    GRO = 1
    LRO = 2
