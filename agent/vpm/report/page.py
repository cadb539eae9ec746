"""Findings as one HTML page that needs no script, no network and no colour."""

from collections.abc import Iterable, Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from vpm.report import charts, text
from vpm.report.diagram import SIGNS, route_diagram
from vpm.report.markup import Child, tag
from vpm.report.reading import STANDINGS, Reading, Standing, remarks
from vpm.verify.findings import Figures, Findings, Inconsistency, Kind, Segment

DOCTYPE = "<!doctype html>"
TITLE = "Loss and delay report"
MAX_ACCOUNTS, MAX_CHARTS, MAX_PATHS, MAX_EVIDENCE = 12, 24, 20, 10
FIGURE_HEADS = ("Packets", "Lost", "Loss", "Median ms", "90% ms", "99% ms")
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
        "The path": _routes(reading),
        "Loss and delay": _charts(reading),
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


def _cells(figures: Figures) -> Iterator[Element]:
    for count in (figures.packets, figures.lost):
        yield tag("td.number", f"{count:,}" if figures.packets else text.NOTHING)
    yield tag("td.number", text.loss(figures))
    for share in text.QUANTILES:
        quantile = text.delay(figures, share)
        bounds = text.bounds(quantile).replace("..", " to ").replace(">=", "≥").replace("<=", "≤")
        yield tag("td.number", text.milliseconds(quantile.estimate), tag("small", bounds))


def _label(reading: Reading, segment: Segment) -> Child:
    return reading.name(segment), " ", tag("small", f"HOP {segment.from_hop} → {segment.to_hop}")


def _more(total: int, shown: int, noun: str) -> Iterator[Element]:
    if total > shown:
        yield tag("p.aside", f"Not shown: {total - shown:,} more {noun}.")


def _notable(reading: Reading) -> list[Segment]:
    """Domains, spans and links that lost packets: the disputed first, then the worst."""

    def badness(segment: Segment) -> tuple[bool, float]:
        counts = segment.confirmed if segment.confirmed and not segment.verified else segment
        doubted = segment.verdict == "inconsistent" or reading.beside_dispute(segment)
        return doubted, counts.lost / max(1, counts.packets)

    segments = (each for each in reading.findings.segments if each.kind != Kind.LINK or each.lost)
    return sorted(segments, key=badness, reverse=True)


def _masthead(reading: Reading, title: str) -> Element:
    findings = reading.findings
    tone, words = reading.headline()
    facts = [text.counted(len(findings.hops), "HOP")]
    if findings.end_ns > findings.start_ns:
        length = text.duration(findings.end_ns - findings.start_ns)
        facts = [text.period(findings.start_ns, findings.end_ns), length, *facts]
    return tag(
        "header",
        tag("p.brand", "VPM · from signed receipts"),
        tag("h1", title),
        tag("p.facts", " · ".join(facts)),
        tag(f"p.verdict.{tone}", tag("span", SIGNS[tone], aria_hidden="true"), words),
    )


def _answer(reading: Reading) -> Iterator[Element]:
    notable = [segment for segment in _notable(reading) if segment.kind != Kind.LINK]
    points = [(Standing.DISPUTED, reading.dispute(pair)) for pair in reading.disputes]
    points += [(reading.standing(each), reading.account(each)) for each in notable[:MAX_ACCOUNTS]]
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
    if reading.findings.warnings:
        yield tag("h3", "Warnings")
        yield tag("ul", (tag("li", warning) for warning in reading.findings.warnings))


def _routes(reading: Reading) -> Iterator[Element]:
    for route in reading.routes():
        rows = []
        for segment in route:
            standing = reading.standing(segment)
            partial = segment.packets and segment.unverifiable_packets
            covers = tag("small", f"covers {text.percent(segment.coverage)}") if partial else None
            name, badge = tag("td", _label(reading, segment)), tag("td", _badge(standing), covers)
            rows.append(tag(f"tr.{segment.kind}.{standing}", name, badge, _cells(segment)))
            if (confirmed := segment.confirmed) and confirmed.packets:
                hops = tag("small", f"HOP {confirmed.from_hop} → {confirmed.to_hop}")
                name = tag("td", f"{reading.name(segment)} and its links ", hops)
                rows.append(
                    tag("tr.confirmed", name, tag("td", "by neighbours"), _cells(confirmed))
                )
        yield tag("h3", reading.route_name(route))
        yield tag("figure.route", route_diagram(reading, route))
        yield _table(("Segment", "Standing"), FIGURE_HEADS, rows)


