"""A seeded search for a lie that pays: X misses its terms, and says whatever chance picks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.liars.gambits import Story, World, play
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.lab.sim.meshes import ACROSS
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop, MemorySource
from vpm.protocol.errors import InputError
from vpm.protocol.records import Array, Direction
from vpm.verify import verify
from vpm.verify.findings import Findings, Measured
from vpm.verify.options import Options, SlaTerm, Topology

SECONDS, RATE_PPS, PATHS, SAMPLE_RATE = 20, 2500, 150, 0.05
# One period of traffic serves this many lies.
LIES_A_SCENE = 10
# What a domain may put on each of its two links.
ALLOWED_MS = 2 * Hop(hop_id=0).max_diff_ns / MS
SHARES = (0.5, 0.9, 0.99)
# The terms are this much tighter than the truth. Only the last is more than MaxDiff allows.
MARGINS_MS = (1, 2, 4, 6, 8, ALLOWED_MS + 0.01)
# The neighbour after exit 5 has a second HOP, and a neighbour of its own.
NEIGHBOUR, ITS_ENTRANCE, ITS_EXIT, BEYOND = "N5", 15, 25, 35
_ITS_DELAY_NS, _ITS_WORST_NS = 5 * MS, 55 * MS


@dataclass(frozen=True)
class Carded(MemorySource):
    """Receipts as a reader with every domain's card has them."""

    owners: dict[int, str]


@dataclass
class Result:
    runs: int = 0
    verified: int = 0
    faults: list[str] = field(default_factory=list)
    # The most by which a met term, and a verified upper bound, were below the true delay.
    met_gain_ms: float = 0.0
    verified_gain_ms: float = 0.0
    # The most by which a verified loss rate was below the true one, as a share of that.
    loss_gain: float = 0.0


