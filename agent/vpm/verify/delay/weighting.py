"""Turns the common samples of a stretch into weighted delays.

The downstream HOP's samples are a fair draw from the delivered packets. The common ones are not:
a sample is common only if its marker survived, and markers are lost when queues are full. So the
downstream samples are cut into groups in order of time, and each group's common samples stand for
the whole group. What that leaves uncorrected widens the bounds.
"""

from math import exp, sqrt

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.audits.marker_fates import LANES
from vpm.verify.delay.matching import MARKER, REPEATED, Listed, Stretch
from vpm.verify.findings import Kind
from vpm.verify.loss.join import Boundary
from vpm.verify.network.timeline import LARGE_STEP_NS
from vpm.verify.pair.context import Context
from vpm.verify.pair.paths import downstream, upstream
from vpm.verify.pair.tally import Tally
from vpm.verify.spans import SECOND

# The common samples that a group holds if no marker is lost.
GROUP_SAMPLES = 32
# By rule: the skew that remains if every marker is lost, in standard deviations of one sample. Set
# so that the bounds cover as they should in `vpm trials`.
SKEW = {"window": 0.06, "threshold": 1.0}
# The same for a path so slow that its lanes are empty, and for the correction of reordering.
SLOW_SKEW, REORDER_SKEW = 0.2, 0.15
# The variance added if every marker is lost, as a share. One marker's samples lie far apart.
WINDOW_CLUSTER = 0.4
PACKETS_PER_THRESHOLD_MARKER = 1024
WINDOW_US = 1_000_000
MAX_EXPOSED_SHARE = 0.01
MAX_MARKERLESS_SHARE = 0.4
# A period that holds a sample and all of its marker's window, by its middle and half its length.
_WINDOW_MIDDLE_NS, _WINDOW_RADIUS_NS = SECOND // 2, SECOND * 7 // 10
# A window counts as moved by no more than this share, which bounds the weight of one late sample.
_MAX_MOVED_SHARE = 0.9
# On a path this busy, next to every packet has a marker.
_BUSY_PACKETS_PER_S = 2000
# The end of a burst, whose packets' windows open after its last packet.
_BURST_TAIL_S = 0.1
# What chance adds to the samples that go missing: so many standard deviations, and a few more.
_NOISE_DEVIATIONS, _NOISE_SAMPLES = 6, 3
_SAMPLES_LOST_TOGETHER = 8
_EXPOSED = (
    "Under the threshold rule a network with this much delay can let samples jump its queue; use "
    "--markers window."
)


def weigh(context: Context, stretch: Stretch) -> None:
    a, b = (side.hop for side in stretch.sides)
    if a.digest_key_id != b.digest_key_id or min(a.sample_rate, b.sample_rate) < 2**-32:
        return
    if a.markers != b.markers and max(a.sample_rate, b.sample_rate) < 1:
        context.notes["The HOPs use different marker rules, so they share no samples."] = None
        return
    signs = context.paths.signs
    usable = signs["wanted"] & signs["crosses"] & ~signs["two_way"]
    for way, tally in enumerate(context.tallies):
        going = usable & (signs["way"] == way)
        if going.any():
            _weigh_way(context, stretch, way, going, tally)


def _eligible(context: Context, side: Listed, going: Array, tally: Tally) -> Array:
    """The indices of one HOP's samples that the figures are about."""
    chosen = side.inside & (side.flags & (MARKER | REPEATED) == 0) & going[side.path]
    chosen &= (side.partner != loops.AMBIGUOUS) & (side.time >= tally.period[0])
    at = np.flatnonzero(chosen & (side.time < tally.period[1]))
    for discards, shift in context.discards:
        hit = discards.hit_samples(context.paths, side.path[at], side.time[at] + shift)
        tally.discarded_samples += int(hit.sum())
        at = at[~hit]
    for feed in context.feeds:
        if feed.timeline.step_shadows:
            shadowed = feed.timeline.step_shadows.covers(side.time[at] + feed.offset)
            tally.shadowed_samples += int(shadowed.sum())
            at = at[~shadowed]
    return at


def _blind(context: Context, times: Array) -> Array:
    """Which samples one HOP may lack, or lack the marker of, because it was not observing."""
    blind = np.zeros(len(times), bool)
    for feed in context.feeds if len(times) else ():
        spans = feed.timeline.unobserved()
        blind |= spans.covers(times + (feed.offset + _WINDOW_MIDDLE_NS), _WINDOW_RADIUS_NS)
    return blind


def _thinned(context: Context, side: int, listed: Listed, at: Array) -> Array:
    """Which of these entries passed while that side had given up sampling their path."""
    hit, owners = np.zeros(len(at), bool), listed.path[at]
    for index, spans in context.thinned[side].items():
        part = slice(*np.searchsorted(owners, (index, index + 1)))
        if part.start < part.stop:
            hit[part] = spans.covers(listed.time[at[part]])
    return hit


