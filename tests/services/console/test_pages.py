"""What each page says, against the generator's log."""

import re
import shutil
import time
from dataclasses import replace
from urllib.parse import parse_qs, quote, urlsplit

import numpy as np
import pytest
from support import consoles
from support.consoles import CUST, HOSTILE, UP_B, get
from support.ledgers import TICK, fill
from vpm.lab import sim
from vpm.ledger import Ledger
from vpm.services.console import Source, serve
from vpm.services.console.view import stamp
from vpm.verify.options import Options

LOOPBACK = "127.0.0.1", 0


def recorded(site):
    return ~site.mesh.during(site.ticks(3, 4))


def lost_of(site, which):
    return f"lost {(site.mesh.lost & which).sum():,} of {which.sum():,} packets"


def moment(site, first, last):
    return "/".join(map(stamp, site.ticks(first, last)))


def test_the_first_words_are_what_is_wrong_now(router, console):
    now = get(console).words.split("Latest")[0]
    points = [
        "X violates its SLA term so far: loss under 0.1%.",
        f"X reports that it {lost_of(router, recorded(router))}",
        f"cust → upB, through X: {lost_of(router, recorded(router) & (router.mesh.exit == UP_B))}",
    ]
    assert [now.index(each) for each in points] == sorted(now.index(each) for each in points)
    assert "loss under 5%" not in now


def test_a_ledger_that_is_no_longer_written_says_so_first(router, console, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: router.ticks(0, 12)[1] + 3 * 3600 * 10**9)
    words = get(console).words
    assert words.index("Nothing has been recorded for 3 h.") < words.index("X violates")
    assert lost_of(router, recorded(router)) in words


def test_loss_that_two_upstreams_share_leads_to_its_spike_and_its_paths(tmp_path):
    site = consoles.router(tmp_path, ticks=3, spike=(0.3,), at=1, missing=(), split=1, paths=1)
    onward = site.mesh.entrance == CUST
    with serve(LOOPBACK, site.source) as address:
        assert f"cust → upA or upB: {lost_of(site, onward)}" in get(address).words
        pair = get(address, "traffic?of=1-6")
        assert (len(pair.having("bar")), "no loss" in pair.words) == (1, False)
        spike = get(address, pair.having("first")[0]["href"])
        assert lost_of(site, site.mesh.during(site.ticks(1, 2))) in spike.words
        path = get(address, next(each for each in spike.links if "src=" in each))
        assert f"/24 {lost_of(site, onward & site.mesh.during(site.ticks(1, 2)))}" in path.words


def test_each_note_is_said_once(console):
    assert get(console).words.count("No neighbour's receipts check") == 1


def test_time_that_was_not_recorded_is_a_gap_in_both_charts(router, console):
    page = get(console, "traffic?of=1-6")
    gaps = [(float(each["x"]), float(each["width"])) for each in page.having("absent")]
    targets = [(float(each["x"]), float(each["width"])) for each in page.having("target")]
    third_x, width = targets[2]
    assert gaps == [pytest.approx((third_x + width, width), abs=0.2)] * 2
    assert len(targets) == 2 * 11
    assert not [each for each in page.links if moment(router, 3, 4) in each]


def test_time_before_the_ledger_began_is_a_gap_too(router, console):
    since, until = map(stamp, router.ticks(-12, 12))
    before, _ = get(console, f"traffic?of=1-6&since={since}&until={until}").having("absent")[:2]
    assert float(before["width"]) == pytest.approx((580 - 26 - 62) / 2, abs=0.2)


