"""The domains' counters, on stores that grow, against the generator's log."""

import asyncio
import json
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from support.domains import Domain, Service, wait_for
from support.meshes import chance, network, observed, seconds, store, write_topology
from vpm.cli import main
from vpm.exchange.home import Home
from vpm.lab.liars import LIARS
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.lab.trials import meshes
from vpm.lab.trials.detection import conduct_for, scene_for
from vpm.ledger import LedgerReader
from vpm.services.counting import stores as reading
from vpm.services.counting.keeper import Keeper
from vpm.services.counting.orders import Keeping
from vpm.services.counting.stores import Stores
from vpm.store import StoreWriter
from vpm.verify.contracts.term import End
from vpm.verify.options import Options, SlaTerm, Topology
from vpm.verify.verifier import Verification

WAIT_NS = 60 * SECOND


class Growing:
    """Stores that get each batch when a live agent would have written it."""

    def __init__(self, folder, sources, options, stack):
        self.keeping, self.options = Keeping(folder=folder / "ledger"), options
        self.running = stack.enter_context(ExitStack())
        self.waiting = {source.held[0].header.hop.hop_id: list(source.held) for source in sources}
        self.writers = {
            hop: stack.enter_context(StoreWriter(folder / f"hop{hop}", hop)) for hop in self.waiting
        }
        self.stores = Stores({writer.directory: hop for hop, writer in self.writers.items()})
        self.restart()

    def restart(self):
        self.running.close()
        keeper = Keeper(self.keeping, wait_ns=WAIT_NS, window_ns=300 * SECOND)
        self.keeper = self.running.enter_context(keeper)

    def at(self, second, silent=()):
        now_ns = START_NS + second * SECOND
        for hop, batches in self.waiting.items():
            while batches and batches[0].header.end_ns + 1200 * MS <= now_ns and hop not in silent:
                self.writers[hop].extend([batches.pop(0)])
        while self.keeper.advance(self.stores, self.options, now_ns):
            pass
        return next(iter(self.keeper.figures.domains), None)


@pytest.fixture
def growing(tmp_path):
    with ExitStack() as stack:
        yield lambda sources, **options: Growing(tmp_path, sources, Options(**options), stack)


def figures(counts):
    return counts.packets, counts.lost, sum(counts.unverifiable.values())


def logged(mesh, until_ns):
    entered = mesh.entered_ns < until_ns
    return entered.sum(), (entered & mesh.lost).sum(), 0


def steady(seed, length_s=60, **options):
    return network(seed, length_s, 840, (1,), (5, 6), **{"loss": 0.02} | options)


def own(mesh, **tuning):
    return observed(mesh, mesh.own_hops, **tuning)


@pytest.mark.parametrize("lead_bytes", [0, 2 << 20], ids=["short lead", "long lead"])
def test_each_period_counts_once_and_within_30_s_whatever_restarts(
    growing, monkeypatch, lead_bytes
):
    monkeypatch.setattr(reading, "_LEAD_BYTES", lead_bytes)
    mesh = steady(1, 80, mix={"reverse": 0.3})
    live = growing(own(mesh), topology=replace(meshes.topology(mesh), links=()))
    for second in range(10, 80):
        if second % 7 == 0:
            live.restart()
        counts = live.at(second)
        until_ns = counts.until_ns or START_NS
        assert figures(counts) == logged(mesh, until_ns)
        assert START_NS + second * SECOND - until_ns <= 27 * SECOND
    assert figures(live.at(200)) == (len(mesh.lost), mesh.lost.sum(), 0)
    live.restart()
    assert figures(live.at(300)) == (len(mesh.lost), mesh.lost.sum(), 0)


