"""Reads a region's receipts into rounds: all the work that needs nothing of what was settled.

So it may run ahead of the balance, and in another process.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vpm.protocol.records import ApartKind, Array, Direction
from vpm.verify.delay.matching import LOOK_AHEAD_NS, Paired, Pairing
from vpm.verify.delay.untimed import Untimed
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.blindness import Doubts
from vpm.verify.loss.ticks.cells import Cuts, Rows
from vpm.verify.loss.ticks.lists import Slots
from vpm.verify.loss.ticks.trimming import Outermost
from vpm.verify.network.method import Ticks
from vpm.verify.network.tables import coarser_names
from vpm.verify.pair import compare
from vpm.verify.paths import Paths
from vpm.verify.reading.decoded import Chunk
from vpm.verify.reading.feed import Feed
from vpm.verify.region.focus import find_focus
from vpm.verify.region.gathering import Gathering
from vpm.verify.region.intake import Leaves, sides_of
from vpm.verify.region.task import Task
from vpm.verify.region.ways import ends_of
from vpm.verify.spans import FOREVER

# How many rounds' receipts are taken at once for a period of a tick or two.
_BRIEF_ROUNDS = 6


@dataclass(eq=False, repr=False)
class Round:
    """What was read since the last. That completes every tick up to `until`, at every HOP."""

    until: int = FOREVER
    rows: list[Rows] = field(default_factory=list)
    lists: list[tuple[Slots, Array]] = field(default_factory=list)
    cuts: list[Cuts] = field(default_factory=list)
    doubts: list[Doubts] = field(default_factory=list)
    heads: list[Outermost] = field(default_factory=list)
    tails: list[Outermost] = field(default_factory=list)
    untimed: list[Untimed] = field(default_factory=list)
    paired: list[Paired] = field(default_factory=list)
    # As `Ways.add` and `Claims.add` take them.
    ends: list[tuple[int, Array]] = field(default_factory=list)
    claims: list[tuple[Array, Array, Array, bool]] = field(default_factory=list)
    # Whether any HOP counted packets apart that its link carried, and those that its router got.
    has_own: bool = False
    own_packets: int = 0


class Rounds:
    """At each round, `feeds` and `paths` are as they were when it was complete."""

    def __init__(self, task: Task, ticks: Ticks) -> None:
        region, self._tick_ns, self._period = task.region, ticks.tick_ns, task.options.period
        sources = [task.sources[hop] for hop in region.members]
        lines = [task.timelines[hop] for hop in region.members]
        self._region, self._mesh = region, ticks.pair is None
        self._marked = bool(ticks.survey.forward)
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
        self.paths = Paths(ticks.survey.forward, task.options, one_way=self._mesh, coarser=coarser)
        self._pairing = Pairing(self.feeds, link=region.kind == Kind.LINK)
        # By feed: for its ordinary leaves, and for those that were counted apart.
        self._gatherings = {feed: (Gathering(), Gathering()) for feed, _ in self._reading}
        self._round, self._focus = Round(), find_focus(task, ticks)
        # Each round balances again what the last one held. For a live period that is nearly all.
        start, end = self._period
        self._rounds_at_once = _BRIEF_ROUNDS if end - start <= 2 * ticks.tick_ns else 1

    def __iter__(self) -> Iterator[Round]:
        size, done = 0, -FOREVER
        began = min(feed.end for feed in self.feeds)
        while reading := [each for each in self._reading if not each[0].done]:
            feed, member = min(reading, key=lambda each: each[0].end)
            rounds = size / max(1, compare.ROUND_BYTES * len(self.feeds) // 2)
            if rounds >= self._rounds_at_once or feed.end - began > compare.ROUND_NS:
                timed = min(each.timed for each, _ in reading) - LOOK_AHEAD_NS
                until = (timed - self._shift_ns) // self._tick_ns * self._tick_ns
                if until > done:
                    yield self._close(done := until)
                    size, began = 0, feed.end
            if chunk := feed.read():
                chunk = self._focus.narrowed(chunk) if self._focus else chunk
                self._gather(feed, member, chunk)
                size += chunk.size + compare.BATCH_BYTES
        yield self._close(FOREVER)

    def _close(self, until: int) -> Round:
        for feed, member in self._reading:
            ordinary, counted = self._gatherings[feed]
            for due in ordinary.flush():
                self._take(self._leaves(member, *due))
            for due in counted.flush():
                self._take_apart(self._leaves(member, *due), feed is not self.feeds[member])
        closed, self._round = self._round, Round()
        closed.until, closed.paired = until, list(self._pairing.pair_up(until))
        return closed

    def _gather(self, feed: Feed, member: int, chunk: Chunk) -> None:
        (ordinary, counted), side = self._gatherings[feed], 0 if self._mesh else member
        apart, inside = chunk.apart, feed is not self.feeds[member]
        if not inside:
            for due in ordinary.add(chunk, self.paths.number(side, chunk.keys)):
                self._take(self._leaves(member, *due))
        elif apart:
            directions = apart.columns.leaves["direction"]
            apart = apart.directed(np.where(directions, directions ^ 3, 0))
        for due in counted.add(apart, self.paths.number(side, apart.keys)) if apart else ():
            self._take_apart(self._leaves(member, *due), inside)

    def _leaves(self, member: int, chunk: Chunk, owners: Array) -> Leaves:
        directions = chunk.columns.leaves["direction"]
        side, used = np.full(len(directions), member), np.ones(len(directions), bool)
        if self._mesh:
            side, used = sides_of(directions, self._region.entering[member])
        return Leaves(chunk, member, owners, side, used & self.paths.signs["wanted"][owners])

    def _take(self, leaves: Leaves) -> None:
        self._take_counts(leaves)
        if not self._marked:
            self._round.ends += [(leaves.member, ends) for ends in ends_of(leaves)]
        if len(cuts := leaves.cuts(self._tick_ns)):
            self._round.cuts.append(cuts)
        if len(leaves.chunk.columns.doubts):
            self._round.doubts.append(leaves.doubts())
        if len(leaves.chunk.columns.thinned):
            self._round.untimed.append(leaves.untimed())
        for side, samples in leaves.samples():
            self._pairing.add(side, leaves.member, samples)

    def _take_counts(self, leaves: Leaves) -> None:
        into, runs = self._round, self.feeds[leaves.member].timeline.runs
        into.rows.append(leaves.rows(self._tick_ns))
        if len(leaves.chunk.columns.listed):
            into.lists.append((leaves.slots(self._tick_ns), leaves.chunk.columns.ids))
        for edge, sign, run in (into.heads, 1, runs[0]), (into.tails, -1, runs[-1]):
            if listed := leaves.outermost(sign, (run.start, run.end)):
                edge.append(listed)

    def _take_apart(self, leaves: Leaves, inside: bool) -> None:
        """A router's own packets cross its link and its neighbours, but not its domain."""
        chunk, member, into = leaves.chunk, leaves.member, self._round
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
            into.rows.append(overheard.rows(self._tick_ns).only_foreign())
        into.has_own |= bool((own & taken | foreign).any())
        aggregates = chunk.columns.aggregates
        times, of = aggregates["last_ns"], aggregates["leaf"]
        chosen = leaves.used[of] & (times >= self._period[0]) & (times < self._period[1])
        counted = chosen & (own & received & taken)[of]
        into.own_packets += int(aggregates["packets"][counted].sum())
        if region.kind != Kind.LINK:
            vouches = not (inside or its_domain)
            rows = aggregates[chosen & (own & (received != vouches))[of]]
            paths = leaves.path[rows["leaf"]]
            into.claims.append((paths, rows["last_ns"], rows["packets"], vouches))
