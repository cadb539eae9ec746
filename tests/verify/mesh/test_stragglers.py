"""Packets that fall seconds behind their path, and so are hardly ever common samples."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from support.meshes import findings_of, network, seconds
from vpm.lab.sim import MS, SECOND
from vpm.lab.trials.logged import total_of
from vpm.protocol.batch import ClockState
from vpm.verify import verify
from vpm.verify.options import SlaTerm

FORMATS = pytest.mark.parametrize("formats", [(2, 2), (1, 1), (2, 1)], ids=str)


def measured(mesh, formats, rates=(0.05, 0.05), **options):
    sources = []
    for hop_id, number, rate in zip((1, 5), formats, rates, strict=True):
        hop = mesh.hops(sample_rate=rate)[hop_id]
        sources.append(mesh.observe(hop.in_format_1() if number == 1 else hop))
    return findings_of(mesh, sources, max_paths=0, **options)


def slowed(paths, scattered, delay_ms):
    """3% of the packets are slow, and 1% are lost."""
    mesh = network(4, 60, 600, (1,), (5,), loss=0.01, mix={"paths": paths})
    slow = mesh.during(seconds(18, 20))
    if scattered:
        slow = np.random.default_rng(9).random(len(slow)) < 0.03
    return replace(mesh, delay_ns=mesh.delay_ns + slow * delay_ms * MS)


def assert_open_only_where_slow(mesh, total):
    delays_ms = mesh.delay_ns[~mesh.lost] / MS
    assert np.quantile(delays_ms, 0.99) > 1000
    assert total.delay_ms["0.99"].high is None
    assert total.delay_ms["0.9"].low <= np.quantile(delays_ms, 0.9) <= total.delay_ms["0.9"].high
    assert total.mean_delay_ms.low <= delays_ms.mean() <= total.mean_delay_ms.high


@FORMATS
@pytest.mark.parametrize(
    ("paths", "scattered", "delay_ms"), [(3000, False, 4000), (1, False, 8000), (1, True, 1500)]
)
def test_quick_samples_do_not_stand_for_slow_packets(formats, paths, scattered, delay_ms):
    mesh = slowed(paths, scattered, delay_ms)
    assert_open_only_where_slow(mesh, total_of(measured(mesh, formats)))


@FORMATS
def test_a_higher_rate_downstream_leaves_the_quick_packets_their_bounds(formats):
    mesh = slowed(1, True, 4000)
    assert_open_only_where_slow(mesh, total_of(measured(mesh, formats, (0.05, 0.3))))


@FORMATS
def test_no_term_is_met_by_leaving_out_the_slow_packets(formats):
    mesh = slowed(3000, False, 4000)
    terms = (SlaTerm("X", 0.99, 50), SlaTerm("X", 0.9, 50))
    tail, bulk = measured(mesh, formats, sla=terms, as_domain="X").sla
    assert tail.state == "undecided"
    assert bulk.state != "violated"


@FORMATS
def test_one_straggler_does_not_open_the_bounds_of_a_lossy_network(formats):
    """Its id is so high that it is a marker wherever it goes."""
    mesh = network(4, 60, 600, (1,), (5,), loss=0.1, mix={"paths": 1})
    slow = np.flatnonzero(mesh.during(seconds(20, 21)) & ~mesh.lost)[0]
    mesh.records["digest"][slow] = 2**64 - 1
    mesh.delay_ns[slow] += 4 * SECOND
    total = total_of(measured(mesh, formats, (0.3, 0.3)))
    assert total.delay_ms["0.99"].high < 100


@pytest.mark.parametrize("one_clock", [True, False])
def test_negative_delays_are_put_down_to_clocks_only_if_there_are_two(one_clock):
    mesh, sources = network(1, 10, 300, (1,), (5,), routes_ns={(1, 5): MS}), []
    for hop_id in 1, 5:
        source = mesh.observe(mesh.hops()[hop_id], clock_ns=-20 * MS * (hop_id == 5))
        clock = ClockState(name="router" if one_clock else source.name)
        held = [
            replace(each, header=msgspec.structs.replace(each.header, clock=clock))
            for each in source.held
        ]
        sources.append(replace(source, held=held))
    (note,) = (each for each in verify(sources).segments[0].notes if "negative" in each)
    assert ("Synchronise" in note, "share one clock" in note) == (not one_clock, one_clock)