def _groups(owners: Array, times: Array, size: float) -> tuple[Array | slice, Array]:
    """An order for the samples, and each one's group in that order. A busy path has groups of its
    own, since it may lose markers where the others do not. The rest share theirs."""
    if owners[0] == owners[-1]:
        return slice(None), np.arange(len(times)) * max(1, int(len(times) / size)) // len(times)
    starts = np.flatnonzero(np.concatenate([[True], owners[1:] != owners[:-1]]))
    counts = np.diff(starts, append=len(owners))
    busy = np.repeat(counts >= size, counts)
    rest = np.flatnonzero(~busy)
    order = np.concatenate([np.flatnonzero(busy), rest[np.argsort(times[rest], kind="stable")]])
    counts = np.append(counts[counts >= size], len(rest))
    parts = np.maximum(1, counts // size).astype("i8")
    place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    within = place * np.repeat(parts, counts) // np.repeat(counts, counts)
    return order, np.repeat(np.cumsum(parts) - parts, counts) + within


def _keeps_marker(owners: Array, groups: Array, delay_us: Array) -> Array:
    """The chance of it for each sample. A packet that is `d` of a window later than its path's
    others has a window that shares 1 - d with its old one, out of 1 + d in all."""
    cells = np.unique(groups << 32 | owners, return_inverse=True)[1]
    usual_us = np.bincount(cells, delay_us) / np.bincount(cells)
    moved = np.minimum(np.abs(delay_us - usual_us[cells]) / WINDOW_US, _MAX_MOVED_SHARE)
    return np.asarray((1 - moved) / (1 + moved))


def _weigh_way(context: Context, stretch: Stretch, way: int, going: Array, tally: Tally) -> None:
    up, down = stretch.along(way)
    _count_thinned(context, up, downstream(way), going, tally)
    at = _eligible(context, down, going, tally)
    partner = down.partner[at]
    flags = np.append(up.flags, np.uint32(MARKER))[partner]
    common = flags & (MARKER | REPEATED) == 0
    kept = flags & REPEATED == 0
    kept[~common] &= ~_blind(context, down.time[at[~common]])
    rate = down.hop.sample_rate
    unseen = kept & ~common & _thinned(context, upstream(way), down, at)
    tally.add_unmatched(down.path[at[unseen]], down.time[at[unseen]], 1 / rate)
    at, common = at[kept & ~unseen], common[kept & ~unseen]
    if not len(at):
        return
    shared = min(1.0, up.hop.sample_rate / rate)
    order, groups = _groups(down.path[at], down.time[at], GROUP_SAMPLES / shared)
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
            kept = _keeps_marker(down.path[at], groups, delay_us)[reordered]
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
        tally.exposed += exposed
        if (
            rule == "threshold"
            and context.pair.kind != Kind.LINK
            and exposed > MAX_EXPOSED_SHARE * len(at)
        ):
            tally.doubts[_EXPOSED] = None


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
    for index, way, interval, _ in context.judged if all(context.thinned) else ():
        first, second = (thinned.get(index) for thinned in context.thinned)
        delivered, start, end = interval.packets[downstream(way)], interval.start, interval.end
        if not first or not second or not delivered or end <= start:
            continue
        tally = context.tallies[way]
        for opens, closes in zip(first.starts, first.ends, strict=True):
            opens, closes = max(opens, start, tally.period[0]), min(closes, end, tally.period[1])
            if opens < closes and (both := second.within(opens, closes)):
                weight = delivered * both / (end - start)
                tally.add_unmatched(np.array([index]), np.array([opens]), weight)


def count_markerless(context: Context) -> None:
    """A packet that no other follows closely has no marker, and so is never a sample."""
    for _, way, interval, reason in context.judged:
        delivered, tally = interval.packets[downstream(way)], context.tallies[way]
        seconds = (interval.last_ns[downstream(way)] - interval.first_ns[downstream(way)]) / SECOND
        if reason or not delivered or (seconds >= 1 and delivered > _BUSY_PACKETS_PER_S * seconds):
            continue
        hop = min((context.hop(side, interval.start) for side in (0, 1)), key=_rate)
        if hop.sample_rate == 1:
            continue
        rate = (delivered - 1) / max(seconds, 1e-6)
        if hop.markers == "threshold":
            share = exp(-rate * min(seconds, 1) / PACKETS_PER_THRESHOLD_MARKER)
        else:
            burst = interval.opens is interval.closes is Boundary.SILENCE and seconds < 1
            share = min(1, _BURST_TAIL_S / max(seconds, _BURST_TAIL_S)) if burst else exp(-rate)
        # Where most packets can be samples, those stand for their path's others.
        if share > MAX_MARKERLESS_SHARE:
            tally.add_markerless(interval.end, delivered * share)


def _rate(hop: Hop) -> float:
    return hop.sample_rate


def weigh_unexplained(context: Context) -> None:
    """Samples are lost with their markers, or because a varying delay moved their windows. Far
    more than that means packets too slow to be matched."""
    for tally in context.tallies:
        total, due = tally.total, tally.common_due
        if not total.packets or not due:
            continue
        lossy = (total.lost + total.unverifiable) / (total.packets + total.unverifiable)
        moved = 2 * context.spread / SECOND if context.spread <= LARGE_STEP_NS else 0
        explained = due * (2 * lossy + moved)
        exact = all(
            context.hop(0, at).sample_rate == context.hop(1, at).sample_rate for at in tally.span
        )
        variance = _SAMPLES_LOST_TOGETHER * explained + (0 if exact else due)
        noise = _NOISE_DEVIATIONS * sqrt(variance) + _NOISE_SAMPLES
        if (excess := due - tally.common_found - explained - noise) > 0:
            tally.spread_unmatched(excess / due)
