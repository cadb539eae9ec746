"""The paper's worked examples, through the agent's pipeline and the verifier."""

import pytest
from support import twins
from vpm.protocol.batch import Hop, MemorySource
from vpm.protocol.records import Direction, Packets, Watermark
from vpm.verify import verify
from vpm.verify.delay.quantiles import ranks

# An aggregate size, and an id that is a cut for it and for every smaller one.
FINE, COARSE = 2, 4
CUT = {None: 1000, FINE: twins.IDS * 5 // 8, COARSE: twins.IDS * 7 // 8}


def hop(hop_id, order, cuts, size, delay_us=0, **settings):
    """Packets p1, p2 and so on, a millisecond apart in the given order."""
    packets = [
        (1000 * place + delay_us, CUT[cuts.get(n)] + 64 * n) for place, n in enumerate(order)
    ]
    events = [
        Packets(Direction.UNKNOWN, twins.records(packets)),
        Watermark((twins.START_US + 10**7) * 1000),
    ]
    settings = settings or {"domain": "X"}
    batches = twins.run(Hop(hop_id=hop_id, aggregate_size=size, sample_rate=1, **settings), events)
    return MemorySource(f"hop{hop_id}", batches)


def sizes(source):
    return [a.packets for each in twins.receipts(source.held) for a in each.aggregates]


def measure(*sources):
    [segment] = verify(sources).segments
    return segment.packets, segment.lost, segment.loss_intervals


def test_the_join_of_nested_partitions_is_the_coarser():
    cuts = {2: FINE, 3: COARSE, 4: FINE}
    a1, a2 = hop(1, [1, 2, 3, 4], cuts, FINE), hop(2, [1, 2, 3, 4], cuts, COARSE, 50)
    assert (sizes(a1), sizes(a2), measure(a1, a2)) == ([1, 1, 1, 1], [2, 2], (4, 0, 2))
    del cuts[4]
    a3, a2 = hop(1, [1, 2, 3, 4], cuts, FINE), hop(2, [1, 2, 3, 4], cuts, COARSE, 50)
    assert (sizes(a3), measure(a3, a2)) == ([1, 1, 2], (4, 0, 2))


EIGHT = [1, 2, 3, 4, 5, 6, 7, 8]
CUTS = {3: FINE, 5: COARSE, 7: FINE}


def test_two_thresholds_never_overlap_in_part():
    one, two = hop(1, EIGHT, CUTS, COARSE), hop(2, EIGHT, CUTS, FINE, 50)
    assert (sizes(one), sizes(two), measure(one, two)) == ([4, 4], [2, 2, 2, 2], (8, 0, 2))


def test_a_lost_cut_coarsens_the_join():
    one, two = hop(1, EIGHT, CUTS, COARSE), hop(2, [1, 2, 3, 4, 6, 7, 8], CUTS, FINE, 1050)
    assert (sizes(two), measure(one, two)) == ([2, 3, 2], (8, 1, 1))


def test_a_packet_that_crossed_a_cut_migrates():
    one = hop(1, EIGHT, {5: COARSE}, COARSE)
    four = hop(4, [1, 2, 3, 5, 4, 6, 7, 8], {5: COARSE}, COARSE, 1050)
    assert (sizes(one), sizes(four), measure(one, four)) == ([4, 4], [3, 5], (8, 0, 2))


@pytest.mark.parametrize(
    ("order", "delay_us", "max_diff_ms", "kinds"),
    [
        (EIGHT, 5000, 5, []),
        (EIGHT, 5002, 5, ["delay"]),
        (EIGHT, 100, 6, ["max-diff"]),
        (EIGHT[:-1], 100, 5, ["count"]),
    ],
)
def test_the_three_rules_of_a_link(order, delay_us, max_diff_ms, kinds):
    five = hop(5, EIGHT, CUTS, COARSE, peer_hop=6)
    six = hop(6, order, CUTS, FINE, delay_us, peer_hop=5, max_diff_ns=max_diff_ms * 10**6)
    findings = verify([five, six])
    assert [(each.from_hop, each.to_hop, each.kind) for each in findings.inconsistencies] == [
        (5, 6, kind) for kind in kinds
    ]
    assert findings.segments[0].verdict == ("inconsistent" if kinds else "consistent")


def test_order_statistics():
    assert ranks(100, 0.5) == (40, 61)
    assert ranks(1000, 0.9) == (881, 919)
    assert ranks(367, 0.99)[1] == 368
    assert ranks(368, 0.99)[1] == 368
