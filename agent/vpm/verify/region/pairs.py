"""The pairs of a region's HOPs: a tally for each, and its audits. HOPs go by their place in it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.audits.markers import MarkerAudit
from vpm.verify.audits.suite import Audits
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay.listed import Stretch
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import member_bits, members_of
from vpm.verify.network.bypasses import Bypasses
from vpm.verify.network.method import Ticks
from vpm.verify.network.plan import Pair
from vpm.verify.pair.context import Context
from vpm.verify.paths import FORWARD, Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.region.sets import UNWANTED, HopSets
from vpm.verify.region.task import Task
from vpm.verify.spans import Spans
from vpm.verify.tally import Tally
from vpm.verify.verdicts.accusations import Accusations

# Past this many sets of HOPs, the rest of the shared loss is put down to all of them.
MAX_SHARED_SETS = 1000


class Pairs:
    """Two HOPs are one pair with two ways. A mesh has a pair for each entrance and exit."""

    def __init__(self, task: Task, ticks: Ticks, feeds: Sequence[Feed], paths: Paths) -> None:
        self._region, self._feeds, self._ticks = task.region, feeds, ticks
        self._options, self.mesh = task.options, ticks.pair is None
        lines = [feed.timeline for feed in feeds]
        self._period = min(line.start for line in lines), max(line.end for line in lines)
        self.bypasses = Bypasses(task.region, task.timelines)
        # By HOP and side, then by path: when it gave up sampling.
        self.thinned: defaultdict[tuple[int, int], dict[int, Spans]] = defaultdict(dict)
        self._fits, self._bits = paths.fits, member_bits(len(feeds))
        # For SLA terms, by entrances and exits: what cannot be pinned on one pair.
        self.shared: dict[tuple[tuple[int, ...], tuple[int, ...]], Slicer] = {}
        # What belongs to no one pair.
        self.rest = self.new_tally()
        self.whole = Context(
            pair=ticks.pair or self._pair(0, 1),
            options=task.options,
            survey=ticks.survey,
            feeds=(feeds[0], feeds[1]),
            paths=paths,
            tallies=(self.new_tally(), self.new_tally()),
            accusations=self._accusations(),
            discards=[],
            routes=None,
            thinned=(self.thinned[0, 0], self.thinned[1, 1]),
        )
        self.contexts: dict[tuple[int, int], Context] = {} if self.mesh else {(0, 1): self.whole}
        self._audits = {ends: Audits(context) for ends, context in self.contexts.items()}
        # For split paths, by their first entrance and exit, with the exits that they may use from
        # each entrance.
        self._split: dict[tuple[int, int], tuple[Context, MarkerAudit, Array]] = {}

    def new_tally(self) -> Tally:
        return Tally(*self._period, self._options, self._fits, self._ticks.tick_ns)

    def _accusations(self) -> Accusations:
        return Accusations(lambda *span: [feed.sequences(*span) for feed in self._feeds])

    def _pair(self, up: int, down: int) -> Pair:
        region = self._region
        a, b = region.members[up], region.members[down]
        closed, prefixes = a in region.closed, None if region.unheard else region.prefixes
        return Pair(a, b, region.kind, region.domain, closed=closed, prefixes=prefixes)

    def of(self, up: int, down: int) -> tuple[Context, int]:
        """The context that holds the traffic from one HOP to another, and its way there."""
        if not self.mesh:
            return self.whole, up
        if (up, down) not in self.contexts:
            context = replace(
                self.whole,
                pair=self._pair(up, down),
                feeds=(self._feeds[up], self._feeds[down]),
                tallies=(self.new_tally(), self.new_tally()),
                accusations=self._accusations(),
                thinned=(self.thinned[up, 0], self.thinned[down, 1]),
                notes={},
            )
            self.contexts[up, down], self._audits[up, down] = context, Audits(context)
        return self.contexts[up, down], FORWARD

    def representatives(self, ups: list[int], downs: list[int]) -> tuple[int, int]:
        """The pair in whose name the packets of these HOPs are disputed."""
        domains, everyone = (
            [feed.timeline.hop.domain for feed in self._feeds],
            range(len(self._feeds)),
        )

        def facing(hop: int, others: Sequence[int]) -> int:
            return min(others, key=lambda other: (other == hop, domains[other] == domains[hop]))

        if ups:
            return ups[0], facing(ups[0], downs or everyone)
        return facing(down := min(downs, default=0), everyone), down

    def ids(self, members: Sequence[int]) -> frozenset[int]:
        return frozenset(self._feeds[member].timeline.hop.hop_id for member in members)

    def tally(self, up: int, down: int) -> Tally:
        context, way = self.of(up, down)
        return context.tallies[way]

    def sets(self, entrances: Array, exits: Array) -> HopSets:
        return HopSets(entrances, exits, self._bits)

    def tallies(self, sets: HopSets) -> Iterator[tuple[Tally, Array]]:
        """Each tally, and the rows that count in it."""
        for [first, *_], at in sets.labelled(np.where(sets.pairs == 1, sets.first_pair + 1, 0)):
            ends = divmod(int(sets.first_pair[first]), len(self._bits))
            yield self.tally(*ends) if sets.pairs[first] == 1 else self.rest, at

    def audited(self, sets: HopSets) -> Iterator[tuple[Context, int, Array]]:
        """Each context whose audits read some of these rows, their way there, and the rows."""
        for own, at in sets.labelled(self._audit_labels(sets)):
            ends, split = self._enrol(sets, own)
            yield *((self._split[ends][0], FORWARD) if split else self.of(*ends)), at

    def _audit_labels(self, sets: HopSets) -> Array:
        split = sets.pairs > 1
        unread = (sets.pairs == 0) | (split & (self._region.kind == Kind.LINK))
        return np.where(unread, UNWANTED, 2 * sets.first_pair + split)

    def _enrol(self, sets: HopSets, own: Array) -> tuple[tuple[int, int], bool]:
        """Makes the audits of the sets of one label. Gives their pair, and if they are split."""
        ends = divmod(int(sets.first_pair[own[0]]), len(self._bits))
        context, split = self.of(*ends)[0], bool(sets.pairs[own[0]] > 1)
        if split:
            if ends not in self._split:
                context = replace(context, judged=self.whole.judged[:0])
                audit = MarkerAudit(context, split=True)
                self._split[ends] = context, audit, np.zeros_like(self._bits)
            exits = np.where(sets.ups[own], sets.exits[own, None], 0)
            self._split[ends][2][:] |= np.bitwise_or.reduce(exits, axis=0)
        return ends, split

    def slicer(self, ups: list[int], downs: list[int]) -> Slicer:
        if len(ups) == len(downs) == 1:
            return self.tally(*ups, *downs).slicer
        hops = tuple(ups), tuple(downs)
        if hops not in self.shared and self._options.sliced and len(self.shared) < MAX_SHARED_SETS:
            self.shared[hops] = Slicer(self._options, self._ticks.tick_ns, self._fits)
        return self.shared.get(hops, self.rest.slicer)

    def audit(self, stretch: Stretch, entrances: Array, exits: Array) -> None:
        """Most audits hold only for the paths that one entrance and one exit see alike."""
        plain = ~self.whole.paths.signs["coarse"][: len(entrances)]
        if not self.mesh:
            [part] = [stretch] if plain.all() else stretch.parted((~plain).astype("i8"), [(0, 1)])
            self._audits[0, 1].check(part)
            return
        sets = self.sets(entrances, exits)
        parts, numbers = sets.parts(self._audit_labels(sets))
        enrolled = [self._enrol(sets, own) for own in parts]
        stretches = stretch.parted(
            np.where(plain, numbers, len(parts)), [each[0] for each in enrolled]
        )
        for (ends, split), part in zip(enrolled, stretches, strict=True):
            (self._split[ends][1] if split else self._audits[ends]).check(part)

    def resolve(self, until: int, frontier: int) -> None:
        for ends, audits in self._audits.items():
            audits.resolve(until, frontier)
            self.contexts[ends].judged = self.contexts[ends].judged[:0]
        for context, audit, sharing in self._split.values():
            doubts = context.tallies[FORWARD].doubts
            known = len(doubts)
            audit.resolve(frontier)
            context.judged = context.judged[:0]
            for up, exits in enumerate(sharing.tolist() if len(doubts) > known else ()):
                for down in members_of(exits):
                    self.tally(up, down).doubts |= doubts
