"""RFC 9162 Merkle trees over salted leaves, whole or pruned."""

import hashlib
from collections.abc import Sequence
from ctypes import CDLL, c_int, c_size_t, c_void_p, create_string_buffer
from functools import cache
from typing import NamedTuple

import numpy as np

from vpm.protocol import native
from vpm.protocol.arrays import address
from vpm.protocol.leaves import Leaves
from vpm.protocol.records import Array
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
    data, size = c_void_p, c_size_t
    for name, result, arguments in (
        ("salts", None, [data, size, c_int, data, data]),
        ("hash_leaves", None, [data, data, data, size, data]),
        ("tree", None, [data, data, data, size, c_int, data, data]),
        ("prune", size, [data, data, size, data, data]),
        ("fold", c_int, [data, size, data, size, data, size, data]),
    ):
        function = getattr(library, f"merkle_{name}")
        function.restype, function.argtypes = result, arguments
    return library


def _hash_leaves(salts: bytes, leaves: Sequence[bytes]) -> Array:
    hashes = np.empty(len(leaves), f"V{HASH_BYTES}")
    flat = Leaves.of(leaves)
    _library().merkle_hash_leaves(
        salts, flat.data, address(flat.sizes), len(leaves), address(hashes)
    )
    return hashes


def _checked(seed: bytes) -> bytes:
    if len(seed) != SALT_BYTES:
        raise InvalidError("its seed has the wrong length")
    return seed


def _entries(seed: bytes, leaves: Sequence[bytes], shuffled: bool) -> tuple[bytes, Array, Array]:
    """The salts, the leaves' numbers in the order of the tree, and their hashes in that order."""
    room, order = create_string_buffer(len(leaves) * SALT_BYTES), np.empty(len(leaves), "u4")
    _library().merkle_salts(_checked(seed), len(leaves), shuffled, room, address(order))
    salts = room.raw
    return salts, order, _hash_leaves(salts, leaves).take(order)


def root(seed: bytes, leaves: Sequence[bytes], shuffled: bool = False) -> bytes:
    if not leaves:
        return hashlib.sha256().digest()
    flat, count = Leaves.of(leaves), len(leaves)
    hashes, room = np.empty(count * HASH_BYTES, "u1"), np.empty(count * (SALT_BYTES + 8), "u1")
    _library().merkle_tree(
        *(_checked(seed), flat.data, address(flat.sizes), count, shuffled),
        *(address(room), address(hashes)),
    )
    return hashes[:HASH_BYTES].tobytes()


def prove(
    seed: bytes, leaves: Sequence[bytes], chosen: Sequence[bool], shuffled: bool = False
) -> tuple[Proof, list[bytes]]:
    """Proves the chosen ones of one or more leaves, and gives those in the order of the tree."""
    count = len(leaves)
    if not count or len(chosen) != count:
        raise ValueError("a proof needs one choice for each of one or more leaves")
    salts, order, hashes = _entries(seed, leaves, shuffled)
    wanted = np.array(chosen, bool)[order]
    steps, hidden = create_string_buffer(2 * count), create_string_buffer(count * HASH_BYTES)
    used = _library().merkle_prune(address(hashes), wanted.tobytes(), count, steps, hidden)
    shape, shown = steps.raw[:used], order[wanted].tolist()
    proof = Proof(
        shape,
        hidden.raw[: shape.count(_STEP_HASH) * HASH_BYTES],
        b"".join(salts[i * SALT_BYTES : (i + 1) * SALT_BYTES] for i in shown),
    )
    return proof, [leaves[i] for i in shown]


def proven_root(proof: Proof, leaves: Sequence[bytes]) -> bytes:
    hidden, rest = divmod(len(proof.hashes), HASH_BYTES)
    if rest or len(proof.salts) != len(leaves) * SALT_BYTES:
        raise InvalidError("its proof has the wrong length")
    shown, result = _hash_leaves(proof.salts, leaves), create_string_buffer(HASH_BYTES)
    if not _library().merkle_fold(
        proof.steps, len(proof.steps), address(shown), len(leaves), proof.hashes, hidden, result
    ):
        raise InvalidError("its proof is not a tree")
    return result.raw
