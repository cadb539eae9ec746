"""Runs the loop that keeps the ledger beside the collector's other work, or verifies just once."""

import asyncio
import gc
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from prometheus_client.core import Metric

from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.services.collector.coverage import blind_spots
from vpm.services.collector.metrics import lag_metric, round_metrics
from vpm.services.collector.notify import Notifier
from vpm.services.counting.disputes import Case
from vpm.services.counting.figures import Figures, figure_metrics
from vpm.services.counting.keeper import Keeper
from vpm.services.counting.orders import Keeping
from vpm.services.counting.showing import open_console
from vpm.services.counting.stores import Stores
from vpm.verify.allocator import set_aside_survivors
from vpm.verify.findings import Findings
from vpm.verify.options import Options

log = logging.getLogger(__name__)

T = TypeVar("T")
_POLL_NS = 500_000_000
_PAUSE_AFTER_FAILURE_S = 5
# With very many stores, even a look that finds nothing takes time. A rest is this many times that.
_REST = 2


@dataclass(frozen=True, kw_only=True)
class Pace:
    interval_ns: int
    window_ns: int
    wait_ns: int


class Rounds:
    """Its owner may replace `stores` and `options` at any time."""

    def __init__(
        self, stores: Stores, options: Options, pace: Pace, notifier: Notifier | None = None
    ) -> None:
        self.stores, self.options, self._pace, self._notifier = stores, options, pace, notifier
        # The keeper and its ledger belong to this one thread.
        self._thread = ThreadPoolExecutor(1, "ledger")
        self._keeper: Keeper | None = None
        self._failures, self._failing = 0, False
        self._spots: Sequence[str] = ()
        self._warned: set[str] = set()

    async def _call(self, job: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, job, *arguments)

    @asynccontextmanager
    async def keeping(self, keeping: Keeping) -> AsyncIterator[Keeper]:
        pace = self._pace
        make = partial(Keeper, keeping, wait_ns=pace.wait_ns, window_ns=pace.window_ns)
        keeper = self._keeper = await self._call(make)
        try:
            with open_console(keeping, lambda: keeper.options):
                yield keeper
        finally:
            await self._call(keeper.__exit__)

    def _warn(
        self, headers: dict[Path, Header], findings: Findings | None, end_ns: int | None
    ) -> None:
        """Of each thing once, for as long as it lasts. `end_ns` is None for a single run."""
        messages = []
        if len(headers) < 2 or (findings is None and end_ns is None):
            messages.append("fewer than two HOPs have given receipts, so nothing is verified")
        elif end_ns is not None and (strangers := self.stores.strangers(headers, self.options)):
            messages.append(f"no HOP is of domain {min(strangers)!r}; check --sla and --as")
        self._spots = blind_spots(self.stores, headers, findings, end_ns) if findings else ()
        if self._spots:
            messages.append(
                "only part of the path is covered, and collusion can hide in the rest: "
                + "; ".join(self._spots)
            )
        messages += findings.warnings if findings and end_ns is not None else ()
        for message in messages:
            if message not in self._warned:
                log.warning("%s", message)
        self._warned = set(messages)

    async def once(self, keeping: Keeping | None) -> Findings | None:
        """Verifies all that the stores hold as one period. Fills a ledger too, if one is given."""
        stores, options = self.stores, self.options
        headers = await self._call(stores.newest)
        verified = await self._call(stores.verify, headers, options)
        findings = await self._call(verified.verification.findings) if verified else None
        if verified and findings and self._notifier:
            for finding in sorted(findings.inconsistencies, key=lambda each: each.start_ns):
                await self._notifier.post(finding, verified.sources, verified.headers, options)
        self._warn(headers, findings, None)
        if keeping:
            async with self.keeping(keeping) as keeper:
                await self._call(keeper.fill, stores, options, time.time_ns())
                for case in await self._call(keeper.cases, stores):
                    await self._pursue(keeper, case)
        return findings

    async def _pursue(self, keeper: Keeper, case: Case) -> None:
        notifier, dispute = self._notifier, case.dispute
        if notifier:
            await notifier.post(
                dispute.first, case.sources, case.headers, case.options, until_ns=dispute.end_ns
            )
        elif case.needs_evidence:
            log.warning("inconsistent: %s", dispute.first.message)
        if case.needs_evidence:
            evidence = await case.evidence(notifier.client if notifier else None)
            await self._call(keeper.keep_evidence, case, evidence)

    def _failed(self, error: Exception) -> float:
        """Peers' receipts go in here, and none may be able to stop the collecting."""
        self._failures += 1
        log.error("cannot verify: %s", error, exc_info=not isinstance(error, InputError))
        return _PAUSE_AFTER_FAILURE_S

    @property
    def _poll_s(self) -> float:
        return min(self._pace.interval_ns, _POLL_NS) / 1e9

    async def _keep_recording(self, keeper: Keeper) -> None:
        set_aside_survivors()
        while True:
            began = time.monotonic()
            try:
                advanced = await self._call(
                    keeper.advance, self.stores, self.options, time.time_ns()
                )
                if advanced:
                    await self._call(gc.collect)
                self._warn(keeper.headers, keeper.window, keeper.window_end_ns)
                rest_s = 0 if advanced else max(self._poll_s, _REST * (time.monotonic() - began))
                self._failing = False
            except Exception as error:
                self._failing, rest_s = True, self._failed(error)
            await asyncio.sleep(rest_s)

    async def _keep_pursuing(self, keeper: Keeper) -> None:
        """Apart from the recording, since a peer may be slow to cut its evidence down."""
        while True:
            await asyncio.sleep(self._poll_s)
            cases = []
            try:
                cases = await self._call(keeper.cases, self.stores)
            except Exception as error:
                await asyncio.sleep(self._failed(error))
            for case in cases:
                try:
                    await self._pursue(keeper, case)
                except Exception as error:
                    self._failed(error)

    async def forever(self, keeper: Keeper) -> None:
        await asyncio.gather(self._keep_recording(keeper), self._keep_pursuing(keeper))

    def metrics(self) -> Iterator[Metric]:
        keeper = self._keeper
        window = keeper.window if keeper and not self._failing else None
        yield lag_metric(keeper.headers.values() if keeper else ())
        yield from round_metrics(
            window,
            partial_coverage=window is None or bool(self._spots),
            judged_ns=keeper.window_end_ns if keeper else 0,
            failures=self._failures + (keeper.failures if keeper else 0),
        )
        yield from figure_metrics(keeper.figures if keeper else Figures())
