"""Verdicts that a domain once got without earning them, or earned and did not get.

L's HOP 11 faces X's entrance 1, and X's exit 5 faces N's HOP 15.
"""

from dataclasses import replace
from itertools import permutations

import msgspec
import numpy as np
import pytest
from support.meshes import chance, network, seconds
from vpm.lab import sim
from vpm.lab.liars.gambits import Story
from vpm.lab.sim import MS, SECOND
from vpm.lab.trials import meshes, search
from vpm.protocol.batch import ClockState
from vpm.protocol.records import ApartKind, Direction
from vpm.verify import verify
from vpm.verify.contracts.term import End
from vpm.verify.options import Options, SlaTerm

ORDER = 11, 1, 5, 15
WITHIN_40, WITHIN_45 = SlaTerm("X", 0.9, 40), SlaTerm("X", 0.9, 45)
LOSS = SlaTerm("X", 0.001)


def line(delay_ms=30, loss=0.0):
    routes = {(1, 5): delay_ms * MS}
    return network(3, 20, 2000, (1,), (5,), routes_ns=routes, jitter_ns=3 * MS, loss=loss)


def stories(mesh, **tuning):
    hops = mesh.hops(sample_rate=0.05, **tuning)
    return {hop: Story(hops[hop], mesh.seen(hop), {"period": mesh.period}) for hop in ORDER}


def retune(story, **tuning):
    story.hop = msgspec.structs.replace(story.hop, **tuning)


def shift(story, by_ms):
    story.streams = {way: each.shift(round(by_ms * MS)) for way, each in story.streams.items()}


def state_clock(story, error_ms, name=None):
    error_ns = None if error_ms is None else round(error_ms * MS)
    story.header["clock"] = ClockState(
        error_ns=error_ns, synchronised=error_ms is not None, name=name
    )


def judged(told, *terms, **options):
    findings = verify([each.receipts() for each in told.values()], Options(sla=terms, **options))
    [x] = (each for each in findings.domains if each.domain == "X")
    return findings, x, *findings.sla


def test_a_hop_that_names_its_sibling_as_its_peer_gains_no_witness():
    mesh = line(loss=0.03)
    told = stories(mesh)
    retune(told[5], peer_hop=1, digest_key_id="its own")
    for stream in told[5].streams.values():
        stream.records["digest"] ^= np.uint64(0x5A5A5A5A5A5A0000)
    findings, x, result = judged(told, LOSS, topology=meshes.topology(mesh))
    assert (result.state, x.verified, x.confirmed.lost) == ("undecided", False, mesh.lost.sum())
    for words in result.message, " ".join(findings.warnings):
        assert "HOP 5 names HOP 1 as its peer" in words


@pytest.mark.parametrize("tick_ns", [0, 10 * SECOND], ids=["format 1", "format 2"])
@pytest.mark.parametrize(("hop", "by_ms"), [(5, 30), (1, -30)])
def test_a_wrong_clock_convicts_nobody_and_is_named(hop, by_ms, tick_ns):
    told = stories(line(), tick_ns=tick_ns)
    shift(told[hop], by_ms)
    findings, x, result = judged(told, WITHIN_40)
    assert x.delay_ms["0.9"].low > 60
    assert 30 < x.clock_error_ms < 36
    assert (result.state, x.verified, findings.exit_status) == ("undecided", False, 0)
    named = "HOP 5's clock is at least 29.8 ms ahead" if hop == 5 else "ms ahead of HOP 1's"
    assert all(named in " ".join(each) for each in (findings.warnings, x.notes, [result.message]))


def test_a_domain_that_is_slow_by_more_than_its_clock_is_off_is_still_convicted():
    told = stories(line(60))
    shift(told[5], 30)
    assert judged(told, WITHIN_40)[-1].state == "violated"


@pytest.mark.parametrize(("delay_ms", "state"), [(30, "met"), (50, "violated")])
def test_a_slow_link_is_not_the_domains_delay(delay_ms, state):
    told = stories(line(delay_ms), max_diff_ns=50 * MS)
    shift(told[15], 40)
    _, x, result = judged(told, WITHIN_45)
    assert (x.verified, result.state) == (True, state)


def test_a_neighbours_slow_clock_is_no_credit_to_an_unverified_domain():
    told = stories(line(50))
    shift(told[15], -30)
    assert judged(told, WITHIN_45)[-1].state == "undecided"


