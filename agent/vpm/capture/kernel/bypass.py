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
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from vpm.capture.kernel.attachment import listen, refilter
from vpm.capture.kernel.bypass_filter import FORWARDED, bypass_filter
from vpm.capture.kernel.diversions import diverts, outlet_diverts
from vpm.capture.kernel.exits import Exits
from vpm.capture.kernel.links import Link, find_link, packets_sent
from vpm.capture.kernel.other_xdp import OtherXdp
from vpm.capture.kernel.trunks import Trunks
from vpm.capture.kernel.watch import News, Watch
from vpm.protocol.batch import MAX_GAPS
from vpm.protocol.facts import SECOND_NS

MOST_INTERFACES = 256
REST_NS = 3 * SECOND_NS
# The name of a time for which the watch cannot vouch. No interface's name has a space.
UNKNOWN = "unknown others"
# Every packet meets the filter. It passes one in 1,024 of any kind, and after this many of those
# in a second the interface is too busy to listen to.
_BUSY_DRAWS = 32
_DIVERTED = "a tc filter or a program on {} may divert them"
_SOL_PACKET, _PACKET_STATISTICS = 263, 6

Span = tuple[int, int, str]

log = logging.getLogger(__name__)


@dataclass
class _Outlet:
    name: str
    # None while it rests.
    ear: socket.socket | None = None
    rests_until: int = 0
    draws: deque[int] = field(default_factory=lambda: deque(maxlen=_BUSY_DRAWS))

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


