"""The mix has the shape that it claims, and a mesh's HOPs see what its log says."""

import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.protocol.columns import decode_columns
from vpm.protocol.receipts import prefix_text
from vpm.protocol.records import Direction, FixedLengths


def mix(**options):
    return sim.mix(np.random.default_rng(1), 60, 5000, **options)


def test_most_flows_are_small_and_the_nth_path_has_an_nth_of_them():
    traffic = mix()
    times = traffic.stream.time_ns
    assert len(times) == 300_000
    assert START_NS <= times[0] < times[-1] < START_NS + 60 * SECOND
    assert (np.diff(times) >= 0).all()
    _, first, sizes = np.unique(traffic.flow, return_index=True, return_counts=True)
    assert np.mean(sizes >= 20) == pytest.approx(10**-1.15, rel=0.15)
    assert (times - times[first][traffic.flow]).max() <= 25 * SECOND
    flows = np.bincount(traffic.path[first])
    assert flows[0] / flows[9] == pytest.approx(10, rel=0.2)
    assert len(np.unique(traffic.stream.records[["src", "dst"]])) == np.count_nonzero(flows)


def test_copies_families_and_directions():
    traffic = mix(copies=0.1, ipv6=0.5, reverse=0.3)
    records = traffic.stream.records
    assert len(records) / len(np.unique(records["digest"])) == pytest.approx(1.1, rel=0.01)
    assert ((records["src"] > records["dst"]) == traffic.reverse).all()
    assert 0.1 < traffic.reverse.mean() < 0.5
    names = map(prefix_text, FixedLengths().describe(np.unique(records["src"])))
    assert {name[:7] for name in names} == {"198.18.", "198.19.", "2001:db"}


def test_a_bursty_flow_is_silent_for_most_of_its_life():
    def busy_share(traffic):
        times = traffic.stream.time_ns[traffic.flow == np.bincount(traffic.flow).argmax()]
        return len(np.unique(times // (20 * MS))) * 20 * MS / np.ptp(times)

    assert busy_share(mix(bursts=1)) < 0.3 < 0.9 < busy_share(mix())


def test_each_hop_counts_what_the_log_says():
    rng = np.random.default_rng(2)
    mesh = sim.mesh(rng, sim.mix(rng, 10, 2000, reverse=0.3), loss=0.1)
    assert len(set(mesh.exit[mesh.traffic.path == 0])) == 5
    assert len(set(zip(mesh.traffic.flow, mesh.exit, strict=True))) == mesh.traffic.flow.max() + 1
    for hop_id, hop in mesh.hops().items():
        counted = np.zeros(len(Direction), int)
        for batch in mesh.observe(hop).held:
            columns = decode_columns(batch.leaves, batch.header)
            ways = columns.leaves["direction"][columns.aggregates["leaf"]]
            np.add.at(counted, ways, columns.aggregates["packets"])
        own = hop_id % sim.ACROSS
        logged = [(mesh.entrance == own).sum(), ((mesh.exit == own) & ~mesh.lost).sum()]
        assert counted.tolist() == [0, *(logged if hop_id == own else logged[::-1])]
