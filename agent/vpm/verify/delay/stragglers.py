"""Finds the samples that came out too late to be matched, so that no quick one stands for them."""

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import among
from vpm.verify.delay.listed import Listed
from vpm.verify.spans import SECOND

REMEMBERED_NS = 120 * SECOND
MAX_REMEMBERED = 1 << 16
_SHORT_ID = np.uint64(2**32 - 1)


def _keys(side: Listed, at: Array) -> Array:
    return np.asarray(side.path[at] << 32 | (side.id[at] & _SHORT_ID).astype("i8"))


class Stragglers:
    """For one way, stretch by stretch."""

    def __init__(self) -> None:
        # Of the upstream entries that did not come out in time.
        self._keys = self._times = np.empty(0, "i8")

    def find(self, up: Listed, down: Listed, at: Array, start: int) -> Array:
        """Which of these downstream entries are such packets."""
        kept, new = self._times >= start - REMEMBERED_NS, np.flatnonzero(up.missing & up.inside)
        keys = np.append(self._keys[kept], _keys(up, new))
        self._keys = keys[-MAX_REMEMBERED:]
        self._times = np.append(self._times[kept], up.time[new])[-MAX_REMEMBERED:]
        found = down.missing[at] & (down.partner[at] < 0)
        found[found] = among([_keys(down, at[found])], [keys])
        return np.asarray(found)
