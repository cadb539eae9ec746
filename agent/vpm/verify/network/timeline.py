"""When one HOP was observing, and how it was tuned, from its headers.

Steps of the HOP's clock are undone, so that its times never go back and its offset from another
HOP stays the same. Such times are called steady; `Run.shift` turns them back.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import reduce
from typing import Self

from msgspec.structs import replace

from vpm.protocol.batch import ClockState, Header, Hop, Source
from vpm.protocol.errors import InputError
from vpm.protocol.pipeline import BATCH_NS
from vpm.protocol.records import Direction
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, SECOND, Spans

# A capture file marks a silence longer than this as a step, though its clock may be right.
LONGEST_UNDONE_STEP_NS = 3601 * SECOND
LARGE_STEP_NS = SECOND // 4
# For this long around a step the clock was, or is, off by that step.
STEP_SHADOW_NS = 900 * SECOND
MAX_LISTED_GAPS = 100
MAX_NAMED_BYPASSES = 8
# Keeps every sum of times inside 64 bits.
MAX_SHIFT_NS = 2**61
# Around a change of prefix table, a packet may be on its path by either.
BEFORE_NEW_TABLE_NS, AFTER_NEW_TABLE_NS = SECOND, 2 * SECOND
_CLOCK_SPAN_NS = 3600 * SECOND
_UNSTATED = ClockState()


@dataclass
class Run:
    hop: Hop
    name: int
    start: int
    end: int
    # Steady time is the HOP's own less this.
    shift: int


class Timeline:
    def __init__(self, source: Source, first_shift: int = 0) -> None:
        self.source_name, self._first_shift = source.name, first_shift
        self.runs: list[Run] = []
        # Where packets may be missing from the receipts, by reason.
        self.unknown: defaultdict[Reason, Spans] = defaultdict(Spans)
        # The part of that in which the lists around ticks may be wrong too.
        self.unwatched: defaultdict[Reason, Spans] = defaultdict(Spans)
        self.overflows, self.step_shadows = Spans(), Spans()
        # When packets may have been taken between the link and this HOP.
        self._preempted = Spans()
        self.gaps: list[tuple[int, int, str]] = []
        # When its machine may have forwarded by interfaces with no HOP, some of their names, and
        # whether its agent always looked for that.
        self.bypassed, self.bypasses, self.knows_bypasses = Spans(), set[str](), True
        self.large_step = False
        # That of the packets whose direction its receipts do not give, where other HOPs show it.
        self.direction = Direction.UNKNOWN
        self.steps = self.batches = 0
        # The worst that it stated of its clock, by the hour and the clock's name.
        self._clocks: dict[tuple[int, str | None], ClockState] = {}
        # By HOP, the domains that the reader's cards give.
        self.cards: Mapping[int, str] = getattr(source, "owners", {})
        self._table_times: list[int] = []
        self._table_ids: list[str] = []
        previous = None
        for header in source.headers():
            self._add(header, previous)
            previous = header
            self.batches += 1
        if previous is None and (problems := source.problems()):
            raise InputError(f"{source.name} holds no usable receipts: {problems[0].message}")
        if previous is None:
            raise InputError(
                f"{source.name} holds no receipts; let its agent run for ten seconds, or stop it"
            )
        self.hop, self.replayed, self.final = previous.hop, previous.replayed, previous.final
        self.start, self.end = self.runs[0].start, self.runs[-1].end
        broke_off = self.unknown[Reason.GAP].overlaps(self.end - 1, self.end)
        self.whole_end = previous.whole_stream and previous.final and not broke_off
        self.tables = set(self._table_ids)
        self.run_starts = [run.start for run in self.runs]

    def _add(self, header: Header, previous: Header | None) -> None:
        if previous is None:
            self.whole_start = header.whole_stream and header.part == 0
            start = header.start_ns - self._first_shift
            self.runs.append(Run(header.hop, header.run_ns, start, start, self._first_shift))
        elif header.hop.hop_id != previous.hop.hop_id:
            raise InputError(
                f"{self.source_name} holds receipts of HOPs {previous.hop.hop_id} and "
                f"{header.hop.hop_id}; give each HOP its own store"
            )
        elif begins_run(header, previous):
            self._begin_run(header, previous)
        run = self.runs[-1]
        run.end = max(run.end, header.end_ns - run.shift)
        key = run.end // _CLOCK_SPAN_NS, header.clock.name
        self._clocks[key] = header.clock.worse(self._clocks.get(key, header.clock))
        for start, end, reason in header.gaps:
            self.add_gap(start - run.shift, max(start, end) - run.shift, Reason.GAP, reason)
        for start, end, reason in header.link_gaps:
            span = start - run.shift, max(start, end) - run.shift
            self._preempted.add(*span)
            self._list_gap(*span, reason)
        self.knows_bypasses &= header.bypasses is not None
        for start, end, name in header.bypasses or ():
            self.bypassed.add(start - run.shift, max(start, end) - run.shift)
            if len(self.bypasses) < MAX_NAMED_BYPASSES:
                self.bypasses.add(name)
        for start, end in header.overflows:
            self.overflows.add(start - run.shift, max(start, end) - run.shift)
        if self._table_ids[-1:] != [header.table_id]:
            start = max(header.start_ns - run.shift, run.start, *self._table_times[-1:])
            if self._table_ids:
                self.unknown[Reason.PREFIX_TABLES].add(
                    start - BEFORE_NEW_TABLE_NS, start + AFTER_NEW_TABLE_NS
                )
            self._table_times.append(start)
            self._table_ids.append(header.table_id)

    def _begin_run(self, header: Header, previous: Header) -> None:
        last = self.runs[-1]
        step = header.clock_step_ns
        shift = last.shift + (step if step <= LONGEST_UNDONE_STEP_NS else 0)
        overlap = max(0, last.end - (header.start_ns - shift))
        shift -= overlap
        if abs(shift) > MAX_SHIFT_NS:
            raise InputError(
                f"{self.source_name} has a clock that jumps by centuries; leave it out"
            )
        start = header.start_ns - shift
        if step or overlap:
            self.steps += 1
            self.large_step |= max(abs(step), overlap) > LARGE_STEP_NS
            self.step_shadows.add(last.end - STEP_SHADOW_NS, start + STEP_SHADOW_NS)
            self.add_gap(
                last.end, start, Reason.GAP, f"the clock stepped by {(step - overlap) / 1e9:g} s"
            )
        elif previous.final:
            self.add_gap(last.end, start, Reason.GAP, "the agent was stopped")
        if not previous.final:
            settled = min(previous.settled_ns - last.shift, start)
            self.add_gap(
                settled,
                start,
                Reason.GAP,
                "the agent ended without closing its aggregates",
                last.end,
            )
        self.runs.append(Run(header.hop, header.run_ns, start, start, shift))

    def add_gap(
        self, start: int, end: int, reason: Reason, words: str, watched_until: int = -FOREVER
    ) -> None:
        """Up to `watched_until`, only the aggregates that were still open are lost."""
        self.unknown[reason].add(start, end)
        self.unwatched[reason].add(min(max(start, watched_until), end), end)
        self._list_gap(start, end, words)

    def _list_gap(self, start: int, end: int, words: str) -> None:
        if (
            self.gaps
            and self.gaps[-1][2] == words
            and self.gaps[-1][0] <= start <= self.gaps[-1][1]
        ):
            start, end = self.gaps[-1][0], max(end, self.gaps.pop()[1])
        if len(self.gaps) < MAX_LISTED_GAPS:
            self.gaps.append((start, end, words))

    def copy(self) -> Self:
        """One to which a reader may add the gaps that it finds."""
        twin = copy(self)
        twin.unknown, twin.gaps = deepcopy(self.unknown), list(self.gaps)
        twin.unwatched = deepcopy(self.unwatched)
        return twin

    def across_link(self) -> Self:
        """The same, for a comparison that includes the HOP's link."""
        twin = self.copy() if self._preempted else self
        for span in zip(self._preempted.starts, self._preempted.ends, strict=True):
            twin.unknown[Reason.GAP].add(*span)
            twin.unwatched[Reason.GAP].add(*span)
        return twin

    def run_at(self, time: int) -> Run:
        return self.runs[max(0, bisect_right(self.run_starts, time) - 1)]

    def clock(self, start: int, end: int) -> ClockState:
        """What holds for all of a period."""
        hours = range(start // _CLOCK_SPAN_NS, (end + BATCH_NS) // _CLOCK_SPAN_NS + 1)
        states = [state for (hour, _), state in self._clocks.items() if hour in hours] or [
            _UNSTATED
        ]
        # A restart of the machine renames the clock, for all of its HOPs alike.
        names = sorted({state.name or "" for state in states})
        name = " ".join(names) if all(names) else None
        return replace(reduce(ClockState.worse, states), name=name)

    def table_at(self, time: int) -> str:
        return self._table_ids[max(0, bisect_right(self._table_times, time) - 1)]

    def why_unknown(self, start: int, end: int) -> Reason | None:
        """Why packets of this period, between the first run's start and the last one's end, may be
        missing from the receipts."""
        for reason, spans in self.unknown.items():
            if spans.overlaps(start, end):
                return reason
        return None

    def unobserved(self, grace: int = 0) -> Spans:
        """With `grace`, the HOP is taken to have looked for that long before and after its runs,
        and always if it says that it saw a whole stream."""
        spans = Spans()
        if not (grace and self.whole_start):
            spans.add(-FOREVER, self.start - grace)
        if not (grace and self.whole_end):
            spans.add(self.end + grace, FOREVER)
        for reason in Reason.GAP, Reason.MISSING:
            for span in zip(self.unknown[reason].starts, self.unknown[reason].ends, strict=True):
                spans.add(*span)
        return spans


def timeline_from(source: Source, time_ns: int | None) -> Timeline:
    """One whose steady time is the HOP's own at this time, or else at its first batch."""
    line = Timeline(source)
    if time_ns is None:
        return line
    then = next((run for run in line.runs if run.end + run.shift > time_ns), line.runs[-1])
    return Timeline(source, -then.shift) if then.shift else line


def begins_run(header: Header, previous: Header) -> bool:
    return (
        header.run_ns != previous.run_ns
        or header.part <= previous.part
        or header.hop != previous.hop
        or header.start_ns < previous.end_ns
    )
