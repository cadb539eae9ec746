"""The files and values in which users say how to judge."""

import time
from pathlib import Path

import pytest
from vpm.config.sla import load_sla, parse_terms
from vpm.config.times import parse_time
from vpm.config.topology import load_topology
from vpm.protocol.errors import InputError
from vpm.verify.options import SlaTerm, Topology

EXAMPLES = Path(__file__).parents[2] / "examples"
MONTHLY = [SlaTerm("X", 0.001, period="month"), SlaTerm("X", 0.99, 20.0, "month")]
TWO_DOMAINS = '[[domain]]\nname = "X"\nhops = [4, 5]\n[[domain]]\nname = "N"\nhops = [6, 7]\n'


@pytest.mark.parametrize(
    "line",
    [
        "X: loss under 0.1%, and 99% within 20 ms, each month",
        "X:Packet loss < 0,1 %; p99 delay <= 20ms; monthly.",
        "X : per calendar month, loss at most .1 percent and 99th percentile under 0.02 s",
        "X:\tLOSS BELOW 0.1\u00a0%,99% of packets within 20000 \u00b5s, every month",
    ],
)
def test_ways_to_say_the_same_terms(line):
    assert parse_terms(line) == MONTHLY


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("loss under 1%", "names no domain"),
        ("X:", "has no term"),
        ("X: each month", "has no term"),
        ("X: loss under 0.1", "needs its unit"),
        ("X: loss over 1%", "worse than its limit"),
        ("X: loss under 1%, except on holidays", "on holidays"),
        ("X: loss under 1% each year", "each year"),
        ("X: loss under 101%", "not a share"),
        ("X: 99% within 1,500 ms", "not a duration"),
        ("X: 99% within 20", "needs its unit"),
        ("X: 100% within 20 ms", "cannot vouch"),
        ("X: loss under 1% each day, and 99% within 20 ms", "whole line"),
        ("X: loss under 1%, daily, monthly", "whole line"),
        ("X: loss under 1% at 100% confidence", "confidence must be"),
        ("X: loss under 1%; N: loss under 2%", "a line of its own"),
        ("X: " + "1" * 5000, "over 2,000 characters"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, line, cause):
    (path := tmp_path / "sla").write_text(f"# terms\n\n{line}\n")
    with pytest.raises(InputError, match=f"sla:3: .*{cause}"):
        load_sla(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_examples_load_however_they_were_saved(tmp_path, encoding):
    for name in ("sla.txt", "topology.toml"):
        (tmp_path / name).write_text((EXAMPLES / name).read_text(), encoding, newline="\r\n")
    assert load_sla(tmp_path / "sla.txt") == (
        *MONTHLY,
        SlaTerm("L", 0.0001, period="day"),
        SlaTerm("N", 0.5, 2.5, confidence=0.99),
    )
    assert load_topology(tmp_path / "topology.toml") == Topology(
        {"S": (1,), "L": (2, 3), "X": (4, 5), "N": (6, 7), "D": (8,)},
        ((1, 2), (3, 4), (5, 6), (7, 8)),
    )


@pytest.mark.parametrize("load", [load_sla, load_topology])
def test_an_empty_file_is_not_a_pass(tmp_path, load):
    (path := tmp_path / "empty").write_text("# nothing\n")
    with pytest.raises(InputError, match=r"no (term|domain)"):
        load(path)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('[[domain]]\nname = "X"\nhops = [9]', ":8: .*described twice"),
        ('[[domain]]\nname = "D"\nhops = [5]', ":9: .*HOP 5 is already in X"),
        ('[[domain]]\nname = "D"', ":7: .*has no HOP"),
        ('[[domain]]\nname = "D"\nhops = "100,101"', ":9: .*not a HOP's number"),
        ("[[link]]\nhops = [5]", ":8: .*two HOPs"),
        ("[[link]]\nhops = [5, 9]", ":8: .*HOP 9 is in no domain"),
        ("[[link]]\nhops = [4, 5]", ":8: .*both HOPs are in X"),
        ("[[link]]\nhops = [5, 6]\n[[link]]\nhops = [7, 5]", ":10: .*already linked to HOP 6"),
        ("prefixes = [198.18.0.0/20]", ":7: .*all but numbers in straight quotes"),
        ('prefixes = ["AS64500"]', ":7: .*not a prefix"),
        ("[[link]]\nhops = 5, 6", r":8: .*write a list as \[4, 5\]"),
        ("[[link]]\nhops = [5, 6]\nshared = True", ":9: .*true or false, in lower case"),
        ("[link]\nhops = [5, 6]\n[link]", r":9: .*write each as \[\[link\]\]"),
        ("[[links]]\nhops = [5, 6]", ":7: .*did you mean link"),
    ],
)
def test_a_topology_that_cannot_be_is_refused_with_its_line(tmp_path, more, cause):
    (path := tmp_path / "net.toml").write_text(TWO_DOMAINS + more)
    with pytest.raises(InputError, match=cause):
        load_topology(path)


def test_prefixes_and_a_shared_bundle_are_read(tmp_path):
    more = 'prefixes = ["2001:db8::/48"]\n[[link]]\nhops = [4, 6, 5, 7]\nshared = true'
    (path := tmp_path / "net.toml").write_text(TWO_DOMAINS + more)
    topology = load_topology(path)
    assert topology.links == topology.shared_links == ((4, 6, 5, 7),)
    assert {name: list(map(str, own)) for name, own in topology.prefixes.items()} == {
        "N": ["2001:db8::/48"]
    }


def test_a_link_listed_from_both_ends_is_one_link(tmp_path):
    (path := tmp_path / "net.toml").write_text(
        TWO_DOMAINS + "[[link]]\nhops = [5, 6]\n[[link]]\nhops = [6, 5]"
    )
    assert load_topology(path).links == ((5, 6),)


@pytest.mark.parametrize(
    "words",
    ["2023-11", "2023-11-01", "2023-11-01 00:00:00 UTC", "2023-11-01T02:00+02:00", "@1698796800"],
)
def test_times_do_not_depend_on_the_local_zone(words):
    assert parse_time(words) == 1_698_796_800 * 10**9


def test_a_duration_is_that_long_ago():
    before = time.time_ns()
    assert before <= parse_time("2h ago") + 7200 * 10**9 <= time.time_ns()


@pytest.mark.parametrize("words", ["01/02/2024", "1700000000", "2023-13", "9999-01-01", "", "@x"])
def test_an_unclear_time_is_refused(words):
    with pytest.raises(InputError, match="is not a time"):
        parse_time(words)
