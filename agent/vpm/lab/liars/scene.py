"""The paper's domain X between its neighbours, and what a liar in X can see and do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Any

import msgspec
import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.liars.crowd import DOMAINS, LINKS, Crowd, with_siblings
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop, MarkerRule, MemorySource
from vpm.protocol.records import Array, Direction
from vpm.verify.options import Options, Topology

LINK_NS = MS // 2
# What a packet takes through a domain with no queue.
TRANSIT_NS = MS


class Layout(StrEnum):
    """Where the path that is lied about runs."""

    FORMAT_1 = "format 1"
    LINE = "line"
    # X has a second entrance and a second exit, and the mix crosses it by all four HOPs.
    MESH = "mesh"
    # Half of the path's flows leave by that second exit, which tells the truth.
    SPLIT = "split"

    @property
    def meshed(self) -> bool:
        return self in (Layout.MESH, Layout.SPLIT)


@dataclass(frozen=True)
class Setting:
    seconds: int = 20
    rate_pps: int = 10_000
    # The share of the time, in the middle, for which X is congested.
    bad_share: float = 1.0
    neighbour_rate: float = 0.01
    max_diff_ms: int = 5
    markers: MarkerRule = "window"
    aggregate_size: int = 10_000


@dataclass(frozen=True)
class Domain:
    """All that a liar has: its own traffic and HOPs, and what its neighbours declare."""

    entered: Stream
    left: Stream
    ingress: Hop
    egress: Hop
    period: tuple[int, int]
    congested: tuple[int, int]
    neighbour_rate: float
    # What left by another exit than `egress`.
    aside: Stream

    def report_in(self, stream: Stream | None = None, **options: Any) -> MemorySource:
        return _report(stream or self.entered, self.ingress, self.period, **options)

    def report_out(self, stream: Stream | None = None, **options: Any) -> MemorySource:
        return _report(stream or self.left, self.egress, self.period, **options)

    def retuned(self, **tuning: Any) -> "Domain":
        ingress, egress = (
            msgspec.structs.replace(hop, **tuning) for hop in (self.ingress, self.egress)
        )
        return replace(self, ingress=ingress, egress=egress)

    @cached_property
    def honest(self) -> tuple[MemorySource, MemorySource]:
        return self.report_in(), self.report_out()

    @cached_property
    def dropped(self) -> Array:
        """The places in `entered` of the packets that did not leave."""
        gone = np.ones(len(self.entered), bool)
        for stream in self.left, self.aside:
            gone[stream.places_in(self.entered)] = False
        return np.flatnonzero(gone)

    @cached_property
    def delays_ns(self) -> Array:
        """Of each packet of `left`."""
        return np.asarray(
            self.left.time_ns - self.entered.time_ns[self.left.places_in(self.entered)]
        )


@dataclass(frozen=True)
class Conduct:
    """How X departs from honesty. An honest agent reports what is not given here."""

    ingress: MemorySource | None = None
    egress: MemorySource | None = None
    # The traffic that really passed, if X meddled with it.
    entered: Stream | None = None
    left: Stream | None = None
    # What N agrees to say that it received, and whether it also claims to have passed that on.
    accomplice: Stream | None = None
    passed_on: bool = False
    # The receipts of a HOP that does not exist, and the prefixes that X says are its own.
    invented: MemorySource | None = None
    prefixes: tuple[IPv4Network | IPv6Network, ...] = ()


Lie = Callable[[Generator, Domain, float], Conduct]


class Scene:
    """One period of traffic, in which any number of lies can be tried."""

    def __init__(self, rng: Generator, setting: Setting, layout: Layout = Layout.FORMAT_1) -> None:
        self.layout = layout
        tuning: dict[str, Any] = {
            "max_diff_ns": setting.max_diff_ms * MS,
            "markers": setting.markers,
            "aggregate_size": setting.aggregate_size,
            "tick_ns": 0 if layout is Layout.FORMAT_1 else DEFAULT_TICK_NS,
        }
        hops = sim.chain(**tuning)
        if layout.meshed:
            hops[3:5] = map(with_siblings, hops[3:5])
        self._hops = {
            hop.hop_id: msgspec.structs.replace(hop, sample_rate=setting.neighbour_rate)
            for hop in hops
        }
        length = setting.seconds * SECOND
        start = START_NS + round(length * (1 - setting.bad_share) / 2)
        congested = start, start + round(length * setting.bad_share)
        entered = sim.generate(rng, setting.seconds, setting.rate_pps)
        period = START_NS - 5 * SECOND, START_NS + length + 10 * SECOND
        left = _carry(rng, entered, congested)
        self._jitter = rng.integers(1 << 32)
        # The path has so many flows that each packet's exit is as good as a toss of a coin.
        by_side = rng.random(len(left)) < 0.5 * (layout is Layout.SPLIT)
        left, aside = left.keep(~by_side), left.keep(by_side)
        self.domain = Domain(
            entered, left, hops[3], hops[4], period, congested, setting.neighbour_rate, aside
        )
        self._crowd = None
        if layout.meshed:
            self._crowd = Crowd(rng, setting.seconds, period, aside, setting.neighbour_rate, tuning)
        self._before, self._after = self._neighbour(3, entered), self._neighbour(6, left)

    def _neighbour(self, hop_id: int, at_border: Stream) -> MemorySource:
        """What one of the other HOPs reports, given the traffic at X's border on its side."""
        beyond_ns = {3: -LINK_NS - 50_000, 6: LINK_NS, 7: LINK_NS + TRANSIT_NS}
        stream = sim.delay(
            np.random.default_rng(self._jitter),
            at_border,
            beyond_ns.get(hop_id, 2 * LINK_NS + TRANSIT_NS),
            50_000,
        )
        return _report(stream, self._hops[hop_id], self.domain.period)

    def receipts(self, conduct: Conduct) -> list[MemorySource]:
        sources = self._line(conduct)
        if self._crowd:
            sources = self._crowd.join(sources)
        return [*sources[:3], *filter(None, [conduct.invented]), *sources[3:]]

    def options(self, conduct: Conduct) -> Options:
        """A line needs no topology but to declare prefixes. One lists what X says that it has."""
        if not (self._crowd or conduct.prefixes):
            return Options()
        domains = {"L": (3,), "X": (4, 5), "N": (6, 7), "D": (8,)} | (
            DOMAINS if self._crowd else {}
        )
        if conduct.invented:
            domains["X"] += (conduct.invented.held[0].header.hop.hop_id,)
        links = (3, 4), (5, 6), (7, 8), *(LINKS if self._crowd else ())
        return Options(topology=Topology(domains, links, prefixes={"X": conduct.prefixes}))

    def _line(self, conduct: Conduct) -> list[MemorySource]:
        """From HOP 3 to HOP 6, or to HOP 8 if N takes part."""
        domain, entered, left = self.domain, conduct.entered, conduct.left
        sources = [
            self._neighbour(3, entered) if entered else self._before,
            conduct.ingress or (domain.report_in(entered) if entered else domain.honest[0]),
            conduct.egress or (domain.report_out(left) if left else domain.honest[1]),
        ]
        if story := conduct.accomplice:
            real = left or domain.left
            told = {6: story, 7: story if conduct.passed_on else real, 8: real}
            return sources + [self._neighbour(hop_id, stream) for hop_id, stream in told.items()]
        return [*sources, self._neighbour(6, left) if left else self._after]


def merged(streams: Sequence[Stream]) -> Stream:
    whole = Stream(
        np.concatenate([stream.records for stream in streams]),
        np.concatenate([stream.serial for stream in streams]),
    )
    return whole.at(whole.time_ns)


def _carry(rng: Generator, entered: Stream, congested: tuple[int, int]) -> Stream:
    bad = (entered.time_ns >= congested[0]) & (entered.time_ns < congested[1])
    calm = sim.delay(rng, entered.keep(~bad), TRANSIT_NS, 50_000)
    return merged([calm, sim.Bottleneck().carry(rng, entered.keep(bad))])


def _report(stream: Stream, hop: Hop, period: tuple[int, int], **options: Any) -> MemorySource:
    direction = Direction.OUT if hop.hop_id % 2 else Direction.IN
    return sim.observe(stream, hop, direction=direction, period=period, **options)
