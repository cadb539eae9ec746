"""A live interface as a source of events."""

import logging
import select
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Self

from vpm.capture.kernel.attachment import Attachment, Ingress
from vpm.capture.kernel.clock import Clock
from vpm.capture.kernel.datapath import SPILL_PATHS, Datapath
from vpm.capture.kernel.drivers import may_have_xdp
from vpm.capture.kernel.links import LinkWatch, find_link, require_link
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.syscall import Program
from vpm.capture.kernel.tables import PreparedTable, prepare_table
from vpm.protocol.errors import InputError
from vpm.protocol.records import (
    DEFAULT_DIGEST_KEY,
    ClockStep,
    Direction,
    Event,
    Gap,
    PathTable,
    TableSwap,
    Watermark,
)

_RETRY_NS = 1_000_000_000
_UNMEASURED = ("not_ip", "malformed")
_DOWN = "the interface was down"
_GONE = "the interface was gone"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Counters:
    """Totals since the source was made, and its state now."""

    packets: dict[Direction, int]
    records_dropped: int  # packets that were counted, but left no record
    unmeasured: dict[str, int]
    events: dict[str, int]
    attached: bool
    link_up: bool  # False while the interface is down or gone
    mode: str  # of ingress: "xdp" or "tap"
    fallback: str | None  # why ingress has the tap, if that is a fault


def check(interface: str) -> None:
    """Raises at once what KernelSource would raise for missing rights or an unknown interface."""
    require_rights()
    with explained("list the interfaces"):
        require_link(interface)


class _LoadedPrograms:
    """The programs for one table, each loaded when first needed."""

    def __init__(self, datapath: Datapath, table: PreparedTable) -> None:
        self._datapath, self._table = datapath, table
        self._loaded: dict[tuple[str, bool, bool], Program] = {}

    def xdp(self) -> Program:
        return self._get("vpm_xdp", True, True)

    def tap(self, *, ethernet: bool, ingress: bool) -> Program:
        return self._get("vpm_tap", ethernet, ingress)

    def close(self) -> None:
        while self._loaded:
            self._loaded.popitem()[1].close()

    def _get(self, name: str, ethernet: bool, ingress: bool) -> Program:
        key = (name, ethernet, ingress)
        if key not in self._loaded:
            load = self._datapath.load
            self._loaded[key] = load(name, self._table, ethernet=ethernet, ingress=ingress)
        return self._loaded[key]


