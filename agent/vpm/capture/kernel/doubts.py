"""Turns packets that the agent is unsure of into Doubts."""

from collections.abc import Iterator
from ipaddress import ip_network

import numpy as np

from vpm.capture.kernel.watch import Network
from vpm.protocol.causes import Cause
from vpm.protocol.facts import IPV6_LENGTH_BASE
from vpm.protocol.records import (
    COUNT,
    DOUBTED,
    Array,
    Counts,
    Doubts,
    Event,
    Packets,
    PathTable,
)

# Past this many at once, every path is doubted.
_MOST_CHANGES = 64


def spans_of(rows: Array) -> Array:
    """One DOUBTED for each path of these RECORDs or COUNTs, of which there must be some."""
    rows = rows[np.lexsort((rows["dst"], rows["src"]))]
    first, last = ("first_ns", "last_ns") if rows.dtype == COUNT else ("time_ns", "time_ns")
    new_path = (rows["src"][1:] != rows["src"][:-1]) | (rows["dst"][1:] != rows["dst"][:-1])
    starts = np.flatnonzero(np.append(True, new_path))
    spans = np.empty(len(starts), DOUBTED)
    spans["src"], spans["dst"] = rows["src"][starts], rows["dst"][starts]
    spans["start_ns"] = np.minimum.reduceat(rows[first], starts)
    spans["end_ns"] = np.maximum.reduceat(rows[last], starts)
    return spans


class Renumbering:
    """From when the router gains or loses an address until the programs know, its packets may be
    taken for transit, or the reverse."""

    def __init__(self) -> None:
        self._networks: list[Network] = []
        self._until_ns = 0

    def note(self, networks: list[Network], known_ns: int) -> None:
        if networks:
            self._networks, self._until_ns = self._networks + networks, known_ns
        if len(self._networks) > _MOST_CHANGES:
            self._networks = [ip_network("0.0.0.0/0"), ip_network("::/0")]

    def passed(self, watermark_ns: int) -> None:
        if watermark_ns > self._until_ns:
            self._networks = []

    def doubts(self, event: Event, table: PathTable) -> Iterator[Doubts]:
        if not self._networks or not isinstance(event, Packets | Counts):
            return
        spans = spans_of(event.records if isinstance(event, Packets) else event.counts)
        touched = self._touch(table.describe(spans["src"])) | self._touch(
            table.describe(spans["dst"])
        )
        spans = spans[touched & (spans["start_ns"] <= self._until_ns)]
        if len(spans):
            spans["end_ns"] = np.minimum(spans["end_ns"], self._until_ns)
            yield Doubts(event.direction, Cause.ADDRESSES_CHANGED, spans)

    def _touch(self, prefixes: Array) -> Array:
        """Which PREFIXes overlap a changed network, as far as their first 64 bits tell."""
        high = prefixes["address"][:, :8].copy().view(">u8").ravel()
        is_ipv6 = prefixes["length_code"] >= IPV6_LENGTH_BASE
        lengths = prefixes["length_code"] - IPV6_LENGTH_BASE * is_ipv6
        touched = np.zeros(len(prefixes), bool)
        for network in self._networks:
            address = int.from_bytes(network.network_address.packed[:8].ljust(8, b"\0"))
            shared = np.minimum(lengths, min(network.prefixlen, 64)).astype("u8")
            alike = (high ^ np.uint64(address)) >> (np.uint64(64) - shared) == 0
            touched |= (is_ipv6 == (network.version == 6)) & (alike | (shared == 0))
        return touched
