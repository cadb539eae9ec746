"""What the verifier holds for each path between some HOPs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_network

import numpy as np

from vpm.protocol.receipts import OVERFLOW_PREFIX, LeafFlag, PathKey, leaf_key
from vpm.protocol.records import Array, Direction
from vpm.verify.contracts.scope import PathFits
from vpm.verify.loss.cuts.edges import Edge
from vpm.verify.loss.cuts.join import Interval, Join
from vpm.verify.network.own_prefixes import prefixes_of
from vpm.verify.options import Options
from vpm.verify.reasons import Why
from vpm.verify.spans import FOREVER, Spans

# Paths past this many count as the overflow path.
MAX_PATHS = 1 << 21
OVERFLOW_PATH = b"\0\xff\xff"
# A pair's two HOPs are its sides, 0 and 1. Traffic goes one of two ways: forward is from side 0.
FORWARD, BACKWARD = 0, 1
_FIRST_BYTE = [bytes([flags & LeafFlag.SHAPE.value]) for flags in range(256)]


def upstream(way: int) -> int:
    """The side that this way's traffic passes first."""
    return way


def downstream(way: int) -> int:
    return opposite(upstream(way))


def opposite(side: int) -> int:
    return 1 - side


def path_bytes(key: bytes) -> bytes:
    """The start of a leaf with all but its path cleared, which is the same at every HOP."""
    return _FIRST_BYTE[key[0]] + key[1:]


@dataclass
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


# What a path's receipts have shown.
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


class States:
    """A PathState for each path, made when it is first asked for."""

    def __init__(self, paths: "Paths") -> None:
        self._paths = paths
        self.made: dict[int, PathState] = {}

    def __getitem__(self, index: int) -> PathState:
        if (state := self.made.get(index)) is None:
            index, paths = int(index), self._paths
            state = PathState(index, paths.names[index], paths.ways[index])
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
        self._forward, self._prefixes, self._one_way = forward, options.prefixes, one_way
        self.coarser = coarser or {}
        self._coarse = set(self.coarser.values())
        self.names: list[bytes] = []
        self.fits = PathFits(self.names)
        self.ways: list[int | None] = []
        self.states = States(self)
        self.signs = np.zeros(0, SIGNS)
        self._by_key: tuple[dict[bytes, int], dict[bytes, int]] = ({}, {})
        self._by_name: dict[int | None, dict[bytes, int]] = {None: {}, FORWARD: {}, BACKWARD: {}}

    def __len__(self) -> int:
        return len(self.names)

    def number(self, side: int, keys: list[bytes]) -> Array:
        known = self._by_key[side]
        found = list(map(known.get, keys))
        if None in found:
            old = len(self)
            found = [
                self._add(side, key) if at is None else at
                for key, at in zip(keys, found, strict=True)
            ]
            self._grow(old)
        numbers = np.array(found, "u4")
        self.signs["seen"][numbers, side] = True
        return numbers

    def find(self, name: bytes) -> list[int]:
        name = self.coarser.get(name, name)
        return [numbers[name] for numbers in self._by_name.values() if name in numbers]

    def mirrors(self, owner: int) -> list[int]:
        """The paths of the replies to one."""
        name = self.names[owner]
        src, dst = prefixes_of(name)
        return self.find(name[:1] + dst + src)

    def _add(self, side: int, key: bytes) -> int:
        name, direction = path_bytes(key), key[0] & 3
        way = int(direction != self._forward[side]) if self._forward and direction else None
        way = FORWARD if self._one_way else way
        name, numbers = self.coarser.get(name, name), self._by_name[way]
        full = len(self.names) >= MAX_PATHS and name not in numbers
        name = OVERFLOW_PATH if full else name
        index = numbers.setdefault(name, len(self.names))
        if index == len(self.names):
            self.names.append(name)
            self.ways.append(way)
        if not full:
            self._by_key[side][key] = index
        return index

    def _selects(self, key: PathKey) -> bool:
        return key.src == OVERFLOW_PREFIX or any(
            own.version == prefix.version and own.overlaps(prefix)
            for own in map(ip_network, key[:2])
            for prefix in self._prefixes
        )

    def _grow(self, old: int) -> None:
        names, size = self.names[old:], len(self)
        if size > len(self.signs):
            self.signs = np.concatenate([self.signs, np.zeros(size, SIGNS)])
        added = self.signs[old:size]
        added["way"] = [-1 if way is None else way for way in self.ways[old:]]
        added["lowest"], added["highest"], added["judged_ns"] = FOREVER, -FOREVER, -FOREVER
        added["steady_ns"] = -FOREVER // 2
        added["wanted"], added["family"] = True, np.arange(old, size)
        if self._prefixes:
            added["wanted"] = [self._selects(leaf_key(name)[1]) for name in names]
        if self._coarse:
            added["coarse"] = [name in self._coarse for name in names]
        if self._by_name[FORWARD] and self._by_name[BACKWARD]:
            ways = self._by_name[FORWARD], self._by_name[BACKWARD]
            added["family"] = [
                min(ways[0].get(name, index), ways[1].get(name, index))
                for index, name in enumerate(names, old)
            ]
