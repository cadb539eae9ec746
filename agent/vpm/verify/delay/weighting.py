"""Turns the common samples of two HOPs into weighted delays, where the join finds their loss.

Packets without a marker are only estimated here, since format 1 does not count them.
"""

from collections.abc import Sequence
from math import exp

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.facts import (
    LANES,
    PACKETS_PER_THRESHOLD_MARKER,
    WINDOW_CLOSES_NS,
    WINDOW_OPENS_NS,
)
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import Groups, is_first
from vpm.verify.delay.groups import (
    EXPOSED,
    GROUP_SAMPLES,
    MAX_EXPOSED_SHARE,
    REORDER_SKEW,
    SKEW,
    SLOW_SKEW,
    WINDOW_CLUSTER,
    in_groups,
    keeps_marker,
    unobserved,
)
from vpm.verify.delay.listed import MARKER, REPEATED, Listed, Stretch
from vpm.verify.delay.stragglers import Stragglers
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import downstream, upstream
from vpm.verify.spans import SECOND
from vpm.verify.tally import Count, Tally

MAX_MARKERLESS_SHARE = 0.4
# On a path this busy, next to every packet has a marker.
_BUSY_PACKETS_PER_S = 2000
# The end of a burst, whose packets' windows open after its last packet.
_BURST_TAIL_S = 0.1
# A shorter stream may be mostly its last burst.
_STEADY_NS = 5 * SECOND


def weigh(context: Context, stretch: Stretch, stragglers: Sequence[Stragglers]) -> None:
    """`stragglers` is by way."""
    a, b = (side.hop for side in stretch.sides)
    if a.digest_key_id != b.digest_key_id or min(a.sample_rate, b.sample_rate) < 2**-32:
        return
    if a.markers != b.markers and max(a.sample_rate, b.sample_rate) < 1:
        context.notes["The HOPs use different marker rules, so they share no samples."] = None
        return
    signs = context.paths.signs
    _follow_steadiness(signs["steady_ns"], min(stretch.sides, key=lambda side: _rate(side.hop)))
    usable = signs["wanted"] & signs["crosses"] & ~signs["two_way"]
    for way, tally in enumerate(context.tallies):
        going = usable & (signs["way"] == way)
        if going.any():
            late = stragglers[way].find(stretch, way, going, np.array([_rate(a), _rate(b)]))
            _weigh_way(context, stretch, way, going, stragglers[way])
            if context.pair.kind != Kind.LINK:
                late.overlong().raise_ceiling(tally)


def _follow_steadiness(steady_ns: Array, side: Listed) -> None:
    owners, times = side.path[side.inside], side.time[side.inside]
    each = Groups(is_first(owners))
    if not len(each):
        return
    before = np.roll(times, 1)
    before[each.starts] = steady_ns[owners[each.starts], 1]
    resumed = times - before > WINDOW_CLOSES_NS - WINDOW_OPENS_NS
    np.maximum.at(steady_ns[:, 0], owners[resumed], times[resumed])
    np.maximum.at(steady_ns[:, 1], owners, times)


def _eligible(context: Context, side: Listed, going: Array, tally: Tally) -> Array:
    """The indices of one HOP's samples that the figures are about."""
    chosen = side.inside & (side.flags & (MARKER | REPEATED) == 0) & going[side.path]
    chosen &= (side.partner != loops.AMBIGUOUS) & (side.time >= tally.period[0])
    at = np.flatnonzero(chosen & (side.time < tally.period[1]))
    for discards, shift in context.discards:
        hit = discards.hit_samples(context.paths, side.path[at], side.time[at] + shift)
        at = _without(side, at, hit, tally, Count.DISCARDED_SAMPLES)
    for feed in context.feeds:
        if feed.timeline.step_shadows:
            shadowed = feed.timeline.step_shadows.covers(side.time[at] + feed.offset)
            at = _without(side, at, shadowed, tally, Count.SHADOWED_SAMPLES)
    return at


def _without(side: Listed, at: Array, hit: Array, tally: Tally, count: Count) -> Array:
    """A liar chooses what is left out, so SLA terms assume the worst of it."""
    tally.counts[count] += int(hit.sum())
    weights = np.full(int(hit.sum()), 1 / max(side.hop.sample_rate, 2**-32))
    tally.slicer.add_untimed(side.path[at[hit]], side.time[at[hit]], weights)
    return np.asarray(at[~hit])


