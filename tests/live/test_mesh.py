"""Domains that share their load among several HOPs, against their queues' own counters."""

import itertools
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest
from support.live import TUNING, findings
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Service, stop_together
from vpm.lab.netns import wait_until

pytestmark = pytest.mark.kernel

WEST, EAST = "198.18.0.0/20", "198.19.128.0/20"
SOURCE = "198.18.0.1"
# Bits of the kernel's fib_multipath_hash_fields.
SOURCE_ADDRESS, TARGET_ADDRESS, PROTOCOL, SOURCE_PORT, TARGET_PORT = 1, 2, 4, 16, 32


def hosts(third):
    return [f"198.19.{third}.{host}" for host in range(1, 65)]


class Network:
    """A host at each end, and routers of the domain X between them. HOP N is the interface hopN."""

    def __init__(self, lab, folder):
        self.lab, self.folder = lab, folder
        self.west, self.east = lab.node("west"), lab.node("east")
        traffic.sink(self.west, WEST)
        traffic.sink(self.east, EAST)
        self._subnets = itertools.count()
        self._far_end, self._hops, self._agents = {}, {}, []

    def join(self, a, a_name, b, b_name):
        subnet = f"198.19.{next(self._subnets)}"
        self.lab.connect(a, a_name, f"{subnet}.1/24", b, b_name, f"{subnet}.2/24")
        self._far_end |= {(a, a_name): f"{subnet}.2", (b, b_name): f"{subnet}.1"}

    def border(self, router, hop, host):
        """The host's HOP is ten above the router's."""
        self.join(router, f"hop{hop}", host, f"hop{hop + 10}")
        self._hops.setdefault(router, {})[hop] = hop + 10
        self._hops.setdefault(host, {})[hop + 10] = hop
        chain = f"type filter hook prerouting priority 0; iifname hop{hop} counter name hop{hop}"
        router.nft(f"table ip t {{ counter hop{hop} {{}}; chain c{hop} {{ {chain}; }}; }}")

    def route(self, node, prefix, *interfaces):
        ways = [("nexthop", "via", self._far_end[node, name]) for name in interfaces]
        node.ip("route", "add", prefix, *itertools.chain(*ways))

    def observe(self, domains):
        """One agent on each of these nodes, for all its HOPs."""
        for node, domain in domains.items():
            hops = self._hops[node]
            store = self.folder if len(hops) > 1 else self.folder / f"hop-{min(hops)}"
            flags = ["--store", store, *(("--domain", domain) if domain else ())]
            for hop, peer in hops.items():
                flags += ["--iface", f"hop{hop}", "--hop-id", hop, "--peer-hop", peer]
            for other in domains.keys() - {node}:
                for hop in self._hops[other] if domains[other] == domain else ():
                    flags += ["--sibling", hop]
            flags += ["--tick", "1s", *TUNING]
            log = self.folder / f"{node.name}.log"
            self._agents.append(Service(node, log, *VPM_AGENT, *flags, metrics_flag="--listen"))
        for agent in self._agents:
            agent.wait_ready()

    def send(self, targets, packets, rate_pps):
        schedule = traffic.steady(packets, rate_pps)
        return traffic.Sender(self.west, targets, schedule, size=500, source=SOURCE)

    def stop(self):
        """Packets within max_diff of a HOP's stop are not compared."""
        time.sleep(1.2)
        stop_together(*self._agents)

    def verify(self, *hops, flags=()):
        return findings(*(self.folder / f"hop-{hop}" for hop in hops), *flags)


@pytest.fixture
def network(lab, tmp_path):
    return Network(lab, tmp_path)


def share_by(node, fields):
    """Routers that all hashed the same fields would all make the same choice."""
    node.sysctl("ipv4/fib_multipath_hash_policy", 3)
    node.sysctl("ipv4/fib_multipath_hash_fields", fields)


def narrow(node, interface, rate):
    """With a burst of one frame the queue cuts super-packets up, so its drops count segments."""
    node.tbf(interface, rate, latency="60ms", burst="1550")
    return node, interface


