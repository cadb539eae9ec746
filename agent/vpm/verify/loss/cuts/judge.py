"""Turns the intervals of a path's join into loss, unverifiable packets or an inconsistency."""

from collections import Counter
from ipaddress import ip_network

import numpy as np

from vpm.protocol.facts import IDLE_NS
from vpm.protocol.receipts import OVERFLOW_PREFIX, AggregateFlag, PathKey
from vpm.protocol.records import Array, Direction
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts import overtaken, settling
from vpm.verify.loss.cuts.join import INTRUDER, LONGEST_INTERVAL_NS, PAUSED, Boundary, Interval
from vpm.verify.loss.cuts.other_causes import UNSAMPLED_LAG_NS, OtherCauses
from vpm.verify.loss.cuts.strangers import Strangers
from vpm.verify.loss.judged import JUDGED
from vpm.verify.loss.rewriting import maybe_rewritten
from vpm.verify.loss.silence import Silences, fell_silent
from vpm.verify.loss.slow import SLOWEST_NS
from vpm.verify.network.own_prefixes import touches
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, FORWARD, PathState
from vpm.verify.reasons import BLIND, Reason, Why, code_of
from vpm.verify.spans import FOREVER, SECOND, Spans
from vpm.verify.tally import COUNTED, NO_PATH, Count
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import ContentDiffers, CountsDiffer

MAX_DEFERRED = 64
# Equal counts of this many packets are no coincidence, though no packet is known to be common.
EQUAL_BY_CHANCE = 32
# Neither says why only one HOP has a path.
_UNEXPLAINED = None, Reason.EDGE
# Around the unspecified address and the broadcast address.
_UNROUTED = tuple(map(ip_network, ("0.0.0.0/8", "255.0.0.0/8", "::/32")))


def _stays_on_its_link(path: PathKey) -> bool:
    """Format 2 counts these apart, and format 1 cannot."""
    return OVERFLOW_PREFIX not in path and any(
        prefix.is_multicast
        or prefix.is_link_local
        or any(prefix.overlaps(each) and prefix.prefixlen >= each.prefixlen for each in _UNROUTED)
        for prefix in map(ip_network, path[:2])
    )


def is_local(path: PathKey) -> bool:
    """Every link has packets of its own on such a path, so two HOPs may both see it by chance."""
    return (
        OVERFLOW_PREFIX in path
        or _stays_on_its_link(path)
        or any(ip_network(prefix).network_address.is_unspecified for prefix in path[:2])
    )


def _judged(
    path: PathState, way: int, interval: Interval, reason: Why | None
) -> tuple[object, ...]:
    order = slice(None, None, -1 if way else 1)
    return (
        *(path.index, way, code_of(reason)),
        bool(interval.flags & AggregateFlag.PARTIAL.value),
        interval.opens is interval.closes is Boundary.SILENCE,
        *(interval.packets[order], interval.first_ns[order], interval.last_ns[order]),
        0 if interval.sketch is None else interval.sketch.astype("i2"),
    )


def _fell_silent(interval: Interval, way: int) -> bool:
    if not interval.packets[1 - way] or interval.flags & 3 * PAUSED == PAUSED << 1 - way:
        return True
    lasted = [last - first for first, last in zip(interval.first_ns, interval.last_ns, strict=True)]
    return bool(fell_silent(lasted[way], lasted[1 - way]))


