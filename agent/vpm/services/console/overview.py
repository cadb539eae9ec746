"""The first page: what is wrong now, and then each domain over the chosen period."""

from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from vpm.ledger import Budget
from vpm.report import answer, parts
from vpm.report.border import border_diagram
from vpm.report.diagram import route_diagram
from vpm.report.markup import tag
from vpm.report.matrix import matrix
from vpm.report.reading import Reading, badness
from vpm.report.sheets import Role, Sheet, sheets
from vpm.services.console import frame, pieces
from vpm.services.console.now import now
from vpm.services.console.view import name_of
from vpm.services.console.visit import Visit
from vpm.verify.findings import Kind, Total

MAX_DRAWN, MAX_ROWS, MAX_SHEETS = 6, 12, 40
SIDE_BY_SIDE_HOPS = 4


def overview(visit: Visit, budgets: list[Budget]) -> tuple[str, list[Element]]:
    reading = visit.read(visit.period)
    sign, first = now(visit, budgets)
    content = [first, *frame.time_bar(visit.view, visit.period, visit.now_ns)]
    if not reading.findings.segments and not reading.totals:
        return f"{sign} Overview", [*content, pieces.nothing(visit)]
    return f"{sign} Overview", [*content, *_period(visit, reading), *pieces.small_print(reading)]


def _period(visit: Visit, reading: Reading) -> Iterator[Element]:
    view, every = visit.view, sheets(reading)
    if reading.disputes:
        words = answer.headline(reading)[1]
        link = tag("a", "See the evidence →", href=view.on("disputes").address())
        yield frame.section("disputed", tag("p.hint.bad", f"In this period: {words} ", link))
    # A lone link or pair is in its domain's picture, where there is one.
    routes = [
        each
        for each in reading.routes()
        if each[1:] or each[0].kind == Kind.SPAN or not reading.totals
    ][:MAX_DRAWN]
    for number, route in enumerate(routes):
        drawn = tag("figure.route", route_diagram(reading, route, view.to))
        yield frame.panel(f"route-{number}", reading.route_name(route), drawn)
    routed = {id(reading.total_of(each)) for route in routes for each in route}
    totals = sorted(
        reading.totals, key=lambda each: (each.kind == Kind.DOMAIN, badness(each)), reverse=True
    )
    for total in totals[:MAX_DRAWN]:
        yield _total(visit, reading, total, id(total) in routed)
    yield frame.panel(
        "figures",
        "The figures",
        (_table(visit, each) for each in every[:MAX_SHEETS]),
        parts.more(len(every), MAX_SHEETS, "tables, which the report holds"),
    )


def _total(visit: Visit, reading: Reading, total: Total, routed: bool) -> Element:
    view = visit.view
    grid = matrix(reading, total, view.to, by_delay=view.cells == "delay")
    options = (
        (words, f"{view.address(cells=cells)}#{name_of(total)}", cells == view.cells)
        for words, cells in (("Loss", ""), ("Delay", "delay"))
    )
    pairs = tag(
        "div",
        tag("div.row", tag("h3", "Entrances by exits"), frame.choices("The cells show", options)),
        grid,
    )
    picture = tag(
        "div",
        tag("div.row", tag("h3", "HOPs and links")),
        tag("figure.border", border_diagram(reading, total, view.to)),
    )
    halves = [pairs] * (grid is not None) + [picture] * (total.kind == Kind.DOMAIN)
    history = pieces.history(visit, reading, total)
    body = [tag("div.halves", halves), history]
    if routed:
        body = [history]
    elif len(total.hops) > SIDE_BY_SIDE_HOPS:
        body = [history, tag("div.stacked", halves)]
    return frame.panel(
        name_of(total),
        (
            tag("a", reading.title(total), href=view.to(total)),
            " ",
            parts.badge(reading.standing(total)),
        ),
        pieces.tiles(reading, total),
        body,
    )


def _table(visit: Visit, sheet: Sheet) -> Iterator[Element]:
    """Of a mesh only the worst pairs: its matrix leads to all."""
    pairs = [each for each in sheet.rows if each.role in (Role.PART, Role.CONFIRMED)]
    cut = sheet.mesh is not None and len(pairs) > MAX_ROWS
    yield tag("h3", sheet.title)
    yield parts.figures_table(
        replace(sheet, rows=sheet.rows[: MAX_ROWS + 1]) if cut else sheet, visit.view.to
    )
    if cut:
        yield from parts.more(len(sheet.rows), MAX_ROWS + 1, "rows, which the report holds")
