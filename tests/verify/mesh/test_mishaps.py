"""Honest meshes in which something has gone wrong with an agent, a clock or a route."""

from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from support.meshes import assert_exact, chance, findings_of, network, seconds
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND
from vpm.lab.trials import logged
from vpm.lab.trials.logged import total_of


@cache
def lossless():
    return network(1, 30, 700, (1,), (5, 6), mix={"paths": 200})


@cache
def lossy():
    """Half of the paths lose nothing, so that invented loss shows."""
    return lossless().losing(chance(lossless(), 0.01) & (lossless().traffic.path % 2 == 1))


def with_mishap(mesh, at=(), tuning=None, **options):
    """The findings when these HOPs are so tuned, and observe with these options."""
    sources, usual = [], {"period": seconds(-12, 53)}
    for hop_id, hop in mesh.hops().items():
        if hop_id in at:
            hop = msgspec.structs.replace(hop, **tuning or {})
        sources.append(mesh.observe(hop, **usual | (options if hop_id in at else {})))
    return findings_of(mesh, sources)


@pytest.mark.parametrize(("hop", "span"), [(1, (9, 21)), (5, (9.9, 10.1)), (15, (9.9, 10.1))])
def test_counts_stay_exact_when_a_ring_is_full_across_a_tick(hop, span):
    assert_exact(lossy(), with_mishap(lossy(), [hop], unrecorded=[seconds(*span)]))


@pytest.mark.parametrize("span", [(0, 10), (10, 20)])
def test_packets_that_a_full_ring_left_undated_are_no_figure_for_one_side_of_a_tick(span):
    mesh, (start_ns, end_ns) = lossless(), seconds(*span)
    full = [seconds(9.9, 10.1)]
    sources = [mesh.observe(hop, unrecorded=full * (at == 1)) for at, hop in mesh.hops().items()]
    total = total_of(findings_of(mesh, sources, start_ns=start_ns, end_ns=end_ns))
    true = (mesh.transit & (mesh.entered_ns >= start_ns) & (mesh.entered_ns < end_ns)).sum()
    assert [each.reason for each in total.reasons] == ["incomplete"]
    # What passed while the ring was full is dated by its first packet.
    undated = ((mesh.entered_ns >= full[0][0]) & (mesh.entered_ns < full[0][1])).sum()
    assert total.packets < true
    assert abs(total.packets + total.unverifiable_packets - true) < undated


@pytest.mark.parametrize(
    "tuning",
    [{"tick_ns": 3 * SECOND}, {"tick_ns": 60 * SECOND}, {"tick_window_ns": 50 * MS}],
    ids=str,
)
def test_one_hop_may_choose_another_tick(tuning):
    assert_exact(lossy(), with_mishap(lossy(), [5], tuning))


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"gaps": [seconds(10.1, 10.2)]}, "gap"), ({"max_paths": 50}, "overflow")],
)
def test_what_an_agent_missed_is_unverifiable(options, reason):
    findings = with_mishap(lossy(), [5], **options)
    assert logged.faults(lossy(), findings) == []
    assert [each.reason for each in total_of(findings).reasons] == [reason]


@pytest.mark.parametrize("ms", [80, -80, 400, -400])
def test_a_clock_beyond_the_lists_leaves_every_total_right(ms):
    findings = with_mishap(lossy(), [5, 15], clock_ns=ms * MS)
    assert_exact(lossy(), findings, clocks_ns={5: ms * MS}, dated=False)


@pytest.mark.parametrize("off_s", [4, -1.5, 40])
def test_a_clock_that_is_seconds_off_invents_no_loss(off_s):
    off_ns, period = int(off_s * SECOND), seconds(-12, 83)
    sources = [
        lossy().observe(hop, clock_ns=off_ns * (hop_id == 5), period=period)
        for hop_id, hop in lossy().hops().items()
        if hop_id in lossy().own_hops
    ]
    findings = findings_of(lossy(), sources)
    assert logged.faults(lossy(), findings, {5: off_ns}, dated=False) == []
    total = total_of(findings)
    assert total.packets + total.unverifiable_packets == len(lossy().lost)
    assert any("synchronise them" in note for note in total.notes)


@pytest.mark.parametrize("split", [0, 1])
def test_captures_of_both_ways_that_do_not_mark_them(split):
    mesh = network(3, 30, 500, mix={"paths": 100, "reverse": 0.4}, split=split)
    mesh = mesh.losing(chance(mesh, 0.01) & (mesh.traffic.path % 2 == 1))
    sources = [
        sim.observe(
            np.concatenate([each.records for each in mesh.seen(hop_id).values()]),
            mesh.hops()[hop_id],
            period=mesh.period,
        )
        for hop_id in mesh.own_hops
    ]
    findings = findings_of(mesh, sources)
    assert logged.faults(mesh, findings, dated=False) == []
    if split:
        assert any("--router-mac" in note for note in total_of(findings).notes)
    else:
        assert_exact(mesh, findings, dated=False)


@pytest.mark.parametrize("split", [0, 0.5])
def test_with_a_format_1_exit_the_total_has_its_paths_and_intervals(split):
    mesh = network(2, 30, 500, (1,), (5, 6), mix={"paths": 50}, split=split, loss=0.01)
    hops = mesh.hops()
    sources = [mesh.observe(hop) for hop in (hops[1], hops[5].in_format_1(), hops[6])]
    findings = findings_of(mesh, sources)
    assert logged.faults(mesh, findings, dated=False) == []
    total = total_of(findings)
    assert total.lost
    for parts in total.paths, total.intervals:
        assert sum(each.packets + each.unverifiable_packets for each in parts) == len(mesh.lost)
    assert sum(each.samples for each in total.intervals) == total.samples > 0


