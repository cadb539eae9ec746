"""Finds the samples that two sides have in common, a stretch of time at a time.

A side is one HOP, or all the entrances or all the exits of a mesh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.columns import SAMPLE
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import joined, order_by
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts.join import SAME_PACKET_NS
from vpm.verify.network.timeline import Run
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, downstream, upstream
from vpm.verify.reading.feed import Feed
from vpm.verify.spans import FOREVER, LAG_ROUNDING_NS, LONGEST_DELAY_NS, SECOND

# Samples are matched half as far again, so that a delay near the longest is not cut off.
MATCH_REACH_NS = LONGEST_DELAY_NS * 3 // 2
# How far past a stretch its samples reach, and then their markers' windows, with room to spare.
LOOK_AHEAD_NS = MATCH_REACH_NS + 3 * SECOND // 2
# Far matches on a link count only if there are this many, and one in so many of all the matches.
_FEWEST_FAR_MATCHES, _FAR_MATCH_RARITY = 8, 1000
# The columns of a Listed that hold no indices.
_PLAIN_COLUMNS = "member", "path", "id", "time", "flags", "missing", "score", "inside"
MARKER, REPEATED, FIRM, LATE_MARKER, FOR_ITSELF = (flag.value for flag in SampleFlag)


@dataclass(frozen=True)
class Listed:
    """One side's samples and markers, sorted by path and time. Each array has an entry for each."""

    # The side's HOP, or the first of them.
    hop: Hop
    # The place of the entry's HOP among the feeds.
    member: Array
    path: Array
    id: Array
    time: Array
    flags: Array
    # The same packet's index at the other HOP, or loops.NONE or loops.AMBIGUOUS.
    partner: Array
    # The same, but also where the two lie so far apart that they might be two copies.
    twin: Array
    # Whether the other HOP lists no packet with its id near it.
    missing: Array
    # The index of its marker or loops.NONE, and SampleFcn's score under that marker.
    marker: Array
    score: Array
    # False for the entries that are only here as context for the stretch.
    inside: Array


@dataclass(frozen=True)
class Stretch:
    """A period in which neither HOP's tuning or clock changed."""

    start: int
    end: int
    sides: tuple[Listed, Listed]
    # By side, the indices of the packets that both list and that neither saw twice.
    common: tuple[Array, Array]
    # Side 1's time less side 0's, plus this, is the difference between their own clocks' readings.
    clocks_ns: int
    # By feed: its run, whose shift puts its times back on its own clock.
    runs: Sequence[Run]

    def parted(self, parts: Array, ends: Sequence[tuple[int, int]]) -> Iterator["Stretch"]:
        """A stretch for each of some pairs of HOPs. `parts` has, by path, the place in `ends` of
        the pair that it used, or a higher number."""
        numbers = [parts[side.path] for side in self.sides]
        orders = [order_by(each) for each in numbers]
        bounds, places = [], []
        for of, order in zip(numbers, orders, strict=True):
            sizes = np.bincount(of, minlength=len(ends))
            bounds.append(starts := np.append(0, np.cumsum(sizes)))
            # The appended places leave NONE and AMBIGUOUS as they are.
            places.append(np.append(-starts[of], [loops.AMBIGUOUS, loops.NONE]))
            places[-1][order] += np.arange(len(order))
        columns = [
            {name: getattr(side, name)[order] for name in _PLAIN_COLUMNS}
            | {name: theirs[getattr(side, name)[order]] for name in ("partner", "twin")}
            | {"marker": own[side.marker[order]]}
            for side, order, own, theirs in zip(
                self.sides, orders, places, places[::-1], strict=True
            )
        ]
        of = numbers[0][self.common[0]]
        order = order_by(of)
        common = [own[at[order]] for own, at in zip(places, self.common, strict=True)]
        bounds.append(np.append(0, np.cumsum(np.bincount(of, minlength=len(ends)))))
        for number, (up, down) in enumerate(ends):
            *rows, shared = (slice(*each[number : number + 2].tolist()) for each in bounds)
            first, second = (
                Listed(self.runs[member].hop, **{name: each[own] for name, each in side.items()})
                for member, side, own in zip((up, down), columns, rows, strict=True)
            )
            both = common[0][shared], common[1][shared]
            clocks_ns = self.runs[down].shift - self.runs[up].shift
            yield Stretch(self.start, self.end, (first, second), both, clocks_ns, self.runs)

    def along(self, way: int) -> tuple[Listed, Listed]:
        """The upstream side, then the downstream one."""
        return self.sides[upstream(way)], self.sides[downstream(way)]