@pytest.mark.parametrize("neighbours", [False, True])
def test_the_loss_of_a_long_queue_is_counted_once_it_drains_whatever_blocks_it_spans(
    growing, neighbours
):
    """A block ends at 100 s."""
    mesh = network(2, 200, 60, (1,), (5, 6), mix={"paths": 6}, split=0)
    queued = (mesh.exit == 5) & mesh.during(seconds(60, 130))
    mesh = replace(mesh, delay_ns=mesh.delay_ns + queued * 600 * MS)
    mesh = mesh.losing(queued & chance(mesh, 0.3))
    live = growing(observed(mesh) if neighbours else own(mesh), topology=meshes.topology(mesh))
    for second in range(8, 120, 10):
        live.at(second)
    with LedgerReader(live.keeping.file) as ledger:
        [during] = ledger.findings().domains
    assert ([each.reason for each in during.reasons], during.verified) == (["slow"], False)
    live.restart()
    for second in range(128, 200, 10):
        live.at(second)
    [counts] = (each for each in live.keeper.figures.domains if each.domain == "X")
    assert figures(counts)[:2] == logged(mesh, counts.until_ns)[:2]
    assert counts.lost == mesh.lost.sum()
    with LedgerReader(live.keeping.file) as ledger:
        assert ledger.findings().domains[0].unverifiable_packets == 0


@pytest.mark.parametrize("lead_bytes", [0, 2 << 20], ids=["short lead", "long lead"])
def test_a_queue_that_holds_most_of_two_hops_traffic_leaves_each_packet_counted_once(
    growing, monkeypatch, lead_bytes
):
    monkeypatch.setattr(reading, "_LEAD_BYTES", lead_bytes)
    mesh = network(5, 100, 100, (1,), (5,), mix={"paths": 300, "reverse": 0.3}, loss=0.01)
    queued = mesh.during(seconds(10, 80)) & ~mesh.traffic.reverse
    mesh = replace(mesh, delay_ns=mesh.delay_ns + queued * 400 * MS)
    live = growing(own(mesh), topology=replace(meshes.topology(mesh), links=()))
    for second in range(8, 170, 10):
        live.at(second)
    with LedgerReader(live.keeping.file) as ledger:
        [total] = ledger.findings().domains
    assert (total.packets, total.lost, total.reasons) == (len(mesh.lost), mesh.lost.sum(), [])


def test_clocks_too_far_apart_for_the_balance_leave_each_packet_counted_once(growing, monkeypatch):
    monkeypatch.setattr(reading, "_LEAD_BYTES", 0)
    mesh = network(5, 100, 100, (1,), (5,), mix={"paths": 300, "reverse": 0.3}, loss=0.01)
    hops = mesh.hops()
    sources = [mesh.observe(hops[1]), mesh.observe(hops[5], clock_ns=-400 * MS)]
    live = growing(sources, topology=replace(meshes.topology(mesh), links=()))
    for second in range(8, 170, 10):
        live.at(second)
    with LedgerReader(live.keeping.file) as ledger:
        [total] = ledger.findings().domains
    assert (total.packets, total.lost, total.reasons) == (len(mesh.lost), mesh.lost.sum(), [])


def test_a_clock_that_is_off_for_a_while_counts_no_packet_twice_and_drops_none(growing):
    """The periods go from the balance to the join, and back once the steps are no longer read."""
    mesh = network(1, 440, 20, (1,), (5,), mix={"paths": 4}, loss=0.05)
    hops, held = mesh.hops(), []
    for span, ahead_s, step_s in ((-2, 40), 0, 0), ((40, 70), 1, 1), ((70, 445), 0, -1):
        source = mesh.observe(hops[5], period=seconds(*span))
        for batch in source.held:
            names = "start_ns", "end_ns", "settled_ns", "run_ns"
            times = {name: getattr(batch.header, name) + ahead_s * SECOND for name in names}
            times["clock_step_ns"] = step_s * SECOND * (batch is source.held[0])
            header = msgspec.structs.replace(batch.header, **times)
            held.append(replace(batch, header=header, sequence=len(held)))
    sources = mesh.observe(hops[1]), replace(source, held=held)
    live = growing(sources)
    for second in range(8, 520, 30):
        counts = live.at(second)
    packets, lost, unverifiable = figures(counts)
    assert packets + unverifiable == len(mesh.lost)
    assert 0 < lost <= mesh.lost.sum()
    assert 0 < packets - lost <= (~mesh.lost).sum()
    with LedgerReader(live.keeping.file) as ledger:
        spans = (0, 20), (100, 200), (420, 440)
        ticks = [ledger.findings(*seconds(*span)).domains[0].tick_ns for span in spans]
    assert ticks == [10 * SECOND, 0, 10 * SECOND]


