"""An honest queue that holds packets for seconds loses none of them, and changes none."""

from dataclasses import replace

import numpy as np
import pytest
from support.meshes import findings_of, network, seconds
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND
from vpm.lab.trials.logged import faults, total_of
from vpm.protocol.records import Direction
from vpm.verify.findings import Kind
from vpm.verify.pair import compare

FORMATS = pytest.mark.parametrize("formats", [(2, 2), (1, 1), (2, 1)], ids=str)


def stalled(seed, paths, period, delay_ms, share=1.0, loss=0.01, rate_pps=300):
    mesh = network(seed, 60, rate_pps, (1,), (5,), loss=loss, mix={"paths": paths})
    slow = mesh.during(seconds(*period)) & (np.random.default_rng(9).random(len(mesh.lost)) < share)
    return replace(mesh, delay_ns=mesh.delay_ns + slow * delay_ms * MS)


def hops_of(mesh, formats, hop_ids=(1, 5)):
    hops = map(mesh.hops(sample_rate=0.05).get, hop_ids)
    return [hop.in_format_1() if n == 1 else hop for hop, n in zip(hops, formats, strict=True)]


def measured(mesh, formats):
    findings = findings_of(mesh, [mesh.observe(hop) for hop in hops_of(mesh, formats)])
    # The join does not date its intervals by their packets' entry.
    assert faults(mesh, findings, dated=False) == []
    return total_of(findings)


def test_the_balance_is_exact_after_a_stall():
    mesh = stalled(4, 3000, (18, 20), 4000, rate_pps=600)
    total = measured(mesh, (2, 2))
    assert (total.lost, total.unverifiable_packets) == (mesh.lost.sum(), 0)


@pytest.mark.parametrize("formats", [(1, 1), (2, 1)], ids=str)
@pytest.mark.parametrize(("paths", "period"), [(3000, (18, 20)), (30, (18, 33))])
def test_the_join_measures_most_packets_after_a_stall(formats, paths, period):
    mesh = stalled(4, paths, period, 4000, rate_pps=600)
    assert measured(mesh, formats).unverifiable_packets < 0.1 * len(mesh.lost)


@FORMATS
@pytest.mark.parametrize(
    ("period", "delay_ms", "share"),
    [((18, 33), 30_000, 0.03), ((10, 50), 2500, 1), ((10, 50), 15_000, 1), ((5, 25), 8000, 0.002)],
)
def test_slow_packets_are_not_lost_wherever_the_rounds_end(
    monkeypatch, formats, period, delay_ms, share
):
    monkeypatch.setattr(compare, "ROUND_BYTES", 20_000)
    assert measured(stalled(31, 300, period, delay_ms, share, loss=0), formats).lost == 0


@FORMATS
@pytest.mark.parametrize(("period", "delay_s"), [((18, 20), 4), ((10, 50), 30)])
def test_a_link_that_holds_packets_breaks_its_max_diff_but_loses_none(formats, period, delay_s):
    mesh = stalled(5, 300, (0, 0), 0, loss=0)
    near, far = hops_of(mesh, formats, (5, mesh.hops()[5].peer_hop))
    stream = mesh.seen(far.hop_id)[Direction.IN]
    slow = mesh.during(seconds(*period))[stream.serial]
    held = {Direction.IN: stream.at(stream.time_ns + slow * delay_s * SECOND)}
    watched = mesh.period[0], mesh.period[1] + delay_s * SECOND
    sources = [mesh.observe(near, period=watched), sim.observe(held, far, period=watched)]
    findings = findings_of(mesh, sources, topology=None)
    assert {each.lost for each in findings.segments if each.kind == Kind.LINK} == {0}
    assert findings.inconsistencies


@FORMATS
def test_a_stall_does_not_excuse_changed_packets(formats):
    mesh = stalled(6, 30, (8, 10), 4000, loss=0)
    up, down = hops_of(mesh, formats)
    stream = mesh.seen(5)[Direction.OUT]
    stream.records["digest"][mesh.during(seconds(42, 48))[stream.serial]] ^= np.uint64(0x5A5A5A5A5A)
    changed = sim.observe({Direction.OUT: stream}, down, period=mesh.period)
    findings = findings_of(mesh, [mesh.observe(up), changed])
    assert "content" in {each.kind for each in findings.inconsistencies}


def test_a_copy_beside_a_loss_is_no_changed_packet_in_the_join():
    mesh = stalled(7, 3000, (0, 0), 0)
    up, down = hops_of(mesh, (1, 1))
    left = mesh.seen(5)[Direction.OUT].records
    copies = 1 + (np.random.default_rng(1).random(len(left)) < 0.005)
    doubled = sim.observe({Direction.OUT: sim.Stream.of(left.repeat(copies))}, down)
    assert findings_of(mesh, [mesh.observe(up), doubled]).inconsistencies == []
