"""The programs on one incarnation of an interface: XDP if it can be had harmlessly, and the tap."""

import errno
import socket
from contextlib import ExitStack, closing
from typing import Literal, Protocol

from vpm.capture.kernel.drivers import xdp_harm
from vpm.capture.kernel.links import Link
from vpm.capture.kernel.programs import Relay
from vpm.capture.kernel.syscall import Program, ProgramType, XdpLink

Ingress = Literal["auto", "xdp", "tap"]

OCCUPIED = "another XDP program is attached"

_ETH_P_ALL = 3
_SO_ATTACH_BPF = 50

_REFUSALS = {
    errno.EBUSY: OCCUPIED,
    errno.EEXIST: OCCUPIED,
    # Generic XDP would copy packets to make room, and cannot tell a super-packet's segment size.
    errno.EOPNOTSUPP: "the driver has no native XDP, or none with these settings",
}


class Programs(Protocol):
    def xdp(self) -> Program: ...

    def tap(self, *, ethernet: bool, ingress: bool) -> Program: ...


class Attachment:
    """Raises OSError. Everything is a descriptor, so nothing outlives the process."""

    def __init__(self, link: Link, programs: Programs, ingress: Ingress = "auto") -> None:
        self.link = link
        # Why `auto` leaves XDP alone, which is no fault.
        self.spared = xdp_harm(link) if ingress == "auto" else None
        # Why ingress has the tap, where that deserves a warning.
        self.fallback = OCCUPIED if self.spared and link.has_xdp else None
        self._xdp: Relay | None = None
        with ExitStack() as undo:
            if ingress != "tap" and not self.spared:
                self._attach_xdp(programs.xdp(), undo, insist=ingress == "xdp")
            self._tap = Relay(ProgramType.SOCKET_FILTER, self._tap_of(programs))
            undo.callback(self._tap.close)
            # A datagram socket's filter sees each packet from its network header on. With protocol
            # 0 the socket hears nothing until it is bound, by when it has its filter.
            kind = socket.SOCK_RAW if link.ethernet else socket.SOCK_DGRAM
            self._socket = undo.enter_context(socket.socket(socket.AF_PACKET, kind, 0))
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, self._tap.program.fileno())
            self._socket.bind((link.name, _ETH_P_ALL))
            self._undo = undo.pop_all()

    @property
    def mode(self) -> str:
        return "xdp" if self._xdp else "tap"

    def bound(self) -> bool:
        """False once the interface has gone, even if another has its name and index."""
        return bool(self._socket.getsockname()[0])

    def replace(self, programs: Programs) -> None:
        """Each packet meets either an old program or a new one. The driver hears nothing of it."""
        tap = self._tap_of(programs)
        if self._xdp:
            self._xdp.point_at(programs.xdp())
        self._tap.point_at(tap)

    def close(self) -> None:
        self._undo.close()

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

    def _tap_of(self, programs: Programs) -> Program:
        return programs.tap(ethernet=self.link.ethernet, ingress=not self._xdp)
