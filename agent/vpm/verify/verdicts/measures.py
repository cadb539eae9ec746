"""Puts a tally into figures and words."""

from collections.abc import Sequence
from functools import lru_cache
from math import sqrt
from typing import Any

import numpy as np

from vpm.protocol.receipts import leaf_key
from vpm.verify import findings
from vpm.verify.columnar import highest
from vpm.verify.delay.bounds import mean_of
from vpm.verify.delay.quantiles import UNKNOWN, WEIGHT, Distribution, Histograms
from vpm.verify.findings import (
    IntervalFigures,
    Kind,
    Path,
    PathFigures,
    Quantile,
    SampledPath,
    Verdict,
)
from vpm.verify.network.timeline import STEP_SHADOW_NS
from vpm.verify.options import Mergeable
from vpm.verify.pair.context import Context
from vpm.verify.reading.keys import names_of
from vpm.verify.reasons import NAMED, Reason, dark_note
from vpm.verify.spans import SECOND
from vpm.verify.tally import MAX_BUCKETS, Count, Loss, Tally

HEADLINE_SHARES = ("0.5", "0.9", "0.99")
_HEADLINES = tuple(map(float, HEADLINE_SHARES))
DISTRIBUTION_SHARES = (0.01, *(step / 20 for step in range(1, 20)), 0.98, 0.99, 0.999)
# The shares worth a note: of packets whose delay no sample shows, and of delays below zero.
NOTABLE_UNSAMPLED_SHARE = 0.005
NOTABLE_NEGATIVE_SHARE = 0.01
_CHANCE_DEVIATIONS = 2
_COUNTED_NOTES = {
    Count.ENTERED_ELSEWHERE: "{} packets came out on paths that were not seen to go in: they began "
    "inside, entered by another HOP, or were rewritten by NAT or a tunnel.",
    Count.DISCARDED_SAMPLES: "{} samples were discarded with an inconsistent link.",
    Count.SHADOWED_SAMPLES: "{} samples within "
    f"{STEP_SHADOW_NS // (60 * SECOND)} minutes of a clock step were left out.",
    Count.MERGED: "The loss among {} packets is dated only to several periods together, because "
    "packets took longer than the tick window, a list was incomplete, or a copy was lost.",
}
_LEFT_OUT = (
    (Count.EXCUSED, "never came out, and are excused by the domain's own prefixes"),
    (Count.OWN, "are left out because the domain's agents call them their routers' own"),
)


def has_holes(delays: Distribution, excused: float = 0) -> bool:
    evidence = delays.evidence
    return bool(evidence.samples) and evidence.unmatched - excused > NOTABLE_UNSAMPLED_SHARE


def _delivered(tally: Tally, loss: Loss) -> int:
    """The packets that its samples should stand for, where that is known."""
    return loss.packets - loss.lost if tally.counted else 0


def _figures(loss: Loss, samples: int, headlines: Sequence[Quantile]) -> dict[str, Any]:
    return {
        "packets": loss.packets,
        "lost": loss.lost,
        "unverifiable_packets": loss.unverifiable,
        "loss_intervals": loss.intervals,
        "samples": samples,
        "delay_ms": dict(zip(HEADLINE_SHARES, headlines, strict=True)),
    }


def _figures_of(
    tally: Tally, histograms: Histograms, groups: Sequence[int], losses: Sequence[Loss]
) -> list[dict[str, Any]]:
    found = histograms.quantiles(groups, [_delivered(tally, loss) for loss in losses], _HEADLINES)
    return [_figures(loss, *timed) for loss, timed in zip(losses, found, strict=True)]


def measure(context: Context, tally: Tally, accused: bool, shared: int = 0) -> dict[str, Any]:
    """The fields of a `Measured`. `shared` packets were compared, and are in other figures."""
    pair, total, counts = context.pair, tally.total, tally.counts
    delays = tally.delays.distribution(0, _delivered(tally, total))
    compared = total.packets + shared
    verdict: Verdict = "consistent"
    if accused:
        verdict = "inconsistent"
    elif not compared or tally.reasons[Reason.DISCARDED.code] or counts[Count.DISCARDED_SAMPLES]:
        verdict = "unverifiable"
    merging = isinstance(context.options, Mergeable)
    quantiles = delays.quantiles(DISTRIBUTION_SHARES) if len(delays.bins) and not merging else []
    return _figures(total, delays.evidence.samples, delays.quantiles(_HEADLINES)) | {
        "kind": pair.kind,
        "domain": pair.domain,
        "verdict": verdict,
        "verified": None,
        "coverage": compared / max(1, compared + total.unverifiable),
        "reasons": [
            findings.Reason(NAMED[code][0], packets, _explained(context, code))
            for code, packets in tally.reasons.most_common()
            if packets
        ],
        "notes": [*context.notes, *tally.doubts, *_notes(context, tally, delays, accused)],
        "altered_packets": counts[Count.ALTERED],
        "exposed_samples": counts[Count.EXPOSED_SAMPLES] if pair.kind != Kind.LINK else 0,
        "distribution": list(zip(DISTRIBUTION_SHARES, quantiles, strict=False)),
        "mean_delay_ms": UNKNOWN if merging else mean_of(delays),
        "path_count": len(tally.path_losses.table()[0]),
        "paths": _worst_paths(context, tally),
        "intervals": _intervals(tally),
        "tick_ns": tally.tick_ns,
        "dark_packets": counts[Count.DARK],
    }


def _on_one_clock(context: Context, tally: Tally) -> bool:
    names = {feed.timeline.clock(*tally.period).name for feed in context.feeds}
    return len(names) == 1 and None not in names


