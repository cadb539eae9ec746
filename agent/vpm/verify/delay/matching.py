"""Finds the samples that two HOPs have in common, a stretch of time at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.columns import SAMPLE
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.findings import Kind
from vpm.verify.loss.join import SAME_PACKET_NS
from vpm.verify.pair.context import Context
from vpm.verify.pair.paths import BACKWARD, downstream, upstream
from vpm.verify.spans import FOREVER, LAG_ROUNDING_NS, LONGEST_DELAY_NS, SECOND

# Samples are matched half as far again, so that a delay near the longest is not cut off.
MATCH_REACH_NS = LONGEST_DELAY_NS * 3 // 2
# How far past a stretch its samples reach, and then their markers' windows, with room to spare.
LOOK_AHEAD_NS = MATCH_REACH_NS + 3 * SECOND // 2
# Far matches on a link count only if there are this many, and one in so many of all the matches.
_FEWEST_FAR_MATCHES, _FAR_MATCH_RARITY = 8, 1000
MARKER, REPEATED, FIRM = (flag.value for flag in SampleFlag)


@dataclass(frozen=True)
class Listed:
    """One HOP's samples and markers, sorted by path and time. Each field has an entry for each."""

    hop: Hop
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

    def along(self, way: int) -> tuple[Listed, Listed]:
        """The upstream side, then the downstream one."""
        return self.sides[upstream(way)], self.sides[downstream(way)]


class Matcher:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._parts: tuple[list[Array], list[Array]] = [np.empty(0, SAMPLE)], [np.empty(0, SAMPLE)]
        self._done = -FOREVER
        self._changes = sorted(
            {
                later.start - feed.offset
                for feed in context.feeds
                for earlier, later in pairwise(feed.timeline.runs)
                if (earlier.hop, earlier.shift) != (later.hop, later.shift)
            }
        )

    def add(self, side: int, samples: Array) -> None:
        """Takes SAMPLEs whose `leaf` is their path's number."""
        self._parts[side].append(samples)

    def advance(self, until: int) -> Iterator[Stretch]:
        """All samples before `until` and LOOK_AHEAD_NS must have been added."""
        if until <= self._done:
            return
        both = [_in_order(parts) for parts in self._parts]
        changes = [time for time in self._changes if self._done < time < until]
        for start, end in pairwise([self._done, *changes, until]):
            near = [_between(samples, start, end) for samples in both] if changes else both
            if len(near[0]) or len(near[1]):
                yield self._stretch(start, end, near[0], near[1])
        for parts, samples in zip(self._parts, both, strict=True):
            parts[:] = [_between(samples, until, FOREVER)]
        self._done = until

    def _stretch(self, start: int, end: int, a: Array, b: Array) -> Stretch:
        context, sides = self._context, []
        runs = [feed.timeline.run_at(start + feed.offset) for feed in context.feeds]
        for samples, partner, run in zip(
            (a, b), loops.match_samples(a, b, MATCH_REACH_NS), runs, strict=True
        ):
            fates = partner, partner.copy(), partner == loops.NONE
            path, ids, time, flags = (
                samples[name].copy() for name in ("leaf", "id", "time_ns", "flags")
            )
            marker, score = loops.find_markers(samples, run.hop.markers)
            inside = (time >= start) & (time < end)
            sides.append(Listed(run.hop, path, ids, time, flags, *fates, marker, score, inside))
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
        return Stretch(start, end, (first, second), common, clocks_ns)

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
        gained = np.bincount(owners, repeated[1].astype("i8") - repeated[0], len(signs))
        signs["duplicates"] |= np.where(signs["way"] == BACKWARD, -gained, gained) > 1


def _in_order(parts: list[Array]) -> Array:
    # As plain bytes, which NumPy copies far faster than records.
    samples = np.concatenate([part.view(f"V{SAMPLE.itemsize}") for part in parts]).view(SAMPLE)
    owners = samples["leaf"]
    if (owners[1:] < owners[:-1]).any():
        samples = samples.take(np.argsort(owners, kind="stable"))
        owners = samples["leaf"]
    times = samples["time_ns"]
    if ((times[1:] < times[:-1]) & (owners[1:] == owners[:-1])).any():
        samples = samples.take(np.lexsort((times, owners)))
    return samples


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
    of_a, of_b = loops.match_samples(samples[0][at_a], samples[1][at_b], SAME_PACKET_NS)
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
