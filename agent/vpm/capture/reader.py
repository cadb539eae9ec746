"""Reads pcap and pcapng files into chunks of records, in the files' order."""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vpm.capture.native import (
    MAX_BLOCK_BYTES,
    MAX_SEGMENTS,
    Doubt,
    Ranges,
    ReaderState,
    Status,
    library,
)
from vpm.capture.stream import Stream
from vpm.capture.table import PrefixTable
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, RECORD, Array, PathTable
from vpm.text import printable

# Both fit in the processor's cache.
CHUNK_RECORDS = 16_384
_READ_BYTES = 1 << 18

_WIRELESS = {105: "802.11", 119: "802.11, Prism", 127: "802.11, radiotap", 163: "802.11, AVS"}


def unsupported_link(link_type: int) -> str:
    if link_type in _WIRELESS:
        return (
            f"link type {link_type} ({_WIRELESS[link_type]}) is not supported; "
            "capture on a wired interface"
        )
    return f"link type {link_type} is not supported; capture as Ethernet, raw IP or Linux cooked"


class Reader:
    """Fills `records` and `marks` up to `state.count`. The caller empties them with `take`."""

    def __init__(
        self,
        table: PathTable | None = None,
        digest_key: bytes = DEFAULT_DIGEST_KEY,
        *,
        mtu: int | None = None,
        chunk: int = CHUNK_RECORDS,
    ) -> None:
        self.records = np.empty(chunk + MAX_SEGMENTS, RECORD)
        self.marks = np.empty(chunk + MAX_SEGMENTS, "u1")
        self.state = state = ReaderState(mtu=mtu or 0, limit=chunk)
        state.records, state.marks = self.records.ctypes.data, self.marks.ctypes.data
        state.key = (ctypes.c_uint64 * 2).from_buffer_copy(digest_key)
        if isinstance(table, PrefixTable):
            self._lookup = table.ipv4_lengths(), table.long_ipv4_ranges(), table.ipv6_ranges()
            state.ipv4_lengths = self._lookup[0].ctypes.data
            state.long_ipv4, state.ipv6 = (Ranges(r.ctypes.data, len(r)) for r in self._lookup[1:])
        self._bytes = np.empty(MAX_BLOCK_BYTES + 2 * _READ_BYTES, "u1")

    def take(self, count: int) -> None:
        """Drops the first `count` records."""
        left = slice(count, self.state.count)
        self.state.count -= count
        self.records[: self.state.count] = self.records[left]
        self.marks[: self.state.count] = self.marks[left]

    def read(self, stream: Stream) -> Iterator[None]:
        """Reads one file, and pauses each time the chunk is full. Damage sets `stream.fault`."""
        state, read = self.state, library().vpm_read
        state.status = state.format = state.skip = state.interface_count = 0
        frames, other_link = state.counters.frames, state.counters.other_link
        address, buffer = self._bytes.ctypes.data, self._bytes.data
        held = total = 0
        while not state.status and (got := stream.readinto(buffer[held : held + _READ_BYTES])):
            held, total = held + got, total + got
            used = read(state, address, held)
            while state.count >= state.limit:
                yield
                used += read(state, address + used, held - used)
            held -= used
            ctypes.memmove(address, address + used, held)

        frames, other_link = state.counters.frames - frames, state.counters.other_link - other_link
        if state.status == Status.LINK_TYPE or 0 < other_link == frames:
            problem = unsupported_link(state.other_link_type)
            if other_link == frames:
                raise InputError(f"cannot read {stream.name}: {problem}")
            stream.fault = problem
        elif held == total:
            raise InputError(f"cannot read {stream.name}: {_no_capture(stream, total)}")
        elif state.status:
            stream.fault = f"it is damaged at byte {total - held:,}"
        elif held or state.skip:
            stream.fault = stream.fault or "it ends inside a packet"
        if stream.fault:
            state.doubt |= Doubt.BROKEN_FILE


class EmptyFile(InputError):
    """Not even a header: what tcpdump has just opened looks like this."""


def _no_capture(stream: Stream, size: int) -> str:
    if stream.fault:
        return f"{stream.fault}; {stream.remedy or 'copy it again'}"
    if not size:
        raise EmptyFile(f"cannot read {stream.name}: it is empty; check how it was captured")
    return "it is not a pcap or pcapng file; write one with tcpdump -w, or convert it with editcap"


def read_records(
    path: str | os.PathLike[str],
    table: PathTable | None = None,
    digest_key: bytes = DEFAULT_DIGEST_KEY,
) -> Array:
    """All of a small file's RECORDs, in its order and with its own times."""
    reader, chunks = Reader(table, digest_key), []
    with Stream(os.fspath(path)) as stream:
        for _ in reader.read(stream):
            chunks.append(reader.records[: reader.state.count].copy())
            reader.take(reader.state.count)
    return np.concatenate([*chunks, reader.records[: reader.state.count]])


def _first_time_ns(path: str) -> int:
    # The median, because the very first timestamp may be a stray.
    reader = Reader(chunk=3)
    with Stream(path) as stream:
        next(reader.read(stream), None)
    times = np.sort(reader.records["time_ns"][: reader.state.count])
    return int(times[(len(times) - 1) // 2]) if len(times) else 1 << 63


def _reads_once(path: str) -> bool:
    return path == "-" or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )


def in_time_order(paths: Sequence[str], warn: Callable[[str], None]) -> list[str]:
    """Checks every file before any is used. Rotation's names do not sort: cap10 precedes cap2."""
    seen: dict[object, str] = {}
    for path in paths:
        status = os.stat(path) if path != "-" and os.path.exists(path) else None
        identity = (status.st_dev, status.st_ino) if status else path
        if identity in seen:
            raise InputError(
                f"{printable(path)} and {printable(seen[identity])} are the same file; give it once"
            )
        seen[identity] = path
    starts, empty = {}, []
    for path in paths:
        try:
            if not _reads_once(path):
                starts[path] = _first_time_ns(path)
        except EmptyFile:
            empty.append(path)
            if len(empty) == len(paths):
                raise
    for path in empty:
        warn(f"{printable(path)} is empty, and was left out")
    kept = [path for path in paths if path not in empty]
    return sorted(kept, key=starts.__getitem__) if len(starts) == len(kept) else kept
