"""Joining small batches changes no finding."""

from dataclasses import replace

import pytest
from support.meshes import network
from vpm.lab import sim
from vpm.lab.trials import meshes
from vpm.protocol.records import ApartKind, Direction
from vpm.verify import verify
from vpm.verify.options import Options
from vpm.verify.region import gathering


def joined_and_not(monkeypatch, sources, options):
    joins, as_one = [], gathering._as_one
    monkeypatch.setattr(gathering, "_as_one", lambda parts: joins.append(parts) or as_one(parts))
    found = verify(sources, options)
    assert joins
    joins.clear()
    monkeypatch.setattr(gathering, "_MAX_BYTES", -1)
    assert verify(sources, options) == found
    assert not joins
    return found


@pytest.mark.parametrize("seed", range(3))
def test_in_a_random_mesh(monkeypatch, seed):
    case = meshes.scenario(seed)
    joined_and_not(monkeypatch, case.sources, replace(case.options, max_paths=20))


def test_with_a_routers_own_packets_and_hops_that_start_under_traffic(monkeypatch):
    mesh = network(3, 30, 500, (1,), (5,), loss=0.03)
    hops, sources = mesh.hops(), []
    for late, hop in enumerate([11, 1, 5, 15]):
        seen, apart = mesh.seen(hop), {}
        if way := {11: Direction.OUT, 1: Direction.IN}.get(hop):
            apart[way, ApartKind.OWN] = seen[way].keep(mesh.lost[seen[way].serial])
        period = sim.START_NS + late * 50 * sim.MS, sim.START_NS + 29 * sim.SECOND - late * sim.MS
        sources.append(sim.observe(seen, hops[hop], period=period, apart=apart))
    found = joined_and_not(monkeypatch, sources, Options(topology=meshes.topology(mesh)))
    [x] = (each for each in found.domains if each.domain == "X")
    assert x.own_packets > 0.9 * mesh.lost.sum()
    assert x.unverifiable_packets