@pytest.mark.parametrize("tick_ns", [0, 10 * SECOND], ids=["format 1", "format 2"])
def test_the_order_of_stores_changes_no_verdict(tick_ns):
    told = stories(network(4, 12, 500, (1,), (5,), loss=0.03, mix={"paths": 3}), tick_ns=tick_ns)
    sources, found = [each.receipts() for each in told.values()], set()
    for order in permutations(sources):
        findings = verify(order, Options(sla=(LOSS, SlaTerm("X", 0.2)), max_paths=0))
        figures = {(s.from_hop, s.to_hop, s.lost, s.verified) for s in findings.segments}
        states = tuple(each.state for each in findings.sla)
        found.add((findings.exit_status, states, frozenset(figures), tuple(findings.warnings)))
    assert [each[:2] for each in found] == [(3, ("violated", "met"))]


@pytest.mark.parametrize(
    ("clocks", "delay_ms", "state", "error_ms"),
    [
        # By HOP: the error in milliseconds, or None if it is not synchronised, and the name.
        (dict.fromkeys(ORDER, (1, None)), 30, "met", 2),
        (dict.fromkeys(ORDER, (5, None)), 30, "undecided", 10),
        (dict.fromkeys(ORDER, (5, None)), 45, "undecided", 10),
        (dict.fromkeys(ORDER, (5, None)), 50, "violated", 10),
        (dict.fromkeys(ORDER, (None, "one machine")), 30, "met", 0),
        (dict.fromkeys(ORDER, (None, None)), 90, "undecided", None),
        # Its neighbours' clocks bound its own, whatever it states.
        ({1: (1000, None), 5: (None, None), 11: (0, None), 15: (0, None)}, 55, "violated", 9.6),
        ({1: (1000, None), 5: (None, None), 11: (0, None), 15: (0, None)}, 30, "met", 9.6),
        # Nor can a good clock of its own make up for theirs.
        ({1: (0, "X"), 5: (0, "X"), 11: (20, None), 15: (20, None)}, 30, "undecided", 0),
    ],
)
def test_verdicts_survive_the_clocks_error(clocks, delay_ms, state, error_ms):
    told = stories(line(delay_ms))
    for hop, clock in clocks.items():
        state_clock(told[hop], *clock)
    findings, x, result = judged(told, WITHIN_40)
    assert (result.state, x.clock_error_ms) == (state, pytest.approx(error_ms, abs=0.01))
    assert (error_ms is None) == any("Nothing bounds the clocks" in note for note in x.notes)
    stated = {each.hop: (each.clock_error_ms, each.clock_synchronised) for each in findings.hops}
    assert stated == {hop: (error, error is not None) for hop, (error, _) in clocks.items()}


def test_a_false_claim_to_share_a_clock_convicts_nobody():
    told = stories(line())
    for story in told.values():
        state_clock(story, 0, "one machine")
    shift(told[5], 30)
    _, x, result = judged(told, WITHIN_40)
    assert (result.state, x.clock_error_ms) == ("undecided", pytest.approx(34.8, abs=0.1))


def test_a_liar_is_not_told_to_mend_its_clock():
    mesh = line(loss=0.03)
    told = stories(mesh)
    told[5].streams = replace(mesh, lost=mesh.lost & False).seen(5)
    shift(told[5], 1)
    findings, _ = judged(told)
    assert {each.kind for each in findings.inconsistencies} == {"count"}
    notes = [note for segment in findings.segments for note in segment.notes]
    assert "clock" not in " ".join([*findings.warnings, *notes])


@pytest.mark.parametrize("kind", [ApartKind.OWN, ApartKind.FOREIGN])
@pytest.mark.parametrize("declared", [True, False])
def test_dropped_packets_cannot_be_called_no_transit(kind, declared):
    mesh = line(loss=0.004)
    told = stories(mesh)
    entered = told[1].streams[Direction.IN]
    told[1].options["apart"] = {(Direction.IN, kind): entered.keep(mesh.lost[entered.serial])}
    _, x, result = judged(told, LOSS, topology=meshes.topology(mesh) if declared else None)
    assert (x.lost, x.confirmed.lost, x.verified, result.state) == (0, 0, False, "undecided")
    assert any("were not transit" in note for note in x.notes)


