"""Finds the intervals that are up whatever is added to what, so that a month need not be counted
interval by interval."""

from collections.abc import Iterable

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.contracts.slices import LOST, MAYBE, PACKETS, UNVERIFIABLE, Slice


class Calm:
    """Takes rows as `stretches` gives them."""

    def __init__(self, everything: Iterable[Array], interval_s: int, down_loss: float) -> None:
        self._interval_s, troubled = interval_s, [np.empty((2, 0), "i8")]
        for rows in everything:
            (first, last), counts = self._intervals(rows), rows[:, 2:]
            unsure = (first != last) | (counts[:, UNVERIFIABLE] > 0) | (counts[:, MAYBE] > 0)
            unsure |= counts[:, LOST] / np.maximum(1, counts[:, PACKETS]) >= down_loss
            troubled.append(np.stack([first[unsure], last[unsure]]))
        first, last = np.concatenate(troubled, axis=1)
        order = np.argsort(first)
        self._starts = first[order]
        self._reach = np.concatenate([[-1], np.maximum.accumulate(last[order])])

    def _intervals(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, 0] // self._interval_s, (rows[:, 1] - 1) // self._interval_s

    def take(self, rows: Array, piece: Slice) -> Array:
        """Adds those in calm intervals to the slice, each run of them as one. Returns the rest."""
        last = self._intervals(rows)[1]
        calm = self._reach[np.searchsorted(self._starts, last, "right")] < last
        piece.counts[[PACKETS, LOST]] += [rows[:, 2 + each][calm].sum() for each in (PACKETS, LOST)]
        if len(up := last[calm & (rows[:, 2 + PACKETS] > 0)]):
            breaks = np.flatnonzero(np.diff(up) > 1)
            edges = np.concatenate([up[:1], up[breaks + 1], up[breaks] + 1, up[-1:] + 1])
            changes = np.zeros((len(edges), 6), "i8")
            changes[:, PACKETS] = np.repeat([1, -1], len(breaks) + 1)
            piece.steps.add(edges, changes)
        return rows[~calm]
