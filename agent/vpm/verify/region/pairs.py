"""The pairs of a region's HOPs: a tally for each, and its audits. HOPs go by their place in it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.audits.markers import MarkerAudit
from vpm.verify.audits.suite import Audits
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay.matching import Stretch
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import members_of
from vpm.verify.network.method import Ticks
from vpm.verify.network.plan import Pair
from vpm.verify.pair.context import Context
from vpm.verify.paths import FORWARD, Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.region.task import Task
from vpm.verify.spans import Spans
from vpm.verify.tally import Tally
from vpm.verify.verdicts.accusations import Accusations

# Past this many sets of HOPs, the rest of the shared loss is put down to all of them.
MAX_SHARED_SETS = 1000


def by_hops(entrances: Array, exits: Array) -> Iterator[tuple[list[int], list[int], Array]]:
    """Each pair of sets of HOPs that occurs, with the places at which it does."""
    numbers = [np.unique(sets, return_inverse=True)[1] for sets in (entrances, exits)]
    order = order_by(*numbers)
    starts = Groups(is_first(*(each[order] for each in numbers))).starts
    for places in np.split(order, starts[1:]) if len(order) else ():
        yield members_of(int(entrances[places[0]])), members_of(int(exits[places[0]])), places


class Pairs:
    """Two HOPs are one pair with two ways. A mesh has a pair for each entrance and exit."""

    def __init__(self, task: Task, ticks: Ticks, feeds: Sequence[Feed], paths: Paths) -> None:
        self._region, self._feeds, self._ticks = task.region, feeds, ticks
        self._options, self.mesh = task.options, ticks.pair is None
        lines = [feed.timeline for feed in feeds]
        self._period = min(line.start for line in lines), max(line.end for line in lines)
        # By HOP and side, then by path: when it gave up sampling.
        self.thinned: defaultdict[tuple[int, int], dict[int, Spans]] = defaultdict(dict)
        self._fits = paths.fits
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
        # For split paths, by their first entrance and exit, with every pair that they may use.
        self._split: dict[tuple[int, int], tuple[Context, MarkerAudit, set[tuple[int, int]]]] = {}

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

    def audited(self, ups: list[int], downs: list[int]) -> tuple[Context, int] | None:
        """The context whose audits read the paths of these HOPs, and their way there."""
        if len(ups) == len(downs) == 1:
            return self.of(ups[0], downs[0])
        if not (ups and downs) or self._region.kind == Kind.LINK:
            return None
        ends = ups[0], downs[0]
        if ends not in self._split:
            context = replace(self.of(*ends)[0], judged=self.whole.judged[:0])
            self._split[ends] = context, MarkerAudit(context, split=True), set()
        context, _, sharing = self._split[ends]
        sharing.update(product(ups, downs))
        return context, FORWARD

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
            part = stretch if plain.all() else stretch.between(0, 1, plain)
            self._audits[0, 1].check(part)
            return
        for ups, downs, owners in by_hops(entrances, exits):
            if self.audited(ups, downs):
                mine, ends = np.zeros(len(entrances), bool), (ups[0], downs[0])
                mine[owners] = True
                audit = self._audits[ends] if len(ups) == len(downs) == 1 else self._split[ends][1]
                audit.check(stretch.between(*ends, mine & plain))

    def resolve(self, until: int, frontier: int) -> None:
        for ends, audits in self._audits.items():
            audits.resolve(until, frontier)
            self.contexts[ends].judged = self.contexts[ends].judged[:0]
        for context, audit, sharing in self._split.values():
            doubts = context.tallies[FORWARD].doubts
            known = len(doubts)
            audit.resolve(frontier)
            context.judged = context.judged[:0]
            for ends in sorted(sharing) if len(doubts) > known else ():
                self.tally(*ends).doubts |= doubts
