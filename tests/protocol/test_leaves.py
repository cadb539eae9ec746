"""The leaf format, and its reader against anything at all."""

from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
    decode,
    leaf_key,
)
from vpm.protocol.records import Direction

HEADER = Header(
    hop=Hop(hop_id=1), table_id="", run_ns=0, part=0, start_ns=10**9, end_ns=0, settled_ns=0
)


@cache
def real_leaves():
    stream = sim.generate(np.random.default_rng(1), 8, rate_pps=600, paths=3, duplicates=0.1)
    hop = Hop(hop_id=1, aggregate_size=20, sample_rate=0.1, reorder_window_ns=10**8)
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


def test_what_the_agent_writes_survives_the_plain_writer():
    for leaf, header in real_leaves():
        receipts = decode(leaf, header)
        assert decode(encode(receipts, header), header) == receipts
    found = [decode(*each) for each in real_leaves()]
    assert all(any(getattr(each, part) for each in found) for part in ("head", "tail", "thinned"))
    assert sum(len(encode(decode(*each), each[1])) - len(each[0]) for each in real_leaves()) > 0


@pytest.mark.parametrize(
    "path",
    [("0.0.0.0/0", "198.18.0.129/32", 7), ("2001:db8::/33", "2001:db8::1/128", 0), ("*", "*", 0)],
)
def test_any_prefix_can_name_a_path(path):
    leaf = encode(PathReceipts(direction=Direction.IN, path=PathKey(*path)), HEADER)
    assert leaf_key(leaf) == (Direction.IN, path)
    assert decode(leaf, HEADER).path == path


def test_no_part_of_a_leaf_is_a_leaf():
    leaf, header = real_leaves()[0]
    for broken in [*(leaf[:size] for size in range(0, len(leaf), 7)), leaf + b"\0"]:
        with pytest.raises(MalformedLeaf):
            decode(broken, header)


@settings(max_examples=400)
@given(
    st.integers(0, 100), st.lists(st.tuples(st.integers(0, 300), st.binary(max_size=9)), max_size=4)
)
def test_a_changed_leaf_is_refused_or_means_something(index, changes):
    leaf, header = real_leaves()[index % len(real_leaves())]
    changed = bytearray(leaf)
    for at, new in changes:
        changed[at : at + len(new)] = new
    with suppress(MalformedLeaf):
        receipts = decode(bytes(changed), header)
        assert decode(encode(receipts, header), header) == receipts