@pytest.mark.parametrize("restart", [False, True])
def test_a_clock_that_goes_back_over_recorded_time_lets_no_term_be_met(growing, restart):
    """It goes back a minute at 84 s, and all the loss is just after."""
    mesh, back_ns = network(1, 180, 20, (1,), (5,), mix={"paths": 3}), -60 * SECOND
    mesh = mesh.losing(chance(mesh, 0.5) & mesh.during(seconds(95, 105)))
    hops, later = mesh.hops(), {}
    sources = [mesh.observe(hops[hop], period=seconds(-2, 84)) for hop in mesh.own_hops]
    for hop, source in zip(mesh.own_hops, sources, strict=True):
        first, *rest = mesh.observe(hops[hop], period=seconds(24, 125), clock_ns=back_ns).held
        first = replace(first, header=msgspec.structs.replace(first.header, clock_step_ns=back_ns))
        later[hop] = [
            replace(each, sequence=n) for n, each in enumerate([first, *rest], len(source.held))
        ]
    live, terms = growing(sources), (SlaTerm("X", 0.001),)
    live.at(86)
    with LedgerReader(live.keeping.file) as ledger:
        assert ledger.findings(sla=terms, as_domain="X").sla[0].state == "met"
    live.waiting = later
    if restart:
        live.restart()
    for second in [170] if restart else range(28, 170, 20):
        live.at(second)
    with LedgerReader(live.keeping.file) as ledger:
        findings = ledger.findings(sla=terms, as_domain="X")
    assert (findings.domains[0].lost, findings.sla[0].state) == (0, "undecided")
    assert sum("its clock went back" in each for each in findings.warnings) == 2


def test_a_new_ledger_begins_with_the_receipts_whichever_store_is_first(growing):
    mesh = steady(18, 30)
    live = growing(own(mesh))
    live.stores = replace(live.stores, first_hand=True)
    for second, silent in (3, [5, 6]), (4, [6]), (8, []), (27, []):
        counts = live.at(second, silent)
    assert figures(counts) == logged(mesh, START_NS + 10 * SECOND)
    with LedgerReader(live.keeping.file) as ledger:
        assert ledger.span()[0] >= START_NS - 20 * SECOND
        assert ledger.findings().warnings == []


def test_a_packet_slower_than_the_lists_is_never_counted_as_lost(growing):
    mesh = steady(2, 40, loss=0)
    last = np.searchsorted(mesh.entered_ns, [START_NS + each * SECOND for each in (10, 20, 30)]) - 1
    mesh.delay_ns[last] = 900 * MS
    live = growing(own(mesh), topology=meshes.topology(mesh))
    assert [live.at(second).lost for second in range(10, 60, 2)] == [0] * 25
    assert figures(live.at(200)) == (len(mesh.lost), 0, 0)


def test_a_late_hop_is_waited_for_and_a_silent_one_only_so_long(growing):
    mesh = steady(3, 150)
    live = growing(own(mesh), topology=meshes.topology(mesh))
    before = live.at(30)
    assert [live.at(second, silent=[6]) for second in (40, 80)] == [before] * 2
    caught_up = live.at(81)
    assert caught_up.until_ns == START_NS + 60 * SECOND
    assert figures(caught_up) == logged(mesh, caught_up.until_ns)
    live.at(90, silent=[6])
    without = live.at(151, silent=[6])
    assert without.until_ns == START_NS + 130 * SECOND
    assert without.lost <= logged(mesh, START_NS + 80 * SECOND)[1]
    assert without.packets + figures(without)[2] == logged(mesh, without.until_ns)[0]
    assert figures(live.at(300))[:2] == logged(mesh, 2 * START_NS)[:2]


def test_a_late_hops_last_receipts_count_though_they_end_within_a_period(growing):
    mesh = network(3, 33, 100, (1,), (5,), loss=0.02, mix={"paths": 20})
    live = growing([mesh.observe(mesh.hops()[hop], period=seconds(-2, 36)) for hop in (1, 5)])
    for second in 28, 50, 120:
        live.at(second, silent=[5] * (second > 30))
    assert figures(live.at(130, silent=[5]))[2] > 0
    assert figures(live.at(140))[:2] == (len(mesh.lost), mesh.lost.sum())


