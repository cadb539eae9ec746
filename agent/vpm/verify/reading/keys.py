"""The keys of leaves as rows of bytes, and their numbering. agent/native/verify/keys.c does it."""

import secrets
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np

from vpm.protocol.receipts import LeafFlag
from vpm.protocol.records import Array
from vpm.verify import loops

# A row has a leaf's flags, prefixes and shape, then zeros, and last the number of those bytes.
KEY_BYTES = 40
# By a key's first byte: that of its path's name, which is the same at every HOP.
NAME_BYTES = (np.arange(256) & LeafFlag.SHAPE.value).astype("u1")
_UNCHANGED = np.arange(256, dtype="u1")
_NO_LIMIT = 2**31


def as_rows(keys: Iterable[bytes]) -> Array:
    data = b"".join(key.ljust(KEY_BYTES - 1, b"\0") + bytes([len(key)]) for key in keys)
    return np.frombuffer(data, "u1").reshape(-1, KEY_BYTES)


def names_of(keys: Array) -> list[bytes]:
    """The name of each one's path."""
    named = keys.copy()
    named[:, 0] = NAME_BYTES[keys[:, 0]]
    data, starts = named.tobytes(), range(0, named.size, KEY_BYTES)
    return [data[at : at + size] for at, size in zip(starts, keys[:, -1].tolist(), strict=True)]


class Numbering(Sequence[bytes]):
    """Numbers keys in the order in which they first come, and gives each one's name.

    `firsts` says what each first byte counts as, so it decides which flags tell keys apart.
    """

    def __init__(self) -> None:
        self._held, self._size = np.zeros((0, KEY_BYTES), "u1"), 0
        self._slots = np.zeros(1, "u4")
        # Secret, so that a peer cannot craft keys that collide.
        self._seeds = np.frombuffer(secrets.token_bytes(48), "u8")

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> bytes: ...

    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...

    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if isinstance(index, slice):
            return names_of(self.keys[index])
        key: bytes = self.keys[index].tobytes()
        return bytes([NAME_BYTES[key[0]]]) + key[1 : key[-1]]

    @property
    def keys(self) -> Array:
        return self._held[: self._size]

    def find(self, keys: Array, firsts: Array = _UNCHANGED) -> Array:
        """-1 for those that have no number."""
        return loops.number_keys(keys, firsts, self._seeds, self._slots, self._held, self._size, 0)[
            0
        ]

    def number(self, keys: Array, firsts: Array = _UNCHANGED, limit: int = _NO_LIMIT) -> Array:
        """-1 for the new ones that come when `limit` have numbers."""
        if (most := min(limit, self._size + len(keys))) > len(self._held):
            old, room = self.keys, 1 << most.bit_length()
            self._held, self._slots = np.empty((room, KEY_BYTES), "u1"), np.zeros(2 * room, "u4")
            loops.number_keys(old, _UNCHANGED, self._seeds, self._slots, self._held, 0, room)
        table = self._seeds, self._slots, self._held, self._size
        numbers, self._size = loops.number_keys(keys, firsts, *table, limit)
        return numbers
