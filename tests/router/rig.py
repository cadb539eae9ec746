"""A router on igb cards, between two hosts on igb cards, and agents on it.

    west ---- inlet [router] outlet ==== inlet east

The router's outlet is a card or an LACP bond of two, with or without a VLAN on top.
"""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
from typing import NamedTuple

import pyroute2.ethtool.ioctl  # noqa: F401  (so that no agent has to import it)
from support.live import DOMAINS, EAST, PEERS, WEST
from vpm.cli.agent import main
from vpm.lab import traffic
from vpm.lab.agents import Service
from vpm.lab.netns import wait_until
from vpm.services.agent import live  # noqa: F401  (nor this)

PATIENCE_S = 600
# Of 802.3ad's port state: in step with the partner, collecting and distributing.
_AGGREGATING = 0x38


class Shape(NamedTuple):
    bond: bool
    vlan: bool


SHAPES = {
    "card": Shape(bond=False, vlan=False),
    "bond": Shape(bond=True, vlan=False),
    "vlan-on-card": Shape(bond=False, vlan=True),
    "vlan-on-bond": Shape(bond=True, vlan=True),
}


def _free_card(mac):
    """Its name, once it is back from the namespace of the last check."""

    def find():
        links = json.loads(subprocess.check_output(["ip", "-json", "link"]))
        return {link.get("permaddr", link.get("address")): link["ifname"] for link in links}.get(
            mac
        )

    return wait_until(find, "an igb card; run these checks with ./dev test-router", PATIENCE_S)


class Router:
    def __init__(self, lab, folder, shape):
        self.folder = folder
        self.west, self.node, self.east = map(lab.node, ("west", "router", "east"))
        self.cards = []
        self._cable(0, self.west, self.node, "inlet")
        self.members = ["port1", "port2"] if shape.bond else ["port1"]
        for cable, name in enumerate(self.members, 1):
            self._cable(cable, self.node, self.east, name)
        self.trunk = "bond0" if shape.bond else "port1"
        if shape.bond:
            self._bond()
        for node, name in self.cards:
            node.ip("link", "set", name, "up")
        self.outlet = self.add_vlan(100) if shape.vlan else self.trunk

        self.join(self.west, "inlet", WEST, "198.18.0.2")
        self.join(self.east, self.outlet, EAST, "198.19.0.2")
        for host, gateway in ((self.west, "198.18.0.2"), (self.east, "198.19.0.2")):
            host.route("198.18.0.0/15", via=gateway)
            rule = f"type filter hook input priority 0; udp dport {traffic.PORT} counter name lab"
            host.nft(f"table ip t {{ counter lab {{}}; chain c {{ {rule}; }}; }}")
        self.node.route("198.19.128.0/17", via=EAST)
        traffic.sink(self.west)
        traffic.sink(self.east, "198.19.128.0/17")
        self.wait_for_links()

    def _cable(self, cable, left, right, name):
        for end, node in enumerate((left, right)):
            mac = f"02:00:00:00:{cable:02}:{end:02}"
            card = _free_card(mac)
            subprocess.run(["ip", "link", "set", card, "netns", node.name], check=True)
            node.ip("link", "set", card, "name", name, "address", mac, "mtu", 1500)
            self.cards.append((node, name))

    def _bond(self):
        for node in (self.node, self.east):
            lacp = ("mode", "802.3ad", "miimon", 100, "xmit_hash_policy", "layer2+3")
            node.ip("link", "add", "bond0", "up", "type", "bond", *lacp)
            for member in self.members:
                node.ip("link", "set", member, "master", "bond0")

    def add_vlan(self, tag):
        for node in (self.node, self.east):
            node.ip(
                "link", "add", f"vlan{tag}", "up", "link", self.trunk, "type", "vlan", "id", tag
            )
        return f"vlan{tag}"

    def join(self, host, interface, address, gateway):
        """Gives the host and the router addresses on the interface that has this name in both."""
        host.address(interface, f"{address}/24")
        self.node.address(interface, f"{gateway}/24")
        host.neighbour(interface, gateway, self.node.mac(interface))
        self.node.neighbour(interface, address, host.mac(interface))

    def wait_for_links(self):
        def ready(link):
            member = link.get("linkinfo", {}).get("info_slave_data")
            states = [
                member[f"ad_{side}_oper_port_state"] for side in ("actor", "partner") if member
            ]
            aggregating = all(state & _AGGREGATING == _AGGREGATING for state in states)
            return link["operstate"] == "UP" and aggregating

        for node, name in [*self.cards, (self.node, self.outlet), (self.east, self.outlet)]:
            wait_until(lambda: ready(node.link(name)), f"{name} to come up", PATIENCE_S)  # noqa: B023

    def carrier_changes(self):
        """For each of the router's interfaces, as the kernel counts them."""
        links = json.loads(self.node.ip("-json", "-statistics", "-statistics", "link"))
        return {link["ifname"]: link["stats64"]["tx"]["carrier_changes"] for link in links}

    def queues(self):
        return [self.node.qdisc(member) for member in self.members]

    def agent(self, hop, *flags):
        """HOPs 4 and 5 are the router's, and 6 is the eastern host's."""
        node = self.east if hop == 6 else self.node
        return Agent(node, "inlet" if hop == 4 else self.outlet, hop, self.folder, *flags)


def arrived(host):
    return host.counters()["lab"]


class _Fork(multiprocessing.get_context("fork").Process):
    def poll(self):
        return self.exitcode

    @property
    def returncode(self):
        return self.exitcode


class Agent(Service):
    """`vpm-agent`, ready to observe.

    It is forked from this process, since its imports are slow in an emulator.
    """

    def __init__(self, node, interface, hop, folder, *flags):
        self.node, self.port = node, 20_000 + hop
        self.store, self.log = folder / f"hop{hop}", folder / f"hop{hop}.log"
        words = [
            *("--iface", interface, "--hop-id", hop, "--domain", DOMAINS[hop]),
            *("--peer-hop", PEERS[hop], "--store", self.store),
            *("--listen", f"127.0.0.1:{self.port}", *flags),
        ]
        self.process = _Fork(target=self._run, args=(list(map(str, words)),))
        node.call(self.process.start)
        node.lab.defer(self._clean_up)
        wait_until(self.scrape, f"HOP {hop} to start", PATIENCE_S)

    def _run(self, words):
        with self.log.open("a", buffering=1) as log:
            os.dup2(log.fileno(), 2)
            sys.stdout = sys.stderr = log
            os._exit(main(words))

    def _clean_up(self):
        self.kill()
        print(self.log.read_text())

    def reload(self):
        done = self.metric("vpm_table_reloads_total", result="ok")
        os.kill(self.process.pid, signal.SIGHUP)
        self.wait_for("vpm_table_reloads_total", done + 1, result="ok")

    def wait_for(self, name, at_least, **labels):
        what = f"{name}{labels} to reach {at_least}"
        wait_until(lambda: self.metric(name, **labels) >= at_least, what, PATIENCE_S)

    def stop(self):
        self.process.terminate()
        self.process.join(PATIENCE_S)
        assert self.process.exitcode == 0

    def kill(self):
        self.process.kill()
        self.process.join()
