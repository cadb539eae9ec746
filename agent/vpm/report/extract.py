"""One pair, domain or link alone, down to a moment and a path: its pieces, and its report."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.report import answer, charts, page, parts, text
from vpm.report.markup import tag
from vpm.report.reading import (
    RELIABLE,
    Place,
    Reading,
    Standing,
    Subject,
    Tone,
    hops_of,
    shared_lost,
)
from vpm.report.sheets import sheet_of
from vpm.verify.findings import Path, PathFigures

MAX_PATHS = 20


@dataclass(frozen=True)
class Extract:
    reading: Reading
    subject: Subject

    @property
    def span(self) -> tuple[int, int]:
        return self.reading.findings.start_ns, self.reading.findings.end_ns

    @property
    def disputes(self) -> list[Place]:
        """Those that touch one of its HOPs."""
        return [each for each in self.reading.disputes if set(each) & set(hops_of(self.subject))]

    def verdict(self) -> Element:
        subject, standing = self.subject, self.reading.standing(self.subject)
        if standing == Standing.DISPUTED:
            tone = Tone.BAD
        elif subject.lost > 0 or shared_lost(subject) > 0:
            tone = Tone.LOSSY
        else:
            tone = Tone.GOOD if standing in RELIABLE and subject.packets else Tone.UNSURE
        first, *rest = answer.sentences(self.reading, subject)
        return parts.verdict(
            tone, first, " ".join([*rest, *map(self.reading.dispute, self.disputes)])
        )

    def figures_of(self, path: Path) -> PathFigures | None:
        return next((each for each in self.subject.paths if each.path == path), None)

    def path_story(self, path: Path) -> str:
        name, figures = f"{path.src} → {path.dst}", self.figures_of(path)
        if figures is None:
            return f"{name} is not among the worst paths of this period, so it has no figures here."
        where = "In the periods that list it, " * text.is_partial(figures)
        if not figures.packets:
            return f"{where}{name} has no packets that could be compared."
        standing = self.reading.standing(self.subject)
        return f"{where}{name} {answer.performance(figures)}. These figures are {standing}."

    def paths(
        self, address: Callable[[Path], str] | None = None, only: Path | None = None
    ) -> Iterator[Element]:
        listed = [each for each in self.subject.paths if only in (None, each.path)]
        rows = [
            tag(
                f"tr.{self.reading.standing(self.subject)}",
                parts.path_cell(each, address(each.path) if address else None),
                parts.cells(each),
            )
            for each in listed[:MAX_PATHS]
        ]
        if rows:
            yield parts.table(("Path",), parts.COUNT_HEADS + parts.DELAY_HEADS, rows)
            yield from parts.lower_bounds(listed[:MAX_PATHS])
            yield from parts.more(len(listed), MAX_PATHS, "paths")


def to_html(whole: Extract, moment: Extract | None, about_paths: Iterable[Element]) -> str:
    reading, subject = whole.reading, whole.subject
    timeline = charts.Timeline(*whole.span, chosen=moment.span if moment else None)
    sections: dict[str, Iterable[Element]] = {
        "The figures": [parts.figures_table(sheet_of(reading, subject))],
        "Loss and delay over time": [parts.card(reading, subject, timeline)],
    }
    if moment:
        sections[f"From {text.period(*moment.span)}"] = [
            tag("p", answer.account(moment.reading, moment.subject)),
            parts.figures_table(sheet_of(moment.reading, moment.subject)),
        ]
    sections |= {
        "Paths in that time" if moment else "Paths": about_paths,
        "Coverage": [*parts.qualifications(reading, subject), *page.warnings(reading.findings)],
        "Evidence": page.evidence(reading, whole.disputes),
    }
    return page.framed(reading.findings, reading.title(subject), whole.verdict(), sections)
