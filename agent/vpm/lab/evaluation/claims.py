"""The paper's claims beside what was measured. Each verdict follows from the figures."""

from collections.abc import Callable, Iterator
from functools import partial
from math import isnan, sqrt

from vpm.lab.evaluation import markdown
from vpm.lab.evaluation.captures import BOB, SIPHASH
from vpm.lab.evaluation.cost import PATH_DOMAINS, USUAL_WINDOW_MS
from vpm.lab.evaluation.digests import ONE_PATH
from vpm.lab.evaluation.markdown import milliseconds, percent
from vpm.lab.evaluation.plan import (
    HEAVY_LOSS,
    LOW_RATE,
    PAPER_AGGREGATE,
    RULES,
    USUAL_AGGREGATE,
    USUAL_RATE,
)
from vpm.lab.evaluation.run import Results
from vpm.lab.evaluation.table import Table

HOLDS, FAILS, ERROR_ONLY, TOO_FEW = "holds", "**fails**", "**error only**", "too few packets"
MIN_SAMPLES = 100

Judge = Callable[[Table], tuple[str, str]]


def delay(limit_ms: float, rows: Table) -> tuple[str, str]:
    error_ms, width_ms = rows.mean("error_ms"), rows.mean("width_ms")
    if isnan(error_ms) or rows.mean("samples") < MIN_SAMPLES:
        return markdown.UNKNOWN, TOO_FEW
    verdict = FAILS if error_ms > limit_ms else HOLDS if width_ms <= limit_ms else ERROR_ONLY
    error, worst, width = map(milliseconds, (error_ms, rows.mean("worst_error_ms"), width_ms))
    return f"error {error} (worst {worst}), width {width}", verdict


def granularity(limit_s: float, rows: Table) -> tuple[str, str]:
    """Cuts come at random, so the claim gets two standard errors."""
    seconds, cuts = rows.ratio("seconds", "shared_cuts"), rows.total("shared_cuts")
    if not cuts:
        return markdown.UNKNOWN, TOO_FEW
    margin = 2 * seconds / sqrt(cuts)
    verdict = TOO_FEW if cuts < 20 else HOLDS if seconds - margin <= limit_s else FAILS
    return f"{seconds:.2f} ± {margin:.2f} s", verdict


def rate(rows: Table) -> tuple[str, str]:
    """Within 5% of the rate."""
    got = rows.ratio("samples", "packets")
    if not rows.rows:
        return markdown.UNKNOWN, "needs real captures"
    if rows.total("packets") * USUAL_RATE < 10 * MIN_SAMPLES:
        return markdown.UNKNOWN, TOO_FEW
    return percent(got, 3), HOLDS if abs(got / USUAL_RATE - 1) <= 0.05 else FAILS


def share(column: str, limit: float, rows: Table) -> tuple[str, str]:
    return percent(rows.mean(column)), HOLDS if rows.mean(column) <= limit else FAILS


def _claims(results: Results) -> Iterator[tuple[str, str, Table, Judge]]:
    udp = results.accuracy.where(scenario="udp")
    usual, low = udp.where(sample_rate=USUAL_RATE), udp.where(sample_rate=LOW_RATE)
    lossy, cuts = usual.where(loss=HEAVY_LOSS), results.cuts
    neighbour = results.neighbour.where(neighbour_rate=LOW_RATE)
    yield "Delay, sampling 0.1%", "under 1 ms", low.where(loss=0), partial(delay, 1)
    yield "Delay, sampling 1%, 25% loss", "2 ms", lossy, partial(delay, 2)
    yield "The same, verified by a neighbour at 0.1%", "5 ms", neighbour, partial(delay, 5)
    yield "Loss interval at cuts, no loss", "1 s", cuts.where(loss=0), partial(granularity, 1)
    yield "The same, 25% loss", "1.5 s", cuts.where(loss=HEAVY_LOSS), partial(granularity, 1.5)
    for function in SIPHASH, BOB:
        rows = results.rates.where(function=function, layout=ONE_PATH, sample_rate=USUAL_RATE)
        yield f"Asking for 1% of real packets, {function}", "1%", rows, rate
    cost = results.cost.where(sample_rate=USUAL_RATE, reorder_window_ms=USUAL_WINDOW_MS)
    default = cost.where(aggregate_size=USUAL_AGGREGATE)
    yield "Receipts of one domain", "under 0.1%", default, partial(share, "share_one_domain", 0.001)
    for domains in PATH_DOMAINS:
        judge = partial(share, f"share_{domains}_domains", 0.001)
        yield f"Receipts of a path of {domains} domains", "under 0.1%", default, judge
    small = cost.where(aggregate_size=PAPER_AGGREGATE)
    judge = partial(share, "share_10_domains", 0.00046)
    yield "The same, 1,000-packet aggregates", "0.046%", small, judge


def claims(results: Results) -> list[list[str]]:
    """Rows of: the claim, the paper's figure, the figure under each rule, and the verdict."""
    rows = []
    for claim, paper, table, judge in _claims(results):
        figures, verdicts = zip(*(judge(table.where(rule=rule)) for rule in RULES), strict=True)
        each = ", ".join(
            f"{rule}: {verdict}" for rule, verdict in zip(RULES, verdicts, strict=True)
        )
        rows.append([claim, paper, *figures, verdicts[0] if len(set(verdicts)) == 1 else each])
    return rows


HEADS = ["claim", "paper", *(f"`{rule}` rule" for rule in RULES), "verdict"]
