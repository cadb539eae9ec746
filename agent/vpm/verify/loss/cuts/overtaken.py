"""Keeps a path's settled intervals for as long as a slow packet of theirs may yet come out."""

from vpm.verify.findings import Kind
from vpm.verify.loss.cuts.join import LONGEST_INTERVAL_NS, MAX_WAITING, Interval
from vpm.verify.loss.cuts.settling import SURELY_ALTERED, altered, has_surplus, loss, merge
from vpm.verify.loss.slow import SLOWEST_NS
from vpm.verify.pair.context import Context
from vpm.verify.paths import PathState
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS

# These are read from the counts, so both HOPs were looking.
_SEEN = None, Reason.SURPLUS, Reason.REORDERING
# How many intervals that differ are searched for a slow packet's entry.
_MOST_SEARCHED = 64


def add(context: Context, path: PathState, way: int, interval: Interval) -> None:
    """What came out without going in may be what the intervals before it lack."""
    recent, link = path.recent, context.pair.kind == Kind.LINK
    recent.append(interval)
    if interval.reason not in _SEEN or interval.clean:
        return
    if surplus := has_surplus(interval, way):
        path.strange_ns = interval.end
    elif path.strange_ns < interval.start - SLOWEST_NS:
        return
    context.gained |= loss(interval, way) < 0 and not link and all(interval.packets)
    excuses = loss(interval, way) < 0 or (surplus and not link and bool(loss(interval, way)))
    few = surplus and not link and altered(interval, way) < SURELY_ALTERED
    run, searched, since = interval.copy(), 0, interval.start
    for at in range(len(recent) - 2, -1, -1):
        earlier = recent[at]
        if earlier.end < since - SLOWEST_NS or searched == _MOST_SEARCHED:
            return
        if earlier.clean or earlier.reason not in _SEEN:
            continue
        searched += 1
        run.absorb(earlier)
        # Some that came out here may be older still.
        if link and (has_surplus(earlier, way) or loss(run, way) < 0):
            since = earlier.start
        # Past other intervals that differ, no one packet need have gone all the way.
        if run.clean and not link and searched == 1:
            # The packets came out earlier, if the clocks' offset was read from slow ones.
            side = way if loss(earlier, way) >= 0 else 1 - way
            entered, left = earlier.last_ns[side], interval.first_ns[1 - side]
            if earlier.packets[side] and FOREVER > left > entered + LONGEST_DELAY_NS:
                context.slow.add(entered, left)
        if loss(earlier, way) > 0 and excuses:
            earlier.overtaken, earlier.overtaken_ns = True, interval.end
        if loss(earlier, way) < 0 < loss(interval, way) and not link:
            interval.overtaken = True
        if loss(earlier, way) > 0 and few and not has_surplus(run, way):
            earlier.overtaken = interval.overtaken = True
        if run.clean:
            return


def release(context: Context, path: PathState, way: int, frontier: int) -> list[Interval]:
    """In order. Where packets are slow, those that differ merge, out to a calm that none spans."""
    recent, slow = path.recent, context.slow
    # No interval that is still to come begins before this.
    known = min(
        [frontier, *(each.start for each in path.held[:1])]
        + [pieces[0].first_ns for pieces in path.join.waiting if pieces]
    )
    done: list[Interval] = []
    first = 0
    while first < len(recent):
        last = first
        if not recent[first].clean:
            near = slow.spans.overlaps(recent[first].start, recent[first].end)
            for at in range(first + 1, len(recent)) if near else ():
                end = recent[last].end
                if recent[at].start > end + slow.reach_ns or not slow.spans.overlaps(end, end):
                    break
                last = last if recent[at].clean else at
            waits = frontier != FOREVER and known <= recent[last].end + SLOWEST_NS
            waits &= known - recent[first].end < LONGEST_INTERVAL_NS
            if waits and len(recent) - first < MAX_WAITING:
                break
            if near:
                done += _among_slow(context, path, way, recent[first : last + 1])
                first = last + 1
                continue
        done.append(recent[first])
        first += 1
    del recent[:first]
    return done


def _among_slow(context: Context, path: PathState, way: int, run: list[Interval]) -> list[Interval]:
    differing = [each for each in run if not each.clean]
    merged = merge(run)
    lines, offsets = zip(*((feed.timeline, feed.offset) for feed in context.feeds), strict=True)
    watched = not context.slow.unseen(lines, offsets).overlaps(merged.start, merged.end)
    whole = all(each.reason in _SEEN and not any(each.fenced) for each in run)
    whole &= not any(each.trimmed for each in run)
    if whole and (merged.clean or (watched and not has_surplus(merged, way))):
        merged.reason = None
        merged.overtaken = any(each.overtaken_ns > merged.end for each in run)
        return [merged]
    if len(differing) > 1 or not watched:
        for each in differing:
            each.reason = each.reason or Reason.SLOW
    return run
