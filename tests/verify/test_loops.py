"""The verifier's C loops equal their plain twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import twins
from vpm.protocol.columns import SAMPLE
from vpm.verify import loops

# Few values of each, so that copies, shared lanes and times on a window's very edge are common.
THRESHOLD = twins.IDS - twins.IDS // 1024
IDS = st.sampled_from([1, 2, 33, 65, 66, 129, THRESHOLD - 1, THRESHOLD, THRESHOLD + 1, 2**32 + 1])
TIMES_US = st.builds(lambda step, off: step * 100_000 + off, st.integers(0, 25), st.integers(0, 1))
SAMPLES = st.lists(st.tuples(st.integers(0, 1), TIMES_US, IDS), max_size=40).map(sorted)
CUT = 2**32 - 1
MANY = settings(max_examples=200)


def array(samples):
    rows = [(packet, (twins.START_US + time) * 1000, path, 0) for path, time, packet in samples]
    return np.array(rows, SAMPLE)


@MANY
@given(SAMPLES, SAMPLES, st.sampled_from([0, 100_000, 500_000, 3_000_000]))
def test_samples_pair_where_only_one_pairing_is_possible(a, b, reach_us):
    of_a, of_b = loops.match_samples(array(a), array(b), reach_us * 1000)
    assert of_a.tolist() == twins.match_samples(a, b, reach_us)
    assert of_b.tolist() == twins.match_samples(b, a, reach_us)


@pytest.mark.parametrize("copies", [65, 200])
def test_past_the_limit_on_copies_none_is_paired_wrongly_or_called_missing(copies):
    b = [(0, time, 7) for time in range(copies)]
    for a in b[:1], b[-1:], b:
        found = loops.match_samples(array(a), array(b), 0)
        for fast, plain in zip(
            found, map(twins.match_samples, (a, b), (b, a), (0, 0)), strict=True
        ):
            assert ((fast == plain) | (fast == loops.AMBIGUOUS)).all()
        assert set(found[0]) == {loops.AMBIGUOUS}


def test_many_copies_of_one_packet_cost_no_other_its_partner_whatever_the_seed(monkeypatch):
    rng = np.random.default_rng(0)
    others = rng.integers(twins.IDS, size=900).tolist()
    samples = array([(0, time, packet) for time, packet in enumerate([7] * 100 + others)])
    expected = [loops.AMBIGUOUS] * 100 + list(range(100, 1000))
    for seed in rng.integers(2**63, size=40).tolist():
        monkeypatch.setattr(loops, "SEED", seed)
        for found in loops.match_samples(samples, samples, 10**9):
            assert found.tolist() == expected


@pytest.mark.parametrize("rule", ["window", "threshold"])
@MANY
@given(samples=SAMPLES)
def test_each_samples_marker_and_score(rule, samples):
    markers, scores = loops.find_markers(array(samples), rule)
    plain = [twins.find_marker(samples, index, rule) for index in range(len(samples))]
    assert markers.tolist() == plain
    assert scores.tolist() == [
        -1 if marker == twins.NONE else twins.sample_function(packet, samples[marker][2])
        for (_, _, packet), marker in zip(samples, plain, strict=True)
    ]


@pytest.mark.parametrize(
    ("size", "seconds", "high"),
    [(17, 0.01, 0), (900, 1, 0), (900, 4, 0), (3000, 5, 0), (6000, 3, 0.6), (6000, 5, 0.3)],
)
def test_the_markers_of_a_busy_path(size, seconds, high):
    rng, samples = np.random.default_rng(size), np.zeros(size, SAMPLE)
    ids = rng.choice(rng.integers(twins.IDS, size=size // 2, dtype="u8"), size)
    # Markers are listed too, and have very high ids.
    ids = samples["id"] = np.where(rng.random(size) < high, ids | 63 << 42, ids)
    # On a grid, so that many lie on a window's very edge, and with one silence.
    times = np.sort(rng.integers(int(seconds * 100), size=size)) * 10**7
    times[-5:] += (seconds > 4) * 2 * 10**9
    samples["time_ns"], plain = times, []
    for packet, time in zip(ids, times, strict=True):
        at = np.arange(*times.searchsorted([time + 10**8, time + 11 * 10**8], "right"))
        lane = at[ids[at] % 64 == packet % 64]
        at = lane if len(lane) else at
        plain.append(at[ids[at].argmax()] if len(at) else twins.NONE)
    assert loops.find_markers(samples, "window")[0].tolist() == plain


@st.composite
def windows(draw):
    """Two views of a cut: unrelated, or any stretches of one sequence, reordered or not."""
    ids = st.lists(st.integers(0, 24), max_size=24, unique=draw(st.booleans()))
    unrelated = ids.flatmap(lambda some: st.permutations([*some, CUT]))
    a = draw(unrelated)
    b = draw(st.just(a) | st.permutations(a) | unrelated)
    return [
        each[draw(st.integers(0, each.index(CUT))) : len(each) - draw(_after(each))]
        for each in (a, b)
    ]


def _after(window):
    return st.integers(0, len(window) - window.index(CUT) - 1)


@settings(max_examples=300)
@given(windows())
def test_the_packets_that_crossed_a_cut(pair):
    a, b = pair
    at_a, at_b = (a, a.index(CUT)), (b, b.index(CUT))
    late, early, intruders = loops.migrate(np.array(a, "u4"), at_a[1], np.array(b, "u4"), at_b[1])
    assert sorted(late) == twins.crossed(*at_a, *at_b)
    assert sorted(early) == twins.crossed(*at_b, *at_a)
    plain = twins.has_intruder(a, b) + 2 * twins.has_intruder(b, a)
    # A copy far from the cut stretches what the twin takes to be shared. The loop may see that the
    # windows are the same wherever both reach, and then rightly finds no intruder.
    copies = len(set(a)) < len(a) or len(set(b)) < len(b)
    around_a, around_b = ({i - at: each for i, each in enumerate(w)} for w, at in (at_a, at_b))
    same = all(around_b.get(place, each) == each for place, each in around_a.items())
    assert intruders in ({plain, 0} if copies and same else {plain})


@pytest.mark.parametrize("paths", [1, 5, 400, 10**6])
@pytest.mark.parametrize("times", [1, 20, 10**12])
def test_samples_are_put_in_order_of_path_and_time_and_ties_stay_as_they_came(paths, times):
    rng, samples = np.random.default_rng(paths), np.zeros(600, SAMPLE)
    samples["leaf"], samples["time_ns"] = (
        rng.integers(paths, size=600),
        rng.integers(-times, times, 600),
    )
    samples["id"] = np.arange(600)
    plain = sorted(samples.tolist(), key=lambda each: (each[2], each[1]))
    assert loops.order_samples(np.split(samples, [0, 7, 300])).tolist() == plain
