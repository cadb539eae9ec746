"""Holds VPM's findings against the truth. Each function yields what differs, in words."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from vpm.lab.demo.network import Truth
from vpm.report.text import QUANTILES, period
from vpm.verify.findings import Figures, Findings, Measured

LIED_ON = (5, 6)
# The 95% bounds miss one time in twenty, and the demo prints 30 quantiles. This is wide enough
# that sampling alone should never fail it.
STANDARD_ERRORS = 6
# The captures and the agents read the clock at different points in a packet's handling.
CLOCK_SLACK_MS = 0.1
# So a packet this near to a tick may be dated to either side of it, on a busy machine.
TICK_SLACK_NS = 5_000_000

Truths = Mapping[tuple[int, int], Truth]


def _differences(name: str, figures: Figures, truth: Truth) -> Iterator[str]:
    if (figures.packets, figures.lost) != (truth.packets, truth.lost):
        yield (
            f"{name}: VPM says {figures.lost:,} lost of {figures.packets:,}, "
            f"but it was {truth.lost:,} of {truth.packets:,}"
        )
    for key in QUANTILES:
        estimate = figures.delay_ms[key].estimate if key in figures.delay_ms else None
        if estimate is None or not figures.samples:
            yield f"{name}: VPM has no {key} quantile of delay"
            continue
        share = float(key)
        slack = STANDARD_ERRORS * math.sqrt(share * (1 - share) / figures.samples)
        low, high = np.quantile(truth.delays_ms, [max(0, share - slack), min(1, share + slack)])
        if not low - CLOCK_SLACK_MS <= estimate <= high + CLOCK_SLACK_MS:
            yield (
                f"{name}: VPM puts the {key} quantile at {estimate:.3f} ms, "
                f"outside the true {low:.3f} to {high:.3f} ms"
            )


def _misdated(name: str, measured: Measured, truth: Truth) -> Iterator[str]:
    """The total is exact, so loss that one interval lacks is too much in another."""
    for each in measured.intervals:
        start_ns, end_ns = each.start_ns - TICK_SLACK_NS, each.end_ns + TICK_SLACK_NS
        most = int(((start_ns <= truth.lost_ns) & (truth.lost_ns < end_ns)).sum())
        if each.lost > most:
            when = period(each.start_ns, each.end_ns)
            yield f"{name}: VPM dates {each.lost:,} losses from {when}, but at most {most:,} were"


def _compare(findings: Findings, truths: Truths) -> Iterator[str]:
    segments = {(segment.from_hop, segment.to_hop): segment for segment in findings.segments}
    for pair, truth in truths.items():
        name = f"HOP {pair[0]} to {pair[1]}"
        if pair not in segments:
            yield f"{name}: VPM has no figures"
            continue
        if segments[pair].verdict != "consistent":
            yield f"{name}: VPM calls honest receipts {segments[pair].verdict}"
        yield from _differences(name, segments[pair], truth)
        yield from _misdated(name, segments[pair], truth)


def judge_honest(findings: Findings, truths: Truths) -> Iterator[str]:
    if not truths[4, 5].lost:
        yield "X lost nothing: this machine sent too slowly to congest it"
    yield from _compare(findings, truths)
    for found in findings.inconsistencies[:3]:
        yield f"HOP {found.from_hop} to {found.to_hop} is accused: {found.message}"


def judge_lie(findings: Findings, truths: Truths, told: set[str]) -> Iterator[str]:
    """`told` holds the domains that have a notice about the link."""
    accused = {(found.from_hop, found.to_hop) for found in findings.inconsistencies}
    if LIED_ON not in accused:
        yield "the lie was not caught on the link from HOP 5 to 6"
    for start, end in sorted(accused - {LIED_ON}):
        yield f"HOP {start} to {end} is accused, though the lie was elsewhere"
    if told != {"X", "N"}:
        yield f"X and N should have the notice, but it is at {', '.join(sorted(told)) or 'nobody'}"
    yield from _compare(findings, {p: t for p, t in truths.items() if not {5, 6} & set(p)})
    for segment in findings.segments:
        if (pair := (segment.from_hop, segment.to_hop)) != (4, 5):
            continue
        if segment.verified:
            yield "X's false figures passed as verified"
        if not segment.confirmed:
            yield "L's and N's receipts give no figures for X"
        elif pair in truths:
            yield from _differences("X, by L and N", segment.confirmed, truths[pair])
