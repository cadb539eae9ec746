"""Who gets what from a server."""

import copy
import ipaddress
import shutil
import ssl
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.batches import EPOCH, SECOND, batch, write_store
from support.domains import PRIVATE, SHARED, SOURCE, Domain, free_port, paths_in
from vpm.cli import main
from vpm.exchange import tls
from vpm.exchange.client import PeerError
from vpm.exchange.grants import load_grants
from vpm.exchange.home import Home
from vpm.exchange.keygen import keygen
from vpm.exchange.prefixes import PairSet
from vpm.lab.leaves import encode
from vpm.protocol.errors import InputError
from vpm.protocol.receipts import PathKey, PathReceipts
from vpm.protocol.records import Direction
from vpm.store import open_source
from vpm.store.source import ExportSource


def seen_by(domain, hop_id, **query):
    source = ExportSource("reply", domain.fetch(hop_id, **query), domain.home.load().keyring)
    batches = list(source.batches())
    assert source.problems() == []
    return batches


def with_paths(part, paths, **hop):
    empty = batch(part, [], **hop)
    keys = (PathReceipts(direction=Direction.IN, path=PathKey(*path)) for path in paths)
    return replace(empty, leaves=[encode(key, empty.header) for key in keys])


def test_a_neighbour_gets_its_link_byte_for_byte_as_exported(network):
    network.run()
    assert main(["export", str(network.stores[5]), "--out", str(network.root / "file")]) == 0
    with network.x.serving():
        assert network.n.fetch(5) == (network.root / "file").read_bytes()


def test_a_neighbour_gets_only_the_paths_that_crossed_its_link(network):
    written = network.run()[4]
    with network.x.serving():
        raw, batches = network.n.fetch(4), seen_by(network.n, 4)
        assert paths_in(seen_by(network.n, 4, src=PRIVATE[0], dst=PRIVATE[1])) == set()
        asked = seen_by(network.n, 4, src="0.0.0.0/0", dst="0.0.0.0/0")
    assert (paths_in(written), paths_in(batches)) == ({SHARED, PRIVATE}, {SHARED})
    assert {each.scope for each in batches if each.leaves} == {(SHARED,)}
    assert (paths_in(asked), {each.scope for each in asked if each.leaves}) == ({SHARED}, {()})
    for whole in written:
        for leaf in whole.leaves:
            assert (leaf in raw) == (paths_in([replace(whole, leaves=[leaf])]) == {SHARED})


def test_a_peer_with_no_link_and_no_grant_gets_nothing(network):
    network.run()
    with network.x.serving():
        for hop_id in 4, 5:
            with pytest.raises(PeerError, match="403"):
                network.s.fetch(hop_id)


def test_a_stranger_and_a_namesake_get_nothing(network):
    network.run()
    with network.x.serving() as server:
        for name in "Z", "N":
            stranger = Domain(network.root / "elsewhere", name, 6)
            stranger.home.add_peer(network.x.card)
            with pytest.raises(PeerError, match="hung up"):
                stranger.fetch(5)
    assert not server.requests


def expire(domain):
    identity = domain.home.load()
    old = tls.make_certificate(identity.signer, 1, datetime.now(UTC) - timedelta(days=3))
    identity.signer.save(domain.home.key_file, ssl.DER_cert_to_PEM_cert(old).encode())
    card = msgspec.structs.replace(identity.card, certificate=old)
    domain.home.card_file(domain.name).write_bytes(card.encode())
    return card


def test_an_expired_certificate_gets_nothing_and_serves_nothing(network):
    network.run()
    network.x.home.add_peer(expire(network.n))
    with network.x.serving() as server, network.n.serving():
        with pytest.raises(PeerError, match="hung up"):
            network.n.fetch(5)
        with pytest.raises(PeerError, match="expired"):
            network.x.fetch(6)
        assert not server.requests
        assert main(["keygen", *network.n.flags]) == 0
        network.x.home.add_peer(network.n.card)
        server.reload()
        assert seen_by(network.n, 5)


def test_a_removed_peer_is_out_at_once(network):
    network.run()
    with network.x.serving():
        assert seen_by(network.n, 5)
        network.x.home.remove_peer("N")
        with pytest.raises(PeerError, match="403"):
            network.n.fetch(5)


def test_a_server_must_hold_the_key_of_the_hops_own_domain(network):
    network.run()
    network.n.port = network.x.port
    with network.n.serving(), pytest.raises(PeerError, match="no valid certificate of X"):
        network.s.fetch(5)


