"""Stolen keys, renamed domains, wiped stores and false neighbours."""

import json
import os
import shutil

import numpy as np
import pytest
from support.batches import EPOCH, SECOND, batch, write_store
from support.domains import PRIVATE, SHARED, Service, later, paths_in, receipts, traffic, wait_for
from vpm.cli import main
from vpm.exchange.client import Client, PeerError
from vpm.exchange.evidence import paths_shown
from vpm.exchange.keygen import keygen
from vpm.exchange.notices import Inbox
from vpm.exchange.replica import Replica
from vpm.protocol.errors import InputError
from vpm.store import load_keyring, open_source
from vpm.store.source import ExportSource


def run_of(number, parts=2, **hop):
    return [batch(p, run_ns=EPOCH + number * 100 * SECOND, peer_hop=6, **hop) for p in range(parts)]


def sequences(store, domain):
    source = open_source(store, load_keyring([domain.home.directory]))
    return [each.sequence for each in source.batches()], source.problems()


def test_a_retired_key_keeps_its_old_receipts_and_signs_no_new_ones(network, vpm):
    x, n = network.x, network.n
    write_store(x.stores[5], run_of(0))
    thief = shutil.copytree(x.stores[5], network.root / "thief")
    write_store(thief, run_of(1))
    vpm("keygen", "--rotate", *x.flags)
    unretired = shutil.copy(x.home.card_file("X"), network.root)
    vpm("peer", "add", unretired, *n.flags)
    assert sequences(thief, n) == ([0, 1, 2, 3], [])

    vpm("keygen", "--retire", f"@{EPOCH // SECOND + 10}", *x.flags)
    retired = x.card
    vpm("keygen", "--retire", "now", *x.flags)
    assert keygen(x.home) == retired
    vpm("peer", "add", x.home.card_file("X"), *n.flags)
    kept, [problem] = sequences(thief, n)
    assert kept == [0, 1]
    assert "retired by X as of 2023-11-14 22:13:30" in problem.message
    write_store(x.stores[5], run_of(1))
    assert sequences(x.stores[5], n) == ([0, 1, 2, 3], [])
    assert "has retired" in vpm("peer", "add", unretired, *n.flags, status=2).err
    assert "add --rotate" in vpm("keygen", "--retire", "now", *n.flags, status=2).err


def test_a_retired_domain_key_signs_no_scope_for_a_later_batch(network):
    x = network.x
    network.run()
    with x.serving():
        page = network.n.fetch(4)
    x.home.key_file.unlink()
    keygen(x.home)
    assert paths_in(ExportSource("page", page, x.home.load().keyring).batches()) == {SHARED}
    assert len(keygen(x.home, retire_ns=EPOCH).retired) == 1
    with pytest.raises(InputError, match="retired"):
        list(ExportSource("page", page, x.home.load().keyring).batches())


def test_batches_that_the_card_disowns_stop_no_collector(network, caplog):
    x, n = network.x, network.n
    write_store(x.stores[5], run_of(0, domain="x") + run_of(1) + run_of(2, domain="Y"))
    with x.serving():
        with pytest.raises(PeerError, match="503"):
            n.pull(5)
        assert "restart the agent with the card's --domain" in caplog.text
        write_store(x.stores[5], run_of(3, domain="X"))
        n.pull(5)
    held, [problem] = sequences(n.home.collected(5), n)
    assert (held, problem.message) == ([2, 3, 6, 7], "batches 4 to 5 are missing")


def test_batches_under_a_new_key_wait_for_the_card_and_none_is_lost(network):
    x, n = network.x, network.n
    write_store(x.stores[5], run_of(0))
    (x.stores[5] / "hop.key").unlink()
    write_store(x.stores[5], run_of(1))
    with x.serving() as server:
        with pytest.raises(PeerError, match="503"):
            n.pull(5)
        n.home.add_peer(keygen(x.home))
        server.reload()
        n.pull(5)
    assert sequences(n.home.collected(5), n) == ([0, 1, 2, 3], [])


def wipe(domain, batches):
    (domain.stores[5] / "receipts.db").unlink(missing_ok=True)
    write_store(domain.stores[5], batches)


def test_a_peer_cannot_erase_its_past_by_starting_again(network):
    x, n = network.x, network.n
    with x.serving():
        for number in range(5):
            wipe(x, run_of(number))
            n.pull(5)
        wipe(x, run_of(5))
        with pytest.raises(InputError, match=r"hop5\.old away"):
            n.pull(5)
    copies = list(n.home.collected(5).parent.glob("hop5*"))
    held = [each.header for copy in copies for each in open_source(copy).batches()]
    assert sorted(held, key=lambda header: header.start_ns) == [
        each.header for number in range(5) for each in run_of(number)
    ]

    expired = n.home.collected(5).with_suffix(".old2")
    os.utime(expired / "receipts.db", (0, 0))
    replica = Replica(Client(n.home.load()), 5, max_age_ns=86_400 * SECOND)
    try:
        assert replica._free_place() == expired
    finally:
        replica.close()


