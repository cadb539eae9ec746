"""Tells when a router forwards by an interface that no HOP watches, which would look like loss.

Each such interface has a socket that hears only forwarded packets on their way out. After the first
it is closed for a while, which counts as forwarding too. So a busy interface costs next to nothing.
"""

import errno
import logging
import select
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field

from vpm.capture.kernel.attachment import listen, refilter
from vpm.capture.kernel.bypass_filter import FORWARDED, bypass_filter
from vpm.capture.kernel.stack import strangers, trunks, unwatched
from vpm.capture.kernel.syscall import Program
from vpm.capture.kernel.watch import Watch
from vpm.protocol.batch import MAX_GAPS
from vpm.protocol.facts import SECOND_NS

MOST_INTERFACES = 256
REST_NS = 3 * SECOND_NS
# Every packet meets the filter. It passes one in 1,024 of any kind, and after this many of those
# in a second the interface is too busy to listen to.
_BUSY_DRAWS = 32
_SOL_PACKET, _PACKET_STATISTICS = 263, 6

Span = tuple[int, int, str]

log = logging.getLogger(__name__)


@dataclass
class _Outlet:
    name: str
    # Its own address, if it is under a HOP's interface.
    trunk_mac: int
    # The times of the last look that did not know of it, and of the one that found it.
    unknown_ns: int
    found_ns: int
    # None while it rests.
    ear: socket.socket | None = None
    rests_until: int = 0
    draws: deque[int] = field(default_factory=lambda: deque(maxlen=_BUSY_DRAWS))
    warned: bool = False

    def heard(self, now: int) -> str | None:
        """What the interface has done since the last look, if it may have forwarded."""
        assert self.ear
        for _ in range(_BUSY_DRAWS):
            try:
                if len(self.ear.recv(FORWARDED)) == FORWARDED:
                    return "forwards packets"
            except BlockingIOError:
                break
            except OSError as error:
                # Said once, when the link goes down. The socket hears again when it comes up.
                if error.errno != errno.ENETDOWN:
                    raise
            else:
                self.draws.append(now)
        _, drops = struct.unpack("II", self.ear.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        busy = len(self.draws) == _BUSY_DRAWS and now - self.draws[0] < SECOND_NS
        return "is too busy to tell whether it forwards packets" if busy or drops else None


class Bypasses:
    """Raises OSError when made, and afterwards only stops vouching. Only `since` may be called
    from a second thread."""

    def __init__(self, watched: Callable[[], Set[str]]) -> None:
        """`watched` gives the names of the interfaces that have HOPs."""
        self._watched, self._names, self._outlets = watched, watched(), dict[int, _Outlet]()
        # By name, oldest first. Without a name: times for which it cannot vouch.
        self._spans: deque[Span] = deque(maxlen=MAX_GAPS)
        self._looked_ns, self._trouble, self._stale = time.time_ns(), "", True
        # By the outlets' `trunk_mac`. They ignore the same strangers.
        self._strangers, self._programs = set[int](), dict[int, Program]()
        with ExitStack() as undo:
            undo.callback(self._drop_programs)
            self._program(0)
            self._watch = Watch()
            undo.callback(self._watch.close)
            self._ready = undo.enter_context(select.epoll())
            self._ready.register(self._watch, select.EPOLLIN)
            # Closing a packet socket waits for the kernel's other CPUs.
            self._closer = undo.enter_context(ThreadPoolExecutor(1, "vpm-bypass"))
            undo.callback(self._deafen_all)
            self.look()
            self.close = undo.pop_all().close

    def fileno(self) -> int:
        return self._ready.fileno()

    def since(self, start_ns: int) -> tuple[Span, ...] | None:
        """When which interface may have forwarded. None if that is not known."""
        spans = [span for span in self._spans.copy() if span[1] >= start_ns]
        return tuple(span for span in spans if span[2]) or (None if spans else ())

    def look(self) -> None:
        before, self._looked_ns = self._looked_ns, time.time_ns()
        try:
            self._look(before, time.monotonic_ns())
        except OSError as error:
            self._stale = True
            self._note("", before, self._looked_ns + REST_NS)
            if self._trouble != (trouble := error.strerror or str(error)):
                self._trouble = trouble
                log.warning("packets that leave by other interfaces may read as loss: %s", trouble)

    def _look(self, before_ns: int, now: int) -> None:
        ready = {number for number, _ in self._ready.poll(0)}
        if self._watch.fileno() in ready:
            news = self._watch.news()
            self._stale |= bool(news.links or news.addresses or news.missed)
        for outlet in self._outlets.values():
            if outlet.ear and outlet.ear.fileno() in ready and (what := outlet.heard(now)):
                self._deafen(outlet)
                outlet.rests_until = now + REST_NS
                if not outlet.warned:
                    outlet.warned = True
                    log.warning(
                        "%s %s and has no HOP, so loss is unverifiable while it does; add it with "
                        "--iface, or set --inner-hop if all that enters must leave by the HOPs",
                        *(outlet.name, what),
                    )
            if not outlet.ear:
                # One that forwards as soon as it is heard may have done so before.
                new = before_ns < outlet.found_ns + SECOND_NS
                start_ns = outlet.unknown_ns if new else before_ns
                self._note(outlet.name, start_ns, self._looked_ns + SECOND_NS)
        if self._stale or self._names != self._watched():
            self._follow_links(before_ns)
        for outlet in self._outlets.values():
            if not outlet.ear and now >= outlet.rests_until:
                self._listen(outlet, now)

    def _listen(self, outlet: _Outlet, now: int) -> None:
        try:
            with self._watch.at_home():
                outlet.ear = listen(outlet.name, self._program(outlet.trunk_mac), socket.SOCK_RAW)
        except OSError as error:
            # It has just gone, or its name is not UTF-8.
            if error.errno != errno.ENODEV:
                raise
            outlet.rests_until = now + REST_NS
        else:
            outlet.ear.setblocking(False)
            self._ready.register(outlet.ear, select.EPOLLIN)

    def _program(self, trunk_mac: int) -> Program:
        if trunk_mac not in self._programs:
            self._programs[trunk_mac] = bypass_filter(self._strangers, trunk_mac)
        return self._programs[trunk_mac]

    def _drop_programs(self) -> None:
        while self._programs:
            self._programs.popitem()[1].close()

    def _follow_links(self, before_ns: int) -> None:
        self._names = self._watched()
        links, addressed = self._watch.links, {index for index, _, _ in self._watch.addresses}
        wanted = {link.index: (link.name, 0) for link in unwatched(links, self._names)}
        # Listening costs every packet of a trunk something, so it needs a sign that one routes.
        for link in trunks(links, self._names):
            if link.index in addressed:
                wanted[link.index] = link.name, link.mac
        too_many = len(wanted) > MOST_INTERFACES
        for index, outlet in list(self._outlets.items()):
            gone = outlet.ear and not outlet.ear.getsockname()[0]
            if too_many or gone or wanted.get(index) != (outlet.name, outlet.trunk_mac):
                self._deafen(self._outlets.pop(index))
        if too_many:
            raise OSError(f"there are over {MOST_INTERFACES} of them")
        for index in wanted.keys() - self._outlets.keys():
            self._outlets[index] = _Outlet(*wanted[index], before_ns, self._looked_ns)
        self._strangers = strangers(links, self._names)
        self._drop_programs()
        for outlet in self._outlets.values():
            if outlet.ear:
                refilter(outlet.ear, self._program(outlet.trunk_mac))
        self._stale = False

    def _deafen(self, outlet: _Outlet) -> None:
        if outlet.ear:
            self._ready.unregister(outlet.ear)
            self._closer.submit(outlet.ear.close)
            outlet.ear = None

    def _deafen_all(self) -> None:
        for outlet in self._outlets.values():
            self._deafen(outlet)

    def _note(self, name: str, start_ns: int, end_ns: int) -> None:
        for span in reversed(self._spans):
            if span[1] < start_ns:
                break
            if span[2] == name:
                self._spans.remove(span)
                start_ns = min(start_ns, span[0])
                break
        self._spans.append((start_ns, end_ns, name))
