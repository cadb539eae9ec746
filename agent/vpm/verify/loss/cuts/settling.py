"""Decides which boundaries of a path's join to trust.

A packet that is reordered across a cut by more than J looks like a loss on one side of the cut and
a gain on the other. Where that may have happened, intervals are merged out to anchors: a silence,
or a stretch in which both HOPs saw the very same packets for longer than any packet is late.
"""

from collections.abc import Iterator

import numpy as np

from vpm.protocol.receipts import AggregateFlag
from vpm.protocol.records import Array
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts.join import LONGEST_INTERVAL_NS, MAX_WAITING, Boundary, Interval
from vpm.verify.pair.context import Context
from vpm.verify.paths import PathState
from vpm.verify.reasons import Reason
from vpm.verify.spans import LONGEST_DELAY_NS

# How long an interval waits for signs of reordering in the ones after it.
HOLD_NS = 5 * LONGEST_DELAY_NS
# Fewer changed packets than this, between cuts that are not anchored, may be late ones.
SURELY_ALTERED = 8
# The natural logarithm of a billion to one.
UNSAMPLED_ODDS = 21
# How long around a sign of wide reordering no cut is trusted.
CUTS_DISTRUSTED_NS = 300 * LONGEST_DELAY_NS


def loss(interval: Interval, way: int) -> int:
    return interval.packets[way] - interval.packets[1 - way]


def _bucket_losses(interval: Interval, way: int) -> Array | None:
    if interval.sketch is None or interval.flags & AggregateFlag.PARTIAL.value:
        return None
    if abs(loss(interval, way)) >= 2**15:
        return None
    return np.asarray(((-interval.sketch if way else interval.sketch) + 2**15) % 2**16 - 2**15)


def has_surplus(interval: Interval, way: int) -> bool:
    """Whether some packet came out that had not gone in."""
    if interval.clean:
        return False
    buckets = _bucket_losses(interval, way)
    return loss(interval, way) <= 0 or (buckets is not None and bool(buckets.min() < 0))


def altered(interval: Interval, way: int) -> int:
    """Each lost packet moves one bucket of the sketch and each altered one two, so the variance
    among the buckets counts them."""
    buckets = _bucket_losses(interval, way)
    if buckets is None:
        return 1
    moves = len(buckets) * float(buckets.var(ddof=1))
    least = max(1, int(-buckets[buckets < 0].sum()))
    return min(max(least, round((moves - loss(interval, way)) / 2)), interval.packets[1 - way])


def _heal(intervals: list[Interval]) -> list[Interval]:
    """Merges each run of intervals whose differences cancel to the packet."""
    healed: list[Interval] = []
    states, places = [(0, 0)], {(0, 0): 0}
    for interval in intervals:
        state = states[-1][0] + loss(interval, 0), (states[-1][1] + interval.id_sum) % 2**32
        healed.append(interval)
        if not interval.clean and state in places:
            place = places[state]
            merged = merge(healed[place:])
            merged.reason = merged.reason if merged.reason == Reason.OVERFLOW else None
            healed[place:] = [merged]
            for forgotten in states[place + 1 :]:
                places.pop(forgotten, None)
            del states[place + 1 :]
        states.append(state)
        places[state] = len(healed)
    return healed


def merge(intervals: list[Interval]) -> Interval:
    merged = intervals[0].copy()
    for interval in intervals[1:]:
        merged.absorb(interval)
    return merged


def settle(context: Context, path: PathState, way: int, closed: bool) -> Iterator[Interval]:
    """Releases the path's held intervals that nothing can change any more. All of them if `closed`,
    which means that nothing was in flight after the last."""
    held = _heal(path.held) if len(path.held) > 1 else path.held
    if len(held) < len(path.held) and context.spread > context.reorder_window(held[0].start):
        context.reordering.add(held[0].start, held[-1].end)
    path.held = []
    dirty = [interval for interval in held if not interval.clean and not interval.reason]
    if closed and not dirty:
        yield from held
        return
    link = context.pair.kind == Kind.LINK
    window = context.reorder_window(held[0].start)
    reach = max(context.spread, 2 * context.hop(0, held[0].start).max_diff_ns if link else 0)
    doubtful = (
        _reordered(context, held[0].start, held[-1].end)
        or (link and 2 * context.hop(0, held[0].start).max_diff_ns > window)
        or any(Boundary.FORCED in (interval.opens, interval.closes) for interval in dirty)
        or (not link and any(has_surplus(interval, way) for interval in dirty))
    )
    if doubtful:
        yield from _between_anchors(context, path, way, held, closed, max(reach, window))
        return
    for index, interval in enumerate(held):
        if not closed and interval.end > held[-1].end - HOLD_NS and len(held) - index < MAX_WAITING:
            path.held = held[index:]
            return
        path.anchored = interval.reason is None
        yield interval


