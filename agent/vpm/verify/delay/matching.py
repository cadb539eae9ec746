"""Finds the samples that two sides have in common, a stretch of time at a time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from vpm.protocol.columns import SAMPLE
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.binding import Addresses, Loop
from vpm.verify.delay.listed import REPEATED, Listed, Stretch, list_side
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts.join import SAME_PACKET_NS
from vpm.verify.network.timeline import Run
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, SIGNS
from vpm.verify.reading.feed import Feed
from vpm.verify.spans import FOREVER, LAG_ROUNDING_NS, LONGEST_DELAY_NS, SECOND

# Samples are matched half as far again, so that a delay near the longest is not cut off.
MATCH_REACH_NS = LONGEST_DELAY_NS * 3 // 2
# How far past a stretch its samples reach, and then their markers' windows, with room to spare.
LOOK_AHEAD_NS = MATCH_REACH_NS + 3 * SECOND // 2
# Far matches on a link count only if there are this many, and one in so many of all the matches.
_FEWEST_FAR_MATCHES, _FAR_MATCH_RARITY = 8, 1000

_take_partners = Loop("take_partners", Addresses, Addresses, "i4", int)
_find_common = Loop("find_common", Addresses, Addresses, int, SIGNS, "i8", "i8", "i8")


# A stretch's start and end, and its sides with their partners.
Paired = tuple[int, int, Listed, Listed]


class Pairing:
    """The part of matching that needs the samples alone."""

    def __init__(self, feeds: Sequence[Feed], link: bool) -> None:
        self._feeds, self._link = feeds, link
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

    def pair_up(self, until: int) -> Iterator[Paired]:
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
                yield self._pair(start, end, near)
        for parts, side in zip(self._parts, both, strict=True):
            parts.update({m: [_between(samples, until, FOREVER)] for m, samples in side.items()})
        self._done = until

    def _runs(self, start: int) -> list[Run]:
        return [feed.timeline.run_at(start + feed.offset) for feed in self._feeds]

    def _pair(self, start: int, end: int, by_side: Sequence[dict[int, Array]]) -> Paired:
        runs = self._runs(start)
        (first, a), (second, b) = (
            list_side(side, runs, index, (start, end)) for index, side in enumerate(by_side)
        )
        of_a, of_b = loops.match_samples(a, b, MATCH_REACH_NS)
        doubtful = _take_partners(first.addresses, second.addresses, of_a, SAME_PACKET_NS)
        if doubtful + _take_partners(second.addresses, first.addresses, of_b, SAME_PACKET_NS):
            _unmatch_copies(first, second, self._link)
            _match_nearby((first, second), (a, b))
        return start, end, first, second


class Matcher(Pairing):
    """Without `feeds`, the sides are the context's two HOPs."""

    def __init__(self, context: Context, feeds: Sequence[Feed] | None = None) -> None:
        super().__init__(feeds or context.feeds, context.pair.kind == Kind.LINK)
        self._context = context

    def advance(self, until: int) -> Iterator[Stretch]:
        return map(self.read, self.pair_up(until))

    def read(self, paired: Paired) -> Stretch:
        """Notes what the common samples show of their paths."""
        start, end, first, second = paired
        context, runs = self._context, self._runs(start)
        room, found = np.empty((2, len(first)), "i8"), np.empty(4, "i8")
        window = context.reorder_window(start) + LAG_ROUNDING_NS
        _find_common(first.addresses, second.addresses, window, context.paths.signs, *room, found)
        size, repeated, lowest, highest = found.tolist()
        context.lowest, context.highest = min(context.lowest, lowest), max(context.highest, highest)
        at_a, at_b = room[:, :size]
        if size and context.survey.forward is None:
            self._read_ways(first.path[at_a], second.time[at_b] - first.time[at_a])
        if repeated:
            self._find_duplication(first, second)
        clocks_ns = context.survey.offset + runs[1].shift - runs[0].shift
        return Stretch(start, end, (first, second), (at_a, at_b), clocks_ns, runs)

    def _read_ways(self, owners: Array, lag: Array) -> None:
        """Where the receipts do not give the packets' directions."""
        paths, survey = self._context.paths, self._context.survey
        starts = np.flatnonzero(np.concatenate([[True], owners[1:] != owners[:-1]]))
        found, sizes, signs = owners[starts], np.diff(starts, append=len(owners)), paths.signs
        point = (survey.turning_point or 0) - survey.offset
        behind = np.add.reduceat((lag < point).astype("i8"), starts)
        way = 2 * behind > sizes if survey.turning_point is not None else survey.all_backward
        signs["way"][found] = np.where(signs["way"][found] < 0, way, signs["way"][found])
        for index in found[(behind > 0) & (behind < sizes)].tolist():
            key = paths.states[index].key
            signs["two_way"][index] |= key.src == key.dst

    def _find_duplication(self, a: Listed, b: Listed) -> None:
        """Loss can only make a copy vanish. One appears by chance only at the edge of a buffer."""
        signs, at = self._context.paths.signs, np.flatnonzero(a.inside & (a.partner >= 0))
        at = at[(a.flags[at] ^ b.flags[a.partner[at]]) & REPEATED != 0]
        gained = np.bincount(a.path[at], np.where(a.flags[at] & REPEATED, -1, 1), len(signs))
        signs["duplicates"] |= np.where(signs["way"] == BACKWARD, -gained, gained) > 1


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
