"""Streams two HOPs' receipts past each other. Memory grows with their paths, not their period."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vpm.protocol.batch import Source
from vpm.protocol.facts import END_MASK, IDLE_NS
from vpm.protocol.receipts import End
from vpm.verify.audits import fairness
from vpm.verify.audits.link_samples import LinkAudit
from vpm.verify.audits.markers import MarkerAudit
from vpm.verify.audits.replacement import ReplacementAudit
from vpm.verify.audits.symmetry import SymmetryAudit
from vpm.verify.delay.matching import LOOK_AHEAD_NS, Matcher, Stretch
from vpm.verify.delay.weighting import count_markerless, weigh, weigh_unexplained, weigh_unsampled
from vpm.verify.findings import Kind
from vpm.verify.loss.edges import Edge
from vpm.verify.loss.join import Piece
from vpm.verify.loss.judge import Judge
from vpm.verify.loss.other_causes import END, START
from vpm.verify.network.plan import Pair
from vpm.verify.network.routes import Routes
from vpm.verify.network.survey import survey
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options
from vpm.verify.pair.context import Context
from vpm.verify.pair.paths import FORWARD, Paths, PathState
from vpm.verify.pair.tally import Tally
from vpm.verify.reading.feed import Chunk, Feed
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, ROUNDING_NS, SECOND, Spans
from vpm.verify.verdicts.accusations import Accusation, Accusations, Discards
from vpm.verify.verdicts.evidence import MaxDiffsDiffer
from vpm.verify.verdicts.outcome import Outcome, conclude

# The receipts that are read before each round of comparing.
ROUND_BYTES = 2 << 20
# What a batch counts for besides its leaves, so that empty ones fill a round too.
BATCH_BYTES = 256
ROUND_NS = 1800 * SECOND
MAX_THINNED_SPANS = 64

_PIECE_FIELDS = [*Piece._fields[:10], "window", "after", "leaf"]


class _Audit(Protocol):
    def check(self, stretch: Stretch) -> None:
        """Looks at a stretch's samples."""

    def resolve(self, frontier: int) -> None:
        """Concludes what the aggregates judged so far allow. FOREVER is the last call."""


_LINK_AUDITS: list[Callable[[Context], _Audit]] = [LinkAudit, SymmetryAudit]
_OTHER_AUDITS: list[Callable[[Context], _Audit]] = [MarkerAudit, ReplacementAudit]


@dataclass(frozen=True)
class Task:
    """All that is needed to compare one pair, wherever that runs."""

    pair: Pair
    sources: tuple[Source, Source]
    timelines: tuple[Timeline, Timeline]
    options: Options
    # By side: what that HOP's link discredits, and by how much its steady time is ahead there.
    discards: tuple[tuple[Discards, int], tuple[Discards, int]] | None = None
    routes: Routes | None = None


def compare(task: Task) -> Outcome:
    comparison = _Comparison(task)
    comparison.run()
    return conclude(comparison.context, task.sources)


