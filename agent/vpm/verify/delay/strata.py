"""Turns what two sides list in format 2 into weighted delays, and a count of packets without any.

The downstream lists are a fair draw from the delivered packets, in three strata. A packet that
both sides list for itself weighs 1. One that only the downstream side does is common as often as
the upstream side samples it, and weighs that much. The rest were drawn by markers: there each
group's common samples stand for the whole group. agent/native/verify/strata.c does the work.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.binding import Addresses, Layout, Loop
from vpm.verify.columnar import Columnar, among
from vpm.verify.delay import copies, sharing
from vpm.verify.delay.groups import (
    GROUP_SAMPLES,
    MAX_EXPOSED_SHARE,
    MAX_MOVED_SHARE,
    REORDER_SKEW,
    SKEW,
    SLOW_SKEW,
    WINDOW_CLUSTER,
    WINDOW_US,
)
from vpm.verify.delay.listed import FOR_ITSELF, MARKER, Listed, Stretch
from vpm.verify.delay.matching import MATCH_REACH_NS
from vpm.verify.delay.untimed import Untimed, step_of
from vpm.verify.paths import SIGNS
from vpm.verify.spans import FOREVER

_SMALLEST_RATE = 2**-32
# The C structs of these names.
_TUNING = np.array(
    [
        *(GROUP_SAMPLES, WINDOW_CLUSTER, SLOW_SKEW, REORDER_SKEW),
        *(WINDOW_US, MAX_MOVED_SHARE, MAX_EXPOSED_SHARE),
    ]
)
_DRAWN, _SCRATCH = Layout(*["i8"] * 6), Layout(*["i8"] * 5)
_TIMED = _UNTIMED = Layout("i8", "i8", "i8", "f8")
_PATHS, _MESH = Layout(SIGNS, "?", "f8", "f8"), Layout("f8", "i8", "f8", "i8", "f8")

_take_draws = Loop("take_draws", Addresses, Addresses, "i8", "?", int, int, Addresses)
_weigh_draws = Loop("weigh_draws", *[Addresses] * 5, "f8", Addresses, "i8", Addresses, Addresses)


@dataclass(eq=False, repr=False)
class Drawn(Columnar):
    """Downstream entries. Where the upstream one is known, `time` is that of the packet's entry."""

    at: Array
    path: Array
    time: Array
    entrance: Array
    exit: Array
    partner: Array


class Weighted(NamedTuple):
    """The common samples of one entrance and exit. `columns` are those of a histogram."""

    entrance: int
    exit: int
    path: Array
    time: Array
    delay_us: Array
    columns: Array
    # Where that can be told: the samples that would be common if no marker were lost, and are.
    due: float
    found: int
    # Those whose marker entered while they were still inside, and whether a stratum has many.
    exposed: int
    too_exposed: bool


class Unmatched(NamedTuple):
    """Draws whose delay no common sample shows."""

    path: Array
    time: Array
    exit: Array
    weight: Array


def draws(up: Listed, down: Listed, going: Array, period: tuple[int, int]) -> Drawn:
    """The stretch's downstream entries of these paths, but for those that are only markers, and
    those that cannot have entered in the period."""
    near = max(period[0] - MATCH_REACH_NS, -FOREVER), min(period[1] + MATCH_REACH_NS, FOREVER)
    room = np.empty((6, len(down)), "i8")
    size = _take_draws(
        up.addresses, down.addresses, copies.partners(up, down), going, *near, _DRAWN.of(*room)
    )
    return Drawn(*room[:, :size])


