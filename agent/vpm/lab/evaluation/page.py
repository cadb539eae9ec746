"""Fills page.md with the results."""

from collections.abc import Iterator
from itertools import product
from math import isnan, nan
from pathlib import Path
from string import Template

from vpm.lab.evaluation import claims, digests, schemes
from vpm.lab.evaluation.cost import PATH_DOMAINS
from vpm.lab.evaluation.markdown import milliseconds, number, percent, setting, table
from vpm.lab.evaluation.plan import LOSS_BURST, LOW_RATE, RULES, USUAL_RATE
from vpm.lab.evaluation.run import Results, Setup
from vpm.lab.evaluation.table import Table

# A lie has worked if no alarm rose, and it hid this much of the mean delay or of the loss.
FOOLED_SHARE = 0.2


def page(results: Results, setup: Setup) -> str:
    honest = Table(results.accuracy.rows + results.conditions.rows + results.neighbour.rows)
    return Template(Path(__file__).with_name("page.md").read_text("utf-8")).substitute(
        seed=setup.seed,
        burst=LOSS_BURST,
        traffic=setup.traffic,
        queue_source=setup.queue_source,
        runs=setup.plan.runs,
        scheme_runs=setup.plan.scheme_runs,
        seconds=number(honest.mean("seconds"), " s"),
        claims=table(claims.HEADS, claims.claims(results)),
        soundness=_soundness(results),
        conditions=_conditions(results.conditions),
        digests=_digests(results, setup),
        cost=_cost(results.cost),
        schemes=_schemes(results.schemes),
        cases=_cases(results.schemes),
        tuning=_tuning(results.accuracy),
    )


def _out_of(rows: Table, column: str) -> str:
    return f"{sum(map(bool, rows.column(column)))} of {len(rows.rows)}"


def _soundness(results: Results) -> str:
    both = Table(results.accuracy.rows + results.neighbour.rows)
    heads = ["rule", "bounds that held the truth", "bounds left open", "loss exact", "false alarms"]
    rows = (
        [
            f"`{rule}`",
            percent(both.where(rule=rule).ratio("bounds_holding", "bounds"), 3),
            percent(both.where(rule=rule).ratio("bounds_open", "bounds")),
            _out_of(both.where(rule=rule), "loss_exact"),
            _out_of(both.where(rule=rule), "inconsistencies"),
        ]
        for rule in RULES
    )
    return table(heads, rows)


def _conditions(conditions: Table) -> str:
    def rows() -> Iterator[list[str]]:
        for condition in conditions.distinct("condition"):
            for rule in RULES:
                runs = conditions.where(condition=condition, rule=rule)
                yield [
                    condition if rule == RULES[0] else "",
                    f"`{rule}`",
                    milliseconds(runs.mean("error_ms")),
                    milliseconds(runs.mean("width_ms")),
                    percent(runs.ratio("bounds_holding", "bounds")),
                    percent(runs.ratio("true_lost", "packets")),
                    _out_of(runs, "loss_exact"),
                ]

    heads = ["condition", "rule", "error", "width", "bounds held", "loss", "exact"]
    return table(heads, rows())


def _digests(results: Results, setup: Setup) -> str:
    if not results.rates.rows:
        return "Not measured in this run, which was given neither `--captures` nor `--pcap`."
    rows = []
    for function in digests.FUNCTIONS:
        tests = results.uniformity.where(function=function)
        p_values = tests.column("top_bits_p") + tests.column("lane_bits_p")
        sparse = results.rates.where(
            function=function, layout=digests.AS_CAPTURED, sample_rate=USUAL_RATE
        )
        rows.append(
            [
                function,
                f"{tests.mean('distinct'):,.2f} of {tests.mean('packets'):,.0f}",
                f"{sum(p < 0.05 for p in p_values)} of {len(p_values)}",
                *(percent(sparse.where(rule=rule).ratio("samples", "packets")) for rule in RULES),
            ]
        )
    heads = ["hash", "distinct digests, mean", "tests with p < 0.05"]
    heads += [f"asking for 1% as captured, `{rule}`" for rule in RULES]
    picture = "![Digest uniformity and sampling rates](plots/digests.png)"
    return f"Packets: {setup.captures_name}.\n\n{picture}\n\n{table(heads, rows)}"


