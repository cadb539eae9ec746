"""Combination, join and migration: two HOPs' aggregates of one path become common intervals.

The two HOPs are sides 0 and 1. Nothing here knows which of them is upstream.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vpm.protocol.facts import END_MASK, SKETCH_BUCKETS, TAG_LIMIT
from vpm.protocol.receipts import AggregateFlag, End
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.reasons import Why
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND

# Two cuts with one id are the same packet only if this near. A HOP flags a cut as ambiguous if a
# copy of it is nearer than 0.8 s.
SAME_PACKET_NS = 3 * SECOND // 4
# With no common boundary for this long, or in this many aggregates, one is forced.
LONGEST_INTERVAL_NS = 3600 * SECOND
MAX_WAITING = 8192
# Marks an interval in which a side's path went idle or its agent stopped before the interval's end.
INTERRUPTED = 1 << 8
# Shifted left by a side: near the closing cut, that side saw a packet that the other did not see
# within J of the cut. Downstream, such a packet came from afar.
INTRUDER = 1 << 9
# Shifted left by a side: its path went idle there, and then went on.
PAUSED = 1 << 11
# A slow path waits this long for a cut that no packet can have crossed.
SAFE_CUT_WAIT_NS = 300 * SECOND

_CUT_KIND = END_MASK | AggregateFlag.AMBIGUOUS_CUT.value
_IDLE, _STOP, _AT_TICK = End.IDLE.value, End.STOP.value, AggregateFlag.AT_TICK.value


class Piece(NamedTuple):
    """An aggregate. `window` has the short ids around its closing cut, `before` of them earlier."""

    first_ns: int
    last_ns: int
    packets: int
    id_sum: int
    flags: int
    first: int
    last: int
    cut: int
    cut_ns: int
    before: int
    window: Array
    sketch: Array
    # Whether it lies outside the join's fences.
    fenced: bool


class Boundary(IntEnum):
    # Nothing was in flight.
    SILENCE = 0
    # Exact unless a packet was reordered across it by more than J.
    CUT = 1
    # Not known to part the two sides' packets alike.
    FORCED = 2


@dataclass(slots=True)
class Interval:
    """Lists are by side. Sums and the sketch are side 0's less side 1's."""

    opens: Boundary
    closes: Boundary
    packets: list[int]
    first_ns: list[int]
    last_ns: list[int]
    id_sum: int
    flags: int
    # None stands for zeros.
    sketch: Array | None
    # Whether the two sides name one packet as their first or as their last.
    shares_an_end: bool = False
    # The most packets within J of one of its cuts.
    density: int = 0
    reason: Why | None = None
    # Upstream packets that were taken out because only one side can have seen them.
    trimmed: int = 0
    # Each side's packets that lie outside the join's fences.
    fenced: tuple[int, int] = (0, 0)
    # Whether its difference may be slow packets, which are in another interval's difference too,
    # and when the last such interval ends.
    overtaken: bool = False
    overtaken_ns: int = -FOREVER

    @property
    def clean(self) -> bool:
        """The two sides saw the very same packets."""
        return self.packets[0] == self.packets[1] and not self.id_sum

    @property
    def start(self) -> int:
        return min(self.first_ns)

    @property
    def end(self) -> int:
        return max(self.last_ns)

    def shift(self, side: int, ids: Array, sign: int) -> None:
        """Adds these short ids to a side, or with a sign of -1 takes them out."""
        if len(ids):
            self.packets[side] += sign * len(ids)
            sign = -sign if side else sign
            self.id_sum = (self.id_sum + sign * int(ids.sum(dtype="u8"))) % 2**32
            self._add_sketch(sign * np.bincount(ids >> 6 & 15, minlength=SKETCH_BUCKETS))

    def copy(self) -> "Interval":
        return replace(
            self, packets=self.packets[:], first_ns=self.first_ns[:], last_ns=self.last_ns[:]
        )

    def absorb(self, later: "Interval") -> None:
        self.closes = later.closes
        for side in 0, 1:
            self.packets[side] += later.packets[side]
            self.first_ns[side] = min(self.first_ns[side], later.first_ns[side])
            self.last_ns[side] = max(self.last_ns[side], later.last_ns[side])
        self.id_sum = (self.id_sum + later.id_sum) % 2**32
        self.flags |= later.flags
        self.trimmed += later.trimmed
        self.fenced = self.fenced[0] + later.fenced[0], self.fenced[1] + later.fenced[1]
        self.overtaken |= later.overtaken
        self.shares_an_end |= later.shares_an_end
        self.density = max(self.density, later.density)
        self.reason = self.reason or later.reason
        if later.sketch is not None:
            self._add_sketch(later.sketch)

    def _add_sketch(self, counts: Array) -> None:
        self.sketch = counts if self.sketch is None else self.sketch + counts


def combine(sides: Sequence[Sequence[Piece]], opens: Boundary, closes: Boundary) -> Interval:
    packets, first_ns, last_ns = [0, 0], [FOREVER, FOREVER], [-FOREVER, -FOREVER]
    id_sum, flags, fenced = 0, 0, [0, 0]
    for side, pieces in enumerate(sides):
        for piece in pieces:
            packets[side] += piece.packets
            fenced[side] += piece.packets * piece.fenced
            first_ns[side] = min(first_ns[side], piece.first_ns)
            last_ns[side] = max(last_ns[side], piece.last_ns)
            id_sum += -piece.id_sum if side else piece.id_sum
            flags |= piece.flags & ~_CUT_KIND
            if piece.flags & END_MASK in (_IDLE, _STOP) or piece.flags & _AT_TICK:
                flags |= INTERRUPTED
        flags |= any(piece.flags & END_MASK == _IDLE for piece in pieces[:-1]) * PAUSED << side
    interval = Interval(opens, closes, packets, first_ns, last_ns, id_sum % 2**32, flags, None)
    interval.fenced = fenced[0], fenced[1]
    a, b = sides
    interval.shares_an_end = bool(a and b) and (
        # By short ids, which are all that format 2 has.
        a[0].first % 2**32 == b[0].first % 2**32 >= TAG_LIMIT
        or a[-1].last % 2**32 == b[-1].last % 2**32 != 0
    )
    if not interval.clean:
        sums = [np.sum([piece.sketch for piece in pieces], axis=0, dtype="i8") for pieces in sides]
        interval.sketch = sums[0] - sums[1]
    return interval


def _silences(a: Sequence[Piece], b: Sequence[Piece], frontier: int) -> Iterator[tuple[int, int]]:
    """The numbers of each side's pieces that come before each silence. All the pieces that begin
    before `frontier` are known."""
    taken, reach, sides = [0, 0], [-FOREVER, -FOREVER], (a, b)
    while True:
        starts = [
            min(frontier, pieces[done].first_ns) if done < len(pieces) else frontier
            for pieces, done in zip(sides, taken, strict=True)
        ]
        side = int(starts[1] < starts[0])
        quiet_until = starts[side] - LONGEST_DELAY_NS
        # Either both sides were quiet, or the other side was, on both sides of this moment.
        alone = starts[1 - side] - LONGEST_DELAY_NS >= starts[side] >= reach[side]
        if any(taken) and reach[1 - side] <= quiet_until and (reach[side] <= quiet_until or alone):
            yield taken[0], taken[1]
        if starts[side] >= frontier:
            return
        reach[side] = max(reach[side], sides[side][taken[side]].last_ns)
        taken[side] += 1


def _common_cuts(
    a: Sequence[Piece], b: Sequence[Piece], frontier: int
) -> Iterator[tuple[int, int]]:
    places: dict[int, list[int]] = {}
    for index, piece in enumerate(b):
        if not piece.flags & _CUT_KIND and piece.cut_ns < frontier:
            places.setdefault(piece.cut, []).append(index)
    for index, piece in enumerate(a) if places else ():
        if not piece.flags & _CUT_KIND and piece.cut_ns < frontier:
            for other in places.get(piece.cut, ())[:64]:
                if abs(b[other].cut_ns - piece.cut_ns) <= SAME_PACKET_NS:
                    yield index + 1, other + 1
                    break


def _better_to_wait(a: Piece, b: Piece, lateness: int) -> bool:
    """No packet crossed a cut if, on both sides, the one before it is more than `lateness` earlier.
    A path too slow to show reordering in its samples and windows has plenty of such cuts."""
    slow = a.packets * lateness < a.cut_ns - a.first_ns
    return slow and min(a.cut_ns - a.last_ns, b.cut_ns - b.last_ns) <= lateness


class Join:
    __slots__ = ("_carried", "_density", "_opens", "waiting")

    def __init__(self) -> None:
        self.waiting: tuple[list[Piece], list[Piece]] = ([], [])
        self._opens = Boundary.SILENCE
        self._density = 0
        # The ids that side 1 saw after the last cut and side 0 before it, and the reverse.
        self._carried: tuple[Array, Array] | None = None

    def add(self, side: int, piece: Piece) -> None:
        self.waiting[side].append(piece)

    def advance(self, frontier: int, lateness: int = 0) -> list[Interval]:
        """The intervals that end before `frontier`. FOREVER ends the last one too. `lateness` is
        how far packets may be reordered, if that is more than J."""
        a, b = self.waiting
        boundaries = dict.fromkeys(_silences(a, b, frontier), Boundary.SILENCE)
        for cut in _common_cuts(a, b, frontier):
            boundaries.setdefault(cut, Boundary.CUT)
        if frontier == FOREVER and (a or b):
            boundaries.setdefault((len(a), len(b)), Boundary.SILENCE)
        intervals, done = [], (0, 0)
        for (i, j), closes in sorted(boundaries.items()):
            if lateness and closes is Boundary.CUT and i > done[0]:
                waited = a[i - 1].cut_ns - a[done[0]].first_ns
                if waited < SAFE_CUT_WAIT_NS and _better_to_wait(a[i - 1], b[j - 1], lateness):
                    continue
            # Of two cuts that swapped places, the second is passed over.
            if (j > done[1] and i > done[0]) or (j >= done[1] and closes is Boundary.SILENCE):
                intervals.append(self._close(a[done[0] : i], b[done[1] : j], closes))
                done = i, j
        del a[: done[0]], b[: done[1]]
        oldest = min([pieces[0].first_ns for pieces in self.waiting if pieces], default=FOREVER)
        if oldest < frontier - LONGEST_INTERVAL_NS or len(a) + len(b) > MAX_WAITING:
            i, j = (sum(piece.last_ns < frontier for piece in pieces) for pieces in self.waiting)
            if i or j:
                intervals.append(self._close(a[:i], b[:j], Boundary.FORCED))
                del a[:i], b[:j]
        return intervals

    def _close(self, a: list[Piece], b: list[Piece], closes: Boundary) -> Interval:
        interval = combine((a, b), self._opens, closes)
        interval.density = self._density
        if self._carried:
            interval.shift(1, self._carried[0], -1)
            interval.shift(1, self._carried[1], 1)
        self._opens, self._carried, self._density = closes, None, 0
        if closes is Boundary.CUT:
            late, early, intruders = loops.migrate(
                a[-1].window, a[-1].before, b[-1].window, b[-1].before
            )
            interval.flags |= intruders * INTRUDER
            if len(late) or len(early):
                interval.shift(1, late, 1)
                interval.shift(1, early, -1)
                self._carried = late.copy(), early.copy()
            self._density = max(len(a[-1].window), len(b[-1].window))
            interval.density = max(interval.density, self._density)
            interval.shares_an_end = True
        return interval