class Matcher:
    """Without `feeds`, the sides are the context's two HOPs."""

    def __init__(self, context: Context, feeds: Sequence[Feed] | None = None) -> None:
        self._context, self._feeds = context, feeds or context.feeds
        # By side, then by the place of a HOP among the feeds.
        self._parts: tuple[dict[int, list[Array]], ...] = tuple(
            {side: [np.empty(0, SAMPLE)]} for side in (0, 1)
        )
        self._done = -FOREVER
        self._changes = sorted(
            {
                later.start - feed.offset
                for feed in self._feeds
                for earlier, later in pairwise(feed.timeline.runs)
                if (earlier.hop, earlier.shift) != (later.hop, later.shift)
            }
        )

    def add(self, side: int, member: int, samples: Array) -> None:
        """Takes SAMPLEs whose `leaf` is their path's number."""
        self._parts[side].setdefault(member, []).append(samples)

    def advance(self, until: int) -> Iterator[Stretch]:
        """All samples before `until` and LOOK_AHEAD_NS must have been added."""
        if until <= self._done:
            return
        both = [
            {member: loops.order_samples(parts) for member, parts in side.items()}
            for side in self._parts
        ]
        changes = [time for time in self._changes if self._done < time < until]
        for start, end in pairwise([self._done, *changes, until]):
            near = both
            if changes:
                near = [
                    {m: _between(each, start, end) for m, each in side.items()} for side in both
                ]
            if any(len(samples) for side in near for samples in side.values()):
                yield self._stretch(start, end, near)
        for parts, side in zip(self._parts, both, strict=True):
            parts.update({m: [_between(samples, until, FOREVER)] for m, samples in side.items()})
        self._done = until

    def _stretch(self, start: int, end: int, by_side: Sequence[dict[int, Array]]) -> Stretch:
        context, sides = self._context, []
        runs = [feed.timeline.run_at(start + feed.offset) for feed in self._feeds]
        whole = [_joined(side, runs) for side in by_side]
        a, b = (samples for samples, *_ in whole)
        for index, ((samples, member, marker, score), partner) in enumerate(
            zip(whole, loops.match_samples(a, b, MATCH_REACH_NS), strict=True)
        ):
            partner = partner.astype("i8")
            fates = partner, partner.copy(), partner == loops.NONE
            path = samples["leaf"].astype("i8")
            ids, time, flags = (samples[name].copy() for name in ("id", "time_ns", "flags"))
            inside = (time >= start) & (time < end)
            columns = member, path, ids, time, flags, *fates, marker, score, inside
            sides.append(Listed(runs[index].hop, *columns))
        first, second = sides
        _unmatch_copies(first, second, context.pair.kind == Kind.LINK)
        _match_nearby((first, second), (a, b))
        at_a = np.flatnonzero(first.inside & (first.partner >= 0))
        at_b = first.partner[at_a]
        repeated = (first.flags[at_a] & REPEATED != 0), (second.flags[at_b] & REPEATED != 0)
        single = ~(repeated[0] | repeated[1])
        common = at_a[single], at_b[single]
        lag = second.time[common[1]] - first.time[common[0]]
        self._read_signs(first.path[common[0]], first.time[common[0]], lag, start)
        context.paths.signs["crosses"][first.path[at_a]] = True
        if not single.all():
            self._find_duplication(first.path[at_a], repeated)
        clocks_ns = context.survey.offset + runs[1].shift - runs[0].shift
        return Stretch(start, end, (first, second), common, clocks_ns, runs)

    def _read_signs(self, owners: Array, times: Array, lag: Array, start: int) -> None:
        if not len(lag):
            return
        context, signs = self._context, self._context.paths.signs
        starts = np.flatnonzero(np.concatenate([[True], owners[1:] != owners[:-1]]))
        found, sizes = owners[starts], np.diff(starts, append=len(owners))
        lowest, highest = np.minimum.reduceat(lag, starts), np.maximum.reduceat(lag, starts)
        signs["lowest"][found] = np.minimum(signs["lowest"][found], lowest)
        signs["highest"][found] = np.maximum(signs["highest"][found], highest)
        context.lowest = min(context.lowest, int(lowest.min()))
        context.highest = max(context.highest, int(highest.max()))
        survey = context.survey
        if survey.forward is None:
            point = (survey.turning_point or 0) - survey.offset
            behind = np.add.reduceat((lag < point).astype("i8"), starts)
            way = 2 * behind > sizes if survey.turning_point is not None else survey.all_backward
            signs["way"][found] = np.where(signs["way"][found] < 0, way, signs["way"][found])
            for index in found[(behind > 0) & (behind < sizes)].tolist():
                key = context.paths.states[index].key
                signs["two_way"][index] |= key.src == key.dst
        window = context.reorder_window(start)
        if (highest - lowest).max() > window:
            signs["reordered"][_overtakers(owners, times + lag, lag, window)] = True

    def _find_duplication(self, owners: Array, repeated: tuple[Array, Array]) -> None:
        """Loss can only make a copy vanish. One appears by chance only at the edge of a buffer."""
        signs = self._context.paths.signs
        at = np.flatnonzero(repeated[0] != repeated[1])
        gained = np.bincount(owners[at], np.where(repeated[1][at], 1, -1), len(signs))
        signs["duplicates"] |= np.where(signs["way"] == BACKWARD, -gained, gained) > 1