def test_a_grant_by_prefix_and_its_withdrawal(network):
    network.run()
    network.grant('prefixes = "198.19.1.0/24"')
    with network.x.serving() as server:
        batches = seen_by(network.s, 4)
        assert paths_in(batches) == {PRIVATE}
        assert ("0.0.0.0/0", PRIVATE[1]) in next(b.scope for b in batches if b.leaves)
        network.x.home.grants_file.write_text("[[grant]\n")
        server.reload()
        assert server.settings_failing
        network.x.home.grants_file.unlink()
        server.reload()
        with pytest.raises(PeerError, match="403"):
            network.s.fetch(4)


def test_a_scope_never_covers_a_withheld_path(network):
    wide, inside = (SOURCE, "198.19.0.0/16"), (SOURCE, "198.19.7.0/24")
    write_store(network.stores[5], [with_paths(0, [wide], peer_hop=6)])
    paths = [[wide, inside], [wide, ("*", "*")]]
    write_store(network.stores[4], [with_paths(i, p, hop_id=4) for i, p in enumerate(paths)])
    with network.x.serving():
        batches = seen_by(network.n, 4)
    assert [(paths_in([b]), b.scope) for b in batches] == [({wide}, ()), ({wide}, (wide,))]


def test_a_path_that_left_the_link_long_ago_is_withheld_again(network):
    write_store(network.stores[5], [with_paths(0, [SHARED], peer_hop=6)])
    write_store(network.stores[4], [with_paths(p, [SHARED], hop_id=4) for p in range(0, 200, 10)])
    with network.x.serving():
        shown = [b.header.part for b in seen_by(network.n, 4) if b.leaves]
    assert 120 <= max(shown) <= 140


def test_a_link_that_went_to_another_peer_shows_nothing_of_that_time(network):
    history = [with_paths(0, [PRIVATE], peer_hop=9), with_paths(1, [SHARED], peer_hop=6)]
    write_store(network.stores[5], history)
    with network.x.serving():
        assert paths_in(seen_by(network.n, 5)) == {SHARED}


def test_a_batch_waits_until_the_link_has_reported_its_period(network):
    now = {"run_ns": time.time_ns()}
    write_store(network.stores[4], [with_paths(0, [SHARED, PRIVATE], hop_id=4, **now)])
    write_store(network.stores[5], [with_paths(0, [], peer_hop=6, **now)])
    with network.x.serving():
        assert seen_by(network.n, 4) == []
        write_store(network.stores[5], [with_paths(1, [SHARED], peer_hop=6, **now)])
        assert paths_in(seen_by(network.n, 4)) == {SHARED}


def test_pages_resume_with_nothing_lost_or_doubled(network):
    def many(parts):
        return (batch(part, [bytes(400_000 * (part < 25))], peer_hop=6) for part in parts)

    write_store(network.stores[5], many(range(1100)))
    with network.x.serving():
        assert network.n.pull(5) >= 4
        assert network.n.pull(5) == 1
        write_store(network.stores[5], many(range(1100, 1103)))
        network.n.pull(5)
    held = open_source(network.n.home.collected(5))
    assert list(held.batches()) == list(open_source(network.stores[5]).batches())


def test_batches_that_expired_first_are_reported_missing(network, caplog):
    write_store(network.stores[5], [batch(0, peer_hop=6)])
    with network.x.serving():
        network.n.pull(5)
        write_store(network.stores[5], (batch(p, peer_hop=6) for p in range(1, 9)), max_bytes=1)
        network.n.pull(5)
    held = open_source(network.n.home.collected(5), network.n.home.load().keyring)
    assert [each.sequence for each in held.batches()] == [0, 8]
    assert [problem.message for problem in held.problems()] == ["batches 1 to 7 are missing"]
    assert "batches 1 to 7" in caplog.text


@pytest.mark.parametrize("length", [2, 4, 6])
@pytest.mark.parametrize("same_period", [True, False])
def test_a_rewritten_history_is_a_fork_and_a_wiped_store_is_not(network, length, same_period):
    write_store(network.stores[5], (batch(part, peer_hop=6) for part in range(4)))
    with network.x.serving():
        network.n.pull(5)
        (network.stores[5] / "receipts.db").unlink()
        run_ns = EPOCH if same_period else EPOCH + 100 * SECOND
        again = [batch(part, [b"other"], run_ns=run_ns, peer_hop=6) for part in range(length)]
        write_store(network.stores[5], again)
        network.n.pull(5)
    held = open_source(network.n.home.collected(5), network.n.home.load().keyring)
    batches = list(held.batches())
    if same_period:
        assert {problem.kind for problem in held.problems()} == {"fork"}
        assert len(batches) == max(4, length)
    else:
        assert ([b.header for b in batches], held.problems()) == ([b.header for b in again], [])
        assert (
            len(list(open_source(network.n.home.collected(5).with_suffix(".old")).batches())) == 4
        )


