"""Findings for a terminal. Its own words are ASCII, and no number is ever cut short."""

from collections.abc import Iterator, Sequence
from typing import Literal, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.report import answer, notes, text
from vpm.report.reading import RELIABLE, STANDINGS, Reading, Standing, Subject, Tone
from vpm.report.sheets import BY_NEIGHBOURS, TERMS, Role, Row, Sheet, sheets
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, IntervalFigures, Shared

Breakdown = Literal["path", "interval", "time"]

# Without being asked: the lossy periods of so many places, and so many of each.
DATED_PLACES, DATED_PERIODS = 3, 6
EXAMPLES_PER_DISPUTE = 3
MIN_LINE_WIDTH, UNLIMITED_WIDTH = 20, 10_000
MAX_COLUMN_WIDTH, NARROW_COLUMN_WIDTH = 48, 22
COUNT_HEADS = ["packets", "lost", "loss"]
DELAY_HEADS = ["p50 ms", "p90 ms", "p99 ms"]
COLOURS = {
    **dict.fromkeys((Tone.GOOD, Standing.VERIFIED, Standing.CONSISTENT, "met"), "green"),
    **dict.fromkeys((Tone.BAD, Standing.DISPUTED, "violated"), "bold red"),
    **dict.fromkeys(
        (Tone.UNSURE, Tone.LOSSY, Standing.SELF_REPORTED, Standing.UNVERIFIABLE, "undecided"),
        "yellow",
    ),
}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit 1, which here means that receipts are inconsistent."""
        raise BrokenPipeError


def print_table(
    findings: Findings, file: TextIO | None = None, *, by: Sequence[Breakdown] = (), top: int = 10
) -> None:
    """Prints the verdict and the figures, then `top` rows of each breakdown in `by`."""
    printer = _Printer(Reading(findings), _Console(file=file, markup=False, highlight=False))
    printer.headline()
    shown = sheets(printer.reading)
    for sheet in shown:
        printer.sheet(sheet)
    printer.legend(shown)
    if not {"interval", "time"} & set(by):
        printer.lossy_periods()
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


def _cells(figures: Figures | Shared, style: str = "", with_bounds: bool = True) -> Iterator[Text]:
    least = ">= " * text.is_partial(figures)
    for count in (figures.packets, figures.lost):
        yield Text(f"{least}{count:,}" if figures.packets else text.NOTHING, style)
    yield Text(text.loss(figures), style)
    for share in text.QUANTILES:
        if isinstance(figures, Shared):
            yield Text()
            continue
        quantile = text.delay(figures, share)
        cell = Text(text.milliseconds(quantile.estimate), style)
        if with_bounds and (bounds := text.bounds(quantile)):
            cell.append(f"\n{bounds}", "dim")
        yield cell


def _row(row: Row, sheet: Sheet) -> list[Text]:
    indent = {Role.PART: " ", Role.CONFIRMED: "  "}.get(row.role, "")
    name = Text(indent + row.name, "bold" if row.role == Role.WHOLE else "")
    if row.detail:
        name.append(f"\n{indent} {row.detail}", "dim not bold")
    word = _word(row.standing or BY_NEIGHBOURS)
    for qualifier in row.qualifiers:
        word.append(f"\n{qualifier}", "yellow")
    style = "dim italic" if row.standing and row.standing not in RELIABLE else ""
    cells = list(_cells(row.figures, style, row.with_bounds))
    if sheet.has_shared:
        cells.insert(len(COUNT_HEADS), Text(f"{row.shared_lost:,}" * bool(row.shared_lost), style))
    if sheet.has_clocks:
        cells.append(Text(text.clock_error(row.clock_error_ms) * row.has_clock, "dim"))
    return [name, Text(row.hops), word, *cells]


def _in_time_order(intervals: Sequence[IntervalFigures]) -> list[tuple[str, Figures]]:
    ordered = sorted(intervals, key=lambda each: (each.start_ns, each.end_ns))
    return [(text.period(each.start_ns, each.end_ns), each) for each in ordered]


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

    def table(
        self, labels: list[str], counts: list[str], delays: list[str], rows: list[list[Text]]
    ) -> None:
        """Where a terminal is too narrow, the counts and the delays get a table each."""
        heads = [*labels, *counts, *delays]
        columns, split = list(range(len(heads))), len(labels) + len(counts)
        lines = self.layout(heads, len(labels), rows, columns, MAX_COLUMN_WIDTH)
        if self.console.is_terminal and max(line.cell_len for line in lines) > self.console.width:
            first, second = columns[:split], columns[: len(labels)] + columns[split:]
            lines = [
                *self.layout(heads, len(labels), rows, first, NARROW_COLUMN_WIDTH),
                Text(),
                *self.layout(heads, len(labels), rows, second, NARROW_COLUMN_WIDTH),
            ]
        for line in lines:
            self.console.print(line, soft_wrap=True)

    def layout(
        self, heads: list[str], labels: int, rows: list[list[Text]], columns: list[int], widest: int
    ) -> list[Text]:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
        for index in columns:
            justify: Literal["left", "right"] = "left" if index < labels else "right"
            table.add_column(heads[index], justify=justify, overflow="fold", max_width=widest)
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

    def headline(self) -> None:
        tone, words, more = answer.headline(self.reading)
        self.line((words, f"bold {COLOURS[tone]}"))
        if more:
            self.line(more)
        start_ns, end_ns = self.findings.start_ns, self.findings.end_ns
        hops = text.counted(len(self.findings.hops), "HOP")
        if end_ns > start_ns:
            length = text.duration(end_ns - start_ns)
            self.line((f"{hops}, {text.period(start_ns, end_ns)} ({length})", "dim"))

    def sheet(self, sheet: Sheet) -> None:
        self.heading(sheet.title)
        counts = COUNT_HEADS + ["shared"] * sheet.has_shared
        delays = DELAY_HEADS + ["clock ms"] * sheet.has_clocks
        rows = [_row(row, sheet) for row in sheet.rows]
        labels = ["segment", "HOPs", "standing"]
        if not any(row.hops for row in sheet.rows):
            labels, rows = labels[::2], [[row[0], *row[2:]] for row in rows]
        self.table(labels, counts, delays, rows)

    def legend(self, shown: list[Sheet]) -> None:
        rows = [row for sheet in shown for row in sheet.rows]
        standings = {row.standing for row in rows}
        lines = [
            f"{word}: {STANDINGS[word]}."
            for word in (Standing.SELF_REPORTED, Standing.UNVERIFIABLE, Standing.MEASURED)
            if word in standings
        ]
        used = {
            BY_NEIGHBOURS: None in standings,
            "shared": any(isinstance(row.figures, Shared) for row in rows),
            "own": any(total.own_packets for total in self.reading.totals),
            "clock": any(sheet.has_clocks for sheet in shown),
        }
        lines += [f"{word}: {meaning}." for word, meaning in TERMS.items() if used[word]]
        if used[BY_NEIGHBOURS] and self.reading.disputes:
            lines.append("A disputed link counts by neighbours for the domains on both sides.")
        if any(row.with_bounds and row.has_clock for row in rows):
            unstated = " They leave out the clocks' error." * (not used["clock"])
            lines.append(f"Under a delay stand its 95% bounds.{unstated}")
        if lines:
            self.console.line()
        for line in lines:
            self.line((line, "dim"))

    def details(
        self, subject: Subject, extent: str, by: Breakdown, rows: Sequence[tuple[str, Figures]]
    ) -> None:
        head = by if by == "path" else "entered" if subject.tick_ns else "aggregates ended"
        self.heading(f"{self.reading.label(subject)}, {self.reading.standing(subject)}: {extent}")
        cells = [
            [Text(name), Text(f"{figures.unverifiable_packets:,}"), *_cells(figures)]
            for name, figures in rows
        ]
        self.table([head], ["not compared", *COUNT_HEADS], DELAY_HEADS, cells)

    def lossy_periods(self) -> None:
        dated = (each for each in self.reading.subjects() if each.lost > 0 and each.intervals[1:])
        for subject in list(dated)[:DATED_PLACES]:
            lossy = [each for each in subject.intervals if each.lost > 0]
            worst = sorted(lossy, key=lambda each: -each.lost)[:DATED_PERIODS]
            extent = f"loss in {len(lossy):,} of {len(subject.intervals):,} intervals"
            if len(worst) < len(lossy):
                extent += f", most in these {len(worst)}"
            self.details(subject, extent, "time", _in_time_order(worst))

    def breakdown(self, by: Breakdown, top: int) -> None:
        partial = False
        for subject in self.reading.broken_down():
            rows: list[tuple[str, Figures]]
            count = len(subject.intervals)
            if by == "path":
                rows = [(text.path(each.path), each) for each in subject.paths[:top]]
                least = "at least " * self.findings.from_ledger
                extent = f"worst {len(rows)} of {least}{text.counted(subject.path_count, by)}"
            elif by == "interval":
                rows = [row for each in subject.intervals[:top] for row in _in_time_order([each])]
                extent = f"worst {len(rows)} of {text.counted(count, by)}"
            else:
                rows, extent = _in_time_order(subject.intervals), text.counted(count, "interval")
            if rows and (subject.lost or self.reading.standing(subject) != Standing.CONSISTENT):
                self.details(subject, extent, by, rows)
                partial |= any(text.is_partial(figures) for _, figures in rows)
        if partial:
            self.line((f">= {text.LOWER_BOUND}", "dim"))

    def reasons(self) -> None:
        if reasons := notes.reasons(self.reading):
            self.heading("Packets not compared")
        for (reason, message), places in reasons.items():
            self.line((f"{reason}: ", "bold"), message, indent=2)
            self.line(("; ".join(places), "dim"), indent=4)

    def remarks(self) -> None:
        remarks = notes.remarks(self.reading)
        lines = [f"{text.few(places)}: {remark}" for remark, places in remarks.items()]
        for hop in self.findings.hops:
            if hop.gaps:
                reasons = printable(text.gap_reasons(hop))
                share = text.percent(hop.observed)
                name = self.reading.called(hop.hop)
                lines.append(f"{name} observed {share} of the period; gaps: {reasons}")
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
            if result.budget_left is not None:
                basis += f"; budget {text.budget(result.budget_left)}"
            self.line((f"{printable(result.message)} [{basis}]", "dim"), indent=13)
        for definition, terms in notes.definitions(self.findings).items():
            self.line((f"{text.few(terms, '; ')}: {definition}", "dim"), indent=2)

    def disputes(self) -> None:
        hidden = self.findings.inconsistency_count
        for place in self.reading.disputes:
            self.heading(self.reading.dispute(place), COLOURS[Tone.BAD])
            for each in self.reading.examples(place, EXAMPLES_PER_DISPUTE):
                hidden -= 1
                self.line((f"{each.kind}: ", "bold"), printable(each.message), indent=2)
                where = f"{text.path(each.path)}, " if each.path else ""
                self.line((where + text.period(each.start_ns, each.end_ns), "dim"), indent=4)
            for cause in self.reading.causes(place)[:EXAMPLES_PER_DISPUTE]:
                self.line(f"likely cause: {cause}", indent=2)
        if hidden > 0:
            more = text.counted(hidden, "more inconsistency", "more inconsistencies")
            self.line(f"and {more}; vpm report and --json give the evidence", indent=2)
