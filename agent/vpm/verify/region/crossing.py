"""Holds back the cells of paths that were never seen to cross, until they are or all is read."""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.loss.rewriting import REWRITTEN_RATIO, are_near, may_be_among
from vpm.verify.loss.ticks.cells import Cells
from vpm.verify.loss.ticks.judge import SURELY_ALTERED
from vpm.verify.network.own_prefixes import number_ends
from vpm.verify.reasons import Reason

MAX_HELD_CELLS = 500_000


class Crossing:
    def __init__(self) -> None:
        self._held: list[Cells] = []

    def hold(self, cells: Cells) -> None:
        self._held.append(cells)

    def release(self, crosses: Array, final: bool) -> tuple[Cells, Cells]:
        """The cells whose paths have crossed since, and those that will wait no longer."""
        cells = Cells.concat(self._held)
        crossed, cells = cells[crosses[cells.path]], cells[~crosses[cells.path]]
        kept = 0 if final else MAX_HELD_CELLS
        waiting = np.arange(len(cells)) >= len(cells) - kept
        self._held = [cells[waiting]]
        return crossed, cells[~waiting]


def _by_end(
    cells: Cells, keys: Array, lossy: Array, gained: Array, end: int
) -> tuple[Array, Array, Array]:
    """The lossy cells, what all paths with that end of each lack, and what of it others gained."""
    at = np.flatnonzero(lossy | (gained > 0))
    paths, path_of = np.unique(cells.path[at], return_inverse=True)
    ends = number_ends(keys[paths], end)
    lacked = np.bincount(ends[path_of], (cells.lost * lossy)[at])
    found = np.bincount(ends, may_be_among(np.bincount(path_of, gained[at]), lacked[ends]))
    own = ends[path_of][lossy[at]]
    return at[lossy[at]], lacked[own], found[own]


def mark_translated(cells: Cells, keys: Array, lossy: Array, gained: Array) -> None:
    """NAT keeps one end of a path. So what paths with one end lack is no loss, if much of it came
    out on other paths with that end. Where more came out than is missing in all, some traffic
    starts in the domain, and a few packets of it share an end by chance."""
    least = 1 if may_be_among(gained.sum(), int(cells.lost[lossy].sum())) else SURELY_ALTERED
    for end in (0, 1) if gained.any() and lossy.any() else ():
        at, lacked, found = _by_end(cells, keys, lossy, gained, end)
        translated = (REWRITTEN_RATIO * found > lacked) & (found >= least)
        cells.reason[at[translated]] = Reason.REWRITTEN.code


def masqueraded(cells: Cells, keys: Array, lossy: Array, own: Array) -> Array:
    """The cells whose destinations lack as much as seems to be the domain's `own` traffic to them.
    That is how NAT to an address in its prefixes looks."""
    if not (own.any() and lossy.any()):
        return np.empty(0, "i8")
    at, lacked, found = _by_end(cells, keys, lossy, own, 1)
    return np.asarray(at[(found >= SURELY_ALTERED) & are_near(found, lacked)])


def mark_rewritten(cells: Cells, vanished: Array, appeared: Array) -> None:
    """Paths that vanish are no loss as far as packets appear in their period, smallest first."""
    if not appeared.any() or not vanished.any():
        return
    periods, places = np.unique(cells.period, return_inverse=True)
    room = REWRITTEN_RATIO * np.bincount(places, appeared, len(periods))
    # What enters late in a period comes out, and is dated, in the one beside it.
    beside = np.diff(periods) == 1
    room = room + np.append(0, room[:-1] * beside) + np.append(room[1:] * beside, 0)
    at = np.flatnonzero(vanished & (cells.entered <= room[places]))
    at = at[order_by(places[at], cells.entered[at])]
    each, before = Groups(is_first(places[at])), np.cumsum(cells.entered[at]) - cells.entered[at]
    cells.reason[at[before - before[each.starts][each.of] < room[places[at]]]] = (
        Reason.REWRITTEN.code
    )
