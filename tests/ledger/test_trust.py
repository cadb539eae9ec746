"""A ledger clears and convicts a domain by the same evidence as the receipts do."""

from dataclasses import replace

import pytest
from support.ledgers import fill, terms, ticks, verification
from support.meshes import chance, network, observed, seconds
from vpm.lab.trials import meshes
from vpm.ledger import Ledger, LedgerReader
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
    assert x.notes[0].startswith("Verified in ")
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
