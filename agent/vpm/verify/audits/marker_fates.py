"""What two HOPs' lists show about single markers. agent/native/verify/markers.c does the work."""

from typing import NamedTuple

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.audits import chance
from vpm.verify.binding import SEED, Addresses, Loop
from vpm.verify.delay.listed import Listed, Stretch
from vpm.verify.loss.judged import JUDGED
from vpm.verify.pair.context import Context
from vpm.verify.paths import SIGNS, opposite
from vpm.verify.spans import LONGEST_DELAY_NS, SECOND

# How far outside the delays of its path's samples a marker may be, and still be on time.
ON_TIME_NS = SECOND // 20
# Band j holds the highest 2**-j of the ids.
BANDS = 32
FEWEST_MARKERS = 8
_MAX_WAITING, _LONGEST_WAIT_NS = 1 << 19, 600 * SECOND
# A marker is a row of these. A *hit* is the row of a JUDGED that holds it, and its band.
PATH, TIME, ID = range(3)
_NO_HITS = np.empty((0, 2), "i8")

_find_markers_seen = Loop("find_markers_seen", Addresses, SIGNS, "i8", "i8", int, "i8")
_take_marks = Loop("take_marks", Addresses, "i8", int, int, "i8")
_find_passed_over = Loop("find_passed_over", "i8", int, int, Addresses, SIGNS, int, "i8")
_find_held_back = Loop(
    "find_held_back", Addresses, Addresses, "i8", int, SIGNS, int, int, "i8", "?"
)
_settle_marks = Loop("settle_marks", JUDGED, int, "i8", int, "i8", "i8", "i8", "i8")
_find_excess = Loop("find_excess", "f8", "i8", int, "i8", int, float, "i8")


def markers_seen(own: Listed, signs: Array, question: Array, blind: Array) -> Array:
    """The places of the markers in question, but for those in some disjoint, rising periods."""
    at = np.empty(len(own), "i8")
    return at[: _find_markers_seen(own.addresses, signs, question, blind, len(blind), at)]


def marks_of(own: Listed, at: Array, *, unmatched: bool = False) -> Array:
    """Of these entries, or only of those that the other side does not list."""
    marks = np.empty((len(at), 3), "i8")
    marks.resize((_take_marks(own.addresses, at, len(at), unmatched, marks), 3), refcheck=False)
    return marks


def passed_over(context: Context, stretch: Stretch, side: int, absent: Array) -> Array:
    """Of one side's marks that the other does not list, those that it cannot have seen on time.

    Under the window rule a marker is listed only if it chose a sample, so absence alone shows
    nothing. But a sample whose window held that marker would not have taken a lower one.
    """
    own, other = stretch.sides[side], stretch.sides[opposite(side)]
    if own.hop.markers == "threshold":
        kept, thinned = np.ones(len(absent), bool), context.thinned[opposite(side)]
        for index in thinned.keys() & set(absent[:, PATH].tolist()):
            mine = absent[:, PATH] == index
            kept[mine] = ~thinned[index].covers(absent[mine, TIME], LONGEST_DELAY_NS)
        return np.asarray(absent[kept])
    found, signs = np.empty_like(absent), context.paths.signs
    size = _find_passed_over(absent, len(absent), side, other.addresses, signs, ON_TIME_NS, found)
    return found[:size].copy()


def held_back(stretch: Stretch, way: int, signs: Array, markers: Array) -> tuple[Array, Array]:
    """Of the markers of paths that go this way only: the last before each common sample, and
    whether that sample overtook it by far."""
    (up, down), found, late = (
        stretch.along(way),
        np.empty_like(markers),
        np.empty(len(markers), bool),
    )
    size = _find_held_back(
        up.addresses, down.addresses, markers, len(markers), signs, way, ON_TIME_NS, found, late
    )
    found, late = found[:size], late[:size]
    if np.count_nonzero(late):
        once = chance.distinct(up.id[found], np.arange(size))
        found, late = found[once], late[once]
    return found, late


def settle(parts: list[Array], rows: Array, end: int) -> Array:
    """Takes the marks that these JUDGEDs, in order of path, settle at one end out of `parts`. Gives
    a hit for each different id that lies in one, in order of row."""
    if not any(map(len, parts)):
        parts.clear()
        return _NO_HITS
    size = len(marks := np.concatenate(parts))
    slot_bits, hits = (2 * size + 1).bit_length(), np.empty((size, 2), "i8")
    job = np.array([end, _LONGEST_WAIT_NS, SEED, slot_bits, 0, 0])
    scratch = np.empty(4 * (size + len(rows)), "i8"), np.empty(1 << slot_bits, "i8")
    _settle_marks(rows, len(rows), marks, size, job, *scratch, hits)
    found, waiting = job[-2:].tolist()
    # A marker that is forgotten can only make a test less likely to fire.
    parts[:] = [marks[max(0, waiting - _MAX_WAITING) : waiting].copy()]
    return hits[:found]


class Excess(NamedTuple):
    rows: Array
    # The fields of a `HighMarkers`.
    counts: tuple[int, int, int]


def excess(rows: Array, trials: Array, hits: Array, offsets: Array = _NO_HITS) -> Excess | None:
    """The run of rows whose hits are most beyond what its `trials` packets would hold by chance.
    Each of `offsets` cancels two: where packets are rewritten, as many markers come as go."""
    if len(hits) < FEWEST_MARKERS:
        return None
    running, found = np.zeros(len(rows) + 1), np.empty(5, "i8")
    running[1:] = trials.cumsum()
    # The runs were chosen by where the marks lie, so any run of rows might have been.
    limit = chance.limit(len(rows) ** 2 * BANDS)
    if not _find_excess(running, hits, len(hits), offsets, len(offsets), limit, found):
        return None
    first, last, count, band, expected = found.tolist()
    return Excess(rows[first:last], (count, 2**band, expected))
