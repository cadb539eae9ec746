"""Remembers where each path leaves, since no HOP sees which exit a lost packet was bound for."""

from collections.abc import Callable

import numpy as np

from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.loss.ticks.cells import Cells, members_of
from vpm.verify.loss.ticks.outages import Outages
from vpm.verify.spans import SECOND

# An exit is forgotten at a period without loss that comes this long after the path last used it.
# So one that has gone dark is kept for as long as the loss lasts.
EXIT_MEMORY_NS = 300 * SECOND
_NEVER = np.iinfo("i4").min // 2
_WORD_BITS = 63


class Exits:
    def __init__(self, bits: Array, tick_ns: int, start_ns: int) -> None:
        self._bits, self._memory = bits, -(-EXIT_MEMORY_NS // tick_ns)
        self._origin = start_ns // tick_ns
        # For each word of a set, by path: the last period in which it left by each of those HOPs,
        # and the last without loss.
        self._last = [
            np.zeros((0, len(bits[first : first + _WORD_BITS]) + 1), "i4")
            for first in range(0, len(bits), _WORD_BITS)
        ]
        # The HOPs by which each path has ever entered, and those by which any has left.
        self._entrances, self._sending = np.zeros(0, bits.dtype), 0
        # By HOP: the exits with which it shared a lossy path's replies while it sent nothing.
        self._partners = [0] * len(bits)
        self.outages = Outages(bits)

    def grow(self, paths: int) -> None:
        more = np.zeros(paths - len(self._entrances), self._bits.dtype)
        self._entrances = np.append(self._entrances, more)
        self._last = [
            np.concatenate([last, np.full((len(more), last.shape[1]), _NEVER, "i4")])
            for last in self._last
        ]

    def _follow(
        self, paths: Array, periods: Array, exits: Array, clean: Array, keep: bool
    ) -> Array:
        """The exits that are remembered after each of these cells."""
        usual = np.zeros(len(paths), self._bits.dtype)
        periods = (periods - self._origin).clip(_NEVER + 1, -_NEVER)
        for word, last in enumerate(self._last):
            own = exits >> word * _WORD_BITS & 2**_WORD_BITS - 1
            found = loops.follow_exits([paths, periods, own, clean], last, self._memory, keep)
            usual |= found.astype(usual.dtype) << word * _WORD_BITS
        return usual

    def _after(self, cells: Cells, keep: bool) -> Array:
        clean = cells.clean & (cells.entered > 0)
        return self._follow(cells.path, cells.period, cells.exits, clean, keep)

    def of_paths(self, paths: Array) -> Array:
        nothing = np.zeros(len(paths), "i8")
        return self._follow(paths, nothing, nothing, nothing, keep=False)

    def of_cells(self, cells: Cells) -> Array:
        """Each one's exits, with those that its path used lately or uses in the next period."""
        after = np.minimum(np.arange(len(cells)) + 1, len(cells) - 1)
        next_period = (cells.path[after] == cells.path) & (cells.period[after] == cells.period + 1)
        coming = np.where(next_period, cells.exits[after], 0)
        return np.asarray(self._after(cells, keep=False) | coming)

    def dark(self, cells: Cells, mirrors: Callable[[int], list[int]]) -> Array:
        """For cells with loss: the HOPs that have never sent a packet, and that share some path's
        replies with their exits. They may have been dark since before the first receipt."""
        np.bitwise_or.at(self._entrances, cells.path, cells.entrances)
        self._sending |= int(np.bitwise_or.reduce(cells.exits, initial=0))
        found, lossy = np.zeros(len(cells), self._bits.dtype), cells.lost > 0
        silent = int(self._bits.sum()) & ~self._sending
        if ((self._entrances & silent != 0) & (self._entrances & self._sending != 0)).any():
            for place in np.flatnonzero(lossy).tolist():
                for mirror in mirrors(int(cells.path[place])):
                    replies = int(self._entrances[mirror])
                    for member in members_of(replies & silent):
                        self._partners[member] |= replies & int(cells.usual_exits[place])
        for member in members_of(silent):
            found[lossy & (cells.usual_exits & self._partners[member] != 0)] |= 1 << member
        return found

    def idle(self, cells: Cells) -> Array:
        """For each cell: the other HOPs that have sent nothing, or had an outage at its time, and
        may be on standby or dark. Where no HOP carries both directions, one that receives is just
        an entrance."""
        receiving = int(np.bitwise_or.reduce(self._entrances, initial=0))
        used = self._sending if receiving & self._sending else self._sending | receiving
        idle = self.outages.during(cells, self._sending) | int(self._bits.sum()) & ~used
        return np.asarray(idle & ~cells.usual_exits)

    def remember(self, cells: Cells) -> None:
        self._after(cells, keep=True)