def test_an_agents_restart_costs_only_the_period_that_it_touches(growing):
    mesh = steady(4)
    hops = mesh.hops()
    sources = [mesh.observe(hops[hop], restarts=[seconds(23, 23.5)]) for hop in mesh.own_hops]
    live = growing(sources, topology=meshes.topology(mesh))
    for second in range(10, 70, 3):
        live.at(second)
    packets, lost, unverifiable = figures(live.at(200))
    touched, unseen = mesh.during(seconds(20, 30)), mesh.during(seconds(23, 23.5))
    assert (mesh.lost & ~touched).sum() <= lost <= mesh.lost.sum()
    assert 0 < unverifiable <= touched.sum()
    assert (~unseen).sum() <= packets + unverifiable <= len(unseen)


@pytest.mark.parametrize("old", [(1, 5), (5,)], ids=["format 1", "mixed"])
def test_format_1_counts_each_packet_once(growing, old):
    mesh = network(5, 60, 840, (1,), (5,), loss=0.02, mix={"paths": 3})
    hops = mesh.hops(aggregate_size=500)
    sources = [mesh.observe(hops[hop].in_format_1() if hop in old else hops[hop]) for hop in (1, 5)]
    live = growing(sources)
    for second in range(10, 70, 4):
        live.at(second)
    assert figures(live.at(200))[:2] == (len(mesh.lost), mesh.lost.sum())


def test_receipts_that_a_neighbour_contradicts_are_not_counted_as_delivered(growing):
    mesh = steady(6, 20, loss=0)
    true = mesh.losing(chance(mesh, 0.05) & (mesh.exit == 5))
    live = growing(own(mesh) + observed(true, [15]))
    counts = live.at(200)
    assert counts.unverifiable["discarded"] >= true.lost.sum()
    assert counts.packets + figures(counts)[2] == len(mesh.lost)


def two_domains(seed, **tuning):
    """X's HOPs, and two of N's that see what X's exit 5 hands over."""
    mesh = network(seed, 100, 420, (1,), (5,), loss=0.02, mix={"paths": 20})
    other = network(seed + 1, 100, 420, (2,), (6,), loss=0.05, mix={"paths": 20})
    hops = [msgspec.structs.replace(other.hops()[hop], domain="N", **tuning) for hop in (2, 6)]
    return mesh, other, own(mesh) + [other.observe(hop) for hop in hops]


def counts_of(live):
    return {each.domain: each for each in live.keeper.figures.domains}


def test_a_late_domain_holds_up_no_other_and_loses_nothing(growing):
    mesh, other, sources = two_domains(9)
    live = growing(sources)
    live.at(27)
    for second in range(30, 80, 5):
        if second == 50:
            live.restart()
        live.at(second, silent=[6])
        x, n = map(counts_of(live).get, "XN")
        assert START_NS + second * SECOND - x.until_ns <= 28 * SECOND
        assert (figures(x), figures(n)) == (logged(mesh, x.until_ns), logged(other, n.until_ns))
        assert n.until_ns == START_NS + 10 * SECOND
    live.at(87)
    x, n = map(counts_of(live).get, "XN")
    assert x.until_ns == n.until_ns == START_NS + 70 * SECOND
    assert (figures(x), figures(n)) == (logged(mesh, x.until_ns), logged(other, n.until_ns))


def test_a_domain_that_falls_silent_for_good_hides_no_loss_from_its_neighbours(growing):
    mesh = network(2, 140, 50, (1,), (5, 6), mix={"paths": 20}, split=0)
    mesh = mesh.losing(mesh.during(seconds(60, 140)) & chance(mesh, 0.5))
    live = growing(observed(mesh), topology=meshes.topology(mesh))
    for second in range(8, 180, 10):
        live.at(second, silent=mesh.own_hops if second > 60 else ())
    with LedgerReader(live.keeping.file) as ledger:
        [total] = (each for each in ledger.findings().domains if each.domain == "X")
    assert (total.confirmed.packets, total.confirmed.lost) == (len(mesh.lost), mesh.lost.sum())
    assert not total.verified


