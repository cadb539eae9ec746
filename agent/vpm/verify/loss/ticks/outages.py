"""Finds when an exit was dark. A flow that never came out does not show that its path uses that
exit, so any path's lost packets of those periods may have been bound for it."""

from collections import defaultdict
from functools import reduce
from operator import or_

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, split_by
from vpm.verify.loss.silence import NO_CHANCE
from vpm.verify.loss.ticks.cells import UP, Cells, Rows, members_of
from vpm.verify.spans import FOREVER


class Outages:
    def __init__(self, bits: Array) -> None:
        self._bits, self._read = bits, -FOREVER
        # By period: what each HOP sent, while some of the period's cells are held.
        self._sent: dict[int, Array] = {}
        # By period: the HOPs that sent nothing, and those that failed their own paths.
        self._silent: dict[int, int] = {}
        self._failed: defaultdict[int, int] = defaultdict(int)

    def add(self, rows: Rows, down: Array, cells: Cells) -> None:
        """Takes all that is held. A period is whole only the first time that it has cells."""
        if not len(cells):
            return
        oldest, newest = int(cells.period.min()), int(cells.period.max())
        self._sent = {period: sent for period, sent in self._sent.items() if period >= oldest}
        fresh = cells.period > self._read
        at = np.flatnonzero(down & (rows.period > self._read) & (rows.period <= newest))
        at, self._read = at[rows.packets[at] > 0], max(self._read, newest)
        periods = np.unique(cells.period[fresh])
        sent = np.zeros((len(periods), len(self._bits)), "i8")
        places = np.searchsorted(periods, rows.period[at]), rows.member[at]
        np.add.at(sent, places, rows.packets[at])
        for period, own in zip(periods.tolist(), sent, strict=True):
            self._sent[period], self._silent[period] = own, int(self._bits[own == 0].sum())
        self.weigh(cells)
        gone = fresh & (cells.reason == 0) & (cells.entered > 0) & (cells.left == 0)
        self._find_pauses(rows, at, cells[gone & (cells.usual_exits != 0)])

    def weigh(self, cells: Cells) -> None:
        """An exit sent next to nothing if the paths that use no other lost more than that. Such an
        outage may have begun in the period before, and may end in the next."""
        exits = cells.usual_exits
        lossy = (cells.reason == 0) & (cells.lost > 0) & (cells.period == cells.last_period)
        at = np.flatnonzero(lossy & (exits != 0) & (exits & exits - 1 == 0))
        members, periods = np.searchsorted(self._bits, exits[at]), cells.period[at]
        each = Groups.by(periods, members)
        sums = periods[each.starts], members[each.starts], each.sum(cells.lost[at])
        for period, member, lost in zip(*(column.tolist() for column in sums), strict=True):
            if period in self._sent and lost > self._sent[period][member]:
                for near in period - 1, period, period + 1:
                    self._failed[near] |= 1 << member

    def _find_pauses(self, rows: Rows, sending: Array, gone: Cells) -> None:
        """A briefer outage: several of an exit's paths lost all that they had, between one packet
        that it is known to have sent and the next."""
        for member in members_of(int(np.bitwise_or.reduce(gone.usual_exits, initial=0))):
            own = np.flatnonzero(gone.usual_exits & self._bits[member] != 0)
            if len(own) >= NO_CHANCE:
                at = sending[rows.member[sending] == member]
                times = np.sort(np.append(rows.first[at], rows.last[at]))
                pauses = np.searchsorted(times, gone.first[own, UP])
                inside = np.bincount(pauses)[pauses] >= NO_CHANCE
                for period in np.unique(gone.period[own[inside]]).tolist():
                    self._failed[period] |= 1 << member

    def during(self, cells: Cells, sending: int) -> Array:
        """For each cell: the exits that were dark in its periods, of the HOPs that ever send."""
        each, found = Groups.by(cells.period, cells.last_period), np.zeros_like(cells.exits)
        for at in split_by(each.of):
            periods = range(cells.period[at[0]], cells.last_period[at[0]] + 1)
            dark = (self._silent.get(p, 0) & sending | self._failed.get(p, 0) for p in periods)
            found[at] = reduce(or_, dark, 0)
        return np.asarray(found & ~cells.entrances)
