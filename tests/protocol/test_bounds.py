"""What receipts weigh, and what floods can make of them. Sizes and counts only."""

import numpy as np
import pytest
from support import twins
from vpm.lab import sim
from vpm.lab.bench import floods, mix, paths, recorded
from vpm.lab.bench.results import Section
from vpm.lab.sim import SECOND, START_NS
from vpm.protocol.batch import Hop
from vpm.protocol.columns import decode_columns
from vpm.protocol.facts import SLOT_INCOMPLETE
from vpm.protocol.receipts import End, SampleFlag
from vpm.protocol.records import RECORD, Direction, Packets

HOP = Hop(hop_id=1, tick_ns=10 * SECOND)


def columns(records, hop=HOP, **options):
    held = sim.observe(records, hop, **options).held
    return [(batch, decode_columns(batch.leaves, batch.header)) for batch in held]


def rows(decoded, name):
    return np.concatenate([getattr(each, name) for _, each in decoded])


def one_path(times_ns, seed=0):
    records = np.empty(len(times_ns), RECORD)
    records["digest"] = np.random.default_rng(seed).integers(1 << 16, 1 << 64, len(records), "u8")
    records["time_ns"], records["src"], records["dst"] = times_ns, twins.SOURCE, twins.DESTINATION
    return records


def test_format_2_of_the_mix_is_smaller_than_format_1_though_it_says_more(tmp_path):
    load = recorded.Recording(mix.records(30, 10_000, seed=3), 30)
    new, old = (
        recorded.observe(load, tmp_path / str(tick_ns), tuning={"tick_ns": tick_ns}).signed_bytes
        for tick_ns in (10 * SECOND, 0)
    )
    assert new < old


@pytest.mark.parametrize("tick_s", [10, 60])
def test_counts_are_never_more_than_a_tick_behind_and_no_further_than_a_batch_says(tick_s):
    records = mix.records(2.5 * tick_s, 60_000 // tick_s, seed=4)
    counted, settled_ns, behind_ns = 0, 0, 0
    for batch, each in columns(records, Hop(hop_id=1, tick_ns=tick_s * SECOND)):
        assert (each.aggregates["first_ns"] >= settled_ns).all()
        settled_ns = batch.header.settled_ns
        counted += each.aggregates["packets"].sum()
        assert counted >= np.count_nonzero(records["time_ns"] < settled_ns)
        behind_ns = max(behind_ns, batch.header.end_ns - settled_ns)
    assert counted == len(records)
    assert 0 < behind_ns <= tick_s * SECOND


def test_a_fast_path_needs_no_tuning_and_smaller_aggregates_can_still_be_had():
    records = one_path(START_NS + SECOND + np.arange(0, 4 * SECOND, 1000))
    assert len(rows(columns(records), "ids")) < 0.03 * len(records)
    asked = rows(
        columns(records, Hop(hop_id=1, tick_ns=10 * SECOND, aggregate_size=80_000)), "aggregates"
    )
    assert 30 < len(asked) < 70


def test_a_slow_path_is_still_cut_and_a_brief_one_is_not():
    steady, brief = (
        one_path(START_NS + np.arange(0, 3000 * SECOND, SECOND // 10)[kept])
        for kept in (slice(None), np.arange(30_000) % 200 < 50)
    )
    ends = [rows(columns(each), "aggregates")["flags"] for each in (steady, brief)]
    assert 30 < np.count_nonzero(ends[0] == End.CUT) < 70
    assert np.count_nonzero(ends[1] == End.CUT) <= 1


@pytest.mark.parametrize(
    ("name", "most_bytes"),
    [
        ("a new path in every packet", 25),
        ("packets without markers", 9),
        ("packets timed at ticks", 8),
    ],
)
def test_a_flood_leaves_the_established_path_measured(name, most_bytes, tmp_path):
    load, section = floods.flood(name, 22_000, 11), Section("")
    done = recorded.observe(load, tmp_path)
    floods.check_established(section, name, load, done)
    assert [check.detail for check in section.checks if not check.passed] == []
    assert done.signed_bytes < most_bytes * done.packets


def test_past_the_room_for_paths_more_new_ones_cost_no_more():
    def weight(rate_pps):
        polls = floods.flood("a new path in every packet", rate_pps, 11).polls()
        records = np.concatenate([chunk for chunks, _ in polls for chunk in chunks])
        held = sim.observe(np.sort(records, order="time_ns"), HOP, max_paths=1000).held
        assert paths.read_receipts(held).tally.total == len(records)
        own = paths.eastward(1)[0]
        return sum(len(leaf) for b in held for leaf in b.leaves if paths.path_of(leaf) != own)

    assert weight(22_000) < 1.1 * weight(2200)


def test_new_paths_without_markers_leave_room_to_wait_for_an_old_one():
    serials = np.arange(900_000)
    flood = one_path(START_NS + 12 * SECOND + serials * 1000)
    flood["src"] += (1 + serials // 200 << 8).astype("u8")
    # It sends 50 packets every 3 s, and one such burst comes after the flood.
    ours = one_path(START_NS + np.arange(400) // 50 * 3 * SECOND + np.arange(400) % 50 * 1000, 1)
    decoded = columns(np.sort(np.concatenate([flood, ours]), order="time_ns"))
    samples, untimed = rows(decoded, "samples"), rows(decoded, "thinned")
    alone = samples[samples["flags"] & SampleFlag.FOR_ITSELF.value != 0]
    alone = alone[~np.isin(alone["id"].astype("u4"), (ours["digest"] >> 16).astype("u4"))]
    assert 499_000 < len(alone) < 501_000
    assert len(alone) + untimed["packets"].sum() == len(flood)
    assert (untimed["start_ns"] < START_NS + 13 * SECOND).all()


def test_a_tick_lists_no_more_than_its_limit_and_the_oldest_paths_first():
    ours = one_path(START_NS + 9 * SECOND + np.arange(0, 2 * SECOND, 10**6))
    flood = one_path(np.full(4_400_000, START_NS + 10 * SECOND), 1)
    flood["src"] += (1 + np.arange(len(flood)) // 100_000 << 8).astype("u8")
    batches = twins.run(HOP, [Packets(Direction.IN, ours), Packets(Direction.IN, flood)])
    decoded = [(batch, decode_columns(batch.leaves, batch.header)) for batch in batches]
    listed = rows(decoded, "listed")
    assert listed["size"][listed["leaf"] == 0].tolist() == [50] * 7
    # Each of the 44 paths has its whole list, or says that it has none.
    whole = listed["size"][(listed["leaf"] > 0) & (listed["slot"] != SLOT_INCOMPLETE)]
    assert set(whole) == {100_000}
    assert 20 <= len(whole) == 44 - np.count_nonzero(listed["slot"] == SLOT_INCOMPLETE) < 40
    assert rows(decoded, "aggregates")["packets"].sum() == len(ours) + len(flood)
