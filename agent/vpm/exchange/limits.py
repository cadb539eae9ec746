"""What either end of an exchange will put up with."""

from dataclasses import dataclass

from vpm.store.envelope import MAX_ENVELOPE_BYTES
from vpm.store.record import MAX_CONTENT_BYTES

DEFAULT_PORT = 9478
MORE_HEADER = "VPM-More"

# A page ends with the record that takes it past either of these.
PAGE_BYTES = 4 << 20
PAGE_RECORDS = 1024
MAX_REPLY_BYTES = PAGE_BYTES + MAX_ENVELOPE_BYTES + MAX_CONTENT_BYTES + (1 << 16)
MAX_NOTICE_BYTES = 8 << 20
MAX_EVIDENCE_BYTES = 256 << 20


@dataclass(frozen=True)
class Limits:
    handshake_s: float = 5
    request_s: float = 10
    reply_s: float = 30
    # A body gets `request_s`, and one more second for each of these that has arrived.
    bytes_per_s: int = 100_000
    connections: int = 256
    handshakes_per_address: int = 64
    connections_per_peer: int = 8
