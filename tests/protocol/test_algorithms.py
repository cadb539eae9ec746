"""The engine against plain twins of the paper's algorithms, however its input is split."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import twins
from vpm.protocol.batch import Hop
from vpm.protocol.engine import firm_margin_ns
from vpm.protocol.receipts import End, SampleFlag
from vpm.protocol.records import Direction, Packets

SEEDS = st.integers(0, 2**32)
RATES = st.sampled_from([0.01, 0.1, 0.5])


def traffic(rng, count, seconds, markers=0.0, grids=(1, 1, 10_000)):
    """Some times fall on the very edges of windows and of the engine's steps."""
    grid = rng.choice(grids)
    times = np.unique(rng.integers(0, int(seconds * 1e6) // grid, count)) * grid
    ids = rng.integers(1, twins.IDS, len(times))
    ids[rng.random(len(ids)) < markers] |= 1023 << 38
    return list(zip(times.tolist(), ids.tolist(), strict=True))


def observe(packets, rng, **tuning):
    events = twins.in_chunks(twins.records(packets), rng, rng.integers(0, 30))
    return twins.run(Hop(hop_id=1, **tuning), events)


@given(SEEDS, RATES, st.sampled_from([5, 60, 700]), st.sampled_from([1, 4, 14]))
def test_window_rule(seed, rate, count, seconds):
    rng = np.random.default_rng(seed)
    packets = traffic(rng, count, seconds)
    assert twins.listed(observe(packets, rng, sample_rate=rate)) == twins.window_rule(packets, rate)


@pytest.mark.parametrize("lanes", [64, 63])
def test_window_rule_on_a_busy_path(lanes):
    """With 63, one lane has only low ids, so that the shortlist of high ones is not enough."""
    rng = np.random.default_rng(lanes)
    packets = traffic(rng, 20_000, 3, grids=[1])
    packets = [(time, q if q % 64 < lanes else q >> 12 | 63) for time, q in packets]
    expected = twins.window_rule(packets, 0.05)
    assert twins.listed(observe(packets, rng, sample_rate=0.05)) == expected


def samples_of(batches):
    """Each sample's flags, by its time and id. Only those of the twins' own path."""
    first = twins.receipts(
        twins.run(Hop(hop_id=1), [Packets(Direction.IN, twins.records([(0, 1)]))])
    )
    return {
        (s.time_ns // 1000 - twins.START_US, s.id): s.flags
        for each in twins.receipts(batches)
        for s in each.samples
        if each.path == first[0].path and not s.marker
    }


@pytest.mark.parametrize("count", [100, 400, 2500])
def test_firm_and_repeated_samples_among_few_and_among_many(count):
    rng = np.random.default_rng(count)
    packets = traffic(rng, count, 4, grids=[1000])
    found = samples_of(observe(packets, rng, sample_rate=0.1))
    margin = firm_margin_ns(Hop(hop_id=1)) // 1000 + 2
    firm = {each for each, flags in found.items() if flags & SampleFlag.FIRM}
    assert set() < firm == {each for each in found if twins.is_firm(packets, *each, margin)}

    packets = [(time, packets[rng.integers(len(packets))][1]) for time, _ in packets]
    found = samples_of(observe(packets, rng, sample_rate=0.1))
    repeated = {each for each, flags in found.items() if flags & SampleFlag.REPEATED}
    assert set() < repeated == {each for each in found if twins.is_repeated(packets, *each)}
    assert len(repeated) < len(found)


@settings(max_examples=20)
@given(SEEDS, st.sampled_from([1, 5, 3000]))
def test_a_paths_samples_do_not_depend_on_the_paths_beside_it(seed, others):
    """A second is staged without its packets' paths until another path turns up in it."""
    rng = np.random.default_rng(seed)
    own = twins.records(traffic(rng, 3000, 3))
    beside = rng.choice(own, others)
    beside["dst"] += rng.integers(1, 256, others, "u8") << np.uint64(8)
    both = np.sort(np.concatenate([own, beside]), order="time_ns")
    hop = Hop(hop_id=1, sample_rate=0.1)
    alone = samples_of(twins.run(hop, [Packets(Direction.IN, own)]))
    assert samples_of(twins.run(hop, [Packets(Direction.IN, both)])) == alone
    assert samples_of(twins.run(hop, twins.in_chunks(both, rng, 40))) == alone


@given(SEEDS, RATES, st.sampled_from([0, 0.01]), st.sampled_from([2, 14]))
def test_algorithm_1(seed, rate, markers, seconds):
    rng = np.random.default_rng(seed)
    packets = traffic(rng, 600 * seconds, seconds, markers)
    batches = observe(packets, rng, sample_rate=rate, markers="threshold")
    assert twins.listed(batches) == twins.algorithm_1(packets, rate)


@given(SEEDS, st.sampled_from([1, 3, 20, 200]))
def test_algorithm_2_with_its_windows(seed, size):
    rng = np.random.default_rng(seed)
    packets = traffic(rng, 3000, 8)
    found = [
        a
        for each in twins.receipts(observe(packets, rng, aggregate_size=size))
        for a in each.aggregates
    ]
    expected = twins.algorithm_2(packets, size)
    assert [(a.first, a.last, a.packets, a.id_sum) for a in found] == [
        (ids[0], ids[-1], len(ids), sum(ids) % 2**32) for ids in expected
    ]
    assert [a.end for a in found] == [End.CUT] * (len(found) - 1) + [End.STOP]
    for aggregate, ids in list(zip(found, expected, strict=True))[:: 1 + len(found) // 20]:
        assert list(aggregate.sketch) == [sum(q >> 6 & 15 == n for q in ids) for n in range(16)]
        if cut := aggregate.cut:
            at = cut.time_ns // 1000 - twins.START_US
            assert cut.before == tuple(q % 2**32 for t, q in packets if at - 10_000 <= t < at)
            assert cut.after == tuple(q % 2**32 for t, q in packets if at < t <= at + 10_000)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["window", "threshold"]))
def test_lower_rates_and_larger_aggregates_nest(seed, rule):
    rng = np.random.default_rng(seed)
    packets = traffic(rng, 20_000, 6, grids=[1])
    tunings = [(0.005, 2000), (0.03, 300), (0.4, 17), (1, 1)]
    runs = [
        observe(packets, rng, sample_rate=r, aggregate_size=s, markers=rule) for r, s in tunings
    ]
    samples = [twins.listed(batches)[0] for batches in runs]
    cuts = [
        {a.first for each in twins.receipts(batches) for a in each.aggregates} for batches in runs
    ]
    assert set() < samples[0] < samples[1] < samples[2] < samples[3] == set(packets)
    assert cuts[0] < cuts[1] < cuts[2] < cuts[3]


@given(SEEDS)
def test_no_sample_can_be_foreseen_from_the_100_ms_after_it(seed):
    rng = np.random.default_rng(seed)
    first = (0, int(rng.integers(1, twins.IDS)))
    later = [(time + 100_001, packet) for time, packet in traffic(rng, 500, 1.5)]
    outcomes = set()
    for _ in range(3):
        near = [(time + 1, packet) for time, packet in traffic(rng, 200, 0.1, markers=0.5)]
        outcomes.add(
            first in twins.listed(observe([first, *near, *later], rng, sample_rate=0.5))[0]
        )
    assert len(outcomes) == 1


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(["window", "threshold"]), st.sampled_from([40, 400, 8000]))
def test_a_firm_sample_is_taken_at_the_far_end_of_any_link_within_max_diff(seed, rule, count):
    rng = np.random.default_rng(seed)
    packets = traffic(rng, count, 5, markers=0.004)
    moved = sorted((time + int(rng.choice([-5000, 0, 5000])), packet) for time, packet in packets)
    near, far = (observe(each, rng, sample_rate=0.3, markers=rule) for each in (packets, moved))
    samples = [s for each in twins.receipts(near) for s in each.samples if not s.marker]
    firm = {s.id for s in samples if s.flags & SampleFlag.FIRM}
    assert firm <= {packet for _, packet in twins.listed(far)[0]}
    assert rule == "threshold" or len(firm) >= len(samples) / 2
