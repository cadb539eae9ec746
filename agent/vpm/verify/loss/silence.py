"""A black hole and a move to an interface with no HOP both silence a path at its exits."""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.spans import SECOND

# More than a queue that drains takes off the time for which packets come out.
_SHORTFALL_NS = SECOND // 4
# Scattered loss does not take this many packets of a path that is slow enough to be silenced by it.
NO_CHANCE = 8


def fell_silent(entering_ns: Array | int, leaving_ns: Array | int) -> Array:
    """Takes the times from the first packet to the last, which no clock's offset changes."""
    return np.asarray(leaving_ns < entering_ns - _SHORTFALL_NS)


class Silences:
    """Those of one round. Any loss silences a few brief paths, which is no sign of a move."""

    def __init__(self) -> None:
        self._silent = self._other = self._longest = 0

    def dark(self, lost: Array, silent: Array) -> Array:
        """Which of these rows' lost packets may have moved, by them and the rows before."""
        self._silent += int(lost[silent].sum())
        self._other += int(lost[~silent].sum())
        self._longest = max(self._longest, int(lost[silent].max(initial=0)))
        return np.asarray(silent & (self._longest >= NO_CHANCE or self._silent > self._other))
