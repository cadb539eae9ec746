"""Format 2: the ends at ticks and the lists around them, against their plain twins."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import twins
from support.twins import DESTINATION, SOURCE, START_US
from vpm.lab.leaves import encode
from vpm.protocol.batch import Hop
from vpm.protocol.causes import Cause
from vpm.protocol.columns import MalformedLeaf
from vpm.protocol.facts import SLOT_EARLIER_COPY, SLOT_INCOMPLETE
from vpm.protocol.receipts import decode
from vpm.protocol.records import (
    COUNT,
    DOUBTED,
    Apart,
    ApartKind,
    Counts,
    Direction,
    Doubts,
    Gap,
    Packets,
)

SECOND = 10**9
HOP = Hop(hop_id=1, tick_ns=SECOND)


def plain_lists(packets, tick_us, window_us):
    found = Counter()
    for tick in range(-2 * tick_us, 12_000_000, tick_us):
        near = [(t, q) for t, q in packets if tick - 50_000 <= t < tick + window_us + 50_000]
        found.update((tick, (t - tick) // 50_000, q % 2**32) for t, q in near)
        earlier = [q for t, q in packets if tick - 1_000_000 <= t < tick - 50_000]
        ids = {q for _, q in near}
        found.update((tick, SLOT_EARLIER_COPY, q % 2**32) for q in earlier if q in ids)
    return found


def lists(batches):
    return Counter(
        (tick_ns // 1000 - START_US, slot, short_id)
        for each in twins.receipts(batches)
        for tick_ns, slot, ids in each.ticks
        for short_id in ids
    )


@given(
    st.integers(0, 2**32),
    st.sampled_from([3, 40, 900]),
    st.sampled_from([1, 2, 5]),
    st.sampled_from([50, 250, 1000]),
)
def test_periods_and_lists_are_as_written(seed, count, tick_s, window_ms):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.integers(0, 800, count) * 10_000 - rng.integers(0, 2, count))
    ids = rng.choice(rng.integers(1, twins.IDS, count), count)
    packets = list(zip(times.tolist(), ids.tolist(), strict=True))
    hop = Hop(
        hop_id=1, tick_ns=tick_s * SECOND, tick_window_ns=window_ms * 10**6, aggregate_size=50
    )
    batches = twins.run(hop, twins.in_chunks(twins.records(packets), rng, 5))
    assert lists(batches) == plain_lists(packets, tick_s * 10**6, window_ms * 1000)
    counted = Counter()
    for each in twins.receipts(batches):
        for aggregate in each.aggregates:
            assert aggregate.first_ns // hop.tick_ns == aggregate.last_ns // hop.tick_ns
            counted[aggregate.first_ns // hop.tick_ns] += aggregate.packets
    assert counted == Counter((START_US + time) * 1000 // hop.tick_ns for time, _ in packets)
    for batch in batches:
        for leaf in batch.leaves:
            receipts = decode(leaf, batch.header)
            assert decode(encode(receipts, batch.header), batch.header) == receipts


def test_packets_without_a_record_leave_only_their_ticks_list_incomplete():
    packets = [(time, time + 1) for time in range(0, 6_000_000, 100_000)]
    first_ns = (START_US + 3_100_000) * 1000
    counts = np.array([(SOURCE, DESTINATION, 7, 0, first_ns, first_ns + 1000)], COUNT)
    batches = twins.run(
        Hop(hop_id=1, tick_ns=2 * SECOND, tick_window_ns=SECOND // 4),
        [Packets(Direction.IN, twins.records(packets)), Counts(Direction.IN, counts)],
    )
    assert [tick for tick, slot, _ in lists(batches) if slot == SLOT_INCOMPLETE] == [4_000_000]
    assert sum(a.packets for each in twins.receipts(batches) for a in each.aggregates) == 67


def test_packets_counted_apart_are_also_in_the_ordinary_aggregates():
    records = twins.records([(time, time + 1) for time in range(0, 2_000_000, 100_000)])
    events = [Packets(Direction.IN, records), Apart(Direction.IN, ApartKind.OWN, records[::4])]
    for hop, expected in (HOP, {0: 20, ApartKind.OWN: 5}), (Hop(hop_id=1), {0: 20}):
        counted = Counter()
        for each in twins.receipts(twins.run(hop, events)):
            counted[each.apart] += sum(aggregate.packets for aggregate in each.aggregates)
        assert counted == expected


def test_a_doubt_is_on_its_path_in_format_2_and_a_gap_in_format_1():
    start_ns = START_US * 1000
    spans = np.array([(SOURCE, DESTINATION, start_ns, start_ns + 5000)], DOUBTED)
    events = [Doubts(Direction.IN, Cause.MERGED, spans)]
    events.append(Packets(Direction.IN, twins.records([(0, 1)])))
    batches = twins.run(HOP, events)
    doubts = [doubt for each in twins.receipts(batches) for doubt in each.doubts]
    assert doubts == [(start_ns, start_ns + 5000, Cause.MERGED)]
    assert not any(batch.header.gaps for batch in batches)
    old = twins.run(Hop(hop_id=1), events)
    assert [gap for batch in old for gap in batch.header.gaps] == [
        (start_ns, start_ns + 5001, "merged-packets")
    ]
    leaf = next(leaf for batch in batches for leaf in batch.leaves)
    with pytest.raises(MalformedLeaf):
        decode(leaf, old[0].header)


def test_a_gap_of_the_link_alone_is_a_whole_gap_in_format_1():
    gap = START_US * 1000, START_US * 1000 + 5, "a filter"
    [new], [old] = (twins.run(hop, [Gap(*gap, link_only=True)]) for hop in (HOP, Hop(hop_id=1)))
    assert (new.header.gaps, new.header.link_gaps) == ((), (gap,))
    assert (old.header.gaps, old.header.link_gaps) == ((gap,), ())
