"""A ledger clears and convicts a domain by the same evidence as the receipts do."""

from dataclasses import replace

import pytest
from msgspec import structs
from support.ledgers import TICK, fill, terms, ticks, verification
from support.meshes import chance, network, observed, pairs_of, seconds
from vpm.lab.trials import meshes
from vpm.ledger import Ledger, LedgerReader
from vpm.protocol.batch import ClockState
from vpm.verify import verify
from vpm.verify.options import Options

TERMS = terms("X: loss under 1%\nX: 90% within 50 ms\nX: availability at least 99%")


@pytest.fixture(scope="module")
def mesh():
    return network(5, 50, 800, (1,), (5,))


def findings(folder, mesh, sources, as_domain=None, **reading):
    options = Options(topology=meshes.topology(mesh), sla=TERMS, as_domain=as_domain)
    with LedgerReader(fill(folder, sources, options, ticks(mesh))) as ledger:
        return ledger.findings(sla=TERMS, **reading)


def states(found):
    return [each.state for each in found.sla]


def test_met_needs_a_witness_or_trust(mesh, tmp_path):
    sources = observed(mesh, sample_rate=0.1)
    assert states(findings(tmp_path / "all", mesh, sources)) == ["met"] * 3
    assert states(findings(tmp_path / "own", mesh, sources[:2])) == ["undecided"] * 3
    trusted = findings(tmp_path / "trusted", mesh, sources[:2], "X")
    assert states(trusted) == ["met"] * 3
    assert "on X's own word" in trusted.sla[0].message
    with LedgerReader(tmp_path / "own") as ledger:
        assert states(ledger.findings(sla=TERMS, as_domain="X")) == ["met"] * 3


def test_a_domain_that_hides_one_period_s_loss_is_disputed_and_not_cleared(mesh, tmp_path):
    true = mesh.losing(mesh.during(seconds(20, 30)) & chance(mesh, 0.8))
    sources = [*observed(mesh, (1, 5), sample_rate=0.1), *observed(true, (11, 15), sample_rate=0.1)]
    found = findings(tmp_path, mesh, sources)
    [x] = found.domains
    assert "met" not in (states(found)[0], states(found)[2])
    assert (x.verified, x.confirmed.lost, found.exit_status) == (False, true.lost.sum(), 1)
    with LedgerReader(tmp_path) as ledger:
        [dispute] = (each for each in ledger.disputes() if each.kind == "count")
        assert ledger.disputes(*seconds(40, 50)) == []
    assert (dispute.from_hop, dispute.to_hop, dispute.has_evidence) == (5, 15, False)


def test_an_agent_that_is_stopped_over_an_outage_is_not_excused(tmp_path):
    """One period's receipts look like those of an agent that has not yet started."""
    long = network(6, 400, 60, (1,), (5,))
    hops, outage = long.hops(), seconds(342, 346)
    long = long.losing(long.during(outage))
    options = Options(topology=meshes.topology(long), as_domain="X")
    before, after = (long.period[0], seconds(0, 341)[1]), (seconds(0, 347)[1], long.period[1])
    with Ledger(tmp_path) as ledger:
        for run, periods in (before, [(0, 100), (100, 340), (340, 350)]), (after, [(350, 400)]):
            sources = [long.observe(hops[hop], period=run) for hop in (1, 5)]
            for period in periods:
                assert ledger.record(verification(sources, options, *seconds(*period)))
        [result] = ledger.findings(sla=terms("X: loss under 0.1%")).sla
    assert long.lost.mean() > 0.001
    assert result.state == "undecided"


def test_a_review_keeps_the_ticks_unless_it_finds_more(mesh, tmp_path):
    sources, options = observed(mesh, sample_rate=0.1), Options(topology=meshes.topology(mesh))
    lying = [*sources[:3], *observed(replace(mesh, lost=chance(mesh, 0.1)), (15,), sample_rate=0.1)]
    with Ledger(fill(tmp_path, sources, options, ticks(mesh))) as ledger:
        assert not ledger.review(verification(sources, options, *seconds(0, 50)))
        assert len(ledger.findings().domains[0].intervals) == 5
        assert ledger.review(verification(lying, options, *seconds(0, 50)))
        assert ledger.findings().exit_status == 1


