"""A ledger that was filled tick by tick, against the generator's log."""

from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest
from support.ledgers import TICK, fill, terms, ticks, verification
from support.meshes import chance, network, observed, seconds
from vpm.lab.sim import MS
from vpm.lab.trials import logged, meshes
from vpm.ledger import Ledger, LedgerReader
from vpm.report import data
from vpm.report.page import to_html
from vpm.verify import verify
from vpm.verify.options import Options

TERMS = terms("""
X: loss under 5%
X: loss under 0.1%
X: loss under 5% from HOP 1
X: 90% within 60 ms
X: 90% within 12 ms
X: 90% within 60 ms from HOP 1 to HOP 5
X: 90th percentile jitter under 30 ms
X: average round-trip latency under 500 ms
X: availability at least 90% with a loss threshold of 2%
X: availability at least 50% with a loss threshold of 2%
""")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    mesh = network(11, 70, 1200, (1, 2), (5, 6), split=0.3, mix={"reverse": 0.3})
    mesh = mesh.losing(mesh.during(seconds(20, 30)) & (mesh.exit == 5) & chance(mesh, 0.2))
    sources = observed(mesh, sample_rate=0.1)
    options = Options(topology=meshes.topology(mesh), sla=TERMS)
    path = fill(tmp_path_factory.mktemp("ledger"), sources, options, ticks(mesh))
    return mesh, sources, options, path


def at(mesh, end, prefix):
    return (mesh.records[end] & 0xFFFFFF00) == int(ip_network(prefix).network_address)


def read(path, *period, **options):
    with LedgerReader(path) as ledger:
        return ledger.findings(*period, **options)


def test_its_totals_and_intervals_are_the_log_s(run):
    mesh, *_, path = run
    total = logged.total_of(read(path))
    assert (total.packets, total.lost) == (len(mesh.lost), mesh.lost.sum())
    assert len(total.intervals) == len(ticks(mesh))
    for each in total.intervals:
        inside = mesh.during((each.start_ns, each.end_ns))
        assert (each.packets, each.lost) == (inside.sum(), (inside & mesh.lost).sum())
    part = logged.total_of(read(path, *seconds(20, 40)))
    assert (part.packets, part.lost) == (mesh.during(seconds(20, 40)).sum(), mesh.lost.sum())


def test_its_delays_hold_the_truth_for_each_pair(run):
    mesh, *_, path = run
    segments = [each for each in read(path).segments if each.domain == "X"]
    assert len(segments) == 8
    for each in segments:
        took = (mesh.entrance == each.from_hop) & (mesh.exit == each.to_hop) & ~mesh.lost
        median = each.delay_ms["0.5"]
        assert median.low <= np.median(mesh.delay_ns[took]) / MS <= median.high < median.low + 2


def test_it_agrees_with_one_verification_of_all(run):
    _, sources, options, path = run
    kept = read(path, sla=TERMS)
    direct = verify(sources, replace(options, start_ns=kept.start_ns, end_ns=kept.end_ns))

    def counts(findings):
        return {
            (e.from_hop, e.to_hop): (e.packets, e.lost, e.shared_packets, e.shared_lost, e.samples)
            for e in findings.segments
        }

    assert counts(kept) == counts(direct)
    assert [e.state for e in kept.sla] == [e.state for e in direct.sla]
    assert [e.state for e in kept.sla[:5]] == ["met", "violated", "met", "met", "violated"]
    for mine, theirs in zip(kept.sla, direct.sla, strict=True):
        # The widths of a ledger's bins.
        width = 1 / 8 if "jitter" in mine.term else 1 / 64
        assert mine.estimate == pytest.approx(theirs.estimate, rel=width)
        assert mine.low <= theirs.estimate <= mine.high
    assert "<html" in to_html(kept, "title")
    assert data.to_json(kept)


def test_a_worst_path_is_exact_or_says_that_it_is_not(run):
    mesh, *_, path = run
    for period in seconds(20, 30), seconds(0, 70):
        paths = logged.total_of(read(path, *period)).paths
        assert len(paths) == 20
        assert paths[0].lost
        for each in paths:
            on = (
                at(mesh, "src", each.path.src)
                & at(mesh, "dst", each.path.dst)
                & mesh.during(period)
            )
            true = on.sum(), (on & mesh.lost).sum()
            assert each.partial or (each.packets, each.lost) == true
            assert each.packets <= true[0]
            assert each.lost <= true[1]
        assert any(each.partial for each in paths) == (period[1] - period[0] > TICK)


