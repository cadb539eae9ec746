"""The structs and functions of agent/native/reader/."""

import ctypes
from ctypes import POINTER, Structure, c_int64, c_uint32, c_uint64, c_void_p
from enum import IntEnum, IntFlag
from functools import cache
from typing import Any, Self

import numpy as np

from vpm.protocol.causes import Cause
from vpm.protocol.errors import InputError
from vpm.protocol.native import load
from vpm.protocol.records import Array

MAX_BLOCK_BYTES = 1 << 20
MAX_SEGMENTS = 2048
LOOKAHEAD = 32
ANY_INTERFACE = 0xFFFF
_MAX_INTERFACES = 4096
_MAX_NAMED_INTERFACES = 16
_FLOW_SLOTS = 4096
_SESSION_SLOTS = 256


class Mark(IntFlag):
    IN = 1
    OUT = 2
    DIRECTION = 3

    GAP_TIMESTAMP = 1 << 2
    GAP_SNAP_LENGTH = 1 << 3
    GAP_DROPS = 1 << 4
    GAP_MIRROR_DROPS = 1 << 5
    GAP_BROKEN_FILE = 1 << 6
    GAP_DIRECTION = 1 << 7

    OWN = 1 << 8
    LOCAL = 1 << 9
    FOREIGN = 1 << 10
    NO_PACKET = 1 << 11

    OTHER_HOST = 1 << 12
    REPEAT = 1 << 13
    TUNNEL = 1 << 14

    MERGED = 1 << 15
    LARGE = 1 << 16
    SEGMENTS = 1 << 17
    FRAGMENTS = 1 << 18
    CROPPED = 1 << 19
    COPIES = 1 << 20
    INTERFACES = 1 << 21
    WRAPPER = 1 << 22
    WRAPPED = 1 << 23
    OTHER_HOSTS = 1 << 24
    SESSIONS = 1 << 25
    CUT_SEGMENTS = 1 << 26
    REPEATS = 1 << 27
    OFFLOADED = 1 << 28


_DOUBTS = [(Mark[cause.name], cause) for cause in Cause if cause.name in Mark.__members__]


def having(marks: Array, any_of: Mark) -> Array:
    return np.asarray(marks & np.uint32(any_of) != 0)


def marks_in(marks: Array) -> Mark:
    return Mark(int(np.bitwise_or.reduce(marks)))


def doubts_in(present: Mark) -> list[tuple[Mark, Cause]]:
    # Nearly every chunk has none, and each test of a flag takes a microsecond.
    return [each for each in _DOUBTS if present & each[0]] if present >= Mark.MERGED else []


class Wrapper(IntEnum):
    NONE = 0
    ERSPAN = 1
    TZSP = 2
    GRE = 3
    VXLAN = 4
    GENEVE = 5


class Status(IntEnum):
    OK = 0
    NOT_A_CAPTURE = 1
    LINK_TYPE = 2
    DAMAGED = 3


def _fields(names: str, kind: Any = c_uint64) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Items(Structure):
    """struct ranges, or struct numbers."""

    _fields_ = (("at", c_void_p), ("count", c_uint64))


class Counters(Structure):
    _fields_ = _fields(
        "frames not_ip malformed no_digest no_addresses no_time other_link other_interface "
        "not_wrapped cropped split large surely_merged mirror_drops drops"
    )


class ReaderState(Structure):
    _fields_ = (
        ("key", c_uint64 * 2),
        ("ipv4_lengths", c_void_p),
        *_fields("long_ipv4 ipv6", Items),
        *_fields("digest_version literal mtu unwrap"),
        *_fields("own_ipv4 own_ipv6 router_macs chosen_interfaces", Items),
        *_fields("records marks places", c_void_p),
        *_fields("count limit gap"),
        ("unhashed", c_void_p),
        *_fields("plain_bytes longest_frame wrapper tunnel_target tunnels_are_traffic"),
        *_fields("several_cooked sender named_count"),
        *_fields("named named_frames", c_uint64 * _MAX_NAMED_INTERFACES),
        ("full_sized_flows", c_uint32 * _FLOW_SLOTS),
        ("sessions", c_uint64 * _SESSION_SLOTS),
        ("counters", Counters),
        *_fields("other_link_type coarsest_tick_ns last_time_ns"),
        *_fields("status format swapped skip header_bytes interface_count"),
        ("interfaces", c_uint64 * 6 * _MAX_INTERFACES),
    )


class CopiesState(Structure):
    _fields_ = _fields("in_pairs mirror dropped")

    @classmethod
    def new(cls, in_pairs: bool, mirror: bool) -> Self:
        state = cls.from_buffer(bytearray(c_uint64.in_dll(library(), "vpm_copies_bytes").value))
        state.in_pairs, state.mirror = in_pairs, mirror
        return state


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
    reader.vpm_mark_copies.argtypes = (POINTER(CopiesState), *[c_void_p] * 3, c_uint64)
    reader.vpm_mark_copies.restype = c_uint32
    return reader
