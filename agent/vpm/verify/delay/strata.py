"""Turns what two sides list in format 2 into weighted delays, and a count of packets without any.

The downstream lists are a fair draw from the delivered packets, in three strata. A packet that
both sides list for itself weighs 1. One that only the downstream side does is common as often as
the upstream side samples it, and weighs that much. The rest were drawn by markers: there each
group's common samples stand for the whole group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vpm.protocol.facts import LANES, PACKETS_PER_THRESHOLD_MARKER
from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, among, split_by
from vpm.verify.delay import copies, sharing
from vpm.verify.delay.groups import (
    GROUP_SAMPLES,
    REORDER_SKEW,
    SKEW,
    SLOW_SKEW,
    WINDOW_CLUSTER,
    in_groups,
    keeps_marker,
)
from vpm.verify.delay.matching import (
    FOR_ITSELF,
    LATE_MARKER,
    MARKER,
    MATCH_REACH_NS,
    Listed,
    Stretch,
)
from vpm.verify.delay.untimed import Untimed, step_of
from vpm.verify.spans import FOREVER

UNKNOWN = -1
_SMALLEST_RATE = 2**-32


@dataclass
class Drawn(Columnar):
    """Downstream entries. Where the upstream one is known, `time` is that of the packet's entry."""

    at: Array
    path: Array
    time: Array
    entrance: Array
    exit: Array
    partner: Array


@dataclass
class Weighted(Columnar):
    """Common samples, and with an UNKNOWN entrance, packets whose delay none shows."""

    path: Array
    time: Array
    entrance: Array
    exit: Array
    delay_us: Array
    weight: Array
    skew: Array
    cluster: Array
    # Whether its marker entered while it was still inside.
    exposed: Array
    # The common samples that it would be if no marker were lost, where that can be told.
    due: Array


def _is_draw(flags: Array) -> Array:
    return np.asarray((flags & MARKER == 0) | (flags & (LATE_MARKER | FOR_ITSELF) != 0))


def draws(up: Listed, down: Listed, going: Array, period: tuple[int, int]) -> Drawn:
    """The stretch's downstream entries of these paths, but for those that are only markers, and
    those that cannot have entered in the period."""
    near = (down.time >= max(period[0] - MATCH_REACH_NS, -FOREVER)) & down.inside
    near &= down.time <= min(period[1] + MATCH_REACH_NS, FOREVER)
    at = np.flatnonzero(near & _is_draw(down.flags) & going[down.path])
    partner = copies.partners(up, down)[at]
    common = _is_draw(np.append(up.flags, np.full(2, MARKER, "u4"))[partner])
    partner = np.where(common, partner, UNKNOWN)
    time = np.where(common, np.append(up.time, 0)[partner], down.time[at])
    entrance = np.append(up.member, UNKNOWN)[partner]
    return Drawn(at, down.path[at], time, entrance, down.member[at], partner)


