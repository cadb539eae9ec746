"""Runs the three trials, and lists the targets that they miss."""

from collections.abc import Callable
from dataclasses import dataclass

from vpm.lab.trials import coverage, detection, honest


@dataclass(frozen=True)
class Plan:
    liar_runs: int
    erasures: int
    every_size: bool
    main_runs: int
    other_runs: int
    scenarios: int


FULL = Plan(10, 100, True, coverage.FULL_RUNS, 100, 1000)
QUICK = Plan(1, 3, False, 30, 4, 25)


@dataclass(frozen=True)
class Results:
    liars: list[detection.Row]
    bounds: list[coverage.Row]
    scenarios: int
    faults: list[str]

    def misses(self) -> list[str]:
        rows: list[detection.Row | coverage.Row] = [*self.liars, *self.bounds]
        return [miss for row in rows for miss in row.misses()] + self.faults


def run_trials(seed: int, plan: Plan, advance: Callable[[float], None]) -> Results:
    liars = detection.plan(plan.liar_runs, plan.erasures, plan.every_size)
    conditions = dict.fromkeys(coverage.MAIN, plan.main_runs)
    conditions |= dict.fromkeys(coverage.OTHERS, plan.other_runs)
    total = sum(runs for _, runs in liars) + sum(conditions.values()) + plan.scenarios
    done = iter(range(1, total + 1))

    def step() -> None:
        advance(next(done) / total)

    faults = detection.fill(seed, liars, step)
    bounds = [coverage.measure(seed, each, runs, step) for each, runs in conditions.items()]
    for scenario in range(seed * FULL.scenarios, seed * FULL.scenarios + plan.scenarios):
        faults += [f"honest scenario {scenario}: {fault}" for fault in honest.run(scenario)]
        step()
    return Results([row for row, _ in liars], bounds, plan.scenarios, faults)