def _thinned(context: Context, side: int, listed: Listed, at: Array) -> Array:
    """Which of these entries passed while that side had given up sampling their path."""
    hit, owners = np.zeros(len(at), bool), listed.path[at]
    for index, spans in context.thinned[side].items():
        part = slice(*np.searchsorted(owners, (index, index + 1)))
        if part.start < part.stop:
            hit[part] = spans.covers(listed.time[at[part]])
    return hit


def _weigh_way(
    context: Context, stretch: Stretch, way: int, going: Array, stragglers: Stragglers
) -> None:
    (up, down), tally = stretch.along(way), context.tallies[way]
    _count_thinned(context, up, downstream(way), going, tally)
    at = _eligible(context, down, going, tally)
    partner = down.partner[at]
    flags = np.append(up.flags, np.uint32(MARKER))[partner]
    common = flags & (MARKER | REPEATED) == 0
    kept = flags & REPEATED == 0
    kept[~common] &= ~unobserved(context.feeds, down.time[at[~common]])
    rate = down.hop.sample_rate
    unseen = kept & ~common & _thinned(context, upstream(way), down, at)
    tally.add_unmatched(down.path[at[unseen]], down.time[at[unseen]], 1 / rate)
    kept &= ~unseen
    lacking = np.flatnonzero(kept & ~common)
    places, packets = stragglers.suspects(
        down, at[lacking], np.full(len(lacking), 1 / rate), up.hop.sample_rate
    )
    slow = lacking[places]
    tally.add_unmatched(down.path[at[slow]], down.time[at[slow]], packets)
    kept[slow] = False
    at, common = at[kept], common[kept]
    if not len(at):
        return
    shared = min(1.0, up.hop.sample_rate / rate)
    order, groups = in_groups(down.path[at], down.time[at], GROUP_SAMPLES / shared)
    at, common = at[order], common[order]
    sizes, matched = np.bincount(groups), np.bincount(groups, common)
    alone = at[((matched == 0) & (sizes * shared >= GROUP_SAMPLES / 2))[groups]]
    tally.add_unmatched(down.path[alone], down.time[alone], 1 / rate)
    lost_markers = max(0.0, 1 - matched.sum() / (len(at) * shared))
    at, groups = at[common], groups[common]
    if not len(at):
        return
    partner = down.partner[at]
    clocks = -stretch.clocks_ns if way else stretch.clocks_ns
    delay_us = (down.time[at] - up.time[partner] + clocks) // 1000
    rule = min(up.hop, down.hop, key=_rate).markers
    odds, skew = np.ones(len(at)), np.full(len(at), SKEW[rule] * lost_markers)
    cluster = PACKETS_PER_THRESHOLD_MARKER * rate * shared
    if rule == "window":
        cluster = WINDOW_CLUSTER
        tally.common_due += float(sizes.sum() - len(alone)) * shared
        tally.common_found += len(at)
        skew[(down.id[down.marker[at]] ^ down.id[at]) % LANES != 0] = SLOW_SKEW * lost_markers
        if (reordered := context.paths.signs["reordered"][down.path[at]]).any():
            kept = keeps_marker(down.path[at], groups, delay_us)[reordered]
            # Under another marker it may still be taken, by chance.
            odds[reordered] = 1 / (kept + (1 - kept) * max(up.hop.sample_rate, rate))
            skew += REORDER_SKEW * (1 - 1 / odds)
    weights = odds * (sizes / np.maximum(np.bincount(groups, odds, len(sizes)), 1) / rate)[groups]
    columns = np.empty((6, len(at)))
    columns[0], columns[1], columns[2], columns[3] = 1, delay_us, weights, weights**2
    columns[4], columns[5] = weights * skew, weights * (cluster * lost_markers)
    tally.add_samples(down.path[at], down.time[at], delay_us, columns)
    if up.hop.sample_rate < 1:
        marker = up.marker[partner]
        exposed = int(((marker >= 0) & (up.time[marker] <= down.time[at])).sum())
        tally.counts[Count.EXPOSED_SAMPLES] += exposed
        if (
            rule == "threshold"
            and context.pair.kind != Kind.LINK
            and exposed > MAX_EXPOSED_SHARE * len(at)
        ):
            tally.doubts[EXPOSED] = None


