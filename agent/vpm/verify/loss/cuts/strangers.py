"""Counts the packets of paths that were never seen to cross, which rewriting may explain."""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.loss.cuts.join import Interval
from vpm.verify.loss.rewriting import REWRITTEN_RATIO, loss_looks_rewritten, paths_look_rewritten


class Strangers:
    def __init__(self, marked: bool) -> None:
        """Unless directions are `marked`, a packet that one side alone saw may go either way."""
        self._marked = marked
        # By way: what vanished and what appeared, in all and up to the last round.
        self._seen, self._before = np.zeros((2, 2), "i8"), np.zeros((2, 2), "i8")
        self._excused = [0, 0]
        # By way: what appeared in each of this round's intervals.
        self._gains: tuple[list[int], list[int]] = [], []

    def add(self, way: int, interval: Interval, sign: int = 1) -> None:
        for each in (way,) if self._marked else (0, 1):
            entered, left = interval.packets[each], interval.packets[1 - each]
            self._seen[each] += sign * entered, 0 if entered else sign * left
            if sign > 0 and not entered:
                self._gains[each].append(left)

    def look_rewritten(self, way: int) -> bool:
        return paths_look_rewritten(*self._seen[way].tolist())

    def excuse(self, way: int, vanished: int) -> bool:
        """Whether enough has appeared for these too."""
        fits = bool(self._excused[way] + vanished <= REWRITTEN_RATIO * self._seen[way, 1])
        self._excused[way] += vanished * fits
        return fits

    def explain(self, way: int, lost: int) -> bool:
        """Whether they account for what the paths that cross have lost in this round."""
        return loss_looks_rewritten(lost, *(self._seen - self._before)[way].tolist())

    def gains(self, way: int) -> Array:
        """This round's, unless their paths have all been seen to cross since."""
        return np.array(self._gains[way] if self._seen[way, 1] > self._before[way, 1] else [], "i8")

    def end_round(self) -> None:
        self._before, self._gains = self._seen.copy(), ([], [])
