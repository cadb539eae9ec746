"""Judges SLA terms. A term holds or fails only if it would whatever the unseen packets did."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from vpm.verify.delay.quantiles import WEIGHT, Evidence
from vpm.verify.findings import SlaResult
from vpm.verify.options import Period, SlaTerm
from vpm.verify.spans import SECOND, Spans
from vpm.verify.tally import HOUR, Hour

State = Literal["met", "violated", "undecided"]
# Agents never start and stop together. Up to this share of the packets may be set aside for that.
MAX_EDGE_SHARE = 0.02
_LABELS = {"hour": "%Y-%m-%d %H:00 UTC", "day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}
_LONGEST_PERIOD_HOURS = 31 * 24


@dataclass(frozen=True)
class Record:
    """What a domain's own receipts, or its neighbours', show: one entry for each segment."""

    hours: Sequence[dict[int, Hour]]
    # When, inside the period of the report, a HOP was not observing.
    blind: Spans
    period: tuple[int, int]
    discarded: bool = False
    # Whether every packet has a class of delay evidence.
    counted: bool = False


def _label(hour: int, period: Period) -> str:
    if period == "all":
        return "whole period"
    return (datetime.fromtimestamp(0, UTC) + timedelta(hours=hour)).strftime(_LABELS[period])


def _by_period(record: Record, period: Period) -> dict[str, list[Hour]]:
    found = defaultdict(list)
    for hours in record.hours:
        for number, hour in sorted(hours.items()):
            found[_label(number, period)].append(hour)
    return found


def _blind_share(record: Record, period: Period, label: str) -> float:
    start, end = record.period
    if not record.blind or end <= start:
        return 0.0
    if period != "all":
        numbers = {
            number for hours in record.hours for number in hours if _label(number, period) == label
        }
        # A calendar period is at most 31 days, so its hours lie within that of any one of them.
        near = range(min(numbers) - _LONGEST_PERIOD_HOURS, min(numbers) + _LONGEST_PERIOD_HOURS + 1)
        inside = [number for number in near if _label(number, period) == label]
        start, end = max(start, inside[0] * HOUR), min(end, (inside[-1] + 1) * HOUR)
    return record.blind.within(start, end) / max(SECOND, end - start)


def _judge(
    term: SlaTerm, hours: list[Hour], blind: float, counted: bool
) -> tuple[State, float, str]:
    packets, lost, unverifiable = (
        sum(getattr(hour.loss, name) for hour in hours)
        for name in ("packets", "lost", "unverifiable")
    )
    coverage = min(packets / max(1, packets + unverifiable), 1 - blind)
    excused = min(sum(hour.at_edges for hour in hours), MAX_EDGE_SHARE * packets)
    unseen = max(blind, (unverifiable - excused) / max(1, packets + unverifiable - excused))
    if not packets:
        return "undecided", 0.0, "no packets could be compared"
    hidden = 0.0
    if term.within_ms is None:
        least = lost / packets * (1 - unseen)
        met, violated = least + unseen <= term.share, least > term.share
        words = f"lost {lost:,} of {packets:,} packets ({100 * lost / packets:.3g}%)"
    else:
        sums = sum((hour.sums for hour in hours[1:]), hours[0].sums)
        evidence = Evidence.of(
            sums, sum(hour.unmatched for hour in hours), (packets - lost) * counted
        )
        if not evidence.samples:
            return "undecided", coverage, "there are no common samples"
        within = sum(hour.within.get(term.within_ms, 0) for hour in hours) / sums[WEIGHT]
        markerless = sum(hour.markerless for hour in hours) / max(1, packets - lost)
        unseen = 1 - (1 - unseen) * (1 - min(1, markerless))
        coverage = min(coverage, 1 - round(markerless, 6))
        # Only one side of the bounds decides each way, so each keeps its whole confidence.
        both_sides = max(0.0, 2 * term.confidence - 1)
        met = unseen < 1 and within > evidence.shares(term.share / (1 - unseen), both_sides)[1]
        violated = (
            unseen < 1
            and within < evidence.shares((term.share - unseen) / (1 - unseen), both_sides)[0]
        )
        words = f"{100 * within:.6g}% of {evidence.samples:,} samples"
        hidden = evidence.unmatched
        words += f" took at most {term.within_ms:g} ms"
    if met or violated:
        return "met" if met else "violated", coverage, words
    unchecked = 1 - (1 - unseen) * (1 - hidden)
    doubt = f"{100 * unchecked:.3g}% of the traffic could not be checked"
    doubt = doubt if unchecked else "too few samples to tell"
    return "undecided", coverage, f"{words}; {doubt}"


def judge(term: SlaTerm, own: Record, confirmed: Record | None) -> Iterator[SlaResult]:
    periods = _by_period(own, term.period)
    outside = _by_period(confirmed, term.period) if confirmed else {}
    for label in sorted({*periods, *outside}) or ["whole period"]:
        state: State = "undecided"
        coverage, words = 0.0, "no packets could be compared"
        if label in periods:
            state, coverage, words = _judge(
                term, periods[label], _blind_share(own, term.period, label), own.counted
            )
        if state == "met" and own.discarded:
            state, words = "undecided", f"{words}, but its receipts are disputed or in doubt"
        if confirmed and label in outside and state != "violated":
            blind = _blind_share(confirmed, term.period, label)
            theirs, their_coverage, their_words = _judge(
                term, outside[label], blind, confirmed.counted
            )
            # The neighbours measure the domain with its two links, so they can only clear it.
            if state == "undecided" and theirs == "met":
                state, coverage, words = (
                    "met",
                    their_coverage,
                    f"by its neighbours' receipts, {their_words}",
                )
            elif theirs == "violated":
                state = "undecided"
                words += (
                    f"; by its neighbours' receipts it and its links miss the term: {their_words}"
                )
        yield SlaResult(
            domain=term.domain,
            term=str(term),
            period=label,
            state=state,
            confidence=1.0 if term.within_ms is None else term.confidence,
            coverage=coverage,
            message=words,
        )
