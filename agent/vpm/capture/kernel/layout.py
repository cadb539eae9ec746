"""The NumPy twins of bpf/layout.h and bpf/symbols.h. A test holds them together."""

from enum import IntEnum

import numpy as np

from vpm.protocol.records import Direction

DIRECTIONS = (Direction.IN, Direction.OUT)
COUNTERS = ("not_ip", "malformed", "ring_full", "spill_full", "super_packets", "unsplit_segments")

SPILL_KEY = np.dtype([("src", "u8"), ("dst", "u8"), ("direction", "u8")])
TALLY = np.dtype([("packets", "u8"), ("id_sum", "u8"), ("first_ns", "i8"), ("last_ns", "i8")])

# Only the fields that Python touches.
STAGE = np.dtype(
    {
        "names": ["recorded", "spilled", "counters", "overflow", "direction"],
        "formats": ["u8", "u8", ("u8", len(COUNTERS)), (TALLY, 2), "u4"],
        "offsets": [16, 24, 40, 88, 300],
        "itemsize": 8512,
    }
)
CONTROL = np.dtype({"names": ["start_ns", "end_ns"], "formats": ["u8", "u8"], "itemsize": 64})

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
    LENGTHS = 9
    LENGTH_BLOCKS = 10
    TREE4 = 11
    DEPTH4 = 12
    TREE6 = 13
    DEPTH6 = 14
    HAS_ETHERNET = 15
    TAP_INGRESS = 16