def drops_once_drained(*queues):
    def read():
        return [node.qdisc(interface) for node, interface in queues]

    wait_until(lambda: not any(queue["qlen"] for queue in read()), "the queues to drain")
    return [queue["drops"] for queue in read()]


def transfer(network, targets, size):
    """Over TCP, to all the targets at once. Returns when the last packet has been sent."""

    def upload(client):
        client.sendall(bytes(size))
        client.shutdown(socket.SHUT_WR)

    def download(accepted):
        return sum(map(len, iter(lambda: accepted.recv(1 << 20), b"")))

    with ExitStack() as sockets, ThreadPoolExecutor(2 * len(targets)) as pool:
        server = sockets.enter_context(network.east.call(socket.create_server, ("", 5001)))
        ends = []
        for target in targets:
            client = network.west.call(socket.create_connection, (target, 5001), 60, (SOURCE, 0))
            ends.append((sockets.enter_context(client), sockets.enter_context(server.accept()[0])))
        uploads = [pool.submit(upload, client) for client, _ in ends]
        assert set(pool.map(download, [accepted for _, accepted in ends])) == {size}
        for each in uploads:
            each.result()
    still_open = ("ss", "-Htn", "exclude", "time-wait", "exclude", "listening")
    ends = network.west, network.east
    wait_until(lambda: not any(host.run(*still_open) for host in ends), "TCP to close")


def figures(measured):
    return measured["packets"], measured["lost"], measured["unverifiable_packets"]


def next_tick():
    """Waits for it, and returns it in seconds."""
    tick = int(time.time()) + 1
    time.sleep(max(0, tick - time.time()))
    return tick


def test_three_routers_with_ecmp_lose_what_their_queues_drop_and_only_then(network):
    """
    west -- 1 [a] ------ [c] 6 -- east
               |        /
    west -- 2 [b] -----'
               '-------------- 5 -- east

    The queue from a to c and that of HOP 5 are narrow.
    """
    west, east = network.west, network.east
    a, b, c = routers = [network.lab.node(name) for name in "abc"]
    for router, hop, host in (a, 1, west), (b, 2, west), (b, 5, east), (c, 6, east):
        network.border(router, hop, host)
    for (one, its_name), (other, name) in itertools.combinations(
        zip(routers, "abc", strict=True), 2
    ):
        network.join(one, f"to-{name}", other, f"to-{its_name}")
    for node, fields, eastward, westward in (
        (west, TARGET_ADDRESS | SOURCE_PORT, ("hop11", "hop12"), ()),
        (a, TARGET_ADDRESS | SOURCE_PORT | PROTOCOL, ("to-b", "to-c"), ("hop1",)),
        (b, TARGET_ADDRESS | SOURCE_PORT | TARGET_PORT, ("hop5", "to-c"), ("hop2",)),
        (c, SOURCE_ADDRESS | TARGET_PORT | PROTOCOL, ("hop6",), ("to-a", "to-b")),
        (east, SOURCE_ADDRESS | TARGET_PORT, (), ("hop15", "hop16")),
    ):
        share_by(node, fields)
        for prefix, interfaces in (EAST, eastward), (WEST, westward):
            if interfaces:
                network.route(node, prefix, *interfaces)
    queues = narrow(a, "to-c", "3mbit"), narrow(b, "hop5", "4mbit")
    network.observe({west: "L", a: "X", b: "X", c: "X", east: "N"})

    targets = hosts(128) + hosts(129)
    trickle = network.send(targets, 60_000, 200)
    time.sleep(2)
    began = next_tick()
    assert drops_once_drained(*queues) == [0, 0]
    flood = network.send(targets, 12_000, 8000)
    transfer(network, targets[::8], 60_000)
    flood.wait()
    drops, ended = drops_once_drained(*queues), next_tick()
    time.sleep(2)
    trickle.stop()
    assert drops_once_drained(*queues) == drops
    network.stop()
    assert min(drops) > 0
    arrivals = [count for router in routers for count in router.counters().values()]
    assert min(arrivals) > 0

    found = network.verify(6, 11, 2, 15, 1, 12, 16, 5)
    [domain] = (each for each in found["domains"] if each["domain"] == "X")
    assert figures(domain) == (sum(arrivals), sum(drops), 0)
    assert figures(domain["confirmed"]) == figures(domain)
    assert domain["verified"]
    inside = {(each["from"], each["to"]) for each in found["segments"] if each["domain"] == "X"}
    assert inside >= set(itertools.product((1, 2), (5, 6)))
    assert all(each["lost"] == 0 for each in found["segments"] if each["kind"] == "link")

    before = [each for each in domain["intervals"] if each["end_ns"] <= began * 10**9]
    after = [each for each in domain["intervals"] if each["start_ns"] >= ended * 10**9]
    for quiet in before, after:
        assert sum(each["packets"] for each in quiet) > 0
        assert {each["lost"] for each in quiet} == {0}
    since, until = (datetime.fromtimestamp(tick, UTC).isoformat() for tick in (began, ended))
    [meanwhile] = network.verify(1, 2, 5, 6, flags=("--since", since, "--until", until))["domains"]
    assert meanwhile["lost"] == sum(drops)
    [without_c] = network.verify(1, 2, 5)["domains"]
    assert without_c["lost"] == 0
    assert [each["reason"] for each in without_c["reasons"]] == ["other-exit"]


