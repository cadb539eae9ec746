"""Counts the packets of paths that were never seen to cross, which rewriting may explain."""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.loss.cuts.join import Interval
from vpm.verify.loss.rewriting import REWRITTEN_RATIO, loss_looks_rewritten, paths_look_rewritten
from vpm.verify.network.own_prefixes import touches


class Strangers:
    def __init__(self, marked: bool, prefixes: Sequence[IPv4Network | IPv6Network]) -> None:
        """Unless directions are `marked`, a packet that one side alone saw may go either way."""
        self._marked, self._prefixes = marked, prefixes
        # By way: what vanished and what appeared, in all and up to the last round.
        self._seen, self._before = np.zeros((2, 2), "i8"), np.zeros((2, 2), "i8")
        self._excused = [0, 0]
        # By way: the path of each of this round's intervals, and what appeared in it.
        self._gains: tuple[list[tuple[bytes, int]], ...] = [], []

    def add(self, name: bytes, way: int, interval: Interval, sign: int = 1) -> None:
        for each in (way,) if self._marked else (0, 1):
            entered, left = interval.packets[each], interval.packets[1 - each]
            self._seen[each] += sign * entered, 0 if entered else sign * left
            if sign > 0 and not entered:
                self._gains[each].append((name, left))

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
        """This round's, unless their paths have all been seen to cross since, or start in the
        domain's prefixes. Without marks, what starts inside looks like what ends there."""
        if self._seen[way, 1] <= self._before[way, 1]:
            return np.empty(0, "i8")
        names, packets = zip(*self._gains[way], strict=True)
        starts_here, ends_here = touches(names, self._prefixes)
        return np.array(packets, "i8").compress(~(starts_here | (ends_here & (not self._marked))))

    def end_round(self) -> None:
        self._before, self._gains = self._seen.copy(), ([], [])
