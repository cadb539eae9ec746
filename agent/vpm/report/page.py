"""Findings as one HTML page that needs no script, no network and no colour."""

from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from xml.etree.ElementTree import Element

from vpm.report import answer, charts, parts, text
from vpm.report.border import border_diagram
from vpm.report.diagram import route_diagram
from vpm.report.markup import DOCTYPE, Child, document, tag
from vpm.report.matrix import matrix
from vpm.report.reading import Place, Reading, Standing, Subject
from vpm.report.sheets import sheets
from vpm.verify.findings import Findings, Kind, Total

__all__ = ["DOCTYPE", "TITLE", "evidence", "framed", "to_html", "warnings"]

TITLE = "Loss and delay report"
MAX_ACCOUNTS, MAX_CHARTS, MAX_PATHS, MAX_EVIDENCE = 12, 24, 20, 10
POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def to_html(findings: Findings, title: str = TITLE) -> str:
    reading = Reading(findings)
    shown = sum(len(reading.examples(place, MAX_EVIDENCE)) for place in reading.disputes)
    sections = {
        "The answer": _answer(reading),
        "The network": _network(reading),
        "Loss and delay over time": _charts(reading),
        "Worst paths": _worst_paths(reading),
        "Coverage": _coverage(reading),
        "Evidence": [
            *evidence(reading, reading.disputes),
            *parts.more(findings.inconsistency_count, shown, "inconsistencies"),
        ],
    }
    return framed(findings, title, parts.verdict(*answer.headline(reading)), sections)


def framed(
    findings: Findings, title: str, verdict: Element, sections: Mapping[str, Iterable[Child]]
) -> str:
    """A whole file. A section with nothing in it is left out."""
    style = Element("style")
    style.text = parts.stylesheet() + files(__package__).joinpath("page.css").read_text("utf-8")
    facts = [text.counted(len(findings.hops), "HOP")]
    if findings.end_ns > findings.start_ns:
        length = text.duration(findings.end_ns - findings.start_ns)
        facts = [text.period(findings.start_ns, findings.end_ns), length, *facts]
    masthead = tag(
        "header",
        tag("p.brand", "VPM · from signed receipts"),
        tag("h1", title),
        tag("p.facts", " · ".join(facts)),
        verdict,
    )
    body = (
        tag("section", tag("h2", name), content)
        for name, pieces in {**sections, "How to read this": parts.glossary()}.items()
        if (content := list(pieces))
    )
    policy = tag("meta", http_equiv="Content-Security-Policy", content=POLICY)
    return document(title, (policy, style), charts.hatching(), tag("main", masthead, body))


def warnings(findings: Findings) -> Iterator[Element]:
    if findings.warnings:
        yield tag("h3", "Warnings")
        yield tag("ul", (tag("li", warning) for warning in findings.warnings))


def _answer(reading: Reading) -> Iterator[Element]:
    notable = [each for each in reading.subjects() if each.kind != Kind.LINK]
    points = [(Standing.DISPUTED, reading.dispute(place)) for place in reading.disputes]
    points += [
        (reading.standing(each), answer.account(reading, each)) for each in notable[:MAX_ACCOUNTS]
    ]
    if points:
        items = (tag("li", parts.badge(word), tag("p", story)) for word, story in points)
        yield tag("ul.answer", items)
    yield from parts.more(len(notable), MAX_ACCOUNTS, "segments, which the tables below hold")
    if reading.findings.sla:
        yield tag("h3", "SLA terms")
        yield from parts.sla_results(reading.findings)
    yield from warnings(reading.findings)


def _network(reading: Reading) -> Iterator[Element]:
    for sheet in sheets(reading):
        yield tag("h3", sheet.title)
        if sheet.route:
            yield tag("figure.route", route_diagram(reading, sheet.route))
        if sheet.mesh and sheet.mesh.kind == Kind.DOMAIN:
            yield tag("figure.border", border_diagram(reading, sheet.mesh))
        several = sheet.mesh and reading.parts(sheet.mesh)[1:]
        if sheet.mesh and several and (drawn := matrix(reading, sheet.mesh)) is not None:
            yield drawn
        yield parts.figures_table(sheet)


def _in_detail(reading: Reading) -> Iterator[Subject]:
    """A link, or a pair of a mesh, only if it lost packets."""
    for subject in reading.broken_down():
        if subject.kind != Kind.LINK or subject.lost:
            yield subject
        if isinstance(subject, Total):
            yield from (each for each in reading.parts(subject) if each.lost > 0)


def _charts(reading: Reading) -> Iterator[Element]:
    wanted = [each for each in _in_detail(reading) if each.packets or each.samples]
    drawn = [each for each in wanted if each.intervals]
    kept = set(map(id, sorted(drawn, key=lambda each: not isinstance(each, Total))[:MAX_CHARTS]))
    timeline = charts.Timeline(reading.findings.start_ns, reading.findings.end_ns)
    yield from (parts.card(reading, each, timeline) for each in drawn if id(each) in kept)
    yield from parts.more(len(wanted), len(kept), "segments, which the tables above hold")


def _worst_paths(reading: Reading) -> Iterator[Element]:
    paths = [(each, segment) for segment in reading.broken_down() for each in segment.paths]
    paths = [
        pair for pair in paths if pair[0].packets and (pair[1].kind != Kind.LINK or pair[0].lost)
    ]
    paths.sort(
        key=lambda pair: (
            pair[0].lost / pair[0].packets,
            text.delay(pair[0], "0.9").estimate or 0,
        ),
        reverse=True,
    )
    rows = [
        tag(
            f"tr.{reading.standing(segment)}",
            parts.path_cell(figures),
            tag("td", parts.label(reading, segment)),
            tag("td", parts.badge(reading.standing(segment))),
            parts.cells(figures),
        )
        for figures, segment in paths[:MAX_PATHS]
    ]
    if rows:
        heads = parts.COUNT_HEADS + parts.DELAY_HEADS
        yield parts.table(("Path", "Segment", "Standing"), heads, rows)
        yield from parts.lower_bounds(figures for figures, _ in paths[:MAX_PATHS])


def _coverage(reading: Reading) -> Iterator[Element]:
    findings = reading.findings
    whole = not any(each.reasons for each in (*reading.totals, *findings.segments))
    if whole and findings.segments and all(segment.coverage for segment in findings.segments):
        yield tag("p", "Every packet that entered in transit was compared.")
    yield from parts.qualifications(reading)
    if findings.hops:
        yield parts.observers(findings)


def evidence(reading: Reading, places: Iterable[Place]) -> Iterator[Element]:
    for place in (places := list(places)):
        kinds = ", ".join(dict.fromkeys(each.kind for each in reading.disputes[place]))
        yield tag("h3", f"{reading.place(place)}: {kinds}")
        for cause in reading.causes(place)[:MAX_EVIDENCE]:
            yield tag("p.aside", f"Likely cause: {cause}")
        examples = reading.examples(place, MAX_EVIDENCE)
        yield tag("ul.evidence", (tag("li", parts.exhibit(each)) for each in examples))
    if places:
        yield tag(
            "p.aside",
            "This page is not signed; the batches are. ",
            tag("code", "vpm evidence"),
            " writes those behind a finding to a file that anyone can check.",
        )
