"""The trials, at full length and in short."""

from collections.abc import Callable
from dataclasses import dataclass

from vpm.lab.liars import LIARS, TICK_LIARS, Liar
from vpm.lab.trials import coverage, detection, honest, layouts, meshes, search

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
    # Those that are tried in each layout of format 2, and how often.
    layout_liars: tuple[Liar, ...]
    layout_runs: int
    meshes: int
    lies: int
    decisions: int
    trains: int = coverage.FULL_RUNS


FULL = Plan(10, 100, True, coverage.FULL_RUNS, 100, 1000, LIARS + TICK_LIARS, 3, 1000, 2000, 100)
QUICK = Plan(1, 3, False, 30, 4, 25, TICK_LIARS, 1, 10, 5, 1, trains=10)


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


def try_contracts(
    seed: int, plan: Plan, advance: Advance
) -> tuple[coverage.HeldOut, coverage.Decisions, list[str]]:
    held_out, decisions = coverage.HeldOut(), coverage.Decisions()
    step = _steps(plan.trains + plan.decisions, advance)
    for add in [held_out.add] * plan.trains + [decisions.add] * plan.decisions:
        add(seed)
        step()
    return held_out, decisions, [*held_out.misses(), *decisions.misses()]


def try_honest(seed: int, plan: Plan, advance: Advance) -> list[str]:
    step, first = _steps(plan.scenarios, advance), seed * FULL.scenarios
    faults = []
    for scenario in range(first, first + plan.scenarios):
        faults += [f"honest scenario {scenario}: {fault}" for fault in honest.run(scenario)]
        step()
    return faults


def try_layouts(seed: int, plan: Plan, advance: Advance) -> tuple[list[layouts.Cell], list[str]]:
    cells = layouts.plan(plan.layout_liars)
    step = _steps(len(cells) * plan.layout_runs, advance)
    faults = layouts.fill(seed, cells, plan.layout_runs, step)
    return cells, [miss for cell in cells for miss in cell.misses()] + faults


def try_meshes(seed: int, plan: Plan, advance: Advance) -> tuple[float, list[str]]:
    """The share of the packets that was compared where no restart was near, and the faults."""
    step, first = _steps(plan.meshes, advance), seed * FULL.meshes
    faults, due, missed = [], 0, 0
    for scenario in range(first, first + plan.meshes):
        result = meshes.run(scenario)
        faults += [f"honest mesh {scenario}: {fault}" for fault in result.faults]
        due, missed = due + result.due, missed + result.missed
        step()
    compared = 1 - missed / max(1, due)
    # One unlucky scenario weighs too much in a short trial.
    if compared < meshes.COMPARED and plan.meshes >= FULL.meshes:
        faults.append(f"honest meshes: only {compared:.2%} of the packets were compared")
    return compared, faults


def try_search(seed: int, plan: Plan, advance: Advance) -> search.Result:
    return search.run(seed, plan.lies, _steps(plan.lies, advance))
