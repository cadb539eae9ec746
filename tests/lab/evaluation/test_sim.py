import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.protocol.batch import Hop
from vpm.protocol.receipts import decode


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def receipts(source):
    return [decode(leaf, batch.header) for batch in source.batches() for leaf in batch.leaves]


def counted(source):
    return sum(aggregate.packets for path in receipts(source) for aggregate in path.aggregates)


def sample_times(source):
    return {s.id: s.time_ns for path in receipts(source) for s in path.samples if not s.marker}


def test_a_seed_fixes_the_traffic():
    one, same, other = (sim.generate(np.random.default_rng(n), 1, 1000) for n in (1, 1, 2))
    assert (one.records == same.records).all()
    assert not np.isin(one.digest, other.digest).any()
    assert len(one) == 1000
    assert START_NS <= one.time_ns[0] < one.time_ns[-1] < START_NS + SECOND


def test_duplicates_share_a_digest_and_a_path_but_not_a_serial(rng):
    stream = sim.generate(rng, 1, paths=300, skew=1, duplicates=0.24)
    digests = len(np.unique(stream.digest))
    assert 1 - digests / len(stream) == pytest.approx(0.24, abs=0.01)
    assert len(np.unique(stream.records[["digest", "src", "dst"]])) == digests
    assert len(np.unique(stream.serial)) == len(stream)
    paths = {path.path[:2] for path in receipts(sim.observe(stream, Hop(hop_id=1)))}
    assert len(paths) == 300
    assert ("198.18.1.0/24", "198.19.43.0/24") in paths


@pytest.mark.parametrize("rate", [0.01, 0.25, 0.5])
def test_gilbert_elliott_has_the_asked_rate_and_burst_length(rng, rate):
    lost = sim.gilbert_elliott(rng, 4_000_000, rate, burst=10)
    bursts = np.count_nonzero(lost[1:] & ~lost[:-1])
    assert lost.mean() == pytest.approx(rate, rel=0.06)
    assert lost.sum() / bursts == pytest.approx(10, rel=0.06)


@pytest.mark.parametrize(("rate", "bad_loss"), [(0, 1), (1, 1), (0.99, 1), (0.1, 0.5), (1e-12, 1)])
def test_gilbert_elliott_at_its_limits(rng, rate, bad_loss):
    lost = sim.gilbert_elliott(rng, 500_000, rate, bad_loss=bad_loss)
    assert len(lost) == 500_000
    assert lost.mean() == pytest.approx(rate, abs=0.005)


def test_truth_follows_packets_through_loss_and_reordering(rng):
    entered = sim.generate(rng, 1, duplicates=0.2)
    left = sim.reorder(rng, entered.keep(entered.serial % 4 > 0).shift(3 * MS), 0.2, 2 * MS)
    truth = sim.truth(entered, left)
    assert (truth.packets, truth.lost) == (100_000, 25_000)
    assert (np.diff(left.serial) < 0).any()
    assert truth.quantile(0.5) == 3
    assert truth.quantile(0.9) == pytest.approx(4, abs=0.05)
    assert truth.share_over(3) == pytest.approx(0.2, abs=0.01)


def test_the_bottleneck_keeps_order_and_drops_only_when_full(rng):
    entered = sim.generate(rng, 10, 10_000)
    trace = sim.Bottleneck().trace(rng, 10 * SECOND)
    left = trace.carry(rng, entered)
    dropped_ns = np.delete(entered.time_ns, left.serial) - entered.time_ns[0]
    assert (np.diff(left.serial) > 0).all()
    assert sim.truth(entered, left).delays_ms[[0, -1]] == pytest.approx([1, 41])
    assert len(dropped_ns) > 1000
    assert np.interp(dropped_ns, trace.time_ns, trace.delay_ns) == pytest.approx(41 * MS)


def test_a_hop_counts_what_it_watched(rng):
    stream = sim.generate(rng, 20, 1000, paths=3)

    def period(start, end):
        return START_NS + start * SECOND, START_NS + end * SECOND

    source = sim.observe(
        stream,
        Hop(hop_id=1),
        period=period(1, 19),
        gaps=[period(3, 4)],
        restarts=[period(8, 10)],
        unrecorded=[period(12, 13)],
    )
    second = (stream.time_ns - START_NS) // SECOND
    assert counted(source) == np.count_nonzero(~np.isin(second, [0, 3, 8, 9, 19]))
    headers = list(source.headers())
    assert sorted({header.run_ns for header in headers}) == list(period(1, 10))
    assert sum(gap[1] - gap[0] for header in headers for gap in header.gaps) == SECOND
    assert [batch.sequence for batch in source.batches()] == list(range(len(headers)))


def test_the_chain_is_the_papers():
    hops = sim.chain()
    assert "".join(hop.domain for hop in hops) == "SLLXXNND"
    assert [hop.peer_hop for hop in hops] == [2, 1, 4, 3, 6, 5, 8, 7]
    assert [hop.inner_hop for hop in hops] == [None, 3, 2, 5, 4, 7, 6, None]


@pytest.mark.parametrize("markers", ["threshold", "window"])
def test_the_queue_cheat_fools_only_the_threshold_rule(rng, markers):
    ingress, egress = sim.chain(markers=markers)[3:5]
    entered = sim.generate(rng, 12)
    left = sim.queue_cheat(entered, sim.Bottleneck().carry(rng, entered), ingress)
    before, after = map(sample_times, sim.observe_chain([entered, left], [ingress, egress]))
    delays_ns = np.array([after[key] - before[key] for key in before.keys() & after.keys()])
    read, true = np.mean(delays_ns > 20 * MS), sim.truth(entered, left).share_over(20)
    assert len(delays_ns) > 8000
    assert true > 0.15
    assert read < true / 3 if markers == "threshold" else read == pytest.approx(true, abs=0.02)


def test_the_window_cheat_works_in_a_queue_deeper_than_the_window_opens(rng):
    entered = sim.generate(rng, 6, 20_000)
    left = sim.queue_cheat(entered, entered.shift(601 * MS), Hop(hop_id=4))
    delays_ms = sim.truth(entered, left).delays_ms
    assert 101 < delays_ms[0] < 130
    assert np.mean(delays_ms < 601) == pytest.approx(0.005, rel=0.4)
