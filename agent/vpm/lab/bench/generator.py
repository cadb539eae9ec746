"""Sources of frames, each with its own count of what it sent on every path."""

import ctypes
import socket
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from vpm.capture.kernel.syscall import Descriptor, last_error, library
from vpm.lab import pcap
from vpm.lab.bench.paths import Tally, address_bytes, hosts, on_wire
from vpm.lab.bench.rig import spraying
from vpm.lab.bench.usage import running_ns
from vpm.lab.netns import Node
from vpm.protocol.records import Array

BURST_FRAMES = 2048

_PACING_S = 0.2
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_PROG_GET_FD_BY_ID = 13
# A struct mmsghdr is 8 words, of which these two give the data.
_MESSAGE_WORDS, _VECTOR, _VECTOR_LENGTH = 8, 2, 3


def tally_of_laps(schedule: Array, frames: int) -> Tally:
    laps, rest = divmod(frames, len(schedule))
    return Tally(schedule, laps + (np.arange(len(schedule)) < rest))


class Generator(ABC):
    """Goes round and round a schedule, which is an array of paths. No two frames are alike."""

    sent = 0

    @abstractmethod
    def send(self, frames: int) -> object:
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


@dataclass(frozen=True)
class Outlet:
    """An interface of the sender's node, and the MAC address to send to."""

    interface: str
    mac: str
    # Whether source and destination change places.
    backwards: bool = False


class WireGenerator(Generator):
    """Sends the same burst through each outlet in turn, from packet sockets.

    A veth carries each frame to its end, in softirqs on this CPU, before the next is sent. So the
    time that a burst takes is all that it cost in the kernel.
    """

    def __init__(self, node: Node, outlets: Sequence[Outlet], schedule: Array) -> None:
        self._outlets, self._sockets = outlets, []
        for outlet in outlets:
            opened = node.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW, 0)
            node.lab.defer(opened.close)
            opened.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
            opened.bind((outlet.interface, 0))
            self._sockets.append(opened)
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._frames = np.zeros((BURST_FRAMES, pcap.FRAME_BYTES), "u1")
        self._vectors = np.full((BURST_FRAMES, 2), pcap.FRAME_BYTES, "u8")
        self._vectors[:, 0] = _row_addresses(self._frames)
        self._messages = np.zeros((BURST_FRAMES, _MESSAGE_WORDS), "u8")
        self._messages[:, _VECTOR] = _row_addresses(self._vectors)
        self._messages[:, _VECTOR_LENGTH] = 1
        self._rng = np.random.default_rng(0)
        self._schedule, self._earlier, self._since = schedule, Tally(), 0
        self.follow(schedule)

    def follow(self, schedule: Array) -> None:
        """Goes on with another schedule."""
        if not on_wire(schedule):
            raise ValueError("only paths inside 198.18.0.0/15 may go on a wire")
        self._earlier, self._since, self._schedule = self.truth(), self.sent, schedule

    def truth(self) -> Tally:
        """What went through each outlet, before any turning backwards."""
        return self._earlier + tally_of_laps(self._schedule, self.sent - self._since)

    def send(self, frames: int) -> Array:
        """Returns the nanoseconds a frame, by round and outlet."""
        return np.array([self._round() for _ in range(0, frames, BURST_FRAMES)])

    def _round(self) -> Array:
        serials = self.sent + np.arange(BURST_FRAMES)
        ends = hosts(self._schedule[(serials - self._since) % len(self._schedule)])
        ways = {outlet.backwards for outlet in self._outlets}
        frames = {way: pcap.udp_frames(serials, *ends[:: -1 if way else 1]) for way in ways}
        times = np.zeros(len(self._outlets))
        # Shuffled, so that no outlet always finds the caches as one other left them.
        for number in self._rng.permutation(len(times)):
            outlet = self._outlets[number]
            self._frames[:] = frames[outlet.backwards]
            self._frames[:, :6] = list(_mac_bytes(outlet.mac))
            began = running_ns()
            self._burst(self._sockets[number].fileno())
            times[number] = running_ns() - began
        self.sent += BURST_FRAMES
        return times / BURST_FRAMES

    def _burst(self, descriptor: int) -> None:
        done = 0
        while done < BURST_FRAMES:
            first = ctypes.c_void_p(self._messages[done:].ctypes.data)
            taken = self._libc.sendmmsg(descriptor, first, BURST_FRAMES - done, 0)
            if taken < 0:
                raise last_error()
            done += taken


def _mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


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
        self._schedule, self._mac = schedule, _mac_bytes(node.mac(interface))

    def truth(self) -> Tally:
        return tally_of_laps(self._schedule, self.sent)

    def send(self, frames: int) -> None:
        frame = pcap.udp_frames(np.array([self.sent << 16])).tobytes()
        self._spray.run(self._mac + frame[len(self._mac) :], frames)
        self.sent += frames
