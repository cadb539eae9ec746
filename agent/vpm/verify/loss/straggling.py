"""Reads from the samples where packets were slow."""

import numpy as np

from vpm.verify.delay.listed import Stretch
from vpm.verify.delay.stragglers import Stragglers
from vpm.verify.findings import Kind
from vpm.verify.loss.slow import SLOWEST_NS
from vpm.verify.pair.context import Context
from vpm.verify.spans import SECOND

# Of the entries that lack a partner, far fewer than one in so many find one by a short id's chance.
_BY_CHANCE = 1000


class Straggling:
    def __init__(self, context: Context) -> None:
        self._context, self._stragglers = context, (Stragglers(), Stragglers())

    def read(self, stretch: Stretch) -> None:
        slow, ways = self._context.slow, self._context.paths.signs["way"]
        for way, stragglers in enumerate(self._stragglers):
            if self._context.pair.kind == Kind.LINK or not (going := ways == way).any():
                continue
            late = stragglers.find(stretch, way, going, np.ones(len(stretch.runs))).overlong()
            if not len(late := late.where(late.delay_ns <= SLOWEST_NS)):
                continue
            down = stretch.along(way)[1]
            lacking = np.bincount(down.path[down.missing & down.inside], minlength=len(ways))
            if len(late) * _BY_CHANCE < lacking[going].sum():
                continue
            for second in np.unique(late.time // SECOND).tolist():
                slow.add(second * SECOND - int(late.delay_ns.max()), second * SECOND)
            owners, counts = np.unique(late.path, return_counts=True)
            slow.paths.update(owners[2 * counts >= lacking[owners]].tolist())
