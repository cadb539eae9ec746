"""Reads pcap and pcapng files into chunks of records, in the files' order."""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network

import numpy as np

from vpm.capture.native import (
    MAX_BLOCK_BYTES,
    MAX_SEGMENTS,
    Items,
    Mark,
    ReaderState,
    Status,
    library,
)
from vpm.capture.stream import Stream
from vpm.capture.table import RANGE, PrefixTable
from vpm.capture.vantage import Vantage
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, RECORD, Array, PathTable
from vpm.text import printable

# Both fit in the processor's last cache.
CHUNK_RECORDS = 16_384
_READ_BYTES = 1 << 20

_WIRELESS = {105: "802.11", 119: "802.11, Prism", 127: "802.11, radiotap", 163: "802.11, AVS"}


def unsupported_link(link_type: int) -> str:
    if link_type in _WIRELESS:
        return (
            f"link type {link_type} ({_WIRELESS[link_type]}) is not supported; "
            "capture on a wired interface"
        )
    return f"link type {link_type} is not supported; capture as Ethernet, raw IP or Linux cooked"


def _own_ranges(networks: Sequence[IPv4Network | IPv6Network], version: int) -> Array:
    """RANGEs, with code 1 inside the networks of this IP version."""
    periods = [
        (start := int(n.network_address) << 128 - n.max_prefixlen, start + (1 << 128 - n.prefixlen))
        for n in networks
        if n.version == version
    ]
    edges = [(0, 0)]
    for start, end in sorted(periods):
        if len(edges) > 1 and start <= edges[-1][0]:
            edges[-1] = max(edges[-1][0], end), 0
        else:
            edges += [(start, 1), (end, 0)]
    return np.array([(*divmod(at, 1 << 64), code) for at, code in edges if at < 1 << 128], RANGE)


class Reader:
    """Fills `records`, `marks` and `places` up to `state.count`. `take` empties them."""

    def __init__(
        self,
        table: PathTable | None = None,
        digest_key: bytes = DEFAULT_DIGEST_KEY,
        *,
        mtu: int | None = None,
        vantage: Vantage | None = None,
        chunk: int = CHUNK_RECORDS,
    ) -> None:
        self.records, self.marks, self.places = self._columns = [
            np.empty(chunk + MAX_SEGMENTS, kind) for kind in (RECORD, "u4", "u4")
        ]
        self.state = state = ReaderState(mtu=mtu or 0, limit=chunk)
        state.records, state.marks, state.places = (each.ctypes.data for each in self._columns)
        state.key = (ctypes.c_uint64 * 2).from_buffer_copy(digest_key)
        # What the state points to.
        self._held: list[Array] = []
        if isinstance(table, PrefixTable):
            state.ipv4_lengths = self._items(table.ipv4_lengths()).at
            state.long_ipv4 = self._items(table.long_ipv4_ranges())
            state.ipv6 = self._items(table.ipv6_ranges())
        if vantage:
            self._see_from(vantage)
        self._bytes = np.empty(MAX_BLOCK_BYTES + 2 * _READ_BYTES, "u1")

    def _items(self, array: Array) -> Items:
        self._held.append(array)
        return Items(array.ctypes.data, len(array))

    def _see_from(self, vantage: Vantage) -> None:
        state = self.state
        state.unwrap = vantage.unwrap or 0
        state.chosen_interfaces = self._items(np.array(vantage.interfaces, "u8"))
        macs = [int.from_bytes(mac, "little") for mac in vantage.router_macs]
        state.router_macs = self._items(np.array(macs, "u8"))
        if vantage.own_addresses:
            state.own_ipv4 = self._items(_own_ranges(vantage.own_addresses, 4))
            state.own_ipv6 = self._items(_own_ranges(vantage.own_addresses, 6))

    def take(self, count: int) -> None:
        """Drops the first `count` records."""
        left = slice(count, self.state.count)
        self.state.count -= count
        for column in self._columns:
            column[: self.state.count] = column[left]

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
            state.gap |= Mark.GAP_BROKEN_FILE


class EmptyFile(InputError):
    """Not even a header: what tcpdump has just opened looks like this."""


def _no_capture(stream: Stream, size: int) -> str:
    if stream.fault:
        return f"{stream.fault}; {stream.remedy or 'copy it again'}"
    if not size:
        raise EmptyFile(f"cannot read {stream.name}: it is empty; check how it was captured")
    return "it is not a pcap or pcapng file; write one with tcpdump -w, or convert it with editcap"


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
