"""Streams a region's receipts through the balance, the delays and the audits.

Memory grows with the region's paths, and not with its period.
"""

from dataclasses import replace

import numpy as np

from vpm.protocol.records import ApartKind, Array, Direction
from vpm.verify.delay.groups import weigh_unexplained
from vpm.verify.delay.matching import LOOK_AHEAD_NS, Matcher
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.books import Books
from vpm.verify.loss.ticks.cells import Cells, member_bits
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.network.method import Ticks
from vpm.verify.network.tables import coarser_names
from vpm.verify.options import Mergeable
from vpm.verify.pair import compare
from vpm.verify.paths import BACKWARD, Paths
from vpm.verify.reading.decoded import Chunk
from vpm.verify.reading.feed import Feed
from vpm.verify.region.claims import Claims
from vpm.verify.region.focus import find_focus
from vpm.verify.region.gathering import Gathering
from vpm.verify.region.intake import Leaves, sides_of
from vpm.verify.region.memory import Memory
from vpm.verify.region.pairs import Pairs
from vpm.verify.region.recording import Recorder
from vpm.verify.region.task import Task
from vpm.verify.region.timing import Timing
from vpm.verify.region.ways import Ways
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans
from vpm.verify.tally import Count

# How many rounds' receipts are taken at once for a period of a tick or two.
_BRIEF_ROUNDS = 6