class Weigher:
    """For one way of one stretch. `signs` is by path, and so are the sets of `entrances`."""

    def __init__(self, stretch: Stretch, way: int, signs: Array, split: Array, entrances: Array):
        self._up, self._down = stretch.along(way)
        self._signs, self._split = signs, split
        hops = [run.hop for run in stretch.runs]
        self.rates = np.array([max(hop.sample_rate, _SMALLEST_RATE) for hop in hops])
        rules = [(SKEW[hop.markers], hop.markers == "window") for hop in hops]
        self._hops = np.column_stack([self.rates, rules])
        # By path: the lowest rate among its entrances.
        self.upstream_rates = np.ones(len(entrances))
        for rate in sorted(set(self.rates.tolist()), reverse=True):
            members = sum(1 << member for member in np.flatnonzero(self.rates == rate).tolist())
            self.upstream_rates[entrances & members != 0] = rate
        shifts = [run.shift for run in stretch.runs]
        self._shifts = np.array(shifts if len(shifts) > 2 else [0, stretch.clocks_ns], "i8")

    def weights(self, drawn: Drawn) -> Array:
        """The delivered packets that each draw stands for."""
        return np.where(self._down.flags[drawn.at] & FOR_ITSELF, 1, 1 / self.rates[drawn.exit])

    def weigh(self, drawn: Drawn, untimed_upstream: Untimed) -> tuple[list[Weighted], Unmatched]:
        if len(untimed_upstream):
            # Those that the upstream side did not time are in its count already.
            steps = untimed_upstream.path, step_of(untimed_upstream.start)
            at = np.flatnonzero(~(kept := drawn.partner >= 0))
            kept[at] = ~among((drawn.path[at], step_of(drawn.time[at])), steps)
            drawn = drawn.where(kept)
        size, members, odds = len(drawn), len(self.rates), self._sharing(drawn)
        pairs, due = np.zeros((members**2, 7), "i8"), np.zeros(members**2)
        usual = np.zeros((len(self._signs), 2))
        scratch = [np.empty((size, words), "i8") for words in (1, 1, 2, 3, 4)]
        (path, time, delay_us), table = np.empty((3, size), "i8"), np.empty((size, 6))
        untimed = [*np.empty((3, size), "i8"), np.empty(size)]
        size = _weigh_draws(
            *(self._up.addresses, self._down.addresses, _DRAWN.of(*vars(drawn).values())),
            _PATHS.of(self._signs, self._split, self.upstream_rates, usual),
            *(_MESH.of(self._hops, self._shifts, odds, pairs, due), _TUNING),
            *(_SCRATCH.of(*scratch), np.zeros(4 * members + 1, "i8")),
            *(_TIMED.of(path, time, delay_us, table), _UNTIMED.of(*untimed)),
        )
        weighted = []
        for pair in np.flatnonzero(pairs[:, 0] < pairs[:, 1]).tolist():
            start, end, found, exposed, too_exposed, *_ = pairs[pair].tolist()
            own = path[start:end], time[start:end], delay_us[start:end], table[start:end].T
            counts = due.item(pair), found, exposed, bool(too_exposed)
            weighted.append(Weighted(pair // members, pair % members, *own, *counts))
        return weighted, Unmatched(*(column[:size].copy() for column in untimed))

    def _by_marker(self, side: Listed, at: Array) -> Array:
        return np.asarray((side.flags[at] & FOR_ITSELF == 0) & (self.rates[side.member[at]] < 1))

    def _sharing(self, drawn: Drawn) -> Array:
        """By pair: how many more of a split path's samples each common one stands for."""
        up, rates, size = self._up, self.rates, len(self.rates)
        if not self._split.any():
            return np.ones(size * size)
        at = np.flatnonzero(self._split[drawn.path])
        at = at[self._by_marker(self._down, drawn.at[at])]
        left = np.bincount(drawn.exit[at], minlength=size) / rates
        at = at[drawn.partner[at] >= 0]
        if not len(at := at[self._by_marker(up, drawn.partner[at])]):
            return np.ones(size * size)
        sampled = up.inside & (up.flags & MARKER == 0) & self._split[up.path]
        sampled &= (up.time >= drawn.time.min()) & (up.time <= drawn.time.max())
        entered = np.bincount(up.member[sampled], minlength=size) / rates
        entrances, exits = drawn.entrance[at], drawn.exit[at]
        weights = np.maximum(1, rates[exits] / rates[entrances]) / rates[exits]
        table = np.bincount(entrances * size + exits, weights, size * size).reshape(size, size)
        return sharing.odds(table, entered, left).ravel()
