"""Collecting, judging, notices and evidence, through the commands."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from support.batches import EPOCH, SECOND, batch, write_store
from support.domains import PRIVATE, SHARED, SOURCE, Service, later, receipts, traffic, wait_for
from vpm.cli import main
from vpm.exchange.evidence import Evidence, decode_evidence, encode_evidence, paths_shown
from vpm.exchange.notices import Inbox, Outbox
from vpm.ledger import LedgerReader
from vpm.services.collector.pull import MAX_BACKOFF_S, backoff_s
from vpm.services.counting.stores import Stores
from vpm.store import open_source
from vpm.store.stream import encode_stream
from vpm.verify.options import Options

X_SEGMENT = {"from": "4", "to": "5", "domain": "X"}


def segments(output):
    return {(each["from"], each["to"]): each for each in json.loads(output.out)["segments"]}


def notices_of(domain):
    return [notice for _, notice in Inbox(domain.home).read()]


@pytest.mark.parametrize("path", [[], ["--path", "4,5,6,7"]])
def test_a_neighbour_measures_exact_loss_from_its_own_paths(network, vpm, path):
    network.run()
    with network.x.serving():
        found = segments(vpm("collect", "--once", "--json", *path, *network.n.flags))
    assert [
        (found[k]["packets"], found[k]["lost"], found[k]["verdict"]) for k in sorted(found)
    ] == [
        (10_000, 200, "consistent"),
        (9_800, 0, "consistent"),
        (9_800, 0, "consistent"),
    ]
    assert found[4, 5]["delay_ms"]["0.5"]["estimate"] == pytest.approx(2, abs=0.02)
    assert notices_of(network.x) == notices_of(network.n) == []


def test_abutting_windows_over_a_partial_view_count_every_packet_once(network):
    seconds = 1000
    slow = [traffic((SOURCE, f"198.19.{i}.0/24"), seconds=seconds, rate_pps=i) for i in (1, 2, 20)]
    late = traffic(SHARED, seconds=200, rate_pps=50, start_ns=EPOCH + 700 * SECOND)
    entered = np.concatenate([*slow[1:], late])
    left = later(np.delete(entered, np.s_[7::100]), 2_000_000)
    for hop_id, records, hop in (
        (4, np.concatenate([entered, slow[0]]), {"domain": "X"}),
        (5, left, {"domain": "X", "peer_hop": 6}),
        (6, later(left, 100_000), {"domain": "N", "peer_hop": 5}),
    ):
        write_store(network.stores[hop_id], receipts(hop_id, records, seconds=seconds, **hop))
    with network.x.serving():
        network.n.pull(4), network.n.pull(5)
    identity = network.n.home.load()
    stores = Stores({identity.store(h): h for h in (4, 5, 6)}, identity.keyring, by_cards=True)
    packets = lost = 0
    for start_ns in range(EPOCH, EPOCH + 1200 * SECOND, 200 * SECOND):
        window = Options(start_ns=start_ns, end_ns=start_ns + 200 * SECOND)
        findings = stores.verify(stores.newest(), window).verification.findings()
        assert findings.inconsistencies == []
        packets += sum(each.packets for each in findings.segments if each.kind == "domain")
        lost += sum(each.lost for each in findings.segments)
    assert (packets, lost) == (len(entered), len(entered) - len(left))


@pytest.mark.kernel
def test_server_and_collector_run_unprivileged_beside_roots_agents(network, vpm):
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        own = type(network)(Path(name))
        own.run(lie=True)
        subprocess.run(
            ["chown", "-R", "65534", own.x.home.directory, own.n.home.directory], check=True
        )
        # It may read the checkout wherever that is, but can write only its own directory.
        nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        nobody += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        with Service(own.x, "serve", wrapper=nobody), Service(own.n, "collect", wrapper=nobody):
            wait_for(lambda: notices_of(own.x))
        assert "as that user" in vpm("collect", "--once", *own.n.flags, status=2).err


def test_a_peer_that_is_down_is_named_and_the_rest_is_verified(network, vpm):
    network.run()
    output = vpm("collect", "--once", "--json", *network.n.flags, status=2)
    assert list(segments(output)) == [(6, 7)]
    assert "check that vpm serve runs there" in output.err
    assert "collusion can hide" in output.err


def test_a_peer_that_signs_nonsense_or_is_silent_blinds_no_other_segment(network, vpm):
    batches = network.batches()
    for hop_id in 6, 7:
        write_store(network.stores[hop_id], batches[hop_id])
    (network.root / "terms").write_text("X: loss under 1%\n")
    flags = "--once", "--json", "--sla", network.root / "terms", *network.n.flags
    for path in [], ["--path=4,5,6,7"]:
        assert segments(vpm("collect", *flags, *path, status=2))[6, 7]["packets"] == 9_800
    write_store(network.stores[4], batches[4])
    write_store(network.stores[5], (replace(each, leaves=[b"\xff"]) for each in batches[5]))
    with network.x.serving():
        assert segments(vpm("collect", *flags))[6, 7]["packets"] == 9_800
        last = batch(0, [], run_ns=EPOCH + 99 * SECOND, hop_id=4)
        header = msgspec.structs.replace(last.header, clock_step_ns=-(1 << 62))
        write_store(network.stores[4], [replace(last, header=header)])
        output = vpm("collect", *flags)
    assert "HOP 4 is left out" in output.err
    assert segments(output)[6, 7]["packets"] == 9_800


def test_both_neighbours_get_one_notice_with_receipts_of_one_path(network, vpm):
    x, n, s = network.x, network.n, network.s
    network.run(lie=True, both=True)
    network.grant()
    with x.serving(), n.serving():
        for _ in range(2):
            vpm("collect", "--once", *s.flags, status=1)
    for domain in x, n:
        lines = list(map(json.loads, vpm("notices", "--json", *domain.flags).out.splitlines()))
        [line] = [each for each in lines if each["kind"] == "count"]
        assert (line["sender"], line["from"], line["to"], line["receipts"]) == ("S", 5, 6, True)
        assert line["path"] == {"src": SHARED[0], "dst": SHARED[1]}
        assert len(lines) == len({each["kind"] for each in lines})
        output = vpm("evidence", "check", line["file"], "--cards", domain.home.directory)
        assert "Confirmed: count between HOPs 5 and 6" in output.out
        assert all(paths_shown(notice.evidence) == {SHARED} for notice in notices_of(domain))
    assert "S reports: count between HOPs 5 and 6" in vpm("notices", *x.flags).out
    assert Outbox(s.home).files() == []


def test_a_notice_waits_for_a_neighbour_that_is_down(network, vpm):
    x, n = network.x, network.n
    network.run(lie=True)
    with x.serving():
        n.pull(4), n.pull(5)
    vpm("collect", "--once", *n.flags, status=1)
    assert (len(notices_of(n)) > 0, notices_of(x)) == (True, [])
    with x.serving():
        vpm("collect", "--once", *n.flags, status=1)
    assert {each.id for each in notices_of(x)} == {each.id for each in notices_of(n)}


def test_a_fork_is_noticed_and_proved(network, vpm):
    x, n = network.x, network.n
    network.run()
    with x.serving():
        vpm("collect", "--once", *n.flags)
        (x.stores[5] / "receipts.db").unlink()
        write_store(x.stores[5], network.batches(lie=True)[5])
        vpm("collect", "--once", *n.flags, status=1)
    [file] = Inbox(x.home).files()
    assert "fork at HOP 5" in vpm("evidence", "check", file, "--cards", x.home.card_file("X")).out


def test_continuous_collecting_revises_for_late_receipts_then_exports_and_notifies(network):
    x, n = network.x, network.n
    (network.root / "terms").write_text("X: loss under 1%\n")
    start_ns = (time.time_ns() // (10 * SECOND) - 9) * 10 * SECOND
    batches = network.batches(start_ns=start_ns)
    for hop_id, each in batches.items():
        write_store(network.stores[hop_id], each[:1] if hop_id == 5 else each)
    flags = ["--interval=50ms", "--window=40s", "--wait=1h", "--sla", network.root / "terms"]
    with Service(x, "serve") as serve, Service(n, "collect", *flags) as collect:
        wait_for(lambda: collect.metric("vpm_domain_packets_total", {"domain": "N"}) == 9_800)
        assert collect.metric("vpm_domain_unverifiable_packets_total", {"domain": "X"}) == 0
        assert collect.metric("vpm_segment_packets", X_SEGMENT) is None
        assert collect.metric("vpm_collect_partial_coverage") == 1
        write_store(network.stores[5], batches[5][1:])
        wait_for(lambda: collect.metric("vpm_segment_packets", X_SEGMENT) == 10_000)
        assert collect.metric("vpm_segment_lost_packets", X_SEGMENT) == 200
        median = {**X_SEGMENT, "percentile": "50", "bound": "estimate"}
        assert collect.metric("vpm_segment_delay_seconds", median) == pytest.approx(0.002, 0.01)
        assert collect.metric("vpm_sla_state", {"domain": "X", "state": "violated"}) == 1
        assert collect.metric("vpm_sla_period_state", {"domain": "X", "state": "violated"}) == 1
        assert collect.metric("vpm_sla_budget_left_ratio") == pytest.approx(-1)
        wait_for(lambda: collect.metric("vpm_collect_partial_coverage") == 0)
        assert collect.metric("vpm_inconsistencies") is None
        assert serve.metric("vpm_notices_received_total") == 0

        network.run(start_ns=start_ns + 40 * SECOND, lie=True)
        wait_for(lambda: collect.metric("vpm_inconsistencies", {"from": "5", "kind": "count"}))
        wait_for(lambda: serve.metric("vpm_notices_received_total", {"peer": "N"}))
        wait_for(lambda: "notice from N: count between HOPs 5 and 6" in serve.log)
        assert not any("198." in str(sample.labels) for sample in collect.samples())

        collect.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "settings again" in collect.log)
        n.home.remove_peer("X")
        wait_for(lambda: collect.metric("vpm_collect_up") is None)


def test_a_lie_told_while_the_collector_was_down_is_still_found(network):
    x, n = network.x, network.n
    network.run()
    with x.serving():
        with Service(n, "collect", "--interval=50ms") as collect:
            wait_for(lambda: collect.metric("vpm_segment_packets"))
        network.run(start_ns=EPOCH + 1000 * SECOND, lie=True)
        network.run(start_ns=EPOCH + 3000 * SECOND)
        with Service(n, "collect", "--interval=50ms") as collect:
            wait_for(lambda: notices_of(x))


def test_a_filled_ledger_keeps_the_evidence_after_the_receipts_are_gone(network, vpm):
    network.run(lie=True)
    folder, file = network.root / "ledger", network.root / "dispute"
    for _ in range(2):
        vpm("collect", *network.stores.values(), "--once", "--ledger", folder, status=1)
    for store in network.stores.values():
        shutil.rmtree(store)
    with LedgerReader(folder / "ledger.db") as ledger:
        [own] = [each for each in ledger.findings(*ledger.span()).domains if each.domain == "N"]
        [dispute] = [each for each in ledger.disputes(*ledger.span()) if each.kind == "count"]
        file.write_bytes(ledger.evidence(dispute.id))
    assert own.packets + own.unverifiable_packets == 9_800
    output = vpm("evidence", "check", file, *cards_of(network.x, network.n))
    assert "Confirmed: count between HOPs 5 and 6" in output.out


def test_one_collector_at_a_time_and_one_server_to_a_port(network, vpm):
    with Service(network.n, "collect"), network.x.serving():
        assert "another vpm collect" in vpm("collect", "--once", *network.n.flags, status=2).err
        assert "cannot listen" in vpm("serve", *network.x.flags, status=2).err
    assert "no card has HOP 9" in vpm("collect", "--path", "5,9", *network.n.flags, status=2).err


def test_back_off_doubles_up_to_a_limit():
    assert backoff_s(5, 0) == 5
    assert 5 <= backoff_s(5, 1) <= 10 <= backoff_s(5, 2) <= 20
    assert MAX_BACKOFF_S / 2 <= backoff_s(5, 10**6) <= MAX_BACKOFF_S


@pytest.fixture
def dispute(network, vpm):
    network.run(lie=True, both=True)
    file = network.root / "dispute"
    output = vpm("evidence", "write", network.stores[5], network.stores[6], "--out", file)
    assert "also shows 1 other path" in output.err
    return file


def cards_of(*domains):
    return [word for each in domains for word in ("--cards", each.home.card_file(each.name))]


def test_a_third_party_checks_evidence_with_only_the_cards(network, vpm, dispute):
    for store in network.stores.values():
        shutil.rmtree(store)
    output = vpm("evidence", "check", dispute, *cards_of(network.x, network.n))
    assert "signed by X and N" in output.out
    assert (
        "no card has HOP 6" in vpm("evidence", "check", dispute, *cards_of(network.x), status=2).err
    )
    dispute.write_bytes(dispute.read_bytes()[:-1])
    assert "cut short" in vpm("evidence", "check", dispute, *cards_of(network.x), status=2).err


def test_the_peers_cut_evidence_down_to_its_path(network, vpm, dispute):
    stores = network.stores[5], network.stores[6]
    with network.x.serving():
        vpm("evidence", "write", *stores, "--out", dispute, *network.n.flags)
    assert paths_shown(decode_evidence(dispute.read_bytes())) == {SHARED}
    vpm("evidence", "check", dispute, *cards_of(network.x, network.n))


def test_an_honest_path_cannot_be_framed(network, vpm, dispute):
    honest = msgspec.structs.replace(decode_evidence(dispute.read_bytes()).claim, path=PRIVATE)
    up, down = ([r for r, _ in open_source(network.stores[h]).records()] for h in (5, 6))
    selections = [(up, down), (down, up), (up, down[:2]), (up, down[3:]), (up[2:], down), (up, [])]
    selections += [(up, down[:i] + down[i + 1 :]) for i in range(len(down))]
    selections += [(up[:i] + up[i + 1 :], down) for i in range(len(up))]
    for selection in selections:
        exports = tuple(b"".join(encode_stream(records)) for records in selection)
        dispute.write_bytes(encode_evidence(Evidence(honest, exports)))
        assert main(["evidence", "check", str(dispute), "--cards", str(network.n.home.directory)])


def test_two_histories_prove_a_lie_but_only_under_the_cards_key(network, vpm):
    x, file = network.x, network.root / "fork"
    second = shutil.copytree(x.stores[5], network.root / "second")
    write_store(x.stores[5], map(batch, range(3)))
    assert (
        "agree" in vpm("evidence", "write", x.stores[5], x.stores[5], "--out", file, status=2).err
    )
    for other, status in (second, 0), (network.root / "forged", 2):
        write_store(other, [batch(0, [b"another story"])])
        vpm("evidence", "write", x.stores[5], other, "--out", file)
        vpm("evidence", "check", file, *cards_of(x), status=status)


def test_a_crash_shows_as_a_gap_and_accuses_nobody(network, vpm):
    first, second = network.batches(), network.batches(start_ns=EPOCH + 40 * SECOND)
    crashed = first[6][:3]
    for hop_id in 5, 6:
        write_store(network.stores[hop_id], (crashed if hop_id == 6 else first[5]) + second[hop_id])
    findings = json.loads(vpm("verify", network.stores[5], network.stores[6], "--json").out)
    [link] = findings["segments"]
    assert (link["lost"], link["packets"] + link["unverifiable_packets"]) == (0, 2 * 9_800)
    assert 0 < link["unverifiable_packets"] < 9_800
    assert any(
        start <= crashed[-1].header.end_ns < end for start, end, _ in findings["hops"][1]["gaps"]
    )
