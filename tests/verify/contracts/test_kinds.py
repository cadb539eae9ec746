"""Each kind of term, from its line to its verdict, against the generator's log."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.meshes import chance, findings_of, network, observed, seconds, store, write_topology
from vpm.cli import main
from vpm.config.sla import parse_terms
from vpm.lab import sim
from vpm.lab.trials import meshes
from vpm.protocol.errors import InputError

ROUTES_NS = {(1, 5): 10 * sim.MS, (1, 6): 30 * sim.MS, (2, 5): 20 * sim.MS, (2, 6): 25 * sim.MS}
# START_NS is 2023-11-14 22:13:20 UTC, a Tuesday. This is the minute from 22:14.
OUTAGE, WINDOW = seconds(50, 60), seconds(40, 100)


def judged(mesh, lines, sources=None, **options):
    """By line, its results."""
    terms = {line: term for line in lines for term in parse_terms(f"X: {line}")}
    found = findings_of(mesh, sources, sla=tuple(terms.values()), max_paths=0, **options).sla
    assert len({(str(term), term.period) for term in terms.values()}) == len(terms)
    return {
        line: [each for each in found if each.term == str(term)] for line, term in terms.items()
    }


def states(mesh, lines, sources=None, **options):
    found = judged(mesh, lines, sources, **options)
    return {line: " ".join(each.state for each in results) for line, results in found.items()}


def own(mesh, **tuning):
    """X's own receipts, and the option by which they are trusted."""
    return {"sources": observed(mesh, mesh.own_hops, **tuning), "as_domain": "X"}


def delays(mesh, chosen=True):
    return mesh.delay_ns[chosen & ~mesh.lost] / sim.MS


def way(mesh, entrance, exit):
    return (mesh.entrance == entrance) & (mesh.exit == exit)


def towards(mesh, address, length):
    return (mesh.records["dst"] & 0xFFFFFFFF) >> 32 - length == address >> 32 - length


@pytest.fixture(scope="module")
def mesh():
    """Each path keeps to one pair. The way back is 5 ms slower, and exit 6 loses 2%."""
    mesh = network(1, 30, 2000, (1, 2), (5, 6), mix={"reverse": 0.4}, split=0, routes_ns=ROUTES_NS)
    waits_ns = np.random.default_rng(1).exponential(8 * sim.MS, len(mesh.lost)).astype("i8")
    mesh = replace(mesh, delay_ns=mesh.delay_ns + waits_ns + 5 * sim.MS * mesh.traffic.reverse)
    return mesh.losing(chance(mesh, 0.02) & (mesh.exit == 6))


def variations(mesh):
    pairs = set(zip(mesh.entrance.tolist(), mesh.exit.tolist(), strict=True))
    each = [delays(mesh, way(mesh, *pair)) for pair in pairs]
    return np.concatenate([one - one.min() for one in each])


def round_trip(mesh, pairs):
    ways = [(delays(mesh, way(mesh, a, b)), delays(mesh, way(mesh, b, a))) for a, b in pairs]
    sums, packets = zip(*((a.mean() + b.mean(), len(a) + len(b)) for a, b in ways), strict=True)
    return np.average(sums, weights=packets)


LOW_HALF = 198 << 24 | 18 << 16, 16
# A line with a place for its limit, and the truth by the log.
COUNTED = {
    "loss under {}": lambda m: m.lost.mean(),
    "packet delivery at least {}": lambda m: 1 - m.lost.mean(),
    "loss under {} from HOP 1 to HOP 6": lambda m: m.lost[way(m, 1, 6)].mean(),
    "loss under {} from N2": lambda m: m.lost[m.entrance == 2].mean(),
    "loss under {} between N1 and N6": lambda m: m.lost[way(m, 1, 6) | way(m, 6, 1)].mean(),
    "loss under {} to 198.18.0.0/16": lambda m: m.lost[towards(m, *LOW_HALF)].mean(),
    "loss under {} to 198.18.0.0/16 via HOP 6": (
        lambda m: m.lost[towards(m, *LOW_HALF) & (m.exit == 6)].mean()
    ),
}
TIMED = {
    "95% within {}": lambda m: np.quantile(delays(m), 0.95),
    "95% within {} from customer N1 to upstream N5": (
        lambda m: np.quantile(delays(m, way(m, 1, 5)), 0.95)
    ),
    "90% within {} to 198.18.0.0/16": lambda m: np.quantile(delays(m, towards(m, *LOW_HALF)), 0.9),
    "95% delivered within {} to HOP 6": (
        lambda m: np.quantile(np.where(m.lost, 1e18, m.delay_ns)[m.exit == 6], 0.95) / sim.MS
    ),
    "average one-way latency of {} or less": lambda m: delays(m).mean(),
    "average round-trip latency of {} or less": lambda m: round_trip(m, ROUTES_NS),
    "mean RTT under {} between HOP 1 and HOP 6": lambda m: round_trip(m, [(1, 6)]),
    "jitter under {}": lambda m: np.quantile(variations(m), 0.99),
    "p90 jitter under {}": lambda m: np.quantile(variations(m), 0.9),
    "mean jitter under {}": lambda m: variations(m).mean(),
}


