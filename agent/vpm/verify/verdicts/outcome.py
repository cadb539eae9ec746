"""Puts the comparison of two HOPs into words and figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from heapq import nlargest
from typing import Any

import numpy as np

from vpm.protocol.batch import Problem, Source
from vpm.verify import findings
from vpm.verify.delay.quantiles import Distribution
from vpm.verify.findings import (
    Inconsistency,
    IntervalFigures,
    Kind,
    Path,
    PathFigures,
    Segment,
    Verdict,
)
from vpm.verify.network.plan import Pair
from vpm.verify.network.timeline import STEP_SHADOW_NS, Timeline
from vpm.verify.pair.context import Context
from vpm.verify.pair.paths import BACKWARD, FORWARD, PathState, downstream, upstream
from vpm.verify.pair.tally import MAX_BUCKETS, Hour, Loss, Tally
from vpm.verify.reasons import Reason
from vpm.verify.spans import SECOND
from vpm.verify.verdicts.accusations import Accusation, Discards, worst_of_each_kind
from vpm.verify.verdicts.evidence import ContentDiffers, CountsDiffer

MAX_LISTED = 100
HEADLINE_SHARES = ("0.5", "0.9", "0.99")
DISTRIBUTION_SHARES = (0.01, *(step / 20 for step in range(1, 20)), 0.98, 0.99, 0.999)
# The shares worth a note: of packets whose delay no sample shows, and of delays below zero.
NOTABLE_UNSAMPLED_SHARE = 0.005
NOTABLE_NEGATIVE_SHARE = 0.01


@dataclass(frozen=True)
class Outcome:
    pair: Pair
    # By way. One that carried nothing is None, but there is always one.
    segments: list[Segment | None]
    doubted: list[bool]
    hours: list[dict[int, Hour]]
    inconsistencies: list[Inconsistency]
    inconsistency_count: int
    discards: Discards
    offset: int
    # By side, with the batches that turned out to be missing.
    timelines: list[Timeline]
    problems: list[Sequence[Problem]]


def conclude(context: Context, sources: tuple[Source, Source]) -> Outcome:
    standing = [each for each in context.accusations.held if _stands(context, each)]
    discards = Discards()
    for each in standing:
        discards.add(each.kind, each.path.name if each.path else None, each.start, each.end)
    segments: list[Segment | None] = []
    for way, tally in enumerate(context.tallies):
        accused = any(each.way == way or each.kind == "max-diff" for each in standing)
        busy = _carried(tally) or any(each.way == way for each in standing)
        lone = way == FORWARD and not _carried(context.tallies[BACKWARD])
        segments.append(_segment(context, way, accused) if busy or lone else None)
    problems = [list(source.problems()) for source in sources]
    for feed, found in zip(context.feeds, problems, strict=True):
        if feed.malformed:
            found.append(
                Problem("damaged", f"{feed.malformed} signed batches hold malformed receipts")
            )
    return Outcome(
        context.pair,
        segments,
        [
            bool(tally.doubts) or _has_holes(tally.delays.distribution(0))
            for tally in context.tallies
        ],
        [dict(tally.hours) for tally in context.tallies],
        [_inconsistency(context, each) for each in worst_of_each_kind(standing, MAX_LISTED)],
        len(standing),
        discards,
        context.survey.offset,
        [feed.timeline for feed in context.feeds],
        list(problems),
    )


def _carried(tally: Tally) -> bool:
    return bool(
        tally.total.packets or tally.total.unverifiable or len(tally.delays.distribution(0).bins)
    )


def _has_holes(delays: Distribution) -> bool:
    return bool(delays.evidence.samples) and delays.evidence.unmatched > NOTABLE_UNSAMPLED_SHARE


def _stands(context: Context, accusation: Accusation) -> bool:
    evidence = accusation.evidence
    if isinstance(evidence, CountsDiffer) and not evidence.surplus:
        total = context.tallies[accusation.way].total
        lost = max(total.lost, evidence.lost)
        return lost > context.options.link_loss_tolerance * total.packets
    # On a path that gains packets, equal counts are a coincidence of gains and losses.
    return not (isinstance(evidence, ContentDiffers) and accusation.path and accusation.path.gained)


def _inconsistency(context: Context, accusation: Accusation) -> Inconsistency:
    ids = [feed.timeline.hop.hop_id for feed in context.feeds]
    up, down = ids[upstream(accusation.way)], ids[downstream(accusation.way)]
    line = context.feeds[0].timeline
    return Inconsistency(
        from_hop=up,
        to_hop=down,
        kind=accusation.kind,
        path=Path(*accusation.path.key[:2]) if accusation.path else None,
        start_ns=accusation.start + line.run_at(accusation.start).shift,
        end_ns=accusation.end + line.run_at(accusation.end).shift,
        message=accusation.evidence.message(up, down),
        likely_cause=accusation.evidence.likely_cause(),
        evidence=accusation.evidence.figures(),
        batches=dict(zip(ids, accusation.batches, strict=True)),
    )


def _figures(loss: Loss | PathState, delays: Distribution) -> dict[str, Any]:
    quantiles = delays.quantiles([float(share) for share in HEADLINE_SHARES])
    return {
        "packets": loss.packets,
        "lost": loss.lost,
        "unverifiable_packets": loss.unverifiable,
        "loss_intervals": loss.intervals,
        "samples": delays.evidence.samples,
        "delay_ms": dict(zip(HEADLINE_SHARES, quantiles, strict=True)),
    }


def _segment(context: Context, way: int, accused: bool) -> Segment:
    tally, pair = context.tallies[way], context.pair
    total, delays = tally.total, tally.delays.distribution(0)
    verdict: Verdict = "consistent"
    if accused:
        verdict = "inconsistent"
    elif not total.packets or tally.reasons[Reason.DISCARDED] or tally.discarded_samples:
        verdict = "unverifiable"
    paths = list(tally.paths.values())
    slowness = tally.path_delays.mean_delays(len(context.paths.states)).tolist()
    worst = nlargest(
        context.options.max_paths,
        paths,
        key=lambda path: (
            path.lost,
            slowness[path.index],
            path.unverifiable,
            path.packets,
            path.name,
        ),
    )
    return Segment(
        **_figures(total, delays),
        from_hop=context.feeds[upstream(way)].timeline.hop.hop_id,
        to_hop=context.feeds[downstream(way)].timeline.hop.hop_id,
        kind=pair.kind,
        domain=pair.domain,
        verdict=verdict,
        verified=None,
        coverage=total.packets / max(1, total.packets + total.unverifiable),
        reasons=[
            findings.Reason(reason.value, packets, reason.words)
            for reason, packets in tally.reasons.most_common()
            if packets
        ],
        notes=[*context.notes, *tally.doubts, *_notes(context, tally, delays)],
        confirmed=None,
        altered_packets=tally.altered,
        exposed_samples=tally.exposed if pair.kind != Kind.LINK else 0,
        distribution=list(
            zip(DISTRIBUTION_SHARES, delays.quantiles(DISTRIBUTION_SHARES), strict=True)
        )
        if len(delays.bins)
        else [],
        path_count=len(paths),
        paths=[
            PathFigures(
                **_figures(path, tally.path_delays.distribution(path.index)),
                path=Path(*path.key[:2]),
            )
            for path in worst
        ],
        intervals=_intervals(tally),
    )


def _intervals(tally: Tally) -> list[IntervalFigures]:
    slowness = tally.bucket_delays.mean_delays(MAX_BUCKETS + 2).tolist()
    used = {*tally.buckets, *np.flatnonzero(tally.bucket_delays.counts(MAX_BUCKETS + 2)).tolist()}
    losses = {bucket: tally.buckets.get(bucket, Loss()) for bucket in sorted(used)}
    return [
        IntervalFigures(
            **_figures(loss, tally.bucket_delays.distribution(bucket)),
            start_ns=tally.origin + bucket * tally.width,
            end_ns=tally.origin + (bucket + 1) * tally.width,
        )
        for bucket, loss in sorted(
            losses.items(),
            key=lambda item: (-item[1].lost / max(1, item[1].packets), -slowness[item[0]]),
        )
    ]


def _notes(context: Context, tally: Tally, delays: Distribution) -> list[str]:
    pair, notes = context.pair, []
    if delays.share_below_zero() > NOTABLE_NEGATIVE_SHARE:
        notes.append(
            f"{delays.share_below_zero():.0%} of the delays are negative: the two HOPs' clocks are "
            "apart, and every delay here is off by that much. Synchronise the clocks, and check "
            "that the stores are in path order."
        )
    elif context.survey.offset:
        notes.append("The delay is long enough to suggest that the two HOPs' clocks are apart.")
    if tally.dark and pair.kind != Kind.LINK and not pair.closed and not context.options.topology:
        notes.append(
            f"{tally.dark:,} of the lost packets belong to periods in which nothing of their path "
            "came out. A route change to another HOP looks the same; a topology tells them apart."
        )
    markerless = tally.markerless / max(1, tally.total.packets - tally.total.lost)
    if markerless > NOTABLE_UNSAMPLED_SHARE and pair.kind != Kind.LINK:
        notes.append(
            f"About {markerless:.1%} of the packets are on paths too slow or brief to be sampled. "
            "The delays are those of the rest."
        )
    if tally.entered_elsewhere:
        notes.append(
            f"{tally.entered_elsewhere:,} packets came out on paths that were not seen to go in: "
            "they began inside, entered by another HOP, or were rewritten by NAT."
        )
    if tally.discarded_samples:
        notes.append(
            f"{tally.discarded_samples:,} samples were discarded with an inconsistent link."
        )
    if tally.shadowed_samples:
        notes.append(
            f"{tally.shadowed_samples:,} samples within {STEP_SHADOW_NS // (60 * SECOND)} minutes "
            "of a clock step were left out."
        )
    if _has_holes(delays):
        why = (
            "a HOP gave up sampling"
            if any(context.thinned)
            else "markers were lost or packets late"
        )
        notes.append(
            f"No common sample shows the delay of {delays.evidence.unmatched:.1%} of the packets, "
            f"because {why}. The bounds allow for that; the estimates cannot."
        )
    return notes