def _count_thinned(context: Context, up: Listed, down: int, going: Array, tally: Tally) -> None:
    """Where the downstream HOP gave up sampling, the upstream one shows how much went unseen."""
    if not context.thinned[down]:
        return
    at = np.flatnonzero(up.inside & (up.flags & MARKER == 0) & (up.partner < 0) & going[up.path])
    at = at[(up.time[at] >= tally.period[0]) & (up.time[at] < tally.period[1])]
    at = at[_thinned(context, down, up, at)]
    tally.add_unmatched(up.path[at], up.time[at], 1 / up.hop.sample_rate)


def weigh_unsampled(context: Context) -> None:
    """Where both HOPs gave up sampling, only the judged aggregates show how much went unseen."""
    fields = ["path", "way", "packets", "first", "last"]
    for index, way, packets, firsts, lasts in (
        context.judged[fields] if all(context.thinned) else ()
    ):
        first, second = (thinned.get(index) for thinned in context.thinned)
        delivered, start, end = int(packets[1]), int(firsts.min()), int(lasts.max())
        if not first or not second or not delivered or end <= start:
            continue
        tally = context.tallies[way]
        for opens, closes in zip(first.starts, first.ends, strict=True):
            opens, closes = max(opens, start, tally.period[0]), min(closes, end, tally.period[1])
            if opens < closes and (both := second.within(opens, closes)):
                weight = delivered * both / (end - start)
                tally.add_unmatched(np.array([index]), np.array([opens]), weight)


def _count_unproven(context: Context, judged: Array) -> None:
    """Tells the SLA terms which packets the listed ones do not show to have had a marker."""
    start, end = judged["first"].min(axis=1), judged["last"].max(axis=1)
    since, until = context.paths.signs["steady_ns"][judged["path"]].T
    steady = (since <= start + WINDOW_CLOSES_NS) & (until >= end - WINDOW_CLOSES_NS)
    # The last packets of a steady path have none either.
    tail = (until < end + WINDOW_OPENS_NS) * WINDOW_OPENS_NS / np.maximum(end - start, 1)
    packets = judged["packets"][:, 1] * np.where(
        steady & (until - since > _STEADY_NS), tail.clip(0, 1), 1
    )
    asked = (end >= context.options.period[0]) & (end < context.options.period[1])
    for way, tally in enumerate(context.tallies):
        if len(at := np.flatnonzero((judged["way"] == way) & asked)):
            rates = [context.hop(side, int(start[at[0]])).sample_rate for side in (way, 1 - way)]
            if min(rates) < 1:
                # A HOP that lists every packet does not show which of them had a marker.
                tally.slicer.add_unproven(judged["path"][at], end[at], packets[at], rates[1] < 1)


def count_markerless(context: Context) -> None:
    """A packet that no other follows closely has no marker, and so is never a sample."""
    judged = context.judged[(context.judged["reason"] == 0) & (context.judged["packets"][:, 1] > 0)]
    if context.options.sliced:
        _count_unproven(context, judged)
    columns = judged["path"], judged["way"], judged["isolated"], judged["packets"][:, 1]
    times = judged["first"].min(axis=1), judged["last"].max(axis=1)
    lengths = (judged["last"] - judged["first"])[:, 1] / SECOND
    rows = zip(*(column.tolist() for column in (*columns, *times, lengths)), strict=True)
    for path, way, isolated, delivered, start, end, seconds in rows:
        if seconds >= 1 and delivered > _BUSY_PACKETS_PER_S * seconds:
            continue
        hop = min((context.hop(side, start) for side in (0, 1)), key=_rate)
        if hop.sample_rate == 1:
            continue
        rate = (delivered - 1) / max(seconds, 1e-6)
        if hop.markers == "threshold":
            share = exp(-rate * min(seconds, 1) / PACKETS_PER_THRESHOLD_MARKER)
        else:
            burst = isolated and seconds < 1
            share = min(1, _BURST_TAIL_S / max(seconds, _BURST_TAIL_S)) if burst else exp(-rate)
        # Where most packets can be samples, those stand for their path's others.
        if share > MAX_MARKERLESS_SHARE:
            context.tallies[way].add_markerless(path, end, delivered * share)


def _rate(hop: Hop) -> float:
    return hop.sample_rate
