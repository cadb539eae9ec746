"""A whole network's loss, against the generator's log."""

from dataclasses import replace
from functools import cache
from ipaddress import ip_network

import msgspec
import numpy as np
import pytest
from support.meshes import (
    assert_exact,
    chance,
    findings_of,
    network,
    observed,
    pairs_of,
    seconds,
)
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.lab.trials import logged, meshes
from vpm.lab.trials.logged import total_of
from vpm.verify.options import SlaTerm
from vpm.verify.pair import compare


@cache
def five_hops():
    return network(1, loss=0.01, mix={"paths": 100_000, "reverse": 0.3, "ipv6": 0.2, "bursts": 0.3})


def towards(mesh, prefix, end="dst"):
    block = ip_network(prefix)
    address = mesh.records[end] & 0xFFFFFFFF
    return (address >= int(block[0])) & (address <= int(block[-1]))


def test_two_entrances_and_three_exits_chosen_by_flow():
    mesh = five_hops()
    findings = findings_of(mesh)
    total = assert_exact(mesh, findings)
    assert (list(total.hops), total.verified, total.coverage) == ([1, 2, 5, 6, 7], True, 1)
    assert {each.end_ns - each.start_ns for each in total.intervals} == {10 * SECOND}
    assert sum(each.lost for each in total.shared) > total.lost / 2
    pairs = pairs_of(findings)
    assert set(pairs) == set(zip(mesh.entrance, mesh.exit, strict=True))
    assert all(pair.samples for pair in pairs.values())


def test_a_domains_delay_is_that_of_all_its_routes():
    mesh = network(2, 30, 5000, loss=0.01, jitter_ns=5 * MS)
    delays = total_of(findings_of(mesh, observed(mesh, sample_rate=0.05))).delay_ms
    for share in "0.5", "0.9":
        true_ms = np.quantile(mesh.delay_ns[~mesh.lost], float(share)) / MS
        assert delays[share].estimate == pytest.approx(true_ms, abs=1.5)


def test_a_domain_without_its_neighbours_is_exact_but_self_reported():
    mesh = five_hops()
    total = assert_exact(mesh, findings_of(mesh, observed(mesh, mesh.own_hops)))
    assert not total.verified
    assert [note for note in total.notes if "self-reported" in note] == [
        "No neighbour's receipts check HOPs 1, 2, 5, 6 and 7: they are self-reported."
    ]


def test_one_unwatched_exit_leaves_only_its_paths_unverified():
    mesh = network(3, split=0, loss=0.01)
    sources = observed(mesh, [hop for hop in mesh.hops() if hop != 17])
    total = assert_exact(mesh, findings_of(mesh, sources))
    assert not total.verified
    assert (mesh.exit != 7).sum() * 0.98 < total.verified_packets
    assert total.verified_packets <= ((mesh.exit != 7) | mesh.lost).sum()


@cache
def two_upstreams():
    mesh = network(4, 30, 2000, (1,), (5, 6), mix={"paths": 1})
    return mesh.losing((mesh.exit == 5) & chance(mesh, 0.05))


def test_one_prefix_shared_between_two_upstreams():
    mesh = two_upstreams()
    findings = findings_of(mesh)
    (shared,) = assert_exact(mesh, findings).shared
    assert (list(shared.from_hops), list(shared.to_hops)) == ([1], [5, 6])
    assert shared.lost == mesh.lost.sum()
    pairs = pairs_of(findings)
    assert [(pairs[1, hop].lost, pairs[1, hop].shared_lost) for hop in (5, 6)] == [
        (0, shared.lost)
    ] * 2


@pytest.mark.parametrize("declared", [True, False], ids=["topology", "siblings"])
def test_with_one_upstreams_store_missing_it_is_unverifiable(declared):
    mesh = two_upstreams()
    topology = meshes.topology(mesh) if declared else None
    findings = findings_of(mesh, observed(mesh, (1, 6)), topology=topology)
    total = total_of(findings)
    assert (total.packets, total.lost, total.unverifiable_packets) == (0, 0, len(mesh.lost))
    assert (total.verdict, pairs_of(findings)[1, 6].lost) == ("unverifiable", 0)
    assert any("receipts of HOP 5" in note for note in total.notes)


def test_replies_show_an_exit_that_nobody_named():
    mesh = network(4, 30, 1000, (1,), (5, 6), mix={"paths": 1, "reverse": 0.4})
    hops = mesh.hops()
    sources = [mesh.observe(msgspec.structs.replace(hops[hop], siblings=())) for hop in (1, 5)]
    total = total_of(findings_of(mesh, sources, topology=None))
    assert (total.lost, total.reasons[0].reason) == (0, "other-exit")
    assert any("not among the stores" in note for note in total.notes)


