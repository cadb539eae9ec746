"""Networks of which the stores say little: HOPs that nobody names, and captures without marks."""

from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest
from msgspec.structs import replace as changed
from support.meshes import assert_exact, findings_of, network, observed, pairs_of, seconds
from vpm.lab import sim
from vpm.lab.sim import MS
from vpm.lab.trials import logged, meshes
from vpm.lab.trials.logged import total_of
from vpm.protocol.batch import Hop
from vpm.protocol.records import Direction
from vpm.verify import verify
from vpm.verify.loops import NONE, match_samples
from vpm.verify.network.survey import glimpses
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options, SlaTerm, Topology
from vpm.verify.spans import FOREVER


def unnamed(mesh, only):
    return [mesh.observe(changed(mesh.hops()[hop], siblings=())) for hop in only]


def unmarked(mesh, hop, period=None):
    records = np.concatenate([each.records for each in mesh.seen(hop.hop_id).values()])
    records = records[np.argsort(records["time_ns"], kind="stable")]
    if period:
        records = records[(records["time_ns"] >= period[0]) & (records["time_ns"] < period[1])]
    source = sim.observe(records, hop, period=period or mesh.period)
    source.held[:] = [
        replace(batch, header=changed(batch.header, replayed=True)) for batch in source.held
    ]
    return source


@pytest.mark.parametrize(("only", "absent"), [((11, 1, 5, 15, 16), 6), ((1, 5, 6, 12), 2)])
def test_a_neighbour_shows_the_hop_that_nobody_named(only, absent):
    mesh = network(1, 20, 500, (1, 2)[: 1 + (absent == 2)], (5, 6), mix={"paths": 20}, loss=0.01)
    total = total_of(findings_of(mesh, unnamed(mesh, only), topology=None))
    assert (total.lost, total.verified) == (0, False)
    assert any(f"receipts of HOP {absent}," in note for note in total.notes)


def test_the_unheard_peer_of_a_hop_further_on_is_not_the_domains():
    mesh = network(1, 20, 500, (1,), (5,), mix={"paths": 5}, loss=0.01)
    further = changed(mesh.hops()[15], siblings=(), peer_hop=99)
    sources = [*unnamed(mesh, (1, 5)), mesh.observe(further)]
    total = assert_exact(mesh, findings_of(mesh, sources, topology=None))
    assert any("Nothing lists the domain's HOPs" in note for note in total.notes)


def test_an_unnamed_exit_that_replies_show_holds_for_paths_without_replies():
    mesh = network(2, 20, 1500, (1,), (5, 6), mix={"paths": 30, "reverse": 0.4})
    silent = mesh.traffic.reverse & (mesh.traffic.path % 3 == 2)
    mesh = replace(mesh, entrance=np.where(silent, 0, mesh.entrance), exit=mesh.exit * ~silent)
    assert total_of(findings_of(mesh, unnamed(mesh, (1, 5)), topology=None)).lost == 0


@pytest.mark.parametrize("marked", [True, False])
def test_an_exit_that_was_always_dark_is_not_the_other_ones_loss(marked):
    mesh = network(3, 20, 1000, (1,), (5, 6), mix={"paths": 40 if marked else 1, "reverse": 0.4})
    mesh = mesh.losing(mesh.exit == 6)
    hops = [mesh.hops()[hop] for hop in mesh.own_hops]
    findings = findings_of(mesh, [mesh.observe(h) if marked else unmarked(mesh, h) for h in hops])
    assert pairs_of(findings)[1, 5].lost == 0
    if marked:
        assert [5, 6] in [each.to_hops for each in assert_exact(mesh, findings).shared]


@pytest.mark.parametrize("format_1", [False, True])
@pytest.mark.parametrize("prefixes", [{}, {"X": (ip_network("198.18.0.0/16"),)}], ids=len)
def test_two_unmarked_uplinks_of_a_network_without_transit_lose_nothing(prefixes, format_1):
    mesh = network(4, 20, 500, (1,), (5, 6), mix={"paths": 100})
    hops = [changed(mesh.hops()[hop], siblings=()) for hop in (5, 6)]
    sources = [unmarked(mesh, hop.in_format_1() if format_1 else hop) for hop in hops]
    topology = Topology({"X": (5, 6)}, (), prefixes=prefixes)
    total = total_of(findings_of(mesh, sources, topology=topology))
    assert (total.packets, total.lost) == (0, 0)


