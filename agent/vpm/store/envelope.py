"""The signed part of a batch: its place in the chain, its header and its Merkle root."""

import hashlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from vpm.protocol.batch import ClockState, Header
from vpm.store.codec import decode
from vpm.store.errors import InvalidError
from vpm.store.keys import SIGNATURE_BYTES, Signer, check_signature

VERSIONS = (1, 2)
MAX_ENVELOPE_BYTES = 1 << 20
MAX_SEQUENCE = 1 << 62
NO_PREVIOUS = bytes(32)

_LABEL = b"VPM batch\0"
_FIXED = struct.Struct(">B32sQ32s32s")
_HEADER = msgspec.msgpack.Decoder(Header)


@dataclass(frozen=True)
class Envelope:
    raw: bytes
    key: bytes
    sequence: int
    previous: bytes
    root: bytes
    header: Header

    @property
    def hash(self) -> bytes:
        return envelope_hash(self.raw)


def envelope_hash(raw: bytes) -> bytes:
    # Without the signature, so that two signatures of the same words are not two histories.
    return hashlib.sha256(raw[:-SIGNATURE_BYTES]).digest()


def claimed_sequence(raw: bytes) -> int:
    """Unchecked, and -1 if there is none."""
    return int(_FIXED.unpack_from(raw)[2]) if len(raw) >= _FIXED.size else -1


def sign_envelope(
    signer: Signer, sequence: int, previous: bytes, root: bytes, header: Header
) -> Envelope:
    body = _FIXED.pack(header.hop.format, signer.public, sequence, previous, root)
    fields = msgspec.structs.asdict(header)
    if header.hop.format == 1:
        fields["hop"] = header.hop.format_1_fields()
        del fields["waiting_ns"], fields["clock"], fields["link_gaps"], fields["bypasses"]
    body += msgspec.msgpack.encode(fields)
    raw = body + signer.sign(_LABEL, body)
    return Envelope(raw, signer.public, sequence, previous, root, header)


def open_envelope(raw: bytes, *, already_checked: bool = False) -> Envelope:
    """Checks the signature against the key inside. Whose key that is, a Keyring says."""
    if not _FIXED.size + SIGNATURE_BYTES < len(raw) <= MAX_ENVELOPE_BYTES:
        raise InvalidError("its envelope has an impossible size")
    version, key, sequence, previous, root = _FIXED.unpack_from(raw)
    if version not in VERSIONS:
        raise InvalidError(f"it has format version {version}, and this release reads 1 and 2")
    body = raw[:-SIGNATURE_BYTES]
    if not already_checked:
        check_signature(key, raw[-SIGNATURE_BYTES:], _LABEL, body)
    if sequence > MAX_SEQUENCE:
        raise InvalidError("its sequence number is out of range")
    header = decode(_HEADER, body[_FIXED.size :])
    # Or a reader of format 1 alone would take the same signed bytes to say something else.
    if header.hop.format != version or (version == 1 and _is_later(header)):
        raise InvalidError(f"its header is not of format {version}")
    return Envelope(raw, key, sequence, previous, root, header)


def _is_later(header: Header) -> bool:
    later = header.hop != header.hop.in_format_1() or header.clock != ClockState()
    return later or bool(header.link_gaps or header.waiting_ns) or header.bypasses is not None


def contradict(one: Envelope, other: Envelope) -> bool:
    """Whether no honest HOP could have signed both.

    A store that was wiped or restored from a backup uses sequence numbers again, but in a new run
    and for a later period, so a shared number alone proves nothing.
    """
    first, second = sorted((one, other), key=lambda envelope: envelope.sequence)
    a, b = first.header, second.header
    if a.hop.hop_id != b.hop.hop_id or first.hash == second.hash:
        return False
    same_run = a.run_ns == b.run_ns
    overlap = max(a.start_ns, b.start_ns) < min(a.end_ns, b.end_ns)
    if first.sequence == second.sequence:
        return same_run or overlap
    if second.sequence == first.sequence + 1 and second.previous == first.hash:
        return False
    return same_run and (overlap or second.sequence == first.sequence + 1)


def describe_fork(one: Envelope, other: Envelope) -> str:
    words = f"HOP {one.header.hop.hop_id} signed two histories at batch {other.sequence}"
    if one.header.replayed and other.header.replayed:
        return f"{words}, both from capture files, as when one is read again into an emptied store"
    return words


def first_contradiction(
    ones: Iterator[Envelope], others: Iterator[Envelope]
) -> tuple[Envelope, Envelope] | None:
    """Walks two histories side by side in time."""
    one, other = next(ones, None), next(others, None)
    while one and other:
        if contradict(one, other):
            return one, other
        if one.header.end_ns < other.header.end_ns:
            one = next(ones, None)
        else:
            other = next(others, None)
    return None
