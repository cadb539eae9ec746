"""Bundles and an exchange's LAN are each one link."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from support.meshes import EVERY_PATH, chance, network, observed
from vpm.lab.sim import ACROSS, MS
from vpm.lab.trials import meshes
from vpm.lab.trials.logged import total_of
from vpm.verify import verify
from vpm.verify.options import Options, Topology


def lan(seed):
    """Four members that all send to each other. The mesh stands for the switch."""
    mesh = network(seed, 30, 2000, (1, 2), (3, 4), mix={"reverse": 0.5})
    return replace(mesh, delay_ns=mesh.delay_ns % MS)


def members(mesh, only=(11, 12, 13, 14)):
    hops = mesh.hops()
    return [mesh.observe(msgspec.structs.replace(hops[hop], peer_hop=None)) for hop in only]


def judged(sources, shared=False):
    link = tuple(source.held[0].header.hop.hop_id for source in sources)
    domains = {f"N{hop - ACROSS}": (hop,) for hop in link}
    topology = Topology(domains, (link,), shared_links=(link,) * shared)
    return verify(sources, Options(topology=topology, max_paths=EVERY_PATH))


def test_a_lan_is_one_link_and_accuses_nobody():
    mesh = lan(1)
    findings = judged(members(mesh))
    (link,) = findings.links
    assert findings.inconsistencies == []
    assert (link.packets, link.lost, link.verdict) == (len(mesh.lost), 0, "consistent")
    assert {each.kind for each in findings.segments} == {"link"}


def test_a_lan_that_loses_packets_is_inconsistent():
    mesh = lan(2)
    mesh = mesh.losing(chance(mesh, 0.001))
    findings = judged(members(mesh))
    assert {each.kind for each in findings.inconsistencies} == {"count"}
    assert any(
        each.message.startswith("HOPs 11 and 12 report ") for each in findings.inconsistencies
    )
    assert findings.links[0].lost == mesh.lost.sum()


@pytest.mark.parametrize("only", [(11, 12, 13), (11, 13)])
def test_a_lan_with_members_that_give_no_receipts_accuses_nobody(only):
    findings = judged(members(lan(3), only), shared=True)
    assert findings.inconsistencies == []
    assert not any(each.lost for each in (*findings.links, *findings.segments))


@pytest.mark.parametrize("crossed", [False, True], ids=["member to member", "through a switch"])
def test_a_link_of_two_members_is_one_link(crossed):
    mesh = network(4, 30, 2000, (1,), (5, 6), loss=0.01, mix={"reverse": 0.3})
    far = mesh
    if crossed:
        swapped = np.array([0, 1, 2, 3, 4, 6, 5])
        other = mesh.traffic.flow % 2 == 0
        far = replace(
            mesh,
            entrance=np.where(other, swapped[mesh.entrance], mesh.entrance),
            exit=np.where(other, swapped[mesh.exit], mesh.exit),
        )
    hops = mesh.hops()
    sources = observed(mesh, (11, 1, 5, 6)) + [
        far.observe(msgspec.structs.replace(hops[hop], domain="N")) for hop in (15, 16)
    ]
    topology = replace(
        meshes.topology(mesh),
        domains={"N1": (11,), "X": (1, 5, 6), "N": (15, 16)},
        links=((1, 11), (5, 15, 6, 16)),
    )
    findings = verify(sources, Options(topology=topology))
    (link,) = findings.links
    crossing = (mesh.traffic.reverse | ~mesh.lost).sum()
    assert findings.inconsistencies == []
    assert (link.packets, link.lost, link.unverifiable_packets) == (crossing, 0, 0)
    total = total_of(findings)
    assert (total.packets, total.lost, total.verified) == (len(mesh.lost), mesh.lost.sum(), True)