def margin(line):
    """The 0.1% of packets that are untimed may add 2 ms to a mean, and this one is only 8 ms."""
    return 1 / 3 if "mean jitter" in line else 1 / 5


@pytest.fixture(scope="module")
def results(mesh):
    """By line and side of the truth, from every HOP."""
    lines = {
        (line, side): line.format(f"{100 * truth(mesh) + side * 1e-6:.7f}%")
        for line, truth in COUNTED.items()
        for side in (-1, 1)
    } | {
        (line, side): line.format(f"{truth(mesh) * (1 + side * margin(line)):.3f} ms")
        for line, truth in TIMED.items()
        for side in (-1, 1)
    }
    found = judged(mesh, lines.values(), observed(mesh, sample_rate=0.5))
    return {key: found[line][0] for key, line in lines.items()}


@pytest.mark.parametrize("line", COUNTED)
def test_counted_terms_are_exact(mesh, results, line):
    easy = -1 if "delivery" in line else 1
    spare, tight = results[line, easy], results[line, -easy]
    assert (spare.state, tight.state) == ("met", "violated"), (spare.message, tight.message)
    assert [tight.low, tight.estimate, tight.high] == pytest.approx([COUNTED[line](mesh)] * 3)


@pytest.mark.parametrize("line", TIMED)
def test_timed_terms_hold_the_truth_and_decide_on_either_side(mesh, results, line):
    spare, tight = results[line, 1], results[line, -1]
    assert (spare.state, tight.state) == ("met", "violated"), (spare.message, tight.message)
    assert tight.low - 0.002 <= TIMED[line](mesh) <= (tight.high or np.inf)


def test_each_result_states_its_definition(results):
    for line, words in {
        "jitter under {}": "at least 99% have a delay variation (RFC 5481",
        "average round-trip latency of {} or less": "plus that of the way back",
        "average one-way latency of {} or less": "No packet is taken to need over 2 s",
        "loss under {} from N2": "Only traffic from N2 counts",
    }.items():
        assert words in results[line, 1].definition


def test_what_receipts_cannot_tell_apart_is_undecided(mesh):
    """A path is a pair of /24s, and exit 6 loses 2%."""
    busiest = mesh.records["dst"][np.flatnonzero(mesh.lost)[0]] & 0xFFFFFFFF
    half = ".".join(map(str, int(busiest).to_bytes(4, "big"))) + "/25"
    wanted = {
        f"loss under 0.001% to {half}": "undecided",
        f"median under 1 ms to {half}": "undecided",
        "99% delivered within 500 ms to HOP 6": "violated",
        "loss under 1% from HOP 1 to HOP 2": "undecided",
    }
    assert states(mesh, wanted, **own(mesh)) == wanted


def test_loss_that_exits_share_is_pinned_on_neither():
    mesh = network(2, 10, 2000, (1,), (5, 6), mix={"paths": 5})
    mesh = mesh.losing(chance(mesh, 0.04) & (mesh.exit == 6))
    assert 0.01 < mesh.lost.mean() < 0.03
    wanted = {
        "loss under 1% to HOP 5": "undecided",
        "loss under 3% to HOP 6": "undecided",
        "loss under 1% to HOPs 5 or 6": "violated",
        "loss under 3% from HOP 1": "met",
        "mean RTT under 900 ms": "undecided",
    }
    assert states(mesh, wanted, **own(mesh)) == wanted


@pytest.mark.parametrize(
    ("scope", "cause"),
    [("HOP 9", "no known HOP 9; it has 1, 2, 5, 6"), ("N1 or N3", "no known neighbour 'N3'")],
)
def test_a_scope_that_the_domain_lacks_is_named(scope, cause):
    mesh = network(3, 2, 500, (1, 2), (5, 6))
    line, sources = f"loss under 1% from {scope}", observed(mesh)
    with pytest.raises(InputError, match=cause):
        judged(mesh, [line], sources)
    [result] = judged(mesh, [line], sources, topology=None)[line]
    assert result.state == "undecided"
    assert cause in result.message


@pytest.fixture(scope="module")
def outage():
    """Two minutes. X loses 80% for 10 s, and is 100 ms slower in the minute around that."""
    mesh = network(4, 120, 300, (1,), (5,), mix={"paths": 20}, routes_ns=ROUTES_NS)
    mesh = replace(mesh, delay_ns=mesh.delay_ns + 100 * sim.MS * mesh.during(WINDOW))
    return mesh.losing(mesh.during(OUTAGE) & chance(mesh, 0.8))


