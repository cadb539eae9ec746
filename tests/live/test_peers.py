"""Twenty peers collect at once from a HOP whose agent is running."""

import asyncio
from contextlib import closing

import pytest
from support.live import EAST, counted, headers, json_lines, vpm, wait_for_metric
from vpm.exchange.client import Client
from vpm.exchange.home import Home
from vpm.exchange.keygen import keygen
from vpm.exchange.replica import Replica
from vpm.lab import traffic
from vpm.lab.agents import VPM, Service
from vpm.store import open_source

pytestmark = pytest.mark.kernel


def test_twenty_peers_collect_at_once_and_no_record_is_dropped(line):
    own = Home(line.folder / "X")
    card = keygen(own, "X", {4: line.folder / "hop4"}, "https://198.19.0.2:9478")
    peers = [Home(line.folder / f"P{number}") for number in range(20)]
    for peer in peers:
        own.add_peer(keygen(peer, peer.directory.name))
        peer.add_peer(card)
    own.grants_file.write_text(
        "".join(
            f'[[grant]]\npeer = "{peer.directory.name}"\nprefixes = ["198.18.0.0/24"]\n'
            for peer in peers
        )
    )
    server = Service(line.router, line.folder / "server.log", *VPM, "serve", "--dir", own.directory)
    [agent] = line.agents(4)
    server.wait_ready()
    targets = [EAST, *(f"198.19.{third}.1" for third in range(128, 227))]
    sender = traffic.Sender(line.west, targets, traffic.steady(3_000_000, 30_000))

    async def collect(peer, until):
        with closing(Replica(Client(peer.load()), 4)) as replica:
            while await replica.pull() or not until(replica):
                await asyncio.sleep(0.1)

    async def all_collect(until):
        async with asyncio.timeout(90):
            await asyncio.gather(*(collect(peer, until) for peer in peers))

    wait_for_metric(agent, "vpm_samples_total")
    line.east.call(asyncio.run, all_collect(lambda replica: replica.batches >= 2))
    assert sender.running
    sent = len(sender.stop())
    assert agent.metric("vpm_records_dropped_total") == 0
    agent.stop()
    line.east.call(asyncio.run, all_collect(lambda replica: True))

    assert counted(agent.store).total() == counted(peers[0].collected(4)).total() == sent
    assert all(each.end_ns - each.start_ns <= 10 * 10**9 for each in headers(agent.store))
    original = [batch.leaves for batch in open_source(agent.store).batches()]
    for peer in peers:
        assert [batch.leaves for batch in open_source(peer.collected(4)).batches()] == original

    flags = ("--json", "--dir", peers[0].directory, "--store", line.folder / "unused")
    checks = json_lines(vpm("doctor", *flags, node=line.east).stdout)
    assert [check["state"] for check in checks if check["name"] == "peers"] == ["ok"]
