"""Measures an SLA term on a record. It holds or fails only if it would whatever was not seen."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Any, Literal

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Sums
from vpm.verify.contracts import counted
from vpm.verify.contracts.record import Part, Record
from vpm.verify.contracts.scope import Fit, hops_fit, stranger
from vpm.verify.contracts.slices import (
    AT_EDGES,
    LOST,
    MAYBE,
    MAYBE_LOST,
    PACKETS,
    UNVERIFIABLE,
    Slice,
    View,
    as_maybe,
)
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.delay.bounds import Bounded, Pool
from vpm.verify.delay.quantiles import COUNT, DELAY, WEIGHT, Evidence, scaled
from vpm.verify.spans import SECOND, Spans

__all__ = ["Measurement", "Part", "Record", "State", "measure", "periods"]

State = Literal["met", "violated", "undecided"]
# Shares are decimal, and floats are not. This is far less than one packet in any period.
_ROUNDING = 1e-15
# A smaller share of unchecked traffic is not why a delay is undecided.
_NOTABLE_SHARE = 1e-5
_TIME_ROUNDING_MS = 0.01
# How far chance may take a count of samples: at the very most, and in a bound.
_CHANCE_DEVIATIONS, _BOUND_DEVIATIONS = 3, 2


@dataclass(frozen=True)
class Measurement:
    """A share for loss, delivery and availability, and otherwise milliseconds."""

    state: State
    why: str
    estimate: float | None = None
    # Each holds with the term's confidence, since only one decides each way.
    low: float = -inf
    high: float = inf
    # The share of the traffic that the state rests on.
    coverage: float = 0.0
    definition: str = ""
    # The share of what the term allows that the estimate uses.
    spent: float | None = None

    def figures(self) -> dict[str, Any]:
        """As a result has them: what is missing or infinite is None."""
        named = {"estimate": self.estimate, "low": self.low, "high": self.high}
        return {
            key: None if each is None or abs(each) == inf else float(each)
            for key, each in named.items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class _Piece:
    part: Part
    slice: Slice
    # Whether its HOPs are surely the term's.
    sure: bool
    # How much each of its packets weighs.
    scale: float = 1.0

    def counts(self, counts: Array) -> Array:
        return counts if self.sure else as_maybe(counts)


def periods(term: SlaTerm, record: Record) -> list[tuple[int, int]]:
    """The calendar periods that have traffic. `term.calendar.label` names them."""
    view = View.of(term, record.tick_ns)
    return sorted({period for part in record.parts for period in part.slices.get(view, ())})


def fit_of(term: SlaTerm, part: Part, record: Record) -> Fit:
    return Fit.YES if part.narrowed else hops_fit(term, part.entrances, part.exits, record.faces)


def measure(term: SlaTerm, record: Record, period: tuple[int, int]) -> Measurement:
    view = View.of(term, record.tick_ns)
    pieces = [
        _Piece(part, kept, fit == Fit.YES)
        for part in record.parts
        if (kept := part.slices.get(view, {}).get(period)) and (fit := fit_of(term, part, record))
    ]
    counts, (blind, blind_share) = _total(pieces), _blind(term, record, period)
    unseen, compared = counted.unseen_share(counts, blind_share), counts[PACKETS] + counts[MAYBE]
    hops = set(record.faces).union(*(part.entrances | part.exits for part in record.parts))
    if record.parts and (wrong := stranger(term, hops, set[str]().union(*record.faces.values()))):
        found = Measurement("undecided", wrong)
    elif not compared:
        found = Measurement("undecided", "no packets could be compared")
    elif term.kind == "availability":
        found = _availability(term, pieces, view.interval_s, blind)
    elif term.within_ms is None:
        found = _loss(term, counts, unseen)
    else:
        found = _delay(term, term.within_ms, pieces, unseen)
    if found.state == "met" and (edges := round(counted.excused(counts))):
        left_out = f"leaving out {edges:,} packets that passed as a HOP started or stopped"
        found = replace(found, why=f"{found.why}, {left_out}")
    coverage = compared / max(1, compared + counts[UNVERIFIABLE])
    return replace(
        found,
        coverage=float(min(found.coverage, coverage, 1 - blind_share)),
        definition=term.definition(view.interval_s),
    )


def _total(pieces: Sequence[_Piece]) -> Array:
    return sum((piece.counts(piece.slice.counts) for piece in pieces), np.zeros(6, "i8"))


def _blind(term: SlaTerm, record: Record, period: tuple[int, int]) -> tuple[Spans, float]:
    """When a HOP was not observing, outside maintenance, and what share of the time that is."""
    start, end = max(period[0], record.period[0]), min(period[1], record.period[1])
    blind = Spans()
    if not record.blind or end <= start:
        return blind, 0.0
    windows = term.calendar.left_out(start, end)
    for opens, closes in zip([start, *windows.ends], [*windows.starts, end], strict=True):
        for first, last in zip(record.blind.starts, record.blind.ends, strict=True):
            if (first := max(first, opens, start)) < (last := min(last, closes, end)):
                blind.add(first, last)
    return blind, blind.within(start, end) / max(SECOND, end - start - windows.within(start, end))


def _decided(
    met: bool, violated: bool, why: str, doubt: str, figures: Bounded, used: float, allowed: float
) -> Measurement:
    state: State = "met" if met else "violated" if violated else "undecided"
    why = why if met or violated else f"{why}; {doubt}"
    spent = used / allowed if allowed > 0 else None if used else 0.0
    return Measurement(state, why, *figures, coverage=1.0, spent=spent)


def _unchecked(share: float) -> str:
    return f"{100 * share:.3g}% of the traffic could not be checked"


def _loss(term: SlaTerm, counts: Array, unseen: float) -> Measurement:
    packets, lost, maybe = counts[[PACKETS, LOST, MAYBE]].tolist()
    doubts = [_unchecked(unseen)] if unseen else []
    if maybe:
        doubts.append(
            f"receipts cannot tell whether {maybe:,} more packets, of which {counts[MAYBE_LOST]:,} "
            "were lost, fall under the term"
        )
    low, high = counted.loss_bounds(counts, unseen)
    if not packets:
        return Measurement("undecided", "; ".join(doubts), None, 0.0, 1.0)
    rate, allowed = lost / packets, term.share if term.kind == "loss" else 1 - term.share
    met, violated = high <= allowed + _ROUNDING, low > allowed + _ROUNDING
    why, figures = f"lost {lost:,} of {packets:,} packets ({100 * rate:.3g}%)", (rate, low, high)
    if term.kind == "delivery":
        why = f"delivered {packets - lost:,} of {packets:,} packets ({100 - 100 * rate:.6g}%)"
        figures = 1 - rate, 1 - high, 1 - low
    return _decided(met, violated, why, "; ".join(doubts), figures, rate, allowed)


def _availability(
    term: SlaTerm, pieces: Sequence[_Piece], interval_s: int, blind: Spans
) -> Measurement:
    steps, counts = Sums(6), _total(pieces)
    for piece in pieces:
        numbers, changes = piece.slice.steps.table()
        steps.add(numbers, piece.counts(changes))
    excused = bool(counted.excused(counts) == counts[AT_EDGES])
    found = counted.intervals(steps, interval_s * SECOND, term.down_loss, blind, excused)
    (low, high), known = found.bounds, found.up + found.down
    if not known:
        return Measurement("undecided", f"no period of {interval_s} s could be judged", None, 0, 1)
    return _decided(
        low >= term.share - _ROUNDING,
        high < term.share - _ROUNDING,
        f"up in {found.up:,} of {known:,} periods ({100 * found.up / known:.6g}%)",
        f"{max(found.maybe_up, found.maybe_down):,} more could not be judged",
        (found.up / known, low, high),
        found.down / known,
        1 - term.share,
    )


def _floors(pieces: Sequence[_Piece]) -> dict[tuple[int, int] | None, tuple[int, float, float]]:
    """Each pair's least delay in microseconds, and the least and most ms that the truth adds."""
    found: defaultdict[tuple[int, int] | None, list[tuple[int, float, float]]] = defaultdict(list)
    for piece in pieces:
        if piece.sure and len(least := piece.slice.delays.rows()[0]):
            found[piece.part.pair].append((int(least[0]), *piece.part.slack_ms))
    return {
        pair: (
            floor := min(least for least, _, _ in each),
            min((least - floor) / 1000 + below for least, below, _ in each),
            min((least - floor) / 1000 + above for least, _, above in each),
        )
        for pair, each in found.items()
    }