@pytest.fixture
def router(network):
    """With the entrance 1, and the exits 5 and 6."""
    router = network.lab.node("router")
    for hop, host in (1, network.west), (5, network.east), (6, network.east):
        network.border(router, hop, host)
    network.route(network.west, EAST, "hop11")
    network.route(router, WEST, "hop1")
    return router


def test_a_prefix_shared_by_two_upstreams_needs_both_stores(network, router):
    share_by(router, TARGET_ADDRESS | SOURCE_PORT)
    network.route(router, "198.19.128.0/24", "hop5", "hop6")
    queue = narrow(router, "hop6", "2mbit")
    network.observe({router: "X"})
    sent = len(network.send(hosts(128), 12_000, 4000).wait())
    [dropped] = drops_once_drained(queue)
    network.stop()
    assert dropped > 0
    assert router.link("hop5")["stats64"]["tx"]["packets"] > 0

    [domain] = network.verify(1, 5, 6)["domains"]
    assert figures(domain) == (sent, dropped, 0)
    assert domain["shared"] == [{"from": [1], "to": [5, 6], "packets": sent, "lost": dropped}]
    for given in 5, 6:
        found = network.verify(1, given)
        [domain] = found["domains"]
        assert (domain["verdict"], *figures(domain)) == ("unverifiable", 0, 0, sent)
        assert all(each["lost"] == each["shared_lost"] == 0 for each in found["segments"])
        assert [each["reason"] for each in domain["reasons"]] == ["other-exit"]


def test_three_stores_of_one_router_give_every_pair_worst_first(network, router):
    network.route(router, "198.19.128.0/24", "hop5")
    network.route(router, "198.19.129.0/24", "hop6")
    network.route(network.east, WEST, "hop15")
    queues = narrow(router, "hop5", "6mbit"), narrow(router, "hop6", "1mbit")
    network.observe({router: None})
    senders = [
        network.send(hosts(128), 6000, 3000),
        network.send(hosts(129), 6000, 3000),
        traffic.Sender(network.east, SOURCE, traffic.steady(1000, 500), source="198.19.128.1"),
    ]
    sent = [len(sender.wait()) for sender in senders]
    drops = drops_once_drained(*queues)
    network.stop()
    assert 0 < drops[0] < drops[1]

    for order in (1, 5, 6), (5, 6, 1), (6, 1, 5):
        found = network.verify(*order)
        assert [(each["from"], each["to"], *figures(each)) for each in found["segments"]] == [
            (1, 6, sent[1], drops[1], 0),
            (1, 5, sent[0], drops[0], 0),
            (5, 1, sent[2], 0, 0),
        ]
        assert [figures(each) for each in found["domains"]] == [(sum(sent), sum(drops), 0)]