def test_a_new_chain_that_tells_an_old_period_again_is_a_fork(network):
    write_store(network.stores[5], (batch(part, peer_hop=6) for part in range(4)))
    with network.x.serving():
        network.n.pull(5)
        (network.stores[5] / "receipts.db").unlink()
        retold = batch(3, [b"other"], peer_hop=6)
        write_store(network.stores[5], [retold, batch(0, run_ns=EPOCH + 99 * SECOND, peer_hop=6)])
        network.n.pull(5)
    assert len(open_source(network.n.home.collected(5)).forks()) == 1


def test_a_domain_on_two_machines_serves_by_its_copy_of_the_link(network):
    network.run()
    x, far = network.x, copy.copy(network.x)
    keygen(x.home, remove=[5])
    far.home, far.port = Home(network.root / "far"), free_port()
    shutil.copytree(x.home.directory, far.home.directory)
    far.home.local_file.unlink()
    card = keygen(far.home, "X", {5: x.stores[5]}, f"https://127.0.0.1:{far.port}")
    x.home.card_file("X").write_bytes(card.encode())
    network.n.home.add_peer(card)
    with x.serving(), far.serving():
        x.pull(5)
        assert paths_in(seen_by(network.n, 4)) == paths_in(seen_by(network.n, 5)) == {SHARED}


ROUTES = """\
# prefix, then AS path
198.19.0.0/16 64496 64500 64510
198.19.1.0/24 64496 64511
TABLE_DUMP2|1|B|198.18.0.1|64496|2001:db8::/32|64496 64500|IGP|198.18.0.1|0|0||NAG||
198.18.4.0/24 64500 {64501,64502}
198.18.5.0/24 64500
198.18.5.0/24 64499
"""


def test_a_grant_by_as_path(network):
    (network.x.home.directory / "routes.txt").write_text(ROUTES)
    network.x.home.grants_file.write_text(
        'routes = "routes.txt"\n[[grant]]\npeer="S"\nas="AS64500"'
    )
    grant = load_grants(network.x.home.grants_file)["S"]
    for path, allowed in {
        SHARED: True,
        PRIVATE: False,
        SHARED[::-1]: False,
        ("2001:db8:1::/48", "2001:db9::/48"): True,
        (SOURCE, "198.18.4.0/24"): True,
        (SOURCE, "198.18.5.0/24"): False,
    }.items():
        assert grant.allows(path) == allowed, path
    network.run()
    with network.x.serving():
        batches = seen_by(network.s, 4)
    assert paths_in(batches) == {SHARED}
    for scope in (PairSet(each.scope) for each in batches if each.leaves):
        assert scope.around(SHARED)
        assert not scope.around(PRIVATE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[grant]]\npeer = "S"\nprefix = "10.0.0.0/8"', ":3: unknown key"),
        ('[[grant]]\npeer = "S"\nprefixes = ["10.0.0/8"]', ":3: prefixes"),
        ('[[grant]]\npeer = "S"\nas = 64500', "needs AS paths"),
        ('[[grant]]\npeer = "S"', "is empty"),
        ('routes = "grants.toml"\n[[grant]]\npeer = "S"\nas = 1', ":1: .* is not a route"),
    ],
)
def test_a_bad_grant_names_its_line(tmp_path, text, message):
    (tmp_path / "grants.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_grants(tmp_path / "grants.toml")


networks = st.builds(
    lambda base, bits, length: ipaddress.ip_network(
        (base + bits, base.max_prefixlen - length), False
    ),
    st.sampled_from([ipaddress.ip_address("0.0.0.0"), ipaddress.ip_address("2001:db8::")]),
    st.integers(0, 7),
    st.sampled_from([0, 1, 2, 3, 32]),
)


@given(st.sets(st.tuples(networks, networks), min_size=10), st.tuples(networks, networks))
def test_containment_agrees_with_ipaddress(pairs, path):
    def holds(pair):
        return all(
            a.version == b.version and b.subnet_of(a) for a, b in zip(pair, path, strict=True)
        )

    found = PairSet((str(a), str(b)) for a, b in pairs).around(tuple(map(str, path)))
    assert sorted(found) == sorted((str(a), str(b)) for a, b in filter(holds, pairs))
