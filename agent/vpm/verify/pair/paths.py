"""What the verifier holds for each path between two HOPs."""

from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_network

import numpy as np

from vpm.protocol.receipts import OVERFLOW_PREFIX, PathKey, leaf_key
from vpm.protocol.records import Array, Direction
from vpm.verify.loss.edges import Edge
from vpm.verify.loss.join import Interval, Join
from vpm.verify.options import Options
from vpm.verify.spans import FOREVER, Spans

# Paths past this many count as the overflow path.
MAX_PATHS = 1 << 21
OVERFLOW_PATH = b"\0\xff\xff"
# A pair's two HOPs are its sides, 0 and 1. Traffic goes one of two ways: forward is from side 0.
FORWARD, BACKWARD = 0, 1
_HAS_SHAPE = 4
_FIRST_BYTE = [bytes([flags & _HAS_SHAPE]) for flags in range(256)]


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
    # Where the two sides were not shown to have seen the same packets, up to `judged_ns`.
    unclean: Spans | None = None
    judged_ns: int = -FOREVER
    packets: int = 0
    lost: int = 0
    unverifiable: int = 0
    intervals: int = 0

    @cached_property
    def key(self) -> PathKey:
        return leaf_key(self.name)[1]


# What a path's samples have shown.
SIGNS = np.dtype(
    [
        ("way", "i1"),
        ("wanted", "?"),
        ("seen", "?", 2),
        ("crosses", "?"),
        ("reordered", "?"),
        ("duplicates", "?"),
        ("two_way", "?"),
        ("lowest", "i8"),
        ("highest", "i8"),
    ]
)


class Paths:
    """Numbers the paths. With directions known, the two ways of one path are two paths."""

    def __init__(self, forward: tuple[Direction, Direction] | None, options: Options) -> None:
        self._forward, self._prefixes = forward, options.prefixes
        self.states: list[PathState] = []
        self.signs = np.zeros(0, SIGNS)
        self._by_key: tuple[dict[bytes, int], dict[bytes, int]] = ({}, {})
        self._by_name: dict[tuple[bytes, int | None], int] = {}

    def number(self, side: int, keys: list[bytes]) -> Array:
        known = self._by_key[side]
        found = list(map(known.get, keys))
        if None in found:
            old = len(self.states)
            found = [
                self._add(side, key) if at is None else at
                for key, at in zip(keys, found, strict=True)
            ]
            self._grow(old)
        numbers = np.array(found, "u4")
        self.signs["seen"][numbers, side] = True
        return numbers

    def _add(self, side: int, key: bytes) -> int:
        name, direction = path_bytes(key), key[0] & 3
        way = int(direction != self._forward[side]) if self._forward and direction else None
        full = len(self.states) >= MAX_PATHS and (name, way) not in self._by_name
        name = OVERFLOW_PATH if full else name
        index = self._by_name.setdefault((name, way), len(self.states))
        if index == len(self.states):
            state = PathState(index, name, way)
            state.wanted = not self._prefixes or self._selects(state.key)
            self.states.append(state)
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
        new = self.states[old:]
        if len(self.states) > len(self.signs):
            self.signs = np.concatenate([self.signs, np.zeros(len(self.states), SIGNS)])
        added = self.signs[old : len(self.states)]
        added["way"] = [-1 if state.way is None else state.way for state in new]
        added["wanted"] = [state.wanted for state in new]
        added["lowest"], added["highest"] = FOREVER, -FOREVER
