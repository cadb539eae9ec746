import json
import shutil
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.batches import EPOCH, SECOND, batch, write_store
from support.domains import Domain
from vpm.cli import main
from vpm.exchange.client import PeerError
from vpm.exchange.home import check_card, parse_url
from vpm.exchange.keygen import keygen
from vpm.protocol.errors import InputError
from vpm.store import load_keyring, open_source
from vpm.store.cards import read_card

URL = ["--url", "https://127.0.0.1:9478"]


def test_keys_are_private_and_the_card_holds_none(network):
    for file in network.x.home.key_file, network.stores[4] / "hop.key":
        assert file.stat().st_mode & 0o777 == 0o600
    card = json.loads(network.x.home.card_file("X").read_text())
    assert sorted(card) == ["certificate", "domain", "hops", "keys", "version"]
    assert [hop["hop"] for hop in card["hops"]] == [4, 5]


def test_keygen_pins_the_key_that_the_agent_made_and_can_be_run_again(tmp_path):
    store = write_store(tmp_path / "hop5", [batch(0)])
    x = Domain(tmp_path, "X", 5)
    assert keygen(x.home) == x.card == keygen(x.home)
    source = open_source(store, load_keyring([x.home.directory]))
    assert (len(list(source.batches())), source.problems()) == (1, [])


def test_rotation_keeps_old_receipts_and_retires_the_old_certificate(network, capsys):
    x, n = network.x, network.n
    network.run()
    old_home = shutil.copytree(n.home.directory, network.root / "stolen")
    with x.serving() as server:
        n.pull(4)
        assert main(["keygen", "--rotate", *x.flags]) == main(["keygen", "--rotate", *n.flags]) == 0
        written = network.run(start_ns=EPOCH + 60 * SECOND)
        x.home.add_peer(n.card)
        server.reload()
        with pytest.raises(PeerError, match="add its latest card"):
            n.pull(4)
        assert main(["peer", "add", str(x.home.card_file("X")), *n.flags]) == 0
        n.pull(4)
        source = open_source(n.home.collected(4), load_keyring([n.home.directory]))
        assert (len(list(source.batches())), source.problems()) == (2 * len(written[4]), [])
        assert len({envelope.key for envelope in source.envelopes()}) == 2

        n.home = type(n.home)(old_home)
        n.home.add_peer(x.card)
        with pytest.raises(PeerError, match="hung up"):
            n.fetch(4)
    assert "Updated X" in capsys.readouterr().out


def test_peers_are_listed_and_removed(network, capsys):
    assert main(["peer", "remove", "S", *network.x.flags]) == 0
    capsys.readouterr()
    assert main(["peer", "list", "--json", *network.x.flags]) == 0
    listed = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(each["domain"], each["own"]) for each in listed] == [("X", True), ("N", False)]
    assert listed[1]["fingerprint"] == network.n.card.fingerprint


def test_mistakes_get_one_line_and_change_nothing(network, capsys):
    x, root = network.x, network.root
    write_store(root / "other", [batch(0, hop_id=9, domain="Y")])
    impostor, rival = Domain(root / "elsewhere", "N", 8), Domain(root / "elsewhere", "Z", 5)
    fresh = ["--dir", str(root / "fresh")]
    before = x.home.stamp()
    for words, message in (
        (["keygen", *fresh], "give --domain"),
        (["keygen", "--domain", "../up", *fresh], "cannot name a domain"),
        (["keygen", "--domain", "Y", "--hop", f"{root}/absent", *fresh], "not a VPM store"),
        (["keygen", "--domain", "Q", "--hop", f"9={root}/other", *URL, *fresh], "same --domain"),
        (["keygen", "--domain", "Y", "--hop", f"8={root}/other", *URL, *fresh], "HOP 9's"),
        (["keygen", "--domain", "Y", *x.flags], "belongs to X"),
        (["keygen", "--hop", "5", *x.flags], "names no store"),
        (["keygen", "--hop", f"6={root}/six", *x.flags], "on N's card"),
        (["keygen", "--hop", f"3={root}/hop4", *x.flags], "same store"),
        (["keygen", "--url", "http://127.0.0.1", *x.flags], "https://HOST:PORT"),
        (["peer", "add", str(x.home.card_file("X")), *x.flags], "your own domain"),
        (["peer", "add", str(impostor.home.card_file("N")), *x.flags], "--replace"),
        (["peer", "add", str(rival.home.card_file("Z")), *x.flags], "both claim HOP 5"),
        (["peer", "add", str(rival.home.card_file("Z")), "--fingerprint", "0", *x.flags], "again"),
        (["peer", "add", str(x.home.key_file), *x.flags], "not a VPM card"),
        (["peer", "remove", "../X", *x.flags], "not a peer"),
        (["peer", "list", *fresh], "run vpm keygen"),
        (["serve", *network.s.flags], "no HOP to serve"),
    ):
        assert main(words) == 2, words
        [line] = capsys.readouterr().err.splitlines()
        assert message in line
    assert x.home.stamp() == before
    assert not (root / "fresh").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_card_survives_an_editor(network, encoding):
    file = network.root / "mailed"
    file.write_bytes(network.x.card.encode().decode().replace("\n", "\r\n").encode(encoding))
    assert read_card(file) == network.x.card


@pytest.mark.parametrize(
    "text", ["", "http://a", "https://a/b", "https://u@a", "https://a?b", "0.0.0.0", "a:0", ":1"]
)
def test_an_address_is_only_a_host_and_a_port(text):
    assert parse_url("[2001:db8::1]") == "https://[2001:db8::1]:9478"
    with pytest.raises(InputError):
        parse_url(text)


def test_a_changed_card_is_sound_or_refused(network):
    data, file = network.x.card.encode(), network.root / "changed"

    @given(st.integers(0, len(data)), st.integers(0, 4), st.binary(max_size=4))
    def check(at, size, new):
        file.write_bytes(data[:at] + new + data[at + size :])
        with suppress(InputError):
            assert check_card(read_card(file)).certificate == network.x.card.certificate

    check()
    for junk in b'{"x":' + b"[" * 500_000, b" " * (2 << 20):
        file.write_bytes(junk)
        with pytest.raises(InputError):
            read_card(file)