def test_packets_that_the_neighbours_router_says_it_sent_are_no_transit():
    mesh = line(loss=0.03)
    told = stories(mesh)
    for hop, way in (11, Direction.OUT), (1, Direction.IN):
        seen = told[hop].streams[way]
        told[hop].options["apart"] = {(way, ApartKind.OWN): seen.keep(mesh.lost[seen.serial])}
    _, x, result = judged(told, LOSS, topology=meshes.topology(mesh))
    assert (x.own_packets, x.verified, result.state) == (mesh.lost.sum(), True, "met")


@pytest.mark.parametrize("tick_ns", [0, 10 * SECOND], ids=["format 1", "format 2"])
def test_a_neighbour_cannot_convict_a_domain_by_disputing_its_good_periods(tick_ns):
    mesh = line()
    bad = mesh.during(seconds(16, 20))
    mesh = replace(mesh, delay_ns=mesh.delay_ns + bad * 50 * MS)
    told = stories(mesh, tick_ns=tick_ns)
    seen = told[15].streams[Direction.IN]
    told[15].streams[Direction.IN] = seen.at(seen.time_ns + ~bad[seen.serial] * 20 * MS)
    findings, x, result = judged(told, SlaTerm("X", 0.7, 40))
    assert findings.inconsistencies
    assert x.delay_ms["0.5"].estimate > 80
    assert result.state == "undecided"


def test_samples_that_no_neighbour_checks_cannot_narrow_the_bounds():
    mesh = line()
    slow = chance(mesh, 0.012)
    mesh = replace(mesh, delay_ns=mesh.delay_ns + slow * 60 * MS)
    told = stories(mesh)
    for hop in 1, 5:
        retune(told[hop], sample_rate=0.5)
    _, x, result = judged(told, SlaTerm("X", 0.985, 40))
    assert x.verified
    assert result.state == "undecided"
    for share, bounds in x.delay_ms.items():
        assert bounds.high >= x.confirmed.delay_ms[share].high - 0.6


def test_a_hop_that_no_card_lists_cannot_convict_the_domain_that_it_names():
    told = stories(line(loss=0.03))
    sources = [each.receipts() for each in told.values()]
    for owners, state in ({1: "X", 5: "X"}, "violated"), ({1: "X"}, "undecided"):
        carded = [search.Carded(each.name, each.held, owners) for each in sources]
        [result] = verify(carded, Options(sla=(LOSS,))).sla
        assert result.state == state
    assert "HOP 5 says that it is of X, whose card does not list it" in result.message


@pytest.mark.parametrize(("loss", "state"), [(0, "met"), (0.005, "violated")])
def test_loss_that_a_link_is_allowed_is_not_the_domains(loss, state):
    mesh = line(loss=loss)
    told = stories(mesh)
    seen = told[15].streams[Direction.IN]
    told[15].streams[Direction.IN] = seen.keep(seen.serial % 200 != 7)
    assert judged(told, LOSS, link_loss_tolerance=0.01)[-1].state == state


def unmarked(told):
    for story in told.values():
        [stream] = (each for each in story.streams.values() if len(each))
        story.streams, story.header["replayed"] = {Direction.UNKNOWN: stream}, True
    return told