def _pool(pieces: Sequence[_Piece], unseen: float, variation: bool = False) -> Pool | None:
    """With `variation`, each delay is less the least of its pair. None if there is no sample."""
    rows, untimed, delivered, markerless, unproven = [], 0.0, 0.0, 0.0, 0.0
    floors = _floors(pieces) if variation else {}
    for piece in pieces:
        (least, most, table), scale = piece.slice.delays.rows(), piece.scale
        table, counts = scaled(table, scale), piece.counts(piece.slice.counts)
        untimed += scale * piece.slice.untimed + (0 if piece.sure else table[:, WEIGHT].sum())
        delivered += scale * int(counts[PACKETS] - counts[LOST])
        markerless += scale * piece.slice.markerless
        unproven += scale * piece.slice.unproven
        if piece.sure and scale and len(table):
            (below, above), floor = piece.part.slack_ms, 0
            if variation:
                # The least delay is as uncertain as any other.
                floor, lowest, highest = floors[piece.part.pair]
                unbounded = inf in (-below, above, -lowest, highest)
                below, above = (-inf, inf) if unbounded else (below - highest, above - lowest)
            delays = table[:, DELAY] / table[:, COUNT], least, most
            mean, least, most = ((each - floor) / 1000 for each in delays)
            rows.append((mean, least + below, most + above, table))
    if not rows:
        return None
    mean, least, most, table = map(np.concatenate, zip(*rows, strict=True))
    sums = table.sum(axis=0)
    noise = sums[WEIGHT] / sqrt(Evidence.of(sums, 0).effective)
    short = delivered - sums[WEIGHT] - untimed + _BOUND_DEVIATIONS * noise
    untimed += max(0, min(unproven, short) - markerless)
    markerless = min(1, markerless / max(1, delivered))
    due = round(delivered * (1 - markerless))
    evidence = Evidence.of(sums, untimed, due)
    # Samples that stand for far too few packets leave some kind of packet out.
    if due - sums[WEIGHT] - untimed > _CHANCE_DEVIATIONS * noise:
        evidence = Evidence.of(sums, due - sums[WEIGHT])
    return Pool(mean, least, most, table, evidence, 1 - (1 - unseen) * (1 - markerless))


