"""A second reader of exports, written from docs/reference/store-format.md alone."""

import base64
import hashlib
import io

import msgspec
import zstandard
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey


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


def unpacked(columns):
    *of_each, fresh = map(zstandard.decompress, columns[:6])
    fresh, long_sizes, bodies = map(iter, (fresh, *columns[6:]))
    head = bytearray(39)
    for flags, size, shared, step, body in zip(*of_each, strict=True):
        head[0], head[shared] = flags, (head[shared] + step) % 256
        head[shared + 1 : size] = [next(fresh) for _ in range(shared + 1, size)]
        body = int.from_bytes([next(long_sizes) for _ in range(4)]) if body == 255 else body
        yield bytes(head[:size]) + bytes(next(bodies) for _ in range(body))


def root_of(content, envelope_hash, card, shuffled=False):
    if content[0] != 1:
        kind, seed, leaves = content
        hashes = []
        for i, leaf in enumerate(unpacked(leaves) if kind == 2 else leaves):
            drawn = sha256(seed, i.to_bytes(4))
            hashes.append(sha256(b"\0", drawn[:16], leaf))
            place = int.from_bytes(drawn[16:20]) % (i + 1) if shuffled else i
            hashes[i], hashes[place] = hashes[place], hashes[i]
        return tree(hashes)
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


def records_of(export, card):
    """Checks a whole chain. Gives each record's signed body, that body's hash, and its content."""
    data = export.read_bytes()
    file, previous, sequence = io.BytesIO(data), bytes(32), 0
    assert file.read(8) == bytes.fromhex("89 56 50 4d 0d 0a 00 01")
    while envelope := file.read(int.from_bytes(file.read(4))):
        content = msgspec.msgpack.decode(file.read(int.from_bytes(file.read(4))))
        body, signature = envelope[:-64], envelope[-64:]
        hop_id = msgspec.msgpack.decode(body[105:])["hop"]["hop_id"]
        [keys] = [hop["keys"] for hop in card["hops"] if hop["hop"] == hop_id]
        check_signature(keys, body[1:33], signature, b"VPM batch\0" + body)
        assert (int.from_bytes(body[33:41]), body[41:73]) == (sequence, previous)
        previous, sequence = sha256(body), sequence + 1
        yield body, previous, content
    assert file.read() == sha256(data[:-32])
