"""The tap's two places without its socket: tcx for ingress, and a tracepoint for egress.

Both belong to the namespace in which they were made, and raise OSError.
"""

import errno
import socket
import struct
from contextlib import ExitStack
from typing import ClassVar

from vpm.capture.kernel import programs
from vpm.capture.kernel.btf import running_kernel
from vpm.capture.kernel.compiler import TRACEPOINT
from vpm.capture.kernel.layout import Symbol
from vpm.capture.kernel.syscall import Map, MapType, Program, TcxLink, TracepointLink, tcx_state

_SO_NETNS_COOKIE = 71
_MOST_DEVICES = 1 << 16


class Inlet:
    """Another tcx program could run first and take packets, so this must be the only one."""

    def __init__(self, index: int, program: Program) -> None:
        self._index = index
        occupied = OSError(errno.EBUSY, "another tcx program is attached")
        # That may be another agent's, to which even a brief visit is a gap.
        if tcx_state(index)[0]:
            raise occupied
        with ExitStack() as undo:
            self._link = undo.enter_context(TcxLink(program, index))
            count, self._revision = tcx_state(index)
            if count != 1:
                raise occupied
            self.close = undo.pop_all().close

    def point_at(self, program: Program) -> None:
        try:
            self._link.point_at(program)
        except OSError as error:
            # The device has been deleted, which the next reading will find.
            if error.errno != errno.ENOLINK:
                raise
        self._revision += 1

    def disturbed(self) -> bool:
        """Whether any other has ever come, even if it has gone again."""
        try:
            return tcx_state(self._index) != (1, self._revision)
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            return False


class Switch:
    """Hands each device's packets to its program. Every packet that the machine sends passes it,
    so all of a namespace's HOPs share one."""

    def __init__(self, namespace: int) -> None:
        self.taken: set[int] = set()
        with ExitStack() as undo:
            self.slots = undo.enter_context(Map("devices", MapType.PROG_ARRAY, 4, 4, _MOST_DEVICES))
            own: programs.Symbols = {Symbol.NAMESPACE: namespace, Symbol.NEXT: self.slots}
            symbols = {**running_kernel().symbols, **own}
            with programs.load("vpm_switch_tp", symbols, TRACEPOINT) as program:
                undo.enter_context(TracepointLink(program))
            self.close = undo.pop_all().close


def own_namespace() -> int:
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as asker:
        return int.from_bytes(asker.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), "little")


class Outlet:
    _switches: ClassVar[dict[int, Switch]] = {}

    def __init__(self, index: int, program: Program) -> None:
        if index >= _MOST_DEVICES:
            raise OSError(errno.E2BIG, f"the device's index is above {_MOST_DEVICES - 1}")
        self._index, self._namespace = index, own_namespace()
        if self._namespace not in self._switches:
            self._switches[self._namespace] = Switch(self._namespace)
        self._switch = self._switches[self._namespace]
        if index in self._switch.taken:
            raise OSError(errno.EBUSY, "another HOP has the device's place at the tracepoint")
        with ExitStack() as undo:
            self._switch.taken.add(index)
            undo.callback(self._leave)
            self.point_at(program)
            undo.callback(self._switch.slots.delete, struct.pack("I", index))
            self.close = undo.pop_all().close

    def point_at(self, program: Program) -> None:
        self._switch.slots.hold(self._index, program)

    def _leave(self) -> None:
        self._switch.taken.remove(self._index)
        if not self._switch.taken:
            self._switches.pop(self._namespace).close()
