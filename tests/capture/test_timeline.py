"""Whatever the timestamps do, every packet is handed over, ahead of the watermark."""

from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.capture_files import SECOND, START, frames, pcap, read
from vpm.capture.files import FileSource
from vpm.protocol.batch import Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.receipts import decode
from vpm.protocol.records import FixedLengths

MS = 1_000_000
YEAR = 365 * 86_400 * SECOND


def at(times):
    return pcap(zip(map(int, times), frames(len(times)), strict=True))


def steady(count=1000, step=10 * MS):
    return START + np.arange(count) * step


@pytest.mark.parametrize("chunk", [7, 10_000])
def test_small_disorder_is_absorbed(save, chunk):
    times = steady() + np.random.default_rng(0).integers(-450 * MS, 450 * MS, 1000)
    result = read(save(at(times)), chunk=chunk)
    assert result.records["time_ns"].tolist() == times.tolist()
    assert result.runs == [[times.min(), times.max() + 1]]
    assert not result.gaps
    assert not result.warnings


@pytest.mark.parametrize("chunk", [7, 10_000])
@pytest.mark.parametrize("off", [5 * YEAR, -START, 10 * SECOND, -600 * SECOND])
@pytest.mark.parametrize("strays", [1, 10])
def test_stray_timestamps_disturb_only_their_place(save, chunk, off, strays):
    times = steady()
    times[500 : 500 + strays] += off
    result = read(save(at(times)), chunk=chunk)
    assert len(result.records) == 1000
    assert result.runs == [[START, times[-1] + 1]]
    assert {(gap.start_ns, gap.end_ns) for gap in result.gaps} == {
        (times[499], times[500 + strays] + 1)
    }
    assert result.warnings.startswith(f"{strays} timestamp")


def test_the_gap_of_a_late_packet_reaches_back_to_its_time(save):
    times = steady()
    times[500] -= 3 * SECOND
    [gap] = read(save(at(times))).gaps
    assert (gap.start_ns, gap.end_ns) == (times[500], times[501] + 1)


@pytest.mark.parametrize("jump", [20 * YEAR, -20 * YEAR, -5 * SECOND, 3601 * SECOND])
def test_a_jump_that_lasts_starts_a_new_run(save, jump):
    times = steady()
    times[600:] += jump
    result = read(save(at(times)), chunk=100)
    assert result.records["time_ns"].tolist() == times.tolist()
    assert result.runs == [[START, times[599] + 1], [times[600], times[-1] + 1]]


def test_a_period_that_comes_twice_is_a_gap_in_both_runs(save):
    times = steady()
    result = read(save(at(np.append(times[:800], times[400:]))))
    assert [(gap.start_ns, gap.end_ns) for gap in result.gaps] == [
        (times[300], times[799] + 1),
        (times[400], times[799] + 1),
    ]


def test_a_stray_first_packet_does_not_stretch_the_run(save):
    times = steady()
    times[0] = 0
    assert read(save(at(times))).runs == [[0, 1], [times[1], times[-1] + 1]]


def test_sparse_packets_keep_their_times(save):
    times = steady(5, 1800 * SECOND)
    result = read(save(at(times)))
    assert result.records["time_ns"].tolist() == times.tolist()
    assert (len(result.runs), result.gaps) == (1, [])


def test_a_small_file_cannot_ask_for_endless_batches(save):
    result = read(save(at(steady(5000, 3500 * SECOND))))
    assert len(result.records) == 5000
    assert len(result.runs) < 1010
    assert sum(end - start for start, end in result.runs) < 26 * 3600 * SECOND


def test_two_clocks_in_one_file_make_one_run(save):
    times = steady()
    times[1::2] += YEAR
    result = read(save(at(times[:-1])))
    assert (len(result.records), len(result.runs)) == (999, 1)


STEPS = [0, MS, -MS, 900 * MS, -900 * MS, 3 * SECOND, -3 * SECOND, 100 * SECOND, YEAR, -YEAR]


@given(
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.sampled_from([1, 2, 40])), min_size=1, max_size=12
    ),
    st.integers(1, 50),
)
def test_every_packet_ends_in_one_aggregate(tmp_path_factory, moves, chunk):
    steps = [each for step, stay in moves for each in (step, *[MS] * (stay - 1))]
    path = tmp_path_factory.getbasetemp() / "moves"
    path.write_bytes(at([START + offset for offset in accumulate(steps)]))
    result = read(path, chunk=chunk)
    whole = read(path)
    assert np.array_equal(result.records, whole.records)
    assert result.runs == whole.runs

    pipeline = Pipeline(Hop(hop_id=1), FixedLengths())
    batches = [b for e in FileSource([path]).events() for b in pipeline.feed(e)]
    batches += pipeline.close()
    leaves = [decode(leaf, batch.header) for batch in batches for leaf in batch.leaves]
    assert sum(a.packets for leaf in leaves for a in leaf.aggregates) == len(steps)
    assert pipeline.stats().late == 0