class BypassWatch:
    """Raises OSError when made, and afterwards only stops vouching. Only `since` may be called
    from a second thread."""

    def __init__(self, watched: Collection[str]) -> None:
        """`watched` are the interfaces that have HOPs, whose sources must be given this watch.
        It knows nothing of earlier times."""
        self._watched, self._outlets = set(watched), dict[int, _Outlet]()
        self._exits = Exits({}, set())
        # Oldest first. Replaced whole, for the second thread.
        self._spans: tuple[Span, ...] = ()
        self._looked_ns, self._stale, self._begun = time.time_ns(), True, False
        # Why it cannot vouch, if it cannot.
        self._trouble = self._diverted = ""
        self._inspect_at = 0
        self._warned = deque[str](maxlen=2 * MOST_INTERFACES)
        with ExitStack() as undo:
            self._filter = bypass_filter(())
            undo.callback(lambda: self._filter.close())
            self.trunks = undo.enter_context(closing(Trunks()))
            self._watch = undo.enter_context(closing(Watch()))
            self._xdp = undo.enter_context(closing(OtherXdp()))
            self._ready = undo.enter_context(select.epoll())
            self._ready.register(self._watch, select.EPOLLIN)
            # Closing a packet socket waits for the kernel's other CPUs.
            self._closer = undo.enter_context(ThreadPoolExecutor(1, "vpm-bypass"))
            undo.callback(self._deafen_all)
            self.look()
            self._begun = True
            self.close = undo.pop_all().close

    def fileno(self) -> int:
        return self._ready.fileno()

    def since(self, start_ns: int) -> tuple[Span, ...] | None:
        """When which interface may have forwarded. None if it heard none, but cannot vouch."""
        spans = tuple(span for span in self._spans if span[1] >= start_ns)
        return None if {name for _, _, name in spans} == {UNKNOWN} else spans

    def look(self) -> None:
        before, self._looked_ns = self._looked_ns, time.time_ns()
        try:
            self._look(before, time.monotonic_ns())
            trouble = self._diverted or _hidden(self._exits.hidden)
        except OSError as error:
            self._stale, trouble = True, error.strerror or str(error)
        if trouble or self._trouble:
            self._note(UNKNOWN, before - SECOND_NS, self._looked_ns + SECOND_NS)
        if trouble and trouble != self._trouble:
            log.warning("packets that leave by other interfaces may read as loss: %s", trouble)
        self._trouble = trouble

    def _look(self, before_ns: int, now: int) -> None:
        # First, so that a VLAN that raised its trunk's flag is heard too.
        trunks = self.trunks.heard()
        ready = {number for number, _ in self._ready.poll(0)}
        for outlet in self._outlets.values():
            if outlet.ear and outlet.ear.fileno() in ready and (what := outlet.heard(now)):
                self._deafen(outlet)
                outlet.rests_until = now + REST_NS
                self._warn(outlet.name, what)
            if not outlet.ear:
                self._note(outlet.name, before_ns, self._looked_ns + SECOND_NS)
        self._note_trunks(trunks, before_ns, now)
        if self._stale or self._watch.fileno() in ready:
            with self._watch.at_home():
                self._follow_links(before_ns, now)
        for outlet in self._outlets.values():
            if not outlet.ear and now >= outlet.rests_until:
                self._listen(outlet, now)
        if now >= self._inspect_at:
            self._inspect_at, self._diverted = now + SECOND_NS, self._diversion()

    def _note_trunks(self, indexes: set[int], before_ns: int, now: int) -> None:
        for index in indexes:
            # A trunk also carries what its other VLANs send.
            above = filter(None, map(self._outlets.get, self._exits.above(index)))
            names = [each.name for each in above if now < each.rests_until + SECOND_NS]
            if not names:
                self._warn(self._exits.name(index), "forwards packets")
            name = min(names, default=self._exits.name(index))
            self._note(name, before_ns, self._looked_ns + SECOND_NS)

    def _warn(self, name: str, what: str) -> None:
        if name not in self._warned:
            self._warned.append(name)
            log.warning(
                "%s %s and has no HOP, so loss is unverifiable while it does; add it with "
                "--iface, or set --inner-hop if all that enters must leave by the HOPs",
                *(name, what),
            )

    def _listen(self, outlet: _Outlet, now: int) -> None:
        try:
            with self._watch.at_home():
                outlet.ear = listen(outlet.name, self._filter, socket.SOCK_RAW)
        except OSError as error:
            # It has just gone, or its name is not UTF-8.
            if error.errno != errno.ENODEV:
                raise
            outlet.rests_until = now + REST_NS
        else:
            outlet.ear.setblocking(False)
            self._ready.register(outlet.ear, select.EPOLLIN)

    def _diversion(self) -> str:
        with self._watch.at_home():
            for link in self._exits.inlets:
                if diverts(link, self._xdp):
                    return _DIVERTED.format(link.name)
            for index, outlet in self._outlets.items():
                if outlet_diverts(index):
                    return _DIVERTED.format(outlet.name)
        return ""

    def _follow_links(self, before_ns: int, now: int) -> None:
        known = set(self._watch.links)
        news = self._watch.news()
        if not (self._stale or news.links or news.missed):
            return
        self._note_fleeting(news, known, before_ns)
        exits = Exits(dict(self._watch.links), self._named())
        if max(len(exits.outlets) + len(exits.trunks), len(exits.inlets)) > MOST_INTERFACES:
            self._deafen_all()
            self._note_trunks(self.trunks.follow({}, ()), before_ns, now)
            self._exits, self._outlets = Exits({}, set()), {}
            raise OSError(f"there are over {MOST_INTERFACES} of them")
        self._note_trunks(self.trunks.follow(exits.trunks, exits.strangers), before_ns, now)
        self._exits, self._filter = exits, bypass_filter(exits.strangers)
        for index, outlet in list(self._outlets.items()):
            if outlet.ear and (index not in exits.outlets or not outlet.ear.getsockname()[0]):
                # It may have spoken since this look began.
                if outlet.heard(now):
                    self._note(outlet.name, before_ns, time.time_ns())
                self._deafen(self._outlets.pop(index))
            elif index not in exits.outlets:
                del self._outlets[index]
        for index in exits.outlets:
            new = index not in self._outlets
            outlet = self._outlets.setdefault(index, _Outlet(""))
            outlet.name = exits.name(index)
            if outlet.ear:
                refilter(outlet.ear, self._filter)
            elif new:
                self._listen(outlet, now)
                if self._begun and packets_sent(index) != 0:
                    self._note(outlet.name, before_ns, time.time_ns())
        self._stale = False

    def _named(self) -> set[int]:
        indexes = {link.name: index for index, link in self._watch.links.items()}
        named = {indexes[name] for name in self._watched & indexes.keys()}
        by_other_names = filter(None, map(find_link, self._watched - indexes.keys()))
        return named | ({link.index for link in by_other_names} & self._watch.links.keys())

    def _note_fleeting(self, news: News, known: set[int], before_ns: int) -> None:
        """Devices that came and went between two looks."""
        if news.missed:
            self._note(UNKNOWN, before_ns, time.time_ns())
        for link in news.links:
            if link.up and link.index not in known and link.index not in self._watch.links:
                self._note(link.name, before_ns, time.time_ns())

    def _deafen(self, outlet: _Outlet) -> None:
        if outlet.ear:
            self._ready.unregister(outlet.ear)
            self._closer.submit(outlet.ear.close)
            outlet.ear = None

    def _deafen_all(self) -> None:
        for outlet in self._outlets.values():
            self._deafen(outlet)

    def _note(self, name: str, start_ns: int, end_ns: int) -> None:
        spans = list(self._spans)
        for at in reversed(range(len(spans))):
            if spans[at][2] == name:
                if spans[at][1] >= start_ns:
                    start, end, _ = spans.pop(at)
                    start_ns, end_ns = min(start_ns, start), max(end_ns, end)
                break
        spans.append((start_ns, end_ns, name))
        if len(spans) > MAX_GAPS:
            starts, ends, names = zip(*spans[:2], strict=True)
            spans[:2] = [(min(starts), max(ends), min(names, key=UNKNOWN.__eq__))]
        self._spans = tuple(spans)


def _hidden(links: list[Link]) -> str:
    if not links:
        return ""
    return f"on {links[0].name}, they cannot be told from those that a HOP counts"
