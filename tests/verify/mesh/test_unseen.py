"""Packets that leave where or as no HOP knows them. Either they are not loss, or the findings say
both causes and convict nobody. X's entrance is HOP 1, and its exits are 5 and 6."""

from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest
from msgspec.structs import replace as changed
from support.meshes import chance, findings_of, network, pairs_of, seconds
from vpm.lab import sim
from vpm.lab.trials.logged import total_of
from vpm.protocol.records import Direction
from vpm.verify.contracts.term import End
from vpm.verify.options import SlaTerm, Topology

LOSS = SlaTerm("X", 0.001)
JUST_X = Topology({"X": (1, 5)}, ())
either_format = pytest.mark.parametrize("tick_ns", [0, 10 * sim.SECOND], ids=["cuts", "ticks"])


class Carded:
    """A source whose reader has a card that lists these HOPs."""

    def __init__(self, source, *hops):
        self._source, self.owners = source, dict.fromkeys(hops, "X")

    def __getattr__(self, name):
        return getattr(self._source, name)


def two_hops(mesh, tick_ns=10 * sim.SECOND):
    hops = mesh.hops(tick_ns=tick_ns)
    return [mesh.observe(changed(hops[hop], siblings=())) for hop in (1, 5)]


def judged(mesh, sources, topology=None, term=LOSS):
    findings = findings_of(mesh, sources, topology=topology, sla=(term,))
    assert findings.inconsistencies == []
    return total_of(findings), *findings.sla


@either_format
def test_an_exit_that_only_the_card_lists_is_no_loss(tick_ns):
    mesh = network(1, 20, 500, (1,), (5, 6), mix={"paths": 3}, split=1)
    sources = two_hops(mesh, tick_ns)
    assert judged(mesh, sources)[0].lost > 1000
    total, result = judged(mesh, [Carded(each, 1, 5, 6) for each in sources])
    assert (total.lost, total.reasons[0].reason, result.state) == (0, "other-exit", "undecided")
    assert any("receipts of HOP 6" in note for note in total.notes)


def test_a_card_hides_no_loss_from_a_topology():
    mesh = network(1, 20, 500, (1,), (5,), loss=0.03, mix={"paths": 3})
    total, result = judged(mesh, [Carded(each, 1, 5, 6) for each in two_hops(mesh)], JUST_X)
    assert (total.lost, result.state) == (mesh.lost.sum(), "violated")


@either_format
@pytest.mark.parametrize("span", [(10, 20), (13, 34), (27, 40)])
def test_a_path_that_goes_dark_convicts_only_a_domain_whose_exits_are_known(span, tick_ns):
    mesh = network(3, 40, 300, (1,), (5,), mix={"paths": 1})
    mesh = mesh.losing(gone := mesh.during(seconds(*span)))
    sources, lost = two_hops(mesh, tick_ns), gone.sum()
    total, result = judged(mesh, sources)
    assert (total.lost, total.dark_packets, result.state) == (lost, lost, "undecided")
    assert (result.low, result.high) == (0, pytest.approx(lost / total.packets))
    assert "an interface with no HOP" in result.message
    for known in (sources, JUST_X), ([Carded(each, 1, 5) for each in sources],):
        total, result = judged(mesh, *known)
        assert (total.lost, total.dark_packets, result.state) == (lost, 0, "violated")


def test_other_loss_convicts_beside_a_dark_period():
    mesh = network(3, 30, 300, (1,), (5,), loss=0.03, mix={"paths": 1})
    mesh = mesh.losing(gone := mesh.during(seconds(10, 20)))
    total, result = judged(mesh, two_hops(mesh))
    assert (total.dark_packets, result.state) == (gone.sum(), "violated")
    assert result.low == pytest.approx((mesh.lost & ~gone).mean())


