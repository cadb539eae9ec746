"""One live HOP: events from the kernel, through the pipeline, to the spool."""

import logging
import threading
import time
from collections.abc import Iterator

from vpm.capture.kernel import BypassWatch, KernelSource, PreparedTable, Router, clock_state
from vpm.protocol.batch import Batch
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import ClockStep, Direction, Event
from vpm.services.agent.mirror import MirrorWatch
from vpm.services.agent.settings import HopSettings, Settings
from vpm.services.agent.spool import Spool
from vpm.services.agent.status import BusyPath, HopStatus

log = logging.getLogger(__name__)


class Observer:
    """Attaches when made. Only `status` may be called from a second thread."""

    def __init__(
        self,
        own: HopSettings,
        settings: Settings,
        table: PreparedTable,
        spool: Spool,
        bypasses: BypassWatch | None,
    ) -> None:
        assert own.iface is not None
        self.hop, self._spool, self._bypasses = own.hop, spool, bypasses
        self._pipeline = Pipeline(
            own.hop,
            table.table,
            max_paths=settings.max_paths,
            clock=clock_state,
            bypasses_since=lambda start_ns: bypasses.since(start_ns) if bypasses else None,
        )
        self._pipeline_lock = threading.Lock()
        self._clock_steps = 0
        self._drained_at = time.monotonic()
        self._mirror = MirrorWatch(own.iface)
        self.source = KernelSource(
            own.iface,
            table,
            settings.digest_key,
            ingress=settings.ingress,
            allow_absent=settings.allow_absent,
            bypasses=bypasses,
            router=Router(own.own_addresses, own.router_macs),
            digest_version=own.hop.digest_version,
        )

    def drain(self) -> None:
        began = time.monotonic()
        for batch in self._feed(self.source.poll()):
            self._spool.put(batch)
        self._drained_at = began

    def finish(self) -> None:
        """Detaches, closes what is open, and hands it to the spool."""
        last = list(self._feed(self.source.finish()))
        if self._bypasses:
            self._bypasses.look()
        with self._pipeline_lock:
            last += self._pipeline.close()
        self._spool.close(last)

    def _feed(self, events: Iterator[Event]) -> Iterator[Batch]:
        for event in events:
            if isinstance(event, ClockStep):
                self._clock_steps += 1
                step_s, about = event.step_ns / 1e9, {"hop": self.hop.hop_id}
                log.warning("the clock jumped by %+.6f s; a new run begins", step_s, extra=about)
            gap = self._mirror.gap_before(event, addressed=self.source.addressed)
            with self._pipeline_lock:
                batches = self._pipeline.feed(gap) if gap else []
                batches += self._pipeline.feed(event)
            yield from batches

    def status(self, busiest: int = 0) -> HopStatus:
        counters = self.source.counters()
        with self._pipeline_lock:
            stats = self._pipeline.stats()
            paths = self._pipeline.busiest(busiest) if busiest else []
        return HopStatus(
            hop=self.hop.hop_id,
            domain=self.hop.domain,
            iface=self.source.interface,
            name=self.hop.name,
            attached=counters.attached,
            link_up=counters.link_up,
            carrier=counters.carrier,
            mode=counters.mode,
            fallback=counters.fallback,
            egress=counters.egress,
            egress_before_queue=counters.before_queue,
            mirror_suspected=self._mirror.suspected,
            apart_packets={kind.name.lower(): count for kind, count in counters.apart.items()},
            packets={
                way.name.lower(): counters.packets[way] for way in (Direction.IN, Direction.OUT)
            },
            unmeasured_packets=counters.unmeasured,
            records_dropped=counters.records_dropped,
            late_records=stats.late,
            overflow_packets=stats.overflowed,
            thinned_seconds=stats.thinned,
            kernel_events=counters.events,
            paths=stats.paths,
            samples=stats.samples,
            aggregates=stats.aggregates,
            clock_steps=self._clock_steps,
            lag_s=time.monotonic() - self._drained_at,
            store=self._spool.status(),
            busiest=[
                BusyPath(way.name.lower(), path.src, path.dst, rate) for way, path, rate in paths
            ],
        )
