"""The live agent. One thread drains every HOP's rings, and waits for nothing else.

Disks, table loads and scrapes each have threads of their own, and verifying has a process.
"""

import gc
import logging
import os
import resource
import select
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import msgspec

from vpm.capture import kernel
from vpm.protocol.errors import InputError
from vpm.services import logs, systemd
from vpm.services.agent import metrics
from vpm.services.agent.endpoint import Endpoint
from vpm.services.agent.numbering import remember_number
from vpm.services.agent.observer import Observer
from vpm.services.agent.reload import Reloader, read_table
from vpm.services.agent.settings import HopSettings, Settings
from vpm.services.agent.spool import Spool
from vpm.services.agent.status import Status
from vpm.services.agent.verifying import Verifying, comparable
from vpm.services.counting.orders import Keeping, Orders
from vpm.store import StoreWriter

# The engine works second by second, so the rings are read just after each, or when one is filling.
# In between, the agent only glances at the interfaces and the clock.
GLANCE_MS = 200
LAG_MS = 2
BUSIEST_PATHS = 20
LAST_WRITE_S = 30
SHOWN_BYPASS_NS = 60 * 10**9

log = logging.getLogger(__name__)


class _Abandoned(BaseException):
    """The agent was told to stop before it had anything to write."""


class _Signals:
    """Handlers only take note, so that a signal never lands in the middle of a step."""

    def __init__(self) -> None:
        self.stop = self.hang_up = self._abandon = False

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self.hang_up = True
        else:
            self.stop = True
            if self._abandon:
                self._abandon = False
                raise _Abandoned

    @contextmanager
    def abandoning(self) -> Iterator[None]:
        """For slow work that a signal to stop may cut short."""
        self._abandon = True
        try:
            if self.stop:
                raise _Abandoned
            yield
        finally:
            self._abandon = False

    @contextmanager
    def noted(self, *numbers: int) -> Iterator[None]:
        with ExitStack() as undo:
            for number in numbers:
                undo.callback(signal.signal, number, signal.signal(number, self._note))
            yield


def _lagging_ms() -> int:
    return time.time_ns() // 10**6 - LAG_MS


class _Agent:
    def __init__(
        self,
        observers: list[Observer],
        reloader: Reloader,
        verifying: Verifying | str,
        bypasses: kernel.BypassWatch | None,
    ) -> None:
        """In place of the verifying process, it may be told why there is none."""
        self._observers, self._reloader, self._verifying = observers, reloader, verifying
        self._bypasses = bypasses
        self._version, self._started = version("vpm"), time.monotonic()

    def status(self, busiest: int = 0) -> Status:
        verifying, lately = self._verifying, time.time_ns() - SHOWN_BYPASS_NS
        bypasses = self._bypasses.since(lately) if self._bypasses else None
        return Status(
            version=self._version,
            pid=os.getpid(),
            uptime_s=time.monotonic() - self._started,
            table_id=self._reloader.table.table_id,
            table_reloads=dict(self._reloader.results),
            reload_failure=self._reloader.failure,
            hops=[observer.status(busiest) for observer in self._observers],
            verifier=None if isinstance(verifying, str) else verifying.status(),
            unmeasured=verifying if isinstance(verifying, str) else None,
            unwatched=sorted({name for _, _, name in bypasses or ()}),
        )

    def observe(self, signals: _Signals) -> None:
        watchdog, ready = systemd.Watchdog(), select.poll()
        for observer in self._observers:
            ready.register(observer.source, select.POLLIN)
        if self._bypasses:
            ready.register(self._bypasses, select.POLLIN)
        second, woken = None, dict[int, int]()
        while not signals.stop:
            if self._bypasses:
                self._bypasses.look()
            last, second = second, _lagging_ms() // 1000
            for observer in self._observers:
                source = observer.source
                if second != last or source.fileno() in woken or source.glance():
                    observer.drain()
            if signals.hang_up:
                signals.hang_up = False
                self._reloader.request()
            self._reloader.advance(self._swap)
            watchdog.pet()
            woken = dict(ready.poll(GLANCE_MS - _lagging_ms() % GLANCE_MS))

    def _swap(self, table: kernel.PreparedTable) -> None:
        for observer in self._observers:
            observer.source.swap_table(table)
            for each in self._observers:
                each.drain()


def _open_spools(settings: Settings, stack: ExitStack) -> list[Spool]:
    spools: list[Spool] = []

    def wait_for_writes(failed: object, *_: object) -> None:
        deadline = time.monotonic() + LAST_WRITE_S
        for spool in spools:
            spool.close([])
        failures = list(filter(None, [spool.wait(deadline) for spool in spools]))
        if failures and not failed:
            raise InputError(f"the last receipts are lost: {failures[0]}")

    stack.push(wait_for_writes)
    for own in settings.hops:
        writer = StoreWriter(
            own.store,
            own.hop.hop_id,
            max_age_ns=settings.retain_age_ns or None,
            max_bytes=settings.retain_size or None,
        )
        spools.append(Spool(writer, own.hop.hop_id))
        if own.chosen:
            remember_number(str(own.iface), own.hop.hop_id, own.store)
    return spools


