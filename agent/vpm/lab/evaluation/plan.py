"""How much the evaluation measures."""

from dataclasses import dataclass
from typing import get_args

from vpm.protocol.batch import MarkerRule

RULES: tuple[MarkerRule, ...] = get_args(MarkerRule)

# The paper's figures.
RATE_PPS = 100_000
PACKET_BYTES = 400
LOW_RATE, USUAL_RATE = 0.001, 0.01
HEAVY_LOSS = 0.25
USUAL_AGGREGATE, PAPER_AGGREGATE = 100_000, 1000

# The mean number of packets in a run of Gilbert-Elliott loss, which the paper does not give.
LOSS_BURST = 10


@dataclass(frozen=True)
class Plan:
    seconds: int
    runs: int
    # Comparing schemes costs the most, so only the first runs do.
    scheme_runs: int
    sample_rates: tuple[float, ...]
    losses: tuple[float, ...]
    aggregate_sizes: tuple[int, ...]
    # Real captures are hashed under as many keys as it takes to reach this many digests.
    digests: int


FULL = Plan(
    seconds=30,
    runs=8,
    scheme_runs=3,
    sample_rates=(LOW_RATE, 0.003, USUAL_RATE, 0.03),
    losses=(0, 0.1, HEAVY_LOSS, 0.5),
    aggregate_sizes=(PAPER_AGGREGATE, 10_000, USUAL_AGGREGATE, 1_000_000),
    digests=2_000_000,
)
QUICK = Plan(
    seconds=5,
    runs=1,
    scheme_runs=1,
    sample_rates=(LOW_RATE, USUAL_RATE),
    losses=(0, HEAVY_LOSS, 0.5),
    aggregate_sizes=(PAPER_AGGREGATE, USUAL_AGGREGATE),
    digests=200_000,
)