def test_a_late_domains_long_queue_is_counted_whatever_blocks_it_spans(growing):
    """A block ends at 100 s, and the queue shows first when the periods are revised."""
    mesh = network(9, 200, 20, (1,), (5,), mix={"paths": 3})
    other = network(2, 200, 60, (2,), (6, 7), mix={"paths": 6}, split=0)
    queued = (other.exit == 6) & other.during(seconds(60, 130))
    other = replace(other, delay_ns=other.delay_ns + queued * 600 * MS)
    other = other.losing(queued & chance(other, 0.3))
    hops = [msgspec.structs.replace(other.hops()[hop], domain="N") for hop in (2, 6, 7)]
    live = growing(own(mesh) + [other.observe(hop) for hop in hops])
    for second in 27, 60, 130, 180:
        live.at(second, silent=[6])
    live.at(190)
    live.at(400)
    assert figures(counts_of(live)["N"])[:2] == logged(other, 2 * START_NS)[:2]


def test_a_domain_with_a_long_tick_holds_up_no_other(growing):
    mesh, other, sources = two_domains(11, tick_ns=60 * SECOND)
    live = growing(sources)
    for second in range(30, 100, 10):
        live.at(second)
        x = counts_of(live)["X"]
        assert START_NS + second * SECOND - x.until_ns <= 28 * SECOND
        assert figures(x) == logged(mesh, x.until_ns)
    live.at(300)
    assert figures(counts_of(live)["X"]) == logged(mesh, 2 * START_NS)
    assert figures(counts_of(live)["N"]) == logged(other, 2 * START_NS)


def test_a_domain_whose_receipts_break_the_verifier_holds_up_no_other(growing, monkeypatch):
    def breaking(sources, *rest):
        if any(source.name.endswith("hop6") for source in sources):
            raise ZeroDivisionError
        return Verification(sources, *rest)

    mesh, _, sources = two_domains(13)
    monkeypatch.setattr(reading, "Verification", breaking)
    live = growing(sources)
    live.at(200)
    assert figures(counts_of(live)["X"]) == logged(mesh, 2 * START_NS)
    assert (counts_of(live)["N"].packets, live.keeper.failures > 0) == (0, True)


def test_the_ledger_goes_on_when_the_hops_get_a_domain_and_another_tick(growing):
    mesh, sources = network(15, 90, 420, (1,), (5,), loss=0.02, mix={"paths": 20}), []
    for hop, sibling in (1, 5), (5, 1):
        named, [middle_ns, _] = mesh.hops()[hop], seconds(40, 40)
        unnamed = msgspec.structs.replace(named, domain=None, siblings=(sibling,), tick_ns=SECOND)
        old, new = (mesh.observe(h, restarts=[seconds(23, 64)]).held for h in (unnamed, named))
        held = [each for each in old if each.header.end_ns < middle_ns]
        held += [each for each in new if each.header.end_ns > middle_ns]
        sources.append(SimpleNamespace(held=held))
    live = growing(sources)
    live.at(15)
    live.restart()
    for second in 70, 87, 97, 300:
        live.at(second)
    with LedgerReader(live.keeping.file) as ledger:
        [old], [new] = (ledger.findings(*seconds(*each)).domains for each in ((0, 20), (70, 100)))
    # The first runs end in the middle of the traffic, which leaves a few packets in doubt.
    before, after = mesh.during(seconds(-10, 23)), mesh.during(seconds(70, 100))
    assert (old.domain, old.packets + old.unverifiable_packets) == ("X", before.sum())
    assert 0 <= (before & mesh.lost).sum() - old.lost <= old.unverifiable_packets < 20
    assert (new.domain, new.packets, new.lost) == ("X", after.sum(), (after & mesh.lost).sum())


