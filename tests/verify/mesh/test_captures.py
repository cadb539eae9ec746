"""Meshes through the commands: capture files to `vpm-agent`, and its stores to `vpm verify`."""

from datetime import UTC, datetime
from itertools import permutations

import numpy as np
import pytest
from support.meshes import (
    assert_exact,
    chance,
    network,
    observed,
    pairs_of,
    replay,
    run_verify,
    seconds,
    store,
    write_topology,
)
from vpm.lab.sim import ACROSS, MS
from vpm.lab.trials import logged, meshes
from vpm.lab.trials.logged import total_of
from vpm.protocol.records import Direction


def captured(folder, mesh, hop_id, *flags, marked=True, period=None):
    """Traffic runs one way, so each HOP has a capture in one direction."""
    hop = mesh.hops()[hop_id]
    way, stream = max(mesh.seen(hop_id).items(), key=lambda each: len(each[1]))
    if period:
        stream = stream.keep((stream.time_ns >= period[0]) & (stream.time_ns < period[1]))
    else:
        flags += ("--whole-stream",)
    flags += ("--direction", "in" if way is Direction.IN else "out") * marked
    return replay(
        folder, hop_id, stream, "--domain", hop.domain, "--peer-hop", hop.peer_hop, *flags
    )


@pytest.mark.parametrize("marked", [True, False], ids=["--direction", "no direction"])
def test_shuffled_stores_of_a_mesh_with_and_without_a_topology(marked, tmp_path, capsys):
    mesh = network(1, 25, 1000, loss=0.01)
    stores = [captured(tmp_path, mesh, hop, marked=marked) for hop in mesh.hops()]
    stores = np.random.default_rng(1).permutation(stores)
    topology = write_topology(tmp_path / "net.toml", meshes.topology(mesh))
    assert assert_exact(mesh, run_verify(capsys, *stores, "--topology", topology)).verified

    findings = run_verify(capsys, *stores[::-1])
    path = logged.path_numbers(mesh)
    crossing = (np.bincount(path, ~mesh.lost) > 0)[path]
    assert logged.faults(mesh, findings) == []
    assert (total_of(findings).packets, total_of(findings).lost) == (
        crossing.sum(),
        mesh.lost[crossing].sum(),
    )


def test_three_stores_of_one_router_show_every_pair_worst_first(tmp_path, capsys):
    mesh = network(2, 25, 1000, (1,), (5, 6), split=0, mix={"paths": 20})
    mesh = mesh.losing((mesh.exit == 6) & chance(mesh, 0.1))
    stores = [captured(tmp_path, mesh, hop) for hop in mesh.own_hops]
    for order in permutations(stores):
        findings = run_verify(capsys, *order)
        assert_exact(mesh, findings)
        assert [(ends, pair.packets, pair.lost) for ends, pair in pairs_of(findings).items()] == [
            ((1, 6), (mesh.exit == 6).sum(), mesh.lost.sum()),
            ((1, 5), (mesh.exit == 5).sum(), 0),
        ]


def test_since_and_until(tmp_path, capsys):
    mesh = network(3, 30, 1000, loss=0.02, routes_ns={(1, 5): 200 * MS})
    stores = [store(tmp_path, source) for source in observed(mesh)]
    topology = write_topology(tmp_path / "net.toml", meshes.topology(mesh))
    since, until = (
        datetime.fromtimestamp(each // 10**9, UTC).isoformat() for each in seconds(10, 20)
    )
    findings = run_verify(
        capsys, *stores, "--topology", topology, "--since", since, "--until", until
    )
    chosen = mesh.during(seconds(10, 20))
    assert (total_of(findings).packets, total_of(findings).lost) == (
        chosen.sum(),
        mesh.lost[chosen].sum(),
    )


@pytest.mark.parametrize("coarse", [1, 5, 5 + ACROSS])
def test_different_prefix_tables_are_compared_at_the_coarser_prefix(coarse, tmp_path, capsys):
    mesh = network(4, 25, 1000, (1,), (5, 6), loss=0.01)
    table = tmp_path / "table.txt"
    blocks = [f"198.18.{block}.0/20" for block in range(0, 256, 16)]
    table.write_text("\n".join([*blocks, "198.19.0.0/16", "198.19.7.0/24", "198.19.64.0/18"]))
    stores = [
        captured(tmp_path, mesh, hop, *("--prefixes", table) * (hop == coarse))
        for hop in mesh.hops()
    ]
    topology = write_topology(tmp_path / "net.toml", meshes.topology(mesh))
    total = total_of(run_verify(capsys, *stores, "--topology", topology))
    true = len(mesh.lost), mesh.lost.sum(), 0
    assert (total.packets, total.lost, total.unverifiable_packets) == true, total.reasons


@pytest.mark.parametrize("marked", [True, False], ids=["--direction", "no direction"])
@pytest.mark.parametrize("starts", [(3.3, 5.9), (5.9, 3.3)], ids=str)
def test_two_short_captures_of_running_traffic_give_a_loss_figure(marked, starts, tmp_path, capsys):
    mesh = network(5, 20, 3000, (1,), (5,), loss=0.02)
    stores = [
        captured(tmp_path, mesh, hop, marked=marked, period=seconds(start, start + 8))
        for hop, start in zip((1, 5), starts, strict=True)
    ]
    findings = run_verify(capsys, *stores)
    assert logged.faults(mesh, findings) == []
    # Both watched from 5.9 to 11.3 s. A path that never came out is not known to cross.
    path, inside = logged.path_numbers(mesh), mesh.during(seconds(7, 11))
    crossing = (np.bincount(path, inside & ~mesh.lost) > 0)[path]
    assert total_of(findings).lost >= (mesh.lost & inside & crossing).sum() > 100
    assert total_of(findings).packets >= (inside & crossing).sum()


def test_another_digest_key_accuses_nobody_where_whole_streams_begin_on_a_tick(tmp_path, capsys):
    mesh = network(6, 12, 1000, (1,), (5,))
    key = tmp_path / "key"
    key.write_text("ab" * 16)
    stores = [captured(tmp_path, mesh, 5), captured(tmp_path, mesh, 15, "--digest-key", key)]
    (link,) = run_verify(capsys, *stores).segments
    assert {each.reason for each in link.reasons} == {"digest-keys"}