def test_two_new_chains_do_not_hide_a_fork(network):
    x, n = network.x, network.n
    with x.serving():
        for batches in run_of(0), run_of(1), run_of(0, 1) + run_of(2):
            wipe(x, batches)
            n.pull(5)
    assert "fork" in {each.kind for each in sequences(n.home.collected(5), n)[1]}


def test_a_false_neighbour_learns_no_path_from_a_notice(network, vpm):
    x, n = network.x, network.n
    private = traffic(PRIVATE)
    write_store(x.stores[5], receipts(5, np.concatenate([traffic(), private]), domain="X"))
    seen = later(np.concatenate([traffic(), private[::2]]), 100_000)
    write_store(n.stores[6], receipts(6, seen, domain="N", peer_hop=5))
    with n.serving():
        vpm("collect", "--once", "--path=5,6", *x.flags, status=1)
    ours, theirs = ([notice for _, notice in Inbox(each.home).read()] for each in (x, n))
    assert PRIVATE in {notice.claim.path for notice in ours}
    assert len(theirs) == len(ours)
    for notice in theirs:
        assert (notice.claim.path, paths_shown(notice.evidence)) == (None, set())
        assert "withheld" in notice.claim.message


def test_evidence_is_found_whichever_path_took_a_link_over_its_tolerance(network, vpm):
    busy, slow = traffic(SHARED, rate_pps=2000), traffic(PRIVATE, rate_pps=100)
    arrived = np.concatenate([np.delete(busy, np.s_[100::200]), np.delete(slow, np.s_[5::4])])
    write_store(network.stores[5], receipts(5, np.concatenate([busy, slow]), peer_hop=6))
    write_store(network.stores[6], receipts(6, later(arrived, 100_000), peer_hop=5))
    words = network.stores[5], network.stores[6], "--link-loss-tolerance=1%"
    found = json.loads(vpm("verify", *words, "--json", status=1).out)["inconsistencies"]
    number = [(f["kind"], f["path"]["dst"]) for f in found].index(("count", SHARED[1])) + 1
    file = network.root / "evidence"
    vpm("evidence", "write", *words, "--finding", number, "--out", file)
    output = vpm("evidence", "check", file, "--cards", network.x.home.directory)
    assert "This is one path" in output.out


def test_the_collector_judges_a_term_in_its_calendar_period(network):
    (network.root / "terms").write_text("X: loss under 1% per month\n")
    with Service(network.n, "collect", "--sla", network.root / "terms") as collect:
        labels = {"domain": "X", "period": "month", "state": "undecided"}
        wait_for(lambda: collect.metric("vpm_sla_period_state", labels) == 1)


def test_adding_a_peer_shows_its_links_and_takes_a_spoken_fingerprint(network, vpm):
    words = "peer", "add", network.n.home.card_file("N"), *network.x.flags
    assert "gets only grants" in vpm(*words).out
    write_store(network.stores[5], run_of(0))
    spoken = bytes.fromhex(network.n.card.fingerprint).hex(" ", 2).upper()
    assert "these links: 5-6" in vpm(*words, "--fingerprint", spoken).out


def test_keygen_points_out_a_store_with_no_receipts(network, vpm):
    write_store(network.stores[5], run_of(0))
    hops = (f"--hop={hop_id}={store}" for hop_id, store in network.x.stores.items())
    [line] = vpm("keygen", *hops, *network.x.flags).err.splitlines()
    assert f"HOP 4 has no receipts yet; its agent needs --store {network.stores[4]}" in line


def test_a_slip_of_the_path_overwrites_nothing(network, capsys, monkeypatch):
    monkeypatch.chdir(network.root)
    network.run(lie=True)
    key = network.x.home.key_file
    before = key.read_bytes()
    for words, message in (
        (["export", "hop5", "--out", key], "is not an export"),
        (["export", "hop5", "--out", "-"], "standard output"),
        (["evidence", "write", "hop5", "hop6", "--out", key], "is not an evidence file"),
        (["keygen", f"--hop=3={key}", *network.x.flags], "is not a directory"),
        (["keygen", "--domain=Y", "--dir="], "the path is empty"),
        (["keygen", "--hop=3=\udcff", *network.x.flags], "UTF-8"),
        (["keygen", "--domain=Y", "--hop=~no-such-user/x", "--dir=fresh"], "not a VPM store"),
        (["keygen", "--domain=Y", f"--dir={key}/below"], "is not a directory"),
    ):
        assert main(list(map(str, words))) == 2
        [line] = capsys.readouterr().err.splitlines()
        assert message in line
    assert key.read_bytes() == before
    assert [main(["export", "hop5", "--out", "twice"]) for _ in range(2)] == [0, 0]
