"""The rest of a liar's mesh: two more HOPs, their neighbours, and traffic that is told truly.

Paths do not affect each other's receipts. So a liar forges those of its one path alone, and the
other paths' leaves are then put into the same batches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.sim import ACROSS, MS, Stream
from vpm.lab.sim.hops import Period
from vpm.protocol.batch import Hop, MemorySource
from vpm.protocol.records import Direction

SIDE_ENTRANCE, SIDE_EXIT = 2, 9
X_HOPS = (SIDE_ENTRANCE, 4, 5, SIDE_EXIT)
LINKS = tuple((hop, hop + ACROSS) for hop in (SIDE_ENTRANCE, SIDE_EXIT))
DOMAINS = {"X": X_HOPS} | {f"N{near}": (far,) for near, far in LINKS}

_RATE_PPS = 500
# For a HOP of the line: the HOP of the mesh whose traffic it sees, which way, and how much later.
_IN_MESH = {
    3: (4 + ACROSS, Direction.OUT, 0),
    4: (4, Direction.IN, 0),
    5: (5, Direction.OUT, 0),
    6: (5 + ACROSS, Direction.IN, 0),
    7: (5 + ACROSS, Direction.IN, MS),
    8: (5 + ACROSS, Direction.IN, 3 * MS // 2),
}


def with_siblings(hop: Hop) -> Hop:
    siblings = tuple(other for other in X_HOPS if other != hop.hop_id)
    return msgspec.structs.replace(hop, inner_hop=None, siblings=siblings)


class Crowd:
    def __init__(
        self,
        rng: Generator,
        seconds: int,
        period: Period,
        aside: Stream,
        neighbour_rate: float,
        tuning: Mapping[str, Any],
    ) -> None:
        """`aside` is the part of the liar's path that leaves by the side exit."""
        # Few enough paths that none of them is the liar's.
        traffic = sim.mix(rng, seconds, _RATE_PPS, paths=1000)
        routes_ns = {(near, far): MS for near in X_HOPS[:2] for far in X_HOPS[2:]}
        self._mesh = sim.mesh(rng, traffic, X_HOPS[:2], X_HOPS[2:], routes_ns=routes_ns)
        self._period = period
        self._observed: dict[tuple[Hop, tuple[Period, ...]], MemorySource] = {}
        own, across = (
            self._mesh.hops(**tuning),
            self._mesh.hops(sample_rate=neighbour_rate, **tuning),
        )
        self._sides = []
        for hop in (each for near, far in LINKS for each in (own[near], across[far])):
            source = self._mesh.observe(hop, period=period)
            if hop.hop_id % ACROSS == SIDE_EXIT:
                beyond = hop.hop_id != SIDE_EXIT
                way = Direction.IN if beyond else Direction.OUT
                path = sim.observe(aside.shift(beyond * MS // 2), hop, direction=way, period=period)
                source = _together(path, source)
            self._sides.append(source)

    def join(self, line: Sequence[MemorySource]) -> list[MemorySource]:
        """The line's HOPs with the other paths' receipts added, and then the other HOPs."""
        return [_together(source, self._others(source)) for source in line] + self._sides

    def _others(self, source: MemorySource) -> MemorySource:
        hop = source.held[0].header.hop
        gaps = tuple(gap[:2] for batch in source.held for gap in batch.header.gaps)
        if (hop, gaps) not in self._observed:
            place, way, later_ns = _IN_MESH[hop.hop_id]
            self._observed[hop, gaps] = sim.observe(
                self._mesh.seen(place)[way].shift(later_ns),
                hop,
                direction=Direction.OUT if hop.hop_id % 2 else Direction.IN,
                period=self._period,
                gaps=gaps,
            )
        return self._observed[hop, gaps]


def _together(path: MemorySource, others: MemorySource) -> MemorySource:
    batches = []
    for batch in path.held:
        other = others.held[batch.sequence]
        settled_ns = min(batch.header.settled_ns, other.header.settled_ns)
        header = msgspec.structs.replace(batch.header, settled_ns=settled_ns)
        batches.append(replace(batch, header=header, leaves=[*batch.leaves, *other.leaves]))
    return replace(path, held=batches)