@pytest.mark.parametrize(("group", "end"), [("source", "src"), ("destination", "dst")])
def test_loss_by_origin_is_that_of_the_packets(router, console, group, end):
    mesh = router.mesh
    page = get(console, f"traffic?of=1-6&at={moment(router, 8, 9)}&group={group}")
    then = mesh.during(router.ticks(8, 9)) & (mesh.exit == UP_B)
    origin = 64500 + (mesh.records[end] >> 16 & 1)
    truth = {
        f"AS{number}": (f"{which.sum():,}", f"{(which & mesh.lost).sum():,}")
        for number in (64500, 64501)
        if (which := then & (origin == number)).any()
    }
    cell = r'<td class="number">([^<]*)</td>'
    rows = re.findall(rf"<strong>(AS\d+)</strong>.*?{cell * 3}", page.body.decode())
    assert {name: (packets, lost) for name, _, packets, lost in rows} == truth
    assert truth


def test_sums_of_only_the_worst_paths_are_called_lower_bounds(router, console, monkeypatch):
    monkeypatch.setattr("vpm.services.console.traffic.PATHS_READ", 2)
    assert "≥ marks a lower bound" in get(console, "traffic?of=1-6&group=source").words


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (None, "No prefix table names the origins"),
        ("198.18.0.0/15\n", "The prefix table names no origin"),
        ("198.18.0.0/15\n198.18.0.0/77\n", "Cannot read the origins"),
    ],
)
def test_without_origins_the_page_says_why(router, tmp_path, monkeypatch, table, words):
    monkeypatch.setattr("vpm.services.console.origins.PATIENCE_S", 60)
    (tmp_path / "table").write_text(table or "")
    source = replace(router.source, prefixes=table and tmp_path / "table")
    with serve(LOOPBACK, source) as address:
        assert words in get(address, "traffic?of=1-6&group=source").words


def test_each_budget_is_what_the_term_allows_less_what_was_lost(router, console):
    loss = router.mesh.lost.sum() / recorded(router).sum()
    words = get(console, "terms").words
    over = re.search(r"violatedX: loss under 0.1%.*?overspent by ([\d.]+)%", words)
    left = re.search(r"X: loss under 5%.*?([\d.]+)% left", words)
    assert float(over[1]) == pytest.approx(100 * (loss / 0.001 - 1), rel=0.005)
    assert float(left[1]) == pytest.approx(100 * (1 - loss / 0.05), rel=0.005)


def test_the_report_of_a_pair_tells_of_no_other(router, console):
    report = get(console, "report?of=1-6")
    assert lost_of(router, recorded(router) & (router.mesh.exit == UP_B)) in report.words
    assert "upA" not in report.words
    assert not report.links
    assert lost_of(router, recorded(router)) in get(console, "report").words


def test_a_pair_reads_the_same_without_the_others_of_a_large_mesh(console, monkeypatch):
    def words():
        return get(console, "traffic?of=1-6").words.split("Pause")[1]

    with_others = words()
    monkeypatch.setattr("vpm.services.console.traffic.LARGE_HOPS", 2)
    assert words() == with_others


def test_a_dispute_leads_the_page_and_its_evidence_downloads(disputed):
    with serve(LOOPBACK, disputed.source) as address:
        assert f"The link from X to {HOSTILE} (HOP 6 to 16) is disputed." in get(address).words
        [link] = [each for each in get(address, "disputes").links if "evidence" in each]
        evidence = get(address, link)
        assert evidence.body == b"signed batches"
        name = r'attachment; filename="dispute-6-16-[a-z]+-\d+\.evidence"'
        assert re.fullmatch(name, evidence.headers["Content-Disposition"])
        assert get(address, "evidence?id=1-2-count-3").status == 404


def test_a_line_of_domains_is_one_picture_that_leads_to_each(tmp_path):
    entering = sim.mix(np.random.default_rng(1), 20, 200, paths=4).stream
    leaving = entering.keep(entering.serial % 50 > 0).shift(5 * sim.MS)
    streams = [(entering if hop < 4 else leaving).shift(hop * 1000) for hop in range(8)]
    period = sim.START_NS - 2 * TICK, sim.START_NS + 4 * TICK
    sources = sim.observe_chain(streams, sim.chain(tick_ns=TICK, sample_rate=0.2), period=period)
    periods = [(sim.START_NS + n * TICK, sim.START_NS + (n + 1) * TICK) for n in range(3)]
    with serve(LOOPBACK, Source(fill(tmp_path, sources, Options(), periods))) as at:
        page = get(at)
        drawn = re.search('<figure class="route">.*?</figure>', page.body.decode())[0]
        assert sorted(re.findall(r"of=(\d)-(\d)", drawn)) == [
            (f"{n}", f"{n + 1}") for n in range(1, 8)
        ]
        assert "X (HOP 4 to 5) lost 80 of 4,000 packets (2%)" in get(at, "traffic?of=4-5").words