def _reordered(context: Context, start: int, end: int) -> bool:
    return context.reordering.overlaps(start - CUTS_DISTRUSTED_NS, end + CUTS_DISTRUSTED_NS)


def _between_anchors(
    context: Context, path: PathState, way: int, held: list[Interval], closed: bool, reach: int
) -> Iterator[Interval]:
    group: list[Interval] = []
    calm: list[Interval] = []
    for interval in held:
        if interval.reason:
            yield from _release(context, path, way, group, False, reach)
            yield from (*calm, interval)
            group, calm, path.anchored = [], [], False
        elif not interval.clean:
            if group:
                group += calm
            else:
                yield from calm
            group.append(interval)
            calm = []
        else:
            calm.append(interval)
            # On one side's clock, so that the delay between the two does not count. Twice over,
            # because the samples may have missed the latest packets.
            if interval.last_ns[0] - calm[0].first_ns[0] > 2 * reach:
                yield from _release(context, path, way, group, True, reach)
                yield from calm
                group, calm, path.anchored = [], [], True
    rest = group + calm
    if (
        not closed
        and rest
        and len(rest) < MAX_WAITING
        and rest[-1].end - rest[0].start < LONGEST_INTERVAL_NS
    ):
        path.held = rest
        return
    silent = held[-1].closes is Boundary.SILENCE
    yield from _release(context, path, way, rest if silent and group else group, silent, reach)
    yield from () if silent and group else calm
    path.anchored &= not group


def _most_in_flight(context: Context, interval: Interval, reach: int) -> float:
    """The most packets that reordering can have moved across an interval's two ends."""
    window = context.reorder_window(interval.start)
    # Four times what its windows suggest, since traffic comes in bursts.
    per_ns = 4 * (interval.density + 8) / window
    rate = min(context.hop(side, interval.start).sample_rate for side in (0, 1))
    if not rate or context.lowest > context.highest:
        return per_ns * reach
    # Of this many packets that were later than any sample, all but surely one was a sample.
    return min(per_ns * reach, per_ns * max(context.spread, window) + UNSAMPLED_ODDS / rate)


def _release(
    context: Context, path: PathState, way: int, group: list[Interval], anchored: bool, reach: int
) -> list[Interval]:
    if not group:
        return []
    merged = merge(group)
    reordered = _reordered(context, merged.start, merged.end)
    window = context.reorder_window(merged.start)
    forced = Boundary.FORCED in (merged.opens, merged.closes)
    if context.pair.kind == Kind.LINK:
        in_flight = _most_in_flight(context, merged, reach)
        if (anchored and path.anchored) or (not forced and abs(loss(merged, way)) > in_flight):
            return [merged]
    elif has_surplus(merged, way) or (
        reach <= window and any(has_surplus(each, way) for each in group)
    ):
        # Reordering does not explain it, but may have blurred it.
        if anchored and path.anchored and (reordered or merged.packets[0] == merged.packets[1]):
            return [merged]
        if not reordered and not forced:
            if any(has_surplus(each, way) and loss(each, way) for each in group):
                path.surplus_ns = merged.end
            for each in group:
                if not each.clean and not loss(each, way) and altered(each, way) < SURELY_ALTERED:
                    each.reason = Reason.SURPLUS
            return group
    elif anchored and path.anchored:
        return [merged]
    for interval in group:
        interval.reason = (
            None if interval.clean else Reason.NO_COMMON_CUT if forced else Reason.REORDERING
        )
    return group
