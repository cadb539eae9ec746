"""What the verifier holds for each path between some HOPs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_network

import numpy as np

from vpm.protocol.receipts import OVERFLOW_PREFIX, PathKey, leaf_key
from vpm.protocol.records import Array, Direction
from vpm.verify.columnar import grown, joined
from vpm.verify.contracts.scope import PathFits
from vpm.verify.loss.cuts.edges import Edge
from vpm.verify.loss.cuts.join import Interval, Join
from vpm.verify.network.own_prefixes import prefixes_of
from vpm.verify.options import Options
from vpm.verify.reading.keys import NAME_BYTES, Numbering, as_rows
from vpm.verify.reasons import Why
from vpm.verify.spans import FOREVER, Spans

# Paths past this many count as the overflow path.
MAX_PATHS = 1 << 21
OVERFLOW_PATH = b"\0\xff\xff"
# A pair's two HOPs are its sides, 0 and 1. Traffic goes one of two ways: forward is from side 0.
FORWARD, BACKWARD = 0, 1
# A numbered key has its path's way, plus one, in place of a direction. This is the way unknown.
_NO_WAY = -1


def upstream(way: int) -> int:
    """The side that this way's traffic passes first."""
    return way


def downstream(way: int) -> int:
    return opposite(upstream(way))


def opposite(side: int) -> int:
    return 1 - side


@dataclass(eq=False, repr=False)
class PathState:
    index: int
    name: bytes
    # FORWARD or BACKWARD. None until it is known.
    way: int | None
    wanted: bool = True
    join: Join = field(default_factory=Join)
    # Intervals that later ones may yet change, and those that wait for proof that the path crosses.
    held: list[Interval] = field(default_factory=list)
    deferred: list[Interval] = field(default_factory=list)
    # Between the two: those whose missing packets may yet come out.
    recent: list[Interval] = field(default_factory=list)
    # The end of the last of those in which packets came out that had not gone in.
    strange_ns: int = -FOREVER
    heads: list[Edge | None] = field(default_factory=lambda: [None, None])
    # With time running backwards.
    tails: list[Edge | None] = field(default_factory=lambda: [None, None])
    # For each side, the time up to which its aggregates are all known.
    reported: list[int] = field(default_factory=lambda: [-FOREVER, -FOREVER])
    # Whether the next interval begins at a boundary that is exact however wide the reordering.
    anchored: bool = True
    # When packets last came out that had not gone in, and whether more ever came out in all.
    surplus_ns: int = -FOREVER
    gained: bool = False
    # Where the two sides were not shown to have seen the same packets, as far as it was judged.
    unclean: Spans | None = None
    # For the join: where each side doubts it or counted some apart.
    doubts: dict[Why, tuple[Spans, Spans]] = field(default_factory=dict)

    @cached_property
    def key(self) -> PathKey:
        return leaf_key(self.name)[1]


# What a path's receipts have shown. agent/native/verify/sides.h has the same layout.
SIGNS = np.dtype(
    [
        ("way", "i1"),
        ("wanted", "?"),
        ("seen", "?", 2),
        ("crosses", "?"),
        ("reordered", "?"),
        ("duplicates", "?"),
        ("two_way", "?"),
        # It stands for several paths of different prefix tables.
        ("coarse", "?"),
        # The first number that was given to either way of it.
        ("family", "i4"),
        # Some of its doubted packets came out in another form.
        ("changed", "?"),
        # The samples that came out and were not seen to go in, less those that were.
        ("strangers", "i8"),
        ("lowest", "i8"),
        ("highest", "i8"),
        ("judged_ns", "i8"),
        # In the join: from when to when its listed packets were never a marker's window apart.
        ("steady_ns", "i8", 2),
    ]
)

# What numbering has changed: the new keys and their signs, every path's `seen`, and the ways.
News = tuple[Array, Array, Array, set[int]]


class States:
    """A PathState for each path, made when it is first asked for."""

    def __init__(self, paths: "Paths") -> None:
        self._paths = paths
        self.made: dict[int, PathState] = {}

    def __getitem__(self, index: int) -> PathState:
        if (state := self.made.get(index)) is None:
            index, paths = int(index), self._paths
            state = PathState(index, paths.names[index], paths.marked_way(index))
            state.wanted = bool(paths.signs["wanted"][index])
            self.made[index] = state
        return state