class _Comparison:
    def __init__(self, task: Task) -> None:
        found = survey(task.pair, task.sources, task.timelines)
        a, b = task.timelines
        feeds = Feed(task.sources[0], a.copy()), Feed(task.sources[1], b.copy(), found.offset)
        period = min(a.start, b.start - found.offset), max(a.end, b.end - found.offset)
        self.context = Context(
            pair=task.pair,
            options=task.options,
            survey=found,
            feeds=feeds,
            paths=Paths(found.forward, task.options),
            tallies=(Tally(*period, task.options), Tally(*period, task.options)),
            accusations=Accusations(lambda *span: [feed.sequences(*span) for feed in feeds]),
            discards=[
                (discards, feed.offset - ahead)
                for (discards, ahead), feed in zip(task.discards or (), feeds, strict=False)
                if discards
            ],
            routes=task.routes,
        )
        self._matcher, self._judge = Matcher(self.context), Judge(self.context)
        kinds = _LINK_AUDITS if task.pair.kind == Kind.LINK else _OTHER_AUDITS
        self._audits = [kind(self.context) for kind in kinds]
        self._active: dict[int, PathState] = {}
        self._max_diff_checked = -FOREVER

    def run(self) -> None:
        feeds = self.context.feeds
        size, began = 0, min(feed.end for feed in feeds)
        while reading := [side for side in (0, 1) if not feeds[side].done]:
            side = min(reading, key=lambda side: feeds[side].end)
            if size >= ROUND_BYTES or feeds[side].end - began > ROUND_NS:
                settled = min(feeds[each].settled for each in reading)
                until = feeds[side].end - LOOK_AHEAD_NS
                self._round(until, min(until, settled - LONGEST_DELAY_NS))
                size, began = 0, feeds[side].end
            if chunk := feeds[side].read():
                self._take(side, chunk)
                size += chunk.size + BATCH_BYTES
        self._round(FOREVER, FOREVER)
        self._judge.finish()
        weigh_unexplained(self.context)

    def _round(self, until: int, frontier: int) -> None:
        for stretch in self._matcher.advance(until):
            weigh(self.context, stretch)
            fairness.check(self.context, stretch)
            for audit in self._audits:
                audit.check(stretch)
        for index, path in list(self._active.items()):
            self._judge.advance(path, frontier)
            if not (path.held or any(path.join.waiting)):
                del self._active[index]
        for audit in self._audits:
            audit.resolve(frontier)
        weigh_unsampled(self.context)
        count_markerless(self.context)
        self.context.judged.clear()
        if self.context.pair.kind == Kind.LINK:
            self._check_max_diff(until)

    def _take(self, side: int, chunk: Chunk) -> None:
        context, columns = self.context, chunk.columns
        numbers = context.paths.number(side, chunk.keys)
        states = context.paths.states
        if len(columns.samples):
            columns.samples["leaf"] = numbers[columns.samples["leaf"]]
            self._matcher.add(side, columns.samples)
        for start, end, leaf in columns.thinned.tolist():
            context.thinned[side].setdefault(int(numbers[leaf]), Spans(MAX_THINNED_SPANS)).add(
                start, end
            )
        for leaf in np.flatnonzero(columns.leaves["head"]["size"]).tolist():
            heads = states[numbers[leaf]].heads
            heads[side] = heads[side] or Edge.of(*columns.edge(leaf, "head"))
        for leaf in np.flatnonzero(columns.leaves["tail"]["size"]).tolist():
            ids, times = columns.edge(leaf, "tail")
            states[numbers[leaf]].tails[side] = Edge.of(ids[::-1], -times[::-1])
        if len(columns.aggregates):
            self._take_aggregates(side, chunk, [states[number] for number in numbers.tolist()])

    def _take_aggregates(self, side: int, chunk: Chunk, paths: list[PathState]) -> None:
        feed, aggregates, ids = (
            self.context.feeds[side],
            chunk.columns.aggregates,
            chunk.columns.ids,
        )
        outermost = self._judge.other_causes.outermost
        start, end = feed.timeline.start - feed.offset, feed.timeline.end - feed.offset
        rows = aggregates[_PIECE_FIELDS].tolist()
        for (*fields, window, after, leaf), sketch in zip(rows, aggregates["sketch"], strict=True):
            path = paths[leaf]
            piece = Piece._make([*fields, ids[window : window + fields[-1] + 1 + after], sketch])
            if piece.first_ns <= start:
                outermost[START, side] = path, piece.first & 0xFFFFFFFF, piece.first_ns
            if piece.last_ns >= end - 2 * ROUNDING_NS:
                outermost[END, side] = path, piece.last & 0xFFFFFFFF, -piece.last_ns
            if path.wanted:
                path.join.add(side, piece)
                idle = piece.flags & END_MASK == End.IDLE.value
                path.reported[side] = piece.last_ns + IDLE_NS * idle
                self._active[path.index] = path

    def _check_max_diff(self, until: int) -> None:
        context, since = self.context, self._max_diff_checked
        a, b = (feed.timeline for feed in context.feeds)
        offset, period = context.survey.offset, context.tallies[0].period
        for start in sorted({*a.run_starts, *(time - offset for time in b.run_starts)}):
            first, second = a.run_at(start), b.run_at(start + offset)
            span = (
                max(first.start, second.start - offset, since, period[0]),
                min(first.end, second.end - offset, until, period[1]),
            )
            if first.hop.max_diff_ns != second.hop.max_diff_ns and span[0] <= span[1]:
                evidence = MaxDiffsDiffer(first.hop.max_diff_ns / 1e6, second.hop.max_diff_ns / 1e6)
                context.accusations.add(Accusation(evidence, FORWARD, None, *span))
        self._max_diff_checked = until