class Weigher:
    """For one way of one stretch. `signs` is by path, and so are the sets of `entrances`."""

    def __init__(self, stretch: Stretch, way: int, signs: Array, split: Array, entrances: Array):
        self._up, self._down = stretch.along(way)
        self._signs, self._split, self._entrances = signs, split, entrances
        self._hops = [run.hop for run in stretch.runs]
        self._rates = np.array([max(hop.sample_rate, _SMALLEST_RATE) for hop in self._hops])
        self._members_by_rate = [
            (rate, sum(1 << member for member in np.flatnonzero(self._rates == rate).tolist()))
            for rate in sorted(set(self._rates.tolist()), reverse=True)
        ]
        shifts = [run.shift for run in stretch.runs]
        self._shifts = np.array(shifts if len(shifts) > 2 else [0, stretch.clocks_ns])

    def _for_itself(self, side: Listed, at: Array) -> Array:
        return np.asarray((side.flags[at] & FOR_ITSELF != 0) | (self._rates[side.member[at]] == 1))

    def weigh(self, drawn: Drawn, untimed_upstream: Untimed) -> Iterator[Weighted]:
        # Those that the upstream side did not time are in its count already.
        steps, kept = (untimed_upstream.path, step_of(untimed_upstream.start)), drawn.partner >= 0
        at = np.flatnonzero(~kept)
        kept[at] = ~among((drawn.path[at], step_of(drawn.time[at])), steps)
        drawn = drawn.where(kept)
        alone = self._for_itself(self._down, drawn.at)
        listed = drawn[alone & (drawn.partner >= 0)]
        both = self._for_itself(self._up, listed.partner)
        yield self._weighted(listed, np.where(both, 1, 1 / self._rates[listed.entrance]))

        drawn = drawn.where(~alone)
        odds, split = self._odds(drawn), self._split[drawn.path]
        late = self._down.flags[drawn.at] & LATE_MARKER != 0
        strata = drawn.exit * 4 + split * 2 + late
        for at in split_by(strata):
            own = (drawn, odds) if len(at) == len(drawn) else (drawn[at], odds[at])
            yield from self._by_groups(*own, bool(split[at[0]]), bool(late[at[0]]))

    def _odds(self, drawn: Drawn) -> Array:
        """How many of the downstream samples each common one is, before groups are evened out."""
        common = drawn.partner >= 0
        by_marker = common.copy()
        by_marker[common] = ~self._for_itself(self._up, drawn.partner[common])
        thinner = np.maximum(1, self._rates[drawn.exit] / self._rates[drawn.entrance])
        odds = np.where(by_marker, thinner, 1)
        split, size = self._split[drawn.path], len(self._hops)
        if (chosen := split & by_marker).any():
            up, pairs = self._up, drawn.entrance[chosen] * size + drawn.exit[chosen]
            sampled = up.inside & (up.flags & MARKER == 0) & self._split[up.path]
            entered = np.bincount(up.member[sampled], minlength=size) / self._rates
            left = np.bincount(drawn.exit[split], minlength=size) / self._rates
            weights = (odds / self._rates[drawn.exit])[chosen]
            table = np.bincount(pairs, weights, size * size).reshape(size, size)
            odds[chosen] *= sharing.odds(table, entered, left).ravel()[pairs]
        return odds

    def _by_groups(self, drawn: Drawn, odds: Array, split: bool, late: bool) -> Iterator[Weighted]:
        hop, down = self._hops[drawn.exit[0]], self._down
        rate, common = self._rates[drawn.exit[0]], drawn.partner >= 0
        # The chance of each to be common, if its marker were the same at both sides.
        shared = np.minimum(1, self._upstream_rates(drawn.path) / rate)
        expected = max(float(common.mean() if split else shared.mean()), 1 / len(drawn))
        order, groups = in_groups(drawn.path, down.time[drawn.at], GROUP_SAMPLES / expected)
        if not isinstance(order, slice):
            drawn, odds, common, shared = drawn[order], odds[order], common[order], shared[order]
        unknown = (np.bincount(groups, common) == 0)[groups]
        if late and not split:
            # One marker serves a whole burst, so its loss leaves nothing like that burst.
            unknown |= ~common & (shared == 1)
        if unknown.any():
            yield self._weighted(drawn[unknown], 1 / rate)
        if not common.any():
            return
        sizes = np.bincount(groups, ~unknown)
        due = float(shared[~unknown].sum())
        lost_markers = max(0.0, 1 - common.sum() / due)
        drawn, odds, groups = drawn.where(common), odds[common], groups[common]
        found = self._weighted(drawn, 0)
        found.skew[:] = SKEW[hop.markers] * lost_markers
        found.cluster[:] = lost_markers * (
            WINDOW_CLUSTER
            if hop.markers == "window"
            else PACKETS_PER_THRESHOLD_MARKER * rate * float(shared.mean())
        )
        if hop.markers == "window" and not late:
            if not split:
                found.due[:] = due / len(found)
                other_lane = (down.id[down.marker[drawn.at]] ^ down.id[drawn.at]) % LANES != 0
                found.skew[other_lane] = SLOW_SKEW * lost_markers
            if (reordered := self._signs["reordered"][drawn.path]).any():
                kept = keeps_marker(drawn.path, groups, found.delay_us)[reordered]
                # Under another marker it may still be taken, by chance.
                chance = kept + (1 - kept) * np.maximum(
                    self._rates[drawn.entrance[reordered]], rate
                )
                odds[reordered] /= chance
                found.skew[reordered] += REORDER_SKEW * (1 - chance)
        found.weight = (
            odds * (sizes / np.maximum(np.bincount(groups, odds, len(sizes)), 1e-9))[groups] / rate
        )
        yield found

    def _upstream_rates(self, owners: Array) -> Array:
        """The lowest among each path's entrances."""
        sets, lowest = self._entrances[owners], np.ones(len(owners))
        for rate, members in self._members_by_rate:
            lowest[sets & members != 0] = rate
        return lowest

    def _weighted(self, drawn: Drawn, weight: Array | float) -> Weighted:
        up, common = self._up, drawn.partner >= 0
        left = self._down.time[drawn.at]
        delay_us = (
            left - drawn.time + self._shifts[drawn.exit] - self._shifts[drawn.entrance]
        ) // 1000
        exposed = np.zeros(len(drawn), bool)
        partner = drawn.partner[common]
        marker = np.where(up.flags[partner] & MARKER, UNKNOWN, up.marker[partner])
        drew = (marker >= 0) & (self._rates[drawn.entrance[common]] < 1)
        exposed[common] = drew & (up.time[marker] <= left[common])
        weights, skew, cluster, due = np.zeros((4, len(drawn)))
        where = drawn.path, drawn.time, drawn.entrance, drawn.exit
        return Weighted(*where, delay_us, weights + weight, skew, cluster, exposed, due)