@pytest.mark.parametrize("moved", [False, True])
def test_among_brief_paths_a_move_is_dark_and_scattered_loss_is_not(moved):
    mesh = network(5, 30, 500, (1,), (5,))
    gone = mesh.during(seconds(14, 30)) & (mesh.traffic.path % 2 == 1)
    mesh = mesh.losing(gone if moved else chance(mesh, 0.02))
    total, result = judged(mesh, two_hops(mesh))
    assert total.lost > 200
    # A flow that ends just after the move leaves too brief a silence.
    expected = (pytest.approx(total.lost, rel=0.001), "undecided") if moved else (0, "violated")
    assert (total.dark_packets, result.state) == expected


@pytest.mark.parametrize("exit_hop", [None, 5])
def test_an_exit_that_is_dark_or_on_standby_convicts_the_domain_and_no_pair(exit_hop):
    mesh = network(3, 20, 500, (1,), (5, 6), mix={"paths": 1}, split=1)
    mesh = mesh.losing(mesh.exit == 6)
    term = replace(LOSS, destination=End(hops=(exit_hop,))) if exit_hop else LOSS
    findings = findings_of(mesh, sla=(term,))
    assert total_of(findings).lost == mesh.lost.sum() > 0
    assert any("Nothing left by HOP 6" in note for note in pairs_of(findings)[1, 5].notes)
    assert findings.sla[0].state == ("undecided" if exit_hop else "violated")


TO_5 = SlaTerm("X", 0.001, destination=End(hops=(5,)))


def brief_split_paths():
    return network(3, 60, 200, (1, 2), (5, 6), mix={"paths": 2000, "reverse": 0.3}, split=0.3)


@pytest.mark.parametrize(
    ("span", "share"), [((23, 60), 1), ((18, 42), 1), ((23, 60), 0.95), ((32, 38), 1)]
)
def test_an_exit_that_goes_dark_under_brief_paths_convicts_no_other(span, share):
    mesh = brief_split_paths()
    mesh = mesh.losing(mesh.during(seconds(*span)) & (mesh.exit == 6) & chance(mesh, share))
    findings = findings_of(mesh, sla=(LOSS, TO_5))
    assert total_of(findings).lost == mesh.lost.sum()
    assert [each.state for each in findings.sla] == ["violated", "undecided"]
    assert findings.sla[1].low == 0
    assert any("Nothing left by HOP 6" in note for note in pairs_of(findings)[1, 5].notes)


@pytest.mark.parametrize("at_6", [0, 0.1])
def test_loss_at_one_exit_convicts_it_while_the_others_send(at_6):
    mesh = brief_split_paths()
    mesh = mesh.losing(chance(mesh, np.select([mesh.exit == 5, mesh.exit == 6], [0.03, at_6])))
    findings = findings_of(mesh, sla=(TO_5,))
    assert findings.sla[0].state == "violated"
    assert not any("Nothing left" in note for note in pairs_of(findings)[1, 5].notes)


def rewriting(mesh, which, tick_ns=10 * sim.SECOND, **ends):
    """The sources, where these packets leave with other addresses."""
    hops, seen = mesh.hops(tick_ns=tick_ns), mesh.seen(5)
    left = seen[Direction.OUT]
    records, at = left.records.copy(), which[left.serial]
    records["digest"][at] ^= np.uint64(0x5555_5555_5555_0000)
    for end, code in ends.items():
        records[end][at] = code
    seen[Direction.OUT] = replace(left, records=records)
    return [mesh.observe(hops[1]), sim.observe(seen, hops[5], period=mesh.period)]


POOL = 24 << 56 | int(ip_network("198.19.250.0/24").network_address)
CHANGES = {"nat": {"src": POOL}, "tunnel": {"src": POOL, "dst": POOL + 256}}


