"""Gives each pair of a region its delays, and its share of the packets that have none."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay import strata
from vpm.verify.delay.groups import EXPOSED, MAX_EXPOSED_SHARE, unobserved
from vpm.verify.delay.matching import FOR_ITSELF, Stretch
from vpm.verify.delay.strata import Drawn, Weigher, Weighted
from vpm.verify.delay.untimed import Untimed, either_side
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import member_bits, members_of
from vpm.verify.pair.context import Context
from vpm.verify.reading.feed import Feed
from vpm.verify.region.pairs import by_hops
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
            for way in np.unique(signs["way"][usable]).tolist():
                drawn = strata.draws(*stretch.along(way), usable & (signs["way"] == way))
                weigher = Weigher(stretch, way, signs, split, entrances)
                for weighted in weigher.weigh(self._eligible(stretch, way, drawn), upstream):
                    self._add(weighted, stretch)
        due = untimed.start < until
        self.untimed, untimed = [untimed[~due]], either_side(untimed[due])
        untimed = untimed[usable[untimed.path] & self._selected(untimed.start)]
        exits = self._exits[untimed.path]
        self._add_unmatched(untimed.path, exits, untimed.start, untimed.packets)
        for tally, at, share in self._shares(untimed.path, exits):
            tally.counts[Count.UNTIMED] += round(untimed.packets[at].sum() * share)

    def _add_unmatched(self, owners: Array, exits: Array, times: Array, weights: Array) -> None:
        """An SLA term must allow for all of them having used any one of their path's pairs."""
        for tally, at, share in self._shares(owners, exits):
            hops = (
                members_of(int(each)) for each in (self._entrances[owners[at[0]]], exits[at[0]])
            )
            tally.add_unmatched(
                owners[at], times[at], weights[at] * share, self._pairs.slicer(*hops)
            )

    def _selected(self, times: Array) -> Array:
        chosen = (times >= self._period[0]) & (times < self._period[1])
        # Some packets of a store's last seconds wait for a marker, so the rest are no fair draw.
        for feed in self._feeds:
            if feed.done and not feed.closed:
                chosen &= (times < feed.timed) | (times >= feed.end)
        return np.asarray(chosen)

    def _eligible(self, stretch: Stretch, way: int, drawn: Drawn) -> Drawn:
        blind = (drawn.partner < 0) & unobserved(self._feeds, drawn.time, grace=1)
        drawn = drawn[self._selected(drawn.time) & ~blind]
        for discards, shift in self._discards:
            hit = discards.hit_samples(self._paths, drawn.path, drawn.time + shift)
            drawn = self._without(stretch, way, drawn, hit, Count.DISCARDED_SAMPLES)
        for feed in self._feeds:
            if shadows := feed.timeline.step_shadows:
                drawn = self._without(
                    stretch,
                    way,
                    drawn,
                    shadows.covers(drawn.time + feed.offset),
                    Count.SHADOWED_SAMPLES,
                )
        return drawn

    def _without(self, stretch: Stretch, way: int, drawn: Drawn, hit: Array, count: Count) -> Drawn:
        """A liar chooses what is left out, so SLA terms assume the worst of it."""
        gone = drawn[hit]
        rates = np.array([max(run.hop.sample_rate, 2**-32) for run in stretch.runs])
        alone = stretch.along(way)[1].flags[gone.at] & FOR_ITSELF != 0
        weights = np.where(alone, 1, 1 / rates[gone.exit])
        for tally, at, share in self._shares(gone.path, self._bits[gone.exit]):
            tally.counts[count] += round(len(at) * share)
            tally.slicer.add_untimed(gone.path[at], gone.time[at], weights[at] * share)
        return drawn[~hit]

    def _shares(self, owners: Array, exits: Array) -> Iterator[tuple[Tally, Array, float]]:
        """Spreads packets whose pair is not known evenly over those that their path uses."""
        for ups, downs, at in by_hops(self._entrances[owners], exits):
            tallies = [self._pairs.tally(up, down) for up in ups for down in downs]
            for tally in tallies or [self._pairs.rest]:
                yield tally, at, 1 / max(1, len(tallies))

    def _add(self, weighted: Weighted, stretch: Stretch) -> None:
        unknown = weighted[weighted.entrance == strata.UNKNOWN]
        self._add_unmatched(unknown.path, self._bits[unknown.exit], unknown.time, unknown.weight)
        known = weighted[weighted.entrance != strata.UNKNOWN]
        for [up], [down], at in by_hops(self._bits[known.entrance], self._bits[known.exit]):
            tally, own = self._pairs.tally(up, down), known[at]
            weights, exposed = own.weight, int(own.exposed.sum())
            columns = np.ones(len(at)), own.delay_us, weights, weights**2
            doubts = weights * own.skew, weights * own.cluster
            tally.add_samples(own.path, own.time, own.delay_us, np.stack([*columns, *doubts]))
            tally.common_due += float(own.due.sum())
            tally.common_found += int(np.count_nonzero(own.due))
            tally.counts[Count.EXPOSED_SAMPLES] += exposed
            hops = stretch.runs[up].hop, stretch.runs[down].hop
            if (
                min(hops, key=lambda hop: hop.sample_rate).markers == "threshold"
                and self._pairs.whole.pair.kind != Kind.LINK
                and exposed > MAX_EXPOSED_SHARE * len(at)
            ):
                tally.doubts[EXPOSED] = None
