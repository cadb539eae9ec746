"""One honest condition at a time: what is measured, what is unverifiable, and why."""

from dataclasses import replace
from ipaddress import ip_network

import numpy as np
import pytest
from msgspec.structs import replace as changed
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.lab.trials import honest
from vpm.protocol.batch import MemorySource
from vpm.protocol.errors import InputError
from vpm.protocol.records import Direction
from vpm.verify import verify
from vpm.verify.options import Options, SlaTerm, Topology
from vpm.verify.pair import compare

L, X_IN, X_OUT, N = (changed(hop, inner_hop=None) for hop in sim.chain(aggregate_size=1000)[2:6])
PERIOD = START_NS - 3 * SECOND, START_NS + 23 * SECOND


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def entered(rng):
    return sim.generate(rng, 20, rate_pps=3000, paths=3)


@pytest.fixture
def left(rng, entered):
    return sim.delay(rng, sim.lose(rng, entered, 0.05), 3 * MS, MS)


def see(stream, hop, **options):
    direction = Direction.OUT if hop.hop_id % 2 else Direction.IN
    return sim.observe(stream, hop, **{"period": PERIOD, "direction": direction} | options)


def across(a, b, options=None):
    findings = verify([a, b], options)
    assert findings.inconsistencies == []
    [segment] = findings.segments
    return segment


def reasons(segment):
    return {each.reason: each.packets for each in segment.reasons}


def on_path(stream, number):
    return stream.records["dst"] == sim.path_codes(number)[1]


def after(stream, seconds):
    return stream.time_ns > START_NS + seconds * SECOND


@pytest.mark.parametrize("seed", [*range(25), 134, 177, 341, 1005, 1065, 1769])
def test_random_honest_networks(seed):
    assert honest.run(seed) == []


def test_loss_is_exact_by_path_and_by_time(entered, left):
    segment = across(
        see(entered, X_IN), see(left, changed(X_OUT, aggregate_size=300, sample_rate=0.1))
    )
    assert (segment.packets, segment.lost) == (len(entered), len(entered) - len(left))
    lost = [int(on_path(entered, n).sum() - on_path(left, n).sum()) for n in range(3)]
    assert [each.lost for each in segment.paths] == sorted(lost, reverse=True)
    assert [each.lost for each in sorted(segment.paths, key=lambda each: each.path)] == lost
    shares = [each.lost / max(1, each.packets) for each in segment.intervals]
    assert shares == sorted(shares, reverse=True)
    assert sum(each.lost for each in segment.intervals) == segment.lost
    median = segment.delay_ms["0.5"]
    assert median.low <= sim.truth(entered, left).quantile(0.5) <= median.high < median.low + 0.1


def test_how_the_receipts_fall_into_rounds_changes_no_count(entered, left, monkeypatch):
    sources = see(entered, X_IN), see(left, X_OUT)
    whole = across(*sources)
    monkeypatch.setattr(compare, "ROUND_BYTES", 1)
    streamed = across(*sources)
    for name in "packets", "lost", "loss_intervals", "samples":
        assert getattr(streamed, name) == getattr(whole, name)


def test_filters_share_out_the_whole(entered, left):
    sources = see(entered, X_IN), see(left, X_OUT)
    middle = START_NS + 9 * SECOND
    by_time = [Options(end_ns=middle), Options(start_ns=middle)]
    by_prefix = [Options(prefixes=(ip_network(p),)) for p in ("198.19.0.0/23", "198.19.2.7/32")]
    whole = across(*sources)
    for filters in by_time, by_prefix:
        parts = [across(*sources, options) for options in filters]
        for name in "packets", "lost", "samples":
            assert 0 < getattr(parts[0], name) == getattr(whole, name) - getattr(parts[1], name) > 0


@pytest.mark.parametrize("depth_ms", [9, 60])
def test_reordering_costs_no_exactness_between_silences(rng, entered, left, depth_ms):
    segment = across(see(entered, X_IN), see(sim.reorder(rng, left, 0.3, depth_ms * MS), X_OUT))
    assert (segment.packets, segment.lost) == (len(entered), len(entered) - len(left))
    assert (segment.loss_intervals > 40) == (depth_ms < 10)


