"""Finds what else than loss could explain a difference between two HOPs' counts."""

import numpy as np

from vpm.protocol.causes import MEANINGS, Meaning
from vpm.protocol.receipts import AggregateFlag
from vpm.protocol.records import Array, Direction
from vpm.verify.findings import Kind
from vpm.verify.loss.cuts import edges, settling
from vpm.verify.loss.cuts.edges import Edge, Lags
from vpm.verify.loss.cuts.join import INTERRUPTED, Boundary, Interval
from vpm.verify.pair.context import Context
from vpm.verify.paths import OVERFLOW_PATH, PathState
from vpm.verify.reasons import DOUBT_GAPS, Reason, Why
from vpm.verify.spans import LONGEST_DELAY_NS

START, END = 0, 1
# How much slower than any sample a packet may have been.
UNSAMPLED_LAG_NS = LONGEST_DELAY_NS // 8
_UNDIGESTED = AggregateFlag.UNDIGESTED.value
# The first that holds is the reason.
_DOUBTS: tuple[Why, ...] = *(MEANINGS[cause] for cause in sorted(MEANINGS)), Reason.APART


class OtherCauses:
    def __init__(self, context: Context) -> None:
        self._context = context
        # By edge, then side: the path, short id and time of the packet with which a capture file
        # begins or ends.
        self.outermost: dict[tuple[int, int], tuple[PathState, int, int]] = {}
        self._large_step = any(feed.timeline.large_step for feed in context.feeds)

    def explain(self, path: PathState, way: int, interval: Interval) -> Why | None:
        """The reason why this interval cannot be compared, if there is one. At the edges of an
        observation it may instead take the packets that are in doubt out of the interval."""
        context, start = self._context, interval.start
        if path.name == OVERFLOW_PATH:
            return Reason.OVERFLOW
        if interval.clean and not interval.flags & _UNDIGESTED:
            return None
        if context.hop(0, start).digest_key_id != context.hop(1, start).digest_key_id:
            return Reason.DIGEST_KEYS
        doubt = self._doubt(path, way, interval) if path.doubts else None
        for side in 0, 1:
            if reason := self._while_observing(path, way, interval, side):
                # Format 1 declares a doubt for all paths, so this path's own says more.
                return doubt if doubt and isinstance(reason, Meaning) else reason
        if doubt:
            return doubt
        if interval.flags & _UNDIGESTED and not interval.clean:
            return Reason.SHORT_CAPTURE
        if self._large_step and Boundary.CUT not in (interval.opens, interval.closes):
            return Reason.CLOCK
        if not all(interval.packets):
            tables = {feed.timeline.table_at(start + feed.offset) for feed in context.feeds}
            if len(tables) > 1:
                return Reason.PREFIX_TABLES
        return self._at_edges(path, way, interval)

    def _doubt(self, path: PathState, way: int, interval: Interval) -> Why | None:
        signs = self._context.paths.signs[path.index]
        # What a doubted packet became may be just over a boundary.
        reach = max(map(abs, self._context.lag_bounds(interval.start)))
        for why in filter(path.doubts.__contains__, _DOUBTS):
            sides = path.doubts[why]
            hits = [spans.overlaps(interval.start - reach, interval.end + reach) for spans in sides]
            weak = isinstance(why, Meaning) and why.weak and (hits[1 - way] or why.usual_upstream)
            if weak and hits[way]:
                more_than_loss = settling.has_surplus(interval, way) or (
                    settling.altered(interval, way) > max(1, settling.loss(interval, way))
                )
                signs["changed"] |= more_than_loss
                if signs["changed"] or signs["strangers"] > 0:
                    return why
            elif any(hits):
                return why
        return None

    def _while_observing(
        self, path: PathState, way: int, interval: Interval, side: int
    ) -> Why | None:
        feed, forward = self._context.feeds[side], self._context.survey.forward
        # The packets near a gap may be slower than any sample was.
        margin = min(
            LONGEST_DELAY_NS,
            UNSAMPLED_LAG_NS + max(map(abs, self._context.lag_bounds(interval.start))),
        )
        line = feed.timeline
        start, end = interval.start + feed.offset - margin, interval.end + feed.offset + margin
        if reason := line.why_unknown(start, end):
            named = (words for first, last, words in line.gaps if first <= end and start <= last)
            return DOUBT_GAPS.get(next(named, ""), reason) if reason is Reason.GAP else reason
        if feed.partial and feed.withheld(path.key, interval.start, interval.end):
            return Reason.NOT_DISCLOSED
        # A path that has room keeps it for as long as it stays busy.
        busy = (
            interval.opens is interval.closes is Boundary.CUT and not interval.flags & INTERRUPTED
        )
        if not busy and line.overflows.overlaps(start, end):
            return Reason.OVERFLOW
        if not line.replayed or not feed.directions or Direction.UNKNOWN in feed.directions:
            return None
        if forward:
            direction = Direction(3 - forward[side]) if way else forward[side]
            return None if direction in feed.directions else Reason.NOT_WATCHED
        # The other HOP does not say which way the path went.
        unseen = not self._context.paths.signs["seen"][path.index, side]
        return Reason.NOT_WATCHED if unseen and len(feed.directions) == 1 else None

    def _at_edges(self, path: PathState, way: int, interval: Interval) -> Reason | None:
        low, high = self._context.lag_bounds(interval.start)
        blind = []
        for side, feed in enumerate(self._context.feeds):
            if not interval.packets[1 - side]:
                continue
            # When the other side's packets passed this one.
            start = interval.first_ns[1 - side] + (low if side else -high)
            end = interval.last_ns[1 - side] + (high if side else -low)
            line = feed.timeline
            if start < line.start - feed.offset and not line.whole_start:
                blind.append((START, side))
            if feed.done and not feed.closed:
                known = max(feed.settled, path.reported[side])
                if end > (feed.end if interval.closes is Boundary.CUT else known):
                    return Reason.OPEN
            elif feed.done and end > feed.end and not line.whole_end:
                blind.append((END, side))
        return Reason.EDGE if blind and not self._trim(path, way, interval, blind) else None

    def _trim(
        self, path: PathState, way: int, interval: Interval, blind: list[tuple[int, int]]
    ) -> bool:
        """Takes out what each of these sides may have missed at that edge, if that can be told."""
        found: list[tuple[int, int, Edge, Array]] = []
        for edge, side in blind:
            own = (path.tails if edge else path.heads)[1 - side]
            places = self._strays(path, way, interval, edge, side, own) if own else None
            if own is None or places is None:
                return False
            if len(places):
                found.append((edge, 1 - side, own, places))
        for side in 0, 1:
            parts = [own.ids[places] for _, at, own, places in found if at == side]
            count = sum(map(len, parts))
            overlap = len(parts) > 1 and np.isin(parts[0], parts[1]).any()
            if count and (count >= interval.packets[side] or overlap):
                return False
        for edge, side, own, places in found:
            own.taken[places] = True
            interval.shift(side, own.ids[places], -1)
            interval.trimmed += len(places) if side == way else 0
            # Like a cut, such an edge is exact only against reordering that the lists show.
            if edge:
                interval.closes = max(interval.closes, Boundary.CUT)
            else:
                path.anchored = False
        return True

    def _strays(
        self, path: PathState, way: int, interval: Interval, edge: int, side: int, own: Edge
    ) -> Array | None:
        feed = self._context.feeds[side]
        began = 1 - feed.end if edge else feed.timeline.start - feed.offset
        periods = [
            (-last, -first) if edge else (first, last)
            for first, last in zip(interval.first_ns, interval.last_ns, strict=True)
        ]
        other = (path.tails if edge else path.heads)[side]
        if own.times[0] > periods[1 - side][0]:
            return None
        if not interval.packets[side]:
            other = Edge.empty()
        elif other is None or other.times[0] > periods[side][0]:
            other = Edge.empty(periods[side][0] - 1)
        # On a link one packet is an accusation, so signs are not enough.
        whole = (
            side != way and self._context.pair.kind != Kind.LINK and self._covers(edge, side, way)
        )
        lags = self._lags(interval.start, edge, side)
        return edges.strays(own, other, began, periods[1 - side], lags, whole)

    def _lags(self, time: int, edge: int, side: int) -> Lags:
        seen, wide = self._context.seen_lags(), self._context.lag_bounds(time)
        if bool(side) != bool(edge):
            return Lags(*seen, *wide)
        return Lags(-seen[1], -seen[0], -wide[1], -wide[0])

    def _covers(self, edge: int, side: int, way: int) -> bool:
        """A capture file begins and ends with a packet, so its times do not show that it was
        running a moment earlier or later. It is a sign if it holds the other's outermost packet."""
        anchor = self.outermost.get((edge, 1 - side))
        if anchor is None or (edge == END and not all(feed.done for feed in self._context.feeds)):
            return False
        path, short_id, time = anchor
        listed = (path.tails if edge else path.heads)[side]
        if listed is None or self._context.paths.signs["way"][path.index] == 1 - way:
            return False
        lags, lag = self._lags(abs(time), edge, side), listed.times[listed.ids == short_id] - time
        return bool(
            ((lag >= lags.low - UNSAMPLED_LAG_NS) & (lag <= lags.high + UNSAMPLED_LAG_NS)).any()
        )
