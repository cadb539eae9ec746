"""One batch as arrays. They may be shared among comparisons, so nothing may write to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vpm.protocol.batch import Batch
from vpm.protocol.columns import Columns, decode_columns
from vpm.protocol.leaves import Leaves
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.reading.keys import KEY_BYTES, names_of

_UNMARKED = (SampleFlag.LATE_MARKER | SampleFlag.FOR_ITSELF).value
# The tables whose rows name a leaf, and the times in all of them.
_OF_LEAVES = "aggregates", "samples", "thinned", "listed", "doubts"
_TIMES = {
    "samples": ("time_ns",),
    "aggregates": ("first_ns", "last_ns", "cut_ns"),
    "thinned": ("start_ns", "end_ns"),
    "doubts": ("start_ns", "end_ns"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Chunk:
    """`keys` has a row for each leaf, and `size` counts the bytes of all the leaves."""

    columns: Columns
    keys: Array
    size: int
    table_id: str
    # What to add to its times to have them on the HOP's own clock.
    shift: int = 0
    # The leaves of the packets that were also counted apart.
    apart: "Chunk | None" = None
    # What readers made of it, for the next that gets it. A changed copy begins with none.
    notes: dict[object, object] = field(default_factory=dict, init=False, compare=False)

    def names(self) -> list[bytes]:
        return names_of(self.keys)

    def directed(self, directions: Array) -> "Chunk":
        """The same, with these directions for its leaves."""
        leaves, keys = self.columns.leaves.copy(), self.keys.copy()
        leaves["direction"], keys[:, 0] = directions, keys[:, 0] >> 2 << 2 | directions
        return replace(self, columns=replace(self.columns, leaves=leaves), keys=keys)

    def marked(self, direction: int) -> "Chunk":
        """The same, with a direction for the leaves that give none."""
        given = self.columns.leaves["direction"]
        apart = self.apart and self.apart.marked(direction)
        return replace(self.directed(np.where(given, given, direction)), apart=apart)

    def shifted(self, shift: int) -> "Chunk":
        """The same, with this taken off its times."""
        moved = {name: getattr(self.columns, name).copy() for name in ("leaves", *_TIMES)}
        for edge in "head", "tail":
            moved["leaves"][edge]["time_ns"] -= shift
        for name, fields in _TIMES.items():
            for each in fields:
                moved[name][each] -= shift
        apart = self.apart and self.apart.shifted(shift)
        return replace(self, columns=replace(self.columns, **moved), shift=shift, apart=apart)

    def only_apart(self) -> "Chunk":
        return replace(_part(self, np.zeros(len(self.keys), bool), 0), apart=self.apart)


def decoded(batch: Batch) -> Chunk:
    """Raises MalformedLeaf."""
    if batch.made is None:
        return decode(batch)
    if not batch.made:
        batch.made.append(decode(batch))
    chunk: Chunk = batch.made[0]
    return chunk


def decode(batch: Batch) -> Chunk:
    leaves = Leaves.of(batch.leaves)
    columns, sizes = decode_columns(leaves, batch.header), leaves.sizes
    keys = loops.cut_keys(leaves.data, sizes, columns.leaves["key_size"], KEY_BYTES)
    # To all that knows only of markers in windows, such a packet is listed and is no sample.
    flags = columns.samples["flags"]
    if np.bitwise_or.reduce(flags) & _UNMARKED:
        flags |= (flags & _UNMARKED != 0) * np.uint32(SampleFlag.MARKER)
    chunk = Chunk(columns, keys, int(sizes.sum()), batch.header.table_id)
    if (apart := columns.leaves["apart"] != 0).any():
        ordinary, counted = (_part(chunk, each, int(sizes[each].sum())) for each in (~apart, apart))
        return replace(_frozen(ordinary), apart=_frozen(counted))
    return _frozen(chunk)


def _part(chunk: Chunk, chosen: Array, size: int) -> Chunk:
    columns, numbers = chunk.columns, np.cumsum(chosen) - 1
    tables = {"leaves": columns.leaves.compress(chosen)}
    for name in _OF_LEAVES:
        table = getattr(columns, name)
        table = tables[name] = table.compress(chosen.take(table["leaf"]))
        table["leaf"] = numbers.take(table["leaf"])
    keys = chunk.keys.compress(chosen, axis=0)
    return replace(chunk, columns=replace(columns, **tables), keys=keys, size=size)


def only_rows(chunk: Chunk, chosen: Mapping[str, Array], leaves: Array) -> Chunk:
    """With the `chosen` rows of some tables, and only these `leaves` and those that rows name."""
    columns, leaves = chunk.columns, leaves.copy()
    tables = {name: getattr(columns, name) for name in _OF_LEAVES}
    for name, table in tables.items():
        table = tables[name] = table.compress(chosen[name]) if name in chosen else table.copy()
        leaves[table["leaf"]] = True
    at, numbers = np.flatnonzero(leaves), np.empty(len(leaves), "u4")
    numbers[at] = np.arange(len(at))
    for table in tables.values():
        table["leaf"] = numbers.take(table["leaf"])
    columns = replace(columns, leaves=columns.leaves.take(at), **tables)
    size = chunk.size * len(at) // max(1, len(leaves))
    return replace(chunk, columns=columns, keys=chunk.keys.take(at, axis=0), size=size)


def _frozen(chunk: Chunk) -> Chunk:
    for array in chunk.keys, *vars(chunk.columns).values():
        array.flags.writeable = False
    return chunk
