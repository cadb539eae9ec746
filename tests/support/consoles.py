"""Ledgers of simulated networks that end about now, and a client for their consoles."""

import http.client
import time
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
import numpy as np
from support.ledgers import TICK, fill, terms
from support.meshes import chance, network
from vpm.lab.sim import MS
from vpm.lab.sim.meshes import Mesh
from vpm.lab.trials.meshes import topology
from vpm.ledger import Ledger
from vpm.services.console import Source
from vpm.verify.options import Options

CUST, UP_A, UP_B = 1, 5, 6
NAMES = {CUST: "cust", UP_A: "upA", UP_B: "upB"}
HOSTILE = "\"'><img src=x onerror=alert(1)>&amp;/../\\"


@dataclass(frozen=True)
class Site:
    source: Source
    mesh: Mesh
    start_ns: int

    def ticks(self, first, last):
        return self.start_ns + first * TICK, self.start_ns + last * TICK


def _traffic(ticks, split, paths=16):
    start_ns = time.time_ns() // TICK * TICK - (ticks + 1) * TICK
    mix = {"reverse": 0.3, "paths": paths, "start_ns": start_ns}
    routes_ns = {(CUST, UP_A): 2 * MS, (CUST, UP_B): 5 * MS}
    ends = (CUST,), (UP_A, UP_B)
    return network(4, 10 * ticks, 400, *ends, mix=mix, routes_ns=routes_ns, split=split), start_ns


def _record(folder, sources, options, starts_ns):
    fill(folder, sources, options, [(each, each + TICK) for each in starts_ns])


def router(folder: Path, ticks=12, spike=(0.05, 0.3, 0.1), at=7, missing=(3,), split=0, paths=16):
    """The queue to upB fills from tick `at`, and drops these shares. `missing` go unrecorded."""
    mesh, start_ns = _traffic(ticks, split, paths)
    shares = np.zeros(ticks)
    shares[at : at + len(spike)] = spike
    share = shares[(mesh.entered_ns - start_ns) // TICK] * (mesh.exit == UP_B)
    queued_ns = np.sqrt(share) * np.random.default_rng(1).uniform(30 * MS, 60 * MS, len(share))
    mesh = replace(mesh, delay_ns=mesh.delay_ns + queued_ns.astype("i8")).losing(
        chance(mesh, share)
    )
    hops = [
        msgspec.structs.replace(hop, name=NAMES[number], peer_hop=None)
        for number, hop in mesh.hops(sample_rate=0.2).items()
        if number in NAMES
    ]
    sla = terms("X: loss under 0.1%\nX: loss under 5%\nX: 90% within 100 ms")
    starts_ns = [start_ns + tick * TICK for tick in range(ticks) if tick not in missing]
    options = Options(sla=sla, as_domain="X")
    _record(folder, list(map(mesh.observe, hops)), options, starts_ns)
    (folder / "origins").write_text("198.18.0.0/16\t64500\n198.19.0.0/16\t64501\n")
    source = Source(folder / "ledger.db", sla, "X", prefixes=folder / "origins")
    return Site(source, mesh, start_ns)


def disputed(folder: Path, name=HOSTILE):
    """The neighbour beyond upB, which has this name, gets fewer packets than X says it sent."""
    mesh, start_ns = _traffic(3, split=0.5)
    short = mesh.losing((mesh.exit == UP_B) & chance(mesh, 0.1))
    sources = [
        short.observe(msgspec.structs.replace(hop, domain=name, name=name))
        if number == UP_B + 10
        else mesh.observe(
            msgspec.structs.replace(hop, name=name if number == UP_B else NAMES.get(number))
        )
        for number, hop in mesh.hops().items()
    ]
    plan = topology(mesh)
    plan.domains[name] = plan.domains.pop(f"N{UP_B}")
    _record(
        folder,
        sources,
        Options(topology=plan),
        range(start_ns, start_ns + 3 * TICK, TICK),
    )
    with Ledger(folder / "ledger.db") as ledger:
        first = ledger.disputes()[0].id
        ledger.keep_evidence(first, b"signed batches")
    return Site(Source(folder / "ledger.db"), short, start_ns)


class Answer(HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.status, self.headers, self.body = response.status, response.headers, response.read()
        self.tags, self.words = [], ""
        self.feed(self.body.decode())

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, data):
        self.words += data

    def having(self, kind):
        return [each for _, each in self.tags if kind in each.get("class", "").split()]

    @property
    def links(self):
        return [each["href"] for name, each in self.tags if name == "a"]


def get(address, target="", method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    try:
        connection.request(method, "/" + target.removeprefix("./").split("#")[0], headers=headers)
        return Answer(connection.getresponse())
    finally:
        connection.close()
