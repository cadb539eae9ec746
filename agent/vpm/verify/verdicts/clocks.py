"""How far apart two HOPs' clocks can be, by what they state and what their packets show.

No packet arrives before it is sent, and none takes longer over a link than the agreed MaxDiff. So
links both expose a clock that is worse than stated, and limit one that is stated to be bad.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import floor, inf

from msgspec import Struct

from vpm.protocol.batch import ClockState
from vpm.verify.spans import LAG_ROUNDING_NS

_ROUNDING_MS = LAG_ROUNDING_NS / 1e6


class Offset(Struct, frozen=True):
    """The least and the most, in milliseconds, by which one clock is ahead of another."""

    least: float
    most: float

    def __add__(self, other: "Offset") -> "Offset":
        return Offset(self.least + other.least, self.most + other.most)

    def __neg__(self) -> "Offset":
        return Offset(-self.most, -self.least)

    def __and__(self, other: "Offset") -> "Offset":
        return Offset(max(self.least, other.least), min(self.most, other.most))

    def __or__(self, other: "Offset") -> "Offset":
        return Offset(min(self.least, other.least), max(self.most, other.most))

    @property
    def size(self) -> float:
        return max(0.0, -self.least, self.most)


class Reading(Struct, frozen=True):
    """The delays that two HOPs' clocks give to the packets from one to the other."""

    up: int
    down: int
    least_ms: float
    most_ms: float
    # Infinite unless the two are the ends of a link.
    max_diff_ms: float


def _error_ms(state: ClockState) -> float:
    """A clock of which nothing is stated is taken as right until packets show otherwise."""
    return inf if state.synchronised is False else (state.error_ns or 0) / 1e6


class Clocks:
    """HOPs go by their place among the sources."""

    def __init__(self, states: Sequence[ClockState], readings: Sequence[Reading]) -> None:
        self._states = states
        errors = [_error_ms(state) for state in states]
        # By HOP: how far it may be from UTC, and from the clock that it names.
        self._from_utc = [Offset(-error, error) for error in errors]
        self._from_named = [Offset(0, 0)] * len(states)
        self._links: defaultdict[tuple[int, int], Offset] = defaultdict(lambda: Offset(-inf, inf))
        for each in (each for each in readings if each.max_diff_ms < inf):
            kept = each.most_ms <= each.max_diff_ms + _ROUNDING_MS
            offset = Offset(each.least_ms - each.max_diff_ms if kept else -inf, each.most_ms)
            self._links[each.up, each.down] &= offset
            self._links[each.down, each.up] &= -offset
        # The readings that are further below zero than the stated errors allow.
        self.contradictions: list[Reading] = []
        for each in readings:
            up, down = each.up, each.down
            allowed_ms = 0 if self._share_a_clock(up, down) else errors[up] + errors[down]
            if each.least_ms < -allowed_ms - _ROUNDING_MS:
                self.contradictions.append(each)
                # Either may be the wrong one, by all that the packets' true delay can hide.
                apart = min(each.max_diff_ms - each.least_ms, self._links[down, up].most)
                apart = max(apart, -each.least_ms)
                self._from_utc[up] |= Offset(0, apart + errors[down])
                self._from_utc[down] |= Offset(-apart - errors[up], 0)
                if self._share_a_clock(up, down):
                    self._from_named[up] |= Offset(0, apart)
                    self._from_named[down] |= Offset(-apart, 0)
        self._suspects = {hop for each in self.contradictions for hop in (each.up, each.down)}

    def stated(self, up: int, down: int) -> Offset:
        """Of `down` against `up`, by their own word as far as no reading contradicts it."""
        offsets = self._from_named if self._share_a_clock(up, down) else self._from_utc
        return Offset(0, 0) if up == down else offsets[down] + -offsets[up]

    def _share_a_clock(self, a: int, b: int) -> bool:
        return self._states[a].name is not None and self._states[a].name == self._states[b].name

    def between(self, up: int, down: int, before: Iterable[int], after: Sequence[int]) -> Offset:
        """The same, narrowed by the clocks across the two HOPs' links. It always admits zero."""
        offset = self._direct(up, down)
        for first in before:
            for last in after:
                outside = self._direct(up, first) + self.stated(first, last)
                offset &= outside + self._direct(last, down)
        return offset | Offset(0, 0)

    def _direct(self, up: int, down: int) -> Offset:
        return self.stated(up, down) & self._links.get((up, down), Offset(-inf, inf))

    def are_known(self, *hops: int) -> bool:
        """Whether anything is stated of one of these clocks, or shown."""
        return any(self._states[hop] != ClockState() or hop in self._suspects for hop in hops)

    def belied(self, hops: Iterable[int]) -> list[Reading]:
        """The contradictions at these HOPs that are past even a link's MaxDiff."""
        wanted = set(hops)
        return [
            each
            for each in self.contradictions
            if wanted & {each.up, each.down} and -each.least_ms > each.max_diff_ms
        ]


def describe(reading: Reading, ids: Sequence[int]) -> str:
    up, down, lead_ms = ids[reading.up], ids[reading.down], -reading.least_ms
    lead = f"{lead_ms:.3g}" if lead_ms < 100 else f"{floor(lead_ms):,}"
    return (
        f"HOP {up}'s clock is at least {lead} ms ahead of HOP {down}'s, since "
        "packets seem to arrive before they leave; synchronise both clocks"
    )