def test_the_budget_is_what_the_loss_leaves(run):
    mesh, *_, path = run
    with LedgerReader(path) as ledger:
        [budget] = ledger.budgets(terms("X: loss under 5% each month"), None, seconds(0, 99)[1])
    assert budget.left == pytest.approx(1 - mesh.lost.mean() / 0.05)
    assert (budget.result.state, budget.end_ns - budget.start_ns > 10**15) == ("met", True)


def test_a_term_that_was_not_known_is_judged_unless_it_goes_by_prefixes(run):
    *_, path = run
    late = terms("X: loss under 0.01% to HOP 5\nX: loss under 0.01% from 0.0.0.0/1")
    by_hop, by_prefix = read(path, sla=late).sla
    assert by_hop.state == "violated"
    assert by_prefix.state == "undecided"
    assert "did not keep" in by_prefix.message


def test_a_term_by_prefixes_is_exact_once_it_is_known(run, tmp_path):
    mesh, sources, options, _ = run
    worst = logged.total_of(verify(sources, options)).paths[0].path
    sla = terms(f"X: loss under 0.1% from {worst.src}")
    options = Options(topology=options.topology, sla=sla)
    path = fill(tmp_path, sources, options, ticks(mesh)[1:4])
    [result] = read(path, sla=sla).sla
    on = at(mesh, "src", worst.src) & mesh.during(seconds(10, 40))
    assert (result.state, result.estimate) == ("violated", (on & mesh.lost).sum() / on.sum())


def test_time_that_was_not_recorded_is_a_gap_and_clears_nobody(run, tmp_path):
    mesh, sources, options, _ = run
    periods = [each for each in ticks(mesh)[:5] if each != seconds(20, 30)]
    findings = read(fill(tmp_path, sources, options, periods), sla=TERMS[1:2])
    total = logged.total_of(findings)
    assert sorted((each.start_ns, each.end_ns) for each in total.intervals) == periods
    assert (total.lost, findings.sla[0].state) == (0, "undecided")
    assert "nothing was recorded from" in findings.warnings[0]


def test_late_receipts_revise_their_period_and_no_counter_falls(run, tmp_path):
    mesh, sources, options, _ = run
    lossy, periods = seconds(20, 30), ticks(mesh)
    with Ledger(tmp_path) as ledger:
        for period in periods:
            heard = [each for each in sources if period != lossy or each.name != "hop5"]
            ledger.record(verification(heard, options, *period), [5] * (period == lossy))
        assert ledger.awaiting() == [(*lossy, [5])]
        [before] = (e for e in ledger.totals() if e.domain == "X" and e.from_hop is None)
        assert before.lost == 0 < sum(before.unverifiable.values())
        for _ in range(2):
            assert ledger.record(verification(sources, options, *lossy))
        assert not ledger.record(verification(sources, options, *seconds(25, 35)))
        [after] = (e for e in ledger.totals() if e.domain == "X" and e.from_hop is None)
        total = logged.total_of(ledger.findings())
        assert ledger.awaiting() == []
    true = len(mesh.lost), mesh.lost.sum()
    assert (after.packets, after.lost) == (total.packets, total.lost) == true
    assert (after.unverifiable, total.unverifiable_packets) == (before.unverifiable, 0)


@pytest.mark.parametrize("seconds_each", [10, 20, 60])
@pytest.mark.parametrize("threshold", [1, 3, 8, 50])
def test_availability_is_the_log_s(run, seconds_each, threshold):
    mesh, *_, path = run
    term = f"availability at least 50% in {seconds_each} s periods down at {threshold}% loss"
    [result] = read(path, sla=terms(f"X: {term}"), detail=None).sla
    interval = np.unique(mesh.entered_ns // (seconds_each * 10**9), return_inverse=True)[1]
    up = np.bincount(interval, mesh.lost) / np.bincount(interval) < threshold / 100
    assert result.low == result.high == up.mean()


def test_an_idle_period_adds_no_direction_that_carried_nothing(tmp_path):
    mesh = network(11, 20, 1200, (1, 2), (5, 6))
    sources, options = observed(mesh), Options(topology=meshes.topology(mesh))
    path = fill(tmp_path, sources, options, [seconds(-10, 0), *ticks(mesh)])

    def verdicts(findings):
        return {(each.from_hop, each.to_hop): each.verdict for each in findings.segments}

    assert verdicts(read(path)) == verdicts(verify(sources, options))
    assert set(verdicts(read(path, *seconds(-10, 0))).values()) == {"unverifiable"}
