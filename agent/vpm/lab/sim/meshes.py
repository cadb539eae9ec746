"""Domain X with many HOPs, a neighbour across each link, and the log of what each packet did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from vpm.lab.sim.flows import Traffic
from vpm.lab.sim.hops import QUIET_NS, Period, observe
from vpm.lab.sim.stream import MS, Stream
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop, MemorySource
from vpm.protocol.records import Array, Direction

# X's HOPs are below this, and the HOP across the link from n is n + ACROSS.
ACROSS = 10
# In place of the entrance of a packet that X sent, or of the exit of one that it was sent.
INSIDE = 0
_LINK_NS = MS // 5


@dataclass(frozen=True)
class Mesh:
    """A row for each packet, in order of entry. Times are on the true clock."""

    own_hops: tuple[int, ...]
    traffic: Traffic
    entrance: Array
    # The HOP that it was bound for, and how long it took or would have taken to get there.
    exit: Array
    delay_ns: Array
    lost: Array

    @property
    def records(self) -> Array:
        return self.traffic.stream.records

    @property
    def entered_ns(self) -> Array:
        return self.traffic.stream.time_ns

    @property
    def transit(self) -> Array:
        return np.asarray((self.entrance != INSIDE) & (self.exit != INSIDE))

    def losing(self, lost: Array) -> "Mesh":
        return replace(self, lost=self.lost | lost)

    def during(self, period: Period) -> Array:
        return np.asarray((period[0] <= self.entered_ns) & (self.entered_ns < period[1]))

    def seen(self, hop_id: int) -> dict[Direction, Stream]:
        """What passes one of X's HOPs or a neighbour's. A link reorders a little."""
        own, stream = hop_id % ACROSS, self.traffic.stream
        entering = stream.keep(self.entrance == own)
        leaving = stream.keep((self.exit == own) & ~self.lost)
        left_ns = leaving.time_ns + self.delay_ns[leaving.serial]
        if hop_id == own:
            return {Direction.IN: entering, Direction.OUT: leaving.at(left_ns)}
        return {
            Direction.IN: leaving.at(left_ns + _link_ns(leaving)),
            Direction.OUT: entering.at(entering.time_ns - _link_ns(entering)),
        }

    def hops(self, **tuning: Any) -> dict[int, Hop]:
        """X's HOPs, and then their neighbours, each the only HOP of its domain."""
        tuning = {"tick_ns": DEFAULT_TICK_NS} | tuning
        hops = [
            Hop(
                hop_id=own,
                domain="X",
                peer_hop=own + ACROSS,
                siblings=tuple(other for other in self.own_hops if other != own),
                **tuning,
            )
            for own in self.own_hops
        ]
        hops += [
            Hop(hop_id=own + ACROSS, domain=f"N{own}", peer_hop=own, **tuning)
            for own in self.own_hops
        ]
        return {hop.hop_id: hop for hop in hops}

    @property
    def period(self) -> Period:
        """From a quiet time before the tick that precedes the traffic, to one after it."""
        first_ns, last_ns = int(self.entered_ns[0]), int((self.entered_ns + self.delay_ns).max())
        return (
            first_ns - first_ns % DEFAULT_TICK_NS - QUIET_NS,
            last_ns + -last_ns % DEFAULT_TICK_NS + QUIET_NS,
        )

    def observe(self, hop: Hop, *, clock_ns: int = 0, **options: Any) -> MemorySource:
        """The receipts of a HOP whose clock is this far ahead. The options are `sim.observe`'s."""
        seen = {way: stream.shift(clock_ns) for way, stream in self.seen(hop.hop_id).items()}
        options.setdefault("period", self.period)
        return observe(seen, hop, **options)


def _link_ns(stream: Stream) -> Array:
    """From the digest's low bits, which are in no id, so that every call gives the same."""
    return np.asarray(_LINK_NS + (stream.digest & np.uint64(0xFFFF)).astype("i8"))


def share(rng: Generator, traffic: Traffic, hops: Sequence[int], split: float = 1.0) -> Array:
    """One of the HOPs for each packet: by flow on `split` of the paths, and else by path."""
    paths, flows = traffic.path.max() + 1, traffic.flow.max() + 1
    by_flow, by_path = rng.choice(hops, flows)[traffic.flow], rng.choice(hops, paths)[traffic.path]
    return np.asarray(np.where((rng.random(paths) < split)[traffic.path], by_flow, by_path))


def mesh(
    rng: Generator,
    traffic: Traffic,
    entrances: Sequence[int] = (1, 2),
    exits: Sequence[int] = (5, 6, 7),
    *,
    split: float = 1.0,
    routes_ns: Mapping[tuple[int, int], int] | None = None,
    jitter_ns: int = MS,
    loss: float = 0.0,
) -> Mesh:
    """Carries traffic through X. Reverse traffic enters by the exits, and leaves by the entrances.

    `routes_ns` has the delay between an entrance and an exit, by default from 8 to 30 ms.
    """
    own_hops = tuple(sorted({*entrances, *exits}))
    if not INSIDE < own_hops[0] <= own_hops[-1] < ACROSS:
        raise ValueError(f"X's HOPs must be from 1 to {ACROSS - 1}")
    near, far = share(rng, traffic, entrances, split), share(rng, traffic, exits, split)
    routes = rng.integers(8 * MS, 30 * MS, (ACROSS, ACROSS))
    for pair, delay_ns in (routes_ns or {}).items():
        routes[pair] = delay_ns
    return Mesh(
        own_hops,
        traffic,
        np.where(traffic.reverse, far, near),
        np.where(traffic.reverse, near, far),
        routes[near, far] + rng.integers(0, jitter_ns + 1, len(near)),
        rng.random(len(near)) < loss,
    )
