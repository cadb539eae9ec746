"""The paper's path, and what really happened on it.

    S 1 --- 2 L 3 --- 4 X 5 --- 6 N 7 --- 8 D

Each domain is one namespace, and each HOP an interface named after it. Receipts travel over a
separate network, so that only the test traffic crosses the HOPs.
"""

from dataclasses import dataclass

from vpm.lab import traffic
from vpm.lab.netns import Lab, LabError, Node, wait_until
from vpm.protocol.records import Array

HOPS = {"S": (1,), "L": (2, 3), "X": (4, 5), "N": (6, 7), "D": (8,)}
DOMAIN_OF = {hop: domain for domain, hops in HOPS.items() for hop in hops}
SOURCE_PREFIX = "198.18.1.0/24"
DESTINATION_PREFIX = "198.19.0.0/16"
TARGETS = ("198.19.1.1", "198.19.2.1", "198.19.3.1")

# X drains 8,000 packets a second. Each surge fills its queue, and each lull empties it.
_PAYLOAD_BYTES = 208
_X_RATE = "16mbit"
_X_QUEUE = "40ms"
_CYCLE = ((0.45, 10_500), (0.55, 6_500))


def peer_of(hop: int) -> int:
    return hop + 1 if hop % 2 else hop - 1


def interface(hop: int) -> str:
    return f"hop{hop}"


def exchange_address(domain: str) -> str:
    return f"198.18.255.{HOPS[domain][0]}"


@dataclass(frozen=True)
class Truth:
    """What packet captures at two HOPs saw."""

    packets: int
    lost: int
    delays_ms: Array


class Network:
    def __init__(self, lab: Lab) -> None:
        self.nodes = {domain: lab.node(domain) for domain in HOPS}
        for hop in (1, 3, 5, 7):
            near, far = self.node_of(hop), self.node_of(hop + 1)
            here, there = f"198.18.{hop}.1", f"198.18.{hop}.2"
            lab.connect(near, interface(hop), f"{here}/24", far, interface(hop + 1), f"{there}/24")
            near.route(DESTINATION_PREFIX, via=there)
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
        schedule = traffic.phases(*_CYCLE * seconds)
        return traffic.Sender(self.nodes["S"], TARGETS, schedule, size=_PAYLOAD_BYTES)

    def drops(self) -> int:
        return int(self.nodes["X"].qdisc(interface(5))["drops"])

    def truth(self) -> dict[tuple[int, int], Truth]:
        """Ends the captures once X's queue is empty. Keyed by each pair of neighbouring HOPs."""
        router = self.nodes["X"]
        wait_until(lambda: not router.qdisc(interface(5))["qlen"], "X's queue to empty")
        seen = {hop: tap.stop() for hop, tap in self._taps.items()}
        truth = {
            (hop, hop + 1): Truth(
                len(seen[hop]),
                len(seen[hop]) - len(seen[hop + 1]),
                traffic.delays_ms(seen[hop], seen[hop + 1]),
            )
            for hop in range(1, 8)
        }
        if (drops := self.drops()) != truth[4, 5].lost:
            raise LabError(
                f"X's queue dropped {drops} packets, but the captures saw {truth[4, 5].lost} go "
                "missing; try again on a less busy machine"
            )
        return truth
