"""Files that every release must open, and a second reader, from docs/reference/store-format.md."""

import base64
import hashlib
import io
import json
import shutil
from pathlib import Path

import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from support.batches import EPOCH, SECOND, batch, write_store
from support.contents import contents
from vpm.cli import main
from vpm.store import load_keyring, open_source

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


@pytest.fixture
def v1(tmp_path):
    # A copy, since SQLite puts its log files beside a database.
    return shutil.copytree(V1, tmp_path / "v1")


def only_known(found, pinned):
    """Later releases may add fields, but change none."""
    if isinstance(pinned, dict):
        return {key: only_known(found[key], value) for key, value in pinned.items()}
    if isinstance(pinned, list):
        return [only_known(*pair) for pair in zip(found, pinned, strict=True)]
    return found


@pytest.mark.parametrize(
    ("name", "pinned_as", "packets"),
    [
        ("store", "whole.vpm", 1200),
        ("whole.vpm", "whole.vpm", 1200),
        ("partial.vpm", "partial.vpm", 600),
    ],
)
def test_the_whole_content_is_as_pinned(v1, name, pinned_as, packets):
    lines = map(json.loads, (v1 / "contents.jsonl").read_text().splitlines())
    pinned = [each for file, each in lines if file == pinned_as]
    source = open_source(v1 / name, load_keyring([v1 / "X.card"]))
    found = contents(source)
    assert (only_known(found, pinned), source.problems()) == (pinned, [])
    paths = [path for each in found for path in each["receipts"]]
    assert sum(each["packets"] for path in paths for each in path["aggregates"]) == packets


def test_the_store_exports_to_the_same_bytes_and_takes_more_batches(v1):
    assert main(["export", str(v1 / "store"), "--out", str(v1 / "again")]) == 0
    assert (v1 / "again").read_bytes() == (v1 / "whole.vpm").read_bytes()
    write_store(v1 / "store", [batch(0, hop_id=4, run_ns=EPOCH + 99 * SECOND)])
    *_, old, new = open_source(v1 / "store").envelopes()
    assert new.previous == old.hash


def sha256(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


def check_signature(keys, key, signature, message):
    assert base64.b64encode(key).decode() in keys
    Ed25519PublicKey.from_public_bytes(key).verify(signature, message)


def tree(hashes):
    if len(hashes) < 2:
        return hashes[0] if hashes else sha256()
    left = 1 << (len(hashes) - 1).bit_length() - 1
    return sha256(b"\1", tree(hashes[:left]), tree(hashes[left:]))


def root_of(content, envelope_hash, card):
    if content[0] == 0:
        _, seed, leaves = content
        salts = (sha256(seed, index.to_bytes(4))[:16] for index in range(len(leaves)))
        return tree([sha256(b"\0", *pair) for pair in zip(salts, leaves, strict=True)])
    _, steps, hashes, salts, leaves, scope, key, signature = content
    statement = b"VPM scope\0" + envelope_hash + sha256(steps) + sha256(scope)
    check_signature(card["keys"], key, signature, statement)
    hashes, salts, leaves, stack = io.BytesIO(hashes), io.BytesIO(salts), iter(leaves), []
    for step in steps:
        if step == 2:
            stack[-2:] = [sha256(b"\1", *stack[-2:])]
        else:
            stack.append(hashes.read(32) if step else sha256(b"\0", salts.read(16), next(leaves)))
    [root] = stack
    return root


@pytest.mark.parametrize("name", ["whole.vpm", "partial.vpm"])
def test_the_specification_is_enough_to_check_an_export(name):
    data, card = (V1 / name).read_bytes(), json.loads((V1 / "X.card").read_text())
    file, previous, sequence = io.BytesIO(data), bytes(32), 0
    assert file.read(8) == bytes.fromhex("89 56 50 4d 0d 0a 00 01")
    while envelope := file.read(int.from_bytes(file.read(4))):
        content = msgspec.msgpack.decode(file.read(int.from_bytes(file.read(4))))
        body, signature = envelope[:-64], envelope[-64:]
        hop_id = msgspec.msgpack.decode(body[105:])["hop"]["hop_id"]
        [keys] = [hop["keys"] for hop in card["hops"] if hop["hop"] == hop_id]
        check_signature(keys, body[1:33], signature, b"VPM batch\0" + body)
        assert (body[0], int.from_bytes(body[33:41]), body[41:73]) == (1, sequence, previous)
        previous, sequence = sha256(body), sequence + 1
        assert root_of(content, previous, card) == body[73:105]
    assert sequence == 3
    assert file.read() == sha256(data[:-32])
