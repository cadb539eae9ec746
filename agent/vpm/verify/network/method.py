"""Chooses between the balance at ticks and the join at cuts for a region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import lcm
from typing import NamedTuple

import numpy as np

from vpm.protocol.batch import Hop, Source
from vpm.protocol.facts import TICK_SLOT_NS
from vpm.protocol.records import Array, Direction
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.findings import Kind
from vpm.verify.network.plan import Pair, Region
from vpm.verify.network.survey import ENOUGH_AGREEING, Glimpse, Survey, glimpses, survey
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Mergeable, Options
from vpm.verify.spans import LONGEST_DELAY_NS

# HOPs are in a row, and no mesh, if this share of the packets enter or leave by two of them.
IN_A_ROW_SHARE = 0.1
_UNMARKED = (
    "the captures do not mark directions; replay each with --router-mac, or with --direction if "
    "it holds one way only"
)


@dataclass(frozen=True)
class Ticks:
    """How the balance is to run."""

    tick_ns: int
    window_ns: int
    # For a region of two HOPs: the two, and how their directions relate.
    pair: Pair | None
    survey: Survey


@dataclass(frozen=True)
class Cuts:
    """The pairs for the join."""

    pairs: Sequence[Pair]
    in_a_row: bool = False
    # By how much two of the HOPs' clocks may differ, where that is too much for the balance.
    skew_ns: int = 0
    # For a mesh: why the balance cannot be used, and the remedy.
    obstacle: str = ""


def choose(
    region: Region, sources: Sequence[Source], lines: Sequence[Timeline], options: Options
) -> Ticks | Cuts:
    """`sources` and `lines` are those of the region's members."""
    hops = [hop for line in lines for hop in _tunings(line, *options.period)]
    tick_ns, window_ns = (
        lcm(*(hop.tick_ns for hop in hops)),
        min(hop.tick_window_ns for hop in hops),
    )
    fits = bool(tick_ns)
    if region.kind == Kind.LINK:
        fits &= max(hop.max_diff_ns for hop in hops) < window_ns
    if len(region.members) > 2:
        seen = glimpses(sources, lines)
        unmarked = any(Direction.UNKNOWN in each.directions for each in seen)
        sightings = _together(seen)
        in_a_row = (unmarked and not fits) or _in_a_row(region, sightings, unmarked)
        if in_a_row and region.in_a_row:
            return Cuts(region.in_a_row, in_a_row=True)
        skew_ns = _skew(sightings, len(seen))
        obstacles = (
            (not tick_ns, "a HOP writes format 1; run its agent with --format 2"),
            (not fits, "a MaxDiff is over the tick window; raise --tick-window"),
            (in_a_row, "packets pass more than two of the HOPs; leave out the inner ones"),
            (unmarked, _UNMARKED),
            (skew_ns, "the HOPs' clocks are over a second apart; synchronise them"),
        )
        obstacle = next((words for holds, words in obstacles if holds), "")
        if obstacle:
            return Cuts(region.pairs, skew_ns=skew_ns, obstacle=obstacle)
        return Ticks(tick_ns, window_ns, None, Survey(forward=(Direction.IN, Direction.OUT)))
    steady = not any(line.large_step for line in lines)
    if fits and region.pairs and (steady or (region.kind == Kind.DOMAIN and _step_alike(*lines))):
        pair = replace(region.pairs[0], kind=region.kind, sure=bool(region.pairs[0].forward))
        found = survey(pair, (sources[0], sources[1]), (lines[0], lines[1]))
        low, high = found.usual or (0, 0)
        if not found.offset and low >= -TICK_SLOT_NS and high <= window_ns:
            return Ticks(tick_ns, window_ns, pair, found)
        if abs(found.offset) <= window_ns and 0 <= low <= high <= window_ns:
            return Ticks(tick_ns, window_ns, pair, replace(found, offset=0))
        # The join's intervals do not end at ticks, so a ledger's periods must not change method
        # as a queue comes and goes. As in a mesh, only a lag that silences cannot part does that.
        queued = low >= -TICK_SLOT_NS and abs(found.offset) <= LONGEST_DELAY_NS // 2
        if queued and region.kind != Kind.LINK and isinstance(options, Mergeable):
            return Ticks(tick_ns, window_ns, pair, replace(found, offset=0))
    return Cuts(region.pairs)


def _step_alike(a: Timeline, b: Timeline) -> bool:
    """As on one router. Their ticks then still fall together."""
    return all(
        abs(run.shift - other.run_at(middle).shift) < TICK_SLOT_NS
        for own, other in ((a, b), (b, a))
        for run in own.runs
        if other.start <= (middle := (run.start + run.end) // 2) <= other.end
    )


def _tunings(line: Timeline, start: int, end: int) -> list[Hop]:
    return [run.hop for run in line.runs if run.end >= start and run.start < end] or [line.hop]


class _Sightings(NamedTuple):
    """In order of id, and then of member."""

    id: Array
    member: Array
    time: Array
    direction: Array


def _together(seen: Sequence[Glimpse]) -> _Sightings:
    members = np.repeat(np.arange(len(seen)), [len(each.packets) for each in seen])
    ids, times, directions = (
        np.concatenate([each.packets[name] for each in seen]) for name in ("id", "time_ns", "flags")
    )
    order = order_by(ids)
    return _Sightings(*(column.take(order) for column in (ids, members, times, directions)))


def _in_a_row(region: Region, seen: _Sightings, unmarked: bool) -> bool:
    """In a mesh, a packet has one entrance and one exit."""
    entering = (seen.direction == np.array(region.entering).take(seen.member)) & (not unmarked)
    packets = crowded = 0
    for side in entering, ~entering:
        ids, members = seen.id.compress(side), seen.member.compress(side)
        first = is_first(ids)
        seen_at = np.diff(np.flatnonzero(np.append(first[first | is_first(members)], True)))
        packets, crowded = packets + len(seen_at), crowded + int((seen_at > 1 + unmarked).sum())
    return crowded > IN_A_ROW_SHARE * packets


def _skew(seen: _Sightings, size: int) -> int:
    """0, unless most packets of some pair take so long that not even a silence parts periods."""
    shared, lags = ~is_first(seen.id)[1:] & is_first(seen.member)[1:], np.abs(np.diff(seen.time))
    if np.count_nonzero(shared & (lags > LONGEST_DELAY_NS // 2)) < ENOUGH_AGREEING:
        return 0
    pairs, lags = (seen.member[:-1] * size + seen.member[1:])[shared], lags[shared]
    order = order_by(pairs, lags)
    each, lags = Groups(is_first(pairs[order])), lags[order]
    far, sizes = each.sum(lags > LONGEST_DELAY_NS // 2), np.diff(each.starts, append=len(pairs))
    medians = lags[each.starts + sizes // 2][(far >= ENOUGH_AGREEING) & (2 * far > sizes)]
    # Two entrances share no packet, and may be off from an exit in opposite directions.
    return 2 * int(medians.max(initial=0))