def _explained(context: Context, code: int) -> str:
    words, lines = NAMED[code][1], (feed.timeline for feed in context.feeds)
    if code == Reason.EDGE.code and any(line.replayed and not line.whole_start for line in lines):
        words += "; for captures that hold all the traffic, run the agent with --whole-stream"
    return words


def _worst_paths(context: Context, tally: Tally) -> list[PathFigures]:
    (owners, table), wanted = tally.path_losses.table(), context.options.max_paths
    if not len(owners) or not wanted:
        return []
    packets, lost, unverifiable, _ = table.T
    ranks = lost, tally.path_delays.means(owners)[1], unverifiable, packets
    # Names part those that tie with the last one wanted.
    order = highest(wanted, *ranks)
    names = names_of(context.paths.names.keys[owners[order]])
    ranked = zip(*(each[order].tolist() for each in ranks), names, order.tolist(), strict=True)
    worst = sorted(ranked, reverse=True)[:wanted]
    order, paths = np.array([each[-1] for each in worst]), [_path_of(each[-2]) for each in worst]
    numbers, losses = owners[order].tolist(), [Loss(*row) for row in table[order].tolist()]
    merging = isinstance(context.options, Mergeable)
    if context.options.path_delays and not merging:
        figures = _figures_of(tally, tally.path_delays, numbers, losses)
    else:
        figures = [_figures(loss, 0, [UNKNOWN] * len(_HEADLINES)) for loss in losses]
    return [
        SampledPath(**own, path=path, delays=tally.path_delays.distribution(number))
        if merging
        else PathFigures(**own, path=path)
        for own, path, number in zip(figures, paths, numbers, strict=True)
    ]


@lru_cache(1 << 12)
def _path_of(name: bytes) -> Path:
    return Path(*leaf_key(name)[1][:2])


def _intervals(tally: Tally) -> list[IntervalFigures]:
    samples, means = tally.bucket_delays.means(np.arange(MAX_BUCKETS + 2))
    slowness, sampled = means.tolist(), samples.nonzero()[0].tolist()
    losses = {(bucket, bucket): Loss() for bucket in sampled} | tally.bucket_losses()
    spans = sorted(
        losses,
        key=lambda span: (
            -losses[span].lost / max(1, losses[span].packets),
            -slowness[span[0]],
            span,
        ),
    )
    # A longer interval has only loss. Its samples are in the buckets that it spans.
    buckets = [first if first == last else -1 for first, last in spans]
    figures = _figures_of(tally, tally.bucket_delays, buckets, [losses[span] for span in spans])
    return [
        IntervalFigures(
            **own,
            start_ns=tally.origin + first * tally.width,
            end_ns=tally.origin + (last + 1) * tally.width,
        )
        for own, (first, last) in zip(figures, spans, strict=True)
    ]


def _markerless_share(tally: Tally, delays: Distribution) -> float:
    """In the join: by the paths' rates, unless far fewer samples came than those explain."""
    delivered, evidence = max(1, tally.total.packets - tally.total.lost), delays.evidence
    estimate = tally.markerless / delivered
    if estimate <= NOTABLE_UNSAMPLED_SHARE or not evidence.samples:
        return estimate
    sampled = float(delays.table[:, WEIGHT].sum()) / (1 - evidence.unmatched) / delivered
    return (
        1 - sampled
        if 1 - sampled * (1 + _CHANCE_DEVIATIONS / sqrt(evidence.effective)) > estimate
        else estimate
    )


def _notes(context: Context, tally: Tally, delays: Distribution, accused: bool) -> list[str]:
    pair, notes = context.pair, []
    negative = delays.share_below_zero()
    if negative > NOTABLE_NEGATIVE_SHARE and accused and tally.total.lost:
        notes.append(f"{negative:.0%} of the delays are negative, so one HOP's times are wrong.")
    elif negative > NOTABLE_NEGATIVE_SHARE and _on_one_clock(context, tally):
        notes.append(
            f"{negative:.0%} of the delays are negative, though the two HOPs share one clock. "
            "Check that the stores are in path order, and that each HOP's directions are right."
        )
    elif negative > NOTABLE_NEGATIVE_SHARE:
        notes.append(
            f"{negative:.0%} of the delays are negative: the two HOPs' clocks are "
            "apart, and every delay here is off by that much. Synchronise the clocks, and check "
            "that the stores are in path order."
        )
    elif context.survey.offset and not _on_one_clock(context, tally):
        notes.append("The delay is long enough to suggest that the two HOPs' clocks are apart.")
    if dark := tally.counts[Count.DARK]:
        notes.append(dark_note(dark))
    markerless = _markerless_share(tally, delays)
    if markerless > NOTABLE_UNSAMPLED_SHARE and pair.kind != Kind.LINK:
        notes.append(
            f"About {markerless:.1%} of the packets are on paths too slow or brief to be sampled. "
            "The delays are those of the rest."
        )
    for count, note in _COUNTED_NOTES.items():
        if tally.counts[count]:
            notes.append(note.format(f"{tally.counts[count]:,}"))
    entered = tally.total.packets + tally.total.unverifiable
    entered += tally.counts[Count.EXCUSED] + tally.counts[Count.OWN]
    for count, what in _LEFT_OUT:
        if packets := tally.counts[count]:
            notes.append(
                f"{packets:,} packets ({packets / entered:.2%} of those that entered) {what}."
            )
    if has_holes(delays) and tally.counted:
        why = "their markers were lost or differed"
        if untimed := tally.counts[Count.UNTIMED]:
            why = f"the agents counted {untimed:,} as untimed, which a higher --sample-rate "
            why += "lowers, and any others lost their markers"
        notes.append(
            f"No common sample shows the delay of {delays.evidence.unmatched:.1%} of the packets: "
            f"{why}. The bounds allow for that; the estimates cannot."
        )
    elif has_holes(delays):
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
