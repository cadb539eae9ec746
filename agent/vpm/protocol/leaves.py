"""Many leaves in one buffer, so that sealing, hashing and decoding take no Python step for each."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import overload

import numpy as np

from vpm.protocol.records import Array


class Leaves(Sequence[bytes]):
    """`data` has them end to end, and `sizes` their lengths. It equals a list of the same."""

    def __init__(self, data: bytes, sizes: Array) -> None:
        self.data, self.sizes = data, np.ascontiguousarray(sizes, "i8")

    @classmethod
    def of(cls, leaves: Sequence[bytes]) -> "Leaves":
        if isinstance(leaves, Leaves):
            return leaves
        return cls(b"".join(leaves), np.fromiter(map(len, leaves), "i8", len(leaves)))

    @classmethod
    def joined(cls, parts: Sequence["Leaves"]) -> "Leaves":
        sizes = np.concatenate([np.empty(0, "i8"), *(part.sizes for part in parts)])
        return cls(b"".join(part.data for part in parts), sizes)

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum(self.sizes).tolist()]

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[bytes]:
        data = self.data
        return (data[start:end] for start, end in pairwise([0, *np.cumsum(self.sizes).tolist()]))

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...
    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if isinstance(index, slice):
            return list(self)[index]
        place = range(len(self))[index]
        return self.data[self._starts[place] : self._starts[place + 1]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Leaves | list) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<{len(self):,} leaves in {len(self.data):,} bytes>"
