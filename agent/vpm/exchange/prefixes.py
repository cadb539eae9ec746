"""Prefixes as text, and which of them lie inside which."""

import socket
from collections.abc import Iterable
from functools import lru_cache

from vpm.protocol.columns import MalformedLeaf
from vpm.protocol.receipts import OVERFLOW_PREFIX, leaf_key

Pair = tuple[str, str]
# The address's width in bits, the prefix's length, and its leading bits.
Bits = tuple[int, int, int]

EVERYTHING = ("0.0.0.0/0", "::/0")
_CACHED = 1 << 18


def path_of(leaf: bytes) -> Pair | None:
    """None for a leaf that may hold anybody's packets."""
    try:
        src, dst, _ = leaf_key(leaf)[1]
    except MalformedLeaf:
        return None
    return None if OVERFLOW_PREFIX in (src, dst) else (src, dst)


def parse_bits(prefix: str) -> Bits | None:
    address, _, length = prefix.partition("/")
    family, width = (socket.AF_INET6, 128) if ":" in address else (socket.AF_INET, 32)
    try:
        value, kept = int.from_bytes(socket.inet_pton(family, address)), int(length)
    except (OSError, ValueError):
        return None
    return (width, kept, value >> (width - kept)) if 0 <= kept <= width else None


_cached_bits = lru_cache(_CACHED)(parse_bits)


def anywhere(like: str) -> str:
    """The prefix that holds every address of another's family."""
    return EVERYTHING[":" in like]


class PrefixSet:
    def __init__(self, prefixes: Iterable[str]) -> None:
        self._members = {bits: p for p in prefixes if (bits := _cached_bits(p))}
        self._lengths = sorted({bits[:2] for bits in self._members}, reverse=True)
        self._found: dict[str, list[str]] = {}

    def around(self, prefix: str) -> list[str]:
        """The members that contain a prefix, longest first."""
        if prefix not in self._found:
            if len(self._found) >= _CACHED:
                self._found.clear()
            width, length, value = _cached_bits(prefix) or (0, 0, 0)
            candidates = (
                (width, kept, value >> (length - kept))
                for family, kept in self._lengths
                if family == width and kept <= length
            )
            self._found[prefix] = [self._members[c] for c in candidates if c in self._members]
        return self._found[prefix]


class PairSet:
    def __init__(self, pairs: Iterable[Pair]) -> None:
        self.pairs = set(pairs)
        self._sources = PrefixSet({src for src, _ in self.pairs})
        self._destinations = PrefixSet({dst for _, dst in self.pairs})

    def around(self, path: Pair) -> list[Pair]:
        """The pairs that contain a path."""
        if not self.pairs:
            return []
        return [
            (src, dst)
            for src in self._sources.around(path[0])
            for dst in self._destinations.around(path[1])
            if (src, dst) in self.pairs
        ]
