"""The three trials, at full length and in short."""

from collections.abc import Callable
from dataclasses import dataclass

from vpm.lab.trials import coverage, detection, honest

# Takes the share of a trial that is done.
Advance = Callable[[float], None]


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


def _steps(total: int, advance: Advance) -> Callable[[], None]:
    done = iter(range(1, total + 1))
    return lambda: advance(next(done) / total)


def try_liars(seed: int, plan: Plan, advance: Advance) -> tuple[list[detection.Row], list[str]]:
    """The rows, and the targets that were missed."""
    planned = detection.plan(plan.liar_runs, plan.erasures, plan.every_size)
    faults = detection.fill(seed, planned, _steps(sum(runs for _, runs in planned), advance))
    rows = [row for row, _ in planned]
    return rows, [miss for row in rows for miss in row.misses()] + faults


def try_bounds(seed: int, plan: Plan, advance: Advance) -> tuple[list[coverage.Row], list[str]]:
    conditions = dict.fromkeys(coverage.MAIN, plan.main_runs)
    conditions |= dict.fromkeys(coverage.OTHERS, plan.other_runs)
    step = _steps(sum(conditions.values()), advance)
    rows = [coverage.measure(seed, each, runs, step) for each, runs in conditions.items()]
    return rows, [miss for row in rows for miss in row.misses()]


def try_honest(seed: int, plan: Plan, advance: Advance) -> list[str]:
    step, first = _steps(plan.scenarios, advance), seed * FULL.scenarios
    faults = []
    for scenario in range(first, first + plan.scenarios):
        faults += [f"honest scenario {scenario}: {fault}" for fault in honest.run(scenario)]
        step()
    return faults