@pytest.mark.parametrize("reverse", [0, 0.4])
def test_an_unmarked_bundle_is_added_up_or_says_why_not(reverse):
    mesh = network(5, 20, 500, (1, 2), (3, 4), mix={"paths": 50, "reverse": reverse})
    mesh = replace(mesh, delay_ns=mesh.delay_ns % MS)
    hops = [changed(mesh.hops()[hop], peer_hop=None, domain=None) for hop in (13, 11, 14, 12)]
    topology = Topology({"A": (11, 12), "B": (13, 14)}, ((11, 12, 13, 14),))
    findings = verify([unmarked(mesh, hop) for hop in hops], Options(topology=topology))
    assert (findings.inconsistencies, [each.lost for each in findings.domains]) == ([], [0, 0])
    if reverse:
        assert any("--router-mac" in words for words in findings.warnings)
    else:
        assert [(each.packets, each.lost) for each in findings.links] == [(len(mesh.lost), 0)]


@pytest.mark.parametrize("delay_ms", [20, 120])
def test_two_unmarked_captures_of_running_traffic_in_either_order(delay_ms):
    mesh = network(6, 30, 1500, (1,), (5,), loss=0.01, routes_ns={(1, 5): delay_ms * MS})
    sources = [
        unmarked(mesh, mesh.hops()[hop], seconds(start, start + 20))
        for hop, start in ((1, 3), (5, 4))
    ]
    first, second = (total_of(findings_of(mesh, sources[::by], topology=None)) for by in (1, -1))
    assert (second.packets, second.lost) == (first.packets, first.lost)
    assert first.lost > 50


@pytest.mark.parametrize("mishap", [None, "rewritten", "gap"])
def test_a_swallowed_block_is_lost_in_a_mesh_with_a_format_1_hop(mishap):
    mesh = network(8, 20, 500, (1, 2), (5, 6), mix={"paths": 60}, split=0)
    path = logged.path_numbers(mesh)
    mesh = mesh.losing(path % 5 == 0)
    if mishap == "rewritten":
        mesh = replace(mesh, entrance=np.where(path % 5 == 1, 0, mesh.entrance))
    hops = mesh.hops()
    gaps = [seconds(-1, 25)] * (mishap == "gap")
    sources = [*observed(mesh, (1, 2, 5)), mesh.observe(hops[6].in_format_1(), gaps=gaps)]
    findings = findings_of(mesh, sources, topology=meshes.topology(mesh))
    total = total_of(findings)
    assert [each.lost for each in findings.segments if each.lost] == []
    if mishap:
        assert total.lost == 0
    else:
        assert_exact(mesh, findings, dated=False)
        assert sum(each.lost for each in total.shared if not each.to_hops) == total.lost > 100


def test_a_term_counts_each_packet_once_where_three_hops_are_in_a_row():
    mesh = network(9, 20, 500, (1,), (5,), mix={"paths": 3}, loss=0.03)
    inner = replace(mesh, lost=np.zeros_like(mesh.lost), delay_ns=mesh.delay_ns // 2)
    first, last = unnamed(mesh, (1, 5))
    middle = sim.observe(
        inner.seen(5),
        changed(mesh.hops()[5], hop_id=3, siblings=(), peer_hop=None),
        period=mesh.period,
    )
    options = Options(sla=(SlaTerm("X", 0.02),), as_domain="X")
    (result,) = verify([first, middle, last], options).sla
    assert result.state == "violated"
    assert f"{mesh.lost.sum():,} of {len(mesh.lost):,} packets" in result.message


def test_tags_and_short_ids_give_two_entrances_no_packet_in_common():
    stream = sim.mix(np.random.default_rng(1), 20, 3000, paths=300).stream
    other = stream.records.copy()
    other["digest"] = np.random.default_rng(2).integers(1 << 16, 1 << 64, len(other), "u8")
    sources = [
        sim.observe(records, Hop(hop_id=hop_id, tick_ns=sim.SECOND), direction=Direction.IN)
        for hop_id, records in enumerate((stream.records, other, stream.records), 1)
    ]
    first, second, same = (each.packets for each in glimpses(sources, list(map(Timeline, sources))))
    assert (match_samples(first, second, FOREVER)[0] == NONE).all()
    assert (match_samples(first, same, FOREVER)[0] >= 0).mean() > 0.99
