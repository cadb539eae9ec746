"""A batch's leaves as one string of bytes, which is how every loop in C takes them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import overload

import numpy as np

from vpm.protocol.records import Array


class FlatLeaves(Sequence[bytes]):
    """Equal to the list of its leaves. They are cut apart only for a reader that asks for one."""

    def __init__(self, data: bytes, sizes: Array) -> None:
        self.data, self.sizes = data, sizes

    @cached_property
    def _list(self) -> list[bytes]:
        return [self.data[a:b] for a, b in pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._list)

    @overload
    def __getitem__(self, index: int) -> bytes: ...

    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...

    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        return self._list[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | FlatLeaves) and self._list == list(other)


def flat(leaves: Sequence[bytes]) -> FlatLeaves:
    if isinstance(leaves, FlatLeaves):
        return leaves
    return FlatLeaves(b"".join(leaves), np.fromiter(map(len, leaves), "i8", len(leaves)))
