"""The binding to agent/native/verify/, which holds the verifier's per-sample loops."""

import ctypes
import secrets
from ctypes import c_int, c_int64, c_uint64, c_void_p
from functools import cache

import numpy as np

from vpm.protocol import native
from vpm.protocol.records import Array

# In place of an index: there is none, or there are several.
NONE, AMBIGUOUS = -1, -2
# Secret, so that a peer cannot craft ids that collide. No result depends on it.
_SEED = secrets.randbits(64)


@cache
def _library() -> ctypes.CDLL:
    library = native.load("verify")
    array = (c_void_p, c_int64)
    window = (*array, c_int64)
    hashing = (c_uint64, c_int, c_void_p)
    library.match_samples.argtypes = (*array, *array, c_int64, *hashing, c_void_p, c_void_p)
    library.find_markers.argtypes = (*array, c_int, c_void_p, c_void_p, c_void_p)
    library.migrate.argtypes = (*window, *window, *hashing, *array, c_void_p)
    return library


def match_samples(a: Array, b: Array, reach_ns: int) -> tuple[Array, Array]:
    """For each SAMPLE of `a` the index of the same packet in `b`, and the reverse."""
    bits = (2 * len(b) + 1).bit_length()
    scratch = np.empty((1 << bits) + len(b), "i4")
    of_a, of_b = np.empty(len(a), "i4"), np.empty(len(b), "i4")
    _library().match_samples(
        *(a.ctypes.data, len(a), b.ctypes.data, len(b), reach_ns),
        *(_SEED, bits, scratch.ctypes.data, of_a.ctypes.data, of_b.ctypes.data),
    )
    return of_a, of_b


def find_markers(samples: Array, rule: str) -> tuple[Array, Array]:
    """For SAMPLEs sorted by path and time: the index of each one's marker, and its score."""
    scratch = np.empty(2 * len(samples), "i4")
    markers, scores = np.empty(len(samples), "i4"), np.empty(len(samples), "i8")
    _library().find_markers(
        *(samples.ctypes.data, len(samples), rule == "threshold"),
        *(scratch.ctypes.data, markers.ctypes.data, scores.ctypes.data),
    )
    return markers, scores


def migrate(a: Array, a_before: int, b: Array, b_before: int) -> tuple[Array, Array, int]:
    """From two windows around one cut: the short ids before it at A alone, those before it at B
    alone, and a bit for each window whose middle holds a packet that the other window lacks."""
    room = len(a) + len(b)
    bits = (room + room // 2).bit_length()
    table, moved, counts = np.empty(4 << bits, "i4"), np.empty(room, "u4"), (c_int64 * 2)()
    intruders = _library().migrate(
        *(a.ctypes.data, a_before, len(a) - a_before - 1),
        *(b.ctypes.data, b_before, len(b) - b_before - 1),
        *(_SEED, bits, table.ctypes.data, moved.ctypes.data, room, counts),
    )
    return moved[: counts[0]], moved[room - counts[1] :], intruders
