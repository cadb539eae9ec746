"""Telling an undeclared mirror port from one that only overhears."""

import numpy as np
from vpm.protocol.records import RECORD, Apart, ApartKind, Direction, Packets, Watermark
from vpm.services.agent.mirror import MirrorWatch

THERE, BACK = (1, 2), (2, 1)


def gaps(*rounds, addressed=False):
    """Each round is (kind, path, packets) triples, and the nth ends at time n."""
    watch, events = MirrorWatch("e"), [Watermark(0)]
    for end_ns, parts in enumerate(rounds, 1):
        for kind, path, packets in parts:
            rows = np.array([(1, end_ns - 1, *path)] * packets, RECORD)
            events += [Packets(Direction.IN, rows), *[Apart(Direction.IN, kind, rows)] * bool(kind)]
        events.append(Watermark(end_ns))
    found = (watch.gap_before(event, addressed=addressed) for event in events)
    return [(gap.start_ns, gap.end_ns) for gap in found if gap]


def test_the_gap_runs_from_the_first_foreign_frame_until_there_is_transit():
    foreign, transit = [(ApartKind.FOREIGN, THERE, 50)], [(None, THERE, 5)]
    assert gaps([], foreign, [], transit, foreign) == [(1, 2), (2, 3)]


def test_the_machines_own_traffic_does_not_hide_a_mirror():
    others = [(ApartKind.OWN, THERE, 900), (ApartKind.LOCAL, THERE, 900)]
    assert gaps(others, [*others, (ApartKind.FOREIGN, THERE, 1)]) == [(1, 2)]


def test_a_port_with_an_address_must_overhear_both_ways():
    rounds = [(ApartKind.FOREIGN, THERE, 500)], [(ApartKind.FOREIGN, BACK, 1)]
    assert gaps(*rounds, addressed=True) == [(1, 2)]


def test_a_long_past_in_transit_does_not_hide_a_port_that_became_a_mirror():
    assert gaps([(None, THERE, 100_000)], *[[(ApartKind.FOREIGN, THERE, 20_000)]] * 6)
