"""Bounded UDP traffic, and witnesses of it that share no code with the agent.

Each payload opens with "VPM lab\\0", a serial number and the wall-clock time of sending, the last
two as native 64-bit integers. Serial numbers are unique within this process.
"""

import ctypes
import itertools
import os
import socket
import struct
import threading
from collections.abc import Sequence
from ipaddress import ip_address, ip_network

import numpy as np

from vpm.lab.netns import LabError, Node
from vpm.protocol.native import load
from vpm.protocol.records import Array

PORT = 9
SIGHTING = np.dtype([("serial", "u8"), ("time_ns", "i8")])
TEST_NETWORKS = (ip_network("198.18.0.0/15"), ip_network("2001:db8::/32"))

_MAX_LATE_NS = 5_000_000
_ETH_P_ALL = 3
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_streams = itertools.count(1)


def steady(packets: int, rate_pps: float) -> Array:
    """A schedule, in nanoseconds from the start, at an even rate."""
    return (np.arange(packets) * (1e9 / rate_pps)).astype("i8")


def phases(*parts: tuple[float, float]) -> Array:
    """A schedule made of (seconds, packets a second) parts, one after another."""
    counts = [round(seconds * rate_pps) for seconds, rate_pps in parts]
    gaps_ns = np.repeat([1e9 / rate_pps for _, rate_pps in parts], counts)
    return np.cumsum(gaps_ns).astype("i8")


def sink(node: Node, *prefixes: str) -> None:
    """Makes `node` take lab traffic in silence, also for every address of `prefixes`."""
    for prefix in prefixes:
        node.ip("route", "add", "local", prefix, "dev", "lo")
    # An open port that nobody reads: a closed one would answer with ICMP.
    family = socket.AF_INET6 if os.path.exists("/proc/sys/net/ipv6") else socket.AF_INET
    listener = node.call(socket.socket, family, socket.SOCK_DGRAM)
    node.lab.defer(listener.close)
    listener.bind(("", PORT))


def _socket_address(text: str) -> bytes:
    address = ip_address(text)
    if not any(address in network for network in TEST_NETWORKS):
        raise LabError(f"{text} is not a test address; use 198.18.0.0/15 or 2001:db8::/32")
    port = PORT.to_bytes(2, "big")
    if address.version == 4:
        return struct.pack("H2s4s8x", socket.AF_INET, port, address.packed)
    return struct.pack("H2s4x16s4x", socket.AF_INET6, port, address.packed)


def _pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class Sender:
    """Starts at once, in a thread, and sends one packet at each time in `schedule`.

    Packets go to the `targets`, all of one IP version, in turn. `size` is the UDP payload's.
    """

    def __init__(
        self,
        node: Node,
        targets: str | Sequence[str],
        schedule: Array,
        *,
        size: int = 64,
        source: str | None = None,
        cpu: int | None = None,
    ) -> None:
        if not 24 <= size <= 65000:
            raise ValueError("a payload holds 24 to 65,000 bytes")
        targets = [targets] if isinstance(targets, str) else targets
        self._targets = [_socket_address(target) for target in targets]
        self._schedule = np.ascontiguousarray(schedule, "i8")
        self.planned = len(schedule)
        self._log = np.zeros(self.planned, SIGHTING)
        self._sent, self._stop, self._errno = ctypes.c_int64(), ctypes.c_int(), 0
        self._send_paced = load("traffic").send_paced
        family = socket.AF_INET6 if ":" in targets[0] else socket.AF_INET
        self._socket = node.call(socket.socket, family, socket.SOCK_DGRAM)
        # Packets in a queue further on still count against this socket, and would hold it up.
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 64 << 20)
        if source:
            self._socket.bind((source, 0))
        self._thread = threading.Thread(target=self._send, args=(size, next(_streams) << 40, cpu))
        with node.lab.uninterrupted():
            self._thread.start()
            node.lab.defer(self._halt)

    def _send(self, size: int, first_serial: int, cpu: int | None) -> None:
        with self._socket:
            if cpu is not None:
                os.sched_setaffinity(0, {cpu})
            self._errno = self._send_paced(
                self._socket.fileno(),
                b"".join(self._targets),
                ctypes.c_int64(len(self._targets)),
                len(self._targets[0]),
                _pointer(self._schedule),
                ctypes.c_int64(len(self._schedule)),
                ctypes.c_int64(_MAX_LATE_NS),
                size,
                ctypes.c_uint64(first_serial),
                _pointer(self._log),
                ctypes.byref(self._sent),
                ctypes.byref(self._stop),
            )

    def _halt(self) -> None:
        self._stop.value = 1
        self._thread.join()

    @property
    def sent(self) -> int:
        return self._sent.value

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def wait(self) -> Array:
        """Waits for the schedule's end. Returns one SIGHTING for each packet sent."""
        self._thread.join()
        if self._errno:
            raise LabError(f"cannot send: {os.strerror(self._errno)}; check the lab's routes")
        return self._log[: self.sent]

    def stop(self) -> Array:
        self._halt()
        return self.wait()


def send(node: Node, targets: str | Sequence[str], packets: int, rate_pps: float = 20_000) -> int:
    """Sends that many packets, and returns their number once they have all left."""
    return len(Sender(node, targets, steady(packets, rate_pps)).wait())


class Tap:
    """A packet capture that keeps each lab packet's serial number and the kernel's timestamp."""

    def __init__(self, node: Node, interface: str) -> None:
        self._read = load("traffic").read_sightings
        self._read.restype = ctypes.c_int64
        self._socket = node.call(socket.socket, socket.AF_PACKET, socket.SOCK_DGRAM)
        node.lab.defer(self._socket.close)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.bind((interface, _ETH_P_ALL))
        self._parts = [np.zeros(0, SIGHTING)]
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._capture)
        with node.lab.uninterrupted():
            self._thread.start()
            node.lab.defer(self._halt)

    def _capture(self) -> None:
        room = np.zeros(1 << 16, SIGHTING)
        stopping = False
        while not stopping:
            stopping = self._stop.wait(0.1)
            made = len(room)
            while made > len(room) // 2:
                made = self._read(self._socket.fileno(), _pointer(room), ctypes.c_int64(len(room)))
                self._parts.append(room[:made].copy())

    def _halt(self) -> None:
        self._stop.set()
        self._thread.join()

    def stop(self) -> Array:
        """One SIGHTING for each packet seen, in either direction."""
        self._halt()
        _, missed = struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        self._socket.close()
        if missed:
            raise LabError(f"a capture missed {missed} packets; try again on a less busy machine")
        return np.concatenate(self._parts)


def delays_ms(entered: Array, left: Array) -> Array:
    """The delay of each packet that is in both lists of SIGHTINGs."""
    _, before, after = np.intersect1d(entered["serial"], left["serial"], return_indices=True)
    return np.asarray((left["time_ns"][after] - entered["time_ns"][before]) / 1e6)
