"""Decodes many leaves at once, into arrays. agent/native/engine/leaf.h has the same layouts."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import le
from typing import Literal

import numpy as np

from vpm.protocol import native
from vpm.protocol.arrays import address
from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.protocol.facts import SKETCH_BUCKETS
from vpm.protocol.leaves import Leaves
from vpm.protocol.records import Array

# `size` ids from place `start` of `ids`, and then their times in microseconds after `time_ns`.
_EDGE = np.dtype([("time_ns", "i8"), ("start", "u4"), ("size", "u4")])
# `key_size` counts the bytes that name the direction and the path. `apart` is 0 or an ApartKind.
LEAF = np.dtype(
    [("key_size", "u2"), ("apart", "u2"), ("direction", "u4"), ("head", _EDGE), ("tail", _EDGE)]
)
# In format 2, `last` is a short id, and `first` a short id or, if under TAG_LIMIT, a mere tag.
# A cut's window is `before` ids, the cut's own, and `after` ids, from place `window` of `ids`.
AGGREGATE = np.dtype(
    [
        ("first", "u8"),
        ("last", "u8"),
        ("first_ns", "i8"),
        ("last_ns", "i8"),
        ("packets", "i8"),
        ("cut", "u8"),
        ("cut_ns", "i8"),
        ("id_sum", "u4"),
        ("leaf", "u4"),
        ("flags", "u4"),
        ("window", "u4"),
        ("before", "u4"),
        ("after", "u4"),
        ("sketch", "u2", SKETCH_BUCKETS),
    ]
)
SAMPLE = np.dtype([("id", "u8"), ("time_ns", "i8"), ("leaf", "u4"), ("flags", "u4")])
# In format 2, `packets` of the period have no delay evidence.
SPAN = np.dtype([("start_ns", "i8"), ("end_ns", "i8"), ("leaf", "u4"), ("packets", "u4")])
# One slot of a tick's list: `size` short ids from place `start` of `ids`.
LISTED = np.dtype(
    [("tick_ns", "i8"), ("leaf", "u4"), ("start", "u4"), ("size", "u4"), ("slot", "i4")]
)
DOUBT = np.dtype([("start_ns", "i8"), ("end_ns", "i8"), ("leaf", "u4"), ("cause", "u4")])
_COLUMNS = AGGREGATE, SAMPLE, SPAN, np.dtype("u4"), LISTED, DOUBT


class MalformedLeaf(InputError):
    def __init__(self) -> None:
        super().__init__("a receipt is malformed; ask its HOP's operator to check their agent")


@dataclass(frozen=True)
class Columns:
    leaves: Array
    aggregates: Array
    samples: Array
    thinned: Array
    ids: Array
    listed: Array
    doubts: Array

    def edge(self, leaf: int, name: Literal["head", "tail"]) -> tuple[Array, Array]:
        """The short ids and the times of a leaf's head or tail."""
        time_ns, start, size = self.leaves[name][leaf].tolist()
        offsets = self.ids[start + size : start + 2 * size].astype("i8")
        return self.ids[start : start + size], time_ns + offsets * 1000


@cache
def _library() -> ctypes.CDLL:
    library = native.load("engine")
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    library.leaves_decode.argtypes = (
        ctypes.c_char_p,
        number,
        pointer,
        *[number] * 3,
        *[pointer] * 2,
    )
    return library


def decode_columns(leaves: Sequence[bytes], header: Header) -> Columns:
    flat, count = Leaves.of(leaves), len(leaves)
    data, sizes, described = flat.data, flat.sizes, np.empty(count, LEAF)
    # A guess at the rows of each column. One that is too low costs a second pass.
    rooms = [2 * count + 16, len(data) // 5, 16, len(data) // 2, 2 * count + 16, 16]
    while True:
        arrays = list(map(np.empty, rooms, _COLUMNS))
        columns = (ctypes.c_int64 * (3 * len(arrays)))(
            *(each for array in arrays for each in (address(array), len(array), 0))
        )
        if _library().leaves_decode(
            *(data, len(data), address(sizes), count),
            *(header.start_ns // 1000, header.hop.tick_ns // 1000, address(described), columns),
        ):
            raise MalformedLeaf
        filled = columns[2::3]
        if all(map(le, filled, rooms)):
            break
        rooms = filled
    for array, rows in zip(arrays, filled, strict=True):
        array.resize(rows, refcheck=False)
    return Columns(described, *arrays)
