"""Writes a leaf from plain values, as the liars need and as the agent's writer is held to."""

from ipaddress import ip_network

from vpm.lab.leaves import format_1, format_2
from vpm.protocol.batch import Header
from vpm.protocol.facts import IPV6_LENGTH_BASE, OVERFLOW_LENGTH
from vpm.protocol.receipts import OVERFLOW_PREFIX, LeafFlag, PathReceipts


def _prefix(text: str) -> bytes:
    if text == OVERFLOW_PREFIX:
        return bytes([OVERFLOW_LENGTH])
    network = ip_network(text)
    code = network.prefixlen + (IPV6_LENGTH_BASE if network.version == 6 else 0)
    return bytes([code]) + network.network_address.packed[: (network.prefixlen + 7) // 8]


def encode(receipts: PathReceipts, header: Header) -> bytes:
    """The plain way to write a leaf: unlike the agent's, it lists overlapping windows in full."""
    path = receipts.path
    flags = (
        receipts.direction
        | LeafFlag.SHAPE * bool(path.shape)
        | LeafFlag.AGGREGATES * bool(receipts.aggregates)
        | LeafFlag.SAMPLES * bool(receipts.samples)
        | LeafFlag.EXTRAS * bool(receipts.thinned or receipts.head or receipts.tail)
        | LeafFlag.TICKS_OR_DOUBTS * bool(receipts.ticks or receipts.doubts)
        | LeafFlag.APART * bool(receipts.apart)
    )
    if header.hop.format == 1:
        body = format_1.body(receipts, header.start_ns // 1000)
    else:
        body = format_2.body(receipts, header)
    return b"".join(
        [
            bytes([flags]) + _prefix(path.src) + _prefix(path.dst),
            (path.shape % 2**32).to_bytes(4, "little") if path.shape else b"",
            bytes([receipts.apart]) if receipts.apart else b"",
            body,
        ]
    )
