"""Streams two HOPs' receipts through the join. Memory grows with their paths, not their period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vpm.protocol.batch import Source
from vpm.protocol.causes import MEANINGS, cause_of
from vpm.protocol.facts import END_MASK, IDLE_NS
from vpm.protocol.receipts import End
from vpm.protocol.records import ApartKind, Array
from vpm.verify.audits.suite import Audits
from vpm.verify.columnar import joined
from vpm.verify.delay.groups import weigh_unexplained
from vpm.verify.delay.listed import Stretch
from vpm.verify.delay.matching import LOOK_AHEAD_NS, Matcher
from vpm.verify.delay.stragglers import Stragglers
from vpm.verify.delay.weighting import count_markerless, weigh, weigh_unsampled
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts.edges import Edge
from vpm.verify.loss.cuts.join import Piece
from vpm.verify.loss.cuts.judge import Judge
from vpm.verify.loss.cuts.other_causes import END, START
from vpm.verify.loss.straggling import Straggling
from vpm.verify.network.plan import Pair
from vpm.verify.network.routes import Routes
from vpm.verify.network.survey import survey
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options
from vpm.verify.pair.context import Context
from vpm.verify.paths import Paths, PathState
from vpm.verify.reading.decoded import Chunk
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import Reason, Why
from vpm.verify.seams import NO_FENCES, Fences
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, ROUNDING_NS, SECOND, Spans
from vpm.verify.tally import Tally
from vpm.verify.verdicts.accusations import Accusations, Discards

# The receipts that are read before each round of comparing.
ROUND_BYTES = 2 << 20
# What a batch counts for besides its leaves, so that empty ones fill a round too.
BATCH_BYTES = 256
ROUND_NS = 1800 * SECOND
MAX_THINNED_SPANS = 64

_PIECE_FIELDS = [*Piece._fields[:10], "window", "after", "leaf"]


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """All that is needed to compare one pair, wherever that runs."""

    pair: Pair
    sources: tuple[Source, Source]
    timelines: tuple[Timeline, Timeline]
    options: Options
    # By side: what that HOP's link discredits, and by how much its steady time is ahead there.
    discards: Sequence[tuple[Discards, int]] = ()
    routes: Routes | None = None
    fences: Fences = NO_FENCES


class Timer(Protocol):
    """Reads the delays of two HOPs that give every packet a class of evidence."""

    def take(self, side: int, chunk: Chunk, owners: Array) -> None: ...

    def advance(self, stretches: Sequence[Stretch], until: int) -> None: ...


def compare(task: Task, timer: Callable[[Context], Timer] | None = None) -> Context:
    comparison = _Comparison(task, timer)
    comparison.run()
    return comparison.context


def _doubt(path: PathState, side: int, start: int, end: int, why: Why) -> None:
    if why not in path.doubts:
        path.doubts[why] = Spans(MAX_THINNED_SPANS), Spans(MAX_THINNED_SPANS)
    path.doubts[why][side].add(start, end)


class _Comparison:
    def __init__(self, task: Task, timer: Callable[[Context], Timer] | None) -> None:
        found = survey(task.pair, task.sources, task.timelines)
        a, b = task.timelines
        feeds = Feed(task.sources[0], a.copy()), Feed(task.sources[1], b.copy(), found.offset)
        period = min(a.start, b.start - found.offset), max(a.end, b.end - found.offset)
        paths = Paths(found.forward, task.options)
        forward, backward = (Tally(*period, task.options, paths.fits) for _ in range(2))
        self.context = Context(
            pair=task.pair,
            options=task.options,
            survey=found,
            feeds=feeds,
            paths=paths,
            tallies=(forward, backward),
            accusations=Accusations(lambda *span: [feed.sequences(*span) for feed in feeds]),
            discards=[
                (discards, feed.offset - ahead)
                for (discards, ahead), feed in zip(task.discards, feeds, strict=False)
                if discards
            ],
            routes=task.routes,
            fences=task.fences,
        )
        self._matcher, self._judge = Matcher(self.context), Judge(self.context)
        self._audits, self._timer = Audits(self.context), timer(self.context) if timer else None
        self._active: dict[int, PathState] = {}
        self._stragglers = Stragglers(), Stragglers()
        self._straggling = Straggling(self.context)

    def run(self) -> None:
        feeds = self.context.feeds
        size, began = 0, min(feed.end for feed in feeds)
        while reading := [side for side in (0, 1) if not feeds[side].done]:
            side = min(reading, key=lambda side: feeds[side].end)
            if size >= ROUND_BYTES or feeds[side].end - began > ROUND_NS:
                settled = min(feeds[each].settled for each in reading)
                timed = min(feeds[each].timed for each in reading)
                until = (timed if self._timer else feeds[side].end) - LOOK_AHEAD_NS
                self._round(until, min(until, settled - LONGEST_DELAY_NS))
                size, began = 0, feeds[side].end
            if chunk := feeds[side].read():
                self._take(side, chunk)
                size += chunk.size + BATCH_BYTES
        self._round(FOREVER, FOREVER)
        self._judge.finish()
        weigh_unexplained(self.context)

    def _round(self, until: int, frontier: int) -> None:
        stretches = []
        for stretch in self._matcher.advance(until):
            if self._timer:
                stretches.append(stretch)
            else:
                weigh(self.context, stretch, self._stragglers)
            self._count_strangers(stretch)
            self._straggling.read(stretch)
            self._audits.check(stretch)
        for path in self._active.values():
            self._judge.advance(path, frontier)
        for index, path in list(self._active.items()):
            self._judge.release(path, frontier)
            if not (path.held or path.recent or any(path.join.waiting)):
                del self._active[index]
        self.context.judged = self._judge.hand_over()
        self._audits.resolve(until, frontier)
        if self._timer:
            self._timer.advance(stretches, until)
        else:
            weigh_unsampled(self.context)
            count_markerless(self.context)

    def _count_strangers(self, stretch: Stretch) -> None:
        signs = self.context.paths.signs
        for side, listed in enumerate(stretch.sides):
            down = listed.inside & (signs["way"][listed.path].clip(0) != side)
            np.add.at(signs["strangers"], listed.path[down], np.where(listed.missing[down], 1, -1))

    def _take(self, side: int, chunk: Chunk) -> None:
        context, columns = self.context, chunk.columns
        numbers = context.paths.number(side, chunk.keys)
        states = context.paths.states
        if self._timer:
            self._timer.take(side, chunk, numbers)
        if len(columns.samples):
            samples = joined([columns.samples])
            samples["leaf"] = numbers[samples["leaf"]]
            self._matcher.add(side, side, samples)
        for start, end, leaf, _ in columns.thinned.tolist():
            context.thinned[side].setdefault(int(numbers[leaf]), Spans(MAX_THINNED_SPANS)).add(
                start, end
            )
        for start, end, leaf, cause in columns.doubts.tolist():
            _doubt(states[numbers[leaf]], side, start, end, MEANINGS[cause_of(cause)])
        if apart := chunk.apart:
            owners = context.paths.number(side, apart.keys)
            spans = apart.columns.aggregates[["leaf", "first_ns", "last_ns"]]
            for leaf, start, end in spans.tolist():
                own = apart.columns.leaves["apart"][leaf] == ApartKind.OWN
                if not own or context.pair.kind == Kind.DOMAIN:
                    _doubt(states[owners[leaf]], side, start, end, Reason.APART)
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
        times, (floor, ceiling) = aggregates["first_ns"] + feed.offset, self.context.fences
        fenced = ((times < floor) | (times >= ceiling)).tolist()
        rows = zip(aggregates[_PIECE_FIELDS].tolist(), aggregates["sketch"], fenced, strict=True)
        for (*fields, window, after, leaf), *rest in rows:
            path = paths[leaf]
            piece = Piece._make([*fields, ids[window : window + fields[-1] + 1 + after], *rest])
            if piece.first_ns <= start:
                outermost[START, side] = path, piece.first & 0xFFFFFFFF, piece.first_ns
            if piece.last_ns >= end - 2 * ROUNDING_NS:
                outermost[END, side] = path, piece.last & 0xFFFFFFFF, -piece.last_ns
            if path.wanted:
                path.join.add(side, piece)
                idle = piece.flags & END_MASK == End.IDLE.value
                path.reported[side] = piece.last_ns + IDLE_NS * idle
                self._active[path.index] = path
