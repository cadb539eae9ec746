"""Runs the agent on capture files."""

import logging
import signal
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from functools import partial
from itertools import accumulate
from pathlib import Path

from vpm.capture.files import FileSource
from vpm.capture.prefixes import load_table
from vpm.capture.vantage import Vantage
from vpm.protocol.batch import Batch, ClockState
from vpm.protocol.errors import InputError
from vpm.protocol.pipeline import Pipeline
from vpm.services import logs
from vpm.services.agent.settings import Settings
from vpm.services.agent.short_capture import with_fitting_tick
from vpm.store import StoreWriter, open_source

log = logging.getLogger(__name__)

# Each write waits for the disk, so batches are saved up to one of these limits.
_WRITE_BATCHES = 512
_WRITE_LEAVES = 20_000
_WRITE_SECONDS = 2

# A run starts on a whole microsecond, so the next rotated file's may reach back this far.
_ROUNDING_NS = 1000


class _Held:
    """The periods for which a store already has receipts."""

    def __init__(self, store: Path, empty: bool) -> None:
        runs: dict[int, tuple[int, int]] = {}
        for header in () if empty else open_source(store).headers():
            start_ns, end_ns = runs.get(header.run_ns, (header.start_ns, header.end_ns))
            runs[header.run_ns] = min(start_ns, header.start_ns), max(end_ns, header.end_ns)
        periods = sorted(runs.values())
        self._store, self._runs = store, set(runs)
        self._starts = [start_ns for start_ns, _ in periods]
        self._latest_ends = list(accumulate((end_ns for _, end_ns in periods), max))

    def refuse_overlap(self, batch: Batch) -> None:
        header = batch.header
        before = bisect_left(self._starts, header.end_ns)
        overlaps = before and self._latest_ends[before - 1] > header.start_ns + _ROUNDING_NS
        if overlaps or header.run_ns in self._runs:
            time_ns = max(header.start_ns, self._starts[before - 1] if before else 0)
            when = datetime.fromtimestamp(time_ns // 10**9, UTC)
            raise InputError(
                f"the store {self._store} already has receipts for {when:%Y-%m-%d %H:%M:%S} UTC, "
                "and would count those packets twice; give another --store, or delete that one "
                "unless peers have collected it"
            )


class _Output:
    def __init__(self, writer: StoreWriter, store: Path) -> None:
        self._writer = writer
        self._held = _Held(store, empty=writer.tip is None)
        self._batches: list[Batch] = []
        self._leaves = 0
        self._due = time.monotonic() + _WRITE_SECONDS
        self.bytes = 0

    def add(self, batches: list[Batch]) -> None:
        for batch in batches:
            self._held.refuse_overlap(batch)
            self._batches.append(batch)
            self._leaves += len(batch.leaves)
        full = len(self._batches) >= _WRITE_BATCHES or self._leaves >= _WRITE_LEAVES
        if batches and (full or time.monotonic() > self._due):
            self.flush()

    def flush(self) -> None:
        self.bytes += self._writer.extend(self._batches)
        self._batches, self._leaves = [], 0
        self._due = time.monotonic() + _WRITE_SECONDS


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM)
    handled = numbers if threading.current_thread() is threading.main_thread() else ()
    before = [signal.signal(number, lambda *_: stop.set()) for number in handled]
    try:
        yield
    finally:
        for number, handler in zip(handled, before, strict=True):
            signal.signal(number, handler)


def _stated_clock(settings: Settings) -> ClockState:
    error_ns = settings.clock_error_ns
    synchronised = None if error_ns is None else True
    return ClockState(error_ns=error_ns, synchronised=synchronised, name=settings.clock_name)


def run(
    settings: Settings, progress: Callable[[str], AbstractContextManager[Callable[[float], None]]]
) -> int:
    logs.configure(settings.log_format)
    [own] = settings.hops
    table = load_table(settings.prefixes, accept_partial=settings.accept_partial_prefixes)
    stop = threading.Event()
    source = FileSource(
        settings.pcap,
        table,
        settings.digest_key,
        direction=settings.direction,
        mtu=settings.mtu,
        vantage=Vantage(
            unwrap=settings.unwrap,
            interfaces=settings.capture_interfaces,
            drop_copies=settings.drop_copies,
            own_addresses=own.own_addresses,
            router_macs=own.router_macs,
        ),
        stopped=stop.is_set,
    )
    with (
        _stopping_on_signals(stop),
        StoreWriter(own.store, own.hop.hop_id) as writer,
        progress("reading") as show,
    ):
        output = _Output(writer, own.store)
        hop = own.for_store(writer.format).hop
        if hop.format == 1 and _stated_clock(settings) != ClockState():
            raise InputError(
                "format 1 has no place for the clock's error or name; "
                "remove those settings, or give --format 2"
            )
        events = source.events(hop.digest_version)
        if own.tick_ns is None:
            hop, events = with_fitting_tick(hop, events, lambda: source.share_done)
        pipeline = Pipeline(
            hop,
            table,
            max_paths=settings.max_paths,
            whole_stream=settings.whole_stream,
            replayed=True,
            clock=partial(_stated_clock, settings),
        )
        for event in events:
            output.add(pipeline.feed(event))
            show(source.share_done)
        output.add(pipeline.close())
        output.flush()

    for warning in source.warnings():
        log.warning("%s", warning)
    if stop.is_set():
        log.warning("stopped by a signal; the receipts cover what had been read")
    frames, others = source.counters.frames, source.counters.not_ip
    asides = {
        "of other interfaces": source.counters.other_interface,
        "copies": source.copies,
        "cropped": source.counters.cropped,
    }
    log.info(
        "HOP %d: %s IP packets in %s frames (%s not IP%s); %s bytes of receipts are in %s",
        own.hop.hop_id,
        *(f"{count:,}" for count in (source.packets, frames, others)),
        "".join(f", {count:,} {words}" for words, count in asides.items() if count),
        f"{output.bytes:,}",
        own.store,
        extra={"packets": source.packets, "frames": frames, "store": str(own.store)},
    )
    return 0
