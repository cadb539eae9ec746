"""Builds the prefix lengths that bpf/classify.h reads: IPv4's words, and IPv6's trie."""

from typing import NamedTuple, Self

import numpy as np

from vpm.capture.table import LONGER_INSIDE
from vpm.protocol.facts import CODE_BITS, IPV6_LENGTH_BASE
from vpm.protocol.records import Array

ROOT_BITS4, ROOT_BITS6 = 20, 16

_STRIDE_BITS = 4
_IPV4_BITS, _IPV6_BITS = 24, 48


class Steps(NamedTuple):
    """A function of an address's first `bits`. Each value holds from its start to the next."""

    bits: int
    starts: Array
    values: Array

    def at(self, keys: Array) -> Array:
        return np.asarray(self.values[np.searchsorted(self.starts, keys, "right") - 1])


def _changes(values: Array) -> Array:
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


def _and_next(keys: Array, bits: int) -> Array:
    both = np.union1d(keys, keys + 1)
    return np.asarray(both[both < 1 << bits])


def ipv4_words(lengths: Array) -> Array:
    """Takes the length of each /24's prefix, and gives each /20's word."""
    words, covering = np.zeros(1 << ROOT_BITS4, "u8"), np.zeros(1 << ROOT_BITS4, "u1")
    for place, column in enumerate(lengths.reshape(len(words), -1).T):
        choices = np.clip(column, ROOT_BITS4, _IPV4_BITS + 1) - ROOT_BITS4
        words |= np.left_shift(choices, 3 * place, dtype="u8")
        np.copyto(covering, column, where=choices == 0)
    words |= np.left_shift(covering, 56, dtype="u8")
    return words


def ipv6_steps(ranges: Array) -> tuple[Steps, Array]:
    """The length of each /48's prefix, and the RANGEs needed to search those that have none."""
    keys = (ranges["high"] >> np.uint64(64 - _IPV6_BITS)).astype("i8")
    lengths = (ranges["code"] >> np.uint64(CODE_BITS)).astype("u1") - IPV6_LENGTH_BASE
    divided = keys[ranges["high"] << np.uint64(_IPV6_BITS) | ranges["low"] > 0]
    starts = np.union1d(keys, _and_next(divided, _IPV6_BITS))
    values = Steps(_IPV6_BITS, keys, lengths).at(starts)
    values[np.isin(starts, divided)] = LONGER_INSIDE
    inside = np.isin(keys, divided)
    # A /48 may begin in the range before its first own one.
    needed = inside | np.roll(inside, -1)
    needed[0] = True
    return Steps(_IPV6_BITS, starts, values), ranges[needed]


def _level(steps: Steps, earlier: list[Array]) -> Steps:
    """Adds the distinct rows of the last bits to `earlier`. Returns each row's number there."""
    bits = steps.bits - _STRIDE_BITS
    parents = _and_next(steps.starts >> _STRIDE_BITS, bits)
    rows = np.stack([steps.at(parents << _STRIDE_BITS | n) for n in range(1 << _STRIDE_BITS)], 1)
    whole = rows.view(f"S{rows[0].nbytes}").ravel()
    _, firsts, numbers = np.unique(whole, return_index=True, return_inverse=True)
    numbers = (numbers + sum(map(len, earlier))).astype("u4")
    earlier.append(rows[firsts])
    kept = _changes(numbers)
    return Steps(bits, parents[kept], numbers[kept])


class Trie(NamedTuple):
    roots: Array
    nodes: Array
    leaves: Array

    @classmethod
    def of(cls, ipv6: Steps) -> Self:
        nodes: list[Array] = []
        leaves: list[Array] = []
        steps = _level(ipv6, leaves)
        while steps.bits > ROOT_BITS6:
            steps = _level(steps, nodes)
        roots = np.repeat(steps.values, np.diff(steps.starts, append=1 << ROOT_BITS6))
        return cls(roots, np.concatenate(nodes), leaves[0])
