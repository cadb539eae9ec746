"""What an interface is, and when it changes."""

import ctypes
import errno
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from vpm.capture.kernel.syscall import Descriptor, last_error
from vpm.protocol.errors import InputError

_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_CLONE_NEWNET = 0x40000000
_RTMGRP_LINK = 1
_IFF_UP = 1
_ARPHRD_ETHER = 1
_ARPHRD_LOOPBACK = 772
_LONGEST_NAME_BYTES = 127
_NAMES_SHOWN = 12
_MESSAGE_BYTES = 1 << 16
_MESSAGES_PER_LOOK = 256


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    up: bool
    ethernet: bool
    kind: str | None
    has_xdp: bool

    @classmethod
    def of(cls, message: Any) -> "Link":
        xdp = message.get("xdp")
        return cls(
            index=message["index"],
            name=message.get("ifname"),
            up=bool(message["flags"] & _IFF_UP),
            ethernet=message["ifi_type"] in (_ARPHRD_ETHER, _ARPHRD_LOOPBACK),
            kind=message.get(("linkinfo", "kind")),
            has_xdp=bool(xdp and xdp.get_attr("IFLA_XDP_ATTACHED")),
        )


def find_link(name: str) -> Link | None:
    """Alternative names count too."""
    from pyroute2 import IPRoute, NetlinkError

    if not name.isprintable() or not 0 < len(name.encode()) <= _LONGEST_NAME_BYTES:
        return None
    with IPRoute() as routes:
        try:
            by = "ifname" if len(name.encode()) < 16 else "altname"
            return Link.of(routes.link("get", **{by: name})[0])
        except NetlinkError as error:
            if error.code == errno.ENODEV:
                return None
            raise OSError(error.code, os.strerror(error.code)) from error


def require_link(name: str) -> Link:
    if link := find_link(name):
        return link
    names = [ascii(other)[1:-1] for _, other in socket.if_nameindex()]
    shown = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
    raise InputError(f"there is no interface {name[:64]!a}; choose one of {shown} (`ip link`)")


class LinkWatch:
    """Hears of changes to the links of the network namespace in which it was made."""

    def __init__(self) -> None:
        from pyroute2.netlink.rtnl.marshal import MarshalRtnl

        self._marshal = MarshalRtnl()
        self._namespace = Descriptor(os.open(_OWN_NAMESPACE, os.O_RDONLY))
        # A plain socket, because pyroute2's own cannot be read without blocking.
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self._socket.bind((0, _RTMGRP_LINK))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        self._namespace.close()

    def news(self) -> list[Link] | None:
        """Each state that a link has been in since the last call, or None if some were missed.

        A deleted link is reported as down.
        """
        links: list[Link] = []
        for _ in range(_MESSAGES_PER_LOOK):
            try:
                data = self._socket.recv(_MESSAGE_BYTES)
            except BlockingIOError:
                return links
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                break
            links += map(Link.of, self._marshal.parse(data))
        return None

    @contextmanager
    def at_home(self) -> Iterator[None]:
        """Names mean what they meant when the watch was made, wherever this thread is now."""
        if os.path.samestat(os.stat(_OWN_NAMESPACE), os.fstat(self._namespace.fileno())):
            yield
            return
        with Descriptor(os.open(_OWN_NAMESPACE, os.O_RDONLY)) as away:
            _enter(self._namespace)
            try:
                yield
            finally:
                _enter(away)


def _enter(namespace: Descriptor) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise last_error()
