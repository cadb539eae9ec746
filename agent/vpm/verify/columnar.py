"""Tables that are held as one array for each column, and the grouping of their rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np

from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.binding import Addresses, Loop, each_of

_MAX_UNSUMMED = 1 << 14
NO_KEYS = np.empty(0, "i8")
_sum_by_key = Loop("sum_by_key", Addresses, Addresses, "i8", int, int, int, "i8", "i8", "i8")


@dataclass(eq=False, repr=False)
class Columnar:
    def _columns(self) -> list[Array]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Array) -> Self:
        """A copy of the rows that a mask or a list of places picks."""
        places = rows.nonzero()[0] if rows.dtype == bool else rows
        if rows.dtype == bool and len(places) == len(self):
            return type(self)(*(column.copy() for column in self._columns()))
        return type(self)(*(column.take(places, axis=0) for column in self._columns()))

    def where(self, mask: Array) -> Self:
        """The rows that a mask picks, for reading only: this very table, if it picks them all."""
        return self if mask.all() else self[mask]

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._columns() for part in parts), strict=True)))


def grown(records: Array, size: int) -> Array:
    """With zeros added. As plain bytes, which NumPy copies far faster than records."""
    longer = np.zeros(size, records.dtype)
    longer[: len(records)].view("u1")[:] = records.view("u1")
    return longer


def joined(parts: Sequence[Array]) -> Array:
    """Concatenates arrays of the same records, likewise."""
    return np.concatenate([part.view("u1") for part in parts]).view(parts[0].dtype)


def order_by(*keys: Array) -> Array:
    """The stable order by the first key, then the next."""
    return loops.order_rows(keys)[0]


def is_first(*keys: Array) -> Array:
    """Which rows differ in any key from the row before."""
    first = np.zeros(len(keys[0]), bool)
    first[:1] = True
    for key in keys:
        first[1:] |= key[1:] != key[:-1]
    return first


class Groups:
    """Runs of rows, each begun by a row that is `first`."""

    def __init__(self, first: Array, order: Array | None = None) -> None:
        # The first row of each group, and the group of each row.
        self.starts, self.of = loops.number_groups(first, order)

    @classmethod
    def by(cls, *keys: Array) -> Self:
        """The rows with equal keys, wherever they are. The groups are in order of their keys."""
        order, first = loops.order_rows(keys)
        return cls(first, order)

    def __len__(self) -> int:
        return len(self.starts)

    def reduce(self, how: np.ufunc, values: Array) -> Array:
        if how is np.add:
            values = values.astype("i8") if values.dtype == bool else values
            found = np.zeros((len(self), *values.shape[1:]), values.dtype)
        else:
            found = values.take(self.starts, axis=0)
        loops.fold(how, found, self.of, values)
        return found

    def sum(self, values: Array) -> Array:
        return self.reduce(np.add, values)

    def min(self, values: Array) -> Array:
        return self.reduce(np.minimum, values)

    def max(self, values: Array) -> Array:
        return self.reduce(np.maximum, values)

    def union(self, values: Array) -> Array:
        return self.reduce(np.bitwise_or, values)


def expand(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """For ranges of places: each place in any of them, and the range that it is in."""
    sizes = sizes.astype("i8")
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(owners)) + (starts - (np.cumsum(sizes) - sizes))[owners], owners


def among(rows: Sequence[Array], others: Sequence[Array]) -> Array:
    """Which rows are also rows of `others`. Both are given as their columns."""
    size = len(rows[0])
    if not size or not len(others[0]):
        return np.zeros(size, bool)
    groups = Groups.by(*(np.concatenate(pair) for pair in zip(others, rows, strict=True)))
    return np.asarray(groups.starts[groups.of[-size:]] < len(others[0]))


def distinct(values: Array) -> list[int]:
    """The integers that occur, rising. Most often they are few, and close together."""
    if not len(values):
        return []
    low, high = int(values.min()), int(values.max())
    if high - low > len(values):
        return list(values[Groups.by(values).starts].tolist())
    seen = np.zeros(high - low + 1, bool)
    seen[values.astype("i8", copy=False) - low] = True
    return list((seen.nonzero()[0] + low).tolist())


def highest(count: int, *keys: Array) -> Array:
    """The places of so many rows with the highest keys, and of those that tie with the last."""
    found, tied = [], np.arange(len(keys[0]))
    for key in keys:
        if len(tied) > count:
            values = key[tied]
            last = np.partition(values, -count)[-count]
            found.append(tied[values > last])
            tied, count = tied[values == last], count - len(found[-1])
    return np.concatenate([*found, tied])


def split_by(*keys: Array) -> list[Array]:
    """The places of the rows with equal keys, in order of the keys."""
    if len(keys[0]) and all(key.min() == key.max() for key in keys):
        return [np.arange(len(keys[0]))]
    order, first = loops.order_rows(keys)
    return [order[a:b] for a, b in pairwise([*first.nonzero()[0].tolist(), len(order)])]


def sum_by_key(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Adds up the rows that have one key. All the tables are of i8, or all of f8."""
    kind, width = parts[0][1].dtype, parts[0][1].shape[1]
    keys = [np.ascontiguousarray(part[0], "i8") for part in parts]
    tables = [np.ascontiguousarray(part[1], kind) for part in parts]
    sizes = list(map(len, keys))
    if kind.itemsize != 8 or [each.shape for each in tables] != [(n, width) for n in sizes]:
        raise ValueError("each key needs a row of as many words")
    size = sum(sizes)
    found, table = np.empty(size, "i8"), np.empty((size, width), kind)
    size = _sum_by_key(
        *(each_of(keys, NO_KEYS.dtype), each_of(tables, kind), np.array(sizes), len(sizes)),
        *(width, kind.kind == "f", np.empty(4 * size, "i8"), found, table.view("i8")),
    )
    found.resize(size, refcheck=False)
    table.resize((size, width), refcheck=False)
    return found, table


@cache
def _no_sums(width: int) -> tuple[Array, Array]:
    return NO_KEYS, np.empty((0, width), "i8")


class Sums:
    """A row of integers for each of many keys."""

    def __init__(self, width: int) -> None:
        self._parts = [_no_sums(width)]
        self._unsummed = 0

    def add(self, keys: Array, table: Array) -> None:
        if not len(keys):
            return
        self._parts.append((keys, table))
        self._unsummed += len(keys)
        if self._unsummed > max(_MAX_UNSUMMED, len(self._parts[0][0])):
            self.table()

    def table(self) -> tuple[Array, Array]:
        """The keys, rising, and a row for each."""
        if len(self._parts) > 1:
            self._parts, self._unsummed = [sum_by_key(self._parts)], 0
        return self._parts[0]
