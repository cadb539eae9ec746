"""An evidence file: one claim, and the signed batches that anyone can check it against."""

import hashlib
from typing import Annotated

import msgspec
from msgspec import Meta

from vpm.exchange.prefixes import Pair, path_of
from vpm.protocol.batch import HopId, Time
from vpm.store.codec import decode
from vpm.store.errors import InvalidError
from vpm.store.source import ExportSource

MAGIC = b"\x89VPE\r\n\x00\x01"
_CHECKSUM_BYTES = 32
MAX_HOPS = 1024
_Prefix = Annotated[str, Meta(max_length=64)]


class Claim(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An inconsistency in its finder's words. Only running the verifier again proves it."""

    from_hop: HopId = msgspec.field(name="from")
    to_hop: HopId = msgspec.field(name="to")
    kind: Annotated[str, Meta(pattern=r"\A[a-z-]{1,32}\Z")]
    path: tuple[_Prefix, _Prefix] | None
    start_ns: Time
    end_ns: Time
    message: Annotated[str, Meta(max_length=1000)]
    # Where it rests on the receipts of more than those two HOPs, all of them.
    hops: Annotated[tuple[HopId, ...], Meta(max_length=MAX_HOPS)] = ()

    @property
    def concerned(self) -> list[int]:
        """Each HOP once, upstream first."""
        return list(dict.fromkeys((self.from_hop, self.to_hop, *self.hops)))

    @property
    def where(self) -> str:
        if len(self.concerned) == 1:
            return f"at HOP {self.from_hop}"
        if self.hops:
            return f"among HOPs {', '.join(map(str, self.hops))}"
        return f"between HOPs {self.from_hop} and {self.to_hop}"


class Evidence(msgspec.Struct, frozen=True):
    claim: Claim
    # One export for each HOP, in path order.
    exports: Annotated[tuple[bytes, ...], Meta(max_length=MAX_HOPS)] = ()
    # For a fork, the two envelopes that contradict each other.
    envelopes: Annotated[tuple[bytes, ...], Meta(max_length=2)] = ()


_EVIDENCE = msgspec.msgpack.Decoder(Evidence)


def encode_evidence(evidence: Evidence) -> bytes:
    body = MAGIC + msgspec.msgpack.encode(evidence)
    return body + hashlib.sha256(body).digest()


def decode_evidence(raw: bytes) -> Evidence:
    body = raw[:-_CHECKSUM_BYTES]
    if not body.startswith(MAGIC):
        raise InvalidError("it does not start as a VPM evidence file does")
    if hashlib.sha256(body).digest() != raw[-_CHECKSUM_BYTES:]:
        raise InvalidError("it was changed or cut short")
    return decode(_EVIDENCE, body[len(MAGIC) :])


def hops_with_receipts(evidence: Evidence) -> set[int]:
    return {
        batch.header.hop.hop_id
        for raw in evidence.exports
        for batch in ExportSource("the enclosed receipts", raw).batches()
        if batch.leaves
    }


def paths_shown(evidence: Evidence) -> set[Pair | None]:
    return {
        path_of(leaf)
        for raw in evidence.exports
        for batch in ExportSource("the enclosed receipts", raw).batches()
        for leaf in batch.leaves
    }
