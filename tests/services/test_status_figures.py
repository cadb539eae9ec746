"""What `vpm status` and the console's Now say of the traffic, against the generator's log."""

import re
from dataclasses import replace

import msgspec
import pytest
from rich.console import Console
from support.consoles import get
from support.ledgers import fill, ticks
from support.meshes import chance, network, observed, seconds
from vpm.cli import status_figures
from vpm.lab.sim import MS
from vpm.ledger import LedgerReader
from vpm.protocol.batch import ClockState
from vpm.report import uncompared
from vpm.services.agent.status import VerifierStatus
from vpm.services.console import Source, serve
from vpm.services.counting import summary
from vpm.services.counting.schedule import Domain
from vpm.verify import verify
from vpm.verify.findings import Shared
from vpm.verify.options import Options
from vpm.verify.reasons import Reason, dark_note


def shown(folder, mesh, sources):
    """The findings, the first line and the rest of `vpm status`, and the console's Now."""
    fill(folder, sources, Options(), ticks(mesh))
    headers = {each.held[0].header.hop.hop_id: each.held[-1].header for each in sources}
    with LedgerReader(folder) as ledger:
        found = ledger.findings()
        figures = summary.summarise(
            [Domain("X", headers, 0, 0, 0, {})], {}, ledger.totals(), found, []
        )
    status = VerifierStatus(**msgspec.structs.asdict(figures), pid=1, restarts=0, failure=None)
    console = Console(width=500)
    with console.capture() as rest:
        console.print(*status_figures.describe(status), sep="\n")
    with serve(("127.0.0.1", 0), Source(folder / "ledger.db")) as address:
        now = get(address).words.split("Latest")[0]
    return found, status_figures.headline(status)[0], rest.get(), now


def small(**options):
    return network(1, 40, 200, (1,), (5, 6), mix={"paths": 6}, **options)


def test_loss_that_may_be_a_move_is_summed_and_said_beside_the_loss(tmp_path):
    mesh = small(split=0)
    mesh = mesh.losing(mesh.during(seconds(10, 40)) & (mesh.exit == 5))
    found, first, rest, now = shown(tmp_path, mesh, observed(mesh, mesh.own_hops))
    [x], lost = found.domains, int(mesh.lost.sum())
    assert x.dark_packets == x.lost == lost > 0
    assert [each for each in x.notes if "nothing of their path" in each] == [dark_note(lost)]
    assert f"of which {lost:,} may have left by an interface that is not watched" in first
    assert dark_note(lost) in rest
    assert dark_note(lost) in now


def test_what_could_not_be_compared_comes_before_no_loss(tmp_path):
    mesh = small(split=0)
    unseen = mesh.exit == 5
    mesh = mesh.losing(unseen)
    _, first, _, now = shown(tmp_path, mesh, observed(mesh, mesh.own_hops))
    assert first.startswith("LOSS UNKNOWN")
    for words in first, now.split("No loss")[0]:
        assert f"{unseen.sum():,} packets" in words
        assert f"because {Reason.NOT_CROSSING.words}" in words
        assert "--iface" in words


@pytest.mark.parametrize(
    ("unknown", "pairs", "words"),
    [
        (10, [], ""),
        (
            10,
            ["a > b"],
            "10 packets (1%) could not be compared, among them all of a > b, because z",
        ),
        (990, [], "990 packets (50%) could not be compared, because z"),
    ],
)
def test_a_little_is_notable_only_as_a_whole_pair(unknown, pairs, words):
    assert uncompared.notable(990, {"z": unknown}, pairs) == words


def test_the_rows_add_up_where_shared_paths_lose_nothing(tmp_path):
    mesh = small(split=0.5)
    found, first, rest, now = shown(tmp_path, mesh, observed(mesh, mesh.own_hops))
    assert found.domains[0].shared
    *rows, whole = (int(n.replace(",", "")) for n in re.findall(r"([\d,]+) +0 +0%", rest))
    assert sum(rows) == whole == len(mesh.lost)
    assert first.startswith("no loss")
    assert "could not be compared" not in now


def test_shared_paths_past_the_limit_are_one_row():
    shared = [Shared(from_hops=[1], to_hops=[2, hop], packets=5, lost=1) for hop in range(3, 33)]
    rows = summary._folded(shared)
    assert (len(rows), sum(e.packets for e in rows), sum(e.lost for e in rows)) == (10, 150, 30)


def test_a_path_s_bounds_in_a_ledger_hold_its_delay_and_its_estimate(tmp_path):
    mesh = small(split=0)
    mesh = replace(mesh, delay_ns=690_000 - 45_000 * chance(mesh, 0.2))
    fill(tmp_path, observed(mesh, mesh.own_hops, sample_rate=0.2), Options(), ticks(mesh))
    with LedgerReader(tmp_path) as ledger:
        medians = [each.delay_ms["0.5"] for each in ledger.findings().domains[0].paths]
    bounded = [each for each in medians if each.low and each.high]
    assert bounded
    assert all(e.low <= e.estimate <= e.high and e.low <= 0.69 <= e.high for e in bounded)


@pytest.mark.parametrize("one_clock", [True, False])
def test_a_long_queue_casts_no_doubt_on_one_clock_or_on_what_another_pair_carried(one_clock):
    def clocked(source):
        clock = ClockState(name="router" if one_clock else source.name)
        held = [
            replace(b, header=msgspec.structs.replace(b.header, clock=clock)) for b in source.held
        ]
        return replace(source, held=held)

    routes_ns = {(1, 5): 1500 * MS, (1, 6): 1500 * MS}
    mix = {"paths": 6, "reverse": 0.2}
    mesh = network(1, 40, 200, (1,), (5, 6), mix=mix, split=0, routes_ns=routes_ns)
    found = verify([clocked(each) for each in observed(mesh, mesh.own_hops, sample_rate=0.2)])
    notes = " ".join(note for each in (*found.domains, *found.segments) for note in each.notes)
    assert ("clocks are apart" in notes) != one_clock
    assert "not seen to go in" not in notes