def _delay(term: SlaTerm, limit_ms: float, pieces: Sequence[_Piece], unseen: float) -> Measurement:
    timed = _as_round_trips(pieces) if term.is_round_trip else pieces
    pool = _pool(timed, unseen, variation=term.kind in ("jitter", "mean-jitter"))
    if pool is None:
        why = "no two HOPs have samples of both directions"
        why = why if term.is_round_trip else "there are no common samples"
        return Measurement("undecided", why, coverage=1.0)
    samples, unknown = f"{pool.evidence.samples:,} samples", pool.unknown
    why = f"{100 * pool.share_within(limit_ms):.6g}% of {samples} "
    why += f"{'varied by' if term.kind == 'jitter' else 'took'} at most {limit_ms:g} ms"
    used, allowed = 1 - pool.share_within(limit_ms), 1 - term.share
    if term.kind in ("delay", "jitter"):
        figures = pool.quantile(term.share, term.confidence)
    elif term.kind == "delivered-within":
        counts = _total(pieces)
        rate = float(counts[LOST] / max(1, counts[PACKETS]))
        figures = pool.quantile(
            term.share, term.confidence, (rate, *counted.loss_bounds(counts, 0))
        )
        why = f"lost {100 * rate:.3g}% of the packets, and {why}"
        used = 1 - (1 - rate) * (1 - used)
    else:
        mean, low, high = (
            each * (1 + term.is_round_trip) for each in pool.average(term.confidence)
        )
        figures, why = (mean, low, high), f"a mean of {mean:.3f} ms{_range(low, high)} by {samples}"
        used, allowed = mean, limit_ms
    slacks = (piece.part.slack_ms for piece in pieces)
    doubts = ["too few samples to tell"]
    if any(above > below + _TIME_ROUNDING_MS for below, above in slacks):
        doubts = ["the HOPs' times are too uncertain, or the samples too few, to tell"]
    if unknown >= _NOTABLE_SHARE:
        # Any share can move a mean, but a quantile only one that is like the share beyond it.
        leads = not term.share or unknown > min(term.share, 1 - term.share) / 2
        doubts = [_unchecked(unknown), *doubts] if leads else [*doubts, _unchecked(unknown)]
    doubt = "; ".join(doubts)
    met, violated = figures[2] <= limit_ms, figures[1] > limit_ms
    measured = _decided(met, violated, why, doubt, figures, used, allowed)
    return replace(measured, coverage=1 - round(pool.unseen, 6))


def _range(low: float, high: float) -> str:
    ends = ("at least", low), ("at most", high)
    known = " and ".join(f"{words} {end:.3f}" for words, end in ends if abs(end) < inf)
    return f" ({known})" if known else ""


def _as_round_trips(pieces: Sequence[_Piece]) -> list[_Piece]:
    """The pairs with samples both ways, each way weighed to stand for the packets of both."""
    weights: defaultdict[tuple[int, ...], float] = defaultdict(float)
    for piece in pieces:
        if piece.part.pair and piece.sure:
            weights[piece.part.pair] += piece.slice.delays.rows()[2][:, WEIGHT].sum()
    scales = {
        way: 1 + back / weight
        for way, weight in weights.items()
        if weight and (back := weights.get(way[::-1]))
    }
    # What may belong to any of them is given the greatest weight.
    greatest = max(scales.values(), default=0)
    return [
        replace(piece, scale=scales.get(piece.part.pair or (), 0))
        if piece.part.pair and piece.sure
        else replace(piece, sure=False, scale=greatest)
        for piece in pieces
    ]
