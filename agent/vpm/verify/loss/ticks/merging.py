"""Decides at which ticks a path's cells cannot be parted.

A packet that the lists do not follow looks like a loss in one period and a gain in the next, and
leaves the total right. It spoils the sums of both cells, so only cells that are not clean merge.
"""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, is_first
from vpm.verify.loss.slow import Slow
from vpm.verify.loss.ticks.cells import DOWN, PERIOD_BITS, UP, Cells
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.spans import LONGEST_DELAY_NS


def _declared(cells: Cells) -> Array:
    """Whether an earlier cell of the path reaches into each one, by an agent's own word."""
    base = cells.period.min()
    paths = np.cumsum(is_first(cells.path)) << PERIOD_BITS
    reach = np.maximum.accumulate(paths + (cells.joins - base))
    return np.append(False, reach[:-1] >= (paths + (cells.period - base))[1:])


def _touching(cells: Cells, reach_ns: int) -> Array:
    """Whether a packet can have entered in each cell and left in the one before, or the reverse."""
    before, after = cells.last[:-1], cells.first[1:]
    near = (after[:, DOWN] - reach_ns <= before[:, UP]) | (
        after[:, UP] - reach_ns <= before[:, DOWN]
    )
    return np.asarray(np.append(False, near) & ~is_first(cells.path))


def _healing(cells: Cells, touching: Array, exactly: bool) -> Array:
    """The cells that, taken with the one before, lose a surplus that either has alone."""
    surplus, seeing = cells.surplus, cells.reason == 0
    later = np.flatnonzero(touching[1:] & (surplus[:-1] | surplus[1:]) & seeing[:-1] & seeing[1:])
    both = np.column_stack([later, later + 1]).ravel()
    pairs = cells[both].merged(Groups(np.arange(len(both)) % 2 == 0))
    # One packet too many after a loss needs no other sign: a longer tick would show just the same.
    excused = (cells.lost[later + 1] == -1) | (not exactly)
    return np.asarray(later[pairs.clean | (excused & ~pairs.surplus)] + 1)


def group(cells: Cells, lags: Lags, slow: Slow, tick_ns: int, link: bool) -> Groups:
    """Groups cells that are not clean. Notes in `lags` where a surplus shows a slow packet."""
    if not len(cells):
        return Groups(np.zeros(0, bool))
    declared = _declared(cells)
    touching = _touching(cells, max(LONGEST_DELAY_NS, lags.reach_ns))
    ticks = cells.period * tick_ns
    healing = _healing(cells, touching & ~declared, exactly=not lags.beyond)
    if link:
        # Where the clocks are seen to be near, a packet this late is itself against MaxDiff.
        healing = healing[~lags.near(lags.within, ticks[healing])]
    lags.beyond.add_seconds(ticks[healing])
    joined = declared | (touching & lags.near(lags.beyond, ticks))
    if slow.spans:
        joined |= _touching(cells, slow.reach_ns) & slow.spans.covers(ticks)
    return Groups(~joined)