class KernelSource:
    """Observes both directions of an interface, from when it is made until `finish` or `close`.

    It follows the interface's name through deletion and re-creation, in the network namespace of
    the thread that made it. Only `counters` may be called from a second thread.
    """

    def __init__(
        self,
        interface: str,
        table: PathTable | PreparedTable,
        digest_key: bytes = DEFAULT_DIGEST_KEY,
        *,
        ingress: Ingress = "auto",
        ring_bytes: int | None = None,
        spill_paths: int = SPILL_PATHS,
        wall_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        check(interface)
        self.interface = interface
        self._ingress: Ingress = ingress
        self._attachment: Attachment | None = None
        self._mode = "tap"
        self._fallback: str | None = None
        self._spared: str | None = None
        self._outage: str | None = None
        self._retry_ns: int | None = None
        self._events = {"link_outages": 0, "reattached": 0}
        with ExitStack() as undo, explained(f"observe {interface}"):
            self._datapath = undo.enter_context(
                closing(Datapath(digest_key, ring_bytes, spill_paths))
            )
            self._programs = _LoadedPrograms(self._datapath, prepare_table(table))
            undo.callback(lambda: self._programs.close())
            self._watch = undo.enter_context(closing(LinkWatch()))
            self._ready = undo.enter_context(select.epoll())
            self._ready.register(self._watch, select.EPOLLIN)
            for ring in self._datapath.rings:
                self._ready.register(ring, select.EPOLLIN)
            undo.callback(self._detach)
            link = require_link(interface)
            self._attach(Attachment(link, self._programs, ingress))
            self._set_outage(None if link.up else _DOWN)
            self._undo = undo.pop_all()
        self._closed = False
        self._clock = Clock(wall_ns)
        self._watermark_ns = self._datapath.start()
        self._pending: list[Event] = [Watermark(self._wall(self._watermark_ns))]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Detaches, and drops what has not been read."""
        self._closed = True
        self._undo.close()

    def fileno(self) -> int:
        """Readable when a ring is a quarter full, or a link has changed."""
        return self._ready.fileno()

    def poll(self) -> Iterator[Event]:
        """What has happened since the last call. Use each event before asking for the next."""
        if not self._closed:
            yield from self._read_until(self._datapath.begin())
            if step_ns := self._clock.step_ns():
                yield ClockStep(self._wall(self._watermark_ns) - step_ns, step_ns)

    def finish(self) -> Iterator[Event]:
        """The remaining events, up to a last watermark. Closes the source."""
        if self._closed:
            return
        try:
            yield from self._read_until(self._datapath.stop())
        finally:
            self.close()

    def swap_table(self, table: PathTable | PreparedTable) -> None:
        """No packet goes uncounted. The next poll starts with a TableSwap."""
        prepared = prepare_table(table)
        programs = _LoadedPrograms(self._datapath, prepared)
        with explained(f"change the prefix table of {self.interface}"):
            if self._attachment:
                self._attachment.replace(programs)
        self._programs.close()
        self._programs = programs
        self._pending.append(TableSwap(self._wall(time.monotonic_ns()), prepared.table))

    def counters(self) -> Counters:
        events = self._datapath.counters() | self._events
        return Counters(
            packets=self._datapath.packets(),
            records_dropped=self._datapath.spilled(),
            unmeasured={name: events.pop(name) for name in _UNMEASURED},
            events=events,
            attached=self._attachment is not None,
            link_up=self._outage is None,
            mode=self._mode,
            fallback=self._fallback,
        )

    def _wall(self, monotonic_ns: int) -> int:
        return monotonic_ns + self._clock.offset_ns

    def _read_until(self, watermark_ns: int) -> Iterator[Event]:
        while self._pending:
            yield self._pending.pop(0)
        # After the watermark was taken, so an outage not yet heard of lies beyond it.
        if reason := self._follow_link():
            yield Gap(self._wall(self._watermark_ns), self._wall(time.monotonic_ns()), reason)
        yield from self._datapath.read(self._clock.offset_ns)
        self._watermark_ns = max(self._watermark_ns, watermark_ns)
        yield Watermark(self._wall(self._watermark_ns))

    def _follow_link(self) -> str | None:
        """Keeps the programs on the interface. Says why they missed traffic, if they may have."""
        missed, news = self._outage, self._watch.news()
        if self._attachment:
            ours = [link for link in news or () if link.index == self._attachment.link.index]
            changed = bool(ours)
            if any(not link.up for link in ours):
                self._set_outage(missed := missed or _DOWN)
        else:
            changed = bool(news)
        due = self._retry_ns is not None and time.monotonic_ns() >= self._retry_ns
        if changed or due or news is None:
            self._retry_ns = None
            try:
                with self._watch.at_home():
                    missed = self._refresh() or missed
            except (OSError, InputError) as error:
                _log.warning("cannot observe %s (%s); trying again", self.interface, error)
                self._retry_ns = time.monotonic_ns() + _RETRY_NS
                self._set_outage(missed := missed or _GONE)
        return missed

    def _refresh(self) -> str | None:
        link, attachment = find_link(self.interface), self._attachment
        if link and attachment and attachment.link.index == link.index and attachment.bound():
            self._set_outage(None if link.up else _DOWN)
            return self._outage
        self._detach()
        self._set_outage(_GONE)
        if link:
            self._attach(Attachment(link, self._programs, self._ingress))
            self._events["reattached"] += 1
            self._set_outage(None if link.up else _DOWN)
        return _GONE

    def _set_outage(self, reason: str | None) -> None:
        if reason and not self._outage:
            self._events["link_outages"] += 1
            _log.warning("%s is down or gone; receipts will record a gap", self.interface)
        elif self._outage and not reason:
            _log.info("%s is up, and observed again", self.interface)
        self._outage = reason

    def _attach(self, attachment: Attachment) -> None:
        if attachment.fallback and attachment.fallback != self._fallback:
            _log.warning(
                "%s: observing ingress with a socket tap, because %s",
                self.interface,
                attachment.fallback,
            )
        elif attachment.spared not in (None, self._spared) and may_have_xdp(attachment.link):
            _log.info(
                "%s: leaving XDP alone, because %s; to use it all the same, give --ingress xdp",
                self.interface,
                attachment.spared,
            )
        self._attachment, self._spared = attachment, attachment.spared
        self._mode, self._fallback = attachment.mode, attachment.fallback

    def _detach(self) -> None:
        attachment, self._attachment = self._attachment, None
        if attachment:
            attachment.close()
