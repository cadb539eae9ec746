import io
import re

import pytest
from msgspec.structs import replace
from support.sample_findings import figures, honest, lying, segment
from vpm.report.reading import Reading
from vpm.report.table import print_table

HOSTILE = "[red]\x1b[2J\x9b1m\r\n\u202e:smile:[/]"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(findings, file=None, **options):
    file = file or io.StringIO()
    print_table(findings, file, **options)
    return file.getvalue()


def row(output, hops):
    return next(re.split(r"\s\s+", line.strip()) for line in output.splitlines() if hops in line)


def test_an_honest_domain_is_verified_with_its_figures():
    output = shown(honest())
    assert output.startswith(
        "X (HOP 4 to 5) lost 12,340 of 600,000 packets (2.06%), all from 2023-11-14 22:13:40 to "
        "22:14:15 UTC.\nNeighbours' receipts agree"
    )
    assert row(output, "4>5") == [
        *("X", "4>5", "verified", "600,000", "12,340", "2.06%", "8.10", "24.3", "32.4")
    ]
    assert "7.29..8.91" in output


def test_a_liars_figures_are_not_verified_and_its_neighbours_stand_beside_them():
    output = shown(lying())
    assert row(output, "4>5")[2:6] == ["self-reported", "600,000", "0", "0%"]
    assert row(output, "3>6")[2:6] == ["by neighbours", "600,000", "12,340", "2.06%"]
    assert row(output, "5>6")[2] == "DISPUTED"
    assert (
        "The link from X to N (HOP 5 to 6) is disputed:"
        " one of the two neighbours lies, or their link is faulty."
    ) in output


def test_reasons_gaps_warnings_and_terms_are_all_shown():
    output = shown(lying())
    for words in (
        "gap: HOP 7 was not observing\n    50,000 at 6>7",
        "covers 92.3%",
        "HOP 7 observed 91.7% of the period; gaps: stopped",
        "no card is pinned for HOP 8",
        "VIOLATED   X: loss under 0.1% (2023-11)",
    ):
        assert words in output


def test_many_inconsistencies_of_one_kind_hide_no_other():
    output = shown(lying())
    assert (output.count("  count: "), output.count("  delay: ")) == (2, 1)
    assert "and 6 more inconsistencies" in output


def test_what_could_not_be_compared_is_not_shown_as_no_loss():
    blank = figures(0, unverifiable=500) | {"delay_ms": {}}
    only = replace(segment(4, 5, "domain", "X", verdict="unverifiable", verified=False), **blank)
    output = shown(replace(honest(), segments=[only]))
    assert output.startswith("No traffic could be compared.")
    assert row(output, "4>5")[2:] == ["unverifiable", *"------"]


def test_a_domain_alone_is_never_called_verified():
    output = shown(replace(honest(), segments=[segment(4, 5, "domain", "X", verified=False)]))
    assert output.splitlines()[:2] == [
        "No loss among the packets that were compared.",
        "No link could be checked, so no figure is verified.",
    ]


def test_agreement_on_a_sliver_of_the_traffic_is_not_good_news():
    thin = segment(1, 2, "link", unverifiable_packets=2_400_000, coverage=0.2)
    output = shown(replace(honest(), segments=[thin]))
    assert output.splitlines()[1] == "No dispute, but only 20% of one link's traffic was compared."


def test_breakdowns_keep_the_worst_and_name_the_standing():
    output = shown(lying(), by=["interval", "path"], top=2)
    block = output.split("link X-N (HOP 5 to 6), disputed: worst 2 of 12 intervals")[1]
    assert re.findall(r"([\d.]+)%", block)[:2] == ["11.1", "6.17"]
    assert "X (HOP 4 to 5), self-reported: worst 1 of 1 path" in output


def test_a_narrow_terminal_keeps_every_number_whole(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    output = re.sub(r"\x1b\[[\d;]*m", "", shown(honest(), Terminal()))
    assert max(map(len, output.splitlines())) <= 80
    numbers = re.compile(r"\d[\d,.]*%?")
    assert set(numbers.findall(output)) == set(numbers.findall(shown(honest())))


@pytest.mark.parametrize("file", [io.StringIO, Terminal])
def test_a_peers_words_stay_text(file):
    output = shown(lying(HOSTILE, HOSTILE), file(), by=["path", "interval"])
    assert r"[red]\x1b[2J\x9b1m\r\n\u202e:smile:[/]" in output
    assert re.sub(r"\x1b\[[\d;]*m|\n", "", output).isprintable()


def test_each_direction_is_a_route_of_its_own():
    forward = honest().segments
    backward = [replace(each, from_hop=each.to_hop, to_hop=each.from_hop) for each in forward]
    mixed = [each for pair in zip(forward, backward, strict=True) for each in pair]
    routes = Reading(replace(honest(), segments=mixed)).routes()
    assert routes == [forward, backward[::-1]]


def test_the_clocks_error_stands_beside_the_bounds_and_is_rounded_up():
    stated = [segment(4, 5, "domain", "X", clock_error_ms=0.12341), segment(5, 6, "link")]
    output = shown(replace(honest(), segments=stated))
    assert [row(output, hops)[-1] for hops in ("4>5", "5>6")] == ["+-0.124", "unknown"]
    assert "They leave out the clocks' error." in shown(honest())


def test_a_definition_is_given_once_for_all_its_periods():
    [term] = lying().sla
    terms = [replace(term, period=month, definition="Lost of entered.") for month in "AB"]
    assert shown(replace(lying(), sla=terms)).count("loss under 0.1%: Lost of entered.") == 1


def test_clocks_are_blamed_only_where_they_could_explain_the_dispute():
    count, *_, delay = lying().inconsistencies
    delay = replace(delay, likely_cause="clocks")
    assert "likely cause: clocks" in shown(replace(lying(), inconsistencies=[delay]))
    assert "likely cause" not in shown(replace(lying(), inconsistencies=[count, delay]))
