"""How often the printed 95% bounds hold the truth, and how often they decide a term."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from zlib import crc32

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.sim.trains import queued, trains
from vpm.lab.trials.evidence import untimable
from vpm.lab.trials.logged import total_of
from vpm.lab.trials.meshes import topology
from vpm.protocol.batch import Hop, MarkerRule
from vpm.protocol.records import Array, Direction
from vpm.verify import verify
from vpm.verify.audits import chance
from vpm.verify.options import Options, SlaTerm

SHARES = ("0.5", "0.9", "0.99")
FIGURES = (*SHARES, "the mean")
TARGET = 0.93
# With fewer runs, chance alone often gives less than the target, so only a clear miss counts.
FULL_RUNS = 1000
_CLEAR_MISS = np.log(1000)
# A bound is due once the sampling rate should put this many samples beyond the quantile. The
# threshold rule needs more, because all the samples of one marker are lost with it.
_SAMPLES_FOR_A_BOUND = {"window": 10, "threshold": 25}
# How many times wider the bounds may be than those from as many independent samples.
_WIDEST = 4
TRAIN_SECONDS, TRAIN_PPS, TRAIN_SAMPLE_RATE = 20, 5000, 0.03
DECIDED, DECISION_RUNS = 0.95, 100


@dataclass(frozen=True)
class Condition:
    name: str
    # Bursty loss, on top of a queue that then drops none of this traffic. 0 leaves it to the queue.
    loss: float = 0.0
    rate_pps: int = 10_000
    seconds: int = 12
    paths: int = 1
    sample_rates: tuple[float, float] = (0.01, 0.01)
    markers: MarkerRule = "window"
    # The share of the packets that are held back by up to 400 ms, while the rest pass them.
    held: float = 0.0


MAIN = (Condition("drop-tail congestion"), Condition("25% bursty loss", loss=0.25))
OTHERS = (
    Condition("drop-tail, 100 kpps", rate_pps=100_000, seconds=6),
    Condition("drop-tail, rates 0.5% and 5%", sample_rates=(0.005, 0.05)),
    Condition("25% loss, rates 5% and 0.5%", loss=0.25, sample_rates=(0.05, 0.005)),
    Condition("drop-tail, 100 paths of 20 pps", rate_pps=2000, seconds=60, paths=100),
    Condition("drop-tail, 20% held back", held=0.2),
    Condition("drop-tail, threshold rule", markers="threshold"),
)


@dataclass
class Row:
    condition: Condition
    runs: int = 0
    # By share: the runs whose bounds held, and the sum of the shares of the packets between them.
    covered: Array = field(default_factory=lambda: np.zeros(len(SHARES), int))
    spanned: Array = field(default_factory=lambda: np.zeros(len(SHARES)))
    # The most that `spanned` may be.
    allowed: Array = field(default_factory=lambda: np.zeros(len(SHARES)))

    def misses(self) -> Iterator[str]:
        for share, covered in zip(SHARES, self.covered.tolist(), strict=True):
            if _falls_short(covered, self.runs, TARGET, FULL_RUNS):
                yield (
                    f"{self.condition.name}: the bounds on {share} held in only {covered} of "
                    f"{self.runs} runs"
                )
        for share, spanned, allowed in zip(SHARES, self.spanned, self.allowed, strict=True):
            if spanned > allowed:
                yield (
                    f"{self.condition.name}: the bounds on {share} span {spanned / self.runs:.1%} "
                    f"of the packets, where {allowed / self.runs:.1%} is the most"
                )

    def add(self, seed: int) -> None:
        condition = self.condition
        rng = np.random.default_rng([seed, crc32(condition.name.encode()), self.runs])
        entered, left = traffic(rng, condition)
        (segment,) = verify(
            [
                sim.observe(
                    stream,
                    Hop(hop_id=hop_id, domain="X", sample_rate=rate, markers=condition.markers),
                    direction=direction,
                )
                for hop_id, stream, rate, direction in zip(
                    (4, 5),
                    (entered, left),
                    condition.sample_rates,
                    (Direction.IN, Direction.OUT),
                    strict=True,
                )
            ]
        ).segments
        truth = sim.truth(entered, left)
        self.runs += 1
        # From the traffic, so that a verifier that finds no samples is not excused.
        samples = len(left) * min(condition.sample_rates)
        enough = _SAMPLES_FOR_A_BOUND[condition.markers]
        for index, share in enumerate(SHARES):
            bounds, below = segment.delay_ms[share], float(share)
            withheld = any(
                bound is None and samples * beyond >= enough
                for bound, beyond in ((bounds.low, below), (bounds.high, 1 - below))
            )
            low = -np.inf if bounds.low is None else bounds.low
            high = np.inf if bounds.high is None else bounds.high
            self.covered[index] += not withheld and low <= truth.quantile(below) <= high
            self.spanned[index] += truth.share_over(low) - truth.share_over(high)
            self.allowed[index] += _WIDEST * 2 * 1.96 * np.sqrt(below * (1 - below) / samples)


def traffic(rng: Generator, condition: Condition) -> tuple[sim.Stream, sim.Stream]:
    entered = sim.generate(rng, condition.seconds, condition.rate_pps, paths=condition.paths)
    kept = sim.lose(rng, entered, condition.loss) if condition.loss else entered
    # Without wide jitter, the delays of a full or empty queue would tie and flatter the bounds.
    queue = sim.Bottleneck().carry(rng, kept, drops=not condition.loss)
    if condition.held:
        queue = sim.reorder(rng, queue, condition.held, 400 * sim.MS)
    return entered, sim.delay(rng, queue, 0, sim.MS, in_order=False)


def measure(seed: int, condition: Condition, runs: int, step: Callable[[], None]) -> Row:
    row = Row(condition)
    for _ in range(runs):
        row.add(seed)
        step()
    return row


def _falls_short(held: int, runs: int, target: float, full_runs: int) -> bool:
    clear = chance.surprise(runs - held, runs, 1 - target) > _CLEAR_MISS
    return held < target * runs and (clear or runs >= full_runs)


@dataclass
class HeldOut:
    """A domain's total in format 2, on traffic that nothing was tuned on.

    A missing bound is a miss, unless the log shows that the packets which no two HOPs can time
    leave too few samples beyond the quantile. Any bound there would be a guess.
    """

    reordering_ns: int = 0
    runs: int = 0
    # By figure: the runs whose bounds held and those that lacked one, and sums over the others.
    covered: Array = field(default_factory=lambda: np.zeros(len(FIGURES), int))
    unbounded: Array = field(default_factory=lambda: np.zeros(len(FIGURES), int))
    width_ms: Array = field(default_factory=lambda: np.zeros(len(FIGURES)))
    true_ms: Array = field(default_factory=lambda: np.zeros(len(FIGURES)))

    def misses(self) -> Iterator[str]:
        for figure, covered in zip(FIGURES, self.covered.tolist(), strict=True):
            if _falls_short(covered, self.runs, TARGET, FULL_RUNS):
                yield f"trains: the bounds on {figure} held in only {covered} of {self.runs} runs"

    def add(self, seed: int) -> None:
        rng = np.random.default_rng([seed, crc32(b"trains"), self.runs])
        mesh = queued(rng, trains(rng, TRAIN_SECONDS, TRAIN_PPS), self.reordering_ns)
        hops = mesh.hops(sample_rate=TRAIN_SAMPLE_RATE)
        sources = [mesh.observe(hops[hop]) for hop in mesh.own_hops]
        total = total_of(verify(sources, Options(topology=topology(mesh), max_paths=0)))
        delays_ms = mesh.delay_ns[~mesh.lost] / sim.MS
        truths = np.quantile(delays_ms, list(map(float, SHARES)), method="inverted_cdf").tolist()
        printed = [*(total.delay_ms[share] for share in SHARES), total.mean_delay_ms]
        blind, enough = int(untimable(mesh).sum()), _SAMPLES_FOR_A_BOUND["window"]
        beyond = [len(delays_ms) * (1 - float(share)) - blind for share in SHARES]
        due = [*(packets * TRAIN_SAMPLE_RATE >= enough for packets in beyond), True]
        self.runs += 1
        for index, (bounds, true) in enumerate(
            zip(printed, [*truths, delays_ms.mean()], strict=True)
        ):
            if bounds.low is None or bounds.high is None:
                self.unbounded[index] += 1
                self.covered[index] += (
                    not due[index] and bounds.low is not None and bounds.low <= true
                )
                continue
            self.covered[index] += bounds.low <= true <= bounds.high
            self.width_ms[index] += bounds.high - bounds.low
            self.true_ms[index] += true


@dataclass
class Decisions:
    """How often a 99% term is decided on the mix, where its limit is a fifth off the truth."""

    runs: int = 0
    met: int = 0
    violated: int = 0
    wrong: int = 0

    def misses(self) -> Iterator[str]:
        for state, runs in ("met", self.met), ("violated", self.violated):
            if _falls_short(runs, self.runs, DECIDED, DECISION_RUNS):
                yield f"a 99% term was rightly {state} in only {runs} of {self.runs} runs"
        if self.wrong:
            yield f"a 99% term had the wrong verdict in {self.wrong} runs"

    def add(self, seed: int) -> None:
        rng = np.random.default_rng([seed, crc32(b"decisions"), self.runs])
        traffic = sim.mix(rng, 40, 15_000, bursts=0.1)
        mesh = sim.mesh(rng, traffic, (4,), (5,), loss=rng.uniform(0, 0.01))
        waits_ns = rng.exponential(rng.uniform(0.5, 3) * sim.MS, len(mesh.lost)).astype("i8")
        mesh = replace(mesh, delay_ns=mesh.delay_ns + waits_ns)
        true_ms = float(np.quantile(mesh.delay_ns[~mesh.lost], 0.99)) / sim.MS
        terms = tuple(SlaTerm("X", 0.99, true_ms * factor) for factor in (1.2, 0.8))
        sources = [mesh.observe(hop) for hop in mesh.hops().values()]
        spare, tight = verify(sources, Options(topology=topology(mesh), sla=terms, max_paths=0)).sla
        self.runs += 1
        self.met += spare.state == "met"
        self.violated += tight.state == "violated"
        self.wrong += spare.state == "violated" or tight.state == "met"
