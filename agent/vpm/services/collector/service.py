"""The collector: pulls receipts, verifies them and sends notices, once or for good."""

import asyncio
import fcntl
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.core import Metric

from vpm.exchange.client import Client, PeerError
from vpm.exchange.home import Home
from vpm.exchange.replica import Replica
from vpm.protocol.errors import InputError
from vpm.services import supervision
from vpm.services.collector.metrics import notice_metrics, pull_metrics
from vpm.services.collector.notify import Notifier
from vpm.services.collector.pull import Puller, backoff_s
from vpm.services.collector.rounds import Pace, Rounds
from vpm.services.counting.held import Held
from vpm.services.counting.keeper import Keeper
from vpm.services.counting.orders import Keeping
from vpm.services.counting.stores import Stores
from vpm.store.checked import Checked
from vpm.store.files import make_directory
from vpm.verify.findings import Findings
from vpm.verify.options import Options

log = logging.getLogger(__name__)

METRICS_PORT = 9480
CONSOLE_PORT = 9481


@dataclass(frozen=True, kw_only=True)
class Settings:
    home: Home
    # HOPs in path order. Without them, every HOP on a card.
    path: Sequence[int]
    # Reads the SLA and topology files.
    options: Callable[[], Options]
    pace: Pace
    retain_age_ns: int
    retain_size: int


@contextmanager
def _only_collector(home: Home) -> Iterator[None]:
    make_directory(home.directory / "collected")
    descriptor = os.open(home.directory / "collected", os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another vpm collect is using {home.directory}; stop it, or run vpm verify on "
                "the stores in its collected/"
            ) from None
        yield
    finally:
        os.close(descriptor)


