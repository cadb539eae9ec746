"""Turns the common samples of a stretch into weighted delays.

The downstream HOP's samples are a fair draw from the delivered packets. The common ones are not:
a sample is common only if its marker survived, and markers are lost when queues are full. So the
downstream samples are cut into groups in order of time, and each group's common samples stand for
the whole group. What that leaves uncorrected widens the bounds.
"""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify import kernels
from vpm.verify.context import Context
from vpm.verify.matching import MARKER, REPEATED, Listed, Stretch
from vpm.verify.spans import SECOND
from vpm.verify.tally import Tally

# The common samples that a group holds if no marker is lost.
GROUP = 32
# By rule: the skew that remains if every marker is lost, in standard deviations of one sample. Set
# so that the bounds cover as they should in `vpm trials`.
SKEW = {"window": 0.06, "threshold": 1.0}
PACKETS_PER_THRESHOLD_MARKER = 1024


def weigh(context: Context, stretch: Stretch) -> None:
    a, b = (side.hop for side in stretch.sides)
    if a.digest_key_id != b.digest_key_id or not a.sample_rate or not b.sample_rate:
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
    chosen &= (side.partner != kernels.AMBIGUOUS) & (side.time >= tally.period[0])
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
        blind |= spans.covers(times + (feed.offset + SECOND // 2), SECOND * 7 // 10)
    return blind


def _weigh_way(context: Context, stretch: Stretch, way: int, going: Array, tally: Tally) -> None:
    up, down = stretch.sides[way], stretch.sides[1 - way]
    _count_thinned(context, up, 1 - way, going, tally)
    at = _eligible(context, down, going, tally)
    partner = down.partner[at]
    flags = np.append(up.flags, np.uint32(MARKER))[partner]
    common = flags & (MARKER | REPEATED) == 0
    kept = flags & REPEATED == 0
    kept[~common] &= ~_blind(context, down.time[at[~common]])
    at, common = at[kept], common[kept]
    if not len(at):
        return
    if down.path[at[0]] != down.path[at[-1]]:
        order = np.argsort(down.time[at], kind="stable")
        at, common = at[order], common[order]
    rate = down.hop.sample_rate
    shared = min(1.0, up.hop.sample_rate / rate)
    groups = np.arange(len(at)) * max(1, int(len(at) * shared / GROUP)) // len(at)
    sizes, matched = np.bincount(groups), np.bincount(groups, common)
    alone = at[((matched == 0) & (sizes * shared >= GROUP / 2))[groups]]
    tally.add_unmatched(down.path[alone], down.time[alone], 1 / rate)
    lost_markers = max(0.0, 1 - matched.sum() / (len(at) * shared))
    weights = (sizes / np.maximum(matched, 1) / rate)[groups[common]]
    at = at[common]
    if not len(at):
        return
    partner = down.partner[at]
    clocks = -stretch.clocks_ns if way else stretch.clocks_ns
    delay_us = (down.time[at] - up.time[partner] + clocks) // 1000
    rule = min(up.hop, down.hop, key=lambda hop: hop.sample_rate).markers
    cluster = PACKETS_PER_THRESHOLD_MARKER * rate * shared if rule == "threshold" else 1
    columns = np.empty((6, len(at)))
    columns[0], columns[1], columns[2], columns[3] = 1, delay_us, weights, weights**2
    columns[4], columns[5] = (
        weights * (SKEW[rule] * lost_markers),
        weights * (cluster * lost_markers),
    )
    tally.add_samples(down.path[at], down.time[at], delay_us, columns)
    if up.hop.sample_rate < 1:
        marker = up.marker[partner]
        tally.exposed += int(((marker >= 0) & (up.time[marker] <= down.time[at])).sum())


def _count_thinned(context: Context, up: Listed, down: int, going: Array, tally: Tally) -> None:
    """Where the downstream HOP gave up sampling, the upstream one shows how much went unseen."""
    if not context.thinned[down]:
        return
    at = np.flatnonzero(up.inside & (up.flags & MARKER == 0) & (up.partner < 0) & going[up.path])
    at = at[(up.time[at] >= tally.period[0]) & (up.time[at] < tally.period[1])]
    owners = up.path[at]
    for index, spans in context.thinned[down].items():
        own = at[np.searchsorted(owners, index) : np.searchsorted(owners, index, "right")]
        own = own[spans.covers(up.time[own])] if len(own) else own
        tally.thinned_samples += len(own)
        tally.add_unmatched(up.path[own], up.time[own], 1 / up.hop.sample_rate)