class Scene:
    def __init__(self, rng: Generator) -> None:
        ends = ((1, 2), (5, 6)) if rng.random() < 0.5 else ((1,), (5,))
        reverse = rng.choice([0, 0.3])
        traffic = sim.mix(rng, SECONDS, RATE_PPS, paths=PATHS, bursts=0.2, reverse=reverse)
        mesh = sim.mesh(rng, traffic, *ends, split=rng.choice([0.2, 1]))
        start = START_NS + int(rng.integers(SECONDS - 4)) * SECOND
        worst, best = (start, start + 4 * SECOND), (START_NS, START_NS + 15 * SECOND)
        rows = len(mesh.lost)
        among = [mesh.during(worst), traffic.path % 5 == 0, rng.random(rows) < 0.2][rng.integers(3)]
        slow = among & (rng.random(rows) < rng.choice([0.15, 1]))
        lost = among & (rng.random(rows) < rng.choice([0.02, 0.2]))
        excess_ns = int(rng.choice([25, 60, 150])) * MS
        mesh = replace(mesh, delay_ns=mesh.delay_ns + slow * excess_ns, lost=lost)
        self.world = World(mesh, slow & ~lost, excess_ns, (worst, best))
        self._hops = mesh.hops(sample_rate=SAMPLE_RATE)
        self._honest = {hop_id: mesh.observe(hop) for hop_id, hop in self._hops.items()}
        self._others = [self._honest[hop + ACROSS] for hop in mesh.own_hops] + self._beyond()
        self._delays_ms = mesh.delay_ns[~lost] / MS
        self.terms = [*self._missed_terms(), *self._kept_terms()]

    def _its_delays(self, stream: Stream) -> Array:
        return np.where(stream.time_ns < self.world.periods[1][1], _ITS_DELAY_NS, _ITS_WORST_NS)

    def _beyond(self) -> list[MemorySource]:
        mesh = self.world.mesh
        tuned = partial(Hop, tick_ns=DEFAULT_TICK_NS, sample_rate=SAMPLE_RATE)
        seen = mesh.seen(ITS_ENTRANCE)
        onward = seen[Direction.IN].at(
            seen[Direction.IN].time_ns + self._its_delays(seen[Direction.IN])
        )
        back = seen[Direction.OUT].shift(-_ITS_DELAY_NS)
        hops = {
            tuned(hop_id=ITS_EXIT, domain=NEIGHBOUR, peer_hop=BEYOND): (back, onward),
            tuned(hop_id=BEYOND, domain="D", peer_hop=ITS_EXIT): (
                onward.shift(MS // 5),
                back.shift(-MS // 5),
            ),
        }
        ways = Direction.IN, Direction.OUT
        return [
            sim.observe(dict(zip(ways, streams, strict=True)), hop, period=mesh.period)
            for hop, streams in hops.items()
        ]

    def true_ms(self, term: SlaTerm) -> float:
        if term.kind == "mean":
            return float(self._delays_ms.mean())
        return float(np.quantile(self._delays_ms, term.share, method="inverted_cdf"))

    def _missed_terms(self) -> Iterator[SlaTerm]:
        yield SlaTerm("X", 0.99 * float(self.world.mesh.lost.mean()))
        timed = [*(SlaTerm("X", share, 1) for share in SHARES), SlaTerm("X", 1, 1, kind="mean")]
        for term in timed:
            for margin_ms in MARGINS_MS:
                if (limit_ms := round(self.true_ms(term) - margin_ms, 3)) > 0:
                    yield replace(term, within_ms=limit_ms)

    def _kept_terms(self) -> Iterator[SlaTerm]:
        """The neighbour loses nothing, and has a fifth to spare in its share of fast packets."""
        fast = self._its_delays(self.world.mesh.seen(ITS_ENTRANCE)[Direction.IN]) == _ITS_DELAY_NS
        yield SlaTerm(NEIGHBOUR, 0.0)
        yield SlaTerm(NEIGHBOUR, 0.8 * float(fast.mean()), _ITS_DELAY_NS / MS + 0.1)

    def findings(self, rng: Generator | None) -> tuple[Findings, list[str]]:
        """With a topology or else with cards, and in any order. Without `rng`, X is honest."""
        mesh = self.world.mesh
        own, moves = [self._honest[hop] for hop in mesh.own_hops], []
        if rng:
            stories = [
                Story(self._hops[hop], mesh.seen(hop), {"period": mesh.period})
                for hop in mesh.own_hops
            ]
            moves, own = play(rng, self.world, stories), [story.receipts() for story in stories]
        domains = {"X": mesh.own_hops} | {f"N{hop}": (hop + ACROSS,) for hop in mesh.own_hops}
        domains |= {NEIGHBOUR: (ITS_ENTRANCE, ITS_EXIT), "D": (BEYOND,)}
        links = (*((hop, hop + ACROSS) for hop in mesh.own_hops), (ITS_EXIT, BEYOND))
        topology: Topology | None = Topology(domains, links, prefixes={"X": ()})
        sources = [*own, *self._others]
        if rng and rng.random() < 0.4:
            owners = {hop: name for name, hops in domains.items() for hop in hops}
            sources, topology = [Carded(each.name, each.held, owners) for each in sources], None
        order = rng.permutation(len(sources)) if rng else range(len(sources))
        options = Options(topology=topology, sla=tuple(self.terms), max_paths=0)
        return verify([sources[each] for each in order], options), moves

    def faults(self, findings: Findings, result: Result) -> Iterator[str]:
        """Also puts what X gained into `result`."""
        for term, found in zip(self.terms, findings.sla, strict=True):
            if found.state == ("met" if term.domain == "X" else "violated"):
                gain_ms = np.inf
                if term.domain == "X" and term.within_ms is not None:
                    gain_ms = self.true_ms(term) - term.within_ms
                    result.met_gain_ms = max(result.met_gain_ms, gain_ms)
                if gain_ms > ALLOWED_MS:
                    yield f"{term.domain}: {term} is {found.state}: {found.message}"
        mesh = self.world.mesh
        for each in findings.inconsistencies:
            if not {each.from_hop, each.to_hop, *each.hops} & set(mesh.own_hops):
                yield f"X's neighbours are accused: {each.message}"
        for segment in findings.segments:
            if segment.domain == "X" and segment.verified:
                chosen = (mesh.entrance == segment.from_hop) & (mesh.exit == segment.to_hop)
                yield from self._too_fast(segment, chosen, result)
        for total in findings.domains:
            if total.domain == "X" and total.verified:
                result.verified += 1
                yield from self._too_fast(total, mesh.transit, result)
                rate = total.lost / total.packets
                result.loss_gain = max(result.loss_gain, 1 - rate / float(mesh.lost.mean()))
                # Counted from its own side, all that it watched must be there.
                hidden = total.confirmed and total.confirmed.packets - total.packets
                if total.lost + (hidden or 0) < mesh.lost.sum():
                    yield f"X is verified with {total.lost:,} lost of a true {mesh.lost.sum():,}"

    def _too_fast(self, measured: Measured, chosen: Array, result: Result) -> Iterator[str]:
        mesh = self.world.mesh
        delays_ms = mesh.delay_ns[chosen & ~mesh.lost] / MS
        for share, bounds in measured.delay_ms.items():
            if bounds.high is not None and len(delays_ms):
                true_ms = float(np.quantile(delays_ms, float(share), method="inverted_cdf"))
                result.verified_gain_ms = max(result.verified_gain_ms, true_ms - bounds.high)
                if true_ms - bounds.high > ALLOWED_MS:
                    yield f"X is verified with its {share} quantile at {bounds}, not {true_ms:.1f}"


def run(seed: int, runs: int, step: Callable[[], None] = lambda: None, first: int = 0) -> Result:
    result, scene = Result(), None
    for number in range(first, first + runs):
        if scene is None or number % LIES_A_SCENE == 0:
            scene = Scene(np.random.default_rng([seed, number // LIES_A_SCENE]))
        result.runs += 1
        try:
            findings, moves = scene.findings(np.random.default_rng([seed, number, 1]))
        except InputError:
            # Receipts that the verifier refuses earn nothing.
            continue
        finally:
            step()
        where = f"lie {number} ({', '.join(moves)})"
        result.faults += [f"{where}: {fault}" for fault in scene.faults(findings, result)]
    return result
