"""The prefixes of the kernel's main routing table: at least all that stay while it is read.

The kernel fills each datagram of a dump with consecutive routes, but finds its place for the next
by counting. When routes go meanwhile, it steps over others and says nothing. So the table is dumped
again, in datagrams of another size, until every seam has lain inside some datagram.

pyroute2 hides the datagrams, and would take minutes to decode a full table.
"""

import errno
import os
import socket
import struct
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from vpm.capture.prefixes.routes import Routes
from vpm.protocol.errors import InputError

# struct nlmsghdr, then struct rtmsg: family, the two prefix lengths, table and type.
_REQUEST = struct.Struct("=IHH8xB3xB7x")
_MESSAGE = struct.Struct("=16xBBB4xB4x")
_HEADER = struct.Struct("=IH")
_STATUS = struct.Struct("=16xi")
_ATTRIBUTE = struct.Struct("=HH")
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12
_NLMSG_NOOP, _RTM_NEWROUTE, _RTM_GETROUTE = 1, 24, 26
_NLM_F_REQUEST_ACK, _NLM_F_REQUEST_DUMP = 0x5, 0x301
_RTA_DST = 1
_RT_TABLE_MAIN = 254
# Unicast, blackhole, unreachable and prohibit.
_TYPES = (1, 6, 7, 8)

# One for each dump. The kernel makes datagrams as large as the largest read so far, below 32 KiB.
_DATAGRAM_BYTES = range(20_000, 32_000, 500)
# A route with over a hundred next hops.
_LONGEST_ROUTE_BYTES = 4096

# Where a route comes in a dump: an address, and a rank among the routes at that address.
_Place = tuple[int, int]
_START, _END = (-1, 0), (1 << 128, 0)


class _Family(NamedTuple):
    number: int
    bits: int


_FAMILIES = (_Family(socket.AF_INET, 32), _Family(socket.AF_INET6, 128))


class _Unseen:
    """The stretches of the table that no datagram has spanned, in order and without their ends."""

    def __init__(self) -> None:
        self.stretches = [(_START, _END)]

    def remove(self, first: _Place, last: _Place) -> bool:
        """Says whether anything from `first` to `last` was unseen."""
        start = stop = bisect_right(self.stretches, first, key=lambda stretch: stretch[1])
        while stop < len(self.stretches) and self.stretches[stop][0] < last:
            stop += 1
        if start == stop:
            return False
        rest = (self.stretches[start][0], first), (last, self.stretches[stop - 1][1])
        self.stretches[start:stop] = [(low, high) for low, high in rest if low < high]
        return True


def _dump(netlink: socket.socket, family: _Family, size: int) -> Iterator[list[bytes]]:
    """The route messages of each datagram that has any."""
    request = (_REQUEST.size, _RTM_GETROUTE, _NLM_F_REQUEST_DUMP, family.number, _RT_TABLE_MAIN)
    netlink.send(_REQUEST.pack(*request))
    status = None
    while status is None:
        datagram, at, messages = netlink.recv(size), 0, []
        while at < len(datagram):
            length, kind = _HEADER.unpack_from(datagram, at)
            if kind != _RTM_NEWROUTE:
                (status,) = _STATUS.unpack_from(datagram, at)
            # A kernel without IPv6 answers with its other families.
            elif datagram[at + 16] == family.number:
                messages.append(datagram[at : at + length])
            at += length
        if messages:
            yield messages
    # IPv4 has no main table until its first route.
    if status < 0 and status != -errno.ENOENT:
        raise OSError(-status, os.strerror(-status))


def _destination(message: bytes) -> bytes:
    at = _MESSAGE.size
    while at < len(message):
        size, code = _ATTRIBUTE.unpack_from(message, at)
        if code == _RTA_DST:
            return message[at + _ATTRIBUTE.size : at + size]
        at += size + 3 & ~3
    return b""


def _place(family: _Family, message: bytes) -> _Place:
    _, length, source_length, _ = _MESSAGE.unpack_from(message)
    address = int.from_bytes(_destination(message))
    if family.number == socket.AF_INET:
        return address, -length
    # An IPv6 prefix follows those inside it, but its routes for certain sources go before them.
    if source_length:
        return address, -256 + length
    return address | (1 << 128 - length) - 1, -length


def _add(routes: Routes, family: _Family, messages: list[bytes]) -> None:
    for message in messages:
        _, length, _, kind = _MESSAGE.unpack_from(message)
        if kind in _TYPES:
            routes.add(_destination(message), length, family.bits)


def _read_family(netlink: socket.socket, family: _Family, routes: Routes) -> None:
    unseen = _Unseen()
    for size in _DATAGRAM_BYTES:
        # A read that only sets the size: the first datagram is made before the dump is read.
        netlink.send(_REQUEST.pack(_REQUEST.size, _NLMSG_NOOP, _NLM_F_REQUEST_ACK, 0, 0))
        netlink.recv(size)
        first, filled = _START, 0
        for number, messages in enumerate(_dump(netlink, family, size)):
            first = _place(family, messages[0]) if number else _START
            if unseen.remove(first, _place(family, messages[-1])):
                _add(routes, family, messages)
            filled = sum(map(len, messages))
        # Had the last datagram been full, the kernel might have stepped over the table's end.
        if filled + _LONGEST_ROUTE_BYTES < size:
            unseen.remove(first, _END)
        if not unseen.stretches:
            return
    raise InputError(
        f"{routes.name} changes too fast to read; try again, or give --prefixes a file"
    )


def read_fib() -> Routes:
    routes = Routes("the kernel's main routing table")
    try:
        for family in _FAMILIES:
            with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
                # With this the kernel heeds the request's table, and leaves out cached routes.
                netlink.setsockopt(_SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)
                _read_family(netlink, family, routes)
    except OSError as error:
        raise InputError(f"cannot read {routes.name} ({error}); give --prefixes a file") from None
    return routes
