"""Random honest meshes, and the judge that they rest on."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace as changed
from support.meshes import findings_of, network, seconds
from vpm.lab.sim import MS
from vpm.lab.trials import logged, meshes
from vpm.verify import verify
from vpm.verify.pair import compare

SEEDS = range(12)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_honest_mesh_is_measured_exactly(seed):
    assert meshes.run(seed).faults == []


@pytest.mark.parametrize("seed", [104, 106, 116, 124, 126, 824])
def test_a_round_after_every_tick_is_as_exact(seed, monkeypatch):
    """Between them these have slow packets, copies, restarts and running traffic."""
    monkeypatch.setattr(compare, "ROUND_BYTES", 0)
    assert meshes.run(seed).faults == []


@pytest.mark.parametrize("seed", [1018, 1248, 1429, 1964])
def test_a_restart_spoils_no_period_that_the_receipts_can_decide(seed):
    """The first and third have copies at the tick before it, and the others a burst of loss."""
    result = meshes.run(seed)
    assert (result.faults, result.missed < 3) == ([], True)


def test_a_copy_past_the_end_of_a_head_accuses_no_link():
    assert meshes.run(7525).faults == []


@cache
def measured():
    mesh = network(1, 20, 1000, loss=0.02)
    return mesh, findings_of(mesh)


def with_one_loss_moved(mesh, among):
    """A log in which a delivered packet of the busiest path and a lost one changed fates."""
    lost, first = mesh.lost.copy(), mesh.during(seconds(0, 10))
    lost[np.flatnonzero(mesh.lost & first & (mesh.traffic.path == 0))[0]] = False
    lost[np.flatnonzero(~mesh.lost & among)[0]] = True
    return replace(mesh, lost=lost)


def test_the_judge_sees_one_loss_on_the_wrong_path():
    mesh, findings = measured()
    other = with_one_loss_moved(mesh, mesh.during(seconds(0, 10)) & (mesh.traffic.path == 1))
    assert len([fault for fault in logged.faults(other, findings) if "/24 to " in fault]) == 2


def test_the_judge_sees_one_loss_in_the_wrong_period():
    mesh, findings = measured()
    other = with_one_loss_moved(mesh, mesh.during(seconds(10, 20)) & (mesh.traffic.path == 0))
    assert [fault[:16] for fault in logged.faults(other, findings)] == ["from 0 to 10 s: "]
    assert logged.faults(other, findings, dated=False) == []


def test_the_judge_sees_a_wrong_delay_and_loss_that_was_dropped():
    mesh, findings = measured()
    slower = replace(mesh, delay_ns=mesh.delay_ns + 2 * MS)
    assert sum("median delay" in fault for fault in logged.faults(slower, findings)) == 6
    unshared = changed(findings, domains=[changed(logged.total_of(findings), shared=[])])
    assert any("and share 0" in fault for fault in logged.faults(mesh, unshared))


def test_the_judge_sees_packets_that_were_not_compared():
    case = next(each for each in map(meshes.scenario, SEEDS) if not each.outages)
    findings = verify(case.sources, replace(case.options, start_ns=seconds(10, 40)[0]))
    assert "packets were not compared" in meshes.judge(case, findings).faults[-1]
