"""Finds what packets that take seconds did to the cells that are not clean."""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.loss.slow import SLOWEST_NS, Slow
from vpm.verify.loss.ticks.cells import DOWN, UP, Cells
from vpm.verify.spans import LONGEST_DELAY_NS


def note_slow(cells: Cells, slow: Slow) -> None:
    """From the cells whose difference cancels that of the one before, to the packet."""
    lost, seen = cells.lost, ~cells.clean & (cells.reason == 0)
    same = (lost[:-1] + lost[1:] == 0) & ((cells.id_sum[:-1] + cells.id_sum[1:]) % 2**32 == 0)
    same &= seen[:-1] & seen[1:] & (lost[:-1] > 0) & (cells.path[:-1] == cells.path[1:])
    at = np.flatnonzero(same)
    for entered, left in zip(
        cells.last[at, UP].tolist(), cells.first[at + 1, DOWN].tolist(), strict=True
    ):
        if LONGEST_DELAY_NS < left - entered <= SLOWEST_NS:
            slow.add(entered, left)


def followed_by(groups: Cells, gaining: Array) -> Array:
    """Which groups lack packets that may have come out in a later one that is `gaining`."""
    found, earlier = np.zeros(len(groups), bool), np.flatnonzero(gaining)
    later, surplus, lost = earlier, groups.surplus, groups.lost
    run, start, end = lost[later], groups.start, groups.end
    while len(later):
        earlier = earlier - 1
        near = (earlier >= 0) & (groups.path[earlier] == groups.path[later])
        near &= end[earlier] >= start[later] - SLOWEST_NS
        earlier, later = earlier[near], later[near]
        found[earlier], run = True, run[near] + lost[earlier]
        # Some that came out here may be older still.
        older = surplus[earlier] | ((run < 0) & (lost[earlier] > 0))
        later = np.where(older, earlier, later)
    return np.asarray(found & (groups.lost > 0) & (groups.reason == 0))