class Judge:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.other_causes = OtherCauses(context)
        self._frontier, self._lateness = -FOREVER, 0
        a, b = (feed.timeline for feed in context.feeds)
        # Otherwise some packets have two ids, and only the counts can be compared.
        self._same_digests = len({run.hop.digest_version for run in (*a.runs, *b.runs)}) == 1
        self._one_table = len(a.tables | b.tables) == 1
        # By way: the packets that different tables kept apart, by time, and their net difference.
        self._leftovers: tuple[Counter[int], Counter[int]] = Counter(), Counter()
        self._leftover_differences = [[0, 0], [0, 0]]
        self._counted: tuple[list[tuple[int, ...]], ...] = [], []
        self._judged: list[tuple[object, ...]] = []
        self._strangers = Strangers(context.survey.forward is not None, context.pair.prefixes or ())
        # Whether a path that delivers nothing cannot have moved to an interface with no HOP.
        pair, listed = context.pair, context.options.topology is not None
        self._watched = listed or pair.carded or pair.closed or pair.kind == Kind.LINK

    def _add(
        self,
        way: int,
        path: int,
        end: int,
        packets: int,
        lost: int = 0,
        reason: Why | None = None,
        since: int = FOREVER,
        dark: bool = False,
    ) -> None:
        if packets:
            row = path, end, end, packets, lost, code_of(reason), 0, min(since, end), lost * dark
            self._counted[way].append(row)

    def hand_over(self) -> Array:
        """Adds what was judged since the last call to the tallies, and gives it as JUDGEDs."""
        for way, tally in enumerate(self._context.tallies):
            rows = np.array(self._counted[way], COUNTED)
            self._counted[way].clear()
            rows["dark"] *= Silences().dark(rows["lost"], rows["dark"] > 0)
            lossy = (rows["lost"] > 0) & self._context.paths.signs["crosses"][rows["path"]]
            lost = int(rows["lost"][lossy].sum())
            if not self._context.routes and self._strangers.explain(way, lost):
                rows["reason"][lossy] = Reason.REWRITTEN.code
            elif not self._context.routes:
                gains = self._strangers.gains(way)
                lost_alone = rows["lost"].clip(0) - rows["dark"]
                rows["dark"] += maybe_rewritten(rows["packets"], lost_alone, gains)
            tally.add(rows)
        self._strangers.end_round()
        judged, self._judged = np.array(self._judged, JUDGED), []
        return judged

    def advance(self, path: PathState, frontier: int) -> None:
        context = self._context
        if frontier != self._frontier:
            self._read_signs(frontier)
        for interval in path.join.advance(frontier, self._lateness):
            way = self._way(path, interval)
            silent = interval.closes is Boundary.SILENCE
            if self._lateness and interval.flags & INTRUDER << 1 - way:
                context.reordering.add(interval.start, interval.end)
            if not self._same_digests:
                interval.id_sum, interval.sketch = 0, None
                path.unclean = path.unclean or Spans(1)
                path.unclean.add(interval.start, interval.end)
            interval.reason = self.other_causes.explain(path, way, interval)
            path.held.append(interval)
            if silent:
                for settled in settling.settle(context, path, way, closed=True):
                    overtaken.add(context, path, way, settled)
                path.anchored = True
        if path.held:
            way = self._way(path, path.held[-1])
            for settled in settling.settle(context, path, way, closed=frontier == FOREVER):
                overtaken.add(context, path, way, settled)

    def release(self, path: PathState, frontier: int) -> None:
        """Once every path has advanced, since any may show that packets are slow."""
        if path.recent:
            way = self._way(path, path.recent[-1])
            for interval in overtaken.release(self._context, path, way, frontier):
                self._judge(path, self._way(path, interval), interval)

    def _read_signs(self, frontier: int) -> None:
        """Takes in what the samples have shown since the last round."""
        context, signs = self._context, self._context.paths.signs
        since = max(
            self._frontier, min(feed.timeline.start - feed.offset for feed in context.feeds)
        )
        if signs["reordered"].any():
            context.reordering.add(since, max(since, *(feed.end for feed in context.feeds)))
            signs["reordered"] = False
        sampled = signs[signs["lowest"] < signs["highest"]]
        context.spread = int((sampled["highest"] - sampled["lowest"]).max(initial=0))
        wide = context.spread > context.reorder_window(since)
        self._frontier, self._lateness = frontier, context.spread if wide else 0

    def _way(self, path: PathState, interval: Interval) -> int:
        if path.way is not None:
            return path.way
        survey, ways = self._context.survey, self._context.paths.signs["way"]
        if ways[path.index] >= 0:
            way = int(ways[path.index])
        elif survey.turning_point is None:
            way = int(survey.all_backward)
        elif interval.clean or interval.shares_an_end:
            lags = (times[1] - times[0] for times in (interval.first_ns, interval.last_ns))
            way = int(min(lags, key=abs) + survey.offset < survey.turning_point)
        else:
            two_way = survey.two_way or not self._context.pair.ordered
            return BACKWARD if two_way and interval.packets[1] > interval.packets[0] else FORWARD
        path.way = ways[path.index] = way
        return way

    def _judge(self, path: PathState, way: int, interval: Interval) -> None:
        context, link = self._context, self._context.pair.kind == Kind.LINK
        if link:
            context.paths.signs["judged_ns"][path.index] = interval.end
            if not interval.clean or interval.trimmed:
                path.unclean = path.unclean or Spans(64)
                path.unclean.add(interval.start, interval.end)
        crosses = context.paths.signs["crosses"]
        if not crosses[path.index]:
            equal = interval.packets[0] == interval.packets[1] >= EQUAL_BY_CHANCE
            subset = all(interval.packets) and not settling.has_surplus(interval, way)
            proven = interval.shares_an_end or interval.clean or equal
            # Unmarked HOPs with no packet in common may be two entrances.
            subset &= bool(context.survey.forward or context.survey.usual)
            crosses[path.index] = proven or (subset and not is_local(path.key))
        if link or crosses[path.index]:
            while path.deferred:
                self._strangers.add(path.name, way, path.deferred[0], -1)
                self._count(path, way, path.deferred.pop(0))
            self._count(path, way, interval)
        elif interval.reason not in _UNEXPLAINED and (context.pair.closed or not context.routes):
            self._count(path, way, interval)
        else:
            path.deferred.append(interval)
            self._strangers.add(path.name, way, interval)
            if len(path.deferred) <= MAX_DEFERRED:
                return
            if context.pair.closed:
                self._count_missing(path, way, path.deferred.pop(0))
            else:
                path.deferred[0].absorb(path.deferred.pop(1))

    def _count(self, path: PathState, way: int, interval: Interval) -> None:
        context, tally, end = self._context, self._context.tallies[way], interval.end
        entered, lost = interval.packets[way], settling.loss(interval, way)
        reason = interval.reason
        if any(
            each.hits(path.name, interval.start + by, end + by) for each, by in context.discards
        ):
            reason = Reason.DISCARDED
        elif not reason and not interval.clean:
            reason = self._disagreement(path, way, interval)
        elif reason == Reason.EDGE and context.pair.kind == Kind.LINK and self._dark(interval):
            if not _stays_on_its_link(path.key):
                self._accuse(path, way, interval)
        elif reason == Reason.EDGE and context.paths.signs["duplicates"][path.index]:
            reason = reason if context.pair.kind == Kind.LINK else Reason.SURPLUS
        self._judged.append(_judged(path, way, interval, reason))
        end = min(max(end, context.fences[0]), context.fences[1] - 1)
        if fenced := interval.fenced[way if entered + interval.trimmed else 1 - way]:
            inside = max(0, entered + interval.trimmed - fenced)
            self._add(way, path.index, end, inside, reason=Reason.CLOCK)
            return
        self._add(way, path.index, end, interval.trimmed, reason=Reason.EDGE)
        if reason == Reason.PREFIX_TABLES:
            self._leftovers[way][end - end % min(tally.width, 3600 * SECOND)] += (
                entered * tally.includes(end)
            )
            self._leftover_differences[way][0] += lost
            self._leftover_differences[way][1] += interval.id_sum
        elif reason:
            # Under another table the same packets may be counted on another path already.
            counted = self._one_table and (reason in BLIND or reason == Reason.INCONSISTENT)
            unseen = interval.packets[1 - way] if counted else 0
            self._add(way, path.index, end, entered or unseen, reason=reason, since=interval.start)
        else:
            dark = lost > 0 and not self._watched and _fell_silent(interval, way)
            self._add(way, path.index, end, entered, lost, since=interval.start, dark=dark)

    def _dark(self, interval: Interval) -> bool:
        """Whether one side has no packet, though the other surely had one while both looked."""
        side = interval.packets.index(min(interval.packets))
        feed, ends = self._context.feeds[side], (interval.start, interval.end)
        margin = UNSAMPLED_LAG_NS + max(map(abs, self._context.lag_bounds(interval.start)))
        start, end = feed.timeline.start - feed.offset + margin, feed.end - margin
        # A longer silence would have ended the aggregate.
        spans = min(end, ends[1]) - max(start, ends[0]) > IDLE_NS + SECOND
        return not interval.packets[side] and (spans or any(start < time < end for time in ends))

    def _disagreement(self, path: PathState, way: int, interval: Interval) -> Reason | None:
        """The reason why the difference is not loss, if it is not."""
        context, signs = self._context, self._context.paths.signs[path.index]
        tally, lost = context.tallies[way], settling.loss(interval, way)
        if _stays_on_its_link(path.key):
            return Reason.APART
        if context.pair.kind == Kind.LINK:
            self._accuse(path, way, interval)
            if lost < 0 or interval.overtaken:
                return Reason.INCONSISTENT
            return None if lost else Reason.ALTERED
        if routes := context.routes:
            late = SLOWEST_NS * bool(context.slow.spans)
            if routes.shared(path.name, interval.start - late, interval.end + late):
                return Reason.ROUTE_CHANGE
            if routes.may_be_shared(path.key, interval.start, interval.end):
                return Reason.OTHER_EXIT
            # A HOP that shares the replies with this exit may be one that has been dark all along.
            if any(
                context.paths.signs["seen"][mirror, 1 - way]
                and routes.unmarked(context.paths.names[mirror])
                for mirror in context.paths.mirrors(path.index)
            ):
                return Reason.ROUTE_CHANGE
        if context.pair.silent_siblings:
            return Reason.OTHER_EXIT
        unmarked = context.survey.forward is None and path.key.src == path.key.dst
        if signs["two_way"] or (unmarked and signs["lowest"] > signs["highest"]):
            return Reason.TWO_WAY
        context.gained |= lost < 0
        path.gained |= lost < 0 or bool(signs["duplicates"]) or path.index in context.slow.paths
        if not lost and not interval.overtaken:
            self._accuse(path, way, interval)
            return Reason.ALTERED
        if settling.has_surplus(interval, way):
            path.surplus_ns = max(path.surplus_ns, interval.end)
            if lost > 0 and tally.includes(interval.end):
                tally.counts[Count.ALTERED] += settling.altered(interval, way)
        tainted = signs["duplicates"] or interval.start < path.surplus_ns + LONGEST_INTERVAL_NS
        return Reason.SURPLUS if tainted or interval.overtaken else None

    def _accuse(self, path: PathState, way: int, interval: Interval) -> None:
        context, lost = self._context, settling.loss(interval, way)
        if not context.tallies[way].includes(interval.end):
            return
        span = interval.start, interval.end
        if lost:
            sent, received = interval.packets[way], interval.packets[1 - way]
            counts = CountsDiffer.of(sent, received, settling.has_surplus(interval, way))
            context.accusations.add(Accusation(counts, way, path, *span))
            return
        content = ContentDiffers(interval.packets[way], settling.altered(interval, way))
        context.tallies[way].counts[Count.ALTERED] += content.altered
        if context.pair.kind != Kind.SPAN:
            context.accusations.add(Accusation(content, way, path, *span))

    def finish(self) -> None:
        self._count_strangers()
        for way, tally in enumerate(self._context.tallies):
            leftovers, (lost, id_sum) = self._leftovers[way], self._leftover_differences[way]
            # Taken together they may be the very same packets.
            reason = Reason.PREFIX_TABLES if lost or id_sum % 2**32 else None
            for time, packets in leftovers.items():
                self._add(way, NO_PATH, max(time, tally.period[0]), packets, reason=reason)
        self.hand_over()

    def _count_strangers(self) -> None:
        """The intervals of the paths that were never seen to cross."""
        context = self._context
        strangers = [
            (path, self._way(path, interval), interval)
            for _, path in sorted(context.paths.states.made.items())
            for interval in path.deferred
        ]
        due = [each for each in strangers if self._must_cross(*each)]
        strangers = [each for each in strangers if not self._must_cross(*each)]
        for each in sorted(due, key=lambda each: each[2].packets[each[1]]):
            self._count_missing(*each)
        strangers = [each for each in strangers if self._is_this_pairs(*each[:2])]
        for path, way, interval in strangers:
            # With other HOPs in the domain, what appeared here may have entered there.
            rewritten = not context.routes and self._strangers.look_rewritten(way)
            if rewritten:
                interval.reason = None
            if interval.reason or interval.packets[way]:
                unseen = Reason.REWRITTEN if rewritten else Reason.NOT_CROSSING
                interval.reason = interval.reason or unseen
                self._count(path, way, interval)
            elif context.routes and context.routes.entered(path.name):
                continue
            elif context.tallies[way].includes(interval.end):
                context.tallies[way].counts[Count.ENTERED_ELSEWHERE] += interval.packets[1 - way]

    def _must_cross(self, path: PathState, way: int, interval: Interval) -> bool:
        """By the HOPs' word, or because the domain's prefixes do not excuse it."""
        context, pair = self._context, self._context.pair
        if pair.closed or pair.prefixes is None or context.routes or not context.survey.forward:
            return pair.closed
        _, [ends_here] = touches([path.name], pair.prefixes)
        return bool(interval.packets[way]) and not ends_here and not is_local(path.key)

    def _count_missing(self, path: PathState, way: int, interval: Interval) -> None:
        """All must cross, so these are lost, except as far as others appeared in their place."""
        if self._strangers.excuse(way, interval.packets[way]):
            interval.reason = Reason.REWRITTEN
        self._count(path, way, interval)

    def _is_this_pairs(self, path: PathState, way: int) -> bool:
        if not (routes := self._context.routes):
            return True
        forward, pair = self._context.survey.forward, self._context.pair
        entrance = Direction(3 - forward[1]) if forward and way else forward[0] if forward else 0
        # Of the pairs that this HOP is in, the first one reports what ends in the domain.
        first = (pair.a if way else pair.b) < min(routes.siblings)
        first &= path.name not in routes.swallowed
        return first and not routes.leaves_elsewhere(path.name, entrance)