@pytest.mark.parametrize("until", [22, 52])
def test_an_upstream_that_goes_dark_is_not_the_other_upstreams_loss(until, monkeypatch):
    monkeypatch.setattr(compare, "ROUND_BYTES", 0)
    mesh = network(4, 60, 500, (1,), (5, 6), mix={"paths": 1})
    mesh = mesh.losing((mesh.exit == 5) & mesh.during(seconds(8, until)))
    findings = findings_of(mesh)
    assert_exact(mesh, findings)
    assert pairs_of(findings)[1, 6].lost == 0


def test_an_exit_that_a_path_has_left_for_good_is_forgotten():
    mesh = network(4, 360, 20, (1,), (5, 6), mix={"paths": 1})
    mesh = replace(mesh, exit=np.where(mesh.during(seconds(0, 10)), 5, 6))
    early, late = (mesh.during(seconds(*span)) for span in ((100, 110), (340, 350)))
    findings = findings_of(mesh := mesh.losing(early | late), observed(mesh, mesh.own_hops))
    assert_exact(mesh, findings)
    pair = pairs_of(findings)[1, 6]
    assert (pair.shared_lost, pair.lost) == (early.sum(), late.sum())
    assert min(early.sum(), late.sum()) > 0


def test_five_seconds_of_loss_are_dated_to_their_period():
    mesh = network(5)
    mesh = mesh.losing(mesh.during(seconds(15, 20)) & chance(mesh, 0.2))
    total = assert_exact(mesh, findings_of(mesh))
    lossy = [(each.start_ns, each.end_ns, each.lost) for each in total.intervals if each.lost]
    assert lossy == [(*seconds(10, 20), mesh.lost.sum())]


def test_delay_is_dated_by_entry_too():
    mesh = network(6, routes_ns={(near, far): 5 * MS for near in (1, 2) for far in (5, 6, 7)})
    mesh = replace(mesh, delay_ns=mesh.delay_ns + 150 * MS * mesh.during(seconds(10, 20)))
    total = assert_exact(mesh, findings_of(mesh, observed(mesh, sample_rate=0.1)))
    for each in total.intervals:
        true_ms = 155.5 if each.start_ns == seconds(10, 20)[0] else 5.5
        for share in "0.5", "0.99":
            assert each.delay_ms[share].estimate == pytest.approx(true_ms, rel=0.01, abs=0.6)


def test_a_steady_path_that_is_dropping_has_figures_at_most_30_seconds_old():
    mesh = network(7, 70, 840, (1,), (5,), mix={"paths": 1}, loss=0.02)
    sources = observed(mesh)
    for now_ns in range(*seconds(40, 60), 3 * SECOND):
        # A batch is sealed a little over a second after its end.
        so_far = [
            replace(each, held=[b for b in each.held if b.header.end_ns < now_ns - 2 * SECOND])
            for each in sources
        ]
        total = total_of(findings_of(mesh, so_far, start_ns=now_ns - 120 * SECOND))
        until_ns = max(each.end_ns for each in total.intervals if each.lost)
        assert until_ns >= now_ns - 30 * SECOND
        assert total.lost == mesh.lost[mesh.entered_ns < until_ns].sum()


@pytest.mark.parametrize("restarted", [1, 5, 15])
def test_a_restart_costs_only_the_period_that_it_touches(restarted):
    mesh = network(8, 120, 500, loss=0.02)
    sources = [
        mesh.observe(hop, restarts=[seconds(64, 64.5)] * (hop_id == restarted))
        for hop_id, hop in mesh.hops().items()
    ]
    findings = findings_of(mesh, sources, sla=(SlaTerm("X", 0.01),))
    assert logged.faults(mesh, findings) == []
    apart = [each for each in total_of(findings).intervals if each.start_ns != seconds(60, 70)[0]]
    outside = ~mesh.during(seconds(60, 70))
    assert sum(each.packets for each in apart) == outside.sum()
    assert sum(each.lost for each in apart) == mesh.lost[outside].sum()
    assert [each.state for each in findings.sla] == ["violated"]


@cache
def swallowing():
    mesh = network(9)
    return mesh.losing(towards(mesh, "198.19.128.0/19"))


def test_a_swallowed_block_is_all_lost_where_prefixes_are_declared():
    total = assert_exact(swallowing(), findings_of(swallowing()))
    assert total.lost > 1000
    assert total.own_packets == 0