@either_format
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("packets", [1, 5, 40])
def test_a_few_rewritten_packets_are_no_loss(packets, change, tick_ns):
    mesh = network(4, 20, 300, (1,), (5,), mix={"paths": 1})
    which = np.isin(np.arange(len(mesh.lost)), 1000 + 20 * np.arange(packets))
    total, result = judged(mesh, rewriting(mesh, which, tick_ns, **CHANGES[change]), JUST_X)
    assert (total.lost, total.reasons[0].reason, result.state) == (0, "rewritten", "undecided")


@either_format
@pytest.mark.parametrize("change", CHANGES)
def test_rewriting_beside_more_real_loss_is_named_and_convicts_nobody(change, tick_ns):
    mesh = network(4, 20, 300, (1,), (5,), loss=0.03, mix={"paths": 1})
    which = chance(mesh, 0.01) & ~mesh.lost
    sources, true = rewriting(mesh, which, tick_ns, **CHANGES[change]), mesh.lost.mean()
    total, result = judged(mesh, sources, JUST_X, SlaTerm("X", true + 0.002))
    assert (total.lost - total.dark_packets, total.dark_packets) == (mesh.lost.sum(), which.sum())
    assert (result.state, result.low) == ("undecided", pytest.approx(true))
    assert any("NAT or a tunnel" in note for note in total.notes)
    assert judged(mesh, sources, JUST_X)[1].state == "violated"


@either_format
def test_traffic_that_starts_in_the_domain_excuses_no_loss(tick_ns):
    mesh = network(1, 20, 500, (1,), (5,), loss=0.02, mix={"paths": 2000})
    flows = np.random.default_rng(1).random(mesh.traffic.flow.max() + 1)
    own = flows[mesh.traffic.flow] < 0.1
    mesh.records["src"][own] = POOL
    mesh = replace(mesh, entrance=np.where(own, 0, mesh.entrance), lost=mesh.lost & ~own)
    total, result = judged(mesh, two_hops(mesh, tick_ns), JUST_X)
    assert (total.dark_packets, result.state) == (0, "violated")
    assert mesh.lost.sum() / 2 < total.lost <= mesh.lost.sum()


def test_nat_onto_a_path_that_others_cross_by_is_no_loss():
    mesh = network(4, 20, 300, (1,), (5,), mix={"paths": 2})
    left = mesh.seen(5)[Direction.OUT]
    other = left.records[mesh.traffic.path[left.serial] == 1][0]
    which = chance(mesh, 0.05) & (mesh.traffic.path == 0)
    sources = rewriting(mesh, which, src=other["src"], dst=other["dst"])
    total, result = judged(mesh, sources, JUST_X)
    assert (total.lost - total.dark_packets, result.state) == (0, "undecided")


@pytest.mark.parametrize("share", [0.05, 1])
def test_nat_to_one_of_the_domains_own_prefixes_convicts_nobody(share):
    mesh = network(4, 20, 300, (1,), (5,), mix={"paths": 1})
    which = chance(mesh, share)
    topology = replace(JUST_X, prefixes={"X": (ip_network("198.19.250.0/24"),)})
    total, result = judged(mesh, rewriting(mesh, which, src=POOL), topology)
    assert total.lost == total.dark_packets == (which.sum() if share < 1 else 0)
    assert result.state == "undecided"


@either_format
def test_traffic_from_the_domains_own_prefixes_excuses_no_loss(tick_ns):
    mesh = network(4, 20, 300, (1,), (5,), loss=0.03, mix={"paths": 200})
    own = (mesh.traffic.path >= 20) & ~mesh.lost
    mesh.records["src"][own] = POOL
    mesh = replace(mesh, entrance=np.where(own, sim.meshes.INSIDE, mesh.entrance))
    mesh = replace(mesh, lost=mesh.lost & (mesh.traffic.path < 20))
    topology = replace(JUST_X, prefixes={"X": (ip_network("198.19.250.0/24"),)})
    total, result = judged(mesh, two_hops(mesh, tick_ns), topology)
    assert (total.lost, total.dark_packets, result.state) == (mesh.lost.sum(), 0, "violated")
