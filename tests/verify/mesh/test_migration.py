"""The arrays that move packets across a tick equal their plain twin, and the packets' own truth."""

from collections import Counter

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from vpm.verify.loss.ticks.cells import ENTANGLED
from vpm.verify.loss.ticks.migration import Entries, migrate

WINDOW, TICK = 5, 100
# Path, id, the slot in which it entered, the slots that it took, and whether it was lost.
PACKETS = st.tuples(
    st.integers(0, 1), st.integers(1, 6), st.integers(-4, 7), st.integers(-1, WINDOW), st.booleans()
)


def lists(packets):
    """(path, side, id, slot) of what the two HOPs list."""
    seen = [(path, 0, name, slot) for path, name, slot, _, _ in packets]
    seen += [(path, 1, name, slot + lag) for path, name, slot, lag, lost in packets if not lost]
    listed = [each for each in seen if -1 <= each[3] <= WINDOW]
    named = {each[:3] for each in listed}
    return listed + [(*each[:3], -2) for each in seen if each[3] < -1 and each[:3] in named]


def plain(listed):
    """By path: what the period before the tick gains downstream. For packets without copies."""
    gains = Counter()
    for path, side, name, slot in listed:
        entered_after = any((path, 0, name, each) in listed for each in range(WINDOW + 1))
        if side == 1 and slot < 0 and entered_after:
            gains[path] -= 1
        elif side == 1 and 0 <= slot < WINDOW and not entered_after:
            gains[path] += 1
    return gains


def fast(listed):
    """The same, and the paths whose two periods cannot be parted."""
    path, side, ids, slot = np.array(listed, "i8").reshape(-1, 4).T
    entries = Entries(path, path * 0 + TICK, side, side, ids, slot, slot, path < 0)
    rows = migrate(entries, np.zeros(2, "i8"), WINDOW, None, lambda ticks: ticks < 0).corrections
    gains = Counter()
    for path, period, packets in zip(rows.path, rows.period, rows.packets, strict=True):
        gains[path] += packets * (period < TICK)
    assert rows.packets.sum() == rows.id_sum.sum() == 0
    return gains, set(rows.path[rows.flags & ENTANGLED != 0])


@settings(max_examples=200)
@given(st.lists(PACKETS, max_size=12, unique_by=lambda each: each[:2]))
def test_packets_without_copies_move_as_the_rule_says(packets):
    assert fast(lists(packets)) == (plain(lists(packets)), set())


@settings(max_examples=400)
@example([(0, 1, -3, 1, True), (0, 1, 4, 1, False), (0, 1, 6, -1, False)])
@given(st.lists(PACKETS, max_size=12))
def test_every_packet_and_copy_ends_in_its_period_of_entry_or_is_entangled(packets):
    gains, entangled = fast(lists(packets))
    for path in {0, 1} - entangled:
        left = [
            (slot, slot + lag) for own, _, slot, lag, lost in packets if own == path and not lost
        ]
        assert gains[path] == sum((entered < 0) - (out < 0) for entered, out in left)
