"""The programs on one incarnation of an interface: XDP if it can be had harmlessly, and the tap."""

import errno
import socket
from contextlib import ExitStack
from typing import Literal, Protocol

from vpm.capture.kernel.links import Link, merging_offload
from vpm.capture.kernel.programs import relay
from vpm.capture.kernel.syscall import Map, MapType, Program, XdpLink

Ingress = Literal["auto", "xdp", "tap"]

_ETH_P_ALL = 3
_SO_ATTACH_BPF = 50

_REFUSALS = {
    errno.EBUSY: "another XDP program is attached",
    errno.EEXIST: "another XDP program is attached",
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
        self.fallback = objection(link) if ingress == "auto" else None
        self._xdp: XdpLink | None = None
        self._slot: Map | None = None
        with ExitStack() as undo:
            if ingress != "tap" and not self.fallback:
                program = programs.xdp()
                try:
                    self._xdp = undo.enter_context(XdpLink(program, link.index))
                except OSError as error:
                    if error.errno == errno.ENODEV:
                        raise
                    refused = f"the driver refused XDP ({error.strerror})"
                    self.fallback = _REFUSALS.get(error.errno or 0, refused)
                    if ingress == "xdp":
                        cause = f"{self.fallback}, and --ingress xdp allows no fallback"
                        raise OSError(error.errno, cause) from error
            # A datagram socket's filter sees each packet from its network header on. With protocol
            # 0 the socket hears nothing until it is bound, by when it has its filter.
            kind = socket.SOCK_RAW if link.ethernet else socket.SOCK_DGRAM
            self._socket = undo.enter_context(socket.socket(socket.AF_PACKET, kind, 0))
            self._filter(self._tap_of(programs))
            self._socket.bind((link.name, _ETH_P_ALL))
            self._undo = undo.pop_all()

    @property
    def mode(self) -> str:
        return "xdp" if self._xdp else "tap"

    def bound(self) -> bool:
        """False once the interface has gone, even if another has its name and index."""
        return bool(self._socket.getsockname()[0])

    def replace(self, programs: Programs) -> None:
        """Each packet meets either an old program or a new one."""
        tap = self._tap_of(programs)
        if self._xdp:
            self._xdp.replace(programs.xdp())
        self._filter(tap)

    def close(self) -> None:
        self._undo.close()
        if self._slot:
            self._slot.close()

    def _tap_of(self, programs: Programs) -> Program:
        return programs.tap(ethernet=self.link.ethernet, ingress=not self._xdp)

    def _filter(self, program: Program) -> None:
        if self._slot:
            self._slot.hold(0, program)
            return
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, program.fileno())
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
            # A socket's filters, old and new together, must fit in net.core.optmem_max, which is
            # 20 KiB on Linux 6.1. A program that is reached by a tail call does not count.
            with ExitStack() as undo:
                slot = undo.enter_context(Map("relay", MapType.PROG_ARRAY, 4, 4, 1))
                slot.hold(0, program)
                with relay(slot) as stub:
                    self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, stub.fileno())
                undo.pop_all()
            self._slot = slot


def objection(link: Link) -> str | None:
    """Why XDP should not even be tried on this link."""
    if not link.ethernet:
        return "the interface has no Ethernet header"
    if link.kind == "tun":
        return "XDP on a tap device cannot split super-packets"
    if offload := merging_offload(link):
        return f"XDP would turn off {offload}"
    return None
