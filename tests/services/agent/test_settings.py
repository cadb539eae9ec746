from pathlib import Path

import pytest
from vpm.cli.agent import main, make_parser
from vpm.protocol.batch import Hop
from vpm.protocol.records import DEFAULT_DIGEST_KEY
from vpm.services.agent.numbering import remember_number
from vpm.services.agent.options import OPTIONS
from vpm.services.agent.settings import load_settings

ONE = """\
iface = "eth1"
hop_id = 5
domain = "X"
max_diff = "2ms"
sample_rate = 0.02
"""
TWO = """\
domain = "X"
store = "stores"
sample_rate = "2%"

[[hop]]
iface = "eth0"
hop_id = 4

[[hop]]
iface = "eth1"
hop_id = 5
sample_rate = 1
"""


def load(*flags):
    return load_settings(make_parser().parse_args([str(flag) for flag in flags]))


def test_an_interface_and_a_number_are_enough():
    settings = load("--iface", "eth1", "--hop-id", "5")
    [own] = settings.hops
    assert own.hop == Hop(hop_id=5, name="eth1", tick_ns=10 * 10**9, digest_version=2)
    assert (own.iface, own.store) == ("eth1", Path("/var/lib/vpm/hop-5"))
    assert (settings.listen, settings.digest_key) == (("127.0.0.1", 9477), DEFAULT_DIGEST_KEY)
    assert load("--pcap", "a", "--hop-id", "0").hops[0].store == Path("vpm-hop-0")


@pytest.mark.parametrize(
    "content",
    [
        ONE,
        ONE.replace("\n", "\r\n").encode("utf-16"),
        "\ufeff# ours\n\n" + ONE.replace("\n", " # why\n"),
        ONE.replace('"2ms"', "2 ms").replace("0.02", "2%").replace("5", '"5"'),
        ONE.replace("hop_id", "Hop-ID").replace("max_diff", "max-diff"),
        ONE.replace(" ", "\xa0"),
        "[hop]\n" + ONE,
        "[[hop]]\n" + ONE,
        b"# Z\xfcrich\n" + ONE.encode(),
    ],
    ids=range(9),
)
def test_a_file_holds_what_flags_do(save, content):
    flags = ["--iface=eth1", "--hop-id=5", "--domain=X", "--max-diff=2ms", "--sample-rate=2%"]
    assert load("--config", save(content)) == load(*flags)


def test_flags_beat_tables_which_beat_the_top(save, tmp_path):
    hops = load("--config", save(TWO), "--domain", "Y").hops
    assert [(h.hop.domain, h.hop.sample_rate, h.store) for h in hops] == [
        ("Y", 0.02, tmp_path / "stores" / "hop-4"),
        ("Y", 1, tmp_path / "stores" / "hop-5"),
    ]
    assert load("--config", save(ONE), "--pcap", "a").hops[0].iface is None


def test_check_prints_a_file_that_gives_the_same(save, tmp_path, capsys):
    key, table = save("0x" + "Ab" * 16 + " # ours\n"), save("198.18.0.0/15\n")
    everything = [
        *("--hop-id=5", '--domain=\xc9 "q"', "--peer-hop=6", "--inner-hop=4", "--max-diff=1.5ms"),
        *("--sample-rate=1/3", "--aggregate-size=1k", "--markers=threshold", "--mtu=9000"),
        *("--reorder-window=20ms", f"--store={tmp_path}/s", "--direction=out", "--whole-stream"),
        *(f"--prefixes={table}", "--accept-partial-prefixes", f"--digest-key={key}", "--pcap=-"),
        *("--listen=[::1]:1", "--max-paths=9", "--retain-age=0", "--retain-size=1.5GB"),
        *("--log-format=json", "--name=up A", "--sibling=7", "--sibling=9", "--tick=1min"),
        *(
            "--tick-window=1s",
            "--format=2",
            "--own-address=2001:db8::1",
            "--router-mac=0200.0000.00aa",
        ),
    ]
    for flags in (everything, ["--config", str(save(TWO))]):
        assert main([*flags, "--check"]) == 0
        printed = capsys.readouterr().out
        assert load("--config", save(printed)) == load(*flags)
        assert "abab" not in printed.lower()
    settings = load(*everything)
    assert settings.digest_key == b"\xab" * 16
    assert settings.hops[0].hop.digest_key_id != "public"


def test_a_chosen_number_stays_with_its_interface(tmp_path, monkeypatch):
    def chosen(*names):
        settings = load(*(f"--iface={name}" for name in names), "--store", tmp_path)
        assert settings.ledger_folder() == tmp_path / "ledger"
        return {own.iface: (own.hop.hop_id, own.store) for own in settings.hops}

    first = chosen("cust", "upA", "upB")
    assert len(set(first.values())) == 3
    assert chosen("upB", "new", "cust", "upA").items() >= first.items()
    first["cust"][1].mkdir()
    remember_number("cust", *first["cust"])
    monkeypatch.setattr("socket.gethostname", lambda: "another-router")
    renamed = chosen("upA", "cust")
    assert (renamed["cust"], renamed["upA"] == first["upA"]) == (first["cust"], False)


