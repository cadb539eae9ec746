"""The leaf format, and its reader against anything at all."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs
from vpm.lab import sim
from vpm.lab.leaves import encode
from vpm.protocol.batch import Header, Hop
from vpm.protocol.columns import MalformedLeaf
from vpm.protocol.receipts import (
    Aggregate,
    AggregateFlag,
    Cut,
    End,
    PathKey,
    PathReceipts,
    Sample,
    SampleFlag,
    Slot,
    decode,
    leaf_key,
    prefix_text,
)
from vpm.protocol.records import Direction, FixedLengths

HEADER = Header(
    hop=Hop(hop_id=1), table_id="", run_ns=0, part=0, start_ns=10**9, end_ns=0, settled_ns=0
)
TICKS = 0, 2 * 10**9


@cache
def real_leaves(tick_ns):
    stream = sim.generate(np.random.default_rng(1), 8, rate_pps=600, paths=3, duplicates=0.1)
    hop = Hop(
        hop_id=1, aggregate_size=20, sample_rate=0.1, reorder_window_ns=10**8, tick_ns=tick_ns
    )
    period = int(stream.time_ns[0]), int(stream.time_ns[-1]) + 1
    source = sim.observe(
        stream, hop, period=period, unrecorded=[(period[0] + 4 * 10**9, period[0] + 41 * 10**8)]
    )
    return [(leaf, batch.header) for batch in source.held for leaf in batch.leaves]


def test_the_example_in_the_docs():
    leaf = bytes.fromhex(
        "1a 18c61200 18c61300"
        "01 00 03 010000000000 020000000000 14 1e 06000000 0100 03"
        "ffffffffffff 0a 01 00 00 02000000 ffffffff"
        "01 14 04 010000000000"
    )
    expected = PathReceipts(
        direction=Direction.OUT,
        path=PathKey("198.18.0.0/24", "198.19.0.0/24"),
        aggregates=[
            Aggregate(
                first=1,
                last=2,
                first_ns=10**9 + 10_000,
                last_ns=10**9 + 40_000,
                packets=3,
                id_sum=6,
                sketch=(3, *[0] * 15),
                end=End.CUT,
                flags=AggregateFlag(0),
                cut=Cut(2**48 - 1, 10**9 + 45_000, before=(2,)),
            )
        ],
        samples=[Sample(1, 10**9 + 10_000, 4)],
        thinned=[],
    )
    assert decode(leaf, HEADER) == expected
    assert encode(expected, HEADER) == leaf


@pytest.mark.parametrize("tick_ns", TICKS)
def test_what_the_agent_writes_survives_the_plain_writer(tick_ns):
    leaves = real_leaves(tick_ns)
    for leaf, header in leaves:
        receipts = decode(leaf, header)
        assert decode(encode(receipts, header), header) == receipts
    found = [decode(*each) for each in leaves]
    assert all(any(getattr(each, part) for each in found) for part in ("head", "tail", "thinned"))
    assert sum(len(encode(decode(*each), each[1])) - len(each[0]) for each in leaves) > 0


@pytest.mark.parametrize("direction", [Direction.IN, Direction.UNKNOWN])
def test_format_2_holds_the_packets_of_a_mix_in_the_bits_of_the_plain_writer(direction):
    stream = sim.mix(np.random.default_rng(1), 12, 4000, paths=900, ipv6=0.3, copies=0.01).stream
    source = sim.observe(stream, Hop(hop_id=1, tick_ns=2 * 10**9), direction=direction)
    by_path, counted = defaultdict(list), 0
    for digest, time_ns, src, dst in stream.records.tolist():
        by_path[src, dst].append((time_ns // 1000 * 1000, digest >> 16))
    codes = np.array(list(by_path), "u8").ravel()
    names = map(prefix_text, FixedLengths().describe(codes))
    truth = {(next(names), next(names)): packets for packets in by_path.values()}
    for batch in source.held:
        for leaf in batch.leaves:
            receipts = decode(leaf, batch.header)
            assert encode(receipts, batch.header) == leaf
            packets = truth[receipts.path[:2]]
            short = {(time_ns, packet % 2**32) for time_ns, packet in packets}
            for each in receipts.samples:
                alone = each.flags & SampleFlag.FOR_ITSELF
                assert each[1::-1] in packets or (alone and each[1::-1] in short)
            for each in receipts.aggregates:
                tagged = direction and each.first_ns > batch.header.run_ns
                ids = [q % 2**32 for t, q in packets if each.first_ns <= t <= each.last_ns]
                sketch = np.bincount(np.array(ids) >> 6 & 15, minlength=16).tolist()
                assert (each.packets, each.last) == (len(ids), ids[-1])
                assert each.first == ids[0] % (2**12 if tagged and len(ids) > 2 else 2**32)
                assert (each.id_sum, list(each.sketch)) == (sum(ids) % 2**32, sketch)
                counted += each.packets
    assert counted == len(stream)


@pytest.mark.parametrize(
    "path",
    [("0.0.0.0/0", "198.18.0.129/32", 7), ("2001:db8::/33", "2001:db8::1/128", 0), ("*", "*", 0)],
)
def test_any_prefix_can_name_a_path(path):
    leaf = encode(PathReceipts(direction=Direction.IN, path=PathKey(*path)), HEADER)
    assert leaf_key(leaf) == (Direction.IN, path)
    assert decode(leaf, HEADER).path == path


@pytest.mark.parametrize("tick_ns", TICKS)
def test_no_part_of_a_leaf_is_a_leaf(tick_ns):
    leaf, header = real_leaves(tick_ns)[0]
    for broken in [*(leaf[:size] for size in range(0, len(leaf), 7)), leaf + b"\0"]:
        with pytest.raises(MalformedLeaf):
            decode(broken, header)


@settings(max_examples=400)
@given(
    st.sampled_from(TICKS),
    st.integers(0, 100),
    st.lists(st.tuples(st.integers(0, 300), st.binary(max_size=9)), max_size=4),
)
def test_a_changed_leaf_is_refused_or_means_something(tick_ns, index, changes):
    leaf, header = real_leaves(tick_ns)[index % len(real_leaves(tick_ns))]
    changed = bytearray(leaf)
    for at, new in changes:
        changed[at : at + len(new)] = new
    with suppress(MalformedLeaf):
        receipts = decode(bytes(changed), header)
        assert decode(encode(receipts, header), header) == receipts


@pytest.mark.parametrize("size", [3, 127, 128, 129, 3000])
@pytest.mark.parametrize("spread", [2**8, 2**27, 2**32])
def test_a_long_list_comes_back_however_far_apart_its_ids_are(size, spread):
    header, rng = (
        structs.replace(HEADER, hop=Hop(hop_id=1, tick_ns=10**9)),
        np.random.default_rng(1),
    )
    drawn = rng.integers(spread, size=size) + rng.integers(3, size=size) * 2**30
    ticks = tuple(Slot(10**9, n, tuple(sorted((drawn % 2**32).tolist()))) for n in (0, 1))
    leaf = encode(PathReceipts(direction=Direction.IN, path=PathKey("*", "*"), ticks=ticks), header)
    assert decode(leaf, header).ticks == ticks
    with pytest.raises(MalformedLeaf):
        decode(leaf[:-9], header)
    too_high = (Slot(10**9, 0, (*range(size // 2), *range(2**32, 2**32 + size))),)
    with pytest.raises(MalformedLeaf):
        decode(encode(replace(decode(leaf, header), ticks=too_high), header), header)
