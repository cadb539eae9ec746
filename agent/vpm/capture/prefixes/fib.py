"""The prefixes of the kernel's main routing table."""

import struct
from socket import AF_INET, AF_INET6, AF_UNSPEC
from typing import Any

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink import NLM_F_DUMP_INTR
from pyroute2.netlink.rtnl import RTM_NEWROUTE

from vpm.capture.prefixes.routes import Routes
from vpm.protocol.errors import InputError

_HEADER = struct.Struct("=IHH")
# struct nlmsghdr, then struct rtmsg: family, prefix length, table, type and flags.
_MESSAGE = struct.Struct("=16xBB2xB2xBI")
_ATTRIBUTE = struct.Struct("=HH")
_RTA_DST = 1
_RT_TABLE_MAIN = 254
_RTM_F_CLONED = 0x200
# Unicast, blackhole, unreachable and prohibit.
_TYPES = (1, 6, 7, 8)
_BITS = {int(AF_INET): 32, int(AF_INET6): 128}


def _add(routes: Routes, message: bytes) -> None:
    family, length, table, kind, flags = _MESSAGE.unpack_from(message)
    if table != _RT_TABLE_MAIN or kind not in _TYPES or flags & _RTM_F_CLONED:
        return
    at, address = _MESSAGE.size, b""
    while at < len(message) and not address:
        size, code = _ATTRIBUTE.unpack_from(message, at)
        if code == _RTA_DST:
            address = bytes(message[at + _ATTRIBUTE.size : at + size])
        at += max(size + 3 & ~3, _ATTRIBUTE.size)
    if family in _BITS:
        routes.add(address, length, _BITS[family])


def read_fib() -> Routes:
    routes = Routes("the kernel's main routing table")

    # Decoding every attribute of a full table would take minutes. IPRoute.route_dump avoids that
    # too, but in pyroute2 0.9 it silently ends after the first datagram.
    class Undecoded(dict[str, Any]):
        def __init__(self, data: bytes, offset: int) -> None:
            length, kind, flags = _HEADER.unpack_from(data, offset)
            # Routes change all the time on a router, which is no reason to give up the dump.
            super().__init__(header={"type": kind, "flags": flags & ~NLM_F_DUMP_INTR})
            _add(routes, data[offset : offset + length])

        def decode(self) -> None:
            pass

    try:
        with IPRoute() as netlink:
            netlink.marshal.msg_map[RTM_NEWROUTE] = Undecoded
            list(netlink.route("dump", family=AF_UNSPEC, dump_filter=lambda message: False))
    except (OSError, NetlinkError) as error:
        raise InputError(f"cannot read {routes.name} ({error}); give --prefixes a file") from None
    return routes
