"""vpm trials: how often liars are caught, bounds hold and honest networks are accused."""

import argparse
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import groupby

from vpm.cli.common import progress
from vpm.lab.trials import coverage, detection, layouts, search
from vpm.lab.trials.run import (
    FULL,
    QUICK,
    Advance,
    Plan,
    try_bounds,
    try_contracts,
    try_honest,
    try_layouts,
    try_liars,
    try_meshes,
    try_search,
)
from vpm.protocol.errors import InputError
from vpm.text import flag, parse_count, quoted

MISSED = 1
MAX_MISSES_SHOWN = 20

_Bar = AbstractContextManager[Advance]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"which to run, of {', '.join(_TRIALS)} (all)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a few runs of each, in under a minute"
    )
    parser.add_argument("--seed", type=flag(parse_count), default=1, metavar="N", help="default: 1")
    parser.epilog = (
        "Runs in memory, and needs no root. Exits 1 if a target is missed.\n\n"
        "examples:\n  vpm trials --quick\n  vpm trials honest meshes --seed 2"
    )


def run(arguments: argparse.Namespace) -> int:
    seed, plan = arguments.seed, QUICK if arguments.quick else FULL
    names, misses = list(dict.fromkeys(arguments.names or _TRIALS)), []
    for name in names:
        if name not in _TRIALS:
            raise InputError(f"there is no trial {quoted(name)}; choose from {', '.join(_TRIALS)}")
    for number, name in enumerate(names, 1):
        misses += _TRIALS[name](seed, plan, progress(f"{number} of {len(names)}: {name}"))
    for miss in misses[:MAX_MISSES_SHOWN]:
        print(f"missed: {miss}")
    print(f"Seed {seed}: {f'{len(misses)} missed' if misses else 'every target met'}")
    return MISSED if misses else 0


def _liars(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        rows, misses = try_liars(seed, plan, advance)
    _print_liars(rows)
    return misses


def _layouts(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        cells, misses = try_layouts(seed, plan, advance)
    _print_layouts(cells)
    return misses


def _bounds(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        rows, misses = try_bounds(seed, plan, advance)
    _print_bounds(rows)
    return misses


def _terms(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        held_out, decisions, misses = try_contracts(seed, plan, advance)
    _print_contracts(held_out, decisions)
    return misses


def _honest(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        faults = try_honest(seed, plan, advance)
    print(f"Honest networks: {len(faults)} faults in {plan.scenarios:,} scenarios", flush=True)
    return faults


def _meshes(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        compared, faults = try_meshes(seed, plan, advance)
    print(
        f"Honest meshes: {len(faults)} faults in {plan.meshes:,} scenarios; away from "
        f"restarts, {compared:.3%} of the packets were compared\n",
        flush=True,
    )
    return faults


def _lies(seed: int, plan: Plan, bar: _Bar) -> list[str]:
    with bar as advance:
        found = try_search(seed, plan, advance)
    print(
        f"Random lies: {len(found.faults)} paid in {found.runs:,} runs, and X was verified in "
        f"{found.verified:,}. MaxDiff allows {search.ALLOWED_MS:g} ms. The most gained was "
        f"{found.met_gain_ms:.2f} ms on a met term, {found.verified_gain_ms:.2f} ms on a verified "
        f"bound, and {found.loss_gain:.1%} of a verified loss rate\n"
    )
    return found.faults


# Each prints its figures, and returns the targets that it missed.
_TRIALS = {
    "liars": _liars,
    "layouts": _layouts,
    "bounds": _bounds,
    "terms": _terms,
    "honest": _honest,
    "meshes": _meshes,
    "lies": _lies,
}


def _print_liars(rows: Sequence[detection.Row]) -> None:
    table = [["X lies: it", "size", "runs", "named", "foiled", "most gained unseen"]]
    for before, row in zip([None, *rows], rows, strict=False):
        gains = [f"{row.gain_ms:.2f} ms"] * (row.gain_ms >= 0.005)
        gains += [f"{row.gain_loss:.0%} of its loss"] * (row.gain_loss >= 0.005)
        table.append(
            [
                "" if before and before.liar is row.liar else row.liar.name,
                row.liar.label(row.size),
                str(row.runs),
                f"{row.named / row.runs:.0%}",
                f"{row.foiled / row.runs:.0%}",
                "-" if row.caught == row.runs else ", ".join(gains) or "nothing",
            ]
        )
    _print_table(table)
    print(
        "named: an inconsistency names the right link or domain.\n"
        "foiled: none does, but X is not verified, or its accomplice is left with the loss.\n"
        "gained: off X's mean delay or its loss, in the best run that passed as verified.\n",
        flush=True,
    )


def _print_layouts(cells: Sequence[layouts.Cell]) -> None:
    table = [["In format 2, X lies: it", "size", "runs", *layouts.LAYOUTS]]
    for liar, group in groupby(cells, key=lambda cell: cell.liar):
        row = list(group)
        shares = [f"{cell.named / cell.runs:.0%} + {cell.foiled / cell.runs:.0%}" for cell in row]
        table.append([liar.name, liar.label(layouts.size_of(liar)), str(row[0].runs), *shares])
    _print_table(table)
    print(
        "Named + foiled. A lie that leaves X with what it meant to hide is foiled too.\n"
        "split: in a mesh, with half of the path leaving by another exit.\n",
        flush=True,
    )


def _print_bounds(rows: Sequence[coverage.Row]) -> None:
    table = [["The 95% bounds held, under", "runs", *(f"at {each}" for each in coverage.SHARES)]]
    for row in rows:
        pairs = zip(row.covered / row.runs, row.spanned / row.runs, strict=True)
        cells = [f"{held:.1%} ({width:.1%})" for held, width in pairs]
        table.append([row.condition.name, str(row.runs), *cells])
    _print_table(table)
    print("In brackets: the mean share of the packets that lie between the bounds.\n", flush=True)


def _print_contracts(row: coverage.HeldOut, terms: coverage.Decisions) -> None:
    table = [["On trains, the 95% bounds on", "runs", "held", "missing", "width", "truth"]]
    for index, figure in enumerate(coverage.FIGURES):
        bounded = max(1, row.runs - row.unbounded[index])
        shares = (f"{each[index] / row.runs:.1%}" for each in (row.covered, row.unbounded))
        means = (f"{each[index] / bounded:.1f} ms" for each in (row.width_ms, row.true_ms))
        table.append([figure, str(row.runs), *shares, *means])
    _print_table(table)
    print(
        f"On the mix, in {terms.runs} runs, a 99% term with a fifth to spare was met in "
        f"{terms.met}, and one a fifth too tight was violated in {terms.violated}.\n",
        flush=True,
    )


def _print_table(table: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
    print()
