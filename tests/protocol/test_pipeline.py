"""Every packet is counted once, whatever happens around it, and every list has a bound."""

from collections import Counter
from ipaddress import ip_network
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import twins
from support.twins import IDS, START_US, receipts, records, run
from vpm.capture.table import PrefixTable
from vpm.lab import sim
from vpm.protocol import engine
from vpm.protocol.batch import MAX_GAPS, Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.receipts import AggregateFlag, End, SampleFlag
from vpm.protocol.records import (
    COUNT,
    ClockStep,
    Counts,
    Direction,
    FixedLengths,
    Gap,
    Packets,
    TableSwap,
    Watermark,
)

HOP = Hop(hop_id=1)


def at(seconds):
    return START_US * 1000 + round(seconds * 1e9)


def packets(*pairs, path=0):
    rows = [(round(seconds * 1e6), packet) for seconds, packet in pairs]
    return Packets(Direction.IN, records(rows, twins.DESTINATION + (path << 8)))


def counts(number, first, last, path=0):
    row = (twins.SOURCE, twins.DESTINATION + (path << 8), number, 7, at(first), at(last))
    return Counts(Direction.IN, np.array([row], COUNT))


def aggregates(batches):
    return [aggregate for each in receipts(batches) for aggregate in each.aggregates]


def by_path(batches):
    found = Counter()
    for each in receipts(batches):
        found[each.path.dst] += sum(aggregate.packets for aggregate in each.aggregates)
    return found


TIMES = st.floats(-10, 30)
PATHS = st.integers(0, 5)
EVENTS = st.one_of(
    st.builds(
        lambda pairs, path: packets(*pairs, path=path),
        st.lists(st.tuples(TIMES, st.sampled_from([0, 1, 64, IDS - 1]) | st.integers(0, IDS - 1))),
        PATHS,
    ),
    st.builds(counts, st.integers(0, 10**6), TIMES, TIMES, PATHS),
    TIMES.map(lambda time: Watermark(at(time))),
    st.builds(lambda time, step: ClockStep(at(time), round(step * 1e9)), TIMES, st.floats(-5, 5)),
    st.builds(lambda start, end: Gap(at(start), at(end), "test"), TIMES, TIMES),
)


@given(st.lists(EVENTS, max_size=25), st.sampled_from([2, 100]), st.sampled_from([0.3, 1]))
def test_each_packet_is_in_exactly_one_aggregate(events, max_paths, rate):
    batches = run(Hop(hop_id=1, aggregate_size=3, sample_rate=rate), events, max_paths=max_paths)
    fed = sum(len(event.records) for event in events if isinstance(event, Packets))
    fed += sum(int(event.counts["packets"][0]) for event in events if isinstance(event, Counts))
    assert by_path(batches).total() == fed
    for earlier, later in pairwise(batch.header for batch in batches):
        assert earlier.final == (later.part == 0)
        assert earlier.final or (later.start_ns, later.part) == (earlier.end_ns, earlier.part + 1)


def test_a_batch_comes_within_ten_seconds_even_with_no_traffic():
    pipeline = Pipeline(HOP, FixedLengths())
    sealed = [tick / 10 for tick in range(600) if pipeline.feed(Watermark(at(tick / 10)))]
    assert max(np.diff([0, *sealed, 60])) <= 10


def test_an_idle_path_is_closed_and_forgotten():
    pipeline = Pipeline(HOP, FixedLengths())
    pipeline.feed(packets((0, 5), (0.5, 6)))
    assert pipeline.stats().paths == 1
    [aggregate] = aggregates(pipeline.feed(Watermark(at(15))))
    assert (aggregate.packets, aggregate.end, pipeline.stats().paths) == (2, End.IDLE, 0)


def test_a_slow_path_is_cut_about_once_a_minute():
    stream = sim.generate(np.random.default_rng(1), 6000, rate_pps=10)
    found = aggregates(run(HOP, [Packets(Direction.IN, stream.records)]))
    assert 75 < sum(aggregate.end is End.CUT for aggregate in found) < 125
    assert max(aggregate.last_ns - aggregate.first_ns for aggregate in found) < 182e9


def test_settled_time_is_behind_every_packet_not_yet_reported():
    stream = sim.generate(np.random.default_rng(2), 200, rate_pps=50, paths=5)
    reported = 0
    for batch in sim.observe(stream, HOP).held:
        later = aggregates([batch])
        assert all(aggregate.first_ns >= reported for aggregate in later)
        reported = batch.header.settled_ns
    assert reported > stream.time_ns[-1]


def test_packets_without_records_cost_cuts_and_samples_but_no_count():
    stream = sim.generate(np.random.default_rng(3), 10, rate_pps=2000)
    hop = Hop(hop_id=1, aggregate_size=50)
    whole, full = (
        sim.observe(stream, hop, unrecorded=each).held for each in ([], [(at(4), at(5))])
    )
    assert by_path(full) == by_path(whole)
    assert (
        sum(a.id_sum for a in aggregates(full)) % 2**32
        == sum(a.id_sum for a in aggregates(whole)) % 2**32
    )
    [partial] = [a for a in aggregates(full) if a.flags & AggregateFlag.PARTIAL]
    assert partial.first_ns <= at(4) < at(5) <= partial.last_ns + 10**7
    thinned = [span for each in receipts(full) for span in each.thinned]
    assert min(thinned)[0] <= at(2.9) < at(5) <= max(thinned)[1] < at(7)


