"""Takes a region's rounds through the balance, the delays and the audits.

Memory grows with the region's paths, and not with its period.
"""

from collections.abc import Sequence

import numpy as np

from vpm.protocol.records import Array, Direction
from vpm.verify.delay.groups import weigh_unexplained
from vpm.verify.delay.listed import Stretch
from vpm.verify.delay.matching import Matcher
from vpm.verify.findings import Kind
from vpm.verify.loss.slow import SLOWEST_NS
from vpm.verify.loss.straggling import Straggling
from vpm.verify.loss.ticks.books import Books
from vpm.verify.loss.ticks.cells import Cells, member_bits
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.network.method import Ticks
from vpm.verify.options import Mergeable
from vpm.verify.pair import compare
from vpm.verify.paths import BACKWARD, Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.region.claims import Claims
from vpm.verify.region.memory import Memory
from vpm.verify.region.pairs import Pairs
from vpm.verify.region.recording import Recorder
from vpm.verify.region.rounds import Round
from vpm.verify.region.task import Task
from vpm.verify.region.timing import Timing
from vpm.verify.region.ways import Ways
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans
from vpm.verify.tally import Count


class Balancing:
    """`feeds` and `paths` are those of the region's Rounds, or copies that follow them."""

    def __init__(self, task: Task, ticks: Ticks, feeds: Sequence[Feed], paths: Paths) -> None:
        region, self._tick_ns = task.region, ticks.tick_ns
        lines = [task.timelines[hop] for hop in region.members]
        self._region, self._mesh = region, ticks.pair is None
        self.feeds, self._paths = feeds, paths
        self.pairs = Pairs(task, ticks, self.feeds, self._paths)

        link = region.kind == Kind.LINK
        max_diff_ns = max(run.hop.max_diff_ns for line in lines for run in line.runs)
        self._lags = Lags(ticks.window_ns, max_diff_ns if link else 0)
        sides = np.ones((len(lines), 2), bool) if self._mesh else np.eye(2, dtype=bool)
        self._books = Books(
            *(self.feeds, self._paths, self._lags, self.pairs.whole.slow, ticks.tick_ns, sides),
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
        self._straggling = Straggling(self.pairs.whole)
        self._bits = member_bits(len(lines))
        self.has_own = False
        self.claims = Claims(self.pairs.new_tally(), declared=region.prefixes is not None)

    def take(self, read: Round) -> None:
        """Uses it up, so that no round is held while the next is read."""
        self._enter(read)
        paired, read.rows, read.lists, read.paired = read.paired, [], [], []
        self._settle([self._matcher.read(each) for each in paired], read.until)
        if read.until == FOREVER:
            self._finish()

    def _finish(self) -> None:
        signs = self._paths.signs
        sampled = signs["lowest"] < signs["highest"]
        spread = int((signs["highest"][sampled] - signs["lowest"][sampled]).max(initial=0))
        for context in self.pairs.contexts.values():
            context.spread = spread
            weigh_unexplained(context)
        for index, path in self._paths.states.made.items():
            path.gained = self.recorder.judge.gains(index) or index in self.pairs.whole.slow.paths

    def _enter(self, read: Round) -> None:
        books = self._books
        books.rows += read.rows
        books.cuts += read.cuts
        books.doubts += read.doubts
        for listed in read.lists:
            books.lists.add(*listed)
        for edge, outermost in (books.start, read.heads), (books.end, read.tails):
            edge.listed += () if edge.done else outermost
        for ends in read.ends:
            self._ways.add(*ends)
        for claim in read.claims:
            self.claims.add(*claim)
        self.has_own |= read.has_own
        self.pairs.rest.counts[Count.OWN] += read.own_packets
        self._timing.untimed += read.untimed
        for each in read.untimed:
            columns = each.member, each.side, each.path, each.start, each.end
            for member, side, owner, *span in zip(*map(np.ndarray.tolist, columns), strict=True):
                thinned = self.pairs.thinned[member, side]
                thinned.setdefault(owner, Spans(compare.MAX_THINNED_SPANS)).add(*span)

    def _settle(self, stretches: Sequence[Stretch], until: int) -> None:
        ways = self._ways.settle(self._books.held)
        for stretch in stretches:
            self._lags.add(*stretch.lags(ways, self._paths.signs, self._lags.followed))
            stretch.count_strangers(ways, self._paths.signs)
            self._straggling.read(stretch)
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
        judged -= SLOWEST_NS * (self._region.kind != Kind.LINK)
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
