"""The bpf() system call: maps, programs and links, each a descriptor that dies with the process."""

import ctypes
import errno
import mmap
import os
import struct
from enum import IntEnum
from functools import cache
from typing import Self

import numpy as np

from vpm.protocol import native
from vpm.protocol.records import Array

NO_PREALLOC = 1
MMAPABLE = 1 << 10

_XDP_HAS_FRAGS = 1 << 5
_ATTACH_XDP, _ATTACH_TCX_INGRESS, _ATTACH_TCX_EGRESS = 37, 46, 47
_XDP_DRIVER_MODE = 1 << 2
_LOG_BYTES = 1 << 24
_LOAD_TRIES = 5


class _Command(IntEnum):
    MAP_CREATE = 0
    MAP_UPDATE_ELEM = 2
    MAP_DELETE_ELEM = 3
    PROG_LOAD = 5
    PROG_TEST_RUN = 10
    PROG_QUERY = 16
    MAP_LOOKUP_AND_DELETE_BATCH = 25
    LINK_CREATE = 28


class MapType(IntEnum):
    HASH = 1
    ARRAY = 2
    PROG_ARRAY = 3
    PERF_EVENT_ARRAY = 4
    LPM_TRIE = 11


class ProgramType(IntEnum):
    SOCKET_FILTER = 1
    XDP = 6


class RejectedError(OSError):
    """The verifier refused a program."""

    def __init__(self, number: int, log: str) -> None:
        super().__init__(number, os.strerror(number))
        self.log = log


@cache
def library() -> ctypes.CDLL:
    ring = native.load("ring")
    pointer, number, wide = ctypes.c_void_p, ctypes.c_int, ctypes.c_uint64
    for function, result, arguments in (
        (ring.ring_bpf, ctypes.c_long, (number, pointer, number)),
        (ring.ring_new, pointer, (pointer, number)),
        (ring.ring_free, None, (pointer,)),
        (ring.ring_open, number, (pointer, number, wide)),
        (ring.ring_begin, wide, (pointer, wide)),
        (ring.ring_read, number, (pointer, pointer)),
        (ring.ring_spilled, wide, (pointer,)),
        (ring.ring_misses, wide, (pointer,)),
        (ring.ring_unmap, None, (pointer, number)),
        (ring.ring_settle, None, (pointer,)),
        (ring.ring_turn_epoch, number, (pointer,)),
    ):
        function.restype, function.argtypes = result, arguments
    return ring


def last_error() -> OSError:
    return OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _attributes(layout: str, *fields: int | bytes) -> Array:
    return np.frombuffer(bytearray(struct.pack(f"={layout}", *fields)), "u1")


def _bpf(command: _Command, attributes: Array) -> int:
    result = int(library().ring_bpf(command, attributes.ctypes.data, attributes.nbytes))
    if result < 0:
        raise last_error()
    return result


def tcx_programs(index: int, *, egress: bool = False) -> int:
    """How many are at a device's ingress, or at its egress."""
    attributes = _attributes("2I56x", index, _ATTACH_TCX_EGRESS if egress else _ATTACH_TCX_INGRESS)
    try:
        _bpf(_Command.PROG_QUERY, attributes)
    except OSError as error:
        # The kernel has no tcx, the device has never used it, or the device has gone.
        if error.errno not in (errno.EINVAL, errno.ENOENT, errno.ENODEV):
            raise
    return int(attributes.view("u4")[6])


