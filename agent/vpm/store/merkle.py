"""RFC 9162 Merkle trees over salted leaves, whole or pruned."""

import hashlib
from array import array
from collections.abc import Sequence
from ctypes import CDLL, Array, c_char, c_char_p, c_int, c_size_t, create_string_buffer
from functools import cache
from typing import NamedTuple

from vpm.protocol import native
from vpm.store.errors import InvalidError

HASH_BYTES = 32
SALT_BYTES = 16
_STEP_HASH = 1


class Proof(NamedTuple):
    """The tree in postfix order, with each subtree that holds no shown leaf cut to its hash."""

    steps: bytes
    hashes: bytes
    salts: bytes


@cache
def _library() -> CDLL:
    library = native.load("merkle")
    data, size = c_char_p, c_size_t
    for name, result, arguments in (
        ("salts", None, [data, size, data]),
        ("hash_leaves", None, [data, data, data, size, data]),
        ("root", None, [data, size]),
        ("prune", size, [data, data, size, data, data]),
        ("fold", c_int, [data, size, data, size, data, size, data]),
    ):
        function = getattr(library, f"merkle_{name}")
        function.restype, function.argtypes = result, arguments
    return library


def _salts(seed: bytes, count: int) -> bytes:
    if len(seed) != SALT_BYTES:
        raise InvalidError("its seed has the wrong length")
    salts = create_string_buffer(count * SALT_BYTES)
    _library().merkle_salts(seed, count, salts)
    return salts.raw


def _hash_leaves(salts: bytes, leaves: Sequence[bytes]) -> Array[c_char]:
    hashes = create_string_buffer(len(leaves) * HASH_BYTES)
    lengths = array("I", map(len, leaves)).tobytes()
    _library().merkle_hash_leaves(salts, b"".join(leaves), lengths, len(leaves), hashes)
    return hashes


def root(seed: bytes, leaves: Sequence[bytes]) -> bytes:
    if not leaves:
        return hashlib.sha256().digest()
    hashes = _hash_leaves(_salts(seed, len(leaves)), leaves)
    _library().merkle_root(hashes, len(leaves))
    return bytes(memoryview(hashes)[:HASH_BYTES])


def prove(seed: bytes, leaves: Sequence[bytes], chosen: Sequence[bool]) -> Proof:
    """Proves the chosen ones of one or more leaves."""
    count = len(leaves)
    if not count or len(chosen) != count:
        raise ValueError("a proof needs one choice for each of one or more leaves")
    salts = _salts(seed, count)
    steps, hidden = create_string_buffer(2 * count), create_string_buffer(count * HASH_BYTES)
    used = _library().merkle_prune(_hash_leaves(salts, leaves), bytes(chosen), count, steps, hidden)
    shape = steps.raw[:used]
    return Proof(
        shape,
        hidden.raw[: shape.count(_STEP_HASH) * HASH_BYTES],
        b"".join(salts[i * SALT_BYTES : (i + 1) * SALT_BYTES] for i in range(count) if chosen[i]),
    )


def proven_root(proof: Proof, leaves: Sequence[bytes]) -> bytes:
    hidden, rest = divmod(len(proof.hashes), HASH_BYTES)
    if rest or len(proof.salts) != len(leaves) * SALT_BYTES:
        raise InvalidError("its proof has the wrong length")
    shown, result = _hash_leaves(proof.salts, leaves), create_string_buffer(HASH_BYTES)
    if not _library().merkle_fold(
        proof.steps, len(proof.steps), shown, len(leaves), proof.hashes, hidden, result
    ):
        raise InvalidError("its proof is not a tree")
    return result.raw