class Collector:
    def __init__(self, settings: Settings) -> None:
        self._settings, options = settings, settings.options()
        self._stamp, self._checked, self._held = settings.home.stamp(), Checked(0), Held()
        self._client = Client(settings.home.load())
        _ = self._client.identity.signer
        self._notifier = Notifier(self._client)
        self.pullers: dict[int, Puller] = {}
        self._tasks: dict[int | str, asyncio.Task[None]] = {}
        for hop_id in settings.path:
            self._client.identity.locate(hop_id)
        if len(self._client.identity.keyring.cards) < 2 and len(self._hops()) < 2:
            raise InputError(
                "the cards have fewer than two HOPs; add a peer with vpm peer add, or your own "
                "HOPs with vpm keygen --hop"
            )
        supervision.warn_of_expiry(self._client.identity)
        self._rounds = Rounds(self._stores(), options, settings.pace, self._notifier)
        self._open_replicas()

    @property
    def all_answered(self) -> bool:
        return all(puller.up for puller in self.pullers.values())

    @property
    def ledger_folder(self) -> Path:
        return self._settings.home.directory / "collected" / "ledger"

    def close(self) -> None:
        for puller in self.pullers.values():
            puller.replica.close()

    def _hops(self) -> list[int]:
        cards = self._client.identity.keyring.cards.values()
        return list(self._settings.path) or sorted(hop.hop for card in cards for hop in card.hops)

    def _stores(self) -> Stores:
        identity = self._client.identity
        known = filter(identity.keyring.owner, self._hops())
        directories = {identity.store(hop_id): hop_id for hop_id in known}
        by_cards, own = not self._settings.path, identity.card.domain
        return Stores(
            directories,
            identity.keyring,
            by_cards=by_cards,
            own=own,
            checked=self._checked,
            held=self._held,
        )

    def _remote_hops(self) -> list[int]:
        identity = self._client.identity
        return [h for h in self._hops() if h not in identity.stores and identity.keyring.owner(h)]

    def _open_replicas(self) -> None:
        for hop_id in self._remote_hops():
            if hop_id not in self.pullers:
                replica = Replica(
                    self._client,
                    hop_id,
                    max_age_ns=self._settings.retain_age_ns or None,
                    max_bytes=self._settings.retain_size or None,
                )
                self.pullers[hop_id] = Puller(self._client, replica)

    async def _deliver(self, domain: str) -> bool:
        try:
            await self._notifier.deliver(domain)
        except (PeerError, InputError, OSError) as error:
            log.warning("a notice to %s waits: %s", domain, error)
            return False
        return True

    async def once(self, keeping: Keeping | None) -> Findings | None:
        async def pull(puller: Puller) -> None:
            try:
                await asyncio.wait_for(puller.catch_up(), self._settings.pace.wait_ns / 1e9)
            except TimeoutError:
                log.warning("HOP %d took over --wait; run again to resume", puller.hop_id)

        await asyncio.gather(*map(pull, self.pullers.values()))
        findings = await self._rounds.once(keeping)
        self._notifier.save()
        await asyncio.gather(*map(self._deliver, self._notifier.waiting()))
        return findings

    async def _keep_judging(self, keeper: Keeper) -> None:
        settings = self._settings
        # A HOP whose first answer is still on its way is not yet late.
        deadline = time.monotonic() + min(settings.pace.wait_ns / 1e9, 60)
        while any(p.up is None for p in self.pullers.values()) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        await self._rounds.forever(keeper)

    async def _keep_delivering(self, domain: str) -> None:
        failures = 0
        while not await self._deliver(domain):
            failures += 1
            await asyncio.sleep(backoff_s(self._settings.pace.interval_ns / 1e9, failures))

    async def _reload(self, force: bool) -> None:
        home = self._settings.home
        stamp = await asyncio.to_thread(home.stamp)
        if stamp == self._stamp and not force:
            return
        self._stamp = stamp
        try:
            self._client.use(await asyncio.to_thread(home.load))
            self._rounds.stores = self._stores()
            self._open_replicas()
            self._rounds.options = self._settings.options()
            log.info("read the cards and settings again")
        except InputError as error:
            log.error("kept the old settings: %s", error)
        for hop_id in self.pullers.keys() - self._remote_hops():
            if task := self._tasks.pop(hop_id, None):
                task.cancel()
                await asyncio.wait([task])
            self.pullers.pop(hop_id).replica.close()
        for puller in self.pullers.values():
            puller.wake.set()

    async def _tick(self, reloading: bool) -> None:
        await self._reload(reloading)
        for key, task in list(self._tasks.items()):
            if task.done() and (error := self._tasks.pop(key).exception()):
                log.error("the work for %s failed, and starts again", key, exc_info=error)
        for hop_id, puller in self.pullers.items():
            if hop_id not in self._tasks:
                job = puller.run(self._settings.pace.interval_ns / 1e9)
                self._tasks[hop_id] = asyncio.create_task(job)
        for domain in self._notifier.waiting().keys() - self._tasks.keys():
            self._tasks[domain] = asyncio.create_task(self._keep_delivering(domain))

    async def forever(self, keeping: Keeping) -> None:
        async with self._rounds.keeping(keeping) as keeper:
            await self._tick(False)
            status = f"collecting HOPs {', '.join(map(str, self._hops()))}"
            await supervision.supervise(status, self._tick, self._keep_judging(keeper))
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def metrics(self) -> Iterator[Metric]:
        identity = self._client.identity
        yield from pull_metrics(list(self.pullers.values()))
        yield from notice_metrics(identity.keyring.cards, self._notifier)
        yield supervision.expiry_metric(identity)
        yield from self._rounds.metrics()


@contextmanager
def collector(settings: Settings) -> Iterator[Collector]:
    settings.home.local()
    if os.geteuid() == 0 and settings.home.directory.stat().st_uid != 0:
        raise InputError(
            f"root would leave files in {settings.home.directory} that its owner cannot write; "
            "run vpm collect as that user"
        )
    with _only_collector(settings.home), closing(Collector(settings)) as opened:
        yield opened