def _joined(by_member: dict[int, Array], runs: Sequence[Run]) -> tuple[Array, Array, Array, Array]:
    """A side's samples in order, with their HOPs, markers and scores. Each HOP chose by its own."""
    parts: list[tuple[Array, Array, Array, Array]] = []
    before = 0
    for member, samples in by_member.items():
        if len(samples) or not parts:
            marker, score = loops.find_markers(samples, runs[member].hop.markers)
            marker[marker >= 0] += before
            parts.append((samples, np.full(len(samples), member), marker, score))
            before += len(samples)
    if len(parts) == 1:
        return parts[0]
    records, *columns = zip(*parts, strict=True)
    samples, (members, marker, score) = joined(records), map(np.concatenate, columns)
    order = order_by(samples["leaf"], samples["time_ns"] // 1000)
    places = np.full(len(order) + 1, loops.NONE)
    places[order] = np.arange(len(order))
    return samples.take(order), members[order], places[marker[order]], score[order]


def _between(samples: Array, start: int, end: int) -> Array:
    times = samples["time_ns"]
    near = (times >= max(start - MATCH_REACH_NS, -FOREVER)) & (
        times < min(end + LOOK_AHEAD_NS, FOREVER)
    )
    return samples.compress(near)


def _unmatch_copies(a: Listed, b: Listed, link: bool) -> None:
    """Far apart, one id may be two copies of a packet, unless one marker chose both."""
    matched = np.flatnonzero(a.partner >= 0)
    at_a = matched[np.abs(b.time[a.partner[matched]] - a.time[matched]) > SAME_PACKET_NS]
    at_b = a.partner[at_a]
    markers = a.marker[at_a], b.marker[at_b]
    same = (markers[0] >= 0) & (markers[1] >= 0) & (a.id[markers[0]] == b.id[markers[1]])
    # The marker may have been copied too. That is rare, and on a link one such pair would accuse.
    same &= not link or same.sum() >= max(_FEWEST_FAR_MATCHES, len(matched) // _FAR_MATCH_RARITY)
    a.partner[at_a[~same]] = b.partner[at_b[~same]] = loops.AMBIGUOUS


def _match_nearby(sides: tuple[Listed, Listed], samples: tuple[Array, Array]) -> None:
    """Pairs the ambiguous entries that have just one candidate near them. Otherwise a HOP could
    hide any sample by listing its id once more, seconds away."""
    a, b = sides
    at_a, at_b = (np.flatnonzero(side.partner == loops.AMBIGUOUS) for side in sides)
    if not len(at_a) or not len(at_b):
        return
    of_a, of_b = loops.match_samples(samples[0].take(at_a), samples[1].take(at_b), SAME_PACKET_NS)
    a.missing[at_a], b.missing[at_b] = of_a == loops.NONE, of_b == loops.NONE
    at_a, at_b = at_a[of_a >= 0], at_b[of_a[of_a >= 0]]
    a.twin[at_a], b.twin[at_b] = at_b, at_a
    single = (a.flags[at_a] | b.flags[at_b]) & REPEATED == 0
    a.partner[at_a[single]], b.partner[at_b[single]] = at_b[single], at_a[single]


def in_path_order(owners: Array, times: Array) -> Array:
    """Numbers that sort by owner, then by time, and differ by the microseconds between."""
    bits = 62 - int(owners.max()).bit_length()
    return np.asarray(
        owners.astype("i8") << bits | np.minimum((times - times.min()) // 1000, 2 ** (bits - 1))
    )


def _overtakers(owners: Array, arrivals: Array, lag: Array, window: int) -> Array:
    """The paths of the samples that overtook another by gaining more than `window` on it."""
    ranked = in_path_order(owners, arrivals)
    latest = np.maximum.accumulate(ranked)
    overtaken = np.maximum.accumulate(np.where(ranked == latest, np.arange(len(ranked)), 0))
    return np.asarray(owners[lag[overtaken] - lag > window + LAG_ROUNDING_NS])
