"""Draws the results. Only this module needs matplotlib."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from vpm.lab.baselines import TrajectorySampling
from vpm.lab.evaluation import digests, schemes
from vpm.lab.evaluation.cost import PATH_DOMAINS, USUAL_WINDOW_MS
from vpm.lab.evaluation.plan import LOW_RATE, PACKET_BYTES, RULES, USUAL_AGGREGATE, USUAL_RATE
from vpm.lab.evaluation.queues import SCENARIOS
from vpm.lab.evaluation.run import Results, Setup
from vpm.lab.evaluation.table import Table

# Okabe and Ito's, which people with any kind of colour vision can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MARKS = "os^D"
_GUIDE = {"color": "#555555", "linestyle": ":", "linewidth": 1.2}
_PAPER = {"color": "black", "marker": "*", "markersize": 12, "linestyle": "", "label": "paper"}
_MEASURES = {"error_ms": "mean error (ms)", "width_ms": "mean width of 95% bounds (ms)"}


def draw(results: Results, setup: Setup, directory: Path) -> None:
    for name, figure in _figures(results, setup):
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]  # type: ignore[no-untyped-call]
        # A palette makes the file much smaller.
        image = Image.fromarray(pixels).quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(directory / f"{name}.png", optimize=True)


def _figures(results: Results, setup: Setup) -> Iterator[tuple[str, Figure]]:
    def source(scenario: str, runs: int = setup.plan.runs) -> str:
        return (
            f"{setup.traffic}; delay from {setup.queue_source}, under {SCENARIOS[scenario]}; "
            f"{runs} run{'s' * (runs > 1)}"
        )

    for name in SCENARIOS:
        table = results.accuracy.where(scenario=name)
        yield f"accuracy-{name}", _accuracy(table, SCENARIOS[name], source(name))
    yield "neighbour", _neighbour(results.neighbour, source("udp"))
    yield "granularity", _granularity(results.cuts, source("udp"))
    yield "cost", _cost(results.cost, f"{setup.traffic}; packets taken as {PACKET_BYTES} bytes")
    yield "cheat", _cheat(results.curves, source("udp", 1))
    if results.rates.rows:
        yield "digests", _digests(results, setup.captures_name)


def _figure(title: str, source: str, rows: int, columns: int, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 1.1 + 2.7 * rows), dpi=100, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    figure.supxlabel(source, fontsize=8.5, color="#555555", parse_math=False)
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.grid(color="#e5e5e5")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _line(axes: Any, number: int, x: Any, y: Any, label: str | None, **style: Any) -> None:
    style = {"color": _COLOURS[number], "marker": _MARKS[number], "markersize": 4} | style
    axes.plot(x, y, label=label, **style)


def _by_rate(axes: Any, rates: list[float], label: str) -> None:
    axes.set(xscale="log", xlabel=label, xlim=(min(rates) / 1.3, max(rates) * 1.3))
    axes.set_xticks(rates, [f"{rate * 100:g}%" for rate in rates])
    axes.set_xticks([], minor=True)


def _logarithmic(axes: Any, unit: str = "") -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}{unit}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _accuracy(table: Table, cause: str, source: str) -> Figure:
    figure, grid = _figure(f"Delay accuracy under {cause}", source, 2, 2, sharey="row")
    rates = table.distinct("sample_rate")
    for row, (measure, label) in zip(grid, _MEASURES.items(), strict=True):
        for axes, rule in zip(row, RULES, strict=True):
            for number, loss in enumerate(table.distinct("loss")):
                line = table.where(rule=rule, loss=loss)
                values = [line.where(sample_rate=rate).mean(measure) for rate in rates]
                _line(axes, number, rates, values, f"{loss:.0%} loss")
            axes.plot(rates, [1] * len(rates), label="1 ms", **_GUIDE)
            axes.set_title(f"{rule} rule", fontsize=10)
            _by_rate(axes, rates, "sampling rate")
        row[0].set_ylabel(label)
        _logarithmic(row[0])
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return figure


def _neighbour(table: Table, source: str) -> Figure:
    title = "X's delay by its neighbours' receipts alone (X samples 1% and loses 25%)"
    figure, [row] = _figure(title, source, 1, 2)
    rates = table.distinct("neighbour_rate")
    for axes, (measure, label) in zip(row, _MEASURES.items(), strict=True):
        for number, rule in enumerate(RULES):
            values = [table.where(rule=rule, neighbour_rate=rate).mean(measure) for rate in rates]
            _line(axes, number, rates, values, f"{rule} rule")
        axes.set_title(label, fontsize=10)
        _by_rate(axes, rates, "the neighbour's sampling rate")
    row[1].plot([LOW_RATE, USUAL_RATE], [5, 2], **_PAPER)
    for axes in row:
        axes.set_ylim(bottom=0)
    row[1].legend()
    return figure


def _granularity(table: Table, source: str) -> Figure:
    title = f"Loss granularity with {USUAL_AGGREGATE:,}-packet aggregates"
    figure, [[axes]] = _figure(title, source, 1, 1)
    losses = np.array(table.distinct("loss"))
    for number, rule in enumerate(RULES):
        values = [table.where(rule=rule, loss=x).ratio("seconds", "shared_cuts") for x in losses]
        style = {"linestyle": "--", "markersize": 3} if number else {"markersize": 8}
        _line(axes, number, losses * 100, values, f"{rule} rule", **style)
    smooth = np.linspace(0, losses.max())
    expected = USUAL_AGGREGATE * table.ratio("seconds", "packets") / (1 - smooth)
    axes.plot(smooth * 100, expected, label="expected: size / rate / (1 - loss)", **_GUIDE)
    axes.plot([0, 25], [1, 1.5], **_PAPER)
    axes.set(xlabel="loss (%)", ylabel="seconds between shared cuts", ylim=(0, None))
    axes.legend(loc="lower right", ncols=2)
    return figure


def _cost(table: Table, source: str) -> Figure:
    title = "Signed receipts of a whole path (solid: window rule, dashed: threshold rule)"
    figure, [row] = _figure(title, source, 1, 2, sharey=True)
    table, rates = table.where(reorder_window_ms=USUAL_WINDOW_MS), table.distinct("sample_rate")
    for axes, domains in zip(row, PATH_DOMAINS, strict=True):
        for number, size in enumerate(table.distinct("aggregate_size")):
            for rule, dashes in zip(RULES, ("-", "--"), strict=True):
                line = table.where(rule=rule, aggregate_size=size)
                shares = [line.where(sample_rate=x).mean(f"share_{domains}_domains") for x in rates]
                label = f"{size:,}" if dashes == "-" else None
                _line(axes, number, rates, np.multiply(shares, 100), label, linestyle=dashes)
        axes.plot(rates, [0.1] * len(rates), label="paper's limit", **_GUIDE)
        axes.set_title(f"{domains} domains, {2 * domains - 2} HOPs", fontsize=10)
        _by_rate(axes, rates, "sampling rate")
    row[0].set_ylabel("share of the traffic's bytes")
    _logarithmic(row[0], "%")
    row[1].legend(title="aggregate size", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _cheat(table: Table, source: str) -> Figure:
    title = "A congested domain lets the samples jump its 40 ms queue"
    figure, [row] = _figure(title, source, 1, 3, sharey=True)
    names = TrajectorySampling.name, "VPM, threshold", "VPM, window"
    for axes, name in zip(row, names, strict=True):
        honest, cheating = (
            table.where(scheme=name, case=case) for case in (schemes.DROP_TAIL, schemes.COLLUDES)
        )
        for curve, column, style in (
            (cheating, "true_ms", {"label": "truth", "color": "#c8c8c8", "linewidth": 6}),
            (honest, "read_ms", {"label": "read when honest", "color": _COLOURS[0]}),
            (
                cheating,
                "read_ms",
                {"label": "read when cheating", "color": _COLOURS[1], "ls": "--"},
            ),
        ):
            axes.plot(curve.column(column), np.multiply(curve.column("share"), 100), **style)
        axes.set(xlabel="delay (ms)", ylim=(0, 102))
        axes.set_title(name, fontsize=10)
    row[0].set_ylabel("packets with at most this delay (%)")
    row[2].legend(loc="lower right")
    return figure


def _digests(results: Results, source: str) -> Figure:
    figure, [[even, rated]] = _figure("Digests and sampling rates of real packets", source, 1, 2)
    busy = results.rates.where(layout=digests.ONE_PATH)
    rates = busy.distinct("sample_rate")
    for number, function in enumerate(digests.FUNCTIONS):
        tests = results.uniformity.where(function=function)
        p_values = sorted(tests.column("top_bits_p") + tests.column("lane_bits_p"))
        shares = np.arange(1, len(p_values) + 1) / len(p_values)
        _line(even, number, p_values, shares, function, marker="", drawstyle="steps-post")
        for rule, dashes in zip(RULES, ("-", "--"), strict=True):
            line = busy.where(function=function, rule=rule)
            got = [line.where(sample_rate=x).ratio("samples", "packets") / x for x in rates]
            _line(rated, number, rates, got, f"{function}, {rule}", linestyle=dashes)
    even.plot([0, 1], [0, 1], label="uniform digests", **_GUIDE)
    even.set(xlabel="p-value of a chi-squared test", ylabel="share of tests")
    even.legend()
    rated.axhline(1, **_GUIDE)
    low, high = rated.get_ylim()
    rated.set(ylabel="rate obtained / rate asked for", ylim=(min(low, 0.8), max(high, 1.2)))
    _by_rate(rated, rates, "rate asked for, on one busy path")
    rated.legend(ncols=2, fontsize=8, loc="lower right")
    return figure
