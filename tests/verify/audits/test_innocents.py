"""Honest networks that look the most like each liar. No statistical test may fire on them."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.liars import Conduct, Scene, Setting
from vpm.lab.liars.scene import merged
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.verify import verify
from vpm.verify.audits import chance


@pytest.fixture(autouse=True)
def hair_trigger(monkeypatch):
    """A test whose model of honesty is wrong shows it far sooner at this rate than at its own."""
    monkeypatch.setattr(chance, "FALSE_ALARM", 1e-3)


def during(stream, start_s, end_s):
    since_ns = stream.time_ns - START_NS
    return (since_ns >= start_s * SECOND) & (since_ns < end_s * SECOND)


def rewritten(rng, stream, share):
    records, chosen = stream.records.copy(), rng.random(len(stream)) < share
    records["digest"][chosen] = rng.integers(1 << 16, 1 << 64, chosen.sum(), "u8")
    return Stream(records, stream.serial)


def held(rng, stream, share, ms):
    return stream.at(stream.time_ns + (rng.random(len(stream)) < share) * ms * MS)


DOMAINS = {
    "a blackout or a route change": lambda rng, s: s.keep(~during(s, 8, 20)),
    "half of the traffic leaves elsewhere": lambda rng, s: sim.lose(rng, s, 0.5, burst=1),
    "loss in bursts of half a second": lambda rng, s: sim.lose(rng, s, 0.3, burst=5000),
    "a longer route for a while": lambda rng, s: s.at(s.time_ns + during(s, 8, 20) * 600 * MS),
    "loss and rewriting": lambda rng, s: rewritten(rng, sim.lose(rng, s, 0.2), 0.3),
    "a few packets are very late": lambda rng, s: held(rng, s, 0.03, 1500),
    "two routes, 300 ms apart": lambda rng, s: held(rng, s, 0.35, 300),
    "for a while most packets are seconds late": lambda rng, s: s.at(
        s.time_ns
        + (during(s, 14, 28) & (rng.random(len(s)) < 0.7))
        * rng.integers(SECOND, 3 * SECOND, len(s))
    ),
    "two routes, most on the slow one": lambda rng, s: held(rng, s, 0.7, 700),
}


def statistical(findings):
    return [
        each.message for each in findings.inconsistencies if each.kind in ("samples", "markers")
    ]


@pytest.mark.parametrize("rule", ["window", "threshold"])
@pytest.mark.parametrize("name", DOMAINS)
def test_an_honest_domain_is_not_accused(name, rule):
    rng = np.random.default_rng(1)
    entered = sim.generate(rng, 30, 10_000)
    left = DOMAINS[name](rng, sim.delay(rng, entered, MS, 50_000))
    hops = sim.chain(markers=rule, sample_rate=0.05, aggregate_size=10_000)[3:5]
    (segment,) = (findings := verify(sim.observe_chain([entered, left], hops))).segments
    assert statistical(findings) == []
    assert segment.samples > 100


@pytest.mark.parametrize(
    "tuning",
    [
        {"digest_key_id": "other"},
        {"markers": "threshold"},
        {"sample_rate": 1.0},
        {"sample_rate": 0.0},
    ],
    ids=str,
)
def test_other_tuning_is_no_lie(tuning):
    rng = np.random.default_rng(2)
    scene = Scene(rng, Setting())
    egress = msgspec.structs.replace(scene.domain.egress, **tuning)
    seen = rewritten(rng, scene.domain.left, "digest_key_id" in tuning)
    conduct = Conduct(egress=replace(scene.domain, egress=egress).report_out(seen))
    assert verify(scene.receipts(conduct)).inconsistencies == []


@pytest.mark.parametrize("gap_ms", [1, 1000, 1500, 2500])
def test_a_jittery_link_with_copies_and_unequal_rates_is_no_lie(gap_ms):
    rng = np.random.default_rng(gap_ms)
    sent = sim.generate(rng, 40, 5000, duplicates=0.3, duplicate_gap_ns=gap_ms * MS)
    received = sim.delay(rng, sent, 60 * MS, 100 * MS, in_order=False)
    first, second = sim.chain(max_diff_ns=200 * MS, sample_rate=0.2)[4:6]
    hops = first, msgspec.structs.replace(second, sample_rate=0.05)
    findings = verify(sim.observe_chain([sent, received], hops))
    assert findings.inconsistencies == []
    assert findings.segments[0].packets == len(sent)


def test_one_high_packet_that_is_dropped_again_and_again_is_one_marker():
    rng = np.random.default_rng(3)
    passing = sim.generate(rng, 120, 2000)
    records = np.repeat(passing.records[:1], 40)
    records["digest"], records["time_ns"] = 2**64 - 1, START_NS + 3 * SECOND * np.arange(40)
    entered = merged([passing, Stream(records, len(passing) + np.arange(40))])
    hops = sim.chain(sample_rate=0.2)[3:5]
    findings = verify(sim.observe_chain([entered, passing.shift(MS)], hops))
    assert findings.inconsistencies == []
    assert findings.segments[0].lost == 40


def test_a_stranger_who_crafts_markers_to_be_dropped_frames_nobody():
    rng = np.random.default_rng(4)
    passing = sim.generate(rng, 30, 10_000)
    records = passing.records[::200].copy()
    records["digest"] |= np.uint64(0xFFFF << 48)
    entered = merged([passing, Stream(records, len(passing) + np.arange(len(records)))])
    findings = verify(sim.observe_chain([entered, passing.shift(MS)], sim.chain()[3:5]))
    assert findings.inconsistencies == []
    assert any("crafted" in note for note in findings.segments[0].notes)
