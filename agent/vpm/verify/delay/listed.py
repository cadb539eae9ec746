"""What two sides list in a stretch of time, as columns. agent/native/verify/sides.c fills them.

A side is one HOP, or all the entrances or all the exits of a mesh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.columns import SAMPLE
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array
from vpm.verify.binding import Addresses, Layout, Loop
from vpm.verify.columnar import joined, order_by
from vpm.verify.network.timeline import Run
from vpm.verify.paths import SIGNS, downstream, upstream

MARKER, REPEATED, FIRM, LATE_MARKER, FOR_ITSELF = (flag.value for flag in SampleFlag)
# A Listed's arrays, in the order of its fields.
_COLUMNS = {"member": "i8", "path": "i8", "id": "u8", "time": "i8", "flags": "u4"}
_COLUMNS |= {"partner": "i8", "twin": "i8", "missing": "?", "marker": "i8", "score": "i8"}
_COLUMNS |= {"inside": "?"}
_SIDE = Layout(*_COLUMNS.values())

_list_one = Loop("list_one", SAMPLE, int, int, int, int, "i4", Addresses)
_list_many = Loop("list_many", SAMPLE, "i8", int, int, int, "i4", "i8", SAMPLE, Addresses)
_sift_lags = Loop(
    "sift_lags", Addresses, Addresses, "i8", "i8", int, "i8", "i8", SIGNS, int, int, "i8", "i8"
)
_count_strangers = Loop("count_strangers", Addresses, int, "i8", SIGNS)
_place_in_parts = Loop("place_in_parts", Addresses, "i8", "i8", "i8")
_part_side = Loop("part_side", Addresses, "i8", "i8", "i8", "i8", Addresses)


@dataclass(frozen=True, eq=False, repr=False)
class Listed:
    """One side's samples and markers, sorted by path and time. Each array has an entry for each."""

    # The side's HOP, or the first of them.
    hop: Hop
    # The place of the entry's HOP among the feeds.
    member: Array
    path: Array
    id: Array
    time: Array
    flags: Array
    # The same packet's index at the other HOP, or loops.NONE or loops.AMBIGUOUS.
    partner: Array
    # The same, but also where the two lie so far apart that they might be two copies.
    twin: Array
    # Whether the other HOP lists no packet with its id near it.
    missing: Array
    # The index of its marker or loops.NONE, and SampleFcn's score under that marker.
    marker: Array
    score: Array
    # False for the entries that are only here as context for the stretch.
    inside: Array

    def __len__(self) -> int:
        return len(self.path)

    def __reduce__(self) -> tuple[type["Listed"], tuple[object, ...]]:
        """Without its addresses, which mean nothing to another process."""
        return Listed, (self.hop, *self.columns())

    def columns(self) -> list[Array]:
        return [getattr(self, name) for name in _COLUMNS]

    @cached_property
    def addresses(self) -> Addresses:
        """As a `struct side`."""
        return _SIDE.of(*self.columns())


def _blank(hop: Hop, size: int) -> Listed:
    return Listed(hop, *(np.empty(size, kind) for kind in _COLUMNS.values()))


def list_side(
    by_member: dict[int, Array], runs: Sequence[Run], index: int, period: tuple[int, int]
) -> tuple[Listed, Array]:
    """From each HOP's SAMPLEs in order: a side that has no partners yet, and its SAMPLEs."""
    parts = {member: samples for member, samples in by_member.items() if len(samples)}
    hops = [(m, len(each), runs[m].hop.markers == "threshold") for m, each in parts.items()]
    side = _blank(runs[index].hop, size := sum(map(len, parts.values())))
    scratch = np.empty(3 * size, "i4")
    if len(hops) == 1:
        [(member, _, rule)] = hops
        _list_one(parts[member], member, rule, *period, scratch, side.addresses)
        return side, parts[member]
    merged = np.empty(size, SAMPLE)
    if hops:
        _list_many(
            *(joined(list(parts.values())), np.array(hops, "i8"), len(hops), *period),
            *(scratch, np.empty(4 * size, "i8"), merged, side.addresses),
        )
    return side, merged


@dataclass(frozen=True, eq=False, repr=False)
class Stretch:
    """A period in which neither HOP's tuning or clock changed."""

    start: int
    end: int
    sides: tuple[Listed, Listed]
    # By side, the indices of the packets that both list and that neither saw twice.
    common: tuple[Array, Array]
    # Side 1's time less side 0's, plus this, is the difference between their own clocks' readings.
    clocks_ns: int
    # By feed: its run, whose shift puts its times back on its own clock.
    runs: Sequence[Run]

    def along(self, way: int) -> tuple[Listed, Listed]:
        """The upstream side, then the downstream one."""
        return self.sides[upstream(way)], self.sides[downstream(way)]

    def parted(self, parts: Array, ends: Sequence[tuple[int, int]]) -> Iterator["Stretch"]:
        """A stretch for each of some pairs of HOPs. `parts` has, by path, the place in `ends` of
        the pair that it used, or the number of those."""
        sizes, places = np.zeros((2, len(ends) + 2), "i8"), []
        for side, own in zip(self.sides, sizes, strict=True):
            places.append(np.empty(len(side), "i8"))
            _place_in_parts(side.addresses, parts, own[1:], places[-1])
        starts, columns = sizes.cumsum(axis=1), []
        for side, first, own, theirs in zip(self.sides, starts, places, places[::-1], strict=True):
            whole = _blank(side.hop, len(side))
            _part_side(side.addresses, parts, first, own, theirs, whole.addresses)
            columns.append(whole.columns())
        of = parts[self.sides[0].path[self.common[0]]]
        order = order_by(of)
        common = [own[at[order]] for own, at in zip(places, self.common, strict=True)]
        shared_starts = np.append(0, np.cumsum(np.bincount(of, minlength=len(ends))))
        bounds = [*starts.tolist(), shared_starts.tolist()]
        for number, (up, down) in enumerate(ends):
            *rows, shared = (slice(each[number], each[number + 1]) for each in bounds)
            first, second = (
                Listed(self.runs[member].hop, *[column[own] for column in side])
                for member, side, own in zip((up, down), columns, rows, strict=True)
            )
            both = common[0][shared], common[1][shared]
            clocks_ns = self.runs[down].shift - self.runs[up].shift
            yield Stretch(self.start, self.end, (first, second), both, clocks_ns, self.runs)

    def lags(self, ways: Array, signs: Array, followed: tuple[int, int]) -> tuple[Array, Array]:
        """The times and the lags, by the HOPs' own clocks, of enough of the one-way paths' common
        samples to show their extremes, and which seconds have lags inside and outside a range."""
        (a, b), size = self.sides, len(self.common[0])
        shifts, (times, lags) = (
            np.array([run.shift for run in self.runs]),
            np.empty((2, size), "i8"),
        )
        size = _sift_lags(
            a.addresses,
            b.addresses,
            *self.common,
            size,
            shifts,
            ways,
            signs,
            *followed,
            times,
            lags,
        )
        return times[:size], lags[:size]

    def count_strangers(self, ways: Array, signs: Array) -> None:
        for index, side in enumerate(self.sides):
            _count_strangers(side.addresses, index, ways, signs)
