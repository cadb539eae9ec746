"""The statistical tests in the cases that the catalogue of liars does not reach."""

from math import comb, log

import msgspec
import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.liars import Conduct, Scene, Setting
from vpm.lab.liars.forgery import in_order, listed, relist
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.protocol.records import Direction
from vpm.verify import verify
from vpm.verify.audits import chance
from vpm.verify.delay.listed import MARKER
from vpm.verify.options import Options
from vpm.verify.pair import compare


@pytest.mark.parametrize(("trials", "share"), [(30, 0.5), (200, 0.01), (300, 0.9), (500, 2**-12)])
def test_surprise_never_overstates_the_exact_tail(trials, share):
    for hits in range(min(trials, 60) + 1):
        terms = range(hits, trials + 1)
        tail = sum(comb(trials, k) * share**k * (1 - share) ** (trials - k) for k in terms)
        bound = float(chance.surprise(hits, trials, share))
        assert bound <= -log(tail) + 1e-9
        assert bound >= -log(tail) - log(trials + 1) - 1e-6


def test_thirty_heads_in_a_row_are_just_beyond_chance():
    assert [chance.significant(chance.surprise(n, n, 0.5)) for n in (29, 30)] == [False, True]


@pytest.mark.parametrize("size", [1, 2, 3, 7, 64, 100])
def test_blocks_hold_each_row_and_the_whole(size):
    found = set(zip(*(each.tolist() for each in chance.blocks(size)), strict=True))
    assert {(row, row + 1) for row in range(size)} | {(0, size)} <= found
    assert all(0 <= start < end <= size for start, end in found)


def without_high_ids(entered, among, share):
    since_ns = entered.time_ns - START_NS
    erased = among & (since_ns > 24 * SECOND) & (since_ns < 37 * SECOND)
    return entered.keep(~(erased & (entered.digest > round(2**64 * (1 - share))))).shift(MS)


@pytest.mark.parametrize("backward", [False, True])
def test_one_erased_path_is_found_among_many_in_either_direction(backward, monkeypatch):
    # Many rounds, so that markers have to wait for their aggregates.
    monkeypatch.setattr(compare, "ROUND_BYTES", 20_000)
    entered = sim.generate(np.random.default_rng(1), 60, 16_000, paths=200, skew=2)
    left = without_high_ids(entered, entered.records["dst"] == sim.path_codes(0)[1], 0.03)
    sources = sim.observe_chain([entered, left], sim.chain(aggregate_size=20_000)[3:5])
    (found,) = verify(sources[::-1] if backward else sources).inconsistencies
    assert (found.from_hop, found.to_hop, found.kind) == (4, 5, "markers")
    assert found.path.dst == "198.19.0.0/24"
    assert found.start_ns < START_NS + 30 * SECOND < found.end_ns
    assert verify(sources, Options(end_ns=START_NS + 15 * SECOND)).inconsistencies == []


def test_threshold_markers_that_are_dropped_are_found():
    entered = sim.generate(np.random.default_rng(2), 60, 10_000)
    left = without_high_ids(entered, True, 1 / 1024)
    findings = verify(sim.observe_chain([entered, left], sim.chain(markers="threshold")[3:5]))
    assert [each.kind for each in findings.inconsistencies] == ["markers"]


def test_a_span_casts_doubt_and_accuses_nobody():
    entered = sim.generate(np.random.default_rng(3), 60, 10_000)
    hops = sim.chain()
    findings = verify(
        [
            sim.observe(entered, hops[2], direction=Direction.OUT),
            sim.observe(without_high_ids(entered, True, 0.03), hops[5], direction=Direction.IN),
        ]
    )
    assert findings.inconsistencies == []
    assert any("did not come out" in note for note in findings.segments[0].notes)


def test_a_hop_that_declares_every_packet_must_list_them():
    rng = np.random.default_rng(4)
    sent = sim.generate(rng, 10, 4000)
    first, second = sim.chain()[4:6]
    hops = msgspec.structs.replace(first, sample_rate=1.0), second
    liar, neighbour = sim.observe_chain([sent, sent.shift(MS)], hops)
    samples = listed(liar)
    kept = np.isin(samples["id"], listed(neighbour)["id"]) | (rng.random(len(samples)) < 0.5)
    (found,) = verify([relist(liar, samples[kept]), neighbour]).inconsistencies
    assert (found.kind, found.evidence["hop"]) == ("samples", "5")


def test_listing_an_id_again_far_away_hides_no_sample():
    scene = Scene(np.random.default_rng(5), Setting(seconds=10))
    egress = scene.domain.honest[1]
    samples = listed(egress)
    # Low ids, which cannot pass for another sample's marker.
    copies = samples[(samples["id"] < 2**47) & (samples["time_ns"] < START_NS + 7 * SECOND)]
    copies["time_ns"] += 2 * SECOND
    copies["flags"] = MARKER
    forged = Conduct(egress=relist(egress, in_order([samples, copies])))
    honest, padded = (verify(scene.receipts(each)).segments[1] for each in (Conduct(), forged))
    assert (padded.samples, padded.delay_ms) == (honest.samples, honest.delay_ms)


def test_filler_that_no_single_sketch_shows_still_casts_doubt():
    rng = np.random.default_rng(6)
    entered = sim.generate(rng, 60, 10_000)
    left = sim.lose(rng, entered, 0.2, burst=1).shift(MS)
    records, chosen = left.records.copy(), rng.random(len(left)) < 0.15
    records["digest"][chosen] = rng.integers(1 << 16, 1 << 47, chosen.sum(), "u8")
    hops = sim.chain(aggregate_size=30_000)[3:5]
    notes = [
        " ".join(verify(sim.observe_chain([entered, stream], hops)).segments[0].notes)
        for stream in (left, Stream(records, left.serial))
    ]
    assert ["replaced with others" in each for each in notes] == [False, True]
