"""The structs and functions of agent/native/reader/."""

import ctypes
from ctypes import POINTER, Structure, c_int64, c_uint64, c_void_p
from enum import IntEnum, IntFlag
from functools import cache
from typing import Any

from vpm.protocol.errors import InputError
from vpm.protocol.native import load

MAX_BLOCK_BYTES = 1 << 20
MAX_SEGMENTS = 2048
LOOKAHEAD = 32
MARK_DIRECTION = 3
_MAX_INTERFACES = 4096


class Doubt(IntFlag):
    TIMESTAMP = 4
    SNAP_LENGTH = 8
    DROPS = 16
    SUPER_PACKET = 32
    BROKEN_FILE = 64
    DIRECTION = 128


class Status(IntEnum):
    OK = 0
    NOT_A_CAPTURE = 1
    LINK_TYPE = 2
    DAMAGED = 3


def _fields(names: str, kind: Any = c_uint64) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Ranges(Structure):
    _fields_ = (("at", c_void_p), ("count", c_uint64))


class Counters(Structure):
    _fields_ = _fields(
        "frames not_ip malformed no_digest no_addresses no_time other_link oversized split drops"
    )


class ReaderState(Structure):
    _fields_ = (
        ("key", c_uint64 * 2),
        ("ipv4_lengths", c_void_p),
        *_fields("long_ipv4 ipv6", Ranges),
        ("mtu", c_uint64),
        *_fields("records marks", c_void_p),
        *_fields("count limit doubt"),
        ("unhashed", c_void_p),
        ("counters", Counters),
        *_fields("other_link_type coarsest_tick_ns last_time_ns"),
        *_fields("status format swapped skip header_bytes interface_count"),
        ("interfaces", c_uint64 * 6 * _MAX_INTERFACES),
    )


class TimelineState(Structure):
    _fields_ = _fields(
        "disorder_ns silence_ns may_jump earliest_ns newest_ns silent_ns strays "
        "jumped doubts doubt_start_ns doubt_end_ns",
        c_int64,
    )


@cache
def library() -> ctypes.CDLL:
    reader = load("reader")
    if c_uint64.in_dll(reader, "vpm_reader_bytes").value != ctypes.sizeof(ReaderState):
        raise InputError("VPM's reader library is of another version; reinstall, or ./dev build")
    reader.vpm_read.argtypes = (POINTER(ReaderState), c_void_p, c_uint64)
    reader.vpm_follow.argtypes = (POINTER(TimelineState), c_void_p, c_void_p, c_uint64, c_uint64)
    reader.vpm_read.restype = reader.vpm_follow.restype = c_uint64
    return reader
