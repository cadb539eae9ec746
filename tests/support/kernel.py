"""What the kernel tests share: a log of a source's events, and ways to put frames on a link."""

import socket
import struct
import time
from collections import Counter, defaultdict

import numpy as np
from vpm.capture.kernel import KernelSource
from vpm.lab.netns import wait_until
from vpm.protocol.records import (
    COUNT,
    RECORD,
    Apart,
    ClockStep,
    Counts,
    Direction,
    FixedLengths,
    Packets,
    Watermark,
)

IN, OUT = Direction.IN, Direction.OUT
XDP_PASS = 2

_SO_RCVBUFFORCE = 33
_SKB_BYTES = 192
_SKB_GSO_SEGS = 164
_SKB_GSO_SIZE = 176


def super_packet(size, segments=0):
    """The `context` with which the tap takes a frame for a super-packet of this segment size."""
    skb = bytearray(_SKB_BYTES)
    struct.pack_into("I", skb, _SKB_GSO_SEGS, segments)
    struct.pack_into("I", skb, _SKB_GSO_SIZE, size)
    return bytes(skb)


def addressed(frame, to_mac, from_mac=None):
    """The frame with other MAC addresses, written with colons."""
    source = bytes.fromhex(from_mac.replace(":", "")) if from_mac else frame[6:12]
    return bytes.fromhex(to_mac.replace(":", "")) + source + frame[12:]


def rows(records):
    return records[["digest", "src", "dst"]].tolist()


class Log:
    """Keeps events, and fails if one comes behind a watermark."""

    def __init__(self):
        self.watermark_ns = None
        self.others = []
        self._apart = defaultdict(list)
        self._records = {IN: [np.zeros(0, RECORD)], OUT: [np.zeros(0, RECORD)]}
        self._counts = {IN: [np.zeros(0, COUNT)], OUT: [np.zeros(0, COUNT)]}

    def take(self, events):
        for event in events:
            floor_ns = self.watermark_ns or 0
            if isinstance(event, Packets):
                assert event.records["time_ns"].min() >= floor_ns
                self._records[event.direction].append(event.records.copy())
            elif isinstance(event, Counts):
                assert event.counts["first_ns"].min() >= floor_ns
                assert (event.counts["last_ns"] >= event.counts["first_ns"]).all()
                self._counts[event.direction].append(event.counts.copy())
            elif isinstance(event, Apart):
                self._apart[event.direction, event.kind].append(event.rows.copy())
            elif isinstance(event, Watermark):
                assert event.time_ns >= floor_ns
                self.watermark_ns = event.time_ns
            else:
                if isinstance(event, ClockStep):
                    self.watermark_ns += event.step_ns
                assert getattr(event, "start_ns", floor_ns) >= floor_ns
                self.others.append(event)
        return self

    def records(self, direction=IN):
        records = np.concatenate(self._records[direction])
        return records[np.argsort(records["time_ns"], kind="stable")]

    def counts(self, direction=IN):
        return np.concatenate(self._counts[direction])

    def total(self, direction=IN):
        return sum(map(len, self._records[direction])) + int(
            self.counts(direction)["packets"].sum()
        )

    def apart(self):
        """Packets, by direction and kind."""
        return {
            key: sum(int(r["packets"].sum()) if r.dtype == COUNT else len(r) for r in parts)
            for key, parts in self._apart.items()
        }

    def digests(self, direction=IN):
        return Counter(self.records(direction)["digest"].tolist())

    def of(self, kind):
        return [event for event in self.others if isinstance(event, kind)]


class Watched(Log):
    """A KernelSource on a lab's interface, with its log."""

    def __init__(self, node, interface, table=None, **options):
        super().__init__()
        table = FixedLengths() if table is None else table
        self.source = node.call(KernelSource, interface, table, **options)
        node.lab.defer(self.source.close)
        self.poll()

    def poll(self):
        return self.take(self.source.poll())

    def until(self, condition, what):
        wait_until(lambda: self.poll() and condition(), what)

    def catch_up(self):
        now_ns = time.time_ns()
        self.until(lambda: self.watermark_ns > now_ns, "the watermark")
        return self

    def wait_for(self, packets, direction=IN):
        self.until(lambda: self.total(direction) >= packets, f"{packets} packets")
        return self

    def finish(self):
        return self.take(self.source.finish())


def wire(node, interface):
    """A packet socket: `send` puts a frame on the link, and `recv` takes one that has arrived."""
    port = node.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW)
    node.lab.defer(port.close)
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
    port.bind((interface, 3))
    port.settimeout(60)
    return port


def waiting_frames(port):
    port.setblocking(False)
    frames = []
    while True:
        try:
            frames.append(port.recv(1 << 17))
        except BlockingIOError:
            return frames


def heard(watcher):
    """The names that a BypassWatch gives for its whole life, after one more look."""
    watcher.look()
    spans = watcher.since(0)
    return spans if spans is None else sorted({name for *_, name in spans})