def _cost(cost: Table) -> str:
    def rows() -> Iterator[list[str]]:
        for rate, size, window_ms in product(
            (USUAL_RATE, LOW_RATE),
            cost.distinct("aggregate_size")[1:],
            cost.distinct("reorder_window_ms"),
        ):
            runs = cost.where(
                rule="window", sample_rate=rate, aggregate_size=size, reorder_window_ms=window_ms
            )
            if runs.rows:
                yield [
                    setting(rate),
                    f"{size:,}",
                    f"{window_ms} ms",
                    _bytes(runs),
                    *(percent(runs.mean(f"share_{n}_domains")) for n in PATH_DOMAINS),
                ]

    heads = ["sampling rate", "aggregate size", "J", "bytes a packet, one HOP"]
    return table([*heads, *(f"path of {n} domains" for n in PATH_DOMAINS)], rows())


def outcome(runs: Table) -> str:
    """What became of one liar under one scheme."""
    if not runs.rows:
        return "nothing to favour"
    if alarms := int(runs.total("alarm")):
        return "caught" if alarms == len(runs.rows) else f"caught in {_out_of(runs, 'alarm')}"
    hidden_ms = runs.mean("understated_ms")
    if isnan(hidden_ms):
        hidden_ms = runs.mean("true_mean_ms") - runs.mean("mean_ms")
    if hidden_ms > FOOLED_SHARE * runs.mean("true_mean_ms"):
        return f"**fooled** by {milliseconds(hidden_ms)}"
    if runs.mean("loss") < (1 - FOOLED_SHARE) * runs.mean("true_loss"):
        return "**fooled** on loss"
    if isnan(hidden_ms):
        return claims.TOO_FEW
    return f"reads {milliseconds(abs(hidden_ms))} {'low' if hidden_ms > 0 else 'high'}"


def _schemes(results: Table) -> str:
    def loss(runs: Table) -> str:
        off = max((abs(row["loss"] - row["true_loss"]) for row in runs.rows), default=nan)
        return "exact" if off < 1e-12 else f"off by up to {number(off * 100, ' points')}"

    def delay(runs: Table) -> str:
        if not isnan(runs.mean("error_ms")):
            error_ms = runs.mean("error_ms")
            return f"quantiles, error {milliseconds(error_ms)}" if error_ms else "quantiles, exact"
        off_ms = abs(runs.mean("mean_ms") - runs.mean("true_mean_ms"))
        return f"mean only, {f'error {milliseconds(off_ms)}' if not off_ms < 1e-6 else 'exact'}"

    def alarms(runs: Table) -> str:
        return f"**{_out_of(runs, 'alarm')}**" if runs.total("alarm") else "none"

    names = results.distinct("scheme")
    rows = [
        [label, *(cell(results.where(scheme=name, case=case)) for name in names)]
        for label, case, cell in (
            ("Loss", schemes.DROP_TAIL, loss),
            ("Delay, no loss", schemes.IN_ORDER, delay),
            ("Delay, drop-tail loss", schemes.DROP_TAIL, delay),
            ("Delay, reordering", schemes.REORDERED, delay),
            ("False alarms, in order", schemes.DROP_TAIL, alarms),
            ("False alarms, reordering", schemes.REORDERED, alarms),
            ("Bytes a packet, one HOP", schemes.IN_ORDER, _bytes),
        )
    ]
    return table(["X is honest", *names], rows)


def _bytes(runs: Table) -> str:
    return number(runs.mean("hop_bytes_per_packet"))


def _cases(results: Table) -> str:
    names = results.distinct("scheme")
    rows = (
        [case.capitalize(), *(outcome(results.where(scheme=name, case=case)) for name in names)]
        for case in schemes.LYING
    )
    exposed = (
        percent(results.where(scheme=name, case=schemes.COLLUDES).mean("exposed"))
        if name.startswith("VPM")
        else ""
        for name in names
    )
    return table(
        ["X lies", *names], [*rows, ["Samples reported as exposed, 40 ms queue", *exposed]]
    )


def _tuning(accuracy: Table) -> str:
    def rows() -> Iterator[list[str]]:
        for rate in accuracy.distinct("sample_rate"):
            runs = accuracy.where(rule="window", loss=0, sample_rate=rate)
            yield [
                number(rate * runs.mean("packets")),
                setting(rate),
                *(
                    milliseconds(runs.where(scenario=scenario).mean(measure))
                    for scenario in accuracy.distinct("scenario")
                    for measure in ("worst_error_ms", "width_ms")
                ),
            ]

    heads = ["samples in the period", "rate here", "UDP bursts: worst error", "width"]
    return table([*heads, "TCP flows: worst error", "width"], rows())