def _charts(reading: Reading) -> Iterator[Element]:
    findings = reading.findings
    notable = [each for each in _notable(reading) if each.packets or each.samples]
    for segment in notable[:MAX_CHARTS]:
        hatched = any(each.unverifiable_packets for each in segment.intervals)
        key = "UTC; hatched: the share not compared" if hatched else "UTC"
        samples = f"{text.counted(segment.samples, 'sample')}; the band is the 95% bounds"
        delays = charts.delay_chart(segment.distribution)
        yield tag(
            "article.card",
            tag("h3", _label(reading, segment), _badge(reading.standing(segment))),
            tag(
                "figure",
                tag("figcaption", "Loss over time ", tag("small", key)),
                charts.loss_chart(segment.intervals, findings.start_ns, findings.end_ns),
            ),
            tag(
                "figure",
                tag("figcaption", "Share within each delay ", tag("small", samples)),
                tag("p.empty", "Too few samples to draw.") if delays is None else delays,
            ),
        )
    yield from _more(len(notable), MAX_CHARTS, "segments, none of which lost a greater share")


def _worst_paths(reading: Reading) -> Iterator[Element]:
    paths = [(each, segment) for segment in _notable(reading) for each in segment.paths]
    paths = [pair for pair in paths if pair[0].packets]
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
        yield _table(("Path", "Segment", "Standing"), FIGURE_HEADS, rows)


def _coverage(reading: Reading) -> Iterator[Element]:
    findings = reading.findings
    qualified = [each for each in findings.segments if each.unverifiable_packets or remarks(each)]
    rows = [
        tag(
            "tr",
            tag("td", _label(reading, segment)),
            tag(
                "td",
                (
                    tag("p", f"{text.counted(each.packets, 'packet')} not compared: {each.reason}")
                    for each in segment.reasons
                ),
                (tag("p", remark) for remark in remarks(segment)),
            ),
            tag("td.number", text.percent(segment.coverage)),
        )
        for segment in qualified
    ]
    if rows:
        yield _table(("Segment", "What qualifies its figures"), ("Compared",), rows)
        for reason, message in reading.reasons():
            yield tag("p.aside", tag("strong", f"{reason}: "), message)
    elif findings.segments and all(segment.packets for segment in findings.segments):
        yield tag("p", "Every packet that entered a segment was compared.")
    rows = [
        tag(
            "tr",
            tag("td", f"HOP {hop.hop}", hop.domain and f" of {hop.domain}"),
            tag(
                "td.strip",
                charts.gap_strip(hop, findings.start_ns, findings.end_ns) if hop.gaps else "none",
                tag("small", text.gap_reasons(hop)),
            ),
            tag("td.number", text.percent(hop.observed)),
            tag("td.number", f"{hop.batches:,}"),
        )
        for hop in findings.hops
    ]
    if rows:
        yield _table(("Observer", "Declared gaps (white)"), ("Observed", "Signed batches"), rows)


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
        tag("p.aside", f"Likely cause: {found.likely_cause}") if found.likely_cause else None,
        tag("dl", (tag("div", tag("dt", name), tag("dd", value)) for name, value in facts)),
    )


def _evidence(reading: Reading) -> Iterator[Element]:
    shown = 0
    for pair, found in reading.disputes.items():
        examples = reading.examples(pair, MAX_EVIDENCE)
        shown += len(examples)
        kinds = ", ".join(dict.fromkeys(each.kind for each in found))
        yield tag("h3", f"{reading.place(pair)}: {kinds}")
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
        " and the small figures under a delay are its 95% bounds.",
    )
    entries: list[tuple[Child, str]] = [(_badge(word), words) for word, words in STANDINGS.items()]
    entries.append(("by neighbours", "a domain and its two links, without the domain's receipts"))
    yield tag("dl.glossary", ((tag("dt", term), tag("dd", words)) for term, words in entries))
