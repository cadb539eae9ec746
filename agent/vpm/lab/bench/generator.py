"""Sources of frames, each with its own count of what it sent on every path."""

import ctypes
import socket
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache

import numpy as np

from vpm.capture.kernel.syscall import Descriptor, last_error, library
from vpm.capture.table import PrefixTable
from vpm.lab import pcap
from vpm.lab.bench import mix
from vpm.lab.bench.paths import Tally, address_bytes, join
from vpm.lab.bench.rig import spraying
from vpm.lab.bench.table import LAB_PREFIXES
from vpm.lab.bench.usage import running_ns
from vpm.lab.netns import Node
from vpm.protocol.records import Array

BURST_FRAMES = 2048

_PACING_S = 0.02
_SPARE_ROWS = 1514 // mix.SNAP_BYTES
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_PROG_GET_FD_BY_ID = 13
# A struct mmsghdr is 8 words, of which these two give the data.
_MESSAGE_WORDS, _VECTOR, _VECTOR_LENGTH = 8, 2, 3


def tally_of_laps(schedule: Array, frames: int) -> Tally:
    laps, rest = divmod(frames, len(schedule))
    return Tally(schedule, laps + (np.arange(len(schedule)) < rest))


class Generator(ABC):
    """Goes round and round a schedule, with other bytes in each lap."""

    sent = 0

    @abstractmethod
    def send(self, frames: int) -> None:
        """At least this many, as fast as this CPU can."""

    @abstractmethod
    def truth(self) -> Tally: ...

    def pace(self, rate_pps: float, seconds: float) -> float:
        """Sends in spurts, to hold this rate. Returns the rate reached."""
        began, before = time.monotonic(), self.sent
        while (elapsed := time.monotonic() - began) < seconds:
            due = rate_pps * (elapsed + _PACING_S) - (self.sent - before)
            self.send(max(1, int(min(due, 2 * rate_pps * _PACING_S))))
            time.sleep(max(0, began + (self.sent - before) / rate_pps - time.monotonic()))
        return (self.sent - before) / elapsed


class WireGenerator(Generator):
    """Sends the same burst through each router in turn, from packet sockets.

    `routers` are pairs of the node's interfaces: for eastward frames, and for westward ones. The
    schedule is RECORDs of the mix, whose times are ignored.

    A veth carries each frame to its end, in softirqs on this CPU, before the next is sent. So the
    time that a burst takes is all that it cost in the kernel.
    """

    def __init__(self, node: Node, routers: Sequence[tuple[str, str]], schedule: Array) -> None:
        self._schedule, self._earlier, self._since = schedule, Tally(), 0
        self.follow(schedule)
        self._sockets = [[_open(node, name) for name in pair] for pair in routers]
        self._libc = ctypes.CDLL(None, use_errno=True)
        # A frame's payload is whatever rows follow its own.
        self._frames = np.zeros((BURST_FRAMES + _SPARE_ROWS, mix.SNAP_BYTES), "u1")
        self._vectors = np.zeros((BURST_FRAMES, 2), "u8")
        self._vectors[:, 0] = _row_addresses(self._frames[:BURST_FRAMES])
        self._messages = np.zeros((BURST_FRAMES, _MESSAGE_WORDS), "u8")
        self._messages[:, _VECTOR] = _row_addresses(self._vectors)
        self._messages[:, _VECTOR_LENGTH] = 1
        self._rng = np.random.default_rng(0)

    def follow(self, schedule: Array) -> None:
        """Goes on with another schedule."""
        if not np.isin([schedule["src"], schedule["dst"]], _lab_codes()).all():
            raise ValueError("only paths between the lab's own prefixes may go on a wire")
        self._earlier, self._since, self._schedule = self.truth(), self.sent, schedule

    def truth(self) -> Tally:
        """What went through each router."""
        paths = join(self._schedule["src"], self._schedule["dst"])
        return self._earlier + tally_of_laps(paths, self.sent - self._since)

    def send(self, frames: int) -> None:
        for _ in range(0, frames, BURST_FRAMES):
            self.round()

    def round(self) -> Array:
        """Sends BURST_FRAMES. Returns the nanoseconds that they took, by router and direction."""
        laps, rows = np.divmod(
            self.sent - self._since + np.arange(BURST_FRAMES), len(self._schedule)
        )
        records = self._schedule.take(rows)
        records["digest"] += laps.astype("u8")
        west = mix.goes_west(records)
        heads, lengths = mix.frames(records.take(np.argsort(west, kind="stable")))
        self._frames[:BURST_FRAMES], self._vectors[:, 1] = heads, lengths
        bounds = 0, BURST_FRAMES - int(west.sum()), BURST_FRAMES
        times = np.zeros((len(self._sockets), 2))
        # Shuffled, so that no router always finds the caches as one other left them.
        for number in self._rng.permutation(len(times)):
            for way, opened in enumerate(self._sockets[number]):
                began = running_ns()
                self._burst(opened.fileno(), *bounds[way : way + 2])
                times[number, way] = running_ns() - began
        self.sent += BURST_FRAMES
        return times

    def _burst(self, descriptor: int, start: int, end: int) -> None:
        while start < end:
            first = ctypes.c_void_p(self._messages[start:].ctypes.data)
            taken = self._libc.sendmmsg(descriptor, first, end - start, 0)
            if taken < 0:
                raise last_error()
            start += taken


@cache
def _lab_codes() -> Array:
    table = PrefixTable.of(LAB_PREFIXES)
    return np.asarray(table.codes[table.describe(table.codes)["address"].any(axis=1)])


def _open(node: Node, interface: str) -> socket.socket:
    opened = node.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW, 0)
    node.lab.defer(opened.close)
    opened.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
    opened.bind((interface, 0))
    return opened


def _row_addresses(rows: Array) -> Array:
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows))


class DirectGenerator(Generator):
    """Runs the XDP program on an interface by BPF_PROG_TEST_RUN, far faster than a veth could."""

    def __init__(self, node: Node, interface: str, schedule: Array) -> None:
        request = ctypes.create_string_buffer(
            struct.pack("I8x", node.link(interface)["xdp"]["prog"]["id"]), 12
        )
        number = library().ring_bpf(_PROG_GET_FD_BY_ID, request, len(request))
        if number < 0:
            raise last_error()
        stack = ExitStack()
        node.lab.defer(stack.close)
        program = stack.enter_context(Descriptor(number))
        self._spray = stack.enter_context(spraying(program, address_bytes(schedule)))
        self._schedule, self._mac = schedule, bytes.fromhex(node.mac(interface).replace(":", ""))

    def truth(self) -> Tally:
        return tally_of_laps(self._schedule, self.sent)

    def send(self, frames: int) -> None:
        frame = pcap.udp_frames(np.array([self.sent << 16])).tobytes()
        self._spray.run(self._mac + frame[len(self._mac) :], frames)
        self.sent += frames