def test_a_swallowed_block_is_unverifiable_where_they_are_not():
    mesh = swallowing()
    total = total_of(findings_of(mesh, topology=None))
    reasons = {each.reason: each.packets for each in total.reasons}
    assert (total.lost, reasons) == (0, {"not-crossing": mesh.lost.sum()})


@pytest.mark.parametrize("rewritten", [False, True])
def test_declared_prefixes_hold_in_format_1_too(rewritten):
    mesh, own = network(9, 20, 500, (1,), (5,), mix={"paths": 100}), "198.19.0.0/18"
    ends, swallowed = towards(mesh, own), towards(mesh, "198.19.128.0/19")
    mesh = replace(mesh, exit=np.where(ends, 0, mesh.exit), lost=swallowed)
    if rewritten:
        # Those packets seem to come out on other paths.
        mesh = replace(mesh, entrance=np.where(towards(mesh, "198.19.192.0/19"), 0, 1))
    topology = replace(meshes.topology(mesh), prefixes={"X": (ip_network(own),)})
    sources = [mesh.observe(mesh.hops()[hop].in_format_1()) for hop in mesh.own_hops]
    assert min(ends.sum(), swallowed.sum()) > 100
    total = total_of(findings_of(mesh, sources, topology=topology))
    assert total.lost == (0 if rewritten else swallowed.sum())


def test_what_a_domains_own_prefixes_excuse_is_counted():
    mesh, own = network(10, loss=0.01), "198.18.192.0/19"
    ends, starts = towards(mesh, own), towards(mesh, own, "src") & ~towards(mesh, own)
    mesh = replace(
        mesh, exit=np.where(ends, 0, mesh.exit), entrance=np.where(starts, 0, mesh.entrance)
    )
    topology = replace(meshes.topology(mesh), prefixes={"X": (ip_network(own),)})
    total = assert_exact(mesh, findings_of(mesh, topology=topology))
    assert min(ends.sum(), starts.sum()) > 100
    assert ends.sum() <= total.own_packets <= (ends | starts).sum()
    share = total.own_packets / (mesh.entrance != 0).sum()
    assert any(f"({share:.2%} of those that entered)" in note for note in total.notes)


def test_a_line_of_stores_in_path_order_keeps_its_segments():
    mesh = network(14, 30, 1000, (1,), (5,), mix={"paths": 20}, loss=0.01)
    findings = findings_of(mesh, observed(mesh, (11, 1, 5, 15)), topology=None)
    entered, lost = len(mesh.lost), mesh.lost.sum()
    assert [
        (each.from_hop, each.to_hop, each.kind, each.packets, each.lost)
        for each in findings.segments
    ] == [
        (11, 1, "link", entered, 0),
        (1, 5, "domain", entered, lost),
        (5, 15, "link", entered - lost, 0),
    ]


@pytest.mark.parametrize(("since", "until"), [(0, 10), (10, 20), (10, 30), (20, 40)])
def test_since_and_until_on_ticks_select_the_packets_that_entered_between(since, until):
    mesh = network(11, loss=0.02, routes_ns={(1, 5): 200 * MS, (2, 7): 120 * MS})
    start_ns, end_ns = seconds(since, until)
    total = total_of(findings_of(mesh, start_ns=start_ns, end_ns=end_ns))
    chosen = mesh.during((start_ns, end_ns))
    true = chosen.sum(), mesh.lost[chosen].sum(), 0
    assert (total.packets, total.lost, total.unverifiable_packets) == true


def test_packets_slower_than_the_window_leave_every_total_right():
    mesh = network(12, loss=0.01)
    mesh = replace(mesh, delay_ns=mesh.delay_ns + 900 * MS * chance(mesh, 0.02))
    assert_exact(mesh, findings_of(mesh), dated=False)


@pytest.mark.parametrize("older", [1, 5, 15])
def test_a_format_1_hop_verifies_against_format_2_hops(older):
    mesh = network(13, 30, 2000, (1,), (5,), loss=0.01)
    hops = mesh.hops()
    hops[older] = hops[older].in_format_1()
    period = START_NS - 3 * SECOND, START_NS + 45 * SECOND
    findings = findings_of(mesh, [mesh.observe(hops[hop], period=period) for hop in (11, 1, 5, 15)])
    total, pair = total_of(findings), pairs_of(findings)[1, 5]
    assert findings.inconsistencies == []
    assert (
        (total.packets, total.lost)
        == (pair.packets, pair.lost)
        == (len(mesh.lost), mesh.lost.sum())
    )
    assert total.verified
