"""Generated traffic as capture files. A packet is a row of bytes, and no step is per packet."""

import os
import struct
from collections.abc import Iterable
from ipaddress import IPv4Address

import numpy as np

from vpm.protocol.records import Array

# Where the fields of a generated frame are.
DSCP, TTL, CHECKSUM, SOURCE, DESTINATION, TRANSPORT = 15, 22, 24, 26, 30, 34
FRAME_BYTES = 74

_FILE_HEADER = struct.Struct("<IHHiIII")
_NANOSECOND_MAGIC = 0xA1B23C4D
_ETHERNET = 1
_FIRST_SOURCE = int(IPv4Address("198.18.0.1"))
_FIRST_DESTINATION = int(IPv4Address("198.19.0.1"))
_TEMPLATE = bytes.fromhex(
    "020000000002 020000000001 0800"
    "4500 003c 0000 4000 4011 0000 00000000 00000000"
    "c000 0009 0028 0000"
).ljust(FRAME_BYTES, b"\0")


def address(text: str) -> int:
    return int(IPv4Address(text))


def _put(frames: Array, offset: int, values: Array | int, dtype: str) -> None:
    size = np.dtype(dtype).itemsize
    frames[:, offset : offset + size].view(dtype)[:, 0] = values


def set_checksums(frames: Array) -> None:
    """Makes the IPv4 header checksums right, in place."""
    _put(frames, CHECKSUM, 0, ">u2")
    total = frames[:, 14:TRANSPORT].view(">u2").sum(axis=1, dtype="u4")
    total = (total & 0xFFFF) + (total >> 16)
    _put(frames, CHECKSUM, ~(total + (total >> 16)) & 0xFFFF, ">u2")


def udp_frames(
    serials: Array,
    src: Array | int = _FIRST_SOURCE,
    dst: Array | int = _FIRST_DESTINATION,
) -> Array:
    """One Ethernet frame of UDP over IPv4 for each serial number. Equal serials, equal bytes."""
    frames = np.tile(np.frombuffer(_TEMPLATE, "u1"), (len(serials), 1))
    _put(frames, 18, serials & 0xFFFF, ">u2")
    _put(frames, SOURCE, src, ">u4")
    _put(frames, DESTINATION, dst, ">u4")
    _put(frames, TRANSPORT + 8, serials, ">u8")
    set_checksums(frames)
    return frames


def spread(serials: Array, paths: int, seed: int = 0) -> tuple[Array, Array]:
    """Sources and destinations in 198.18.0.0/15 that spread packets over up to 262,144 paths."""
    path = np.random.default_rng([seed, int(serials[0])]).integers(paths, size=len(serials))
    base = _FIRST_SOURCE
    return base + (path // 512 << 8), base + ((path + 256) % 512 << 8)


def write_chunks(
    path: str | os.PathLike[str], chunks: Iterable[tuple[Array, Array]], snap: int | None = None
) -> None:
    """Writes each chunk's (times in ns, frames) to one nanosecond pcap, in the order given."""
    with open(path, "wb") as file:
        file.write(_FILE_HEADER.pack(_NANOSECOND_MAGIC, 2, 4, 0, 0, snap or 262_144, _ETHERNET))
        for times_ns, frames in chunks:
            kept = frames[:, :snap]
            rows = np.empty((len(frames), 16 + kept.shape[1]), "u1")
            fields = (*np.divmod(times_ns, 10**9), kept.shape[1], frames.shape[1])
            for index, values in enumerate(fields):
                _put(rows, 4 * index, values, "<u4")
            rows[:, 16:] = kept
            file.write(rows.data)
