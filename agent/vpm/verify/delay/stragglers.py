"""Keeps quick samples from standing for packets that were too slow to be matched.

A packet that falls a second behind its path has another marker downstream, so it is rarely a
sample at both sides, and looks like one whose marker was lost. The few that both sides list all
the same, as samples or as markers, are *stragglers*. They show that there are more.
"""

from dataclasses import dataclass

import numpy as np

from vpm.protocol.facts import SHORT_LIMIT
from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, among, order_by
from vpm.verify.delay.listed import FOR_ITSELF, REPEATED, Listed, Stretch
from vpm.verify.spans import LONGEST_DELAY_NS, SECOND
from vpm.verify.tally import Tally

REMEMBERED_NS = 120 * SECOND
MAX_REMEMBERED = 1 << 16
_SHORT_ID = np.uint64(SHORT_LIMIT - 1)
# Of a sample that is there only to show how long a packet can take.
_TOKEN_WEIGHT = 2.0**-20


@dataclass(eq=False, repr=False)
class _Awaited(Columnar):
    """Upstream entries that did not come out in time, and the chance of each to be listed."""

    key: Array
    id: Array
    time: Array
    chance: Array


@dataclass(eq=False, repr=False)
class Late(Columnar):
    """Stragglers, by their downstream entries."""

    at: Array
    path: Array
    time: Array
    exit: Array
    delay_ns: Array

    def overlong(self) -> "Late":
        return self[self.delay_ns > LONGEST_DELAY_NS]

    def raise_ceiling(self, tally: Tally) -> None:
        """A mean's bound takes packets without evidence to be no slower than the slowest sample, or
        LONGEST_DELAY_NS. These count for that, and for nothing else, since they may be copies."""
        own = self[(self.time >= tally.period[0]) & (self.time < tally.period[1])]
        if len(own) and tally.delays.distribution(0).evidence.samples:
            delay_us, columns = own.delay_ns // 1000, np.zeros((6, len(own)))
            columns[0], columns[1] = 1, delay_us
            columns[2], columns[3] = _TOKEN_WEIGHT, _TOKEN_WEIGHT**2
            tally.delays.add(np.zeros(len(own), "i8"), delay_us, columns)
            tally.slicer.add_samples(own.path, own.time, delay_us, columns)


def _keys(side: Listed, at: Array) -> Array:
    return np.asarray(side.path[at] << 32 | (side.id[at] & _SHORT_ID).astype("i8"))


def _unmatched(side: Listed, going: Array) -> Array:
    at = np.flatnonzero(side.missing & side.inside)
    return np.asarray(at[going[side.path[at]] & (side.flags[at] & REPEATED == 0)])


class Stragglers:
    """For one way, stretch by stretch. `rates` are the HOPs' sample rates, by member."""

    def __init__(self) -> None:
        none = np.empty(0, "i8")
        self._awaited = _Awaited(none, np.empty(0, "u8"), none, np.empty(0))
        # When the latest ones came out, and how many more packets they may stand for.
        self._times, self._unplaced = none, 0.0

    def find(self, stretch: Stretch, way: int, going: Array, rates: Array) -> Late:
        up, down = stretch.along(way)
        new, at = _unmatched(up, going), _unmatched(down, going)
        chances = np.where(up.flags[new] & FOR_ITSELF, 1, rates[up.member[new]])
        old = self._awaited.where(self._awaited.time >= stretch.start - REMEMBERED_NS)
        awaited = _Awaited.concat(
            [old, _Awaited(_keys(up, new), up.id[new], up.time[new], chances)]
        )
        self._awaited = _Awaited(*(column[-MAX_REMEMBERED:] for column in vars(awaited).values()))
        self._times = self._times[self._times >= stretch.start - REMEMBERED_NS]
        self._unplaced *= bool(len(self._times))

        at = at[among([_keys(down, at)], [awaited.key])]
        delay_ns = np.empty(0, "i8")
        if len(at):
            awaited = awaited[order_by(awaited.key, awaited.time)]
            entry = awaited[np.searchsorted(awaited.key, _keys(down, at), "right") - 1]
            delay_ns = down.time[at] - entry.time
            same = (entry.id == down.id[at]) | (np.minimum(entry.id, down.id[at]) < SHORT_LIMIT)
            same &= (delay_ns > 0) & (delay_ns <= REMEMBERED_NS)
            at, delay_ns = at[same], delay_ns[same]
            self._unplaced += float((1 / entry.chance[same] / rates[down.member[at]]).sum())
            self._times = np.sort(np.append(self._times, down.time[at]))[-MAX_REMEMBERED:]
        if len(stretch.runs) == 2:
            delay_ns = delay_ns + (-stretch.clocks_ns if way else stretch.clocks_ns)
        return Late(at, down.path[at], down.time[at], down.member[at], delay_ns)

    def suspects(
        self, down: Listed, at: Array, weights: Array, upstream_rates: Array | float
    ) -> tuple[Array, Array]:
        """Of draws that the upstream side lacks: the places of those that may have been slow, and
        the packets that each stands for. The nearest to a straggler are taken first."""
        if not len(self._times):
            return at[:0], weights[:0]
        score, time = down.score[at], down.time[at]
        by_marker = (score >= 0) & (weights > 1)
        # At a lower rate, the upstream side would have taken only those with the highest scores.
        due = ~by_marker | (score >= 2**32 * (1 - upstream_rates))
        weights = np.where(by_marker, np.maximum(weights, 1 / upstream_rates), weights)
        after = np.searchsorted(self._times, time)
        sides = [self._times.take(after - n, mode="clip") for n in (0, 1)]
        distance = np.minimum(*(np.abs(each - time) for each in sides))
        places = np.flatnonzero(due & (distance <= REMEMBERED_NS))
        places = places[order_by(distance[places])]
        places = places[np.cumsum(weights[places]) - weights[places] < self._unplaced]
        self._unplaced = max(0.0, self._unplaced - float(weights[places].sum()))
        return places, weights[places]
