"""A live interface as a source of events."""

import select
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Self

from vpm.capture.kernel.attachment import Ingress
from vpm.capture.kernel.bypass import BypassWatch
from vpm.capture.kernel.clock import Clock, kernel_ns
from vpm.capture.kernel.datapath import MARGIN_NS, SPILL_PATHS, Datapath
from vpm.capture.kernel.doubts import Renumbering
from vpm.capture.kernel.follower import Follower, LinkOnly, Router
from vpm.capture.kernel.links import require_link
from vpm.capture.kernel.other_xdp import OtherXdp
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.stack import Filter
from vpm.capture.kernel.syscall import Program
from vpm.capture.kernel.tables import PreparedTable, prepare_table
from vpm.capture.kernel.watch import Watch
from vpm.protocol.records import (
    DEFAULT_DIGEST_KEY,
    ApartKind,
    ClockStep,
    Direction,
    Event,
    Gap,
    PathTable,
    TableSwap,
    Watermark,
)

_UNMEASURED = ("not_ip", "malformed")
_MOST_KEPT_PROGRAMS = 8


@dataclass(frozen=True)
class Counters:
    """Totals since the source was made, and its state now."""

    packets: dict[Direction, int]
    records_dropped: int  # packets that were counted, but left no record
    apart: dict[ApartKind, int]
    unmeasured: dict[str, int]
    events: dict[str, int]
    attached: bool
    link_up: bool  # False while the interface is down or gone
    carrier: bool
    mode: str  # of ingress: "xdp" or "tap"
    fallback: str | None  # why ingress has the tap, if that is a fault
    egress: list[str]  # the devices on which it is observed
    before_queue: bool  # whether a queue lies after them


def check(interface: str, *, allow_absent: bool = False) -> None:
    """Raises at once what KernelSource would raise for missing rights or an unknown interface."""
    require_rights()
    if not allow_absent:
        with explained("list the interfaces"):
            require_link(interface, ", or give --allow-absent if it comes later")


class _LoadedPrograms:
    """The programs for one table, each loaded when first needed."""

    def __init__(self, datapath: Datapath, table: PreparedTable) -> None:
        self._datapath, self._table = datapath, table
        # XDP's is under None.
        self._loaded: dict[Filter | None, Program] = {}

    def xdp(self) -> Program:
        if None not in self._loaded:
            self._loaded[None] = self._datapath.load_xdp(self._table)
        return self._loaded[None]

    def tap(self, wanted: Filter) -> Program:
        if wanted not in self._loaded:
            # A relay keeps the program that it points at.
            if len(self._loaded) >= _MOST_KEPT_PROGRAMS:
                self.close()
            self._loaded[wanted] = self._datapath.load_tap(self._table, wanted)
        return self._loaded[wanted]

    def close(self) -> None:
        while self._loaded:
            self._loaded.popitem()[1].close()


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
        allow_absent: bool = False,
        bypasses: BypassWatch | None = None,
        router: Router | None = None,
        digest_version: int = 1,
        ring_bytes: int | None = None,
        spill_paths: int = SPILL_PATHS,
        wall_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        check(interface, allow_absent=allow_absent)
        self.interface = interface
        router, prepared = router or Router(), prepare_table(table)
        self._table, self._renumbering = prepared.table, Renumbering()
        with ExitStack() as undo, explained(f"observe {interface}"):
            self._datapath = Datapath(
                digest_key,
                ring_bytes,
                spill_paths,
                digest_version=digest_version,
                mirror=bool(router.macs),
                strays=bypasses.trunks.slot if bypasses else None,
            )
            undo.callback(self._datapath.close)
            self._programs = _LoadedPrograms(self._datapath, prepared)
            undo.callback(lambda: self._programs.close())
            watch, border = undo.enter_context(closing(Watch())), self._datapath.border
            self._datapath.rings.ready.register(watch, select.EPOLLIN)
            other_xdp = undo.enter_context(closing(OtherXdp()))
            self._follower = Follower(
                interface,
                ingress,
                router,
                self._programs,
                border,
                watch,
                other_xdp,
                allow_absent=allow_absent,
            )
            undo.callback(self._follower.close)
            self._undo = undo.pop_all()
        self._closed = False
        self._clock = Clock(wall_ns)
        self._watermark_ns = self._datapath.start()
        self._pending: list[Event] = [Watermark(self._wall(self._watermark_ns))]

    @property
    def addressed(self) -> bool:
        """Whether the interface has an IP address that is not link-local."""
        return self._follower.addressed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Detaches, and drops what has not been read."""
        self._closed = True
        self._undo.close()

    def fileno(self) -> int:
        """Readable when a ring is a quarter full, or a link or an address has changed."""
        return self._datapath.rings.ready.fileno()

    def glance(self) -> bool:
        """Whether anything but packets calls for a poll. If not, a later gap starts after now."""
        calm = not self._pending and self._follower.calm(kernel_ns() - MARGIN_NS)
        return not calm or bool(self._clock.step_ns(adopt=False))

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
            yield from self._read_until(self._datapath.stop(), last=True)
        finally:
            self.close()

    def swap_table(self, table: PathTable | PreparedTable) -> None:
        """No packet goes uncounted. The next poll starts with a TableSwap."""
        prepared = prepare_table(table)
        programs = _LoadedPrograms(self._datapath, prepared)
        with explained(f"change the prefix table of {self.interface}"):
            self._follower.use(programs)
        self._programs.close()
        self._programs, self._table = programs, prepared.table
        self._pending.append(TableSwap(self._wall(kernel_ns()), prepared.table))

    def counters(self) -> Counters:
        follower = self._follower
        events = self._datapath.counters() | follower.events
        return Counters(
            packets=self._datapath.packets(),
            records_dropped=self._datapath.spilled(),
            apart=dict(self._datapath.apart),
            unmeasured={name: events.pop(name) for name in _UNMEASURED},
            events=events,
            attached=follower.attachment is not None,
            link_up=follower.outage is None,
            carrier=follower.carrier,
            mode=follower.mode,
            fallback=follower.fallback,
            egress=follower.egress,
            before_queue=follower.before_queue,
        )

    def _wall(self, monotonic_ns: int) -> int:
        return monotonic_ns + self._clock.offset_ns

    def _read_until(self, watermark_ns: int, *, last: bool = False) -> Iterator[Event]:
        while self._pending:
            yield self._pending.pop(0)
        # After the watermark was taken, so a change not yet heard of lies beyond it.
        if reason := self._follower.follow(last=last):
            start_ns = max(self._watermark_ns, self._follower.calm_ns)
            period = self._wall(start_ns), self._wall(kernel_ns())
            yield Gap(*period, reason, isinstance(reason, LinkOnly))
        self._renumbering.note(self._follower.take_renumbered(), self._wall(kernel_ns()))
        for event in self._datapath.read(self._clock.offset_ns):
            yield event
            yield from self._renumbering.doubts(event, self._table)
        self._renumbering.passed(self._wall(watermark_ns))
        if not last:
            watermark_ns = self._follower.vouched_ns(watermark_ns)
        self._watermark_ns = max(self._watermark_ns, watermark_ns)
        yield Watermark(self._wall(self._watermark_ns))
