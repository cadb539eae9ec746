"""Leaves as a few columns, compressed. It changes no leaf, so hashes and proofs are as before."""

from collections.abc import Sequence
from ctypes import CDLL, c_char_p, c_size_t, c_void_p
from functools import cache
from typing import NamedTuple

import numpy as np
import zstandard

from vpm.protocol import native
from vpm.protocol.arrays import address
from vpm.protocol.batch import MAX_BATCH_BYTES, MAX_LEAVES
from vpm.protocol.leaves import Leaves
from vpm.protocol.records import Array
from vpm.store import frames
from vpm.store.errors import InvalidError

# The most bytes of leaves that a packed byte may stand for. A leaf also takes two at least, as it
# does when it is not packed.
MAX_EXPANSION = 4
_LONGEST_HEAD = 39
_MALFORMED = "its packed receipts are malformed"
_TOO_LARGE = "its packed receipts would expand beyond the format's limit"


class Columns(NamedTuple):
    # Each is a Zstandard frame. The first five have a byte for each leaf.
    flags: bytes
    heads: bytes
    shared: bytes
    steps: bytes
    sizes: bytes
    fresh: bytes
    # These are as they are.
    long_sizes: bytes
    bodies: bytes


@cache
def _library() -> CDLL:
    library = native.load("packing")
    library.leaves_pack.argtypes = c_char_p, c_void_p, c_size_t, c_void_p
    library.leaves_pack.restype = None
    library.leaves_unpack.argtypes = c_void_p, c_size_t, c_void_p, c_void_p
    return library


def _cursors(columns: Sequence[Array]) -> Array:
    return np.array([(at := address(each), at + len(each)) for each in columns], "u8")


def _limits(columns: Columns) -> tuple[int, int]:
    """The most leaves that they may hold, and the most bytes in those."""
    size = sum(map(len, columns))
    return min(size // 2, MAX_LEAVES), min(MAX_EXPANSION * size, MAX_BATCH_BYTES)


def pack(leaves: Sequence[bytes]) -> Columns | None:
    """None if that would save nothing, or more than a reader accepts."""
    flat = Leaves.of(leaves)
    data, sizes, count = flat.data, flat.sizes, len(flat)
    if count < 8 or sizes.min() < 2:
        return None
    rooms = [np.empty(size, "u1") for size in (*[count] * 5, len(data), 4 * count, len(data))]
    cursors = _cursors(rooms)
    _library().leaves_pack(data, address(sizes), count, address(cursors))
    filled = [
        room[: at - address(room)].tobytes()
        for room, at in zip(rooms, cursors[:, 0].tolist(), strict=True)
    ]
    # These columns have skewed bytes and few repeats, so short matches would only cost bits.
    tuning = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, window_log=17)
    compressor = zstandard.ZstdCompressor(compression_params=tuning)
    columns = Columns(*map(compressor.compress, filled[:-2]), *filled[-2:])
    most_leaves, most_bytes = _limits(columns)
    fits = count <= most_leaves and len(data) <= most_bytes
    return columns if fits and sum(map(len, columns)) < len(data) else None


def _expand(frame: bytes, limit: int) -> bytes:
    try:
        return frames.expand(frame, limit)
    except frames.TooLarge:
        raise InvalidError(_TOO_LARGE) from None
    except zstandard.ZstdError:
        raise InvalidError(_MALFORMED) from None


def unpack(columns: Columns) -> Leaves:
    most_leaves, most_bytes = _limits(columns)
    of_each = [_expand(frame, most_leaves) for frame in columns[:5]]
    count = len(of_each[0])
    if any(len(column) != count for column in of_each):
        raise InvalidError(_MALFORMED)
    fresh = _expand(columns.fresh, min(most_bytes, _LONGEST_HEAD * count))
    arrays = [np.frombuffer(column, "u1") for column in (*of_each, fresh, *columns[-2:])]
    size = int(arrays[1].sum()) + len(columns.bodies)
    if size > most_bytes:
        raise InvalidError(_TOO_LARGE)
    data, sizes, cursors = np.empty(size, "u1"), np.empty(count, "i8"), _cursors(arrays)
    if not _library().leaves_unpack(address(cursors), count, address(data), address(sizes)):
        raise InvalidError(_MALFORMED)
    return Leaves(data.tobytes(), sizes)
