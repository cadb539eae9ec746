"""Finds the packets that one HOP may have missed because it began later or stopped sooner.

Everything here is put as if at the start of an observation. At the end, time runs backwards.
"""

from typing import Self

import numpy as np
from msgspec import Struct

from vpm.protocol.facts import EDGE_MAX_PACKETS, EDGE_NS
from vpm.protocol.records import Array
from vpm.verify.spans import FOREVER

# What clocks and queues can add to the delays of the packets nearby.
JITTER_NS = 1_000_000
# If a capture holds a whole stream, about one packet is expected to have come before its first.
PLAUSIBLY_WHOLE = 8


class Edge(Struct, frozen=True):
    """A path's first packets at one HOP: all of them up to `until`."""

    ids: Array
    times: Array
    until: int
    # Those that have been set aside.
    taken: Array

    @classmethod
    def of(cls, ids: Array, times: Array) -> Self:
        until = int(times[0]) + EDGE_NS if len(ids) < EDGE_MAX_PACKETS else int(times[-1]) - 1
        return cls(ids.copy(), times, until, np.zeros(len(ids), bool))

    @classmethod
    def empty(cls, until: int = FOREVER) -> Self:
        return cls(np.empty(0, "u4"), np.empty(0, "i8"), until, np.empty(0, bool))


class Lags(Struct, frozen=True):
    """How much later the other HOP sees a packet: as seen, and with room to spare."""

    lowest: int
    highest: int
    low: int
    high: int


def _keyed(edge: Edge) -> tuple[Array, Array]:
    """Each id with the number of its copies before it, and whether it has copies at all."""
    order = np.argsort(edge.ids, kind="stable")
    _, starts, copies = np.unique(edge.ids[order], return_index=True, return_counts=True)
    keys, repeated = np.empty(len(order), "i8"), np.empty(len(order), bool)
    earlier = np.arange(len(order)) - np.repeat(starts, copies)
    keys[order], repeated[order] = earlier << 32 | edge.ids[order], np.repeat(copies > 1, copies)
    return keys, repeated


def _pair(own: Edge, other: Edge, lags: Lags) -> tuple[Array, Array, Array]:
    """The places in `own` of the packets that both list, their lags, and which packets are copies
    that cannot be paired."""
    (own_keys, own_repeated), (other_keys, other_repeated) = _keyed(own), _keyed(other)
    _, mine, theirs = np.intersect1d(own_keys, other_keys, assume_unique=True, return_indices=True)
    mine, theirs = mine[np.argsort(mine)], theirs[np.argsort(mine)]
    lag = other.times[theirs] - own.times[mine]
    room = np.where(own_repeated[mine] | other_repeated[theirs], 0, EDGE_NS - 1)
    same = (lag >= lags.low - room) & (lag <= lags.high + room)
    unsure = np.isin(own.ids, other.ids[other_repeated]) | own_repeated & np.isin(
        own.ids, other.ids
    )
    # If one copy of a packet has no partner, it is not known which.
    unpaired = np.concatenate([np.delete(own.ids, mine[same]), np.delete(other.ids, theirs[same])])
    return mine[same], lag[same], unsure & np.isin(own.ids, unpaired)


def _nearest_lags(own: Edge, places: Array, lag: Array, lags: Lags) -> Array:
    """The lags that the very first packets may have had. Without reordering that is just one."""
    if not len(places):
        return np.array([lags.lowest, lags.highest])
    times = own.times[places]
    overtaking = int((np.maximum.accumulate(times + lag) - (times + lag)).max())
    return np.sort(lag[times <= times[0] + 3 * overtaking])


def strays(
    own: Edge, other: Edge, began: int, period: tuple[int, int], lags: Lags, looks_whole: bool
) -> Array | None:
    """The places in `own` of this period's packets that the other HOP, which began at `began`,
    lacks and may have missed. None if the lists do not tell. `looks_whole` says that there are
    signs of the other HOP having seen the whole stream."""
    places, lag, unsure = _pair(own, other, lags)
    nearest = _nearest_lags(own, places, lag, lags)
    earliest, latest = int(nearest[0]), int(nearest[-1])
    if own.until + earliest < began and period[1] > own.until:
        return None
    near = (own.times >= period[0]) & (own.times <= period[1]) & ~own.taken
    near &= own.times + min(lags.low, earliest - JITTER_NS) < began
    absent = near.copy()
    absent[places] = False
    if looks_whole and not (own.times[absent] + latest + JITTER_NS < began).any():
        missed = np.searchsorted(nearest, began - own.times).sum() / len(nearest)
        if missed <= PLAUSIBLY_WHOLE:
            return np.empty(0, "i8")
    if (near & unsure).any():
        return None
    # Absent from the other list is not yet absent from the other HOP, if that list ends too soon.
    beyond = own.times + (2 * latest - earliest + JITTER_NS) > other.until
    if (absent & beyond & (own.times + earliest - JITTER_NS < began)).any():
        return None
    return np.flatnonzero(absent & ~beyond)
