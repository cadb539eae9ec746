"""Tables that are held as one array for each column, and the grouping of their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from vpm.protocol.records import Array

_MAX_UNSUMMED = 1 << 14


@dataclass
class Columnar:
    def _columns(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Array) -> Self:
        """A copy of the rows that a mask or a list of places picks."""
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(column.take(places, axis=0) for column in self._columns()))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._columns() for part in parts), strict=True)))


def order_by(*keys: Array) -> Array:
    """The stable order by the first key, then the next. One packed key sorts fastest."""
    if not len(keys[0]):
        return np.empty(0, "i8")
    lows = [int(key.min()) for key in keys]
    widths = [(int(key.max()) - low).bit_length() for key, low in zip(keys, lows, strict=True)]
    if sum(widths) > 63:
        return np.asarray(np.lexsort(keys[::-1]))
    packed = np.zeros(len(keys[0]), "i8")
    for key, low, width in zip(keys, lows, widths, strict=True):
        packed = packed << width | key.astype("i8") - low
    return np.argsort(packed, kind="stable")


def is_first(*keys: Array) -> Array:
    """Which rows differ in any key from the row before."""
    first = np.zeros(len(keys[0]), bool)
    first[:1] = True
    for key in keys:
        first[1:] |= key[1:] != key[:-1]
    return first


class Groups:
    """Runs of rows, each begun by a row that is `first`."""

    def __init__(self, first: Array) -> None:
        self.starts = np.flatnonzero(first)
        # The group of each row.
        self.of = np.cumsum(first) - 1

    def __len__(self) -> int:
        return len(self.starts)

    def reduce(self, how: np.ufunc, values: Array) -> Array:
        if not len(values):
            return values.astype("i8") if how is np.add and values.dtype == bool else values
        dtype = "i8" if how is np.add and values.dtype == bool else values.dtype
        return np.asarray(how.reduceat(values, self.starts, axis=0, dtype=dtype))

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
    keys = [np.concatenate(pair) for pair in zip(rows, others, strict=True)]
    order = order_by(*keys)
    groups = Groups(is_first(*(key[order] for key in keys)))
    found = np.empty(len(order), bool)
    found[order] = groups.max(order >= size)[groups.of]
    return found[:size]


class Sums:
    """A row of integers for each of many keys."""

    def __init__(self, width: int) -> None:
        self._parts = [(np.empty(0, "i8"), np.empty((0, width), "i8"))]

    def add(self, keys: Array, table: Array) -> None:
        self._parts.append((keys, table))
        if sum(len(keys) for keys, _ in self._parts[1:]) > max(
            _MAX_UNSUMMED, len(self._parts[0][0])
        ):
            self.table()

    def table(self) -> tuple[Array, Array]:
        """The keys, rising, and a row for each."""
        if len(self._parts) > 1:
            keys, table = map(np.concatenate, zip(*self._parts, strict=True))
            order = np.argsort(keys, kind="stable")
            groups = Groups(is_first(keys[order]))
            self._parts = [(keys[order][groups.starts], groups.sum(table[order]))]
        return self._parts[0]
