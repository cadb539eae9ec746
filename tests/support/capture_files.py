"""Builds capture files byte by byte, and reads back what the product makes of them."""

import struct
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from vpm.capture.files import FileSource
from vpm.lab.pcap import udp_frames
from vpm.protocol.records import RECORD, Apart, ClockStep, Doubts, Gap, Packets, Watermark

SECOND = 10**9
START = 1_700_000_000 * SECOND


def frames(count, first=0):
    return [bytes(row) for row in udp_frames(np.arange(first, first + count))]


def timed(count, step_ns=1_000_000, first=0):
    return [(START + (first + i) * step_ns, frame) for i, frame in enumerate(frames(count, first))]


def tcp(payload, sequence=1000, ident=7, flags=0x10, options=b"", src=(198, 18, 0, 1)):
    offset = (20 + len(options)) << 2
    segment = struct.pack(">HHIIBBHHH", 4000, 80, sequence, 1, offset, flags, 512, 0, 0)
    segment += options + payload
    ip = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(segment), ident, 0x4000, 64, 6, 0)
    return bytes(12) + b"\x08\x00" + ip + bytes([*src, 198, 19, 0, 1]) + segment


def udp6(src, dst, payload=b"x" * 30):
    ip = struct.pack(">IHBB", 6 << 28, 8 + len(payload), 17, 64) + src + dst
    return bytes(12) + b"\x86\xdd" + ip + struct.pack(">4H", 1, 9, 8 + len(payload), 0) + payload


def pcap(packets, *, order="<", tick_ns=1, link=1, snap=None, modified=False):
    magic = 0xA1B2CD34 if modified else {1: 0xA1B23C4D, 1000: 0xA1B2C3D4}[tick_ns]
    parts = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap or 65535, link)]
    for time_ns, frame in packets:
        seconds, rest = divmod(time_ns, SECOND)
        kept = frame[:snap]
        parts.append(struct.pack(order + "4I", seconds, rest // tick_ns, len(kept), len(frame)))
        parts += [bytes(8 * modified), kept]
    return b"".join(parts)


class Pcapng:
    def __init__(self, order="<"):
        self.order = order
        self.parts = []
        self.block(0x0A0D0D0A, self._pack("IHHq", 0x1A2B3C4D, 1, 0, -1))

    def __bytes__(self):
        return b"".join(self.parts)

    def _pack(self, layout, *values):
        return struct.pack(self.order + layout, *values)

    def block(self, kind, body, options=()):
        body += bytes(-len(body) % 4)
        for code, layout, value in options:
            packed = self._pack(layout, value)
            body += self._pack("HH", code, len(packed)) + packed + bytes(-len(packed) % 4)
        size = self._pack("I", len(body) + 12)
        self.parts.append(self._pack("I", kind) + size + body + size)
        return self

    def interface(self, link=1, resolution=9, offset_s=0):
        options = [(2, "5s", b"eth10"), (9, "B", resolution), (14, "q", offset_s)]
        return self.block(1, self._pack("HHI", link, 0, 0), options)

    def packet(self, ticks, frame, interface=0, flags=None):
        head = self._pack("5I", interface, *divmod(ticks, 1 << 32), len(frame), len(frame))
        return self.block(6, head + frame, [] if flags is None else [(2, "I", flags)])

    def packets(self, packets):
        for time_ns, frame in packets:
            self.packet(time_ns, frame)
        return self

    def statistics(self, drops):
        return self.block(5, self._pack("3I", 0, 0, 0), [(5, "Q", drops)])


@dataclass
class Read:
    source: FileSource
    chunks: list = field(default_factory=list)
    directions: list = field(default_factory=list)
    gaps: list = field(default_factory=list)
    # Each cause's spans, and how many packets of each direction and kind are apart.
    doubts: dict = field(default_factory=dict)
    apart: Counter = field(default_factory=Counter)
    steps: list = field(default_factory=list)
    # The first and last watermark of each run.
    runs: list = field(default_factory=list)

    @property
    def records(self):
        return np.concatenate([np.zeros(0, RECORD), *self.chunks])

    @property
    def warnings(self):
        return "\n".join(self.source.warnings())


def read(*paths, digest_version=1, **options):
    """Reads the files, and checks every promise that a source makes to the pipeline."""
    result = Read(FileSource(paths, **options))
    watermark, newest = None, -1
    for event in result.source.events(digest_version):
        match event:
            case Watermark(time_ns):
                if watermark is None:
                    result.runs.append([time_ns, time_ns])
                    assert not result.steps or time_ns == sum(vars(result.steps[-1]).values())
                assert watermark is None or time_ns >= watermark
                watermark = result.runs[-1][1] = time_ns
            case Packets(direction, records):
                assert records["time_ns"].min() >= watermark
                newest = max(newest, int(records["time_ns"].max()))
                result.chunks.append(records.copy())
                result.directions += [direction] * len(records)
            case Apart(direction, kind, rows):
                assert np.isin(rows, result.chunks[-1]).all()
                result.apart[direction, kind] += len(rows)
            case Doubts(_, cause, spans):
                assert spans["start_ns"].min() >= watermark
                newest = max(newest, int(spans["end_ns"].max()))
                result.doubts.setdefault(cause, []).extend(spans.tolist())
            case Gap():
                result.gaps.append(event)
            case ClockStep(time_ns):
                assert time_ns == watermark == newest + 1
                result.steps.append(event)
                watermark, newest = None, -1
    assert (
        watermark is None
        or watermark == newest + 1
        or (result.source.copies and watermark > newest)
    )
    assert len(result.records) == result.source.packets
    return result
