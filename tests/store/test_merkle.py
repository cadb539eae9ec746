import hashlib
import subprocess
import sys
from itertools import compress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from vpm.store import merkle
from vpm.store.errors import InvalidError

SEED = bytes(range(16))
marked_leaves = st.lists(st.tuples(st.binary(max_size=200), st.booleans()), min_size=1, max_size=70)


def sha256(data):
    return hashlib.sha256(data).digest()


def tree_hash(entries):
    """MTH of RFC 9162, section 2.1.1."""
    if len(entries) < 2:
        return sha256(b"\0" + entries[0] if entries else b"")
    left = 1 << (len(entries) - 1).bit_length() - 1
    return sha256(b"\1" + tree_hash(entries[:left]) + tree_hash(entries[left:]))


def plain_root(seed, leaves, shuffled=False):
    entries = []
    for i, leaf in enumerate(leaves):
        drawn = sha256(seed + i.to_bytes(4))
        entries.append(drawn[:16] + leaf)
        place = int.from_bytes(drawn[16:20]) % (i + 1) if shuffled else i
        entries[i], entries[place] = entries[place], entries[i]
    return tree_hash(entries)


@given(st.binary(min_size=16, max_size=16), st.lists(st.binary(max_size=200), max_size=70))
def test_root_equals_the_plain_twin(seed, leaves):
    for shuffled in False, True:
        assert merkle.root(seed, leaves, shuffled) == plain_root(seed, leaves, shuffled)


def test_every_leaf_length_hashes_right():
    leaves = [bytes(range(256))[:size] for size in range(257)] + [b"long" * 50_000]
    assert merkle.root(SEED, leaves) == plain_root(SEED, leaves)


def test_the_portable_hash_agrees():
    script = (
        "import runpy, sys; from vpm.protocol import native\n"
        "native.load('merkle').merkle_use_portable_hash()\n"
        "runpy.run_path(sys.argv[1])['test_every_leaf_length_hashes_right']()"
    )
    subprocess.run([sys.executable, "-c", script, str(Path(__file__))], check=True)


@given(marked_leaves, st.booleans())
def test_a_proof_leads_to_the_root_and_holds_no_other_salt(marked, shuffled):
    leaves, chosen = zip(*marked, strict=True)
    proof, given = merkle.prove(SEED, leaves, chosen, shuffled)
    assert sorted(given) == sorted(compress(leaves, chosen))
    assert merkle.proven_root(proof, given) == plain_root(SEED, leaves, shuffled)
    for index, shown in enumerate(chosen):
        assert (sha256(SEED + index.to_bytes(4))[:16] in b"".join(proof)) == shown


@given(st.lists(st.integers(0, 3), max_size=80).map(bytes), st.integers(0, 5), st.integers(0, 40))
def test_only_steps_that_make_one_tree_are_run(steps, shown, hidden):
    depths = [sum(-1 if step == 2 else 1 for step in steps[: i + 1]) for i in range(len(steps))]
    counts = [steps.count(step) for step in (0, 1, 3)]
    tree = (
        counts == [shown, hidden, 0] and depths[-1:] == [1] and 0 < min(depths) <= max(depths) <= 32
    )
    proof = merkle.Proof(steps, bytes(32 * hidden), bytes(16 * shown))
    if tree:
        assert len(merkle.proven_root(proof, [b"leaf"] * shown)) == 32
    else:
        with pytest.raises(InvalidError):
            merkle.proven_root(proof, [b"leaf"] * shown)


def test_a_proof_deeper_than_any_tree_is_refused():
    depth = 100_000
    with pytest.raises(InvalidError):
        merkle.proven_root(
            merkle.Proof(b"\1" * depth + b"\2" * (depth - 1), bytes(32 * depth), b""), []
        )