def test_a_lost_copy_at_a_tick_does_not_spread_a_restart_to_the_period_before():
    mesh = network(4, 30, 700, (1,), (5, 6), mix={"paths": 1}, routes_ns={(1, 5): 60 * MS})
    first, second = (
        np.flatnonzero(mesh.during(seconds(*span)) & (mesh.exit == 5))[0]
        for span in ((9.96, 10), (10, 10.04))
    )
    mesh.records["digest"][second] = mesh.records["digest"][first]
    for lost in first, second:
        lossy = mesh.losing(np.arange(len(mesh.lost)) == lost)
        findings = with_mishap(lossy, [5], restarts=[seconds(15, 15.5)])
        assert logged.faults(lossy, findings) == []
        (before,) = (
            each for each in total_of(findings).intervals if each.end_ns == seconds(0, 10)[1]
        )
        assert (before.packets, before.unverifiable_packets) == (
            mesh.during(seconds(0, 10)).sum() - 1,
            1,
        )


def corrected(mesh, hop, at_s, step_s):
    """Its clock is behind by the step until it is put right."""
    early, late = (mesh.observe(hop, period=seconds(*span)) for span in ((-2, at_s), (at_s, 33)))
    held = []
    for batch in early.held:
        names = "start_ns", "end_ns", "settled_ns", "run_ns"
        times = {name: getattr(batch.header, name) - step_s * SECOND for name in names}
        held.append(replace(batch, header=msgspec.structs.replace(batch.header, **times)))
    stepped = msgspec.structs.replace(late.held[0].header, clock_step_ns=step_s * SECOND)
    held += [replace(late.held[0], header=stepped), *late.held[1:]]
    return replace(late, held=[replace(batch, sequence=n) for n, batch in enumerate(held)])


@pytest.mark.parametrize("exits", [(5,), (5, 6)])
def test_a_period_after_a_step_goes_by_the_clock_as_it_then_read(exits):
    mesh = network(1, 30, 100, (1,), exits, mix={"paths": 10}, loss=0.05)
    start_ns, end_ns = seconds(20, 30)
    sources = [corrected(mesh, mesh.hops()[hop], 5, 1000) for hop in mesh.own_hops]
    findings = findings_of(mesh, sources, start_ns=start_ns, end_ns=end_ns)
    assert (findings.start_ns, findings.end_ns) == (start_ns, end_ns)
    lost = (mesh.transit & mesh.lost & (mesh.entered_ns >= start_ns)).sum()
    assert [(each.start_ns, each.lost) for each in total_of(findings).intervals] == [
        (start_ns, lost)
    ]
    assert not any("may be off" in each for each in findings.warnings)
    assert any("may be off by 1000 s" in each for each in findings_of(mesh, sources).warnings)


def test_a_route_that_is_slower_than_the_window():
    mesh = replace(lossy(), delay_ns=lossy().delay_ns + 600 * MS * (lossy().exit == 6))
    assert_exact(mesh, with_mishap(mesh))


def test_packets_that_leave_by_their_entrance():
    mesh = replace(lossy(), exit=np.where(lossy().traffic.flow % 4 == 0, 1, lossy().exit))
    assert_exact(mesh, with_mishap(mesh))


@pytest.mark.parametrize("restart", [(15, 15.5), (10.35, 11)], ids=str)
def test_a_few_slow_packets_before_a_restart_are_not_loss(restart):
    mesh = lossless()
    delay_ns = mesh.delay_ns.copy()
    delay_ns[np.flatnonzero(mesh.during(seconds(9.8, 10)) & (mesh.exit == 5))[:3]] += 600 * MS
    mesh = replace(mesh, delay_ns=delay_ns)
    assert logged.faults(mesh, with_mishap(mesh, [5], restarts=[seconds(*restart)])) == []


@pytest.mark.parametrize(("restart", "counted"), [((15, 15.5), True), ((10.35, 11), False)])
def test_loss_before_a_restart_counts_if_no_slow_packet_can_have_left_unseen(restart, counted):
    mesh = lossless()
    path, last = mesh.traffic.path, mesh.during(seconds(9, 10))
    ending = np.setdiff1d(path[last], path[mesh.entered_ns >= seconds(10, 10)[0]])[0]
    mesh = mesh.losing(np.arange(len(path)) == np.flatnonzero(last & (path == ending))[0])
    findings = with_mishap(mesh, [5], restarts=[seconds(*restart)])
    assert logged.faults(mesh, findings) == []
    assert total_of(findings).lost == counted


def test_one_slow_packet_at_the_end_of_a_lossy_period():
    busiest = lossless().traffic.path == 0
    mesh = lossless().losing(busiest & lossless().during(seconds(2, 3)))
    delay_ns = mesh.delay_ns.copy()
    delay_ns[np.flatnonzero(busiest & mesh.during(seconds(0, 10)))[-1]] += 900 * MS
    mesh = replace(mesh, delay_ns=delay_ns)
    assert_exact(mesh, with_mishap(mesh), dated=False)


@pytest.mark.parametrize("ends", [((1,), (5, 6)), ((1, 2), (5,))], ids=["one in", "one out"])
def test_one_neighbour_on_format_1_still_bears_a_mesh_out(ends):
    mesh = network(1, 20, 300, *ends, mix={"paths": 30}, loss=0.01, split=0)
    hops = mesh.hops()
    hops[15] = msgspec.structs.replace(hops[15], tick_ns=0)
    findings = findings_of(mesh, [mesh.observe(hop) for hop in hops.values()])
    assert assert_exact(mesh, findings).verified