def up_share(mesh, interval_s, down_loss=0.5, chosen=True):
    chosen = chosen & mesh.transit
    places = np.unique(mesh.entered_ns[chosen] // (interval_s * sim.SECOND), return_inverse=True)[1]
    return np.mean(np.bincount(places, mesh.lost[chosen]) / np.bincount(places) < down_loss)


def test_availability_is_the_share_of_periods_that_are_up(outage):
    window = "excluding Tuesdays 22:14 to 22:15"
    truths = {
        "availability at least 99%": up_share(outage, 10),
        "availability at least 99% with a loss threshold of 90%": up_share(outage, 10, 0.9),
        "availability at least 99% in 1-minute periods": up_share(outage, 60),
        "availability 99% in 1-minute periods, down at 2% loss": up_share(outage, 60, 0.02),
        f"availability at least 99%, {window}": up_share(outage, 10, 0.5, ~outage.during(WINDOW)),
    }
    assert list(truths.values()) == pytest.approx([11 / 12, 1, 1, 2 / 3, 1])
    found = judged(outage, truths)
    for line, truth in truths.items():
        [result] = found[line]
        assert [result.low, result.estimate, result.high] == pytest.approx([truth] * 3), line
        assert result.state == ("met" if truth == 1 else "violated")
    assert "Of the 10 s periods with traffic" in found["availability at least 99%"][0].definition


def test_periods_shorter_than_the_tick_are_not_guessed(outage):
    line = "availability at least 99% in 1 s periods"
    [result] = judged(outage, [line], **own(outage))[line]
    assert result.state == "undecided"
    assert result.low <= up_share(outage, 1) <= result.high


def test_a_period_in_which_a_hop_was_blind_may_have_been_down(outage):
    hops = outage.hops()
    sources = [outage.observe(hops[1]), outage.observe(hops[5], gaps=[seconds(49, 61)])]
    lines = (
        "availability at least 99%",
        "mean delay under 200 ms",
        "loss under 0.1%, except 2023-11-14 22:14-22:15",
    )
    [up], [mean], [loss] = judged(outage, lines, sources, as_domain="X").values()
    assert (up.state, up.low, up.high) == ("undecided", 9 / 12, 1)
    assert mean.low < delays(outage).mean() < 200 < mean.high
    assert (loss.high, loss.coverage) == (0, 1)


def test_maintenance_is_left_out_by_the_contracts_clock(outage):
    both = {"loss under 0.1%", "95% within 20 ms"}
    windows = {
        "2023-11-14 22:14 to 22:15": "met",
        "Tuesdays 23:14 to 23:15 Europe/Berlin": "met",
        "Wednesdays 03:44 to 03:45 Asia/Kolkata": "met",
        "Tuesdays 22:14 to 22:15 Europe/Berlin": "violated",
        "Mondays 22:14 to 22:15": "violated",
        "daily 22:00 to 23:00": "undecided",
    }
    wanted = {
        f"{term}, excluding {when}": state for term in both for when, state in windows.items()
    }
    assert states(outage, wanted, **own(outage, sample_rate=0.1)) == wanted


@pytest.mark.parametrize("tick_s", [0, 300])
def test_loss_that_may_lie_on_either_side_of_a_windows_edge_convicts_nobody(outage, tick_s):
    """All the loss is in the window. Format 1 has no ticks, and these lie at 22:10 and 22:15."""
    line = "loss under 0%, excluding Tuesdays 22:14 to 22:15"
    [result] = judged(outage, [line], **own(outage, tick_ns=tick_s * sim.SECOND))[line]
    assert result.low == 0
    assert result.state == ("undecided" if result.high else "met")
    assert result.high or not tick_s


def test_months_follow_the_stated_zone():
    """Around midnight in Berlin at the end of March, which is 22:00 UTC in summer time."""
    midnight_ns = 1_711_922_400 * sim.SECOND
    mesh = network(5, 40, 300, (1,), (5,), mix={"start_ns": midnight_ns - 20 * sim.SECOND})
    april = mesh.entered_ns >= midnight_ns
    mesh = mesh.losing(april & chance(mesh, 0.015))
    berlin, utc = "loss under 0.1% each month in Europe/Berlin", "loss under 0.1% each month"
    found = judged(mesh, [berlin, utc], **own(mesh))
    assert [(each.period, each.state, each.estimate) for each in found[berlin]] == [
        ("2024-03", "met", 0),
        ("2024-04", "violated", mesh.lost[april].mean()),
    ]
    assert [(each.period, each.estimate) for each in found[utc]] == [("2024-03", mesh.lost.mean())]


def test_the_command_gives_each_result_with_its_definition(tmp_path, capsys):
    mesh = network(6, 10, 1000, (1,), (5,), routes_ns=ROUTES_NS, loss=0.01)
    (sla := tmp_path / "sla.txt").write_text(
        "X: Packet delivery shall be at least 99.9%; jitter shall not exceed 5 ms.\n"
        "X: average one-way delay under 5 ms\n"
    )
    stores = [store(tmp_path, source) for source in observed(mesh, sample_rate=0.2)]
    network_file = write_topology(tmp_path / "net.toml", meshes.topology(mesh))
    flags = "--topology", network_file, "--sla", sla, "--json"
    assert main(["verify", *map(str, (*stores, *flags))]) == 3
    delivery, jitter, mean = json.loads(capsys.readouterr().out)["sla"]
    assert (delivery["state"], jitter["state"]) == ("violated", "met")
    assert delivery["estimate"] == pytest.approx(1 - mesh.lost.mean())
    assert mean["state"] == "violated"
    assert mean["low"] <= delays(mesh).mean() <= mean["high"]
    assert "at least 99.9% come out" in delivery["definition"]