class Paths:
    """Numbers the paths. With directions known, the two ways of one path are two paths.

    With `one_way`, side 0 is all entrances and side 1 all exits. `coarser` renames paths.
    """

    def __init__(
        self,
        forward: tuple[Direction, Direction] | None,
        options: Options,
        *,
        one_way: bool = False,
        coarser: Mapping[bytes, bytes] | None = None,
    ) -> None:
        self._prefixes, self.coarser = options.prefixes, coarser or {}
        self._finer, self._coarse = Numbering(), Numbering()
        self._finer.number(as_rows(self.coarser))
        self._coarse_of = self._coarse.number(as_rows(self.coarser.values()))
        self.names = Numbering()
        self.fits = PathFits(self.names)
        self.states = States(self)
        self.signs = np.zeros(0, SIGNS)
        directions, ways = np.arange(256) & 3, np.full((2, 256), FORWARD if one_way else _NO_WAY)
        if forward and not one_way:
            ways = np.where(directions, directions != np.array(forward)[:, None], _NO_WAY)
        self._firsts = [_with_way(each) for each in ways]
        self._ways_seen: set[int] = set()

    def __len__(self) -> int:
        return len(self.names)

    def number(self, side: int, keys: Array) -> Array:
        old, firsts = len(self), self._firsts[side]
        if self.coarser:
            finer = self._finer.find(keys, NAME_BYTES)
            keys = _renamed(keys, finer >= 0, self._coarse.keys[self._coarse_of[finer[finer >= 0]]])
        numbers = self.names.number(keys, firsts, MAX_PATHS)
        if (full := numbers < 0).any():
            numbers = self.names.number(_renamed(keys, full, as_rows([OVERFLOW_PATH])), firsts)
        if len(self) > old:
            self._grow(old)
        self.signs["seen"][:, side][numbers] = True
        return numbers

    def news(self, known: int) -> News:
        """For a copy that has so many paths, and that `follow`s these."""
        signs = self.signs[: len(self)]
        new = self.names.keys[known:], joined([signs[known:]])
        return *new, signs["seen"].copy(), set(self._ways_seen)

    def follow(self, news: News) -> None:
        old, (keys, signs, seen, self._ways_seen) = len(self), news
        self.names.number(keys)
        self._make_room()[old:] = signs
        self.signs["seen"][: len(self)] = seen

    def _make_room(self) -> Array:
        if len(self) > len(self.signs):
            self.signs = grown(self.signs, len(self.signs) + len(self))
        return self.signs[: len(self)]

    def marked_way(self, index: int) -> int | None:
        """The way that its receipts' directions give."""
        way = int(self.names.keys[index, 0] & 3) - 1
        return None if way == _NO_WAY else way

    def find(self, name: bytes) -> list[int]:
        name = self.coarser.get(name, name)
        keys = as_rows(bytes([name[0] | way + 1]) + name[1:] for way in sorted(self._ways_seen))
        return [number for number in self.names.find(keys).tolist() if number >= 0]

    def mirrors(self, owner: int) -> list[int]:
        """The paths of the replies to one."""
        name = self.names[owner]
        src, dst = prefixes_of(name)
        return self.find(name[:1] + dst + src)

    def _selects(self, key: PathKey) -> bool:
        return OVERFLOW_PREFIX in key or any(
            own.version == prefix.version and own.overlaps(prefix)
            for own in map(ip_network, key[:2])
            for prefix in self._prefixes
        )

    def _grow(self, old: int) -> None:
        keys, size = self.names.keys[old:], len(self)
        added = self._make_room()[old:]
        added["way"] = ways = (keys[:, 0] & 3).astype("i1") - 1
        self._ways_seen.update(way for way in (_NO_WAY, FORWARD, BACKWARD) if way in ways)
        added["lowest"], added["highest"], added["judged_ns"] = FOREVER, -FOREVER, -FOREVER
        added["steady_ns"] = -FOREVER // 2
        added["wanted"], added["family"] = True, np.arange(old, size)
        if self._prefixes:
            added["wanted"] = [self._selects(leaf_key(name)[1]) for name in self.names[old:]]
        if self.coarser:
            added["coarse"] = self._coarse.find(keys, NAME_BYTES) >= 0
        if {FORWARD, BACKWARD} <= self._ways_seen:
            for way in FORWARD, BACKWARD:
                found = self.names.find(keys, _with_way(way))
                added["family"] = np.minimum(added["family"], np.where(found < 0, size, found))


def _with_way(ways: Array | int) -> Array:
    return np.asarray(NAME_BYTES | ways + 1, "u1")


def _renamed(keys: Array, chosen: Array, names: Array) -> Array:
    """A copy in which the chosen keys have these names, and their own directions."""
    renamed = keys.copy()
    renamed[chosen] = names
    renamed[:, 0] |= keys[:, 0] & 3
    return renamed
