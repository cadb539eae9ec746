"""The links and addresses of one network namespace, kept up to date from netlink."""

import ctypes
import errno
import fcntl
import os
import select
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from vpm.capture.kernel.links import LOOPBACK_INDEX, Link, listing
from vpm.capture.kernel.syscall import Descriptor, last_error

Network = IPv4Network | IPv6Network

_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_CLONE_NEWNET = 0x40000000
_RTMGRP_LINK, _RTMGRP_IPV4_IFADDR, _RTMGRP_IPV6_IFADDR = 0x1, 0x10, 0x100
_RTM_NEWLINK, _RTM_DELLINK, _RTM_NEWADDR, _RTM_DELADDR = 16, 17, 20, 21
_IP_FAMILIES = (socket.AF_INET, socket.AF_INET6)
_SIOCGIFADDR = 0x8915
_MESSAGE_BYTES = 1 << 16
_MESSAGES_PER_LOOK = 256
_MOST_STALE_MESSAGES = 1 << 16


@dataclass
class News:
    # Each state that a link has been in. A deleted link is reported as down.
    links: list[Link] = field(default_factory=list)
    # The places in `links` at which one was deleted, or left for another namespace.
    deleted: set[int] = field(default_factory=set)
    moved: set[int] = field(default_factory=set)
    addresses: bool = False
    # Some messages were lost, so anything may have changed.
    missed: bool = False


class Watch:
    """Belongs to the namespace in which it was made. Raises OSError."""

    def __init__(self) -> None:
        from pyroute2.netlink.rtnl.marshal import MarshalRtnl

        self._marshal = MarshalRtnl()
        self.links: dict[int, Link] = {}
        # By the link, the address and its prefix length: what the machine takes as its own.
        self.addresses: dict[tuple[int, str, int], Network] = {}
        self._stale = False
        with ExitStack() as undo:
            self._namespace = undo.enter_context(Descriptor(os.open(_OWN_NAMESPACE, os.O_RDONLY)))
            # A plain socket, because pyroute2's own cannot be read without blocking.
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
            undo.enter_context(self._socket)
            self._socket.bind((0, _RTMGRP_LINK | _RTMGRP_IPV4_IFADDR | _RTMGRP_IPV6_IFADDR))
            self._waiting = select.poll()
            self._waiting.register(self._socket, select.POLLIN)
            self._read_all()
            self._undo = undo.pop_all()

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._undo.close()

    def has_news(self) -> bool:
        return self._stale or bool(self._waiting.poll(0))

    def news(self, earlier: News | None = None) -> News:
        """Brings `links` and `addresses` up to date, and adds what has changed to `earlier`."""
        news = earlier or News()
        for _ in range(0 if self._stale else _MESSAGES_PER_LOOK):
            try:
                data = self._socket.recv(_MESSAGE_BYTES)
            except BlockingIOError:
                return news
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                break
            for message in self._marshal.parse(data):
                self._note(message, news)
        self._stale = news.missed = True
        with self.at_home():
            self._read_all()
        self._stale = False
        return news

    def settle(self) -> None:
        """Waits for any change of a link that is under way. The kernel tells of one at its end."""
        # This question takes the lock that such a change holds. Netlink's may not.
        with (
            self.at_home(),
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker,
            suppress(OSError),
        ):
            fcntl.ioctl(asker, _SIOCGIFADDR, b"lo".ljust(40, b"\0"))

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

    def _read_all(self) -> None:
        for _ in range(_MOST_STALE_MESSAGES):
            try:
                self._socket.recv(1)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
        messages = listing(lambda routes: [*routes.get_links(), *routes.get_addr()])
        self.links.clear()
        self.addresses.clear()
        for message in messages:
            self._note(message, News())

    def _note(self, message: Any, news: News) -> None:
        kind = message["header"]["type"]
        # A bridge tells of its ports in messages of its own family.
        if kind in (_RTM_NEWLINK, _RTM_DELLINK) and message["family"] == socket.AF_UNSPEC:
            news.links.append(link := Link.of(message))
            self.links[link.index] = link
            if kind == _RTM_DELLINK:
                del self.links[link.index]
                moved = message.get_attr("IFLA_NEW_NETNSID") is not None
                (news.moved if moved else news.deleted).add(len(news.links) - 1)
        elif kind in (_RTM_NEWADDR, _RTM_DELADDR) and message["family"] in _IP_FAMILIES:
            news.addresses |= self._note_address(message, present=kind == _RTM_NEWADDR)

    def _note_address(self, message: Any, *, present: bool) -> bool:
        # On a point-to-point link, "address" is the peer's.
        address = message.get("local") or message.get("address")
        index, length = message["index"], message["prefixlen"]
        key = (index, address, length)
        if not present:
            return self.addresses.pop(key, None) is not None
        network = ip_network(address)
        if key in self.addresses or network.is_link_local or network.is_loopback:
            return False
        # Linux takes the whole of an IPv4 prefix on the loopback device as its own.
        if index == LOOPBACK_INDEX and network.version == 4:
            network = network.supernet(new_prefix=length)
        self.addresses[key] = network
        return True


def _enter(namespace: Descriptor) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise last_error()
