"""Holds back the cells of paths that were never seen to cross, until they are or all is read."""

from collections.abc import Sequence

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.loss.rewriting import REWRITTEN_RATIO
from vpm.verify.loss.ticks.cells import Cells
from vpm.verify.loss.ticks.judge import SURELY_ALTERED
from vpm.verify.network.own_prefixes import prefixes_of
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


def mark_translated(cells: Cells, names: Sequence[bytes], lossy: Array, appeared: Array) -> None:
    """NAT keeps one end of a path. So what paths with one end lack is no loss, if much of it came
    out on new paths with that end. A new path with more packets than they lack is other traffic."""
    if not appeared.any() or not lossy.any():
        return
    at = np.flatnonzero(lossy | (appeared > 0))
    paths, path_of = np.unique(cells.path[at], return_inverse=True)
    missing = np.bincount(path_of, (cells.lost * lossy)[at])
    new = np.bincount(path_of, appeared[at])
    for prefixes in zip(*(prefixes_of(names[path]) for path in paths.tolist()), strict=True):
        numbers: dict[bytes, int] = {}
        end = np.array([numbers.setdefault(prefix, len(numbers)) for prefix in prefixes])
        lacked = np.bincount(end, missing)
        # The two may be dated to either side of the last tick.
        found = np.bincount(end, new * (new <= lacked[end] + SURELY_ALTERED))
        translated = (found >= SURELY_ALTERED) & (REWRITTEN_RATIO * found > lacked)
        cells.reason[at[lossy[at] & translated[end][path_of]]] = Reason.REWRITTEN.code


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
