"""Results as tables for a terminal."""

from collections.abc import Iterable

from msgspec import structs
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.lab.bench.results import Figure, Results, Section
from vpm.lab.bench.suite import BENCHMARKS

_STANDINGS = {
    None: Text(),
    "aim": Text("aim met", "green"),
    "reach": Text("reached", "green"),
    "missed": Text("MISSED", "yellow"),
}
_PIPE_COLUMNS = 140


def _console() -> Console:
    return Console(
        markup=False, highlight=False, width=None if Console().is_terminal else _PIPE_COLUMNS
    )


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def _cells(figure: Figure) -> tuple[str, ...]:
    spread = f"{number(figure.low)} to {number(figure.high)}" if figure.runs > 1 else ""
    reach = aim = ""
    if target := figure.target:
        sign = "<=" if target.bound == "at most" else ">="
        reach, aim = (f"{sign} {limit:,g}" if limit else "" for limit in (target.reach, target.aim))
    return figure.name, f"{number(figure.median)} {figure.unit}".strip(), spread, reach, aim


def heading(results: Results) -> None:
    console = _console()
    console.print(f"VPM {results.version} on {results.machine}\nTable: {results.table}")
    if results.quick:
        console.print("A quick run: its checks hold, but its figures mean little.")


def _table(figures: Iterable[Figure]) -> Table:
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in "median", "range", "reach", "aim", "":
        table.add_column(name, justify="right", no_wrap=True)
    for figure in figures:
        table.add_row(*_cells(figure), _STANDINGS[figure.standing])
    return table


def section(found: Section) -> None:
    console = _console()
    console.print(f"\n{found.name}: {BENCHMARKS[found.name].summary}", style="bold")
    console.print(_table(found.figures))
    for note in found.notes:
        console.print(f"note    {note}")
    for check in found.checks:
        mark = Text("ok      ", "green") if check.passed else Text("FAILED  ", "bold red")
        console.print(Text.assemble(mark, f"{check.name}: {check.detail}"))


def summary(results: Results) -> None:
    """Every figure that has a target, in one table."""
    console = _console()
    console.print("\nsummary", style="bold")
    console.print(
        _table(
            structs.replace(figure, name=f"{found.name}: {figure.name}")
            for found in results.sections
            for figure in found.figures
            if figure.target
        )
    )
