"""Holds the lists around ticks until they are due, and sifts out the packets that need no moving.

A *plain* packet is listed once on each side, on the same side of the tick, and no later than the
lists can follow. On a busy path nearly all are.
"""

from dataclasses import dataclass

import numpy as np

from vpm.protocol.facts import SLOT_INCOMPLETE
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import Columnar, expand
from vpm.verify.loss.ticks.migration import Entries


@dataclass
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


class Lists:
    def __init__(self) -> None:
        self._parts: list[tuple[Slots, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, slots: Slots, ids: Array) -> None:
        self._parts.append((slots, ids))

    def take(self, tick: int, ways: Array, window: int) -> tuple[Entries, Array]:
        """Of the ticks up to this one: the entries of all but the plain packets, and the times at
        which plain ones entered. `window` is in slots."""
        parts, ids = zip(*self._parts, strict=True)
        slots, offsets = Slots.concat(parts), np.cumsum([0, *map(len, ids[:-1])])
        slots.start += np.repeat(offsets, [len(part) for part in parts])
        self._parts = [
            (part[later], own) for part, own in self._parts if (later := part.tick > tick).any()
        ]
        due, every_id = (slots.tick <= tick) & (slots.slot <= window), np.concatenate(ids)
        incomplete = slots[due & (slots.slot == SLOT_INCOMPLETE)]
        places, rows = expand(incomplete.start, incomplete.size)
        declared = incomplete.entries(rows, every_id[places])

        at = np.flatnonzero(due & (slots.slot > SLOT_INCOMPLETE))
        order, first = loops.order_rows([slots.path[at], slots.tick[at]])
        slots = slots[at[order]]
        columns = slots.start, slots.size, slots.slot, slots.side != ways[slots.path], slots.apart
        rows, kept, had_plain = loops.sift_lists(columns, np.flatnonzero(first), every_id, window)
        return Entries.concat([declared, slots.entries(rows, kept)]), slots.time[had_plain]