def test_a_clean_stretch_shorter_than_the_reordering_is_no_anchor(rng):
    entered = sim.generate(rng, 20, rate_pps=500)
    left = sim.reorder(rng, sim.lose(rng, entered, 0.02).shift(200 * MS), 0.02, 60 * MS)
    a, b = (changed(hop, aggregate_size=8, sample_rate=0.3) for hop in (X_IN, X_OUT))
    segment = across(see(entered, a), see(left, b))
    assert (segment.packets, segment.lost) == (len(entered), len(entered) - len(left))


def test_files_that_lost_their_outermost_packets_set_only_those_aside(rng):
    entered = sim.generate(rng, 5, rate_pps=5000)
    kept = np.ones(len(entered), bool)
    kept[[0, 1, 9000, -1]] = False
    streams = (entered, X_IN), (entered.keep(kept).shift(3 * MS), X_OUT)
    for whole, expected in (False, (1, {"edge": 3})), (True, (4, {})):
        segment = across(
            *(
                see(s, hop, period=(int(s.time_ns[0]), int(s.time_ns[-1]) + 1), whole_stream=whole)
                for s, hop in streams
            )
        )
        assert (segment.lost, reasons(segment)) == expected
        assert segment.packets + segment.unverifiable_packets == len(entered)


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        ({"restarts": [(START_NS + 9 * SECOND, START_NS + 10 * SECOND)]}, "gap"),
        ({"gaps": [(START_NS + 9 * SECOND, START_NS + 10 * SECOND)]}, "gap"),
        ({"period": (START_NS + 2 * SECOND, PERIOD[1])}, "edge"),
        ({"period": (PERIOD[0], START_NS + 18 * SECOND)}, "edge"),
    ],
)
@pytest.mark.parametrize("side", [0, 1])
def test_a_hop_that_was_not_looking_accuses_nobody(entered, trouble, reason, side):
    options = [{}, {}]
    options[side] = trouble
    segment = across(see(entered, X_OUT, **options[0]), see(entered.shift(MS), N, **options[1]))
    assert (segment.verdict, segment.lost, list(reasons(segment))) == ("consistent", 0, [reason])
    assert segment.packets > 0.6 * len(entered)


def test_running_agents_are_judged_as_far_as_their_aggregates_are_closed(entered, left):
    a, b = (replace(each, held=each.held[:3]) for each in (see(entered, X_IN), see(left, X_OUT)))
    segment = across(a, replace(b, held=b.held[:2]))
    assert list(reasons(segment)) == ["open"]
    assert segment.lost / segment.packets == pytest.approx(0.05, abs=0.02)


def test_missing_and_undisclosed_batches_are_not_loss(entered):
    a, b = see(entered, X_OUT), see(entered.shift(MS), N)
    segment = across(a, replace(b, held=[*b.held[:2], *b.held[3:]]))
    assert (segment.lost, list(reasons(segment))) == (0, ["missing"])
    scope = (("0.0.0.0/0", "198.19.0.0/23"),)
    shown = see(entered.keep(~on_path(entered, 2)).shift(MS), N)
    segment = across(a, replace(shown, held=[replace(batch, scope=scope) for batch in shown.held]))
    assert reasons(segment) == {"not-disclosed": on_path(entered, 2).sum()}


def test_a_ring_overflow_costs_no_count(entered, left):
    full = [(START_NS + 5 * SECOND, START_NS + 9 * SECOND)]
    segment = across(see(entered, X_IN), see(left, X_OUT, unrecorded=full))
    assert (segment.packets, segment.lost) == (len(entered), len(entered) - len(left))
    assert any("gave up sampling" in note for note in segment.notes)


def test_a_blackout_is_total_loss(entered):
    dark = on_path(entered, 1) & after(entered, 7)
    segment = across(see(entered, X_IN), see(entered.keep(~dark).shift(MS), X_OUT))
    assert (segment.packets, segment.lost) == (len(entered), dark.sum())


def test_a_path_that_never_crosses_is_lost_only_if_it_had_to(entered):
    ends, gone = see(entered.keep(~on_path(entered, 1)).shift(MS), X_OUT), on_path(entered, 1).sum()
    segment = across(see(entered, X_IN), ends)
    assert (segment.lost, reasons(segment)) == (0, {"not-crossing": gone})
    assert across(see(entered, changed(X_IN, inner_hop=5)), ends).lost == gone


