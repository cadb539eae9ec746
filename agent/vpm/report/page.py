"""Findings as one HTML page that needs no script, no network and no colour."""

from collections.abc import Iterable, Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from vpm.report import answer, charts, notes, series, text
from vpm.report.diagram import SIGNS, route_diagram
from vpm.report.markup import Child, tag
from vpm.report.matrix import matrix
from vpm.report.reading import STANDINGS, Reading, Standing, Subject
from vpm.report.sheets import BY_NEIGHBOURS, TERMS, Row, Sheet, sheets
from vpm.verify.findings import Figures, Findings, Inconsistency, Kind, Shared, Total

DOCTYPE = "<!doctype html>"
TITLE = "Loss and delay report"
MAX_ACCOUNTS, MAX_CHARTS, MAX_PATHS, MAX_EVIDENCE = 12, 24, 20, 10
COUNT_HEADS, DELAY_HEADS = ("Packets", "Lost", "Loss"), ("Median ms", "90% ms", "99% ms")
POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def to_html(findings: Findings, title: str = TITLE) -> str:
    reading = Reading(findings)
    style = Element("style")
    style.text = files(__package__).joinpath("page.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        style,
    )
    sections = {
        "The answer": _answer(reading),
        "The network": _network(reading),
        "Loss and delay over time": _charts(reading),
        "Worst paths": _worst_paths(reading),
        "Coverage": _coverage(reading),
        "Evidence": _evidence(reading),
        "How to read this": _glossary(),
    }
    main = tag(
        "main",
        _masthead(reading, title),
        (
            tag("section", tag("h2", name), content)
            for name, parts in sections.items()
            if (content := list(parts))
        ),
    )
    page = tag("html", head, tag("body", charts.hatching(), main), lang="en")
    return f"{DOCTYPE}\n{tostring(page, encoding='unicode', method='html')}\n"


def _badge(word: str) -> Element:
    return tag(f"span.badge.{word}", f"{SIGNS[word]} {word}")


def _table(words: Iterable[str], numbers: Iterable[str], rows: Iterable[Element]) -> Element:
    heads = [tag("th", each) for each in words] + [tag("th.number", each) for each in numbers]
    return tag("div.scroll", tag("table", tag("thead", tag("tr", heads)), tag("tbody", rows)))


def _cells(figures: Figures | Shared) -> Iterator[Element]:
    for count in (figures.packets, figures.lost):
        yield tag("td.number", f"{count:,}" if figures.packets else text.NOTHING)
    yield tag("td.number", text.loss(figures))
    for share in text.QUANTILES:
        if isinstance(figures, Shared):
            yield tag("td")
            continue
        quantile = text.delay(figures, share)
        bounds = text.bounds(quantile).replace("..", " to ").replace(">=", "≥").replace("<=", "≤")
        yield tag("td.number", text.milliseconds(quantile.estimate), tag("small", bounds))


def _clock(error_ms: float | None) -> str:
    return text.clock_error(error_ms).replace("+-", "±")


def _label(reading: Reading, subject: Subject) -> Child:
    return reading.name(subject), " ", tag("small", reading.extent(subject))


def _more(total: int, shown: int, noun: str) -> Iterator[Element]:
    if total > shown:
        yield tag("p.aside", f"Not shown: {total - shown:,} more {noun}.")


def _masthead(reading: Reading, title: str) -> Element:
    findings = reading.findings
    tone, words, more = answer.headline(reading)
    facts = [text.counted(len(findings.hops), "HOP")]
    if findings.end_ns > findings.start_ns:
        length = text.duration(findings.end_ns - findings.start_ns)
        facts = [text.period(findings.start_ns, findings.end_ns), length, *facts]
    return tag(
        "header",
        tag("p.brand", "VPM · from signed receipts"),
        tag("h1", title),
        tag("p.facts", " · ".join(facts)),
        tag(
            f"div.verdict.{tone}",
            tag("span", SIGNS[tone], aria_hidden="true"),
            tag("p", words, tag("small", more)),
        ),
    )


