"""Moves each packet that left near a tick to the period in which it entered.

A packet in a downstream list entered after the tick if an upstream list has it after the tick, and
otherwise before. Copies of a packet cannot be told apart, so they are matched by their numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from vpm.protocol.facts import SLOT_EARLIER_COPY, SLOT_INCOMPLETE, TICK_SLOT_NS
from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, Groups, among, is_first, order_by
from vpm.verify.loss.ticks.cells import ENTANGLED, LACKS_COPY, MOVED, Rows


@dataclass(eq=False, repr=False)
class Entries(Columnar):
    """Packets in the lists around ticks. A tick is named by the period that it opens."""

    path: Array
    tick: Array
    member: Array
    side: Array
    id: Array
    slot: Array
    # The start of its slot.
    time: Array
    # It says that the packet was counted apart, and so is no part of the balance.
    apart: Array


class Migration(Struct, frozen=True):
    corrections: Rows
    # When a packet's two slots were too far apart for the lists, and when they were not.
    beyond: Array
    within: Array


def migrate(
    listed: Entries,
    ways: Array,
    window: int,
    link_slots: int | None,
    is_blind: Callable[[Array], Array],
) -> Migration:
    """`window` is in slots. On a link, `link_slots` is the most by which a packet may be late.
    `is_blind` says in which of some periods, or their lists, a HOP missed packets."""
    incomplete = listed[listed.slot == SLOT_INCOMPLETE]
    listed = listed[(listed.slot > SLOT_INCOMPLETE) & (listed.slot <= window)]
    if listed.apart.any():
        keys = listed.path, listed.tick, listed.side, listed.id
        listed = listed[~among(keys, [key[listed.apart] for key in keys])]
    down = listed.side != ways[listed.path]
    order = order_by(listed.path, listed.tick, listed.id, down, listed.slot)
    listed, down = listed[order], down[order]
    slot, packets = listed.slot, Groups(is_first(listed.path, listed.tick, listed.id))

    before, after = packets.sum(~down & (slot < 0)), packets.sum(~down & (slot >= 0))
    seen, in_window = packets.sum(down), packets.sum(down & (slot < window))
    earlier = packets.sum(down & (slot == SLOT_EARLIER_COPY))
    # How many of each packet's downstream copies entered before the tick.
    old = np.maximum(in_window - after, np.maximum(np.minimum(before, seen), earlier))
    old = np.where(after > 0, old, in_window)
    rank = np.arange(len(listed)) - (packets.starts + before + after)[packets.of]
    entered_before = rank < old[packets.of]
    moved = down & (entered_before != (slot < 0))

    parts = _moves(listed[moved], entered_before[moved])
    # With copies on both sides of the tick and one of them lost, nothing says which. One in the
    # last slot may have entered after the upstream list ended, and so hide that.
    unsure = (before > 0) & (after > 0) & ((seen != before + after) | (in_window < seen))
    # One that left over a slot before the first later copy entered is not a later copy.
    first_after = packets.min(np.where(~down & (slot >= 0), slot, window + 1))
    surely_old = packets.sum(down & (slot < first_after[packets.of] - 1))
    unsure &= (surely_old != old) | (seen > before + after) | (old < before) & (seen > old)
    heads = listed[packets.starts]
    # Merging would spoil a good period with a blind one, so the copies in doubt are set aside.
    aside = unsure & (seen <= before + after) & (old <= before) & is_blind(heads.tick)
    doubtful = down & aside[packets.of] & entered_before & (rank >= surely_old[packets.of])
    parts += _set_aside(heads[packets.of[doubtful]], listed[doubtful])
    entangled = heads[unsure & ~aside]
    for entries, flag in (incomplete, 0), (entangled, ENTANGLED):
        for period in entries.tick - 1, entries.tick:
            rows = Rows.blank(entries.path, period, entries.member, entries.side)
            rows.joins[:], rows.flags[:] = entries.tick, flag
            parts.append(rows)
    if link_slots is not None:
        due = ~down & (slot >= 0) & (slot + link_slots <= window) & (seen == 0)[packets.of]
        unlisted = listed[due]
        unlisted = unlisted[
            ~among((unlisted.path, unlisted.tick), (incomplete.path, incomplete.tick))
        ]
        parts.append(Rows.blank(unlisted.path, unlisted.tick, unlisted.member, unlisted.side))
        parts[-1].unlisted[:] = 1

    single = packets.starts[(before + after == 1) & (seen == 1)]
    single = single[(slot[single] != SLOT_EARLIER_COPY) & (slot[single + 1] != SLOT_EARLIER_COPY)]
    late = slot[single + 1] - slot[single]
    beyond = (late < -1) | (late > window)
    return Migration(Rows.concat(parts), listed.time[single[beyond]], listed.time[single[~beyond]])


def _set_aside(entering: Entries, leaving: Entries) -> list[Rows]:
    """Takes copies out of the period before their tick, and marks the one after."""
    up, down, later = (
        Rows.blank(each.path, each.tick - earlier, each.member, each.side)
        for each, earlier in ((entering, 1), (leaving, 1), (entering, 0))
    )
    up.aside[:], up.flags[:], later.flags[:] = 1, MOVED, LACKS_COPY
    return [up.holding(entering.id, -1), down.holding(leaving.id, -1), later]


def _moves(moved: Entries, back: Array) -> list[Rows]:
    taken, given = (
        Rows.blank(moved.path, moved.tick - earlier, moved.member, moved.side).holding(
            moved.id, sign
        )
        for earlier, sign in ((~back, -1), (back, 1))
    )
    given.first[:], given.last[:] = moved.time, moved.time + TICK_SLOT_NS
    taken.flags[:] = given.flags[:] = MOVED
    return [taken, given]
