"""A router in a namespace, with both of its links leading to the generator's node."""

from vpm.lab.agents import Agent
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import Outlet
from vpm.lab.netns import Node

# Monitors watch this interface. Eastward packets enter by it, and westward ones leave by it.
WATCHED = "west"

_SIDES = {"west": "198.18", "east": "198.19"}
# No interface has it, so the stack drops such a frame as soon as the taps have seen it.
_NOBODY = "02:00:00:00:00:01"


class Router:
    def __init__(self, source: Node, name: str) -> None:
        self.node = node = source.lab.node(name)
        self._source, self._name = source, name
        for side, network in _SIDES.items():
            source.lab.veth(source, f"{name}-{side}", node, side)
            gateway = f"{network}.255.254"
            node.neighbour(side, gateway, _NOBODY)
            node.ip("route", "add", f"{network}.0.0/16", "via", gateway, "dev", side, "onlink")

    def outlet(self, side: str, *, forwarded: bool = True) -> Outlet:
        """An agent counts the frames that are not `forwarded` apart, as another host's."""
        mac = self.node.mac(side) if forwarded else _NOBODY
        return Outlet(f"{self._name}-{side}", mac, backwards=side != WATCHED)

    def discard(self) -> None:
        """Drops each packet from now on, once the monitors have seen it come in."""
        for network in _SIDES.values():
            self.node.ip("route", "replace", "blackhole", f"{network}.0.0/16")

    def delivered(self) -> int:
        """Frames that came out of the router, by the receiving interfaces' own counters."""
        links = (self._source.link(f"{self._name}-{side}") for side in _SIDES)
        return sum(link["stats64"]["rx"]["packets"] for link in links)

    def start_agent(self, bench: Bench, *flags: object) -> Agent:
        """With the defaults and the full table."""
        table, folder = bench.table.file, bench.folder()
        with pinned(bench.monitor_cpu):
            return Agent(self.node, WATCHED, 1, folder, "--prefixes", table, *flags)
