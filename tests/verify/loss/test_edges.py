"""Capture files, which begin and end with a packet, and seldom with the same one."""

import numpy as np
import pytest
from msgspec.structs import replace as changed
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.verify import verify
from vpm.verify.options import Options, SlaTerm, Topology

L, X_IN, X_OUT, N = (changed(hop, inner_hop=None) for hop in sim.chain()[2:6])


def capture(stream, hop, start=None, end=None):
    """`start` and `end` are seconds."""
    kept = stream.time_ns >= START_NS + (-1 if start is None else start) * SECOND
    stream = stream.keep(kept & (stream.time_ns < START_NS + (end or 10**4) * SECOND))
    return sim.observe(stream, hop, period=(int(stream.time_ns[0]), int(stream.time_ns[-1]) + 1))


def on_path(stream, number):
    return stream.records["dst"] == sim.path_codes(number)[1]


def honest(*sources, options=None):
    findings = verify(sources, options)
    assert findings.inconsistencies == []
    return findings.segments


@pytest.mark.parametrize("seed", range(30))
def test_whole_captures_give_exact_loss_to_their_ends(seed):
    rng = np.random.default_rng(seed)
    rate_pps, paths = rng.choice([2000, 20_000, 100_000]), int(rng.choice([1, 4, 50]))
    entered = sim.generate(rng, 40_000 / rate_pps, rate_pps, paths=paths)
    lost = sim.gilbert_elliott(rng, len(entered), 0.1)
    lost[[0, -1]] = False
    left = sim.delay(
        rng, entered.keep(~lost), 5 * MS, int(rng.choice([0, MS, 8 * MS])), in_order=False
    )
    [segment] = honest(capture(entered, X_IN), capture(left, changed(X_OUT, aggregate_size=2000)))
    assert (segment.packets, segment.lost) == (len(entered), lost.sum())


@pytest.mark.parametrize("seed", range(20))
def test_a_link_is_not_accused_of_what_was_in_flight_when_a_capture_stopped(seed):
    rng = np.random.default_rng(seed)
    sent = sim.generate(rng, 3, rate_pps=rng.choice([500, 5000]))
    arrived = sim.delay(rng, sent, 100_000, 4 * MS, in_order=False)
    late = rng.uniform(-0.004, 0.004, 2)
    [segment] = honest(
        capture(sent, X_OUT, 0.5, 2.5), capture(arrived, N, 0.5 + late[0], 2.5 + late[1])
    )
    assert segment.lost == 0
    assert segment.coverage > 0.98


def test_a_slow_paths_packets_in_flight_are_not_lost():
    entered = sim.generate(np.random.default_rng(1), 4, rate_pps=4000, paths=2)
    left = entered.at(entered.time_ns + np.where(on_path(entered, 0), MS, 40 * MS))
    for end in 3, 3.1, 3.2, 3.3:
        [segment] = honest(capture(entered, X_IN, end=end), capture(left, X_OUT, end=end + 0.005))
        assert (segment.lost, segment.coverage > 0.99) == (0, True)


def test_a_later_copy_of_a_keepalive_does_not_show_that_the_first_was_seen():
    busy = sim.generate(np.random.default_rng(2), 10, rate_pps=1000).shift(MS)
    keepalives = np.repeat(busy.records[:1], 5)
    keepalives["time_ns"] = START_NS + np.arange(5) * 2 * SECOND
    keepalives["dst"] = sim.path_codes(1)[1]
    sent = Stream.of(np.concatenate([keepalives, busy.records]))
    [segment] = honest(capture(sent, X_OUT), capture(sent.shift(MS), N, start=1.3))
    assert segment.lost == 0


@pytest.mark.parametrize("late", [None, 1])
@pytest.mark.parametrize("path", [0, 1])
def test_a_whole_path_that_is_claimed_and_never_arrives_is_caught(path, late):
    sent = sim.generate(np.random.default_rng(3), 10, rate_pps=500, paths=2)
    arrived = sent.keep(~on_path(sent, path)).shift(MS)
    findings = verify([capture(sent, X_OUT), capture(arrived, N, late, late and 9)])
    assert [(each.kind, each.path.dst) for each in findings.inconsistencies] == [
        ("count", f"198.19.{path}.0/24")
    ]


def test_each_exit_has_its_loss_though_the_others_files_end_sooner():
    rng = np.random.default_rng(4)
    entered = sim.generate(rng, 5, rate_pps=2000, paths=2)
    left = entered.keep(entered.serial % 100 != 50).shift(3 * MS)
    options = Options(topology=Topology({"X": (4, 5, 6)}))
    exits = [
        capture(left.keep(on_path(left, n)), changed(X_OUT, hop_id=5 + n, peer_hop=None))
        for n in (0, 1)
    ]
    assert sum(each.lost for each in honest(capture(entered, X_IN), *exits, options=options)) == 100


def test_a_domain_that_stops_its_agents_half_way_has_not_met_its_sla():
    stream = sim.generate(np.random.default_rng(5), 10, rate_pps=2000)
    tuned = [changed(hop, aggregate_size=500) for hop in (L, X_IN, X_OUT)]
    sources = [capture(stream, tuned[0]), *(capture(stream, hop, end=5) for hop in tuned[1:])]
    findings = verify(sources, Options(sla=(SlaTerm("X", 0.001),), as_domain="X"))
    assert findings.sla[0].state == "undecided"


def test_packets_that_cannot_be_sampled_or_matched_leave_a_delay_term_undecided():
    rng = np.random.default_rng(6)
    options = Options(sla=(SlaTerm("X", 0.99, within_ms=20),), as_domain="X")
    tuned = [changed(hop, sample_rate=0.05) for hop in (X_IN, X_OUT)]
    busy, mice = (
        sim.generate(rng, 20, rate_pps=2000),
        sim.generate(rng, 20, rate_pps=100, paths=60_000),
    )
    both = Stream.of(np.concatenate([busy.records, mice.records]))
    held = busy.at(busy.time_ns + np.where(rng.random(len(busy)) < 0.04, 4 * SECOND, 3 * MS))
    for entered, left, state in [
        (busy, busy.shift(3 * MS), "met"),
        (
            both,
            both.at(
                both.time_ns
                + np.where(both.records["src"] == busy.records["src"][0], 3 * MS, 50 * MS)
            ),
            "undecided",
        ),
        (busy, held, "undecided"),
    ]:
        findings = verify(sim.observe_chain([entered, left], tuned), options)
        assert findings.sla[0].state == state


def test_a_rate_too_small_to_sample_is_no_rate():
    stream = sim.generate(np.random.default_rng(7), 3, rate_pps=1000)
    [segment] = honest(capture(stream, changed(X_IN, sample_rate=5e-324)), capture(stream, X_OUT))
    assert (segment.packets, segment.samples) == (3000, 0)