def _answer(reading: Reading) -> Iterator[Element]:
    notable = [each for each in reading.subjects() if each.kind != Kind.LINK]
    points = [(Standing.DISPUTED, reading.dispute(place)) for place in reading.disputes]
    points += [
        (reading.standing(each), answer.account(reading, each)) for each in notable[:MAX_ACCOUNTS]
    ]
    if points:
        yield tag("ul.answer", (tag("li", _badge(word), tag("p", story)) for word, story in points))
    yield from _more(len(notable), MAX_ACCOUNTS, "segments, which the tables below hold")
    if reading.findings.sla:
        yield tag("h3", "SLA terms")
        rows = (
            tag(
                "tr",
                tag("td", _badge(result.state)),
                tag("td", f"{result.domain}: {result.term}", tag("small", result.message)),
                tag("td", result.period),
                tag(
                    "td.number",
                    text.NOTHING
                    if result.state == "undecided"
                    else text.percent(result.confidence),
                ),
                tag("td.number", text.percent(result.coverage)),
            )
            for result in reading.findings.sla
        )
        yield _table(("State", "Term", "Period"), ("Confidence", "Of traffic"), rows)
        for definition, terms in notes.definitions(reading.findings).items():
            yield tag("p.aside", tag("strong", f"{text.few(terms, '; ')}: "), definition)
    if reading.findings.warnings:
        yield tag("h3", "Warnings")
        yield tag("ul", (tag("li", warning) for warning in reading.findings.warnings))


def _row(row: Row, sheet: Sheet) -> Element:
    hops = (
        row.hops
        and f"HOP{'s' * (',' in row.hops)} {row.hops.replace('>', ' → ').replace(',', ', ')}"
    )
    qualifiers = (tag("small", each) for each in row.qualifiers)
    cells = list(_cells(row.figures))
    if sheet.has_shared:
        cells.insert(
            len(COUNT_HEADS), tag("td.number", f"{row.shared_lost:,}" * bool(row.shared_lost))
        )
    if sheet.has_clocks:
        cells.append(tag("td.number", _clock(row.clock_error_ms) * row.has_clock))
    return tag(
        f"tr.{row.role}.{row.standing}" if row.standing else f"tr.{row.role}",
        tag("td", row.name, " ", tag("small", " · ".join(filter(None, (hops, row.detail))))),
        tag("td", _badge(row.standing) if row.standing else BY_NEIGHBOURS, qualifiers),
        cells,
    )


def _network(reading: Reading) -> Iterator[Element]:
    for sheet in sheets(reading):
        yield tag("h3", sheet.title)
        if sheet.route:
            yield tag("figure.route", route_diagram(reading, sheet.route))
        if sheet.mesh and (drawn := matrix(reading, sheet.mesh)) is not None:
            yield drawn
        heads = [*COUNT_HEADS, *["Shared"] * sheet.has_shared]
        heads += [*DELAY_HEADS, *["Clock ms"] * sheet.has_clocks]
        yield _table(("Segment", "Standing"), heads, (_row(row, sheet) for row in sheet.rows))


def _figure(caption: str, key: str, chart: Element | None) -> Element:
    drawn = tag("p.empty", "Too few samples to draw.") if chart is None else chart
    return tag("figure", tag("figcaption", caption, " ", tag("small", key)), drawn)


def _card(reading: Reading, subject: Subject) -> Element:
    period = reading.findings.start_ns, reading.findings.end_ns
    columns = series.columns(subject.intervals, charts.MAX_BARS)
    key = ["by time of entry, UTC" if subject.tick_ns else "where each aggregate ends, UTC"]
    key += ["pale: dated no closer"] * any(each.wider for each in columns)
    key += ["hatched: not compared"] * any(each.unverifiable for each in columns)
    lines = "median with its 95% bounds; dashed: 90%; dotted: 99%"
    if subject.clock_error_ms is not None:
        lines += f"; clocks {_clock(subject.clock_error_ms)} ms"
    samples = text.counted(subject.samples, "sample")
    return tag(
        "article.card",
        tag("h3", _label(reading, subject), _badge(reading.standing(subject))),
        tag(
            "div",
            _figure("Loss", "; ".join(key), charts.loss_chart(columns, *period)),
            _figure("Delay", lines, charts.delay_history(subject.intervals, *period)),
        ),
        _figure("Share within each delay", samples, charts.delay_chart(subject.distribution)),
    )


def _in_detail(reading: Reading) -> Iterator[Subject]:
    """A link, or a pair of a mesh, only if it lost packets."""
    for subject in reading.broken_down():
        if subject.kind != Kind.LINK or subject.lost:
            yield subject
        if isinstance(subject, Total):
            yield from (each for each in reading.parts(subject) if each.lost > 0)