def _attach(
    settings: Settings, table: kernel.PreparedTable, spools: list[Spool], stack: ExitStack
) -> tuple[list[Observer], kernel.BypassWatch | None]:
    hops = [own.for_store(spool.format) for own, spool in zip(settings.hops, spools, strict=True)]
    # It starts first and ends last, since no HOP may count while nothing listens.
    bypasses, observers = _watch_other_interfaces(hops, stack), []
    for own, spool in zip(hops, spools, strict=True):
        observers.append(observer := Observer(own, settings, table, spool, bypasses))
        stack.callback(observer.finish)
        hop_id, counters = own.hop.hop_id, observer.source.counters()
        mode = "XDP" if counters.mode == "xdp" else "a socket tap"
        does = f"observes {own.iface} with {mode}" if counters.attached else f"awaits {own.iface}"
        log.info("HOP %d %s; receipts go to %s", hop_id, does, own.store, extra={"hop": hop_id})
    return observers, bypasses


def _watch_other_interfaces(owns: list[HopSettings], stack: ExitStack) -> kernel.BypassWatch | None:
    """Only where the agent has its whole domain. Otherwise they lead to the other routers. A
    mirrored router's are not this machine's."""
    hops = [own.hop for own in owns]
    ids = {hop.hop_id for hop in hops}
    whole = len(hops) > 1 and all({hop.hop_id, *hop.siblings} == ids for hop in hops)
    if (
        not whole
        or any(hop.format == 1 for hop in hops)
        or any(own.router_macs for own in owns)
        or all(hop.inner_hop in ids for hop in hops)
    ):
        return None
    try:
        return stack.enter_context(closing(kernel.BypassWatch([str(own.iface) for own in owns])))
    except OSError as error:
        raise InputError(
            f"cannot watch the other interfaces ({error.strerror}); run vpm doctor, or set "
            "--inner-hop if all that enters must leave by the HOPs"
        ) from error


def _why_unmeasured(settings: Settings) -> str:
    if len(settings.hops) == 1:
        return (
            f"one interface gives counts and receipts, but loss and delay lie between two; add "
            f"--iface for each other one that the traffic of {settings.hops[0].iface} crosses, "
            "or compare with another machine's HOP by vpm collect"
        )
    if not settings.verify:
        return "--verify is off; vpm collect gives loss and delay from the stores"
    return "no two of these HOPs are of one domain; give them the same --domain, or run vpm collect"


def _start_verifying(
    settings: Settings, observers: list[Observer], stack: ExitStack
) -> Verifying | str:
    stores = {own.hop.hop_id: own.store for own in settings.hops}
    hops = comparable([observer.hop for observer in observers])
    if not (hops and settings.verify):
        log.info("%s", why := _why_unmeasured(settings))
        return why
    keeping = Keeping(
        folder=settings.ledger_folder(),
        max_bytes=settings.ledger_size,
        console=None if settings.console == "off" else settings.console,
        console_hosts=settings.console_hosts,
        prefixes=settings.prefixes if isinstance(settings.prefixes, Path) else None,
    )
    orders = Orders(
        stores=tuple(stores[hop] for hop in hops),
        keeping=keeping,
        sla=settings.sla,
        log_format=settings.log_format,
    )
    log.info("loss and delay go to the ledger %s; see them with vpm status", keeping.file)
    return stack.enter_context(Verifying(orders))


def _farewell(status: Status) -> None:
    for hop in status.hops:
        log.info(
            "HOP %d stopped after %d packets in and %d out; %d records and %d batches dropped",
            *(hop.hop, hop.packets["in"], hop.packets["out"]),
            *(hop.records_dropped, hop.store.batches_dropped),
            extra={"hop": hop.hop},
        )


def run(settings: Settings, reload: Callable[[], Settings]) -> int:
    """Observes until SIGTERM or SIGINT. `reload` reads the settings anew, on SIGHUP."""
    logs.configure(settings.log_format)
    # Each HOP takes a descriptor for each CPU.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signals = _Signals()
    with signals.noted(signal.SIGHUP, signal.SIGTERM, signal.SIGINT), ExitStack() as stack:
        # Whatever can be refused at once comes before the table and the compiler.
        for own in settings.hops:
            kernel.check(str(own.iface), allow_absent=settings.allow_absent)
        endpoint = stack.enter_context(Endpoint(*settings.listen))
        spools = _open_spools(settings, stack)
        try:
            with signals.abandoning():
                table = kernel.prepare_table(read_table(settings))
        except _Abandoned:
            return 0
        observers, bypasses = _attach(settings, table, spools, stack)
        verifying = _start_verifying(settings, observers, stack)
        agent = _Agent(observers, Reloader(settings, reload, table.table), verifying, bypasses)
        # Or its maps would outlive a reload.
        del table
        endpoint.serve(
            lambda: metrics.render(agent.status()),
            lambda: msgspec.json.encode(agent.status(BUSIEST_PATHS)),
        )
        log.info("metrics are at http://%s/metrics", endpoint.address)
        # What start-up made lives as long as the process; no collection need walk it again.
        gc.collect()
        gc.freeze()
        systemd.ready()
        agent.observe(signals)
        systemd.stopping()
        stack.close()
        _farewell(agent.status())
    return 0
