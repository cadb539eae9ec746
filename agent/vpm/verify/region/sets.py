"""Sorts rows by the sets of HOPs at which their packets entered and left.

A large mesh has thousands of such sets, so they are worked on as arrays, and only pairs in turn.
"""

from collections.abc import Callable, Iterator

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, expand, order_by, split_by
from vpm.verify.contracts.scope import PathFits
from vpm.verify.contracts.slices import Slicer
from vpm.verify.loss.ticks.cells import members_of
from vpm.verify.options import Options

# In place of a label: the set's rows are not wanted.
UNWANTED = -1
# Keeps nothing. For a tally whose rows go to the slicers of their sets instead.
NO_TERMS = Slicer(Options(), 0, PathFits(()))


class HopSets:
    """The pairs of sets that occur, in order. Each array has an entry for each."""

    def __init__(self, entrances: Array, exits: Array, bits: Array) -> None:
        keys = [
            np.unique(sets, return_inverse=True)[1] if sets.dtype == object else sets
            for sets in (entrances, exits)
        ]
        self.each = Groups.by(*keys)
        self.entrances, self.exits = entrances[self.each.starts], exits[self.each.starts]
        # A column for each HOP.
        self.ups, self.downs = (sets[:, None] & bits != 0 for sets in (self.entrances, self.exits))
        # How many pairs of HOPs it has, and the first of them as `up * members + down`.
        self.pairs = self.ups.sum(axis=1) * self.downs.sum(axis=1)
        self.first_pair = self.ups.argmax(axis=1) * len(bits) + self.downs.argmax(axis=1)

    def __len__(self) -> int:
        return len(self.each)

    def hops(self, index: int) -> tuple[list[int], list[int]]:
        return members_of(int(self.entrances[index])), members_of(int(self.exits[index]))

    def __iter__(self) -> Iterator[tuple[list[int], list[int], Array]]:
        """Each one's entrances and exits, and its rows."""
        for index, rows in enumerate(split_by(self.each.of)):
            yield *self.hops(index), rows

    def parts(self, labels: Array) -> tuple[list[Array], Array]:
        """The sets that have each label, in order of their first, and each row's place in that."""
        parts = [part for part in split_by(labels) if labels[part[0]] != UNWANTED]
        parts.sort(key=lambda part: int(part[0]))
        numbers = np.full(len(self), len(parts))
        for number, part in enumerate(parts):
            numbers[part] = number
        return parts, numbers[self.each.of]

    def labelled(self, labels: Array) -> Iterator[tuple[Array, Array]]:
        """The sets that have each label, and their rows."""
        parts, numbers = self.parts(labels)
        return zip(parts, split_by(numbers), strict=False)

    def by_pair(self) -> Iterator[tuple[tuple[int, int] | None, Array, Array]]:
        """Each pair of HOPs, the sets that have it, and their rows. None is for those with none."""
        members, order, sizes = self.ups.shape[1], order_by(self.each.of), np.bincount(self.each.of)
        starts, exits = np.cumsum(sizes) - sizes, self.downs.sum(axis=1)
        sets, ups = self.ups.nonzero()
        places, of = expand((np.cumsum(exits) - exits)[sets], exits[sets])
        lone = np.flatnonzero(self.pairs == 0)
        pairs = np.append(
            ups[of] * members + self.downs.nonzero()[1][places], np.full_like(lone, -1)
        )
        sets = np.append(sets[of], lone)
        for at in sorted(split_by(pairs), key=lambda at: int(sets[at[0]])):
            pair, own = int(pairs[at[0]]), sets[at]
            rows = order[expand(starts[own], sizes[own])[0]]
            yield None if pair < 0 else divmod(pair, members), own, rows


def sliced(
    sets: HopSets, slicer: Callable[[list[int], list[int]], Slicer]
) -> Iterator[tuple[Slicer, Array]]:
    """Each slicer that some of the sets have, and their rows."""
    slicers = [slicer(*sets.hops(index)) for index in range(len(sets))]
    numbers = {id(each): number for number, each in enumerate(slicers)}
    for own, at in sets.labelled(np.array([numbers[id(each)] for each in slicers], "i8")):
        yield slicers[own[0]], at