def test_a_topology_follows_each_path_to_its_exit(entered, left):
    aside = on_path(left, 0) | (on_path(left, 1) & after(left, 10))
    sources = [
        see(entered, X_IN),
        see(left.keep(aside), changed(X_OUT, hop_id=9)),
        see(left.keep(~aside), X_OUT),
    ]
    findings = verify(sources, Options(topology=Topology({"X": (4, 5, 9)})))
    exits = {each.to_hop: each for each in findings.segments}
    assert [(each.from_hop, each.to_hop) for each in findings.segments] == [(4, 9), (4, 5)]
    for hop, number in (9, 0), (5, 2):
        [path] = [each for each in exits[hop].paths if each.path.dst == f"198.19.{number}.0/24"]
        assert path.lost == on_path(entered, number).sum() - on_path(left, number).sum()
        assert list(reasons(exits[hop])) == ["route-change"]
    assert sum(each.lost for each in findings.segments) <= len(entered) - len(left)


@pytest.mark.parametrize("hidden", ["withheld", "missing", "unread"])
def test_an_exit_that_does_not_show_a_path_may_still_have_carried_it(entered, hidden):
    aside = on_path(entered, 1) & after(entered, 10)
    side = see(entered.keep(aside), changed(X_OUT, hop_id=9, peer_hop=None))
    scope = (("0.0.0.0/0", "198.19.0.0/24"),)
    held = {
        "withheld": [replace(batch, leaves=[], scope=scope) for batch in side.held],
        "missing": [side.held[0], side.held[-1]],
        "unread": side.held[:1],
    }
    sources = [
        see(entered, X_IN),
        see(entered.keep(~aside), X_OUT),
        replace(side, held=held[hidden]),
    ]
    segment = verify(sources, Options(topology=Topology({"X": (4, 5, 9)}))).segments[0]
    assert (segment.to_hop, segment.lost) == (5, 0)
    assert "other-exit" in reasons(segment)


def test_a_domain_without_vpm_is_measured_and_not_accused(entered, left):
    segment = across(see(entered, L), see(left, N))
    assert (segment.kind, segment.lost) == ("span", len(entered) - len(left))


def test_another_digest_key_makes_all_unverifiable(rng, entered):
    other = replace(entered, records=entered.records.copy())
    other.records["digest"] = rng.integers(1, 2**63, len(other))
    segment = across(see(entered, X_OUT), see(other, changed(N, digest_key_id="theirs")))
    assert (segment.verdict, reasons(segment)) == ("unverifiable", {"digest-keys": len(entered)})


def test_another_marker_rule_costs_only_delays(entered, left):
    segment = across(see(entered, X_IN), see(left, changed(X_OUT, markers="threshold")))
    assert (segment.lost, segment.samples) == (len(entered) - len(left), 0)
    assert segment.delay_ms["0.5"].estimate is None


def test_packets_copied_inside_a_domain_are_not_negative_loss(rng, entered):
    copied = np.concatenate([entered.records, entered.records[rng.random(len(entered)) < 0.02]])
    segment = across(see(entered, X_IN), see(sim.Stream.of(copied).shift(MS), X_OUT))
    assert (segment.lost, list(reasons(segment))) == (0, ["surplus"])


@pytest.mark.parametrize("offset_ns", [-20 * MS, -3600 * SECOND])
def test_negative_delays_point_to_the_clocks(entered, left, offset_ns):
    period = PERIOD[0] + offset_ns, PERIOD[1] + offset_ns
    segment = across(see(entered, X_IN), see(left.shift(offset_ns), X_OUT, period=period))
    assert (segment.from_hop, segment.lost) == (4, len(entered) - len(left))
    assert any("clocks" in note for note in segment.notes)


@pytest.mark.parametrize("marked", [True, False])
def test_traffic_the_other_way_makes_its_own_segment(rng, entered, left, marked):
    back = sim.generate(rng, 20, rate_pps=1000)
    back.records["src"], back.records["dst"] = (
        back.records["dst"].copy(),
        back.records["src"].copy(),
    )
    arrived = sim.lose(rng, back, 0.2).shift(7 * MS)
    sources = []
    for hop, inward, outward in (X_IN, entered, arrived), (X_OUT, back, left):
        if marked:
            a, b = (
                see(inward, hop, direction=Direction.IN),
                see(outward, hop, direction=Direction.OUT),
            )
            held = [
                replace(one, leaves=[*one.leaves, *two.leaves])
                if one.header.settled_ns <= two.header.settled_ns
                else replace(two, leaves=[*one.leaves, *two.leaves])
                for one, two in zip(a.held, b.held, strict=True)
            ]
            sources.append(replace(a, held=held))
        else:
            both = np.concatenate([inward.records, outward.records])
            sources.append(see(both, hop, direction=Direction.UNKNOWN))
    there, home = verify(sources).segments
    assert (there.from_hop, there.lost) == (4, len(entered) - len(left))
    assert (home.from_hop, home.lost, home.delay_ms["0.5"].estimate) == (
        5,
        len(back) - len(arrived),
        7,
    )


