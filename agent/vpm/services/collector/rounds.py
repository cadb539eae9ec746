"""Verifies stores as they grow: the latest window for the gauges, and each period once for the
counters."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prometheus_client.core import Metric

from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.services.collector.judge import Judgement, Schedule, judge
from vpm.services.collector.metrics import lag_metric, round_metrics
from vpm.services.counting.counter import DomainCounter
from vpm.services.counting.counts import count_metrics
from vpm.services.counting.stores import Stores, common_tick_ns, judgeable_ns, round_down
from vpm.verify.options import Options

log = logging.getLogger(__name__)

_POLL_NS = 500_000_000
_PAUSE_AFTER_FAILURE_S = 5
# However costly, the window is verified this many times as it slides past an instant.
_JUDGEMENTS_PER_WINDOW = 10
# Beyond that, it rests for this many times as long as it took.
_REST = 2


@dataclass(frozen=True, kw_only=True)
class Pace:
    interval_ns: int
    window_ns: int
    wait_ns: int


async def _nothing(judgement: Judgement) -> None:
    pass


class Rounds:
    """Its owner may replace `stores` and `options` at any time."""

    def __init__(
        self,
        stores: Stores,
        options: Options,
        pace: Pace,
        *,
        complete_ns: int | None = None,
        judged: Callable[[Judgement], Awaitable[None]] = _nothing,
        completed: Callable[[int | None], None] = lambda time_ns: None,
    ) -> None:
        """`completed` hears each new `Schedule.complete_ns`, in a thread."""
        self.stores, self.options, self._pace = stores, options, pace
        self._judged, self._completed = judged, completed
        self._schedule = Schedule(pace.window_ns, pace.wait_ns, complete_ns)
        self._counter: DomainCounter | None = None
        self._headers: dict[Path, Header] = {}
        self._latest: Judgement | None = None
        self._judged_ns = self._failures = 0
        self._last_asked: object = None
        self._due = 0.0
        self._warned: set[str] = set()

    async def _judge(self, stores: Stores, options: Options) -> Judgement | None:
        judgement = await asyncio.to_thread(judge, stores, self._headers, options)
        if judgement:
            await self._judged(judgement)
        return judgement

    def _warn_once(self, messages: Sequence[str]) -> None:
        for message in messages:
            if message not in self._warned:
                log.warning("%s", message)
        self._warned = set(messages)

    async def once(self) -> Judgement | None:
        self._headers = await asyncio.to_thread(self.stores.newest)
        judgement = await self._judge(self.stores, self.options)
        self._warn_once(_coverage_warnings(judgement))
        return judgement

    async def _round(self) -> float:
        """Returns how many seconds to rest."""
        stores, options, began, now_ns = self.stores, self.options, time.monotonic(), time.time_ns()
        headers = self._headers = await asyncio.to_thread(stores.newest)
        tick_ns = common_tick_ns(headers.values())
        settled = [
            _reach_ns(headers[each], tick_ns, now_ns) if each in headers else None
            for each in stores.directories
        ]
        schedule = replace(self._schedule)
        periods = schedule.periods(settled, now_ns, tick_ns)
        asked, longest_s = (periods, stores, options), self._pace.window_ns / 1e9
        longest_s /= _JUDGEMENTS_PER_WINDOW
        if asked == self._last_asked and began < self._due:
            return self._idle_s(began)
        # A month's term cannot be judged on minutes, so each is held to the window alone.
        terms = tuple(dict.fromkeys(replace(term, period="all") for term in options.sla))
        for start_ns, end_ns in periods:
            window = replace(options, start_ns=start_ns, end_ns=end_ns, sla=terms)
            judgement = await self._judge(stores, window)
        if periods:
            self._latest, self._judged_ns = judgement, end_ns
        self._schedule = schedule
        await asyncio.to_thread(self._completed, schedule.complete_ns)
        warnings = self._latest.findings.warnings if self._latest else []
        self._warn_once([*_coverage_warnings(self._latest), *warnings])
        self._last_asked, self._due = asked, time.monotonic() + max(longest_s, self._poll_s)
        if len(periods) > 1:
            return 0
        # Without ticks, or behind a late HOP, the window has a new end at every look.
        rest_s = _REST * (time.monotonic() - began) if tick_ns else longest_s
        return max(self._poll_s, min(rest_s, longest_s) if self._latest else 0)

    @property
    def _poll_s(self) -> float:
        return min(self._pace.interval_ns, _POLL_NS) / 1e9

    def _idle_s(self, began: float) -> float:
        """With very many stores, even a look that finds nothing new takes time."""
        return max(self._poll_s, _REST * (time.monotonic() - began))

    def _failed(self, error: Exception) -> float:
        """Peers' receipts go in here, and none may be able to stop the collecting."""
        self._failures += 1
        log.error("cannot verify: %s", error, exc_info=not isinstance(error, InputError))
        return _PAUSE_AFTER_FAILURE_S

    async def _keep_judging(self) -> None:
        while True:
            try:
                rest_s = await self._round()
            except Exception as error:
                self._latest, rest_s = None, self._failed(error)
            await asyncio.sleep(rest_s)

    async def _keep_counting(self, counter: DomainCounter) -> None:
        while True:
            try:
                began, step = time.monotonic(), (self.stores, self.options, time.time_ns())
                advanced = await asyncio.to_thread(counter.advance, *step)
                rest_s = 0 if advanced else self._idle_s(began)
            except Exception as error:
                rest_s = self._failed(error)
            await asyncio.sleep(rest_s)

    async def forever(self, counts_file: Path) -> None:
        if any(term.period != "all" for term in self.options.sla):
            log.warning(
                "vpm_sla_state holds each term to the window, not to its calendar period; "
                "for that verdict, run vpm verify --sla on the collected stores"
            )
        pace = self._pace
        self._counter = DomainCounter(counts_file, wait_ns=pace.wait_ns, history_ns=pace.window_ns)
        await asyncio.gather(self._keep_judging(), self._keep_counting(self._counter))

    def metrics(self) -> Iterator[Metric]:
        yield lag_metric(self._headers.values())
        yield from round_metrics(self._latest, self._judged_ns, self._failures)
        yield from count_metrics(self._counter.counts if self._counter else [])


def _reach_ns(header: Header, tick_ns: int, now_ns: int) -> int:
    """An agent that has stopped has said all of the period in which it did."""
    reach_ns = judgeable_ns(header)
    return min(-round_down(-reach_ns, tick_ns), now_ns) if header.final else reach_ns


def _coverage_warnings(judgement: Judgement | None) -> list[str]:
    if judgement is None:
        return ["fewer than two HOPs have given receipts, so nothing is verified"]
    if not judgement.blind_spots:
        return []
    spots = "; ".join(judgement.blind_spots)
    return [f"only part of the path is covered, and collusion can hide in the rest: {spots}"]
