"""Runs every experiment."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from vpm.lab import sim
from vpm.lab.evaluation import digests, quality
from vpm.lab.evaluation.captures import Capture
from vpm.lab.evaluation.cost import cost
from vpm.lab.evaluation.plan import RATE_PPS, Plan
from vpm.lab.evaluation.queues import SCENARIOS, congestion
from vpm.lab.evaluation.schemes import COLLUDES, DROP_TAIL, schemes
from vpm.lab.evaluation.table import Row, Table
from vpm.lab.evaluation.trial import Trial


@dataclass(frozen=True, kw_only=True)
class Setup:
    plan: Plan
    seed: int
    queue_source: str
    # One path of the user's capture, and what to call it. Without one, traffic is generated.
    trace: sim.Stream | None = None
    traffic: str = f"generated traffic, {RATE_PPS // 1000} kpps"
    captures: Sequence[Capture] = ()
    captures_name: str = ""


@dataclass(frozen=True)
class Results:
    """Each table is written as a CSV file of its name."""

    accuracy: Table = field(default_factory=Table)
    cuts: Table = field(default_factory=Table)
    conditions: Table = field(default_factory=Table)
    neighbour: Table = field(default_factory=Table)
    schemes: Table = field(default_factory=Table)
    curves: Table = field(default_factory=Table)
    cost: Table = field(default_factory=Table)
    uniformity: Table = field(default_factory=Table)
    rates: Table = field(default_factory=Table)


def evaluate(setup: Setup, report: Callable[[float, str], None]) -> Results:
    """`report` is told the share done and what comes next."""
    plan, results = setup.plan, Results()
    # An experiment, its table, how many runs it gets, and roughly what one run costs.
    experiments: list[tuple[Callable[[Trial], Iterator[Row]], Table, int, int]] = [
        (quality.accuracy, results.accuracy, plan.runs, 6),
        (quality.cuts, results.cuts, plan.runs, 1),
        (quality.conditions, results.conditions, plan.runs, 1),
        (quality.neighbour, results.neighbour, plan.runs, 1),
        (schemes, results.schemes, plan.scheme_runs, 12),
        (cost, results.cost, plan.runs, 2),
    ]
    done, total = 0, sum(runs * weight for _, _, runs, weight in experiments) + 6
    for run in range(plan.runs):
        trial = _trial(setup, run)
        for experiment, table, runs, weight in experiments:
            if run < runs:
                report(done / total, f"{experiment.__name__}, run {run + 1} of {runs}")
                table.add({"run": run, **row} for row in experiment(trial))
                done += weight
    for row in results.schemes.rows:
        curve, names = row.pop("curve"), {"case": row["case"], "scheme": row["scheme"]}
        if row["run"] == 0 and row["case"] in (DROP_TAIL, COLLUDES):
            results.curves.add(
                {**names, "share": share, "true_ms": true_ms, "read_ms": read_ms}
                for share, true_ms, read_ms in curve
            )
    if setup.captures:
        report(done / total, "digests of real packets")
        rng = np.random.default_rng(setup.seed)
        results.uniformity.add(digests.uniformity(setup.captures, plan, rng))
        results.rates.add(digests.rates(setup.captures, plan, rng))
    return results


def _trial(setup: Setup, run: int) -> Trial:
    rng, seconds = np.random.default_rng([setup.seed, run]), setup.plan.seconds
    entered = setup.trace or sim.generate(rng, seconds, RATE_PPS)
    queues = {name: congestion(setup.queue_source, name, rng, seconds) for name in SCENARIOS}
    return Trial(setup.plan, rng, entered, queues)