@pytest.mark.parametrize("direction", [None, Direction.UNKNOWN])
def test_stores_in_the_wrong_order_give_the_right_segment(entered, left, direction):
    options = {} if direction is None else {"direction": direction}
    segment = across(see(left, X_OUT, **options), see(entered, X_IN, **options))
    assert (segment.from_hop, segment.lost) == (4, len(entered) - len(left))


def test_a_link_may_lose_what_its_tolerance_allows(entered):
    sources = see(entered, X_OUT), see(entered.keep(entered.serial % 1000 != 500).shift(MS), N)
    assert {
        each.kind for each in verify(sources, Options(link_loss_tolerance=0.0009)).inconsistencies
    } == {"count"}
    assert across(*sources, Options(link_loss_tolerance=0.0011)).lost == 60


@pytest.mark.parametrize(
    ("term", "gaps", "state"),
    [
        (SlaTerm("X", 0.07), [], "met"),
        (SlaTerm("X", 0.03, period="month"), [], "violated"),
        (SlaTerm("X", 0.07), [(START_NS + 9 * SECOND, START_NS + 11 * SECOND)], "undecided"),
        (SlaTerm("X", 0.9, within_ms=5), [], "met"),
        (SlaTerm("X", 0.9, within_ms=3.2), [], "violated"),
        (SlaTerm("X", 0.9999, within_ms=5), [], "undecided"),
    ],
)
def test_sla_terms(entered, left, term, gaps, state):
    sources = [see(entered, X_IN), see(left, X_OUT, gaps=gaps)]
    [result] = verify(sources, Options(sla=(term,), as_domain="X")).sla
    assert (result.state, result.coverage == 1) == (state, not gaps)
    # To anyone else, its own word can convict it and cannot clear it.
    findings = verify(sources, Options(sla=(term,)))
    [result] = findings.sla
    assert result.state == state.replace("met", "undecided")
    assert ("self-reported" in result.message) == (state == "met")
    assert result.period == ("2023-11" if term.period == "month" else "whole period")
    assert findings.exit_status == (3 if state == "violated" else 0)


def test_neighbours_can_clear_a_domain_that_has_a_gap(entered, left):
    gaps = [(START_NS + 9 * SECOND, START_NS + 11 * SECOND)]
    sources = [see(entered, L), see(entered, X_IN), see(left, X_OUT, gaps=gaps), see(left, N)]
    [result] = verify(sources, Options(sla=(SlaTerm("X", 0.07),))).sla
    assert (result.state, result.coverage) == ("met", 1)
    assert "neighbours" in result.message


def test_what_cannot_be_verified_at_all_is_refused(entered):
    a, b = see(entered, X_IN), see(entered, X_OUT)
    for sources, options, words in [
        ([a], None, "at least two stores"),
        ([a, a], None, "both HOP 4"),
        ([a, MemorySource("empty", [])], None, "empty holds no receipts"),
        ([a, b], Options(as_domain="Y"), "name one of these: X"),
        ([a, b], Options(topology=Topology({"X": (4,)})), "HOP 5 is in no domain"),
    ]:
        with pytest.raises(InputError, match=words):
            verify(sources, options)


def test_steady_loss_shows_on_a_link_whose_max_diff_is_wider_than_j(entered):
    a, b = (changed(hop, max_diff_ns=2 * SECOND, sample_rate=0.5) for hop in (X_OUT, N))
    busy = START_NS + SECOND, START_NS + 19 * SECOND
    arrived = entered.keep(entered.serial % 50 != 0).shift(MS)
    findings = verify(
        [
            see(entered, a, period=busy),
            see(arrived, b, period=(busy[0] + SECOND // 2, busy[1] - SECOND)),
        ]
    )
    assert {each.kind for each in findings.inconsistencies} == {"count"}