def crawl(address):
    """One page of each kind that links lead to."""
    pages, waiting = {}, ["./"]
    while waiting:
        target = urlsplit(link := waiting.pop())
        query = parse_qs(target.query)
        kind = target.path, *query.get("of", ()), *sorted({"at", "src", "group"} & set(query))
        if target.path and kind not in pages:
            pages[kind] = get(address, link)
            waiting += pages[kind].links
    return pages


def test_every_link_leads_to_a_page_and_a_peers_name_stays_text(disputed):
    with serve(LOOPBACK, disputed.source) as address:
        pages = crawl(address)
    assert {path for path, *_ in pages} == {
        *("./", "./traffic", "./terms", "./disputes", "./report", "./evidence")
    }
    assert sum(HOSTILE in page.words for page in pages.values()) > 10
    for page in pages.values():
        assert page.status == 200
        assert not [tag for tag in page.tags if tag[0] == "img" or "onerror" in tag[1]]
        assert all(re.fullmatch(r"(\./|#)[\w:/?&=%+.#-]*", each) for each in page.links)
        saved = page.headers.get("Content-Disposition", 'attachment; filename="none"')
        assert re.fullmatch(r'attachment; filename="[\w.-]+"', saved)


@pytest.mark.parametrize(
    ("target", "status", "words"),
    [
        ("?since=01/02/2030", 400, "could be either way round"),
        ("?since=now&until=yesterday", 400, "is not before the end"),
        (f"?until={quote(HOSTILE)}", 400, "is not a time"),
        ("?cells=plaid", 400, "write delay"),
        ("traffic", 400, "names no traffic"),
        ("traffic?of=cust", 400, "names no traffic"),
        ("traffic?of=1-6&at=now", 400, "START/END"),
        ("traffic?of=1-6&src=198.18.0.0/24", 400, "give both"),
        ("traffic?of=1-6&src=a&dst=b", 200, "is not among the worst paths"),
        ("traffic?of=1-6&at=2020-01-01/2020-01-02", 200, "No figures for this moment"),
        (f"traffic?of=1-{'9' * 20}", 200, "holds none of this traffic"),
        ("?since=1970-01-01&until=1970-01-02", 200, "holds nothing for this period"),
        ("?since=2115-01-01&until=2115-12-31", 200, "holds nothing for this period"),
        ("terms?until=2020-01-01", 200, "undecided"),
        ("report?of=2-3", 404, "holds none of this traffic"),
        ("ledger.db", 404, "no such page"),
    ],
)
def test_an_odd_address_gets_its_cause(console, target, status, words):
    page = get(console, target)
    assert (page.status, words in page.words) == (status, True), page.words
    assert "img" not in dict(page.tags)


def test_a_ledger_may_come_late_and_go_bad(router, tmp_path):
    source = Source(tmp_path / "ledger.db")
    with serve(LOOPBACK, source) as address:
        assert "Nothing is recorded yet" in get(address).words
        Ledger(source.ledger).close()
        assert "Nothing is recorded yet" in get(address).words
        shutil.copy(router.source.ledger, source.ledger)
        assert "X reports that it lost" in get(address).words
        assert "No terms are given" in get(address, "terms").words
        source.ledger.write_bytes(b"not a ledger" * 1000)
        broken = get(address)
    assert broken.status == 503
    assert "The ledger cannot be read." in broken.words
