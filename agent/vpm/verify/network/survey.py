"""A first look at two HOPs' receipts: how their clocks and their directions relate."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpm.protocol.batch import Source
from vpm.protocol.columns import AGGREGATE, SAMPLE
from vpm.protocol.facts import TAG_LIMIT
from vpm.protocol.receipts import leaf_key
from vpm.protocol.records import Array, Direction
from vpm.verify import loops
from vpm.verify.binding import Loop
from vpm.verify.columnar import Groups, Sums, joined
from vpm.verify.findings import Kind
from vpm.verify.network.plan import Pair
from vpm.verify.network.timeline import LARGE_STEP_NS, Timeline
from vpm.verify.reading.decoded import Chunk
from vpm.verify.reading.feed import Feed
from vpm.verify.reading.keys import NAME_BYTES, Numbering
from vpm.verify.spans import FOREVER, LAG_ROUNDING_NS, LONGEST_DELAY_NS

SURVEY_BYTES = 256 << 10
MAX_MIRRORS = 2000
# Where two HOPs began further apart than this, the survey first looks where both were observing.
STARTS_APART_NS = 5 * LONGEST_DELAY_NS
# While one HOP alone looked, it may have seen this many times the mean traffic, and a few packets.
BURST_FACTOR, BURST_PACKETS = 4, 8
# An offset beyond the longest delay needs this share of the packets to agree on it, or this many.
AGREEING_SHARE, ENOUGH_AGREEING = 0.25, 16
# Fewer prompt packets than this, beside those, may have been sent again.
PROMPT_SHARE = 0.02
# A path with fewer common packets than this does not show which way it goes, if others have more.
CLEAR_PATH_PACKETS = 8
NEARLY_ALL = 0.9
# Mirror images part at a delay of zero if this share do. Any other delay needs nearly all of them.
PARTED_AT_ZERO_SHARE = 0.75
FEWEST_MIRRORED_PACKETS = 20
# A path's number and a direction.
Owner = tuple[int, int]

_take_sightings = Loop("take_sightings", SAMPLE, int, AGGREGATE, int, "i8", "i8", int, int, SAMPLE)


@dataclass(frozen=True)
class Survey:
    # How far B's clock is ahead of A's, where that is too much to pass for delay.
    offset: int = 0
    # Where both HOPs know each packet's direction: that of forward traffic at A and at B.
    forward: tuple[Direction, Direction] | None = None
    # Where they do not: a path goes backward if its delay is below this. None if none does.
    turning_point: int | None = None
    all_backward: bool = False
    two_way: bool = False
    # The least and most by which B saw a packet later than A, less the offset.
    lags: tuple[int, int] | None = None
    # The delays, each along its own way and by the HOPs' own clocks, between which most lie.
    usual: tuple[int, int] | None = None


@dataclass(eq=False, repr=False)
class Glimpse:
    """Packets whose time is known: samples, and the first and last of each aggregate."""

    packets: Array
    # By a path's number, and in the two bits below it a direction.
    sums: Sums
    directions: set[int]
    # The period whose packets `counts` holds, if it holds them all.
    period: tuple[int, int] | None
    # From the first packet counted to the last.
    traffic: tuple[int, int]

    @cached_property
    def counts(self) -> Counter[Owner]:
        keys, table = (each.ravel().tolist() for each in self.sums.table())
        return Counter({divmod(key, 4): packets for key, packets in zip(keys, table, strict=True)})


def _has_short_ends(lines: Sequence[Timeline]) -> bool:
    return any(run.hop.format > 1 for line in lines for run in line.runs)


def sightings_in(chunk: Chunk, owners: Array, short_ends: bool) -> Array:
    """SAMPLEs whose `flags` are their direction and whose `leaf` is their path's number.

    Format 2 has short ids for aggregates' ends and for packets that stand for themselves. Those
    need their path to be unique.
    """
    samples, aggregates = chunk.columns.samples, chunk.columns.aggregates
    found = np.empty(len(samples) + 2 * len(aggregates), SAMPLE)
    size = _take_sightings(
        *(samples, len(samples), aggregates, len(aggregates), owners),
        *(chunk.columns.leaves["direction"].astype("i8"), short_ends, TAG_LIMIT, found),
    )
    return found[:size]


def glimpse(feed: Feed, start: int, paths: Numbering, short_ends: bool) -> Glimpse:
    parts, size = [np.empty(0, SAMPLE)], 0
    counts = Sums(1)
    first, last = FOREVER, -FOREVER
    while size < SURVEY_BYTES and (chunk := feed.read(skip_before=start)):
        size += chunk.size
        owners = paths.number(chunk.keys, NAME_BYTES)
        directions, aggregates = chunk.columns.leaves["direction"], chunk.columns.aggregates
        parts.append(sightings_in(chunk, owners, short_ends))
        first = min(first, int(aggregates["first_ns"].min(initial=FOREVER)))
        last = max(last, int(aggregates["last_ns"].max(initial=-FOREVER)))
        counts.add((owners << 2 | directions)[aggregates["leaf"]], aggregates["packets"][:, None])
    packets = joined(parts)
    # One packet may be both a sample and the end of an aggregate.
    mixed = packets["id"] ^ packets["time_ns"].astype("u8") << np.uint64(20)
    packets, line = packets.take(Groups.by(mixed).starts), feed.timeline
    whole = feed.closed and not (line.overflows or any(line.unknown.values()))
    period = (line.start, line.end) if whole else None
    return Glimpse(packets, counts, feed.directions, period, (first, last))


def when_all_began(lines: Sequence[Timeline]) -> int:
    start = max(line.start for line in lines) - LONGEST_DELAY_NS
    return start if start < min(line.end for line in lines) else -FOREVER


def glimpses(sources: Sequence[Source], lines: Sequence[Timeline]) -> list[Glimpse]:
    """Of many HOPs, from when all had begun. Packets go by their ids alone, since under another
    prefix table a path has another name."""
    start, paths = when_all_began(lines), Numbering()
    seen = [
        glimpse(Feed(source, line.copy()), start, paths, _has_short_ends(lines))
        for source, line in zip(sources, lines, strict=True)
    ]
    for each in seen:
        each.packets["leaf"] = 0
    return seen


def gains(a_owners: Iterable[Owner], b_owners: Iterable[Owner], a: Glimpse, b: Glimpse) -> bool:
    """Whether B counted more than A on these paths, and not because it looked for longer."""
    at_a, at_b = sum(a.counts[each] for each in a_owners), sum(b.counts[each] for each in b_owners)
    if a.period is None:
        return False
    longer = max(0, a.period[0] - b.traffic[0]) + max(0, b.traffic[1] - a.period[1])
    meanwhile = BURST_FACTOR * at_b * longer / max(1, b.traffic[1] - b.traffic[0])
    return at_b - at_a > meanwhile + BURST_PACKETS * bool(longer)


def survey(pair: Pair, sources: tuple[Source, Source], lines: tuple[Timeline, Timeline]) -> Survey:
    common_start = max(line.start for line in lines) - LONGEST_DELAY_NS
    overlap = common_start < min(line.end for line in lines)
    apart = abs(lines[0].start - lines[1].start) > STARTS_APART_NS
    for start in [common_start] * (overlap and apart) + [-FOREVER]:
        paths = Numbering()
        a, b = (
            glimpse(Feed(source, line.copy()), start, paths, _has_short_ends(lines))
            for source, line in zip(sources, lines, strict=True)
        )
        partner, _ = loops.match_samples(a.packets, b.packets, FOREVER)
        if (partner >= 0).any():
            break
    at_a, at_b = a.packets.compress(partner >= 0), b.packets.take(partner[partner >= 0])
    delays = at_b["time_ns"] - at_a["time_ns"]
    offset = _offset(delays, len(a.packets), len(b.packets))
    if not offset:
        near = np.abs(delays) <= LONGEST_DELAY_NS
        at_a, at_b, delays = (each.compress(near) for each in (at_a, at_b, delays))
    if Direction.UNKNOWN in a.directions | b.directions:
        found = _without_directions(pair, offset, at_a["leaf"], delays, paths, a, b)
    else:
        found = Survey(offset, _forward(pair, at_a, at_b, delays, a, b))
    if len(delays):
        backward = np.full(len(delays), found.all_backward)
        if found.forward:
            backward = at_a["flags"] != found.forward[0]
        elif found.turning_point is not None:
            backward = delays < found.turning_point
        along = np.sort(np.where(backward, -delays, delays))
        unusual = int(len(along) * (1 - NEARLY_ALL))
        found = replace(found, usual=(int(along[unusual]), int(along[-1 - unusual])))
    lags = delays[np.abs(delays - offset) <= LARGE_STEP_NS] - offset
    return replace(found, lags=(int(lags.min()), int(lags.max()))) if len(lags) else found


def _offset(delays: Array, a_size: int, b_size: int) -> int:
    """A few far matches are a packet that was sent again, not a clock that is off."""
    if not len(delays):
        return 0
    middle = int(np.sort(delays)[len(delays) // 2])
    agreeing = int((np.abs(delays - middle) <= LARGE_STEP_NS).sum())
    if abs(middle) <= LARGE_STEP_NS or (
        abs(middle) > LONGEST_DELAY_NS
        and agreeing < min(AGREEING_SHARE * min(a_size, b_size), ENOUGH_AGREEING)
    ):
        return 0
    # A queue can hold most packets for seconds, but no clock that is off lets others seem prompt.
    prompt = int((np.abs(delays) <= LARGE_STEP_NS).sum())
    if abs(middle) > LONGEST_DELAY_NS and prompt >= max(ENOUGH_AGREEING, PROMPT_SHARE * agreeing):
        return 0
    return middle


def _forward(
    pair: Pair, at_a: Array, at_b: Array, delays: Array, a: Glimpse, b: Glimpse
) -> tuple[Direction, Direction]:
    same = at_a["flags"] == at_b["flags"]
    alike = 2 * int(same.sum()) > len(same)
    flows = {
        direction: chosen
        for direction in (Direction.IN, Direction.OUT)
        if (chosen := (at_a["flags"] == direction) & (same == alike)).any()
    }
    medians = {direction: float(np.median(delays[chosen])) for direction, chosen in flows.items()}
    forward = pair.forward or next(iter(flows), Direction.OUT)
    if (pair.kind == Kind.LINK or pair.sure) and not alike:
        pass
    elif len(flows) == 2:
        # An offset of the clocks moves both flows' delays alike, so forward's is the larger.
        forward = max(medians, key=medians.__getitem__)
    else:
        for direction, chosen in flows.items():
            owners = [set(at[chosen][["leaf", "flags"]].tolist()) for at in (at_a, at_b)]
            gained, loses = gains(owners[0], owners[1], a, b), gains(owners[1], owners[0], b, a)
            if medians[direction] >= 0 and (loses or alike):
                forward = direction
            elif medians[direction] < 0 and (gained or not pair.forward):
                forward = Direction(3 - direction)
    return forward, forward if alike else Direction(3 - forward)


def _without_directions(
    pair: Pair,
    offset: int,
    owners: Array,
    delays: Array,
    paths: Sequence[bytes],
    a: Glimpse,
    b: Glimpse,
) -> Survey:
    if not len(delays):
        return Survey(offset)
    order = np.lexsort((delays, owners))
    found, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
    low, high = delays[order][starts + sizes // 10], delays[order][starts + sizes - 1 - sizes // 10]
    point = _between_mirrors([paths[owner] for owner in found.tolist()], low, high, sizes)
    if point is not None:
        return Survey(offset, turning_point=point, two_way=True)
    clear = sizes >= min(CLEAR_PATH_PACKETS, sizes.max())
    ahead, behind = (low >= 0) & clear, (high < 0) & clear
    if not pair.ordered or (
        ahead.any() and sizes[ahead | behind].sum() >= NEARLY_ALL * sizes[clear].sum()
    ):
        return Survey(offset, turning_point=0, two_way=bool(behind.any()))
    shared = set(found.tolist())
    mine, theirs = ([each for each in side.counts if each[0] in shared] for side in (a, b))
    backward = behind.any() and not ahead.any() and gains(mine, theirs, a, b)
    return Survey(offset, all_backward=bool(backward))


def _between_mirrors(paths: list[bytes], low: Array, high: Array, sizes: Array) -> int | None:
    """The delay that parts nearly every path from its mirror image, which goes the other way."""
    busiest = np.argsort(-sizes, kind="stable")[:MAX_MIRRORS].tolist()
    place = {leaf_key(paths[index])[1][:2]: index for index in busiest}
    mirrors = [
        (i, place[dst, src]) for (src, dst), i in place.items() if src < dst and (dst, src) in place
    ]
    if not mirrors:
        return None
    one, other = np.array(mirrors).T
    below, above = np.minimum(high[one], high[other]), np.maximum(low[one], low[other])
    if np.mean((below < 0) & (above >= 0)) >= PARTED_AT_ZERO_SHARE:
        return 0
    point = int(np.median(below + (above - below) // 2))
    apart = (below < point - LAG_ROUNDING_NS) & (above > point + LAG_ROUNDING_NS)
    parted = np.mean(apart) >= NEARLY_ALL
    enough = np.minimum(sizes[one], sizes[other]).sum() >= FEWEST_MIRRORED_PACKETS
    return point if parted and enough else None
