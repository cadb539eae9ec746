"""The pieces of HTML that the reports and the console have in common."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.resources import files
from xml.etree.ElementTree import Element

from vpm.report import charts, notes, series, text
from vpm.report.diagram import SIGNS
from vpm.report.markup import Child, linked, tag
from vpm.report.reading import STANDINGS, Address, Reading, Subject, Tone, shared_lost
from vpm.report.sheets import BY_NEIGHBOURS, TERMS, Row, Sheet
from vpm.verify.findings import (
    Figures,
    Findings,
    Inconsistency,
    IntervalFigures,
    PathFigures,
    Shared,
)

COUNT_HEADS, DELAY_HEADS = ("Packets", "Lost", "Loss"), ("Median ms", "90% ms", "99% ms")


def stylesheet() -> str:
    return files(__package__).joinpath("parts.css").read_text("utf-8")


def badge(word: str) -> Element:
    return tag(f"span.badge.{word}", f"{SIGNS[word]} {word}")


def verdict(tone: Tone, words: str, more: str, link: Child = None) -> Element:
    sign = tag("span", SIGNS[tone], aria_hidden="true")
    return tag(f"div.verdict.{tone}", sign, tag("p", words, tag("small", more)), link)


def table(words: Iterable[str], numbers: Iterable[str], rows: Iterable[Element]) -> Element:
    heads = [tag("th", each) for each in words] + [tag("th.number", each) for each in numbers]
    return tag("div.scroll", tag("table", tag("thead", tag("tr", heads)), tag("tbody", rows)))


def bounds(figures: Figures, share: str) -> str:
    words = text.bounds(text.delay(figures, share))
    return words.replace("..", " to ").replace(">=", "≥").replace("<=", "≤")


def cells(figures: Figures | Shared) -> Iterator[Element]:
    least = "≥ " * text.is_partial(figures)
    for count in (figures.packets, figures.lost):
        yield tag("td.number", f"{least}{count:,}" if figures.packets else text.NOTHING)
    yield tag("td.number", text.loss(figures))
    for share in text.QUANTILES:
        if isinstance(figures, Shared):
            yield tag("td")
            continue
        estimate = text.milliseconds(text.delay(figures, share).estimate)
        yield tag("td.number", estimate, tag("small", bounds(figures, share)))


def clock(error_ms: float | None) -> str:
    return text.clock_error(error_ms).replace("+-", "±")


def label(reading: Reading, subject: Subject) -> Child:
    return reading.name(subject), " ", tag("small", reading.extent(subject))


def more(total: int, shown: int, noun: str) -> Iterator[Element]:
    if total > shown:
        yield tag("p.aside", f"Not shown: {total - shown:,} more {noun}.")


def _row(row: Row, sheet: Sheet, address: str | None) -> Element:
    hops = (
        row.hops
        and f"HOP{'s' * (',' in row.hops)} {row.hops.replace('>', ' → ').replace(',', ', ')}"
    )
    qualifiers = (tag("small", each) for each in row.qualifiers)
    numbers = list(cells(row.figures))
    if sheet.has_shared:
        numbers.insert(
            len(COUNT_HEADS), tag("td.number", f"{row.shared_lost:,}" * bool(row.shared_lost))
        )
    if sheet.has_clocks:
        numbers.append(tag("td.number", clock(row.clock_error_ms) * row.has_clock))
    detail = tag("small", " · ".join(filter(None, (hops, row.detail))))
    return tag(
        f"tr.{row.role}.{row.standing}" if row.standing else f"tr.{row.role}",
        tag("td", linked(address, row.name), " ", detail),
        tag("td", badge(row.standing) if row.standing else BY_NEIGHBOURS, qualifiers),
        numbers,
    )


def figures_table(sheet: Sheet, address: Address | None = None) -> Element:
    heads = [*COUNT_HEADS, *["Shared"] * sheet.has_shared]
    heads += [*DELAY_HEADS, *["Clock ms"] * sheet.has_clocks]
    rows = (
        _row(
            row,
            sheet,
            address(row.figures) if address and isinstance(row.figures, Subject) else None,
        )
        for row in sheet.rows
    )
    return table(("Segment", "Standing"), heads, rows)


def _figure(name: str, caption: str, key: str, chart: Element | None) -> Element:
    drawn = tag("p.empty", "Too few samples to draw.") if chart is None else chart
    return tag(f"figure.{name}", tag("figcaption", caption, " ", tag("small", key)), drawn)


def _with_gaps(
    timeline: charts.Timeline, subject: Subject, known: list[IntervalFigures]
) -> charts.Timeline:
    # Joined at cuts, the time between two intervals is no gap: its packets count in a later one.
    if not subject.tick_ns:
        return timeline
    gaps = series.gaps(known, timeline.start_ns, timeline.end_ns, charts.MAX_BARS)
    return replace(timeline, gaps=gaps)


def loss_history(subject: Subject, timeline: charts.Timeline, caption: str = "Loss") -> Element:
    counted = [each for each in subject.intervals if each.packets or each.unverifiable_packets]
    timeline, shares = _with_gaps(timeline, subject, counted), shared_lost(subject) > 0
    columns = series.columns(subject.intervals, charts.MAX_BARS, timeline.gaps)
    key = ["without what it shares"] * shares
    key += ["by time of entry, UTC" if subject.tick_ns else "where each aggregate ends, UTC"]
    key += ["pale: dated no closer"] * any(each.wider for each in columns)
    key += ["hatched: not compared"] * any(each.unverifiable for each in columns)
    key += ["grey: no figures"] * bool(timeline.gaps)
    return _figure(
        "loss", caption, "; ".join(key), charts.loss_chart(columns, timeline, not shares)
    )


def delay_history(subject: Subject, timeline: charts.Timeline) -> Element:
    lines = "median with its 95% bounds; dashed: 90%; dotted: 99%"
    if subject.clock_error_ms:
        lines += f"; clocks {clock(subject.clock_error_ms)} ms"
    timeline = _with_gaps(timeline, subject, subject.intervals)
    return _figure("delay", "Delay", lines, charts.delay_history(subject.intervals, timeline))


def card(reading: Reading, subject: Subject, timeline: charts.Timeline) -> Element:
    samples, curve = text.counted(subject.samples, "sample"), subject.distribution
    return tag(
        "article.card",
        tag("h3", label(reading, subject), badge(reading.standing(subject))),
        tag("div", loss_history(subject, timeline), delay_history(subject, timeline)),
        _figure("distribution", "Share within each delay", samples, charts.delay_chart(curve)),
    )


def path_cell(figures: PathFigures, address: str | None = None) -> Element:
    return tag("td", linked(address, figures.path.src, " ", tag("small", f"→ {figures.path.dst}")))


def lower_bounds(paths: Iterable[PathFigures]) -> Iterator[Element]:
    if any(map(text.is_partial, paths)):
        yield tag("p.aside", f"≥ {text.LOWER_BOUND}")


def sla_results(findings: Findings) -> Iterator[Element]:
    rows = (
        tag(
            "tr",
            tag("td", badge(result.state)),
            tag("td", f"{result.domain}: {result.term}", tag("small", result.message)),
            tag("td", result.period),
            tag(
                "td.number",
                text.NOTHING if result.state == "undecided" else text.percent(result.confidence),
            ),
            tag("td.number", text.percent(result.coverage)),
            tag("td.number", text.budget(result.budget_left)),
        )
        for result in findings.sla
    )
    yield table(("State", "Term", "Period"), ("Confidence", "Of traffic", "Error budget"), rows)
    for definition, terms in notes.definitions(findings).items():
        yield tag("p.aside", tag("strong", f"{text.few(terms, '; ')}: "), definition)


def qualifications(reading: Reading, only: Subject | None = None) -> Iterator[Element]:
    """Why packets were not compared, and the notes: of all, or of one subject."""
    rows = [
        tag("tr", tag("td", text.few(places, "; ")), tag("td", tag("strong", f"{why}: "), words))
        for (why, words), places in notes.reasons(reading, only).items()
    ]
    if rows:
        yield table(("Packets not compared", "Why"), (), rows)
    rows = [
        tag("tr", tag("td", text.few(places)), tag("td", each))
        for each, places in notes.remarks(reading, only).items()
    ]
    if rows:
        yield table(("Where", "Note"), (), rows)


def observers(findings: Findings) -> Element:
    rows = (
        tag(
            "tr",
            tag("td", f"HOP {hop.hop}", hop.domain and f" of {hop.domain}", tag("small", hop.name)),
            tag(
                "td.strip",
                charts.gap_strip(hop, findings.start_ns, findings.end_ns) if hop.gaps else "none",
                tag("small", text.gap_reasons(hop)),
            ),
            tag("td.number", text.percent(hop.observed)),
            tag("td.number", clock(hop.clock_error_ms)),
            None if findings.from_ledger else tag("td.number", f"{hop.batches:,}"),
        )
        for hop in findings.hops
    )
    numbers = ["Observed", "Clock ms", *["Signed batches"] * (not findings.from_ledger)]
    return table(("Observer", "Declared gaps (blank)"), numbers, rows)


def exhibit(found: Inconsistency) -> Child:
    facts = [("when", text.period(found.start_ns, found.end_ns))]
    if found.path:
        facts.append(("path", f"{found.path.src} → {found.path.dst}"))
    facts += [(key.replace("_", " "), text.evidence(each)) for key, each in found.evidence.items()]
    facts += [
        (f"signed by HOP {hop}", f"batch {first}" if first == last else f"batches {first}-{last}")
        for hop, (first, last) in found.batches.items()
    ]
    return (
        tag("p", tag("strong", f"{found.kind}: "), found.message),
        tag("dl", (tag("div", tag("dt", name), tag("dd", value)) for name, value in facts)),
    )


def glossary() -> Iterator[Element]:
    yield tag(
        "p",
        "A HOP is a border interface that signs receipts for the packets that cross it. Loss is an"
        " exact count over the packets that could be compared. Delay is estimated from samples,"
        " and the small figures under a delay are its 95% bounds, which leave out the clocks'"
        " error. A path is a source prefix and a destination prefix.",
    )
    entries: list[tuple[Child, str]] = [(badge(word), words) for word, words in STANDINGS.items()]
    entries += TERMS.items()
    yield tag("dl.glossary", ((tag("dt", term), tag("dd", words)) for term, words in entries))
