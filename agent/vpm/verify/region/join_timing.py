"""Gives the join format 2's delay evidence, which needs no tick."""

from collections.abc import Sequence

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay.listed import Stretch
from vpm.verify.loss.ticks.cells import member_bits
from vpm.verify.pair.context import Context
from vpm.verify.reading.decoded import Chunk
from vpm.verify.region.intake import Leaves
from vpm.verify.region.timing import Timing
from vpm.verify.tally import Tally


class JoinTiming:
    def __init__(self, context: Context) -> None:
        self.whole, self.rest = context, context.tallies[0]
        for tally in context.tallies:
            tally.counted = True
        self._timing = Timing(self, context.feeds, context.discards)

    def tally(self, up: int, down: int) -> Tally:
        return self.whole.tallies[up]

    def slicer(self, ups: list[int], downs: list[int]) -> Slicer:
        return self.whole.tallies[ups[0]].slicer

    def take(self, side: int, chunk: Chunk, owners: Array) -> None:
        if len(chunk.columns.thinned):
            sides, used = np.full(len(owners), side), np.ones(len(owners), bool)
            self._timing.untimed.append(Leaves(chunk, side, owners, sides, used).untimed())

    def advance(self, stretches: Sequence[Stretch], until: int) -> None:
        paths, bits = self.whole.paths, member_bits(2)
        ways = paths.signs["way"][: len(paths)].clip(0)
        self._timing.advance(stretches, until, bits[ways], bits[1 - ways])
