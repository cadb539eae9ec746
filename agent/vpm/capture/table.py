"""A routing table, as the arrays that classify packets and name their paths.

The longest prefix wins, and an address under no prefix belongs to /0. Both families are worked on
as 128-bit numbers, with an IPv4 address in the top 32 bits.
"""

import hashlib
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network

import numpy as np

from vpm.protocol.facts import CODE_BITS, IPV6_LENGTH_BASE
from vpm.protocol.records import OVERFLOW_CODE, Array, FixedLengths, PathTable

# Big-endian, so that rows sort as bytes: by address, and then the shorter prefix first.
ROUTE = np.dtype([("high", ">u8"), ("low", ">u8"), ("length", "u1")])

# The addresses from this one up to the next range's have this code.
RANGE = np.dtype([("high", "u8"), ("low", "u8"), ("code", "u8")])

# In place of a /24's length: it holds longer prefixes.
LONGER_INSIDE = 0xFF

_ODD = np.uint64(0x9E3779B97F4A7C15)
_OLDER_CODES_KEPT = 1 << 16
_HOST_BITS = np.array([(1 << 64 - n) - 1 for n in range(65)], "u8")
_HOST_HIGH = np.concatenate([_HOST_BITS, np.zeros(64, "u8")])
_HOST_LOW = np.concatenate([np.full(64, _HOST_BITS[0]), _HOST_BITS])


def _routes(high: Array, low: Array, length: Array | int) -> Array:
    routes = np.empty(len(high), ROUTE)
    routes["high"], routes["low"], routes["length"] = high, low, length
    return routes


def _sortable(routes: Array) -> Array:
    return routes.view(f"S{ROUTE.itemsize}")


def without_host_bits(routes: Array) -> Array:
    length = routes["length"]
    return _routes(routes["high"] & ~_HOST_HIGH[length], routes["low"] & ~_HOST_LOW[length], length)


def distinct(routes: Array) -> Array:
    """The routes without host bits, sorted, each once."""
    keys = _sortable(without_host_bits(routes))
    keys.sort(kind="stable")
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]]).view(ROUTE)


def _mix(high: Array, low: Array) -> Array:
    """Part of the receipt format: shapes must agree between versions."""
    value = np.zeros(len(high), "u8")
    for word in (high, low):
        value += word
        value += _ODD
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            value ^= value >> np.uint64(shift)
            value *= np.uint64(factor)
    return value


def _after(routes: Array) -> tuple[Array, Array]:
    """The first address past each prefix, which wraps to 0 at the top."""
    low = (routes["low"] | _HOST_LOW[routes["length"]]) + np.uint64(1)
    return (routes["high"] | _HOST_HIGH[routes["length"]]) + (low == 0), low


def _parents(routes: Array) -> Array:
    """The index of the longest other prefix around each sorted route. The first is /0."""
    length = routes["length"]
    lasts = _sortable(
        _routes(routes["high"] | _HOST_HIGH[length], routes["low"] | _HOST_LOW[length], 0xFF)
    )
    lasts.sort(kind="stable")
    index = np.arange(len(routes), dtype="i4")
    depth = (index - np.searchsorted(lasts, _sortable(routes))).astype("u1")
    parents = np.zeros_like(index)
    for level in range(2, int(depth.max()) + 1):
        latest = np.maximum.accumulate(np.where(depth == level - 1, index, 0))
        np.copyto(parents, latest, where=depth == level)
    return parents


def _shapes(routes: Array) -> Array:
    # Where two holes touch, the end of one cancels the start of the next. So the sum depends on
    # the addresses carved out, and not on how they were split into prefixes.
    parents = _parents(routes)[1:]
    holes = _mix(*_after(routes)) - _mix(routes["high"], routes["low"])
    sums = np.zeros(len(routes), "u8")
    np.add.at(sums, parents, holes[1:])
    shapes = (sums >> np.uint64(32)).astype("u4")
    shapes[parents] = np.maximum(shapes[parents], 1)
    return shapes


def _ipv4_codes(routes: Array) -> Array:
    return np.asarray(
        routes["length"].astype("u8") << np.uint64(CODE_BITS) | routes["high"] >> np.uint64(32)
    )


