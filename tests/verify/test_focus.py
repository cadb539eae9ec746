"""A period gives the same findings without the calm paths' receipts around it, as with them."""

import json
from dataclasses import replace
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from support.meshes import chance, network, seconds
from vpm.lab.sim import MS, SECOND
from vpm.lab.trials import meshes
from vpm.ledger.recording import period_options
from vpm.verify import verify
from vpm.verify.options import Options
from vpm.verify.region import focus, rounds


def window(source, start_ns, end_ns):
    """What a growing store would give of a period."""
    held = [
        each
        for each in source.held
        if start_ns - 23 * SECOND < each.header.end_ns < end_ns + 16 * SECOND
    ]
    return SimpleNamespace(
        name=source.name,
        headers=lambda: (each.header for each in held),
        batches=lambda: iter(held),
        problems=list,
    )


def lossy(mesh):
    return mesh.losing(chance(mesh, 0.003))


def queued(mesh):
    slow = mesh.during(seconds(27, 43)) & (mesh.exit == mesh.exit[0]) & (chance(mesh, 0.3))
    return lossy(replace(mesh, delay_ns=mesh.delay_ns + slow * 600 * MS))


def one_slow_packet(mesh):
    mesh.delay_ns[np.searchsorted(mesh.entered_ns, seconds(30, 40)) - 1] = 900 * MS
    return mesh


def dark_exit(mesh):
    return mesh.losing(mesh.during(seconds(28, 99)) & (mesh.exit == mesh.exit[0]))


def both_ways(mesh, start_s, monkeypatch):
    """The findings with and without, and the share of the aggregates that were kept."""
    period, hops = seconds(start_s, start_s + 10), mesh.hops()
    sources = [window(mesh.observe(hops[hop]), *period) for hop in mesh.own_hops]
    options = period_options(Options(topology=replace(meshes.topology(mesh), links=())), *period)
    narrowed, sizes = focus.Focus.narrowed, []

    def counting(self, chunk):
        less = narrowed(self, chunk)
        sizes.append([len(each.columns.aggregates) for each in (less, chunk)])
        return less

    with monkeypatch.context() as patch:
        patch.setattr(focus.Focus, "narrowed", counting)
        brief = verify(sources, options)
        patch.setattr(rounds, "find_focus", lambda *_: None)
        whole = verify(sources, options)
    return brief, whole, np.divide(*np.sum(sizes, axis=0))


def plain(findings):
    return json.loads(
        msgspec.json.encode(findings, enc_hook=lambda _: None),
        parse_float=lambda text: round(float(text), 6),
    )


@pytest.mark.parametrize("exits", [(5,), (5, 6)], ids=["pair", "mesh"])
@pytest.mark.parametrize("mishap", [lossy, queued, one_slow_packet, dark_exit])
def test_the_findings_are_the_same(mishap, exits, monkeypatch):
    mesh = mishap(network(1, 60, 400, (1,), exits, mix={"paths": 600, "reverse": 0.4}))
    brief, whole, kept = both_ways(mesh, 30, monkeypatch)
    assert plain(brief) == plain(whole)
    if mishap in (lossy, one_slow_packet):
        [total], during = brief.domains, mesh.during(seconds(30, 40))
        assert (total.packets, total.lost) == (during.sum(), (during & mesh.lost).sum())
        assert kept < 0.7
