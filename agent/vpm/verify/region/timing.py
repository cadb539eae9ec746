"""Gives each pair of a region its delays, and its share of the packets that have none."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import distinct
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay import strata
from vpm.verify.delay.groups import EXPOSED, unobserved
from vpm.verify.delay.listed import Stretch
from vpm.verify.delay.stragglers import Late, Stragglers
from vpm.verify.delay.strata import Drawn, Unmatched, Weigher, Weighted
from vpm.verify.delay.untimed import Untimed, either_side
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import member_bits
from vpm.verify.pair.context import Context
from vpm.verify.reading.feed import Feed
from vpm.verify.region.sets import NO_TERMS, HopSets, sliced
from vpm.verify.tally import Count, Tally
from vpm.verify.verdicts.accusations import Discards

_NONE = np.empty(0, "i8")
_OTHER_RULES = "The HOPs use different marker rules, so they share no samples."


class Tallies(Protocol):
    """Where the delays go. HOPs go by their place among the feeds."""

    whole: Context
    rest: Tally

    def tally(self, up: int, down: int) -> Tally: ...

    def slicer(self, ups: list[int], downs: list[int]) -> Slicer: ...


class Timing:
    def __init__(
        self, pairs: Tallies, feeds: Sequence[Feed], discards: Sequence[tuple[Discards, int]]
    ) -> None:
        self._pairs, self._feeds, self._discards = pairs, feeds, discards
        self._paths, self._period = pairs.whole.paths, pairs.rest.period
        self._bits = member_bits(len(feeds))
        self.untimed = [Untimed(*[_NONE] * 6)]
        self._stragglers = Stragglers(), Stragglers()
        # By path, the sets of HOPs at which it enters and leaves just now.
        self._entrances = self._exits = self._bits[:0]

    def advance(
        self, stretches: Sequence[Stretch], until: int, entrances: Array, exits: Array
    ) -> None:
        self._entrances, self._exits = entrances, exits
        signs = self._paths.signs[: len(entrances)]
        usable = signs["wanted"] & signs["crosses"] & ~signs["two_way"] & (signs["way"] >= 0)
        untimed = Untimed.concat(self.untimed)
        upstream = untimed[untimed.side == signs["way"][untimed.path]]
        split = (entrances & (entrances - 1) != 0) | (exits & (exits - 1) != 0)
        for stretch in stretches:
            hops = [run.hop for run in stretch.runs if run.hop.sample_rate < 1]
            if len({hop.markers for hop in hops}) > 1:
                self._pairs.whole.notes[_OTHER_RULES] = None
            for way in distinct(signs["way"][usable]):
                going = usable & (signs["way"] == way)
                drawn = strata.draws(*stretch.along(way), going, self._period)
                weigher = Weigher(stretch, way, signs, split, entrances)
                late = self._stragglers[way].find(stretch, way, going, weigher.rates)
                drawn = self._timely(stretch, way, weigher, self._eligible(weigher, drawn))
                self._add(*weigher.weigh(drawn, upstream), stretch)
                self._raise_ceilings(late.overlong())
        if not (due := untimed.start < until).any():
            return
        self.untimed, untimed = [untimed[~due]], either_side(untimed[due])
        untimed = untimed[usable[untimed.path] & self._selected(untimed.start)]
        sets = self._sets(untimed.path, self._exits[untimed.path])
        self._add_unmatched(sets, untimed.path, untimed.start, untimed.packets)
        self._count(sets, Count.UNTIMED, untimed.packets)

    def _sets(self, owners: Array, exits: Array) -> HopSets:
        return HopSets(self._entrances[owners], exits, self._bits)

    def _add_unmatched(self, sets: HopSets, owners: Array, times: Array, weights: Array) -> None:
        """An SLA term must allow for all of them having used any one of their path's pairs."""
        for tally, at, shares in self._shares(sets):
            tally.add_unmatched(owners[at], times[at], weights[at] * shares, NO_TERMS)
        for slicer, at in (
            sliced(sets, self._pairs.slicer) if self._pairs.rest.slicer.slices else ()
        ):
            slicer.add_untimed(owners[at], times[at], weights[at])

    def _count(self, sets: HopSets, count: Count, packets: Array) -> None:
        shares = np.round(sets.each.sum(packets) * (1 / np.maximum(1, sets.pairs)))
        for pair, own, _ in sets.by_pair():
            self._tally(pair).counts[count] += int(shares[own].sum())

    def _tally(self, pair: tuple[int, int] | None) -> Tally:
        return self._pairs.tally(*pair) if pair else self._pairs.rest

    def _selected(self, times: Array) -> Array:
        chosen = (times >= self._period[0]) & (times < self._period[1])
        # Some packets of a store's last seconds wait for a marker, so the rest are no fair draw.
        for feed in self._feeds:
            if feed.done and not feed.closed:
                chosen &= (times < feed.timed) | (times >= feed.end)
        return np.asarray(chosen)

    def _eligible(self, weigher: Weigher, drawn: Drawn) -> Drawn:
        blind = drawn.partner < 0
        blind[blind] = unobserved(self._feeds, drawn.time[blind], grace=1)
        drawn = drawn.where(self._selected(drawn.time) & ~blind)
        for discards, shift in self._discards:
            hit = discards.hit_samples(self._paths, drawn.path, drawn.time + shift)
            drawn = self._without(weigher, drawn, hit, Count.DISCARDED_SAMPLES)
        for feed in self._feeds:
            if shadows := feed.timeline.step_shadows:
                hit = shadows.covers(drawn.time + feed.offset)
                drawn = self._without(weigher, drawn, hit, Count.SHADOWED_SAMPLES)
        return drawn

    def _timely(self, stretch: Stretch, way: int, weigher: Weigher, drawn: Drawn) -> Drawn:
        at = np.flatnonzero(drawn.partner < 0)
        lacking = drawn[at]
        places, weights = self._stragglers[way].suspects(
            stretch.along(way)[1],
            lacking.at,
            weigher.weights(lacking),
            weigher.upstream_rates[lacking.path],
        )
        if not len(places):
            return drawn
        gone, kept = lacking[places], np.ones(len(drawn), bool)
        sets = self._sets(gone.path, self._bits[gone.exit])
        self._add_unmatched(sets, gone.path, gone.time, weights)
        kept[at[places]] = False
        return drawn[kept]

    def _raise_ceilings(self, late: Late) -> None:
        if len(late) and self._pairs.whole.pair.kind != Kind.LINK:
            for tally, at, _ in self._shares(self._sets(late.path, self._bits[late.exit])):
                late[at].raise_ceiling(tally)

    def _without(self, weigher: Weigher, drawn: Drawn, hit: Array, count: Count) -> Drawn:
        """A liar chooses what is left out, so SLA terms assume the worst of it."""
        if not hit.any():
            return drawn
        gone = drawn[hit]
        weights = weigher.weights(gone)
        sets = self._sets(gone.path, self._bits[gone.exit])
        self._count(sets, count, np.ones(len(gone), "i8"))
        for tally, at, shares in self._shares(sets):
            tally.slicer.add_untimed(gone.path[at], gone.time[at], weights[at] * shares)
        return drawn.where(~hit)

    def _shares(self, sets: HopSets) -> Iterator[tuple[Tally, Array, Array]]:
        """Spreads packets whose pair is not known evenly over those that their path uses."""
        shares = (1 / np.maximum(1, sets.pairs))[sets.each.of]
        for pair, _, at in sets.by_pair():
            yield self._tally(pair), at, shares[at]

    def _add(self, weighted: Sequence[Weighted], unknown: Unmatched, stretch: Stretch) -> None:
        if len(unknown.path):
            sets = self._sets(unknown.path, self._bits[unknown.exit])
            self._add_unmatched(sets, unknown.path, unknown.time, unknown.weight)
        for own in weighted:
            tally = self._pairs.tally(own.entrance, own.exit)
            tally.add_samples(own.path, own.time, own.delay_us, own.columns)
            tally.common_due += own.due
            tally.common_found += own.found
            tally.counts[Count.EXPOSED_SAMPLES] += own.exposed
            hops = stretch.runs[own.entrance].hop, stretch.runs[own.exit].hop
            if (
                own.too_exposed
                and min(hops, key=lambda hop: hop.sample_rate).markers == "threshold"
                and self._pairs.whole.pair.kind != Kind.LINK
            ):
                tally.doubts[EXPOSED] = None
