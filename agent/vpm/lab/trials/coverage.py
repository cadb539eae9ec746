"""How often the printed 95% bounds hold the true quantile of every delivered packet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.protocol.batch import Hop, MarkerRule
from vpm.protocol.records import Array, Direction
from vpm.verify import verify
from vpm.verify.audits import chance

SHARES = ("0.5", "0.9", "0.99")
TARGET = 0.93
# With fewer runs, chance alone often gives less than the target, so only a clear miss counts.
FULL_RUNS = 1000
_CLEAR_MISS = np.log(1000)
# A bound is due once the sampling rate should put this many samples beyond the quantile. The
# threshold rule needs more, because all the samples of one marker are lost with it.
_SAMPLES_FOR_A_BOUND = {"window": 10, "threshold": 25}
# How many times wider the bounds may be than those from as many independent samples.
_WIDEST = 4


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
            clear = chance.surprise(self.runs - covered, self.runs, 1 - TARGET) > _CLEAR_MISS
            if covered < TARGET * self.runs and (clear or self.runs >= FULL_RUNS):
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
