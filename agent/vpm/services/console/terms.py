"""SLA terms: each in its calendar period so far with its budget, and in the chosen period."""

from xml.etree.ElementTree import Element

from vpm.ledger import Budget
from vpm.report import parts, text
from vpm.report.markup import svg, tag
from vpm.services.console import frame
from vpm.services.console.view import stamp
from vpm.services.console.visit import Visit

METER = 200
_EXAMPLE = "X: loss under 0.1%, and 99% within 20 ms, each month"


def _meter(budget: Budget) -> Element:
    if budget.left is None:
        return tag("td", tag("small", "no budget can be given"))
    words = text.budget(budget.left)
    track = tag("rect.track", width=METER, height=10, rx=5)
    left = tag("rect.left", width=METER * min(1, max(0, budget.left)), height=10, rx=5)
    return tag(
        f"td.meter.{budget.result.state}", tag("strong", words), svg(METER, 10, words, track, left)
    )


def _row(visit: Visit, budget: Budget) -> Element:
    result = budget.result
    start_ns, end_ns = (
        max(budget.start_ns, visit.recorded[0]),
        min(budget.end_ns, visit.recorded[1]),
    )
    period = visit.view.on("").during(stamp(start_ns), stamp(end_ns))
    return tag(
        "tr",
        tag("td", parts.badge(result.state)),
        tag("td", tag("strong", f"{result.domain}: {result.term}"), tag("small", result.message)),
        tag("td", tag("a", result.period, href=period) if start_ns < end_ns else result.period),
        _meter(budget),
        tag("td.number", text.percent(result.coverage)),
    )


def terms(visit: Visit, budgets: list[Budget]) -> tuple[str, list[Element]]:
    heading = frame.section("subject", tag("h1", "SLA terms"))
    if not visit.source.sla:
        words = (
            "No terms are given. Write them in a file, and name it with ",
            tag("code", "--sla"),
            ":",
        )
        return "SLA terms", [
            heading,
            frame.panel("none", "No terms", tag("p", words), tag("pre", _EXAMPLE)),
        ]
    findings = visit.read(visit.period, terms=True, others=False).findings
    heads = "State", "Term", "Period", "Error budget"
    return "SLA terms", [
        heading,
        frame.panel(
            "budgets",
            ("So far ", tag("small", "each term in its own calendar period")),
            parts.table(heads, ("Of traffic",), (_row(visit, each) for each in budgets)),
            tag(
                "p.aside",
                "The error budget is what a term allows of the traffic so far. "
                "A state can change until its period ends.",
            ),
        ),
        *frame.time_bar(visit.view, visit.period, visit.now_ns),
        frame.panel(
            "results",
            "In the chosen period",
            parts.sla_results(findings)
            if findings.sla
            else tag("p.empty", "There is no traffic to judge in this period."),
            (tag("p.hint", each) for each in findings.warnings),
        ),
    ]
