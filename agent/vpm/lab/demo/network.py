"""The paper's path with a second exit from X, and what really happened on it.

    S 1 --- 2 L 3 --- 4 X 5 --- 6 N 7 --- 8 D
                          9 -- 10

Each domain is one namespace, and each HOP an interface. Receipts travel over a
separate network, so that only the test traffic crosses the HOPs.
"""

from dataclasses import dataclass

import numpy as np

from vpm.lab import traffic
from vpm.lab.netns import Lab, LabError, Node, wait_until
from vpm.protocol.records import Array

HOPS = {"S": (1,), "L": (2, 3), "X": (4, 5, 9), "N": (6, 7, 10), "D": (8,)}
DOMAIN_OF = {hop: domain for domain, hops in HOPS.items() for hop in hops}
SOURCE_PREFIX = "198.18.1.0/24"
DESTINATION_PREFIX = "198.19.0.0/16"
TARGETS = ("198.19.1.1", "198.19.2.1", "198.19.3.1")

# The traffic that takes X's second exit, which has no queue.
DETOUR_PREFIX = "198.19.3.0/24"
PAIRS = (*((hop, hop + 1) for hop in (1, 2, 3, 4, 5, 6, 7, 9)), (4, 9), (10, 7))

# HOP 5 drains 2,000 packets a second, and gets two thirds of the traffic. Each surge fills its
# queue, and each lull empties it.
_PAYLOAD_BYTES = 208
_X_RATE = "4mbit"
_X_QUEUE = "40ms"
_CALM = ((1.0, 1_200),)
_SURGE = ((0.7, 6_000), (0.3, 1_200))


def peer_of(hop: int) -> int:
    return hop + 1 if hop % 2 else hop - 1


def interface(hop: int) -> str:
    """Also what reports call the HOP."""
    return ("east" if hop % 2 else "west") + "2" * (hop > 8)


def exchange_address(domain: str) -> str:
    return f"198.18.255.{HOPS[domain][0]}"


@dataclass(frozen=True)
class Truth:
    """What packet captures at two HOPs saw."""

    packets: int
    delays_ms: Array
    # When each packet that was lost had entered.
    lost_ns: Array

    @property
    def lost(self) -> int:
        return len(self.lost_ns)


class Network:
    def __init__(self, lab: Lab) -> None:
        self.nodes = {domain: lab.node(domain) for domain in HOPS}
        for hop in (1, 3, 5, 7, 9):
            near, far = self.node_of(hop), self.node_of(hop + 1)
            here, there = f"198.18.{hop}.1", f"198.18.{hop}.2"
            lab.connect(near, interface(hop), f"{here}/24", far, interface(hop + 1), f"{there}/24")
            near.route(DETOUR_PREFIX if hop == 9 else DESTINATION_PREFIX, via=there)
        traffic.sink(self.nodes["D"], DESTINATION_PREFIX)
        self.nodes["X"].tbf(interface(5), _X_RATE, _X_QUEUE)

        switch = lab.node("exchange")
        for domain, node in self.nodes.items():
            lab.veth(node, "exchange", switch, f"to{domain}")
            node.address("exchange", f"{exchange_address(domain)}/24")
        switch.bridge("switch", *(f"to{domain}" for domain in HOPS))

    def node_of(self, hop: int) -> Node:
        return self.nodes[DOMAIN_OF[hop]]

    def start_traffic(self, seconds: int) -> traffic.Sender:
        self._taps = {hop: traffic.Tap(self.node_of(hop), interface(hop)) for hop in DOMAIN_OF}
        calm = seconds // 4
        schedule = traffic.phases(*_CALM * calm, *_SURGE * (seconds - 2 * calm), *_CALM * calm)
        return traffic.Sender(self.nodes["S"], TARGETS, schedule, size=_PAYLOAD_BYTES)

    def drops(self) -> int:
        return int(self.nodes["X"].qdisc(interface(5))["drops"])

    def truth(self) -> dict[tuple[int, int], Truth]:
        """Ends the captures once X's queue is empty. Keyed by each pair of neighbouring HOPs."""
        router = self.nodes["X"]
        wait_until(lambda: not router.qdisc(interface(5))["qlen"], "X's queue to empty")
        seen = {hop: tap.stop() for hop, tap in self._taps.items()}
        truth = {}
        for start, end in PAIRS:
            entered, left = seen[start], seen[end]
            if start == 4:
                detoured = np.isin(entered["serial"], seen[9]["serial"])
                entered = entered[detoured == (end == 9)]
            lost_ns = entered["time_ns"][~np.isin(entered["serial"], left["serial"])]
            truth[start, end] = Truth(len(entered), traffic.delays_ms(entered, left), lost_ns)
        if (drops := self.drops()) != truth[4, 5].lost:
            raise LabError(
                f"X's queue dropped {drops} packets, but the captures saw {truth[4, 5].lost} go "
                "missing; try again on a less busy machine"
            )
        return truth
