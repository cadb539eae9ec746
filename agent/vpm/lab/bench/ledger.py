"""A month of a large domain: its terms, the room that it takes, and the console's speed on it."""

import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

from vpm.config.sla import parse_terms
from vpm.lab import month
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.results import Section, Target
from vpm.lab.month import JANUARY, TICK_NS, Weather
from vpm.ledger import LedgerReader
from vpm.ledger.database import DAY_S
from vpm.services.console import Source, serve

_HOUR_NS = 360 * TICK_NS
_TERMS = tuple(
    parse_terms(
        "X: loss under 0.1%, availability at least 99.99% with a loss threshold of 1%, "
        "and 99% within 200 ms, each month"
    )
)
_SPELLS = (
    (JANUARY[0] + 100 * _HOUR_NS, JANUARY[0] + 101 * _HOUR_NS, Weather.LOSSY),
    (JANUARY[0] + 300 * _HOUR_NS, JANUARY[0] + 302 * _HOUR_NS, Weather.SLOW),
)
_IN_JANUARY = "since=2019-01&until=2019-02"
_SPIKE = "at=2019-01-05T00:00:00Z/2019-01-05T06:00:00Z"
_DAYS_IN_13_MONTHS = 397


def _seconds(source: Source, address: str) -> float:
    """Of a server that has answered nothing yet, so that it has nothing in a cache."""
    with serve(("127.0.0.1", 0), source) as url:
        connection, began = HTTPConnection(urlsplit(url).netloc, timeout=60), time.monotonic()
        connection.request("GET", address)
        response = connection.getresponse()
        answered = response.status == 200 and response.read()
        took = time.monotonic() - began
        connection.close()
    if not answered:
        raise RuntimeError(f"the console answered {address} with status {response.status}")
    return took


def run(bench: Bench, section: Section) -> None:
    hops, folder = bench.size(20, quick=2), bench.folder()
    truth = month.generate(folder, hops, 500 * hops, _TERMS, _SPELLS)
    with LedgerReader(folder) as ledger, ledger.database.transaction():
        loss, availability, delay = ledger.findings(*JANUARY, sla=_TERMS, detail=None).sla
        day_bytes = ledger.database.value("SELECT AVG(bytes) FROM rows WHERE width_s = ?", DAY_S)
    (packets, lost), ticks = truth.loss(*JANUARY), truth.ticks(*JANUARY)
    section.check("the month's loss is the log's", loss.estimate == lost / packets, loss.message)
    up = 1 - ticks[Weather.LOSSY] / ticks.sum()
    section.check("so is its availability", availability.estimate == up, availability.message)
    p99 = truth.delay_ms(*JANUARY, share=0.99)
    held = (delay.low or p99 + 1) <= p99 <= (delay.high or 0)
    section.check("its bounds hold its p99", held, f"{delay.low} <= {p99:.3f} <= {delay.high} ms")
    section.add("a row, for each pair", "bytes", [day_bytes / hops / (hops - 1)])
    section.add(f"13 months of days, {hops} HOPs", "MB", [day_bytes * _DAYS_IN_13_MONTHS / 1e6])
    views = {
        "the last hour's overview": "/",
        "a month's overview": f"/?{_IN_JANUARY}",
        "the domain's month": f"/traffic?of=domain-1&{_IN_JANUARY}",
        "a pair's month": f"/traffic?of=1-{hops}&{_IN_JANUARY}",
        "a spike's paths": f"/traffic?of=1-{hops}&{_IN_JANUARY}&{_SPIKE}",
        "a month's terms": f"/terms?{_IN_JANUARY}",
        "a month's disputes": f"/disputes?{_IN_JANUARY}",
        "a month's report": f"/report?{_IN_JANUARY}",
    }
    source = Source(folder / "ledger.db", _TERMS, "X")
    for name, address in views.items():
        runs = [_seconds(source, address) for _ in range(bench.runs)]
        section.add(name, "s", runs, Target("at most", 1))
