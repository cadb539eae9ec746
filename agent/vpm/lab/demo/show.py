"""What the demo prints."""

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.lab.demo.judge import Truths
from vpm.lab.demo.network import Truth
from vpm.report import text
from vpm.report.reading import Reading
from vpm.report.table import COLOURS
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, Segment

PATH = """\
                         (congested)
    S 1 ----- 2 L 3 ----- 4 X 5 ----- 6 N 7 ----- 8 D
                              9 ---- 10"""
HOPS_IN_ORDER = 1, 2, 3, 4, 5, 9, 6, 10, 7, 8


def _measured(figures: Figures) -> list[str]:
    counts = [
        f"{n:,}" if figures.packets else text.NOTHING for n in (figures.packets, figures.lost)
    ]
    delays = [text.milliseconds(text.delay(figures, share).estimate) for share in text.QUANTILES]
    return [*counts, *delays]


def _true(truth: Truth) -> list[str]:
    delays = np.quantile(truth.delays_ms, [float(share) for share in text.QUANTILES])
    return [f"{truth.packets:,}", f"{truth.lost:,}", *map(text.milliseconds, delays.tolist())]


def _table() -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    for head in ("segment", "HOPs", "standing", ""):
        table.add_column(head, no_wrap=True)
    for head in ("packets", "lost", "p50 ms", "p90 ms", "p99 ms"):
        table.add_column(head, justify="right", no_wrap=True)
    return table


def _labels(reading: Reading, segment: Segment) -> list[Text]:
    standing = reading.standing(segment)
    return [
        Text(reading.name(segment), "bold" if segment.kind == "domain" else ""),
        Text(f"{segment.from_hop}-{segment.to_hop}"),
        Text(standing.upper() if standing == "disputed" else standing, COLOURS[standing]),
    ]


def _along_the_path(findings: Findings) -> list[Segment]:
    def place(segment: Segment) -> tuple[int, int]:
        return HOPS_IN_ORDER.index(segment.from_hop), HOPS_IN_ORDER.index(segment.to_hop)

    return sorted(findings.segments, key=place)


class Show:
    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)

    def say(self, words: str = "", style: str = "") -> None:
        self._console.print(words, style=style, soft_wrap=not self._console.is_terminal)

    def heading(self, words: str) -> None:
        self.say()
        self.say(words, "bold")

    def comparison(self, findings: Findings, truths: Truths) -> None:
        """Each segment as VPM sees it, over what really happened."""
        reading, table = Reading(findings), _table()
        for segment in _along_the_path(findings):
            table.add_row(*_labels(reading, segment), "VPM", *_measured(segment))
            if truth := truths.get((segment.from_hop, segment.to_hop)):
                table.add_row("", "", "", "truth", *_true(truth), style="dim")
        self._print(table)

    def when(self, findings: Findings, truth: Truth) -> None:
        """The seconds in which X lost packets."""
        intervals = (
            each for total in findings.domains if total.domain == "X" for each in total.intervals
        )
        lossy = [each for each in intervals if each.lost]
        if lossy and truth.lost:
            found = min(each.start_ns for each in lossy), max(each.end_ns for each in lossy)
            first, last = (
                f"{text.instant(int(time_ns)):%H:%M:%S.%f}"[:-5]
                for time_ns in truth.lost_ns[[0, -1]]
            )
            self.say(f"VPM dates X's loss from {text.period(*found)}.")
            self.say(f"The first packet that X dropped entered at {first}, and the last at {last}.")

    def lie(self, findings: Findings, claim: Figures, truth: Truth) -> None:
        """X's claim, and what its neighbours' receipts make of it."""
        reading, table = Reading(findings), _table()
        for segment in _along_the_path(findings):
            labels = _labels(reading, segment)
            if segment.from_hop in (3, 5):
                table.add_row(*labels, "VPM", *_measured(segment))
            elif (segment.from_hop, segment.to_hop) == (4, 5):
                table.add_row(*labels, "X says", *_measured(claim))
                if segment.confirmed:
                    table.add_row("", "3-6", "by L and N", "VPM", *_measured(segment.confirmed))
                table.add_row("", "", "", "truth", *_true(truth), style="dim")
        self._print(table)

    def _print(self, table: Table) -> None:
        self.say()
        # At its own width, because a narrow terminal would otherwise cut numbers short.
        options = self._console.options.update(width=200)
        for line in self._console.render_lines(table, options, pad=False):
            row = Text.assemble(*((part.text, part.style or "") for part in line))
            self._console.print(row, soft_wrap=True)
        self.say()

    def disputes(self, findings: Findings) -> None:
        reading = Reading(findings)
        for pair in reading.disputes:
            self.say(f"Caught. {reading.dispute(pair)}", "bold red")
            for found in reading.examples(pair, 1):
                self.say(f"  {found.kind}: {printable(found.message)}")
