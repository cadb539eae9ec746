"""Three nodes in a row, real agents on them, and readers of what the agents wrote."""

import json
import subprocess
from collections import Counter

from vpm.lab import traffic
from vpm.lab.agents import VPM, Agent
from vpm.lab.netns import wait_until
from vpm.store import open_source

WEST, EAST = "198.18.0.1", "198.19.0.1"
WEST6, EAST6 = "2001:db8:a::1", "2001:db8:b::1"
DOMAINS = {3: "L", 4: "X", 5: "X", 6: "N"}
PEERS = {3: 4, 4: 3, 5: 6, 6: 5}
# Wide, because a busy test machine can hold a packet on a link for a while. As by default, MaxDiff
# is within the tick window, so that links are balanced at ticks.
TUNING = ("--max-diff", "900ms", "--tick-window", "1s", "--sample-rate", "0.1")


class Line:
    """west 3 --- 4 router 5 --- 6 east. Each HOP is the interface `hopN`."""

    def __init__(self, lab, folder, *, ipv6=False):
        self.lab, self.folder = lab, folder
        self.west, self.router, self.east = (
            lab.node(name, ipv6=ipv6) for name in ("west", "router", "east")
        )
        self.nodes = {3: self.west, 4: self.router, 5: self.router, 6: self.east}
        self.wire_west()
        lab.connect(self.east, "hop6", f"{EAST}/24", self.router, "hop5", "198.19.0.2/24")
        self.east.route("198.18.0.0/16", via="198.19.0.2")
        self.router.route("198.19.0.0/16", via=EAST)
        traffic.sink(self.west)
        traffic.sink(self.east, "198.19.128.0/17")
        if ipv6:
            for hop, address in ((3, WEST6), (6, EAST6)):
                node, gateway, peer = self.nodes[hop], address[:-1] + "2", f"hop{PEERS[hop]}"
                node.address(f"hop{hop}", f"{address}/64")
                self.router.address(peer, f"{gateway}/64")
                node.neighbour(f"hop{hop}", gateway, self.router.mac(peer))
                self.router.neighbour(peer, address, node.mac(f"hop{hop}"))
                node.route("2001:db8::/32", via=gateway)

    def wire_west(self):
        self.lab.connect(self.west, "hop3", f"{WEST}/24", self.router, "hop4", "198.18.0.2/24")
        self.west.route("198.19.0.0/16", via="198.18.0.2")

    def start(self, hop, *flags):
        identity = ("--domain", DOMAINS[hop], "--peer-hop", PEERS[hop])
        return Agent(self.nodes[hop], f"hop{hop}", hop, self.folder, *identity, *TUNING, *flags)

    def agents(self, *hops, flags=()):
        agents = [self.start(hop, *flags) for hop in hops]
        for agent in agents:
            agent.wait_ready()
        return agents

    def send(self, packets, targets=EAST, rate_pps=20_000):
        return traffic.send(self.west, targets, packets, rate_pps)


def vpm(*words, node=None):
    command = node.command(*VPM, *words) if node else [*VPM, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def findings(*words):
    """What `vpm verify --json` prints. Nobody here lies, so nobody may be accused."""
    done = vpm("verify", *words, "--json")
    assert done.stdout, done.stderr
    found = json.loads(done.stdout)
    assert found["inconsistencies"] == []
    assert done.returncode == 0
    return found


def verify(*stores):
    """Each segment by its two HOPs."""
    return {(segment["from"], segment["to"]): segment for segment in findings(*stores)["segments"]}


def counted(store):
    """The packets in a store's aggregates, by destination prefix."""
    done = vpm("receipts", store, "--json")
    assert done.returncode == 0, done.stderr
    totals = Counter()
    for entry in json_lines(done.stdout):
        if entry["type"] == "aggregate":
            totals[entry["path"]["dst"]] += entry["packets"]
    return totals


def headers(store):
    return list(open_source(store).headers())


def gaps(store):
    return [gap for header in headers(store) for gap in header.gaps + header.link_gaps]


def wait_for_metric(service, name, at_least=1, **labels):
    wait_until(lambda: service.metric(name, **labels) >= at_least, f"{name} to reach {at_least}")


def wait_for_batch(agent):
    wait_for_metric(agent, "vpm_batches_total", agent.metric("vpm_batches_total") + 1)
