"""Gathers prefixes as they are read, in 17 bytes each."""

import numpy as np

from vpm.capture.table import ROUTE, distinct
from vpm.protocol.errors import InputError
from vpm.protocol.records import Array

MAX_PREFIXES = 4_000_000

_LENGTHS = [bytes([length]) for length in range(129)]


class Routes:
    def __init__(self, name: str) -> None:
        self.name = name
        self._rows = {32: bytearray(), 128: bytearray()}
        self._room = MAX_PREFIXES

    def add(self, address: bytes, length: int, bits: int) -> None:
        """`bits` is 32 or 128, and at least `length`. The address may lack its last bytes."""
        self._rows[bits] += address.ljust(16, b"\0") + _LENGTHS[length]
        self._room -= 1
        if self._room < 0:
            self._drop_repeats()

    def arrays(self) -> tuple[Array, Array]:
        """The IPv4 and the IPv6 ROUTEs."""
        if len(self) > MAX_PREFIXES:
            self._drop_repeats()
        return np.frombuffer(self._rows[32], ROUTE), np.frombuffer(self._rows[128], ROUTE)

    def __len__(self) -> int:
        return sum(map(len, self._rows.values())) // ROUTE.itemsize

    def _drop_repeats(self) -> None:
        for bits, rows in self._rows.items():
            self._rows[bits] = bytearray(distinct(np.frombuffer(rows, ROUTE)).tobytes())
        if len(self) > MAX_PREFIXES:
            raise InputError(f"{self.name} has over {MAX_PREFIXES:,} prefixes; use a smaller table")
        self._room = MAX_PREFIXES // 2
