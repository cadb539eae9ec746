"""The benchmarks' main case: a provider's traffic, as records and as frames of TCP and UDP.

A frame follows from its record alone, so a packet has the same bytes at every HOP, and so has a
copy of it.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vpm.lab import pcap, sim
from vpm.lab.bench.paths import MANY_PATHS, Tally, join
from vpm.protocol.facts import CODE_BITS, IPV6_LENGTH_BASE
from vpm.protocol.records import Array

# Of each frame, enough for a digest and a flow exporter.
SNAP_BYTES = 96
ETHERNET_BYTES = 14
ROUTER_MAC = "02:00:00:00:00:02"

_TCP, _UDP = 6, 17
# Protocol, bytes of header and bytes of payload. A packet takes one by its digest: five in six are
# TCP, and the mean is about 400 bytes.
_SHAPES = (
    *[(_TCP, 32, 0)] * 4,
    *[(_TCP, 20, 0)] * 2,
    *[(_TCP, 32, 512)] * 3,
    (_TCP, 32, 1428),
    (_UDP, 8, 1200),
    (_UDP, 8, 64),
)
_IP_BYTES, _SHORTEST_FRAME_BYTES = (20, 40), 60
_CHUNK = 1 << 16


def records(
    seconds: float, rate_pps: float, *, paths: int = MANY_PATHS, westward: float = 0, seed: int = 0
) -> Array:
    """RECORDs in order of time, on /24s and /48s. A fifth of the paths are IPv6.

    `westward` of the flows go the other way, from the higher prefix to the lower.
    """
    rng = np.random.default_rng(seed)
    ipv6 = 0.2 if paths > 1 else 0
    return sim.mix(
        rng, seconds, rate_pps, paths=paths, bursts=0.1, copies=0.001, ipv6=ipv6, reverse=westward
    ).stream.records


def tally(records: Array) -> Tally:
    return Tally(join(records["src"], records["dst"]))


def goes_west(records: Array) -> Array:
    return np.asarray(records["src"] > records["dst"])


def _template(is_ipv6: bool, protocol: int, header: int, payload: int) -> tuple[bytes, int]:
    length = header + payload
    if is_ipv6:
        ip = struct.pack("!HIHBB32x", 0x86DD, 6 << 28, length, protocol, 64)
    else:
        ip = struct.pack("!HHH2xHBB10x", 0x0800, 0x4500, 20 + length, 0x4000, 64, protocol)
    if protocol == _TCP:
        timestamps = bytes([1, 1, 8, 10, *range(8)])[: header - 20]
        transport = struct.pack("!HH8xBBH4x", 49152, 443, header << 2, 0x10, 512) + timestamps
    else:
        transport = struct.pack("!HHH2x", 49152, 443, length)
    macs = bytes.fromhex(f"{ROUTER_MAC.replace(':', '')} 020000000001")
    size = max(_SHORTEST_FRAME_BYTES, ETHERNET_BYTES + _IP_BYTES[is_ipv6] + length)
    return (macs + ip + transport).ljust(SNAP_BYTES, b"\0"), size


_HEADS, _SIZES = zip(
    *(_template(v6, *each) for v6 in (False, True) for each in _SHAPES), strict=True
)
_TEMPLATES = np.frombuffer(b"".join(_HEADS), "u1").reshape(-1, SNAP_BYTES)
_LENGTHS = np.array(_SIZES)
_IS_UDP = np.array([protocol == _UDP for protocol, _, _ in _SHAPES])


def ack(*, ipv6: bool) -> bytes:
    """The commonest frame, without addresses."""
    head, size = _template(ipv6, *_SHAPES[0])
    return head[:size]


def _column(frames: Array, offset: int, dtype: str) -> Array:
    return frames[:, offset : offset + np.dtype(dtype).itemsize].view(dtype)[:, 0]


def frames(records: Array) -> tuple[Array, Array]:
    """The first SNAP_BYTES of each record's frame, and the frame's length.

    Each path has one host at each end. Westward packets go to the upper half of their prefix, so
    that a router can tell the two ways apart.
    """
    digests = records["digest"]
    shapes = (digests % np.uint64(len(_SHAPES))).astype("i8")
    is_ipv6 = records["src"] >> np.uint64(CODE_BITS) >= IPV6_LENGTH_BASE
    kinds = shapes + len(_SHAPES) * is_ipv6
    made, west = _TEMPLATES[kinds], goes_west(records).astype("u8")
    for version, rows in enumerate((np.flatnonzero(~is_ipv6), np.flatnonzero(is_ipv6))):
        some, upper = made[rows], west[rows]
        if version:
            for at, end, half in (22, "src", 1 - upper), (38, "dst", upper):
                _column(some, at, ">u8")[:] = records[end][rows] << 8 | half << 15 | 0x1234
                some[:, at + 15] = 1
        else:
            for at, end, half in (26, "src", 1 - upper), (30, "dst", upper):
                _column(some, at, ">u4")[:] = records[end][rows] | half << 7 | 1
            _column(some, 18, ">u2")[:] = digests[rows] >> 16
            pcap.set_checksums(some)
        # TCP's sequence and acknowledgement numbers, or the start of UDP's payload.
        transport, is_udp = ETHERNET_BYTES + _IP_BYTES[version], _IS_UDP[shapes[rows]]
        for at, chosen in (4, ~is_udp), (8, is_udp):
            np.copyto(_column(some, transport + at, "u8"), digests[rows], where=chosen)
        made[rows] = some
    return made, _LENGTHS[kinds]


def _packets(records: Array) -> Iterator[Array]:
    for first in range(0, len(records), _CHUNK):
        some = records[first : first + _CHUNK]
        heads, lengths = frames(some)
        kept = np.minimum(lengths, SNAP_BYTES)
        headers = np.stack([*np.divmod(some["time_ns"], 10**9), kept, lengths], 1).astype("<u4")
        rows = np.hstack([headers.view("u1"), heads])
        yield rows[np.arange(rows.shape[1]) < 4 * headers.shape[1] + kept[:, None]]


def write_pcap(file: Path, records: Array) -> Path:
    """As `tcpdump -s 96` would have captured them."""
    pcap.write_chunks(file, [], SNAP_BYTES)
    with file.open("ab") as opened:
        opened.writelines(packets.data for packets in _packets(records))
    return file
