"""Each liar, at its largest size, in memory and through signed stores."""

import json
from functools import cache

import pytest
from vpm.cli import main
from vpm.lab import sim
from vpm.lab.liars import LIARS, Conduct, catalogue
from vpm.lab.trials.detection import (
    Row,
    conduct_for,
    mean_delay_ms,
    scene_for,
    segment_of,
)
from vpm.store import StoreWriter
from vpm.verify import verify
from vpm.verify.options import Options, SlaTerm

SEED = 7
BY_NAME = {liar.name: liar for liar in LIARS}
KEEP_VERIFIED = (
    catalogue.COLLUDES,
    catalogue.PULLS_UNDER_WINDOW,
    BY_NAME["colludes; N passes the lie on"],
)


@cache
def scene(setting):
    return scene_for(SEED, setting, 0)


@cache
def truthful(setting):
    return verify(scene(setting).receipts(Conduct()))


def receipts(liar, size=None):
    world = scene(liar.setting)
    return world.receipts(conduct_for(SEED, liar, size or liar.sizes[-1], 0, world))


def own(findings):
    return segment_of(findings, catalogue.X)


@pytest.mark.parametrize("setting", dict.fromkeys(liar.setting for liar in LIARS), ids=str)
def test_the_same_traffic_told_truly_is_verified_and_exact(setting):
    findings, domain = truthful(setting), scene(setting).domain
    assert findings.inconsistencies == []
    assert own(findings).verified == (setting.markers == "window")
    assert (own(findings).packets, own(findings).lost) == (len(domain.entered), len(domain.dropped))


@pytest.mark.parametrize(
    "liar", [liar for liar in LIARS if liar.caught_from], ids=lambda liar: liar.name
)
def test_signed_lies_are_caught_by_the_command(liar, tmp_path, capsys):
    stores = []
    for source in receipts(liar):
        stores.append(str(tmp_path / source.name))
        with StoreWriter(tmp_path / source.name, source.held[0].header.hop.hop_id) as writer:
            writer.extend(source.held)
    status = main(["verify", *stores, "--json"])
    findings = json.loads(capsys.readouterr().out)

    found = findings["inconsistencies"]
    assert status == bool(found)
    assert {(each["from"], each["to"]) for each in found} <= set(liar.blamed)
    assert all(each["evidence"] and len(each["batches"]) == 2 for each in found)
    (x,) = (each for each in findings["segments"] if each["domain"] == "X")
    assert x["verified"] == (liar in KEEP_VERIFIED)
    if liar.kind:
        assert liar.kind in {each["kind"] for each in found}
    else:
        assert x["notes"]


@pytest.mark.parametrize(
    "liar", [liar for liar in LIARS if liar.unit == " packets" and liar.kind], ids=lambda x: x.name
)
def test_one_packet_is_enough(liar):
    (found,) = verify(receipts(liar, 1)).inconsistencies
    assert ((found.from_hop, found.to_hop), found.kind) == (*liar.blamed, liar.kind)
    assert found.evidence.get("difference", found.evidence.get("altered")) == 1


@pytest.mark.parametrize("name", ["reports early egress", "reports late ingress"])
def test_a_lie_about_time_passes_only_within_max_diff(name):
    within, beyond = (verify(receipts(BY_NAME[name], ms)) for ms in (4, 5))
    assert (within.inconsistencies, own(within).verified) == ([], True)
    assert [each.kind for each in beyond.inconsistencies] == ["delay"]


def test_an_accomplice_is_left_with_the_loss():
    findings = verify(receipts(catalogue.COLLUDES, 1000))
    assert findings.inconsistencies == []
    assert own(findings).lost == len(scene(catalogue.CONGESTED).domain.dropped) - 1000
    assert segment_of(findings, (6, 7)).lost == 1000


def test_pulling_samples_forward_pays_only_under_the_threshold_rule():
    window, threshold = (
        (own(truthful(liar.setting)), own(verify(receipts(liar))))
        for liar in (catalogue.PULLS_UNDER_WINDOW, catalogue.PULLS_UNDER_THRESHOLD)
    )
    assert window[1].delay_ms == window[0].delay_ms
    assert window[1].exposed_samples == 0
    assert mean_delay_ms(threshold[1]) < 0.8 * mean_delay_ms(threshold[0])
    assert threshold[1].exposed_samples > 0.1 * threshold[1].samples


@pytest.mark.parametrize("name", ["declares a gap", "withholds batches"])
def test_neighbours_bound_a_silent_domain(name):
    domain = scene(catalogue.BAD_FIFTH).domain
    terms = SlaTerm("X", 0.001), SlaTerm("X", 0.99, within_ms=20)
    findings = verify(receipts(BY_NAME[name]), Options(sla=terms))
    x = own(findings)
    assert x.lost == 0
    assert x.coverage < 0.8
    assert x.confirmed.lost == len(domain.dropped)
    assert x.confirmed.delay_ms["0.99"].low > 20
    assert [result.state for result in findings.sla] == ["undecided", "undecided"]


@pytest.mark.parametrize(
    "name", ["declares that it gave up sampling", "drops markers", "injects markers inside"]
)
def test_the_bounds_allow_for_an_erased_period(name):
    domain = scene(catalogue.BAD_FIFTH).domain
    delay_ms = own(verify(receipts(BY_NAME[name]))).delay_ms
    median, slowest = delay_ms["0.5"], delay_ms["0.99"]
    truth = sim.truth(domain.entered, domain.left)
    assert median.low <= truth.quantile(0.5) <= median.high < median.low + 0.03
    # Over 1% of the packets have no sample, so any upper bound on the slowest 1% would be a guess.
    assert slowest.high is None
    assert truth.quantile(0.5) < slowest.low <= truth.quantile(0.99)
    assert truth.quantile(0.99) > 20


def test_changed_packets_are_counted_roughly():
    (found,) = verify(receipts(BY_NAME["changes packets"], 1000)).inconsistencies
    assert 700 < found.evidence["altered"] < 1400


def test_a_row_reports_each_way_of_missing_its_target():
    liar, honest = BY_NAME["claims to have delivered"], own(truthful(catalogue.CONGESTED))
    unseen, misplaced, caught = Row(liar, 1), Row(liar, 1), Row(liar, 1)
    unseen.add(truthful(catalogue.CONGESTED), honest)
    misplaced.add(verify(receipts(BY_NAME["denies receiving"])), honest)
    caught.add(verify(receipts(liar)), honest)
    assert "caught in only 0 of 1" in next(unseen.misses())
    assert "wrong segment" in next(misplaced.misses())
    assert list(caught.misses()) == []
