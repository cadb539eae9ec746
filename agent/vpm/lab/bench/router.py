"""A router in a namespace, with both of its links leading to the generator's node."""

from collections.abc import Iterator

from vpm.lab.agents import VPM_AGENT, Agent, Service
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.mix import ROUTER_MAC
from vpm.lab.bench.peers import Softflowd, open_collector
from vpm.lab.bench.table import LAB_PREFIXES
from vpm.lab.netns import Node

SIDES = ("west", "east")
# A single HOP is here. Eastward packets enter by it, and westward ones leave by it.
WATCHED = "west"

_GATEWAYS = {4: "198.19.255.254", 6: "fe80::1"}
# No interface has it, so the generator's node drops what the router forwards.
_NOBODY = "02:00:00:00:00:01"


def _routes() -> Iterator[str]:
    """The lower half of each prefix lies east, and the upper half west."""
    for prefix in LAB_PREFIXES:
        for half, side in zip(prefix.subnets(), reversed(SIDES), strict=True):
            yield f"route add {half} via {_GATEWAYS[prefix.version]} dev {side} onlink\n"


class Router:
    def __init__(self, source: Node, name: str) -> None:
        self.node = node = source.lab.node(name, ipv6=True)
        self._source, self._name, self._sides = source, name, list[str]()
        # So that it has said all that it will say before the frames are counted.
        node.sysctl("ipv6/conf/default/mldv2_unsolicited_report_interval", 1)
        # The generator's ends of the links.
        self.inlets = self._link("west"), self._link("east")
        node.run("ip", "-batch", "-", stdin="".join(_routes()))
        open_collector(node)
        self._spoken = self._received()

    def add_lane(self) -> tuple[str, str]:
        """Two more links, each of which leads only to the other. Returns the generator's ends."""
        west, east = (f"{side}{len(self._sides)}" for side in SIDES)
        inlets = self._link(west), self._link(east)
        for table, (entrance, outlet) in enumerate([(west, east), (east, west)], len(self._sides)):
            for version, gateway in _GATEWAYS.items():
                self.node.ip(f"-{version}", "rule", "add", "iif", entrance, "table", table)
                onward = "via", gateway, "dev", outlet, "onlink"
                self.node.ip(f"-{version}", "route", "add", "default", *onward, "table", table)
        return inlets

    def _link(self, side: str) -> str:
        self.node.lab.veth(self._source, inlet := f"{self._name}-{side}", self.node, side)
        self.node.ip("link", "set", "dev", side, "address", ROUTER_MAC)
        for gateway in _GATEWAYS.values():
            self.node.neighbour(side, gateway, _NOBODY)
        self._sides.append(side)
        return inlet

    def delivered(self) -> int:
        """Frames that came out of the router, by the receiving interfaces' own counters."""
        return self._received() - self._spoken

    def _received(self) -> int:
        return sum(self._source.link(name)["stats64"]["rx"]["packets"] for name in self.inlets)

    def start_agent(self, bench: Bench, ingress: str) -> Agent:
        """One HOP, with the defaults and the full table."""
        flags = "--prefixes", bench.table.file, "--ingress", ingress
        with pinned(bench.monitor_cpu):
            return Agent(self.node, WATCHED, 1, bench.folder(), *flags)

    def start_command(self, bench: Bench, ingress: str) -> Service:
        """The one-router command on every interface, with the defaults and the full table."""
        folder = bench.folder()
        flags: list[object] = [word for side in self._sides for word in ("--iface", side)]
        flags += ["--store", folder / "store", "--prefixes", bench.table.file, "--ingress", ingress]
        flags += bench.size([], quick=["--tick", "1s"])
        with pinned(bench.monitor_cpu):
            log = folder / "vpm-agent.log"
            return Service(self.node, log, *VPM_AGENT, *flags, metrics_flag="--listen")

    def start_softflowd(self, bench: Bench, side: str) -> Softflowd:
        with pinned(bench.monitor_cpu):
            return Softflowd(self.node, side, bench.folder())