class Balancing:
    def __init__(self, task: Task, ticks: Ticks) -> None:
        region, self._tick_ns = task.region, ticks.tick_ns
        sources = [task.sources[hop] for hop in region.members]
        lines = [task.timelines[hop] for hop in region.members]
        self._region, self._mesh = region, ticks.pair is None
        self.feeds = [
            Feed(source, line.copy()) for source, line in zip(sources, lines, strict=True)
        ]
        # Each feed, with the member that it counts for.
        self._reading = list(zip(self.feeds, range(len(lines)), strict=True)) + [
            (
                Feed(task.sources[hop], task.timelines[hop].copy(), only_apart=True),
                region.members.index(far),
            )
            for hop, far in region.inside
        ]
        self._shift_ns = max(abs(run.shift) for line in lines for run in line.runs)
        coarser = coarser_names(sources, lines)
        self._paths = Paths(ticks.survey.forward, task.options, one_way=self._mesh, coarser=coarser)
        self.pairs = Pairs(task, ticks, self.feeds, self._paths)

        link = region.kind == Kind.LINK
        max_diff_ns = max(run.hop.max_diff_ns for line in lines for run in line.runs)
        self._lags = Lags(ticks.window_ns, max_diff_ns if link else 0)
        sides = np.ones((len(lines), 2), bool) if self._mesh else np.eye(2, dtype=bool)
        self._books = Books(
            *(self.feeds, self._paths, self._lags, ticks.tick_ns, sides),
            max_diff_ns if link else None,
            marked=ticks.survey.forward is not None,
            period=task.options.period,
        )
        discards = [(each, -ahead) for each, ahead in task.discards.values() if each]
        memory = None
        if isinstance(task.options, Mergeable) and not link:
            memory = Memory(self._paths, [line.hop.hop_id for line in lines], task.options.marks)
        self.recorder = Recorder(region, self.pairs, self._books, self._lags, discards, memory)
        self._matcher, self._ways = Matcher(self.pairs.whole, self.feeds), Ways(self.pairs.whole)
        self._timing = Timing(self.pairs, self.feeds, discards)
        self._bits = member_bits(len(lines))
        # By feed: for its ordinary leaves, and for those that were counted apart.
        self._gatherings = {feed: (Gathering(), Gathering()) for feed, _ in self._reading}
        self.has_own, self._focus = False, find_focus(task, ticks)
        # Each round balances again what the last one held. For a live period that is nearly all.
        start, end = task.options.period
        self._rounds_at_once = _BRIEF_ROUNDS if end - start <= 2 * ticks.tick_ns else 1
        self.claims = Claims(self.pairs.new_tally(), declared=region.prefixes is not None)

    def run(self) -> None:
        size, done = 0, -FOREVER
        began = min(feed.end for feed in self.feeds)
        while reading := [each for each in self._reading if not each[0].done]:
            feed, member = min(reading, key=lambda each: each[0].end)
            rounds = size / max(1, compare.ROUND_BYTES * len(self.feeds) // 2)
            if rounds >= self._rounds_at_once or feed.end - began > compare.ROUND_NS:
                timed = min(each.timed for each, _ in reading) - LOOK_AHEAD_NS
                until = (timed - self._shift_ns) // self._tick_ns * self._tick_ns
                if until > done:
                    self._round(done := until)
                    size, began = 0, feed.end
            if chunk := feed.read():
                chunk = self._focus.narrowed(chunk) if self._focus else chunk
                self._gather(feed, member, chunk)
                size += chunk.size + compare.BATCH_BYTES
        self._round(FOREVER)
        signs = self._paths.signs
        sampled = signs["lowest"] < signs["highest"]
        spread = int((signs["highest"][sampled] - signs["lowest"][sampled]).max(initial=0))
        for context in self.pairs.contexts.values():
            context.spread = spread
            weigh_unexplained(context)
        for index, path in self._paths.states.made.items():
            path.gained = self.recorder.judge.gains(index)

    def _gather(self, feed: Feed, member: int, chunk: Chunk) -> None:
        (ordinary, counted), side = self._gatherings[feed], 0 if self._mesh else member
        apart, inside = chunk.apart, feed is not self.feeds[member]
        if not inside:
            for due in ordinary.add(chunk, self._paths.number(side, chunk.keys)):
                self._take(self._leaves(member, *due))
        elif apart:
            directions = apart.columns.leaves["direction"]
            apart = apart.directed(np.where(directions, directions ^ 3, 0))
        for due in counted.add(apart, self._paths.number(side, apart.keys)) if apart else ():
            self._take_apart(self._leaves(member, *due), inside)

    def _take_gathered(self) -> None:
        for feed, member in self._reading:
            ordinary, counted = self._gatherings[feed]
            for due in ordinary.flush():
                self._take(self._leaves(member, *due))
            for due in counted.flush():
                self._take_apart(self._leaves(member, *due), feed is not self.feeds[member])

    def _leaves(self, member: int, chunk: Chunk, owners: Array) -> Leaves:
        directions = chunk.columns.leaves["direction"]
        side, used = np.full(len(directions), member), np.ones(len(directions), bool)
        if self._mesh:
            side, used = sides_of(directions, self._region.entering[member])
        return Leaves(chunk, member, owners, side, used & self._paths.signs["wanted"][owners])

    def _take(self, leaves: Leaves) -> None:
        self._take_counts(leaves)
        self._ways.add(leaves)
        if len(cuts := leaves.cuts(self._tick_ns)):
            self._books.cuts.append(cuts)
        if len(leaves.chunk.columns.doubts):
            self._books.doubts.append(leaves.doubts())
        if len(leaves.chunk.columns.thinned):
            self._timing.untimed.append(untimed := leaves.untimed())
            columns = untimed.side, untimed.path, untimed.start, untimed.end
            for side, owner, start, end in zip(*(each.tolist() for each in columns), strict=True):
                thinned = self.pairs.thinned[leaves.member, side]
                thinned.setdefault(owner, Spans(compare.MAX_THINNED_SPANS)).add(start, end)
        for side, samples in leaves.samples():
            self._matcher.add(side, leaves.member, samples)

    def _take_counts(self, leaves: Leaves) -> None:
        books, runs = self._books, self.feeds[leaves.member].timeline.runs
        books.rows.append(leaves.rows(self._tick_ns))
        if len(leaves.chunk.columns.listed):
            books.lists.add(leaves.slots(self._tick_ns), leaves.chunk.columns.ids)
        for edge, sign, run in (books.start, 1, runs[0]), (books.end, -1, runs[-1]):
            if not edge.done and (listed := leaves.outermost(sign, (run.start, run.end))):
                edge.listed.append(listed)

    def _take_apart(self, leaves: Leaves, inside: bool) -> None:
        """A router's own packets cross its link and its neighbours, but not its domain."""
        chunk, member = leaves.chunk, leaves.member
        region, described = self._region, chunk.columns.leaves
        own = described["apart"] == ApartKind.OWN
        foreign = described["apart"] == ApartKind.FOREIGN
        # Those of a HOP inside come with their directions reversed.
        received = described["direction"] != (Direction.IN if inside else Direction.OUT)
        its_domain = region.kind == Kind.DOMAIN or region.members[member] in region.stand_ins
        taken = own if inside else ~own | its_domain
        self._take_counts(replace(leaves, used=leaves.used & taken, apart=True))
        if inside:
            # The neighbour may have sent these, or a third host, so they only excuse a difference.
            overheard = replace(leaves, used=leaves.used & foreign & received, apart=True)
            self._books.rows.append(overheard.rows(self._tick_ns).only_foreign())
        self.has_own |= bool((own & taken | foreign).any())
        aggregates, rest = chunk.columns.aggregates, self.pairs.rest
        times, of = aggregates["last_ns"], aggregates["leaf"]
        chosen = leaves.used[of] & (times >= rest.period[0]) & (times < rest.period[1])
        counted = chosen & (own & received & taken)[of]
        rest.counts[Count.OWN] += int(aggregates["packets"][counted].sum())
        if region.kind != Kind.LINK:
            vouches = not (inside or its_domain)
            rows = aggregates[chosen & (own & (received != vouches))[of]]
            self.claims.add(leaves.path[rows["leaf"]], rows["last_ns"], rows["packets"], vouches)

    def _round(self, until: int) -> None:
        self._take_gathered()
        stretches = list(self._matcher.advance(until))
        ways = self._ways.settle(self._books.held)
        for stretch in stretches:
            self._lags.add(*stretch.lags(ways, self._paths.signs, self._lags.followed))
            stretch.count_strangers(ways, self._paths.signs)
        entrances, exits = (
            self._books.used() if self._mesh else (self._bits[ways], self._bits[1 - ways])
        )
        settled = self._books.settle(ways, until, self._unwatched)
        self.recorder.record(settled, ways, final=until == FOREVER)
        self.claims.settle(until, self.recorder.judge.memory["ends_here"])
        self._timing.advance(stretches, until, entrances, exits)
        for stretch in stretches:
            self.pairs.audit(stretch, entrances, exits)
        judged = until - 2 * self._tick_ns - 3 * LONGEST_DELAY_NS
        self.pairs.resolve(until, until if until == FOREVER else judged)

    def _unwatched(self, cells: Cells) -> Array:
        """The cells whose packets may have passed a capture in the direction that it lacks."""
        partial = [
            feed.timeline.replayed
            and len(feed.directions) == 1
            and Direction.UNKNOWN not in feed.directions
            for feed in self.feeds
        ]
        found = np.zeros(len(cells), bool)
        if self._mesh:
            # Where entrances too are captured one way only, each HOP is taken to carry one way.
            both_ways = sum(1 << member for member, lacks in enumerate(partial) if not lacks)
            blind = [
                lacks and entering in feed.directions
                for feed, lacks, entering in zip(
                    self.feeds, partial, self._region.entering, strict=True
                )
            ]
            return np.asarray((cells.entrances & both_ways != 0) & any(blind) | all(blind))
        for side in np.flatnonzero(partial).tolist():
            forward, signs = self.pairs.whole.survey.forward, self._paths.signs.take(cells.path)
            if forward:
                found |= (signs["way"] == BACKWARD) == (
                    forward[side] in self.feeds[side].directions
                )
            else:
                found |= ~signs["seen"][:, side]
        return found
