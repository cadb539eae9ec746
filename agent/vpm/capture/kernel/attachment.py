"""The programs on one incarnation of an interface: XDP if it can be had harmlessly, and taps."""

import errno
import socket
import struct
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Literal, Protocol

from vpm.capture.kernel.drivers import xdp_harm
from vpm.capture.kernel.layout import Hears
from vpm.capture.kernel.links import Link
from vpm.capture.kernel.programs import Relay
from vpm.capture.kernel.stack import Filter, Site
from vpm.capture.kernel.syscall import Program, ProgramType, XdpLink

Ingress = Literal["auto", "xdp", "tap"]

_ETH_P_ALL = 3
_SO_ATTACH_BPF = 50
_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 263, 1, 1

_OCCUPIED = "another XDP program is attached"
_REFUSALS = {
    errno.EBUSY: _OCCUPIED,
    errno.EEXIST: _OCCUPIED,
    # Generic XDP would copy packets to make room, and cannot tell a super-packet's segment size.
    errno.EOPNOTSUPP: "the driver has no native XDP, or none with these settings",
}


class Programs(Protocol):
    def xdp(self) -> Program: ...

    def tap(self, wanted: Filter) -> Program: ...


def refilter(ear: socket.socket, program: Program) -> None:
    ear.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, program.fileno())


def listen(name: str, program: Program, kind: int, protocol: int = _ETH_P_ALL) -> socket.socket:
    with ExitStack() as undo:
        # With protocol 0 the socket hears nothing until it is bound, by when it has its filter.
        ear = undo.enter_context(socket.socket(socket.AF_PACKET, kind, 0))
        refilter(ear, program)
        ear.bind((name, protocol))
        undo.pop_all()
        return ear


class _Tap:
    def __init__(self, name: str, wanted: Filter, programs: Programs) -> None:
        with ExitStack() as undo:
            self.relay = Relay(ProgramType.SOCKET_FILTER, programs.tap(wanted))
            undo.callback(self.relay.close)
            # A datagram socket's filter sees each packet from its network header on.
            kind = socket.SOCK_RAW if wanted.ethernet else socket.SOCK_DGRAM
            protocol = _ETH_P_ALL if wanted.hears else 0
            self.socket = undo.enter_context(listen(name, self.relay.program, kind, protocol))
            self.close = undo.pop_all().close

    def bound(self) -> bool:
        return bool(self.socket.getsockname()[0])


class Attachment:
    """Raises OSError. Everything is a descriptor, so nothing outlives the process."""

    def __init__(
        self,
        link: Link,
        programs: Programs,
        sites: Collection[Site],
        ingress: Ingress = "auto",
        *,
        promiscuous: bool = False,
    ) -> None:
        self.link = link
        # Why `auto` leaves XDP alone, which is no fault.
        self.spared = xdp_harm(link) if ingress == "auto" else None
        # Why ingress has the tap, where that deserves a warning.
        self.fallback = _OCCUPIED if self.spared and link.has_xdp else None
        self._xdp: Relay | None = None
        self._taps: dict[tuple[int, Filter], _Tap] = {}
        with ExitStack() as undo:
            if ingress != "tap" and not self.spared:
                self._attach_xdp(programs.xdp(), undo, insist=ingress == "xdp")
            undo.callback(self._close_taps)
            self.follow(sites, programs)
            if promiscuous:
                request = struct.pack("iHH8x", link.index, _PACKET_MR_PROMISC, 0)
                [tap] = self._own_taps()
                tap.socket.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, request)
            self._undo = undo.pop_all()

    @property
    def mode(self) -> str:
        return "xdp" if self._xdp else "tap"

    def bound(self) -> bool:
        """False once the interface has gone, even if another has its name and index."""
        return any(tap.bound() for tap in self._own_taps())

    def follow(self, sites: Collection[Site], programs: Programs) -> bool:
        """Taps these from now on. True if a tap came or went."""
        names = dict(self._joined(sites))
        stale = [key for key, tap in self._taps.items() if key not in names or not tap.bound()]
        # The old ones go first, so that no packet counts twice.
        for key in stale:
            self._taps.pop(key).close()
        new = [key for key in names if key not in self._taps]
        for key in new:
            self._taps[key] = _Tap(names[key], key[1], programs)
        return bool(stale or new)

    def replace(self, programs: Programs) -> None:
        """Each packet meets either an old program or a new one. The driver hears nothing of it."""
        if self._xdp:
            self._xdp.point_at(programs.xdp())
        for (_, wanted), tap in self._taps.items():
            tap.relay.point_at(programs.tap(wanted))

    def close(self) -> None:
        self._undo.close()

    def _joined(self, sites: Collection[Site]) -> Iterator[tuple[tuple[int, Filter], str]]:
        """Each tap's key and device. One tap serves both directions where they pick alike."""
        # The interface has one even if it hears nothing, to tell when the interface has gone.
        own = Site(self.link.index, self.link.name, Filter(Hears(0), self.link.ethernet))
        heard = {own: Hears(0)}
        for site in sites:
            hears = site.filter.hears & ~Hears.INGRESS if self._xdp else site.filter.hears
            alike = replace(site.filter, hears=hears & Hears.SIBLINGS)
            key = Site(site.index, site.name, alike)
            heard[key] = heard.get(key, Hears(0)) | hears
        for site, hears in heard.items():
            yield (site.index, replace(site.filter, hears=hears)), site.name

    def _own_taps(self) -> list[_Tap]:
        return [tap for (index, _), tap in self._taps.items() if index == self.link.index]

    def _close_taps(self) -> None:
        while self._taps:
            self._taps.popitem()[1].close()

    def _attach_xdp(self, program: Program, undo: ExitStack, *, insist: bool) -> None:
        relay = undo.enter_context(closing(Relay(ProgramType.XDP, program)))
        try:
            undo.enter_context(XdpLink(relay.program, self.link.index))
        except OSError as error:
            if error.errno == errno.ENODEV:
                raise
            relay.close()
            refused = f"the driver refused XDP ({error.strerror})"
            self.fallback = _REFUSALS.get(error.errno or 0, refused)
            if insist:
                cause = f"{self.fallback}, and --ingress xdp allows no fallback"
                raise OSError(error.errno, cause) from error
        else:
            self._xdp = relay
