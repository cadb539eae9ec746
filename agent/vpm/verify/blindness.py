"""Finds what else than loss could explain a difference between two HOPs' counts."""

from functools import cache

import numpy as np

from vpm.protocol.receipts import AggregateFlag
from vpm.protocol.records import Direction
from vpm.verify import edges
from vpm.verify.context import Context
from vpm.verify.join import INTERRUPTED, Boundary, Interval
from vpm.verify.paths import OVERFLOW_PATH, PathState
from vpm.verify.spans import HORIZON

START, END = 0, 1
SLACK = HORIZON // 8
_UNDIGESTED = AggregateFlag.UNDIGESTED.value


class Blindness:
    def __init__(self, context: Context) -> None:
        self._context = context
        # By edge, then side: the path and short id of the packet with which a capture file begins
        # or ends.
        self.outermost: dict[tuple[int, int], tuple[PathState, int]] = {}
        self._large_step = any(feed.timeline.large_step for feed in context.feeds)
        self._saw_outermost = cache(self._look_for_outermost)

    def explain(self, path: PathState, way: int, interval: Interval) -> str | None:
        """The reason why this interval cannot be compared, if there is one. At the edges of an
        observation it may instead take the packets that are in doubt out of the interval."""
        context, start = self._context, interval.start
        if path.name == OVERFLOW_PATH:
            return "overflow"
        if interval.clean and not interval.flags & _UNDIGESTED:
            return None
        if context.hop(0, start).digest_key_id != context.hop(1, start).digest_key_id:
            return "digest-keys"
        for side in 0, 1:
            if reason := self._while_observing(path, way, interval, side):
                return reason
        if interval.flags & _UNDIGESTED and not interval.clean:
            return "short-capture"
        if self._large_step and Boundary.CUT not in (interval.opens, interval.closes):
            return "clock"
        if reason := self._at_edges(path, way, interval):
            return reason
        if not all(interval.packets):
            tables = {feed.timeline.table_at(start + feed.offset) for feed in context.feeds}
            return "prefix-tables" if len(tables) > 1 else None
        return None

    def _while_observing(
        self, path: PathState, way: int, interval: Interval, side: int
    ) -> str | None:
        feed, forward = self._context.feeds[side], self._context.survey.forward
        # The packets near a gap may be slower than any sample was.
        margin = min(HORIZON, SLACK + max(map(abs, self._context.lag_bounds(interval.start))))
        line = feed.timeline
        start, end = interval.start + feed.offset - margin, interval.end + feed.offset + margin
        if reason := line.why_unknown(start, end):
            return reason
        if feed.partial and feed.withheld(path.key, interval.start, interval.end):
            return "not-disclosed"
        # A path that has room keeps it for as long as it stays busy.
        busy = (
            interval.opens is interval.closes is Boundary.CUT and not interval.flags & INTERRUPTED
        )
        if not busy and line.overflows.overlaps(start, end):
            return "overflow"
        if not line.replayed or not feed.directions or Direction.UNKNOWN in feed.directions:
            return None
        if forward:
            direction = Direction(3 - forward[side]) if way else forward[side]
            return None if direction in feed.directions else "not-watched"
        # The other HOP does not say which way the path went.
        unseen = not self._context.paths.signs["seen"][path.index, side]
        return "not-watched" if unseen and len(feed.directions) == 1 else None

    def _at_edges(self, path: PathState, way: int, interval: Interval) -> str | None:
        low, high = self._context.lag_bounds(interval.start)
        early, late = [False, False], [False, False]
        for side, feed in enumerate(self._context.feeds):
            if not interval.packets[1 - side]:
                continue
            # When the other side's packets passed this one.
            start = interval.first_ns[1 - side] + (low if side else -high)
            end = interval.last_ns[1 - side] + (high if side else -low)
            line = feed.timeline
            if start < line.start - feed.offset and not line.whole_start:
                early[side] = not self._covers(START, side, way)
            if feed.done and not feed.closed:
                known = max(feed.settled, path.reported[side])
                if end > (feed.end if interval.closes is Boundary.CUT else known):
                    return "open"
            elif feed.done and end > feed.end and not line.whole_end:
                late[side] = not self._covers(END, side, way)
        for edge, blind in (START, early), (END, late):
            if any(blind) and not self._trim(path, way, interval, edge, blind):
                return "edge"
        return None

    def _covers(self, edge: int, side: int, way: int) -> bool:
        """A capture file begins and ends with a packet, so its times do not show that it was
        running a moment earlier or later. That it holds the other file's outermost packet does."""
        anchor = self.outermost.get((edge, 1 - side))
        if anchor is None or (edge == END and not all(feed.done for feed in self._context.feeds)):
            return False
        anchor_way = self._context.paths.signs["way"][anchor[0].index]
        return (anchor_way < 0 or anchor_way == way) and self._saw_outermost(edge, side)

    def _look_for_outermost(self, edge: int, side: int) -> bool:
        path, short_id = self.outermost[edge, 1 - side]
        own, other = ((path.tails if edge else path.heads)[at] for at in (side, 1 - side))
        if own is None or other is None:
            return False
        return bool(np.count_nonzero(own == short_id) >= np.count_nonzero(other == short_id) > 0)

    def _trim(
        self, path: PathState, way: int, interval: Interval, edge: int, blind: list[bool]
    ) -> bool:
        a, b = path.tails if edge else path.heads
        outermost = interval.closes is Boundary.SILENCE if edge else not path.begun
        if a is None or b is None or not outermost or not all(interval.packets):
            return False
        strays = edges.strays(a[::-1], b[::-1]) if edge else edges.strays(a, b)
        if strays is None or any(len(strays[side]) >= interval.packets[side] for side in (0, 1)):
            return False
        for side in 0, 1:
            if blind[1 - side]:
                interval.shift(side, strays[side], -1)
                interval.trimmed += len(strays[side]) if side == way else 0
        # Like a cut, this edge is exact only against reordering that the lists show.
        if edge:
            interval.closes = Boundary.CUT
        else:
            path.anchored = False
        return True