def test_records_past_the_limit_of_a_second_are_still_counted(monkeypatch):
    monkeypatch.setattr(engine, "MAX_RECORDS_PER_SECOND", 100)
    stream = sim.generate(np.random.default_rng(4), 3, rate_pps=1000, paths=2)
    batches = sim.observe(stream, HOP).held
    assert by_path(batches).total() == 3000
    assert all(aggregate.flags & AggregateFlag.PARTIAL for aggregate in aggregates(batches)[-2:])


def test_a_full_path_table_keeps_its_paths_and_recovers():
    events = [packets((0, 9), path=n) for n in range(5)] + [packets((1, 8)), Watermark(at(20))]
    batches = run(HOP, [*events, packets((21, 7), path=4)], max_paths=2)
    assert by_path(batches) == {"198.19.0.0/24": 2, "198.19.1.0/24": 1, "*": 3, "198.19.4.0/24": 1}
    assert [span for batch in batches for span in batch.header.overflows] == [(at(0), at(0))]


def test_paths_come_and_go_without_losing_each_other():
    rng, events, fed = np.random.default_rng(5), [], Counter()
    for second in range(120):
        for path in rng.integers(0, 256, 12).tolist():
            events.append(packets((second + rng.random(), 1 + second), path=path))
            fed[f"198.19.{path}.0/24"] += 1
        events.append(Watermark(at(second + 1)))
    batches = run(HOP, events)
    assert by_path(batches) == fed
    assert all(len({each.path for each in receipts([b])}) == len(b.leaves) for b in batches)


@pytest.mark.parametrize("rule", ["window", "threshold"])
@pytest.mark.parametrize("crafted", ["highest", "rising", "falling", "identical"])
def test_crafted_packets_cannot_inflate_receipts(rule, crafted):
    order = {"highest": np.random.default_rng(6).permutation(200_000), "rising": np.arange(200_000)}
    order |= {"falling": order["rising"][::-1], "identical": np.zeros(200_000, int)}
    ids = IDS - 64 * (200_000 - order[crafted])
    flood = records(zip(range(0, 10**7, 50), ids.tolist(), strict=True))
    batches = run(Hop(hop_id=1, markers=rule), [Packets(Direction.IN, flood)])
    assert by_path(batches).total() == 200_000
    assert sum(len(leaf) for batch in batches for leaf in batch.leaves) < 200_000


def test_copies_are_flagged():
    batches = run(
        Hop(hop_id=1, sample_rate=1, aggregate_size=2),
        [packets((0, 5), (0.1, IDS - 1), (0.2, 6), (0.3, IDS - 1))],
    )
    flags = [
        (s.id, bool(s.flags & SampleFlag.REPEATED))
        for each in receipts(batches)
        for s in each.samples
    ]
    assert flags == [(5, False), (IDS - 1, True), (6, False), (IDS - 1, True)]
    assert [bool(a.flags & AggregateFlag.AMBIGUOUS_CUT) for a in aggregates(batches)] == [
        True,
        False,
    ]


def test_a_late_record_is_counted_and_declared():
    batches = run(HOP, [Watermark(at(10)), packets((2, 5))])
    assert by_path(batches).total() == 1
    assert [gap[:2] for batch in batches for gap in batch.header.gaps] == [(at(2), at(10))]


def test_many_gaps_are_merged_and_none_is_lost():
    gaps = [Gap(at(n / 1000), at(n / 1000) + 10, "test") for n in range(5000)]
    declared = [gap for batch in run(HOP, gaps) for gap in batch.header.gaps]
    assert len(declared) <= MAX_GAPS
    assert all(
        any(a <= gap.start_ns and gap.end_ns <= b for a, b, _ in declared) for gap in gaps[::7]
    )


def test_a_clock_step_starts_a_run():
    batches = run(HOP, [packets((0, 5)), ClockStep(at(1), -(10**11)), packets((-98, 6))])
    assert [(b.header.part, b.header.final, b.header.clock_step_ns) for b in batches] == [
        (0, True, 0),
        (0, True, -(10**11)),
    ]


def test_a_batch_has_one_table():
    table = PrefixTable.of(map(ip_network, ["198.18.0.0/24", "198.19.0.0/24"]))
    steady = packets(*((n / 10, n + 1) for n in range(200)))
    batches = run(HOP, [TableSwap(at(7.5), table), steady])
    swapped = next(batch.header for batch in batches if batch.header.table_id == table.table_id)
    assert swapped.start_ns <= at(7.5) < swapped.start_ns + 10**9
    assert by_path(batches).total() == 200
