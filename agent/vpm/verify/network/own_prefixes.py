"""The prefixes of paths, straight from their names, and which of them meet a domain's own."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from ipaddress import IPv4Network, IPv6Network
from itertools import accumulate

import numpy as np

from vpm.protocol.facts import IPV6_LENGTH_BASE, OVERFLOW_LENGTH
from vpm.protocol.records import Array

# IPv6 addresses are numbered from here on, so that both families lie on one line.
_IPV6_BASE = 1 << 128


def prefixes_of(name: bytes) -> tuple[bytes, bytes]:
    """The source and the destination, each as a leaf encodes it."""
    middle = 1 + _size(name[1])
    return name[1:middle], name[middle : middle + _size(name[middle])]


def _size(code: int) -> int:
    length = code if code < IPV6_LENGTH_BASE else code - IPV6_LENGTH_BASE
    return 1 if code == OVERFLOW_LENGTH else 1 + (length + 7) // 8


_SIZES = np.array([_size(code) for code in range(256)])


def number_ends(keys: Array, end: int) -> Array:
    """Numbers the sources of these paths, or with an `end` of 1 their destinations, from 0."""
    start = 1 + _SIZES[keys[:, 1:2]] * end
    columns = np.arange(_size(IPV6_LENGTH_BASE + 128))
    prefixes = np.take_along_axis(keys, start + columns, axis=1)
    prefixes *= columns < _SIZES[prefixes[:, :1]]
    return np.unique(prefixes.view(f"S{len(columns)}").ravel(), return_inverse=True)[1]


def extent(prefix: bytes) -> tuple[int, int]:
    """The first and the last address. The overflow path has none."""
    code = prefix[0]
    if code == OVERFLOW_LENGTH:
        return -1, -1
    base, width, length = (0, 32, code)
    if code >= IPV6_LENGTH_BASE:
        base, width, length = _IPV6_BASE, 128, code - IPV6_LENGTH_BASE
    first = base + int.from_bytes(prefix[1:].ljust(width // 8, b"\0"))
    return first, first + (1 << width - length) - 1


def touches(names: Sequence[bytes], own: Sequence[IPv4Network | IPv6Network]) -> Array:
    """A row for the paths' sources and one for their destinations: which overlap any of `own`."""
    extents = sorted(
        (base + int(each.network_address), base + int(each.broadcast_address))
        for each in own
        for base in [_IPV6_BASE * (each.version == 6)]
    )
    firsts = [first for first, _ in extents]
    reached = list(accumulate((last for _, last in extents), max))

    @cache
    def overlaps(prefix: bytes) -> bool:
        first, last = extent(prefix)
        before = bisect_right(firsts, last)
        return bool(before) and reached[before - 1] >= first

    found = [overlaps(prefix) for name in names for prefix in prefixes_of(name)]
    return np.array(found, bool).reshape(-1, 2).T