def test_a_domain_that_declares_a_gap_over_its_loss_is_not_verified(mesh, tmp_path):
    lossy = mesh.losing(mesh.during(seconds(21, 39)) & chance(mesh, 0.5))
    hops = lossy.hops(sample_rate=0.1)
    gaps = {5: [seconds(20, 40)]}
    sources = [lossy.observe(hop, gaps=gaps.get(number, ())) for number, hop in hops.items()]
    [x] = findings(tmp_path, mesh, sources).domains
    assert (x.verified, x.lost) == (False, 0)
    assert f"show {lossy.lost.sum():,} more packets lost than its own" in " ".join(x.notes)


@pytest.mark.parametrize("rate_pps", [2, 300])
def test_chance_doubts_in_single_ticks_do_not_cost_an_honest_domain_its_standing(
    tmp_path, rate_pps
):
    seed, paths = (8, 400) if rate_pps > 2 else (3, 20)
    mix = {"paths": paths, "reverse": 0.3}
    honest = network(seed, 150, rate_pps, (1,), (5, 6), mix=mix, split=0.3, loss=0.005)
    sources = observed(honest)
    options = Options(topology=meshes.topology(honest))
    alone = [verify(sources, replace(options, start_ns=a, end_ns=b)) for a, b in ticks(honest)]
    assert not all(each.domains[0].verified for each in alone)
    [x] = findings(tmp_path, honest, sources).domains
    assert x.verified, x.notes


def test_a_tick_without_one_neighbour_costs_only_that_tick(mesh, tmp_path):
    sources, options = observed(mesh, sample_rate=0.1), Options(topology=meshes.topology(mesh))
    with Ledger(fill(tmp_path, sources, options, ticks(mesh))) as ledger:
        assert ledger.record(verification(sources[:3], options, *seconds(20, 30)))
        found = ledger.findings(sla=terms("X: loss under 50%\nX: loss under 1%"))
    assert states(found) == ["met", "undecided"]
    assert not found.domains[0].verified


@pytest.mark.parametrize("split", [0, 1])
def test_a_black_hole_stays_its_exit_s_loss_after_the_receipts_that_showed_it(tmp_path, split):
    mesh = network(1, 90, 200, (1,), (5, 6), mix={"paths": 6}, split=split)
    mesh = mesh.losing(mesh.during(seconds(20, 90)) & (mesh.exit == 5))
    for period in ticks(mesh):
        around = period[0] - 2 * TICK, period[1] + 2 * TICK
        sources = [mesh.observe(mesh.hops()[hop], period=around) for hop in mesh.own_hops]
        # Each by a new writer, as after a restart.
        fill(tmp_path, sources, Options(), [period])
    with LedgerReader(tmp_path) as ledger:
        found = ledger.findings()
    [x], pairs = found.domains, pairs_of(found)
    assert (x.packets, x.lost) == (len(mesh.lost), mesh.lost.sum())
    assert (pairs[1, 6].lost, pairs[1, 5].lost + pairs[1, 5].shared_lost) == (0, x.lost)
    assert mesh.lost[mesh.during(seconds(80, 90))].any()


def test_seconds_without_a_clock_cost_only_their_own_samples(mesh, tmp_path):
    def stating(source, synchronised):
        clock = ClockState(error_ns=100_000 if synchronised else None, synchronised=synchronised)
        held = [replace(b, header=structs.replace(b.header, clock=clock)) for b in source.held]
        return replace(source, held=held)

    sources, options = observed(mesh, (1, 5), sample_rate=0.1), Options(as_domain="X")
    for period in ticks(mesh):
        stated = [stating(each, period != seconds(20, 30)) for each in sources]
        fill(tmp_path, stated, options, [period])
    with LedgerReader(tmp_path) as ledger:
        found = ledger.findings(sla=terms("X: mean delay under 900 ms\nX: mean delay under 100 ms"))
    assert states(found) == ["met", "undecided"]
    assert "nothing bounded the clocks' error" in found.sla[1].message


def test_a_domain_that_is_given_a_name_keeps_its_history(mesh, tmp_path):
    lossy = mesh.losing(chance(mesh, 0.02))
    for name, periods in ("unnamed", ticks(mesh)[:2]), ("X", ticks(mesh)[2:]):
        hops = [structs.replace(lossy.hops()[hop], domain=name) for hop in lossy.own_hops]
        fill(tmp_path, list(map(lossy.observe, hops)), Options(as_domain=name), periods)
    with LedgerReader(tmp_path) as ledger:
        found = ledger.findings(sla=terms("X: loss under 5%"))
        assert [each.domain for each in ledger.findings(*seconds(0, 10)).domains] == ["X"]
    assert [(each.domain, each.lost) for each in found.domains] == [("X", lossy.lost.sum())]
    assert (found.sla[0].state, found.sla[0].estimate) == ("met", lossy.lost.mean())
