import os
import re
import subprocess
from collections import Counter
from html.parser import HTMLParser

import pytest
from msgspec.structs import replace
from support.sample_findings import END, START, figures, honest, lying, segment
from vpm.report.data import flat_tables
from vpm.report.page import to_html
from vpm.report.table import print_table
from vpm.verify.findings import IntervalFigures, Measured, Quantile, Total

HOSTILE = "\"'></title></svg></style><script>document.title=1</script><img src=x>&amp;"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.classes, self.words = Counter(), Counter(), Counter(), ""
        self.feed(html)

    def handle_starttag(self, name, attributes):
        self.tags[name] += 1
        self.attributes.update(key for key, _ in attributes)
        self.classes.update(dict(attributes).get("class", "").split())

    def handle_data(self, data):
        self.words += data


def chromium(folder, html, *flags):
    (folder / "report.html").write_text(html, encoding="utf-8")
    command = [
        *("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *flags,
        (folder / "report.html").as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout


def test_the_page_opens_with_the_answer():
    answer = Page(to_html(lying())).words.split("The network")[0]
    for words in (
        "The link from X to N (HOP 5 to 6) is disputed. X violated its SLA term: loss under 0.1%.",
        "one of the two neighbours lies, or their link is faulty",
        "X (HOP 4 to 5) reports that it lost none of 600,000 packets",
        "This is not verified, as one of its links is disputed.",
        "it and its links lost 12,340 of 600,000 packets (2.06%)",
        "✗ violatedX: loss under 0.1%",
    ):
        assert words in answer


def test_the_diagram_leaves_out_what_remains_of_discarded_figures():
    rest = segment(4, 5, "domain", "X", verdict="unverifiable", verified=False)
    words = Page(to_html(replace(honest(), segments=[rest]))).words
    assert "0% lost" not in words
    assert "This is not verified" in words


def test_the_matrix_leaves_out_what_remains_of_discarded_figures():
    pairs = [
        segment(4, 5, "domain", "X", verdict="unverifiable", verified=False),
        segment(4, 9, "domain", "X", lost=6000),
    ]
    whole = {name: getattr(pairs[0], name) for name in Measured.__struct_fields__}
    total = Total(
        **whole, hops=[4, 5, 9], confirmed=None, shared=[], verified_packets=0, own_packets=0
    )
    html = to_html(replace(honest(), segments=pairs, domains=[total]))
    assert re.findall(r"<strong>(\S+) lost</strong>", html) == ["1%"]


def test_the_page_needs_nothing_from_outside():
    html = to_html(lying())
    page = Page(html)
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert not {"src", "href"} & set(page.attributes)
    assert re.findall(r"url\([^#]|@import", html) == []


def test_a_browser_reads_a_peers_words_as_text(tmp_path):
    hostile = Page(chromium(tmp_path, to_html(lying(HOSTILE, HOSTILE), HOSTILE), "--dump-dom"))
    harmless = Page(to_html(lying("X", "words")))
    assert hostile.tags == harmless.tags
    assert hostile.attributes == harmless.attributes
    assert f"The link from {HOSTILE} to N" in hostile.words


def test_the_page_prints(tmp_path):
    chromium(tmp_path, to_html(lying()), f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 5


def test_bars_are_in_proportion_to_the_loss():
    html = to_html(replace(honest(), segments=[honest().segments[3]]))
    heights = [float(h) for h in re.findall(r'class="bar"[^>]*height="([\d.]+)"', html)]
    assert [height / heights[-1] for height in heights] == pytest.approx([3, 9, 5, 2, 1], rel=0.01)


def test_loss_that_is_dated_to_several_periods_is_drawn_across_them_all():
    def interval(first, last, packets, lost):
        times = {"start_ns": START + first * 10**10, "end_ns": START + last * 10**10}
        return IntervalFigures(**times, **figures(packets, lost))

    intervals = [interval(n, n + 1, 900, 20 * (n == 1)) for n in range(6)] + [
        interval(1, 4, 300, 30)
    ]
    html = to_html(replace(honest(), segments=[segment(4, 5, "domain", "X", intervals=intervals)]))
    shapes = re.findall(r'class="(bar|spread)"[^>]*height="([\d.]+)" x="([\d.]+)"', html)
    assert [kind for kind, *_ in shapes] == ["bar", "spread", "spread", "spread"]
    heights = [float(height) for _, height, _ in shapes]
    assert heights[:2] == pytest.approx([2 * heights[2], heights[3]], rel=0.01)
    assert len({x for *_, x in shapes}) == 3


def test_delay_over_time_leaves_a_gap_where_there_are_no_samples():
    only = segment(4, 5, "domain", "X")
    timed = [each for each in only.intervals if each.start_ns != START + 20 * 10**9]
    html = to_html(replace(honest(), segments=[replace(only, intervals=timed)]))
    [median] = re.findall(r'<path class="curve" d="([^"]*)"', html)
    assert (median.count("M"), median.count("H")) == (2, 11)


def test_a_long_period_makes_a_small_page():
    step = (END - START) // 20_000
    intervals = [
        IntervalFigures(start_ns=time, end_ns=time + step, **figures(100, 1))
        for time in range(START, END, step)
    ]
    html = to_html(replace(honest(), segments=[segment(4, 5, "domain", "X", intervals=intervals)]))
    assert Page(html).classes["bar"] == 120


def test_no_bar_lies_across_a_gap_however_many_intervals_share_it():
    step = (END - START) // 600
    intervals = [
        IntervalFigures(start_ns=START + n * step, end_ns=START + (n + 1) * step, **figures(100, 1))
        for n in range(600)
        if not 302 <= n < 309
    ]
    html = to_html(replace(honest(), segments=[segment(4, 5, "domain", "X", intervals=intervals)]))
    shapes = re.findall(r'class="(bar|absent)"[^>]* x="([\d.]+)" width="([\d.]+)"', html)
    [(left, right)] = {(float(x), float(x) + float(w)) for kind, x, w in shapes if kind == "absent"}
    assert right - left == pytest.approx(492 * 7 / 600, abs=0.1)
    bars = [(float(x), float(x) + float(w)) for kind, x, w in shapes if kind == "bar"]
    assert bars
    assert all(end <= left + 0.1 or start >= right - 0.1 for start, end in bars)


def mesh_of(hops, domain="X"):
    """Each pair loses as many packets as its entrance has places before it."""
    pairs = [
        segment(a, b, "domain", domain, lost=600 * n, verified=False, notes=[f"{a} is not {b}."])
        for n, a in enumerate(hops)
        for b in hops
        if a != b
    ]
    whole = {name: getattr(pairs[-1], name) for name in Measured.__struct_fields__} | {"notes": []}
    total = Total(**whole, hops=hops, confirmed=None, shared=[], verified_packets=0, own_packets=0)
    named = [
        replace(honest().hops[0], hop=hop, domain=domain, name=f"eth{n}")
        for n, hop in enumerate(hops)
    ]
    return replace(honest(), hops=named, segments=pairs, domains=[total])


def test_twenty_hops_are_one_matrix_in_the_order_of_their_names_with_each_note_once():
    html = to_html(mesh_of(list(range(20, 0, -1))))
    rows = re.findall(r'scope="row"[^>]*><span>(\w+)</span></th>(.*?)</tr>', html)
    assert [name for name, _ in rows] == [f"eth{n}" for n in range(20)]
    for n, (_, cells) in enumerate(rows):
        assert re.findall(r">([\d.]+)</td>", cells) == [f"{n / 10:g}"] * 19
    assert Page(html).words.count(" is not ") - Page(html).words.count("This is not verified") == 1


def test_numbers_that_an_agent_chose_give_way_to_names(capsys):
    findings = mesh_of([300_000_001, 200_000_002, 100_000_003], "unnamed")
    findings = replace(findings, segments=[replace(each, notes=[]) for each in findings.segments])
    print_table(findings)
    for words in capsys.readouterr().out, Page(to_html(findings)).words.split("Observer")[0]:
        assert "This network reports that it lost 1,200 of" in words
        assert "eth2 > eth0" in words
        assert not re.search("unnamed|00000\\d", re.sub(r"eth\d HOP \d+", "", words))


def test_a_path_that_a_ledger_kept_only_in_part_is_a_lower_bound(capsys):
    only = segment(4, 5, "domain", "X", lost=40)
    only = replace(only, paths=[replace(only.paths[0], partial=True)])
    findings = replace(honest(), segments=[only], from_ledger=True)
    assert re.search("≥ 600,000≥ 40.*≥ marks a lower bound", Page(to_html(findings)).words)
    print_table(findings, by=["path"])
    assert re.search("(?s)at least 1 path.*>= 40 .*>= marks a lower", capsys.readouterr().out)
    [paths] = [each for each in flat_tables(findings) if each.name == "paths"]
    assert dict(zip(paths.columns, paths.rows[0], strict=True))["partial"] == 1


def test_a_long_route_wraps_and_loses_no_domain():
    segments = [segment(n, n + 1, "link" if n % 2 else "domain", "Z") for n in range(1, 24)]
    page = Page(to_html(replace(honest(), segments=segments)))
    assert all(f"HOP {hop}{hop}" in page.words for hop in range(1, 25))


@pytest.mark.parametrize(
    "changes",
    [
        {"distribution": [], "intervals": [], "paths": [], "delay_ms": {}, "packets": 0},
        {"distribution": [(0.5, Quantile(0.0, None, None))]},
        {"distribution": [(0.5, Quantile(-3.0, -4.0, -2.0))], "lost": -5},
        {"distribution": [(0.5, Quantile(None, 1.0, None))], "kind": "span", "verified": None},
    ],
)
def test_sparse_and_odd_figures_are_drawn(changes):
    only = replace(segment(4, 5, "domain", "X"), **changes)
    html = to_html(replace(honest(), segments=[only], end_ns=START))
    assert "HOP 4 → 5" in html
    assert not re.search(r"\b(nan|None|inf)\b", html)
