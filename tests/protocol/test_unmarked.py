"""Format 2 gives every packet a marker, a listing of its own or a place in an exact count."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import twins
from support.twins import START_US
from vpm.protocol.batch import Hop
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Direction, Packets, Watermark

SECOND, USUAL_TICK_US = 10**9, 10**7


def plain_classes(packets, rate):
    """The samples of a late marker, and the packets that stand for themselves."""
    samples, markers = twins.window_rule(packets, rate)
    late, alone = set(), set()
    for time, packet in packets:
        later = [each for each in packets if each[0] > time + 100_000]
        if later and later[0][0] <= time + 1_100_000:
            continue
        if (time, packet) in markers or not later or later[0][0] > time + 10_000_000:
            alone.add((time, packet if (time, packet) in markers else packet % 2**32))
            continue
        silence = min(t for t, _ in packets if t > time) - time
        if silence > 5_000_000 or (
            silence > 1_100_000 and time % USUAL_TICK_US + silence >= USUAL_TICK_US
        ):
            alone.add((time, packet % 2**32))
            continue
        soon = [each for each in later if each[0] <= later[0][0] + 100_000]
        marker = max(soon, key=lambda each: each[1])
        if twins.chosen(packet, marker[1], rate):
            late.add((time, packet))
            markers.add(marker)
    return samples, late, alone, markers - samples - late - alone


def listed(batches):
    found = [sample for each in twins.receipts(batches) for sample in each.samples]
    assert len({sample.id for sample in found}) == len(found)
    kinds = 0, SampleFlag.LATE_MARKER, SampleFlag.FOR_ITSELF, SampleFlag.MARKER
    return tuple(
        {(s.time_ns // 1000 - START_US, s.id) for s in found if s.flags & sum(kinds) == kind}
        for kind in kinds
    )


def untimed(batches):
    return sum(sum(each.untimed) for each in twins.receipts(batches))


@given(st.integers(0, 2**32), st.sampled_from([0.05, 0.5]), st.sampled_from([1, 3, 10, 60]))
def test_each_packet_is_in_the_class_that_the_rule_gives(seed, rate, tick_s):
    rng = np.random.default_rng(seed)
    waits = [1, 20_000, 50_000, 100_000, 950_000, 1_000_001, 1_080_000, 3e6, 9_950_000, 12e6]
    times = np.cumsum(rng.choice(waits, 80, p=[0.1, 0.3, 0.2, *[0.4 / 7] * 7])).astype(int)
    packets = list(zip(times.tolist(), rng.integers(1, twins.IDS, 80).tolist(), strict=True))
    hop = Hop(hop_id=1, tick_ns=tick_s * SECOND, sample_rate=rate)
    batches = twins.run(hop, twins.in_chunks(twins.records(packets), rng, 9))
    assert listed(batches) == plain_classes(packets, rate)
    assert not untimed(batches)


@pytest.mark.parametrize("silence_us", [6_000_000, 9_900_000])
@pytest.mark.parametrize("live", [False, True])
def test_of_copies_before_a_silence_every_hop_lists_only_the_last_for_itself(silence_us, live):
    """Whatever its clock and tick, and whether or not the path sleeps until its next packet."""
    copy, marker = 77 << 30, 12345 << 30
    assert not twins.chosen(copy, marker, 0.05)
    for start in range(0, USUAL_TICK_US, 900_000):
        records = twins.records([(start, copy)] * 9 + [(start + silence_us, marker)])
        pause = [Watermark(int(records["time_ns"][-1]) - 1)] * live
        events = [Packets(Direction.IN, records[:9]), *pause, Packets(Direction.IN, records[9:])]
        for tick_s in 1, 10, 60:
            batches = twins.run(Hop(hop_id=1, tick_ns=tick_s * SECOND, sample_rate=0.05), events)
            found = [sample.id for each in twins.receipts(batches) for sample in each.samples]
            assert sorted(found) == sorted([copy % 2**32, marker % 2**32])


def burst(count, rate, **tuning):
    ids = np.random.default_rng(1).integers(1, twins.IDS, count).tolist()
    packets = [(750_000 + 80_000 * n // count, packet) for n, packet in enumerate(ids)]
    hop = Hop(hop_id=1, tick_ns=10 * SECOND, sample_rate=rate, **tuning)
    events = twins.in_chunks(twins.records(packets), np.random.default_rng(1), 3)
    return packets, twins.run(hop, events)


def test_past_its_budget_a_burst_is_counted_and_a_lower_rate_lists_a_subset():
    (packets, high), (_, low) = burst(5000, 0.01), burst(5000, 0.001)
    highest = [(t, q % 2**32) for t, q in sorted(packets, key=lambda each: -each[1])]
    assert (listed(high)[2], untimed(high)) == (set(highest[:356]), 5000 - 356)
    assert (listed(low)[2], untimed(low)) == (set(highest[:36]), 5000 - 36)


def test_the_threshold_rule_counts_the_packets_that_no_marker_follows():
    packets, batches = burst(5000, 0.01, markers="threshold")
    last_marker = max(n for n, (_, id_) in enumerate(packets) if id_ >= twins.IDS * 1023 // 1024)
    assert untimed(batches) == len(packets) - 1 - last_marker > 0
