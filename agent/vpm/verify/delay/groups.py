"""How common samples come to stand for all the packets.

The downstream HOP's samples are a fair draw from the delivered packets. The common ones are not:
a sample is common only if its marker survived, and markers are lost when queues are full. So the
downstream samples are cut into groups in order of time, and each group's common samples stand for
the whole group. What that leaves uncorrected widens the bounds.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from vpm.protocol.facts import WINDOW_CLOSES_NS, WINDOW_OPENS_NS
from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, order_by
from vpm.verify.delay.quantiles import WEIGHT
from vpm.verify.network.timeline import LARGE_STEP_NS
from vpm.verify.pair.context import Context
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import Reason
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
WINDOW_US = (WINDOW_CLOSES_NS - WINDOW_OPENS_NS) // 1000
MAX_EXPOSED_SHARE = 0.01
# A period that holds a sample and all of its marker's window, by its middle and half its length.
_WINDOW_MIDDLE_NS, _WINDOW_RADIUS_NS = SECOND // 2, SECOND * 7 // 10
# A window counts as moved by no more than this share, which bounds the weight of one late sample.
MAX_MOVED_SHARE = 0.9
# What chance adds to the samples that go missing: so many standard deviations, and a few more.
_NOISE_DEVIATIONS, _NOISE_SAMPLES = 6, 3
_SAMPLES_LOST_TOGETHER = 8
EXPOSED = (
    "Under the threshold rule a network with this much delay can let samples jump its queue; use "
    "--markers window."
)


def unobserved(feeds: Sequence[Feed], times: Array, grace: int = 0) -> Array:
    """Which samples one HOP may lack, or lack the marker of, because it was not observing."""
    blind = np.zeros(len(times), bool)
    for feed in feeds if len(times) else ():
        spans = feed.timeline.unobserved(grace)
        blind |= spans.covers(times + (feed.offset + _WINDOW_MIDDLE_NS), _WINDOW_RADIUS_NS)
    return blind


def in_groups(owners: Array, times: Array, size: float) -> tuple[Array | slice, Array]:
    """An order for the samples, and each one's group in that order. A busy path has groups of its
    own, since it may lose markers where the others do not. The rest share theirs."""
    if owners[0] == owners[-1]:
        return slice(None), np.arange(len(times)) * max(1, int(len(times) / size)) // len(times)
    starts = np.flatnonzero(np.concatenate([[True], owners[1:] != owners[:-1]]))
    counts = np.diff(starts, append=len(owners))
    busy = np.repeat(counts >= size, counts)
    rest = np.flatnonzero(~busy)
    order = np.concatenate([np.flatnonzero(busy), rest[order_by(times[rest])]])
    counts = np.append(counts[counts >= size], len(rest))
    parts = np.maximum(1, counts // size).astype("i8")
    place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    within = place * np.repeat(parts, counts) // np.repeat(counts, counts)
    return order, np.repeat(np.cumsum(parts) - parts, counts) + within


def keeps_marker(owners: Array, groups: Array, delay_us: Array) -> Array:
    """The chance of it for each sample. A packet that is `d` of a window later than its path's
    others has a window that shares 1 - d with its old one, out of 1 + d in all."""
    cells = Groups.by(groups, owners).of
    usual_us = np.bincount(cells, delay_us) / np.bincount(cells)
    moved = np.minimum(np.abs(delay_us - usual_us[cells]) / WINDOW_US, MAX_MOVED_SHARE)
    return np.asarray((1 - moved) / (1 + moved))


def weigh_unexplained(context: Context) -> None:
    """Samples are lost with their markers, or because a varying delay moved their windows. Far
    more than that means packets too slow to be matched."""
    for tally in context.tallies:
        total, due = tally.total, tally.common_due
        if not total.packets or not due:
            continue
        # Slow packets cause these very reasons, so those explain nothing.
        late = sum(tally.reasons[reason.code] for reason in (Reason.SURPLUS, Reason.SLOW))
        lossy = (total.lost + total.unverifiable - late) / (total.packets + total.unverifiable)
        moved = 2 * context.spread / SECOND if context.spread <= LARGE_STEP_NS else 0
        explained = due * (2 * lossy + moved)
        exact = all(
            context.hop(0, at).sample_rate == context.hop(1, at).sample_rate for at in tally.span
        )
        variance = _SAMPLES_LOST_TOGETHER * explained + (0 if exact else due)
        noise = _NOISE_DEVIATIONS * sqrt(variance) + _NOISE_SAMPLES
        if (excess := due - tally.common_found - explained - noise) > 0:
            odds = excess / due / max(1 - excess / due, 1e-9)
            weight = tally.delays.distribution(0).table[:, WEIGHT].sum()
            tally.spread_unmatched(odds * weight)