def _charts(reading: Reading) -> Iterator[Element]:
    drawn = [each for each in _in_detail(reading) if each.packets or each.samples]
    kept = set(map(id, sorted(drawn, key=lambda each: not isinstance(each, Total))[:MAX_CHARTS]))
    yield from (_card(reading, each) for each in drawn if id(each) in kept)
    yield from _more(len(drawn), MAX_CHARTS, "segments, which the tables above hold")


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
            tag("td", figures.path.src, tag("small", f"→ {figures.path.dst}")),
            tag("td", _label(reading, segment)),
            tag("td", _badge(reading.standing(segment))),
            _cells(figures),
        )
        for figures, segment in paths[:MAX_PATHS]
    ]
    if rows:
        yield _table(("Path", "Segment", "Standing"), COUNT_HEADS + DELAY_HEADS, rows)


def _coverage(reading: Reading) -> Iterator[Element]:
    findings = reading.findings
    reasons, remarks = notes.reasons(reading), notes.remarks(reading)
    rows = [
        tag("tr", tag("td", "; ".join(places)), tag("td", tag("strong", f"{reason}: "), message))
        for (reason, message), places in reasons.items()
    ]
    if rows:
        yield _table(("Packets not compared", "Why"), (), rows)
    elif findings.segments and all(segment.coverage for segment in findings.segments):
        yield tag("p", "Every packet that entered in transit was compared.")
    rows = [
        tag("tr", tag("td", text.few(places)), tag("td", each)) for each, places in remarks.items()
    ]
    if rows:
        yield _table(("Where", "Note"), (), rows)
    rows = [
        tag(
            "tr",
            tag("td", f"HOP {hop.hop}", hop.domain and f" of {hop.domain}", tag("small", hop.name)),
            tag(
                "td.strip",
                charts.gap_strip(hop, findings.start_ns, findings.end_ns) if hop.gaps else "none",
                tag("small", text.gap_reasons(hop)),
            ),
            tag("td.number", text.percent(hop.observed)),
            tag("td.number", _clock(hop.clock_error_ms)),
            tag("td.number", f"{hop.batches:,}"),
        )
        for hop in findings.hops
    ]
    if rows:
        numbers = "Observed", "Clock ms", "Signed batches"
        yield _table(("Observer", "Declared gaps (white)"), numbers, rows)


def _exhibit(found: Inconsistency) -> Element:
    facts = [("when", text.period(found.start_ns, found.end_ns))]
    if found.path:
        facts.append(("path", f"{found.path.src} → {found.path.dst}"))
    facts += [(key.replace("_", " "), text.evidence(each)) for key, each in found.evidence.items()]
    facts += [
        (f"signed by HOP {hop}", f"batch {first}" if first == last else f"batches {first}-{last}")
        for hop, (first, last) in found.batches.items()
    ]
    return tag(
        "li",
        tag("p", tag("strong", f"{found.kind}: "), found.message),
        tag("dl", (tag("div", tag("dt", name), tag("dd", value)) for name, value in facts)),
    )


def _evidence(reading: Reading) -> Iterator[Element]:
    shown = 0
    for place, found in reading.disputes.items():
        examples = reading.examples(place, MAX_EVIDENCE)
        shown += len(examples)
        kinds = ", ".join(dict.fromkeys(each.kind for each in found))
        yield tag("h3", f"{reading.place(place)}: {kinds}")
        for cause in reading.causes(place)[:MAX_EVIDENCE]:
            yield tag("p.aside", f"Likely cause: {cause}")
        yield tag("ul.evidence", map(_exhibit, examples))
    yield from _more(reading.findings.inconsistency_count, shown, "inconsistencies")
    if shown:
        yield tag(
            "p.aside",
            "This page is not signed; the batches are. ",
            tag("code", "vpm evidence"),
            " writes those behind a finding to a file that anyone can check.",
        )


def _glossary() -> Iterator[Element]:
    yield tag(
        "p",
        "A HOP is a border interface that signs receipts for the packets that cross it. Loss is an"
        " exact count over the packets that could be compared. Delay is estimated from samples,"
        " and the small figures under a delay are its 95% bounds, which leave out the clocks'"
        " error. A path is a source prefix and a destination prefix.",
    )
    entries: list[tuple[Child, str]] = [(_badge(word), words) for word, words in STANDINGS.items()]
    entries += TERMS.items()
    yield tag("dl.glossary", ((tag("dt", term), tag("dd", words)) for term, words in entries))
