"""The prefixes of the kernel's main routing table."""

import struct
from socket import AF_INET, AF_INET6

from pyroute2 import IPRoute, NetlinkError

from vpm.capture.prefixes.routes import Routes
from vpm.protocol.errors import InputError

# struct nlmsghdr, then struct rtmsg: family, prefix length, table, type and flags.
_MESSAGE = struct.Struct("=16xBB2xB2xBI")
_ATTRIBUTE = struct.Struct("=HH")
_RTA_DST = 1
_RT_TABLE_MAIN = 254
_RTM_F_CLONED = 0x200
# Unicast, blackhole, unreachable and prohibit.
_TYPES = (1, 6, 7, 8)
_BITS = {int(AF_INET): 32, int(AF_INET6): 128}


class _Sink:
    """Takes raw messages: decoding every attribute of a full table would take a minute or more."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes

    def write(self, message: bytes) -> None:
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
            self._routes.add(address, length, _BITS[family])


def read_fib() -> Routes:
    routes = Routes("the kernel's main routing table")
    try:
        with IPRoute() as netlink:
            list(netlink.route_dump(_Sink(routes), fmt="raw"))
    except (OSError, NetlinkError) as error:
        raise InputError(f"cannot read {routes.name} ({error}); give --prefixes a file") from None
    return routes
