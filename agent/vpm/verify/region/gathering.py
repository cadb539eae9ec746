"""Joins a HOP's small batches, since taking one in costs nearly as much as taking in many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vpm.protocol.columns import Columns
from vpm.protocol.records import Array
from vpm.verify.columnar import joined
from vpm.verify.reading.decoded import Chunk

# More than this is not worth copying.
_MAX_BYTES = 768 << 10
# What a leaf counts for besides its bytes, since its rows are far wider than it is.
_LEAF_BYTES = 128

# A chunk, and the numbers of its leaves' paths.
Numbered = tuple[Chunk, Array]


class Gathering:
    """Each method gives the chunks that are now due, in their order."""

    def __init__(self) -> None:
        self._held: list[Numbered] = []
        self._size = 0

    def add(self, chunk: Chunk, owners: Array) -> list[Numbered]:
        size = chunk.size + _LEAF_BYTES * len(owners)
        fits = self._size + size <= _MAX_BYTES
        due = [] if fits and self._held and chunk.shift == self._held[0][0].shift else self.flush()
        self._held.append((chunk, owners))
        self._size += size
        return due + self.flush() if 2 * size > _MAX_BYTES else due

    def flush(self) -> list[Numbered]:
        held, self._held, self._size = self._held, [], 0
        if len(held) < 2:
            return held
        chunks, owners = zip(*held, strict=True)
        return [(_as_one(chunks), np.concatenate(owners))]


def _as_one(chunks: Sequence[Chunk]) -> Chunk:
    parts = {
        name: [getattr(each.columns, name) for each in chunks] for name in vars(chunks[0].columns)
    }
    sizes = {name: np.array(list(map(len, tables))) for name, tables in parts.items()}
    whole = {name: joined(tables) for name, tables in parts.items()}

    def before(target: str, table: str) -> Array:
        """For each row of one table: the rows of another in the chunks before its own."""
        return np.repeat((np.cumsum(sizes[target]) - sizes[target]).astype("u4"), sizes[table])

    for name, table in whole.items():
        if "leaf" in (table.dtype.names or ()):
            table["leaf"] += before("leaves", name)
    whole["aggregates"]["window"] += before("ids", "aggregates")
    whole["listed"]["start"] += before("ids", "listed")
    for edge in "head", "tail":
        whole["leaves"][edge]["start"] += before("ids", "leaves")
    keys, size = np.concatenate([each.keys for each in chunks]), sum(each.size for each in chunks)
    return replace(chunks[0], columns=Columns(**whole), keys=keys, size=size, apart=None)