class Descriptor:
    """Closes with its block, on `close`, or when nothing refers to it."""

    _number = -1

    def __init__(self, number: int) -> None:
        self._number = number

    def fileno(self) -> int:
        return self._number

    def close(self) -> None:
        number, self._number = self._number, -1
        if number >= 0:
            os.close(number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.close()


class Map(Descriptor):
    def __init__(
        self, name: str, kind: MapType, key_size: int, value_size: int, entries: int, flags: int = 0
    ) -> None:
        fields = (kind, key_size, value_size, entries, flags, f"vpm_{name}".encode())
        super().__init__(_bpf(_Command.MAP_CREATE, _attributes("5I8x16s", *fields)))

    def hold(self, index: int, descriptor: Descriptor) -> None:
        """Puts a program or a perf event into an array of them."""
        self.put(struct.pack("I", index), struct.pack("I", descriptor.fileno()))

    def put(self, key: bytes, value: bytes) -> None:
        keys, values = np.frombuffer(key, "u1"), np.frombuffer(value, "u1")
        fields = (self.fileno(), keys.ctypes.data, values.ctypes.data, 0)
        _bpf(_Command.MAP_UPDATE_ELEM, _attributes("I4x3Q", *fields))

    def delete(self, key: bytes) -> None:
        keys = np.frombuffer(key, "u1")
        _bpf(_Command.MAP_DELETE_ELEM, _attributes("I4xQ", self.fileno(), keys.ctypes.data))

    def take(self, keys: Array, values: Array, cursor: Array) -> tuple[int, bool]:
        """Moves entries out of a hash map. Returns their number, and whether it is now empty.

        `cursor` is one u4 that starts at 0.
        """
        pointers = (array.ctypes.data for array in (cursor, cursor, keys, values))
        attributes = _attributes("4Q2I16x", *pointers, len(keys), self.fileno())
        try:
            _bpf(_Command.MAP_LOOKUP_AND_DELETE_BATCH, attributes)
        except FileNotFoundError:
            empty = True
        else:
            empty = False
        return int(attributes[32:36].view("u4")[0]), empty


class Memory(Map):
    """One block that programs address directly, and that the agent can map."""

    def __init__(self, name: str, size: int) -> None:
        super().__init__(name, MapType.ARRAY, 4, size, 1, MMAPABLE)
        self._size = size

    def view(self) -> Array:
        """The block's bytes. They stay mapped for as long as the array, or a view of it, lives."""
        return np.frombuffer(mmap.mmap(self.fileno(), self._size), "u1")


class Program(Descriptor):
    def __init__(self, name: str, kind: ProgramType, code: Array) -> None:
        licence = np.frombuffer(b"GPL\0", "u1")
        flags = _XDP_HAS_FRAGS if kind is ProgramType.XDP else 0

        def load(log: Array | None) -> int:
            logging = (0, 0, 0) if log is None else (1, len(log), log.ctypes.data)
            fields = (kind, len(code), code.ctypes.data, licence.ctypes.data, *logging, flags)
            attach = _ATTACH_XDP if kind is ProgramType.XDP else 0
            attributes = _attributes("2I2Q2IQ4xI16s4xI", *fields, name.encode(), attach)
            # A signal interrupts the verifier.
            for _ in range(_LOAD_TRIES):
                try:
                    return _bpf(_Command.PROG_LOAD, attributes)
                except BlockingIOError:
                    continue
            return _bpf(_Command.PROG_LOAD, attributes)

        try:
            super().__init__(load(None))
        except OSError as error:
            log = np.zeros(_LOG_BYTES, "u1")
            try:
                super().__init__(load(log))
            except OSError:
                text = log.tobytes().partition(b"\0")[0].decode(errors="replace")
                if not text:
                    raise error from None
                raise RejectedError(error.errno or errno.EINVAL, text) from None

    def run(self, frame: bytes, repeat: int = 1, *, context: bytes = b"") -> tuple[int, int]:
        """BPF_PROG_TEST_RUN. Returns the program's verdict and its mean time in nanoseconds."""
        data, state = np.frombuffer(frame, "u1"), np.frombuffer(context, "u1")
        attributes = _attributes(
            "I4xI4xQ8xI4xI4xQ24x",
            self.fileno(),
            len(data),
            data.ctypes.data,
            repeat,
            len(state),
            state.ctypes.data if context else 0,
        )
        _bpf(_Command.PROG_TEST_RUN, attributes)
        words = attributes.view("u4")
        return int(words[1]), int(words[9])


class XdpLink(Descriptor):
    """Native XDP only. It never replaces another program, and detaches when it is closed."""

    def __init__(self, program: Program, index: int) -> None:
        fields = (program.fileno(), index, _ATTACH_XDP, _XDP_DRIVER_MODE)
        super().__init__(_bpf(_Command.LINK_CREATE, _attributes("4I", *fields)))