def _ipv6_codes(routes: Array) -> Array:
    """The twin of vpm_code6 in bpf/prefix.h."""

    def stir(word: Array) -> Array:
        return np.asarray((word ^ word >> np.uint64(32)) * _ODD)

    hashes = stir(stir(stir(routes["high"] * _ODD) ^ routes["low"]))
    bits = np.where(routes["length"] > CODE_BITS, hashes, routes["high"]) >> np.uint64(8)
    return np.asarray(
        (routes["length"] + IPV6_LENGTH_BASE).astype("u8") << np.uint64(CODE_BITS) | bits
    )


def _addresses(routes: Array) -> Array:
    return routes.view("u1").reshape(-1, ROUTE.itemsize)[:, :16]


def _ranges(routes: Array, codes: Array) -> Array:
    """Flattens nested, sorted routes into RANGEs."""
    high, low = _after(routes)
    # At one address, inner prefixes end before outer ones, and then outer ones start first.
    ending = np.flatnonzero(high | low)[::-1]
    edges = np.concatenate(
        [_routes(high[ending], low[ending], 0), _routes(routes["high"], routes["low"], 0)],
        dtype=ROUTE,
    )
    edge_codes = np.concatenate([codes[_parents(routes)[ending]], codes])
    order = np.argsort(_sortable(edges), kind="stable")
    order = order[np.append(edges[order[1:]] != edges[order[:-1]], True)]
    ranges = np.empty(len(order), RANGE)
    ranges["high"], ranges["low"] = edges["high"][order], edges["low"][order]
    ranges["code"] = edge_codes[order]
    return ranges


def _find(known: Array, codes: Array) -> tuple[Array, Array]:
    """Where each code is among the sorted `known`, and whether it is there."""
    # Searching in order stays in the cache.
    order = np.argsort(codes)
    places = np.empty(len(codes), "i8")
    places[order] = np.minimum(np.searchsorted(known, codes[order]), len(known) - 1)
    return places, known[places] == codes