def test_two_sites_clocks_do_not_turn_a_fast_domain_round():
    mesh = network(3, 20, 500, (1,), (5,), routes_ns={(1, 5): MS // 10}, jitter_ns=0, loss=0.03)
    told = unmarked(stories(mesh))
    for hop in 11, 1:
        shift(told[hop], 2)
    findings, x, result = judged(told, LOSS)
    assert (x.lost, x.clock_error_ms, result.state) == (mesh.lost.sum(), None, "violated")
    assert findings.warnings == []


def test_format_1_captures_out_of_order_keep_their_standing():
    told = unmarked(
        stories(network(4, 12, 500, (1,), (5,), loss=0.03, mix={"paths": 3}), tick_ns=0)
    )
    for order in ORDER, (11, 1, 15, 5), ORDER[::-1]:
        findings, x, result = judged({hop: told[hop] for hop in order}, LOSS)
        assert (x.verified, result.state, findings.warnings) == (True, "violated", [])


@pytest.mark.parametrize(("bursts", "state"), [(0, "met"), (20, "undecided")])
def test_format_1_meets_no_term_on_packets_that_may_have_had_no_marker(bursts, state):
    steady = sim.generate(np.random.default_rng(1), 30, 4000)
    # With them, 4% of the packets come in the last 100 ms before a silence, and are slow.
    within = (steady.time_ns - sim.START_NS) % (1500 * MS)
    burst = (within < 60 * MS) & (steady.time_ns - sim.START_NS < bursts * 1500 * MS)
    steady.records["src"][burst] += np.uint64(1 << 8)
    left = steady.at(steady.time_ns + np.where(burst, 90, 30) * MS)
    sources = sim.observe_chain([steady, steady, left, left], sim.chain()[2:6])
    [result] = verify(sources, Options(sla=(SlaTerm("X", 0.98, 40),))).sla
    assert result.state == state


def test_loss_before_a_time_between_ticks_convicts_nobody():
    mesh = line()
    told = stories(mesh.losing(chance(mesh, 0.1) & mesh.during(seconds(0, 12))))
    findings, x, result = judged(told, LOSS, start_ns=seconds(15, 0)[0])
    assert (x.lost > 0, result.state) == (True, "undecided")
    assert "whole periods of 10 s" in findings.warnings[0]


def test_a_domain_that_keeps_one_store_back_is_measured_by_its_neighbours():
    mesh = line(loss=0.03)
    sources = [story.receipts() for hop, story in stories(mesh).items() if hop != 5]
    findings = verify(sources, Options(topology=meshes.topology(mesh), sla=(LOSS,)))
    assert {(each.from_hop, each.to_hop): each.lost for each in findings.segments} == {
        (11, 1): 0,
        (11, 15): mesh.lost.sum(),
    }
    assert "add the store of HOP 5" in findings.sla[0].message


@pytest.mark.parametrize("by_ms", [35, -35])
def test_a_site_whose_clocks_are_all_wrong_gets_no_verdict_on_delay(by_ms):
    routes = {(1, 5): 30 * MS}
    told = stories(network(3, 20, 2000, (1,), (5,), routes_ns=routes, mix={"reverse": 0.4}))
    for hop in 5, 15:
        shift(told[hop], by_ms)
    _, x, *results = judged(told, WITHIN_40, SlaTerm("X", 0.3, 20))
    assert (x.clock_error_ms, {each.state for each in results}) == (None, {"undecided"})


def test_a_sibling_that_the_topology_lacks_excuses_no_loss():
    mesh = line(loss=0.03)
    told = stories(mesh)
    retune(told[1], siblings=(5, 9))
    findings, x, result = judged(told, LOSS, topology=meshes.topology(mesh))
    assert (x.lost, result.state) == (mesh.lost.sum(), "violated")
    assert "HOP 1 names HOP 9 as its sibling" in findings.warnings[0]


def test_a_term_needs_a_witness_only_for_its_own_hops():
    mesh = network(5, 20, 1000, (1,), (5, 6), split=0)
    sources = [mesh.observe(hop) for hop_id, hop in mesh.hops().items() if hop_id != 16]
    terms = LOSS, *(replace(LOSS, destination=End(hops=(hop,))) for hop in (5, 6))
    findings = verify(sources, Options(topology=meshes.topology(mesh), sla=terms))
    assert [each.state for each in findings.sla] == ["undecided", "met", "undecided"]


@pytest.mark.parametrize(("usual_ms", "clock_ms"), [(30, 0), (280, 0), (280, 5000)])
def test_packets_with_no_marker_are_timed_where_loss_needs_the_join(usual_ms, clock_ms):
    routes = {(1, 5): usual_ms * MS}
    mesh = network(6, 30, 1500, (1,), (5,), routes_ns=routes, mix={"paths": 100_000})
    order = np.lexsort((mesh.entered_ns, mesh.traffic.path))
    times = (mesh.entered_ns - sim.START_NS + mesh.traffic.path * 100 * SECOND)[order]
    alone = np.zeros(len(order), bool)
    alone[order] = np.equal(*(times.searchsorted(times + ms * MS) for ms in (100, 1100)))
    assert alone.mean() > 0.1
    mesh = replace(mesh, delay_ns=mesh.delay_ns + alone * 300 * MS)
    hops, period = mesh.hops(), (mesh.period[0], mesh.period[1] + 10 * SECOND)
    sources = [mesh.observe(hops[1]), mesh.observe(hops[5], clock_ns=clock_ms * MS, period=period)]
    [x] = verify(sources, Options(max_paths=0)).domains
    assert (x.tick_ns, x.lost) == (0, 0)
    for share in "0.5", "0.9":
        true_ms = np.quantile(mesh.delay_ns, float(share)) / MS + clock_ms
        assert x.delay_ms[share].low <= true_ms <= x.delay_ms[share].high
    assert x.delay_ms["0.99"].low > 0.999 * (usual_ms + 300 + clock_ms)


def test_a_filter_before_the_tap_spoils_the_link_and_not_the_domain():
    mesh = line(loss=0.03)
    told, filtered = stories(mesh), chance(mesh, 0.1)
    for story in told[1], told[5], told[15]:
        story.streams = {way: s.keep(~filtered[s.serial]) for way, s in story.streams.items()}
    told[1].header["link_gaps"] = ((*mesh.period, "a filter"),)
    findings, x, result = judged(told, LOSS, topology=meshes.topology(mesh))
    assert (x.packets, x.lost) == ((~filtered).sum(), (mesh.lost & ~filtered).sum())
    assert (findings.inconsistencies, x.verified, result.state) == ([], False, "violated")
    [link] = (each for each in findings.segments if each.from_hop == 11)
    assert link.lost == 0 < link.unverifiable_packets


@pytest.mark.parametrize("by_ms", [40, 3000])
def test_naming_another_key_hides_no_delay_on_a_link(by_ms):
    told = stories(line(60))
    told[1].header["hop"] = {"digest_key_id": "its own"}
    shift(told[1], by_ms)
    findings, x, result = judged(told, WITHIN_40)
    assert {(each.kind, each.to_hop) for each in findings.inconsistencies} == {("delay", 1)}
    assert (x.verified, result.state) == (False, "undecided")


def test_no_lie_of_a_short_search_pays():
    found = search.run(1, 12)
    assert (found.runs, found.faults) == (12, [])
    assert found.verified


def test_the_search_notices_a_verdict_that_was_not_earned():
    scene = search.Scene(np.random.default_rng(1))
    findings, _ = scene.findings(None)
    assert not list(scene.faults(findings, search.Result()))
    assert {each.state for each in findings.sla if each.domain != "X"} == {"met"}
    flipped = [
        msgspec.structs.replace(each, state="met" if each.domain == "X" else "violated")
        for each in findings.sla
    ]
    wrong = list(scene.faults(msgspec.structs.replace(findings, sla=flipped), search.Result()))
    assert len(wrong) >= 6


def bypassed(mesh, span, siblings=True):
    told = stories(mesh)
    for hop, other in (1, 5), (5, 1):
        retune(told[hop], siblings=(other,) * siblings)
        told[hop].header["bypasses"] = ((*span, "side"),)
    return told


def test_what_may_have_left_by_an_unwatched_interface_is_no_loss_and_other_loss_is():
    mesh = network(3, 30, 500, (1,), (5,), loss=0.03, mix={"paths": 1})
    mesh = mesh.losing(mesh.during(seconds(13, 17)))
    findings, x, result = judged(bypassed(mesh, seconds(13, 17)), SlaTerm("X", 0.2))
    spoilt = mesh.during(seconds(10, 20))
    assert (x.packets, x.lost) == ((~spoilt).sum(), (mesh.lost & ~spoilt).sum())
    assert [(each.reason, each.packets) for each in x.reasons] == [
        ("unwatched-interface", spoilt.sum())
    ]
    assert any("no HOP: side" in note for note in x.notes)
    assert (result.state, x.confirmed.lost, findings.inconsistencies) == ("undecided", x.lost, [])


def test_a_claim_of_an_unwatched_interface_earns_nothing_against_a_topology():
    mesh = line(loss=0.03)
    _, x, result = judged(bypassed(mesh, mesh.period), LOSS, topology=meshes.topology(mesh))
    assert (result.state, x.verified, x.confirmed.lost) == ("undecided", False, mesh.lost.sum())


def test_one_routers_other_interfaces_say_nothing_of_a_larger_domain():
    mesh = line(loss=0.03)
    _, x = judged(bypassed(mesh, mesh.period, siblings=False))
    assert (x.lost, x.unverifiable_packets) == (mesh.lost.sum(), 0)


@pytest.mark.parametrize("bypasses", [None, ()])
def test_a_black_hole_is_plain_loss_where_the_agent_looked_for_other_ways_out(bypasses):
    mesh = network(3, 30, 500, (1,), (5,), mix={"paths": 1})
    mesh = mesh.losing(mesh.during(seconds(10, 20)))
    told = bypassed(mesh, mesh.period)
    told[1].header["bypasses"] = told[5].header["bypasses"] = bypasses
    _, x = judged(told)
    assert (x.lost, x.dark_packets) == (mesh.lost.sum(), x.lost * (bypasses is None))