def test_interfaces_pair_with_numbers_in_order_and_name_each_other(tmp_path):
    hops = load(
        *("--iface=a", "--hop-id=1", "--iface=b", "--iface=c", "--hop-id=2", "--hop-id=5"),
        *("--sibling=9", "--store", tmp_path),
    ).hops
    assert [(h.iface, h.hop.name, h.hop.hop_id, h.hop.siblings, h.store) for h in hops] == [
        ("a", "a", 1, (2, 5, 9), tmp_path / "hop-1"),
        ("b", "b", 2, (1, 5, 9), tmp_path / "hop-2"),
        ("c", "c", 5, (1, 2, 9), tmp_path / "hop-5"),
    ]


@pytest.mark.parametrize(
    ("flags", "held", "written"),
    [("", None, 2), ("", 1, 1), ("", 2, 2), ("--format=2", 1, 2), ("--format=1", None, 1)],
)
def test_a_store_keeps_its_format_until_told_otherwise(flags, held, written):
    [own] = load("--iface=a", "--hop-id=1", *flags.split()).hops
    assert own.for_store(held).hop.format == written


def test_check_reads_the_prefixes(save, capsys):
    assert (
        main(["--iface=eth1", "--hop-id=5", f"--prefixes={save('1.2.3/4', 'p')}", "--check"]) == 2
    )
    assert "p:1: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ONE + "sampel_rate = 1", ":6: unknown key 'sampel_rate'; did you mean sample_rate?"),
        (ONE + "hop-id = 6", ":6: hop-id: this is set twice"),
        (ONE + "hop_id = 6", ":6: 'hop_id = 6' is not valid TOML"),
        (ONE + "markers = window", ":6: 'markers = window' is not valid TOML"),
        (ONE.replace('"2ms"', "2"), ":4: max_diff: '2' is not a duration"),
        (ONE.replace("0.02", "2"), ":5: sample_rate: '2' is not a share"),
        (ONE + "aggregate_size = 100.000", ":6: aggregate_size: '100.000' is not a whole"),
        (ONE + "peer_hop = 5", ":6: HOP 5 is its own peer_hop"),
        (ONE + "peer_hop = [6]", ":6: peer_hop: this takes one value"),
        (ONE + "whole_stream = true", ":6: whole_stream: this applies only to capture files"),
        (ONE + "pcap = 'a'", ":6: pcap: an agent reads either"),
        (ONE + "[agent]", ":6: unknown key 'agent'"),
        (TWO + "listen = ':1'", ":13: listen: this is for the whole agent"),
        (TWO.replace("= 5", "= 4"), ":11: hop_id: another HOP has 4"),
        (TWO.replace("eth0", "eth1"), ":10: iface: another HOP has eth1"),
        (TWO.replace('iface = "eth1"\n', ""), ":9: there is nothing to observe"),
        ("peer_hop = 1\n" + TWO, ":1: peer_hop: this is for one HOP"),
    ],
    ids=range(17),
)
def test_a_fault_names_its_file_and_line(save, capsys, content, message):
    assert main(["--config", str(save(content, "agent.toml")), "--check"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert f"agent.toml{message}" in line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hop-id 1", "give --iface IF or --pcap FILE"),
        ("--pcap a", "give --hop-id N"),
        ("--iface a --console 9482", "--console: "),
        ("--iface a --console-host a.example,b.example", "is not a host name"),
        ("--iface a --ledger-size 1k", "use 16MiB or more"),
        ("--iface a --pcap b --hop-id 1", "not allowed with"),
        ("--iface a --hop-id 4294967296", "--hop-id: '4294967296' is not a whole number"),
        ("--iface a --hop-id 1 --sample-rate 2", "--sample-rate: '2' is not a share"),
        ("--iface a --hop-id 1 --aggregate-size 0", "from 1 to"),
        ("--iface a --hop-id 1 --reorder-window 1s", "use 1us to 500ms"),
        ("--iface a --hop-id 1 --markers any", "use window or threshold"),
        ("--iface a --hop-id 1 --direction in", "only to capture files"),
        ("--iface a --hop-id 1 --digest-key /dev/null", "32 hex digits"),
        ("--iface a --iface b --hop-id 1", "2 --iface and 1 --hop-id; give one for each"),
        ("--iface a --iface b --hop-id 1 --hop-id 2 --peer-hop 3", "or use [[hop]] tables"),
        ("--iface a --iface a --hop-id 1 --hop-id 2", "the same --iface"),
        ("--iface a --iface b --hop-id 1 --hop-id 1", "the same --hop-id"),
        ("--iface a --hop-id 1 --tick 7s", "use 1s, 10s, 60s or 300s"),
        ("--iface a --hop-id 1 --tick 500ms", "use 1s, 10s, 60s or 300s"),
        ("--iface a --hop-id 1 --tick 1s --format 1", "format 1 has no ticks"),
        ("--iface a --hop-id 1 --tick-window 70ms", "a multiple of 50ms"),
        ("--iface a --hop-id 1 --router-mac 1:2", "not a MAC address"),
        ("--config /nowhere", "cannot read /nowhere"),
    ],
)
def test_a_bad_flag_gets_one_line(capsys, flags, message):
    assert main([*flags.split(), "--check"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_every_setting_is_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/reference/settings.md").read_text()
    assert [option.key for option in OPTIONS if f"| `{option.key}` |" not in manual] == []
