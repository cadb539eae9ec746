"""Findings for a terminal. Its own words are ASCII, and no number is ever cut short."""

from collections.abc import Iterator, Sequence
from typing import Literal, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.report import text
from vpm.report.reading import RELIABLE, STANDINGS, Reading, Standing, Tone, remarks
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, Kind, Segment

Breakdown = Literal["path", "interval"]

EXAMPLES_PER_DISPUTE = 3
MIN_LINE_WIDTH, MAX_COLUMN_WIDTH, UNLIMITED_WIDTH = 20, 48, 10_000
COUNT_HEADS = ["packets", "lost", "loss"]
DELAY_HEADS = ["p50 ms", "p90 ms", "p99 ms"]
COLOURS = {
    **dict.fromkeys((Tone.GOOD, Standing.VERIFIED, Standing.CONSISTENT, "met"), "green"),
    **dict.fromkeys((Tone.BAD, Standing.DISPUTED, "violated"), "bold red"),
    **dict.fromkeys(
        (Tone.UNSURE, Standing.SELF_REPORTED, Standing.UNVERIFIABLE, "undecided"), "yellow"
    ),
}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit 1, which here means that receipts are inconsistent."""
        raise BrokenPipeError


def print_table(
    findings: Findings, file: TextIO | None = None, *, by: Sequence[Breakdown] = (), top: int = 10
) -> None:
    """Prints the verdict and each segment, then `top` rows of each breakdown in `by`."""
    printer = _Printer(Reading(findings), _Console(file=file, markup=False, highlight=False))
    printer.headline()
    for route in printer.reading.routes():
        printer.route(route)
    printer.legend()
    for breakdown in dict.fromkeys(by):
        printer.breakdown(breakdown, top)
    printer.reasons()
    printer.remarks()
    printer.sla()
    printer.disputes()


def _word(word: str) -> Text:
    """What is wrong stands out in capitals, also without colour."""
    return Text(
        word.upper() if word in (Standing.DISPUTED, "violated") else word, COLOURS.get(word, "")
    )


def _cells(figures: Figures, style: str = "", with_bounds: bool = True) -> Iterator[Text]:
    for count in (figures.packets, figures.lost):
        yield Text(f"{count:,}" if figures.packets else text.NOTHING, style)
    yield Text(text.loss(figures), style)
    for share in text.QUANTILES:
        quantile = text.delay(figures, share)
        cell = Text(text.milliseconds(quantile.estimate), style)
        if with_bounds and (bounds := text.bounds(quantile)):
            cell.append(f"\n{bounds}", "dim")
        yield cell


class _Printer:
    def __init__(self, reading: Reading, console: Console) -> None:
        self.reading = reading
        self.findings = reading.findings
        self.console = console

    def line(self, *parts: str | Text | tuple[str, str], indent: int = 0) -> None:
        words = Text.assemble(*parts)
        width = max(MIN_LINE_WIDTH, self.console.width - indent)
        for line in words.wrap(self.console, width) if self.console.is_terminal else [words]:
            line.rstrip()
            self.console.print(Text(" " * indent) + line, soft_wrap=True)

    def heading(self, title: str, style: str = "bold") -> None:
        self.console.line()
        self.line((title, style))

    def table(self, labels: list[str], counts: list[str], rows: list[list[Text]]) -> None:
        """Where a terminal is too narrow, the counts and the delays get a table each."""
        heads = [*labels, *counts, *DELAY_HEADS]
        columns, split = list(range(len(heads))), len(labels) + len(counts)
        lines = self.layout(heads, len(labels), rows, columns)
        if self.console.is_terminal and max(line.cell_len for line in lines) > self.console.width:
            lines = [
                *self.layout(heads, len(labels), rows, columns[:split]),
                Text(),
                *self.layout(heads, len(labels), rows, columns[: len(labels)] + columns[split:]),
            ]
        for line in lines:
            self.console.print(line, soft_wrap=True)

    def layout(
        self, heads: list[str], labels: int, rows: list[list[Text]], columns: list[int]
    ) -> list[Text]:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
        for index in columns:
            justify: Literal["left", "right"] = "left" if index < labels else "right"
            table.add_column(
                heads[index], justify=justify, overflow="fold", max_width=MAX_COLUMN_WIDTH
            )
        for row in rows:
            table.add_row(*(row[index] for index in columns))
        options = self.console.options.update(width=UNLIMITED_WIDTH)
        lines = [
            Text.assemble(*((part.text, part.style or "") for part in line))
            for line in self.console.render_lines(table, options, pad=False)
        ]
        for line in lines:
            line.rstrip()
        return lines

    def label(self, segment: Segment) -> str:
        return f"{self.reading.name(segment)} (HOP {segment.from_hop} to {segment.to_hop})"

    def headline(self) -> None:
        tone, words = self.reading.headline()
        self.line((words, f"bold {COLOURS[tone]}"))
        start_ns, end_ns = self.findings.start_ns, self.findings.end_ns
        hops = text.counted(len(self.findings.hops), "HOP")
        if end_ns > start_ns:
            length = text.duration(end_ns - start_ns)
            self.line((f"{hops}, {text.period(start_ns, end_ns)} ({length})", "dim"))

    def route(self, route: list[Segment]) -> None:
        self.heading(self.reading.route_name(route))
        rows = []
        for segment in route:
            standing = self.reading.standing(segment)
            word = _word(standing)
            if segment.packets and segment.unverifiable_packets:
                word.append(f"\ncovers {text.percent(segment.coverage)}", "yellow")
            link = segment.kind == Kind.LINK
            name = Text(self.reading.name(segment), "" if link else "bold")
            style = "" if standing in RELIABLE else "dim italic"
            cells = _cells(segment, style, with_bounds=not link)
            rows.append([name, Text(f"{segment.from_hop}>{segment.to_hop}"), word, *cells])
            if (confirmed := segment.confirmed) and confirmed.packets:
                hops = f"{confirmed.from_hop}>{confirmed.to_hop}"
                cells = _cells(confirmed, with_bounds=standing != Standing.VERIFIED)
                rows.append([Text("  with links"), Text(hops), Text("by neighbours"), *cells])
        self.table(["segment", "HOPs", "standing"], COUNT_HEADS, rows)

    def legend(self) -> None:
        segments = self.findings.segments
        shown = {self.reading.standing(segment) for segment in segments}
        notes = [
            f"{word}: {STANDINGS[word]}."
            for word in (Standing.SELF_REPORTED, Standing.UNVERIFIABLE, Standing.MEASURED)
            if word in shown
        ]
        if any(segment.confirmed and segment.confirmed.packets for segment in segments):
            notes.append("by neighbours: the domain and its two links, without its own receipts.")
            if self.reading.disputes:
                notes.append("A disputed link counts in that figure for the domains on both sides.")
        if any(segment.samples for segment in segments if segment.kind != Kind.LINK):
            notes.append("Under a delay stand its 95% bounds.")
        if notes:
            self.console.line()
        for note in notes:
            self.line((note, "dim"))

    def breakdown(self, by: Breakdown, top: int) -> None:
        for segment in self.findings.segments:
            rows: list[tuple[str, Figures]]
            if by == "path":
                rows = [(text.path(each.path), each) for each in segment.paths[:top]]
            else:
                worst = segment.intervals[:top]
                rows = [(text.period(each.start_ns, each.end_ns), each) for each in worst]
            standing = self.reading.standing(segment)
            if not rows or (standing == Standing.CONSISTENT and not segment.lost):
                continue
            total = segment.path_count if by == "path" else len(segment.intervals)
            extent = f"worst {len(rows)} of {text.counted(total, by)}"
            self.heading(f"{self.label(segment)}, {standing}: {extent}")
            cells = [
                [Text(name), Text(f"{figures.unverifiable_packets:,}"), *_cells(figures)]
                for name, figures in rows
            ]
            self.table([by], ["not compared", *COUNT_HEADS], cells)

    def reasons(self) -> None:
        if reasons := self.reading.reasons():
            self.heading("Packets not compared")
        for (reason, message), counts in reasons.items():
            self.line((f"{printable(reason)}: ", "bold"), printable(message), indent=2)
            places = (f"{n:,} at {each.from_hop}>{each.to_hop}" for each, n in counts)
            self.line(("; ".join(places), "dim"), indent=4)

    def remarks(self) -> None:
        lines = [
            f"{self.label(segment)}: {remark}"
            for segment in self.findings.segments
            for remark in remarks(segment)
        ]
        for hop in self.findings.hops:
            if hop.gaps:
                reasons = printable(text.gap_reasons(hop))
                share = text.percent(hop.observed)
                lines.append(f"HOP {hop.hop} observed {share} of the period; gaps: {reasons}")
        if lines:
            self.heading("Notes")
        for line in lines:
            self.line(line, indent=2)
        if self.findings.warnings:
            self.heading("Warnings", "bold yellow")
        for warning in self.findings.warnings:
            self.line(printable(warning), indent=2)

    def sla(self) -> None:
        if self.findings.sla:
            self.heading("SLA")
        for result in self.findings.sla:
            term = printable(f"{result.domain}: {result.term} ({result.period})")
            self.line(_word(result.state), " " * (11 - len(result.state)), term, indent=2)
            basis = f"on {text.percent(result.coverage)} of the traffic"
            if result.state != "undecided":
                basis = f"{text.percent(result.confidence)} confidence, {basis}"
            self.line((f"{printable(result.message)} [{basis}]", "dim"), indent=13)

    def disputes(self) -> None:
        hidden = self.findings.inconsistency_count
        for pair in self.reading.disputes:
            self.heading(self.reading.dispute(pair), COLOURS[Tone.BAD])
            for each in self.reading.examples(pair, EXAMPLES_PER_DISPUTE):
                hidden -= 1
                self.line((f"{each.kind}: ", "bold"), printable(each.message), indent=2)
                where = f"{text.path(each.path)}, " if each.path else ""
                self.line((where + text.period(each.start_ns, each.end_ns), "dim"), indent=4)
                if each.likely_cause:
                    self.line(f"likely cause: {printable(each.likely_cause)}", indent=4)
        if hidden > 0:
            more = text.counted(hidden, "more inconsistency", "more inconsistencies")
            self.line(f"and {more}; vpm report and --json give the evidence", indent=2)
