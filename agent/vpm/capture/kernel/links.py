"""What an interface is."""

import errno
import os
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from vpm.protocol.errors import InputError

LOOPBACK_INDEX = 1
MACVLANS = ("macvlan", "macvtap")
IPVLANS = ("ipvlan", "ipvtap")

_IFF_UP, _IFF_LOWER_UP = 1, 1 << 16
_ARPHRD_ETHER = 1
_ARPHRD_LOOPBACK = 772
_BOND_MODE_BROADCAST = 3
_LONGEST_NAME_BYTES = 127
_LISTING_TRIES = 10
_NAMES_SHOWN = 12
_STACKED = ("vlan", *IPVLANS, *MACVLANS)
_ON_CONDUIT = ("dsa", "macsec")


def mac_number(mac: bytes) -> int:
    """As the programs read it."""
    return int.from_bytes(mac, "little")


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    up: bool = True
    carrier: bool = True
    ethernet: bool = True
    kind: str | None = None
    has_xdp: bool = False
    mac: int = 0
    # The bond or bridge that it is a member of.
    master: int | None = None
    # The device that a VLAN or the like is made on, unless that is in another namespace.
    lower: int | None = None
    # The device that a switch chip's port, or the like, hands its packets to as they are.
    conduit: int | None = None
    # A VLAN's ethertype << 16 | its id.
    tag: int = 0
    # A macvlan's mode, "broadcast" for such a bond, or "vlans" for a bridge that filters them.
    mode: str | None = None

    @property
    def stacked(self) -> bool:
        return self.kind in _STACKED

    @classmethod
    def of(cls, message: Any) -> "Link":
        xdp, kind = message.get("xdp"), message.get(("linkinfo", "kind"))
        ethernet = message["ifi_type"] in (_ARPHRD_ETHER, _ARPHRD_LOOPBACK)
        mac = (message.get("address") or "") if ethernet else ""
        here = kind in _STACKED and message.get("link_netnsid") is None

        def setting(name: str) -> Any:
            return message.get(("linkinfo", "data", name))

        mode, tag = None, 0
        if kind == "vlan":
            tag = setting("vlan_protocol") << 16 | setting("vlan_id")
        elif kind in MACVLANS:
            mode = setting(f"{kind}_mode")
        elif kind == "bond" and setting("bond_mode") == _BOND_MODE_BROADCAST:
            mode = "broadcast"
        elif kind == "bridge" and setting("br_vlan_filtering"):
            mode = "vlans"
        name = message.get("ifname")
        return cls(
            index=message["index"],
            name=name.decode(errors="backslashreplace") if isinstance(name, bytes) else name,
            up=bool(message["flags"] & _IFF_UP),
            carrier=bool(message["flags"] & _IFF_LOWER_UP),
            ethernet=ethernet,
            kind=kind,
            has_xdp=bool(xdp and xdp.get_attr("IFLA_XDP_ATTACHED")),
            mac=mac_number(bytes.fromhex(mac.replace(":", ""))),
            master=message.get("master") or None,
            lower=message.get("link") if here else None,
            conduit=message.get("link") if kind in _ON_CONDUIT else None,
            tag=tag,
            mode=mode,
        )


@contextmanager
def routing() -> Iterator[Any]:
    """A pyroute2 IPRoute, whose errors become OSError."""
    from pyroute2 import IPRoute, NetlinkError

    try:
        with IPRoute() as routes:
            yield routes
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from error


def listing(ask: Callable[[Any], Iterable[Any]]) -> list[Any]:
    """What `ask` gets from an IPRoute. Asks again if a change interrupted the listing."""
    from pyroute2 import NetlinkDumpInterrupted

    for _ in range(_LISTING_TRIES):
        with routing() as routes, suppress(NetlinkDumpInterrupted):
            return list(ask(routes))
    raise OSError(errno.EBUSY, "the interfaces or their addresses keep changing")


def find_link(name: str) -> Link | None:
    """Alternative names count too."""
    if not name.isprintable() or not 0 < len(name.encode()) <= _LONGEST_NAME_BYTES:
        return None
    by = "ifname" if len(name.encode()) < 16 else "altname"
    try:
        with routing() as routes:
            return Link.of(routes.link("get", **{by: name})[0])
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise


def packets_sent(index: int) -> int | None:
    """None if the device has gone."""
    try:
        with routing() as routes:
            return int(routes.link("get", index=index)[0].get("stats64")["tx_packets"])
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise


def require_link(name: str, or_else: str = "") -> Link:
    if link := find_link(name):
        return link
    names = [ascii(other)[1:-1] for _, other in socket.if_nameindex()]
    shown = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
    raise InputError(
        f"there is no interface {name[:64]!a}; choose one of {shown} (`ip link`){or_else}"
    )
