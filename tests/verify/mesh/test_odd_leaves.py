"""Leaves that are well formed, and that no agent writes. A peer can sign any."""

import tracemalloc
from dataclasses import replace
from ipaddress import ip_network

from support.meshes import findings_of, network, observed, seconds
from vpm.lab.leaves import encode
from vpm.lab.trials.logged import total_of
from vpm.protocol.batch import MemorySource
from vpm.protocol.causes import Cause
from vpm.protocol.receipts import OVERFLOW_PREFIX, Doubt, PathReceipts, decode

DAYS_45 = 45 * 86400


def with_leaf(change):
    """A lossy domain of one path, whose entrance adds a leaf made from one of its aggregates."""
    mesh = network(1, 30, 100, (1,), (5,), mix={"paths": 1}, loss=0.05)
    entrance, *others = observed(mesh, [1, 5])
    held = list(entrance.held)
    at, own = next(
        (at, own)
        for at, batch in enumerate(held)
        for own in (decode(leaf, batch.header) for leaf in batch.leaves)
        if own.aggregates
    )
    leaf = change(PathReceipts(direction=own.direction, path=own.path), own.aggregates[0])
    held[at] = replace(held[at], leaves=[*held[at].leaves, encode(leaf, held[at].header)])
    return mesh, [MemorySource(entrance.name, held), *others]


def test_doubts_take_no_memory_for_the_periods_that_they_span():
    long_ago, end = seconds(-DAYS_45, 15)
    mesh, sources = with_leaf(
        lambda leaf, aggregate: replace(
            leaf,
            aggregates=[replace(aggregate, first_ns=long_ago, last_ns=long_ago + 1000)],
            doubts=[Doubt(long_ago, end, Cause.OTHER)] * 30,
        )
    )
    tracemalloc.start()
    try:
        total = total_of(findings_of(mesh, sources, start_ns=seconds(0, 0)[0]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50 << 20
    doubted = mesh.entered_ns < seconds(0, 20)[1]
    assert total.unverifiable_packets == (mesh.transit & doubted).sum() > 0
    assert total.lost == (mesh.transit & mesh.lost & ~doubted).sum() > 0


def test_a_path_with_one_overflow_prefix_may_be_any_that_was_asked_for():
    mesh, sources = with_leaf(
        lambda leaf, aggregate: replace(
            leaf, path=leaf.path._replace(dst=OVERFLOW_PREFIX), aggregates=[aggregate]
        )
    )
    total = total_of(findings_of(mesh, sources, prefixes=(ip_network("2001:db8::/32"),)))
    assert [each.path.dst for each in total.paths] == [OVERFLOW_PREFIX]