def test_one_bad_tick_breaks_no_links_tolerance(growing):
    mesh = network(17, 90, 420, (1,), (5,), mix={"paths": 20})
    far = mesh.losing(chance(mesh, 0.05) & mesh.during(seconds(20, 30)))
    assert 0 < far.lost.mean() < 0.01
    live = growing(own(mesh) + observed(far, [15]), link_loss_tolerance=0.01, as_domain="X")
    for second in 37, 47, 57, 300:
        counts = live.at(second)
        assert figures(counts) == logged(mesh, counts.until_ns)
        assert counts.until_ns >= START_NS + min(second - 28, 90) * SECOND
    [link] = (each for each in live.keeper.window.segments if each.kind == "link")
    assert (link.lost, live.keeper.cases(live.stores)) == (far.lost.sum(), [])


def test_a_bias_too_small_for_one_tick_is_found_and_its_evidence_kept(growing):
    [liar] = (each for each in LIARS if each.name == "lists slow samples twice")
    world = scene_for(1, liar.setting, 0)
    live = growing(world.receipts(conduct_for(1, liar, liar.sizes[-1], 0, world)))
    for second in 27, 37, 47, 57, 67:
        live.at(second)
    [case] = live.keeper.cases(live.stores)
    assert (case.dispute.kind, case.needs_evidence) == ("samples", True)
    live.keeper.keep_evidence(case, asyncio.run(case.evidence(None)))
    live.restart()
    live.at(100)
    assert [each.dispute.has_evidence for each in live.keeper.cases(live.stores)] == [True]


class Keyless(Domain):
    def __init__(self, root):
        self.name, self.home = "local", Home(root / "nothing-here")


@pytest.fixture
def local(tmp_path):
    mesh = steady(8, 30)
    topology = write_topology(tmp_path / "topology.toml", meshes.topology(mesh))
    return mesh, [*(store(tmp_path, each) for each in own(mesh)), "--topology", topology]


def test_local_stores_need_no_key_and_no_peer(local, tmp_path, capsys):
    mesh, words = local
    assert main(["collect", "--once", "--json", *map(str, words)]) == 0
    [total] = json.loads(capsys.readouterr().out)["domains"]
    assert (total["packets"], total["lost"]) == (len(mesh.lost), mesh.lost.sum())
    # The second run's window is too short to hold the traffic: it has the totals from the first.
    for window in "5min", "1s":
        with Service(Keyless(tmp_path), "collect", *words, "--window", window) as collect:
            wait_for(lambda: collect.metric("vpm_domain_packets_total") == len(mesh.lost))
            assert collect.metric("vpm_domain_lost_packets_total", {"domain": "X"}) == total["lost"]
            if window == "5min":
                assert wait_for(lambda: collect.metric("vpm_segment_shared_lost_packets"))
                assert collect.metric("vpm_domain_verified") == 0
            assert not any("198." in str(sample.labels) for sample in collect.samples())


def test_bad_local_stores_are_refused_with_a_remedy(local, tmp_path, capsys):
    one, other = local[1][:2]
    (tmp_path / "file").touch()
    for words, remedy in (
        ([one], "at least two stores"),
        ([one, one], "give each HOP once"),
        ([one, tmp_path / "absent"], "is not a VPM store"),
        ([one, other, "--path=1,5"], "in path order"),
        ([one, other, "--dir", tmp_path / "file"], "not a directory"),
        (["--cards", tmp_path], "vpm peer add"),
    ):
        assert main(["collect", "--metrics=off", *map(str, words)]) == 2
        assert remedy in capsys.readouterr().err


def test_a_dark_exit_under_brief_paths_convicts_no_other_in_the_ledger(growing, monkeypatch):
    monkeypatch.setattr(reading, "_LEAD_BYTES", 0)
    mesh = network(3, 70, 200, (1, 2), (5, 6), mix={"paths": 2000, "reverse": 0.3}, split=0.3)
    mesh = mesh.losing(mesh.during(seconds(23, 70)) & (mesh.exit == 6))
    sla = SlaTerm("X", 0.001), SlaTerm("X", 0.001, destination=End(hops=(5,)))
    topology = Topology({"X": mesh.own_hops}, (), prefixes={"X": ()})
    live = growing(observed(mesh, mesh.own_hops), topology=topology, sla=sla)
    for second in range(17, 100, 10):
        live.at(second)
    whole, to_5 = live.keeper._ledger.findings(sla=sla).sla
    assert (whole.state, to_5.state, to_5.low) == ("violated", "undecided", 0)
