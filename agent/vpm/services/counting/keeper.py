"""The one loop: verifies each period, records it in the ledger, and reads the figures back.

The ledger is all the state that there is, and a period is one transaction of it. So a crash at any
moment loses and doubles nothing.
"""

import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from vpm.ledger import DEFAULT_MAX_BYTES, Budget, Ledger
from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.services.counting import reviews
from vpm.services.counting.disputes import Case
from vpm.services.counting.figures import Figures
from vpm.services.counting.orders import Keeping
from vpm.services.counting.schedule import BLOCK_NS, MAX_BACKLOG_NS, Outlook, Period, Schedule
from vpm.services.counting.stores import Stores, Verified, held_from_ns, repeated_times, round_up
from vpm.services.counting.summary import summarise
from vpm.store.checked import Checked
from vpm.store.files import make_directory
from vpm.verify.findings import Findings
from vpm.verify.options import Options, SlaTerm
from vpm.verify.spans import FOREVER

log = logging.getLogger(__name__)

# A month's budgets take long to read, so they get at most this share of the time.
_BUDGETS_SHARE = 0.02
# A fill makes about this many periods, if they can be that long and that short.
_FILLED_PERIODS = 120


class Keeper:
    """One thread calls its methods. Any may read its attributes."""

    def __init__(self, keeping: Keeping, *, wait_ns: int, window_ns: int) -> None:
        """`window_ns` is what the gauges describe, and how far back a new ledger begins."""
        make_directory(keeping.folder, 0o750)
        self._ledger = Ledger(keeping.file, max_bytes=keeping.max_bytes or DEFAULT_MAX_BYTES)
        self._schedule, self._wait_ns, self._window_ns = Schedule(wait_ns), wait_ns, window_ns
        span = self._ledger.span()
        self._next_ns: int | None = span[1] if span else None
        self._awaiting = self._ledger.awaiting()
        # By HOP: the end of the last period for which its receipts were of no use.
        self._tried_ns: dict[int, int] = {}
        # Each is of HOPs, with the starts of awaiting periods.
        self._cut_short: set[tuple[int, int]] = set()
        self._left_out: set[tuple[int, int]] = set()
        # The stretch whose disputes have not been handed out since they last changed.
        self._changed = (span[1] - MAX_BACKLOG_NS, span[1]) if span else None
        self._sought: set[object] = set()
        self._budgets: Sequence[tuple[SlaTerm, Budget]] = ()
        self._budgets_due, self._budgets_stale = 0.0, False
        self._seen: object = None
        self.options, self.figures, self.failures = Options(), Figures(), 0
        self.headers: dict[Path, Header] = {}
        self.window: Findings | None = None
        self.window_end_ns = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._ledger.close()

    def advance(self, stores: Stores, options: Options, now_ns: int) -> bool:
        """Records a new period and revises an old one, if there are any. Returns whether so."""
        outlook = self._look(stores, options, now_ns)
        advanced = False
        if outlook.domains:
            start_ns = self._start_ns(outlook)
            advanced = self._step(stores, outlook, outlook.following(start_ns))
        seen = [(each.name, list(each.headers)) for each in outlook.domains], self.options
        if advanced or seen != self._seen:
            self._budgets_stale = True
        if advanced or seen != self._seen or (self._budgets_stale and self._budgets_are_due()):
            self._read_back(outlook)
            self._seen = seen
        return advanced

    def fill(self, stores: Stores, options: Options, now_ns: int) -> None:
        """Records all that the stores hold, from where the ledger ends."""
        outlook = self._look(stores, options, now_ns)
        if not outlook.domains:
            return
        first_ns = max(held_from_ns(self.headers), options.start_ns or -FOREVER)
        first_ns -= first_ns % outlook.common_step_ns
        span = self._ledger.span()
        if span and first_ns < span[0] - BLOCK_NS:
            log.warning("receipts from before the ledger's first period are not added to it")
        self._next_ns = max(first_ns, self._next_ns or first_ns)
        wanted_ns = min(BLOCK_NS, (outlook.reach_ns - first_ns) // _FILLED_PERIODS)
        lengths = range(outlook.step_ns, BLOCK_NS + 1, outlook.step_ns)
        length_ns = next(each for each in lengths if each >= wanted_ns and not BLOCK_NS % each)
        while self._step(stores, outlook, outlook.following(self._next_ns, length_ns)):
            pass

    def cases(self, stores: Stores) -> list[Case]:
        """The disputes that began or grew since the last call."""
        changed, self._changed, cases = self._changed, None, []
        stores_of = {header.hop.hop_id: store for store, header in self.headers.items()}
        # Evidence is gathered on other threads, which must not share the loop's cache.
        stores = replace(stores, checked=Checked())
        sought, self._sought = self._sought, set() if changed else self._sought
        for dispute in self._ledger.disputes(*changed) if changed else ():
            first = dispute.first
            hops = {first.from_hop, first.to_hop, *first.hops}
            if hops <= stores_of.keys():
                around = Options(start_ns=first.start_ns, end_ns=first.end_ns)
                sources = {hop: stores.source(stores_of[hop], around, 0) for hop in hops}
                headers = {hop: self.headers[stores_of[hop]] for hop in hops}
                needed = not dispute.has_evidence and dispute.id not in sought
                cases.append(Case(dispute, needed, sources, headers, self.options))
                self._sought.add(dispute.id)
        return cases

    def keep_evidence(self, case: Case, evidence: bytes | None) -> None:
        if not (evidence and self._ledger.keep_evidence(case.dispute.id, evidence)):
            log.warning("no evidence of a dispute fits the ledger; vpm evidence write can save it")

    def _look(self, stores: Stores, options: Options, now_ns: int) -> Outlook:
        before, self.headers = self.headers, stores.newest()
        for store, header in self.headers.items():
            known_ns = before[store].run_ns if store in before else None
            if header.run_ns != known_ns and (repeated := repeated_times(store, known_ns)):
                self._ledger.note_repeats(header.hop.hop_id, repeated)
        options = stores.trusting(self.headers, options)
        if options != self.options:
            self.options, self._tried_ns, self._budgets_due = options, {}, 0
        return self._schedule.look(stores, self.headers, options, now_ns)

    def _start_ns(self, outlook: Outlook) -> int:
        beginning_ns = outlook.beginning_ns(self._window_ns, self._wait_ns)
        if self._next_ns is None:
            return beginning_ns
        if self._next_ns > outlook.now_ns + MAX_BACKLOG_NS:
            log.warning("the ledger was written by a clock that was far ahead; going on")
            self._next_ns = beginning_ns
        elif self._next_ns < outlook.reach_ns - MAX_BACKLOG_NS - BLOCK_NS:
            log.warning("the ledger is over a day behind; older periods are left out of it")
            self._next_ns = round_up(outlook.reach_ns - MAX_BACKLOG_NS, BLOCK_NS)
        return self._next_ns

    def _step(self, stores: Stores, outlook: Outlook, following: Period | None) -> bool:
        if following:
            self._record(stores, following)
            self._next_ns = following.end_ns
        known = self._tried_ns, self._cut_short, self._left_out
        if revision := outlook.revision(self._awaiting, *known):
            self._record(stores, revision)
        if (following or revision) and self._next_ns is not None:
            due = reviews.of_queues(self._ledger, outlook, self._awaiting, self._next_ns)
            self._review(stores, due)
        return bool(following or revision)

    def _record(self, stores: Stores, period: Period) -> None:
        verified, spoilt = self._verify(stores, period)
        awaited, end_ns = sorted(period.awaited | spoilt), period.end_ns
        if verified and self._ledger.record(verified.verification, awaited=awaited):
            self._review(stores, reviews.of_block(period, self._ledger.undated()))
        else:
            spoilt = {header.hop.hop_id for header in period.headers.values()}
        self._tried_ns |= {hop: max(end_ns, self._tried_ns.get(hop, end_ns)) for hop in spoilt}
        self._ledger.receipts_from(held_from_ns(self.headers, 2 * BLOCK_NS))
        self._follow(period)
        starts = {each[0] for each in self._awaiting}
        self._cut_short = {each for each in self._cut_short | period.cut_short if each[1] in starts}
        others = starts - {period.start_ns}
        self._left_out = {each for each in self._left_out if each[1] in others}
        heard = {header.hop.hop_id for header in self.headers.values()}
        self._left_out |= {(hop, period.start_ns) for hop in heard - period.hops}

    def _review(self, stores: Stores, due: Iterable[reviews.Review]) -> None:
        for period, settled in due:
            if period and (longer := self._verify(stores, period)[0]):
                self._ledger.review(longer.verification)
                self._follow(period)
            if settled:
                self._ledger.forget_undated(settled)

    def _follow(self, written: Period) -> None:
        self._awaiting = self._ledger.awaiting()
        start_ns, end_ns = self._changed or (written.start_ns, written.end_ns)
        self._changed = min(start_ns, written.start_ns), max(end_ns, written.end_ns)

    def _verify(self, stores: Stores, period: Period) -> tuple[Verified | None, set[int]]:
        """With the HOPs that had to be left out: no domain's receipts may stop another's count."""
        options, failure = self._ledger.options(self.options, period.start_ns, period.end_ns), None
        trusted_last = sorted(period.domains, key=lambda each: each.name == options.as_domain)
        for out in {}, *(each.headers for each in trusted_last):
            headers = {store: each for store, each in period.headers.items() if store not in out}
            if len(headers) < 2:
                continue
            try:
                verified = stores.verify(headers, options, partly=True)
            except MemoryError:
                raise
            except Exception as error:
                failure = failure or error
                continue
            if failure:
                self.failures += 1
                log.error(
                    "left out %s: %s",
                    *(", ".join(map(stores.name, out)), failure),
                    exc_info=None if isinstance(failure, InputError) else failure,
                )
            return verified, {header.hop.hop_id for header in out.values()}
        assert failure is not None
        raise failure

    def _budgets_are_due(self) -> bool:
        return bool(self.options.sla) and time.monotonic() >= self._budgets_due

    def _read_back(self, outlook: Outlook) -> None:
        ledger, options, end_ns = self._ledger, self.options, self._next_ns
        until_ns: dict[str | None, int] = {}
        if end_ns is not None and ledger.span():
            # A month's term cannot be judged on minutes, so each is held to the window alone.
            terms = tuple(dict.fromkeys(replace(term, period="all") for term in options.sla))
            start_ns = end_ns - round_up(self._window_ns, outlook.step_ns)
            self.window = ledger.findings(
                start_ns, end_ns, sla=terms, as_domain=options.as_domain, detail="nothing"
            )
            self.window_end_ns = end_ns
            until_ns = {
                each.name: each.counted_ns(end_ns, self._awaiting) for each in outlook.domains
            }
        if not options.sla:
            self._budgets = ()
        elif self._budgets_are_due():
            began = time.monotonic()
            budgets = ledger.budgets(options.sla, options.as_domain, outlook.now_ns)
            self._budgets = list(zip(options.sla, budgets, strict=True))
            self._budgets_due = began + (time.monotonic() - began) / _BUDGETS_SHARE
            self._budgets_stale = False
        self.figures = summarise(
            outlook.domains, until_ns, ledger.totals(), self.window, self._budgets
        )
