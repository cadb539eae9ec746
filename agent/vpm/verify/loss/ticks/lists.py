"""Holds the lists around ticks until they are due, and deals with the plain packets in bulk.

A *plain* packet is listed once on each side, no later than the lists can follow, or once on one
side where nothing depends on the other's listing it. On a busy path nearly all are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from vpm.protocol.facts import SKETCH_BUCKETS, SLOT_INCOMPLETE, TICK_SLOT_NS
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.binding import SEED, Addresses, Layout, Loop
from vpm.verify.columnar import Columnar, expand
from vpm.verify.loss.ticks.cells import MOVED, Rows
from vpm.verify.loss.ticks.migration import Entries

# agent/native/verify/lists.c has the same layouts.
_MOVED = np.dtype(
    [("row", "i8"), ("packets", "i8"), ("id_sum", "i8"), ("sketch", "u2", SKETCH_BUCKETS)]
)
_SLOTS = Layout("i8", "i8", "i8", "?", "?")
_ROOM = Layout("u8", "u4", "i8", "u4", _MOVED, "?", "i8", "i8")
_sift_lists = Loop("sift_lists", Addresses, "i8", int, "u4", "i8", Addresses)


@dataclass(eq=False, repr=False)
class Slots(Columnar):
    """As Entries, but each row is `size` short ids from place `start` of its batch's."""

    path: Array
    tick: Array
    member: Array
    side: Array
    slot: Array
    time: Array
    apart: Array
    start: Array
    size: Array

    def entries(self, rows: Array, ids: Array) -> Entries:
        of = self[rows]
        return Entries(of.path, of.tick, of.member, of.side, ids, of.slot, of.time, of.apart)


class Sifted(Struct, frozen=True):
    # Of all but the plain packets.
    entries: Entries
    # What moves the plain ones to the periods in which they entered.
    moves: list[Rows]
    # When plain ones entered that both sides list.
    followed: Array


def _moves(of: Slots, moved: Array) -> list[Rows]:
    back = of.slot >= 0
    taken, given = (
        Rows.blank(of.path, of.tick - earlier, of.member, of.side) for earlier in (~back, back)
    )
    for name in "packets", "id_sum", "sketch":
        taken.table[name], given.table[name] = -moved[name], moved[name]
    given.first, given.last = of.time, of.time + TICK_SLOT_NS
    taken.flags = given.flags = MOVED
    return [taken, given]


def as_one(lists: Sequence[tuple[Slots, Array]]) -> tuple[Slots, Array]:
    """Of some slots, each with their batch's ids."""
    parts, ids = zip(*lists, strict=True)
    slots, offsets = Slots.concat(parts), np.cumsum([0, *map(len, ids[:-1])])
    slots.start += np.repeat(offsets, [len(part) for part in parts])
    return slots, np.concatenate(ids)


class Lists:
    def __init__(self) -> None:
        self._parts: list[tuple[Slots, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, slots: Slots, ids: Array) -> None:
        self._parts.append((slots, ids))

    def take(self, tick: int, ways: Array, window: int, link_slots: int | None) -> Sifted:
        """The ticks up to this one. `window` and `link_slots` are as `migrate` takes them."""
        slots, every_id = as_one(self._parts)
        self._parts = [
            (part[later], own) for part, own in self._parts if (later := part.tick > tick).any()
        ]
        due = (slots.tick <= tick) & (slots.slot <= window)
        incomplete = slots[due & (slots.slot == SLOT_INCOMPLETE)]
        places, rows = expand(incomplete.start, incomplete.size)
        declared = incomplete.entries(rows, every_id[places])

        at = np.flatnonzero(due & (slots.slot > SLOT_INCOMPLETE))
        order, first = loops.order_rows([slots.path[at], slots.tick[at]])
        slots = slots[at[order]]
        columns = slots.start, slots.size, slots.slot, slots.side != ways[slots.path], slots.apart
        bounds, total = np.append(np.flatnonzero(first), len(slots)), int(slots.size.sum())
        longest = int(np.add.reduceat(slots.size, bounds[:-1]).max()) if len(slots) else 0
        scratch = np.empty(8 * longest + 8, "u8"), np.empty(longest, "u4")
        rows, kept = np.empty(total, "i8"), np.empty(total, "u4")
        moved, followed = np.empty(len(slots), _MOVED), np.empty(len(slots), bool)
        job = np.array([window, -1 if link_slots is None else window - link_slots, SEED, 0, 0])
        cursors = np.empty((2, len(slots)), "i8")
        room = _ROOM.of(*scratch, rows, kept, moved, followed, *cursors)
        _sift_lists(_SLOTS.of(*columns), bounds, len(bounds) - 1, every_id, job, room)
        rows, kept, moved = rows[: job[3]], kept[: job[3]], moved[: job[4]]
        entries = Entries.concat([declared, slots.entries(rows, kept)])
        return Sifted(entries, _moves(slots[moved["row"]], moved), slots.time[followed])
