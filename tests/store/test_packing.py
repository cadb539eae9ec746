"""Packed contents keep their leaves and disclosure by path, and cannot expand without limit."""

import tracemalloc
from functools import cache

import msgspec
import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from support.batches import SECOND, batch
from support.specification import unpacked
from vpm.lab import sim
from vpm.protocol.batch import Hop
from vpm.store import packing
from vpm.store.envelope import NO_PREVIOUS
from vpm.store.errors import InvalidError
from vpm.store.keys import Signer
from vpm.store.record import disclose, open_content, seal, to_batch

SIGNER = Signer()


@cache
def busy_batch():
    stream = sim.mix(np.random.default_rng(1), 8, 5000, paths=500, ipv6=0.3).stream
    held = sim.observe(stream, Hop(hop_id=1, tick_ns=2 * SECOND)).held
    return max(held, key=lambda each: len(each.leaves))


def test_real_leaves_come_back_and_their_paths_take_under_half_the_room():
    leaves = busy_batch().leaves
    columns = packing.pack(leaves)
    assert packing.unpack(columns) == list(unpacked(columns)) == leaves
    assert columns.long_sizes
    assert sum(map(len, columns[:-1])) < (sum(map(len, leaves)) - len(columns.bodies)) / 2


@given(st.lists(st.binary(max_size=50), max_size=5))
def test_any_bytes_come_back_among_them(strangers):
    leaves = [*strangers, *busy_batch().leaves, *strangers]
    columns = packing.pack(leaves)
    assert packing.unpack(columns) == leaves if columns else min(map(len, strangers)) < 2


def test_a_packed_batch_is_disclosed_by_path_in_an_order_that_tells_nothing():
    leaves = busy_batch().leaves
    envelope, content = seal(SIGNER, 0, NO_PREVIOUS, busy_batch())
    assert len(content) < sum(map(len, leaves))
    chosen = [place < 40 for place in range(len(leaves))]
    part = disclose(SIGNER, envelope, open_content(envelope, content), chosen, ())
    shown = to_batch(envelope, open_content(envelope, part)).leaves
    assert sorted(shown) == sorted(leaves[:40])
    assert shown != leaves[:40]
    assert not any(leaf[-8:] in part for leaf in leaves[40:])


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_no_leaf(place, change):
    envelope, content = seal(SIGNER, 0, NO_PREVIOUS, busy_batch())
    changed = bytearray(content)
    changed[place % 1500] ^= change
    try:
        leaves = open_content(envelope, bytes(changed)).leaves
    except InvalidError:
        return
    assert leaves == busy_batch().leaves


def repeated(count, head, bodies=b""):
    """Well-formed columns of so many equal leaves."""
    sizes = len(bodies) // count
    of_each = [zstandard.compress(bytes([byte]) * count) for byte in (0, head, head - 1, 0, sizes)]
    return packing.Columns(*of_each, zstandard.compress(b""), b"", bodies)


@pytest.mark.parametrize(
    "columns",
    [
        repeated(1 << 20, 2),
        repeated(1000, 39, bytes(2000)),
        repeated(8, 2)._replace(fresh=zstandard.compress(bytes(1 << 26))),
        repeated(8, 2)._replace(
            flags=zstandard.ZstdCompressor(write_content_size=False).compress(bytes(1 << 26))
        ),
    ],
    ids=["leaves", "heads", "a frame", "a frame of no stated size"],
)
def test_a_bomb_is_refused_before_it_takes_memory(columns):
    assert packing.unpack(repeated(1000, 6, bytes(2000))) == [bytes(8)] * 1000
    tracemalloc.start()
    with pytest.raises(InvalidError, match="beyond the format's limit"):
        packing.unpack(columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


EMPTY, EIGHT = zstandard.compress(b""), zstandard.compress(bytes(8))
SKIPPABLE = bytes.fromhex("502a4d18 01000000 00")
# One that says it is empty, and holds 8 MB in blocks of one repeated byte.
NOT_EMPTY = EMPTY[:-3] + bytes.fromhex("020010 00") * 64 + EMPTY[-3:]


@pytest.mark.parametrize(("name", "frame"), [("fresh", EMPTY), ("flags", EIGHT)])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda frame: frame + b"\0",
        lambda frame: frame + EMPTY,
        lambda frame: EMPTY + frame,
        lambda frame: frame + SKIPPABLE,
        lambda frame: SKIPPABLE + frame,
        lambda frame: frame[:-1],
        lambda frame: SKIPPABLE,
        lambda frame: NOT_EMPTY,
        lambda frame: b"",
    ],
)
def test_a_column_is_exactly_one_frame(name, frame, spoil):
    sound = repeated(8, 2)._replace(**{name: frame})
    with pytest.raises(InvalidError, match="malformed"):
        packing.unpack(sound._replace(**{name: spoil(frame)}))
    assert packing.unpack(sound) == [bytes(2)] * 8


def test_leaves_that_pack_too_well_are_stored_as_they_are():
    written = batch(0, [bytes([0, 192, *[0] * 16, 192, *[0] * 16])] * 1000, tick_ns=SECOND)
    envelope, content = seal(SIGNER, 0, NO_PREVIOUS, written)
    assert open_content(envelope, content).leaves == written.leaves


def test_format_1_is_never_packed():
    envelope, content = seal(SIGNER, 0, NO_PREVIOUS, batch(0, busy_batch().leaves))
    tag, seed, leaves = msgspec.msgpack.decode(content)
    assert (tag, leaves) == (0, busy_batch().leaves)
    with pytest.raises(InvalidError, match="format 1"):
        open_content(envelope, msgspec.msgpack.encode([2, seed, packing.pack(leaves)]))