class PrefixTable:
    """A PathTable. It keeps 12 bytes a prefix, and builds lookup arrays anew on each request."""

    def __init__(self, ipv4: Array, ipv6: Array, previous: PathTable | None = None) -> None:
        """Takes ROUTEs in any order, with repeats and host bits."""
        ipv4, ipv6 = distinct(ipv4), distinct(ipv6)
        self.ipv4_prefixes, self.ipv6_prefixes = len(ipv4), len(ipv6)
        ipv4, ipv6 = (
            np.concatenate([np.zeros(1, ROUTE), routes[routes["length"] > 0]], dtype=ROUTE)
            for routes in (ipv4, ipv6)
        )
        fingerprint = hashlib.sha256(ipv4.data)
        fingerprint.update(ipv6.data)
        self._table_id = fingerprint.hexdigest()[:16]
        self._ipv6 = ipv6
        codes = np.concatenate([_ipv4_codes(ipv4), _ipv6_codes(ipv6)])
        order = np.argsort(codes)
        self._codes = codes[order]
        self._shapes = np.concatenate([_shapes(ipv4), _shapes(ipv6)])[order]
        # Every IPv6 route whose code is a hash, also of earlier tables, newest first.
        self._hashed = ipv6[ipv6["length"] > CODE_BITS]
        if isinstance(previous, PrefixTable):
            gone = previous._hashed[~_find(self._codes, _ipv6_codes(previous._hashed))[1]]
            kept = gone[: previous.ipv6_prefixes + _OLDER_CODES_KEPT]
            self._hashed = np.concatenate([self._hashed, kept], dtype=ROUTE)
        hashes = np.append(_ipv6_codes(self._hashed), np.uint64(OVERFLOW_CODE))
        self._hash_order = np.argsort(hashes)
        self._hashes = hashes[self._hash_order]
        self._previous_shapes = self._shapes_gone_from(previous)

    @classmethod
    def of(
        cls, networks: Iterable[IPv4Network | IPv6Network], previous: PathTable | None = None
    ) -> "PrefixTable":
        rows = {4: bytearray(), 6: bytearray()}
        for network in networks:
            address = network.network_address.packed.ljust(16, b"\0")
            rows[network.version] += address + bytes([network.prefixlen])
        return cls(np.frombuffer(rows[4], ROUTE), np.frombuffer(rows[6], ROUTE), previous)

    def __len__(self) -> int:
        return self.ipv4_prefixes + self.ipv6_prefixes

    def __bool__(self) -> bool:
        return True

    @property
    def table_id(self) -> str:
        return self._table_id

    @property
    def codes(self) -> Array:
        """The code of every prefix and of both /0, sorted."""
        return self._codes

    def describe(self, codes: Array) -> Array:
        codes = np.ascontiguousarray(codes, "u8")
        prefixes = FixedLengths().describe(codes)
        places, found = _find(self._codes, codes)
        prefixes["shape"] = np.where(found, self._shapes[places], 0)
        old_codes, old_shapes = self._previous_shapes
        places, old = _find(old_codes, codes[~found])
        prefixes["shape"][~found] = np.where(old, old_shapes[places], 0)
        long = prefixes["length_code"] > IPV6_LENGTH_BASE + CODE_BITS
        rows = np.flatnonzero(long & (codes != np.uint64(OVERFLOW_CODE)))
        places, found = _find(self._hashes, codes[rows])
        routes = self._hashed[self._hash_order[places[found]]]
        prefixes["address"][rows[found]] = _addresses(routes)
        return prefixes

    def ipv4_lengths(self) -> Array:
        """For each of the 2^24 IPv4 /24s, the length of its prefix, or LONGER_INSIDE."""
        lengths = np.zeros(1 << 24, "u1")
        for length in range(1, 25):
            rows = self._ipv4_of_length(length) >> np.uint64(32 - length)
            lengths.reshape(1 << length, -1)[rows] = length
        for length in range(25, 33):
            lengths[self._ipv4_of_length(length) >> np.uint64(8)] = LONGER_INSIDE
        return lengths

    def long_ipv4_ranges(self) -> Array:
        """RANGEs from address 0, for a binary search in the /24s marked LONGER_INSIDE."""
        return _ranges(*self._long_ipv4())

    def ipv6_ranges(self) -> Array:
        """RANGEs from address 0, for a binary search."""
        return _ranges(self._ipv6, _ipv6_codes(self._ipv6))

    def _ipv4_of_length(self, length: int) -> Array:
        start, end = np.searchsorted(
            self._codes, np.array([length << CODE_BITS, length + 1 << CODE_BITS], "u8")
        )
        return np.asarray(self._codes[start:end] & np.uint64(0xFFFFFFFF))

    def _long_ipv4(self) -> tuple[Array, Array]:
        """Sorted routes and their codes: /0, those past /24, and a stand-in /24 around each."""
        start, end = np.searchsorted(
            self._codes, np.array([25 << CODE_BITS, 33 << CODE_BITS], "u8")
        )
        long = self._codes[start:end]
        blocks = np.unique(long & np.uint64(0xFFFFFF00))
        around = np.zeros(len(blocks), "u8")
        for length in range(1, 25):
            codes = blocks & np.uint64(-1 << 32 - length & 0xFFFFFFFF) | np.uint64(
                length << CODE_BITS
            )
            np.copyto(around, codes, where=_find(self._codes, codes)[1])
        zero = np.zeros(1, "u8")
        keys = np.concatenate([zero, blocks | np.uint64(24 << CODE_BITS), long])
        routes = _routes(keys << np.uint64(32), np.zeros_like(keys), keys >> np.uint64(CODE_BITS))
        order = np.argsort(_sortable(routes))
        return routes[order], np.concatenate([zero, around, long])[order]

    def _shapes_gone_from(self, previous: PathTable | None) -> tuple[Array, Array]:
        """The sorted codes and the shapes of carved prefixes that only `previous` has."""
        codes, shapes = np.zeros(0, "u8"), np.zeros(0, "u4")
        if isinstance(previous, PrefixTable):
            carved = np.flatnonzero(previous._shapes)
            gone = carved[~_find(self._codes, previous._codes[carved])[1]]
            codes, shapes = previous._codes[gone], previous._shapes[gone]
        return np.append(codes, np.uint64(OVERFLOW_CODE)), np.append(shapes, np.uint32(0))
