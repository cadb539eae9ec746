"""A batch as it is stored and sent: an envelope, and all of its leaves or a proven part of them."""

import hashlib
import ipaddress
import secrets
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from vpm.protocol.batch import MAX_BATCH_BYTES, MAX_LEAVES, Batch, Header, Scope
from vpm.protocol.leaves import Leaves
from vpm.store import merkle, packing
from vpm.store.codec import decode
from vpm.store.envelope import Envelope, sign_envelope
from vpm.store.errors import InvalidError
from vpm.store.keys import Signer, check_signature

# Room for the framing of MAX_LEAVES leaves.
MAX_CONTENT_BYTES = MAX_BATCH_BYTES + (8 << 20)
MAX_SCOPE = 1 << 18

_SCOPE_LABEL = b"VPM scope\0"
_Leaves = Annotated[list[bytes], Meta(max_length=MAX_LEAVES)]
_Prefix = Annotated[str, Meta(max_length=43)]


class Record(NamedTuple):
    envelope: bytes
    content: bytes


class Whole(NamedTuple):
    seed: bytes
    leaves: Sequence[bytes]


class _Plain(msgspec.Struct, array_like=True, forbid_unknown_fields=True, tag=0):
    seed: bytes
    leaves: _Leaves


class Part(msgspec.Struct, array_like=True, forbid_unknown_fields=True, tag=1):
    steps: Annotated[bytes, Meta(max_length=2 * MAX_LEAVES)]
    hashes: bytes
    salts: bytes
    leaves: _Leaves
    # The domain's word that it left out no leaf inside this encoded Scope.
    scope: bytes
    key: bytes
    signature: bytes


class _Packed(msgspec.Struct, array_like=True, forbid_unknown_fields=True, tag=2):
    """A Whole of format 2, in fewer bytes."""

    seed: bytes
    columns: packing.Columns


_CONTENT: msgspec.msgpack.Decoder[_Plain | Part | _Packed] = msgspec.msgpack.Decoder(
    _Plain | Part | _Packed
)
_SCOPE: msgspec.msgpack.Decoder[Scope] = msgspec.msgpack.Decoder(
    Annotated[tuple[tuple[_Prefix, _Prefix], ...], Meta(max_length=MAX_SCOPE)]
)


def _is_shuffled(header: Header) -> bool:
    """Format 2's leaves are sorted, so in their order a proof would count the paths between two."""
    return header.hop.format > 1


def seal(signer: Signer, sequence: int, previous: bytes, batch: Batch) -> tuple[Envelope, bytes]:
    """A batch's envelope and content."""
    leaves = Leaves.of(batch.leaves)
    seed = secrets.token_bytes(merkle.SALT_BYTES) if leaves else b""
    columns = packing.pack(leaves) if batch.header.hop.format > 1 else None
    content = msgspec.msgpack.encode(
        _Packed(seed, columns) if columns else _Plain(seed, list(leaves))
    )
    if len(leaves) > MAX_LEAVES or len(content) > MAX_CONTENT_BYTES or batch.scope is not None:
        raise ValueError("only a whole batch within the format's limits can be signed")
    root = merkle.root(seed, leaves, _is_shuffled(batch.header))
    return sign_envelope(signer, sequence, previous, root, batch.header), content


def _statement(envelope: Envelope, steps: bytes, scope: bytes) -> bytes:
    # The steps fix which leaves were shown, so that nobody can drop one and keep the statement.
    return envelope.hash + hashlib.sha256(steps).digest() + hashlib.sha256(scope).digest()


def disclose(
    signer: Signer, envelope: Envelope, whole: Whole, chosen: Sequence[bool], scope: Scope
) -> bytes:
    """Content that shows only the chosen leaves."""
    proof, shown = merkle.prove(whole.seed, whole.leaves, chosen, _is_shuffled(envelope.header))
    encoded = msgspec.msgpack.encode(scope)
    signature = signer.sign(_SCOPE_LABEL, _statement(envelope, proof.steps, encoded))
    return msgspec.msgpack.encode(Part(*proof, shown, encoded, signer.public, signature))


def unchecked_content(envelope: Envelope, raw: bytes) -> Whole | Part:
    content = decode(_CONTENT, raw)
    if isinstance(content, _Packed):
        if envelope.header.hop.format == 1:
            raise InvalidError("its receipts are packed, which format 1 does not allow")
        return Whole(content.seed, packing.unpack(content.columns))
    return (
        Whole(content.seed, Leaves.of(content.leaves)) if isinstance(content, _Plain) else content
    )


def open_content(envelope: Envelope, raw: bytes) -> Whole | Part:
    check_content(envelope, content := unchecked_content(envelope, raw))
    return content


def check_content(envelope: Envelope, content: Whole | Part) -> None:
    if isinstance(content, Whole):
        if content.seed and not content.leaves:
            raise InvalidError("it has a seed but no leaves")
        root = merkle.root(content.seed, content.leaves, _is_shuffled(envelope.header))
    else:
        statement = _statement(envelope, content.steps, content.scope)
        check_signature(content.key, content.signature, _SCOPE_LABEL, statement)
        proof = merkle.Proof(content.steps, content.hashes, content.salts)
        root = merkle.proven_root(proof, content.leaves)
    if root != envelope.root:
        raise InvalidError("its receipts are not the ones that were signed")


@lru_cache(maxsize=MAX_SCOPE)
def _is_prefix(text: str) -> bool:
    try:
        ipaddress.ip_network(text)
    except ValueError:
        return False
    return "/" in text and "%" not in text


def to_batch(envelope: Envelope, content: Whole | Part) -> Batch:
    scope = decode(_SCOPE, content.scope) if isinstance(content, Part) else None
    if scope and not all(_is_prefix(src) and _is_prefix(dst) for src, dst in scope):
        raise InvalidError("its scope holds something that is not a prefix")
    return Batch(envelope.header, content.leaves, envelope.sequence, scope)
