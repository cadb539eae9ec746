"""Real packets: one path of a capture, and its digests under either hash function."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from vpm.capture.native import ReaderState, library
from vpm.capture.reader import Reader
from vpm.capture.stream import Stream as FileStream
from vpm.lab.sim import SECOND, Stream
from vpm.protocol import native
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Array
from vpm.text import printable

SIPHASH, BOB = "SipHash", "Bob"
MAX_TRACE_PACKETS = 10_000_000
MIN_PATH_PACKETS = 100
MAX_HASHED_BYTES = 256 << 20
MAX_HASHED_PACKETS = 2_000_000


def read_start(path: Path, limit: int) -> tuple[Array, str | None]:
    """About the first `limit` RECORDs that have a digest, and what broke the file off if any."""
    reader, chunks, count = Reader(), [], 0
    with FileStream(str(path)) as file:
        for _ in reader.read(file):
            chunks.append(reader.records[: reader.state.count].copy())
            count += reader.state.count
            reader.take(reader.state.count)
            if count >= limit:
                break
    records = np.concatenate([*chunks, reader.records[: reader.state.count]])
    return records.compress(records["digest"] != 0), file.fault


def busiest_path(path: Path, records: Array, seconds: int) -> Stream:
    """The pair of prefixes with the most packets, over its busiest period of this length."""
    if len(records):
        (_, sources), (targets, destinations) = (
            np.unique(records[end], return_inverse=True) for end in ("src", "dst")
        )
        pairs = sources * len(targets) + destinations
        values, counts = np.unique(pairs, return_counts=True)
        records = Stream.of(records.compress(pairs == values[counts.argmax()])).records
        ends = np.searchsorted(records["time_ns"], records["time_ns"] + seconds * SECOND)
        first = int((ends - np.arange(len(ends))).argmax())
        records = records[first : ends[first]]
    if len(records) < MIN_PATH_PACKETS:
        raise InputError(
            f"the busiest path of {printable(path)} has {len(records)} of the {MIN_PATH_PACKETS} "
            f"packets needed within {seconds} s; give a busier capture"
        )
    return Stream.of(records)


@cache
def _bob_library() -> ctypes.CDLL:
    bob = native.load("lab")
    if ctypes.c_uint64.in_dll(bob, "vpm_reader_bytes").value != ctypes.sizeof(ReaderState):
        raise InputError("VPM's lab library is of another version; reinstall, or ./dev build")
    bob.vpm_read.argtypes, bob.vpm_read.restype = library().vpm_read.argtypes, ctypes.c_uint64
    return bob


@dataclass(frozen=True)
class Capture:
    """The start of a file, held in memory to be hashed under many keys."""

    data: Array
    packets: int

    @classmethod
    def load(cls, path: Path, max_packets: int, max_bytes: int) -> "Capture":
        # Refuses what is no capture, with the reader's own advice.
        read_start(path, 1)
        data, held = np.empty(max_bytes, "u1"), 0
        with FileStream(str(path)) as file:
            while held < max_bytes and (got := file.readinto(data.data[held:])):
                held += got
        whole = cls(data[:held].copy(), max_packets)
        return cls(whole.data, len(whole.records(SIPHASH, DEFAULT_DIGEST_KEY)))

    def records(self, function: str, key: bytes) -> Array:
        """Bob's initial value is the key's first four bytes."""
        reader = Reader(digest_key=key, chunk=self.packets)
        read = (_bob_library() if function == BOB else library()).vpm_read
        read(reader.state, self.data.ctypes.data, len(self.data))
        records = reader.records[: reader.state.count]
        return records.compress(records["digest"] != 0)


def load_captures(paths: list[Path], warn: Callable[[str], None]) -> list[Capture]:
    """Each file gets an equal part of the limits. One without IP packets is left out."""
    loaded = []
    for path in paths:
        try:
            capture = Capture.load(
                path, MAX_HASHED_PACKETS // len(paths), MAX_HASHED_BYTES // len(paths)
            )
        except InputError as error:
            warn(f"{error} (left out)")
            continue
        if capture.packets:
            loaded.append(capture)
    return loaded
