"""What more than one page shows."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from vpm.report import answer, parts, text
from vpm.report.markup import tag
from vpm.report.reading import Reading, Standing, Subject
from vpm.report.series import Span
from vpm.services.console import frame
from vpm.services.console.view import stamp
from vpm.services.console.visit import Visit
from vpm.verify.findings import Figures, Segment, Total

_DELAYS = {"0.5": "Median delay", "0.9": "90% within", "0.99": "99% within"}


def _instead(subject: Subject | None) -> str:
    words = "No reliable figures: the notes below say why."
    if subject and subject.confirmed and subject.confirmed.packets:
        around = answer.performance(subject.confirmed)
        words += f" By its neighbours' receipts alone, it and its links {around}."
    return words


def tiles(reading: Reading, subject: Subject, figures: Figures | None = None) -> Element:
    """The subject's figures, or those of one of its paths."""
    standing, figures = reading.standing(subject), figures or subject
    if standing == Standing.UNVERIFIABLE:
        return tag("p.hint", _instead(subject if figures is subject else None))
    least = "≥ " * text.is_partial(figures)
    every = figures.packets + figures.unverifiable_packets
    entries = [
        (
            "Loss",
            text.loss(figures),
            f"{least}{figures.lost:,} of {least}{text.counted(figures.packets, 'packet')}",
        ),
        (
            "Compared",
            text.percent(figures.packets / every) if every else text.NOTHING,
            f"{least}{figures.unverifiable_packets:,} packets were not"
            if figures.unverifiable_packets
            else "of the packets seen",
        ),
    ]
    if isinstance(figures, Segment) and figures.shared_packets:
        lost, packets = figures.shared_lost, figures.shared_packets
        shared = (
            "Loss on shared paths",
            text.percent(lost / packets),
            f"{lost:,} of {packets:,}, by any pair",
        )
        entries = [entries[0], shared, entries[1]] if every else [shared]
    for share, name in _DELAYS.items():
        estimate = text.delay(figures, share).estimate
        value = text.milliseconds(estimate) + " ms" * (estimate is not None)
        limits = parts.bounds(figures, share)
        entries.append((name, value, f"95% bounds: {limits}" if limits else "too few samples"))
    return tag(
        f"dl.tiles.{standing}",
        (
            tag("div", tag("dt", name), tag("dd", value, tag("small", below)))
            for name, value, below in entries
        ),
    )


def history(
    visit: Visit, reading: Reading, subject: Subject, chosen: Span | None = None
) -> Element:
    """Loss that a pair shares is dated only with its domain's, so that is drawn too."""
    timeline = visit.timeline(reading, subject, chosen)
    figures = [parts.loss_history(subject, timeline), parts.delay_history(subject, timeline)]
    if total := sharer(reading, subject):
        caption = f"Loss in all of {reading.name(total)}"
        whole = parts.loss_history(total, visit.timeline(reading, total, chosen), caption)
        figures = [*figures, whole] if subject.packets else [whole, figures[1]]
    for figure in figures:
        figure.append(tag("output", aria_hidden="true"))
    return tag("div.halves", figures)


def sharer(reading: Reading, subject: Subject) -> Total | None:
    """The total that has the times and the paths of what a pair shares, if that matters."""
    if not isinstance(subject, Segment) or not subject.shared_packets:
        return None
    return reading.total_of(subject) if subject.shared_lost or not subject.packets else None


def nothing(visit: Visit, what: str = "nothing") -> Element:
    everything = visit.view.during(*map(stamp, visit.recorded))
    return frame.panel(
        "nothing",
        "No figures",
        tag(
            "p.empty",
            f"The ledger holds {what} for this period. ",
            f"It runs from {text.period(*visit.recorded)}. ",
            tag("a", "Show all of it →", href=everything),
        ),
    )


def small_print(reading: Reading, only: Subject | None = None) -> Iterator[Element]:
    findings = reading.findings
    notes = [
        *(tag("p.hint", each) for each in findings.warnings),
        *parts.qualifications(reading, only),
    ]
    if notes:
        yield frame.panel("notes", "Notes", notes)
    folds = (
        {} if only or not findings.hops else {"HOPs and their gaps": [parts.observers(findings)]}
    )
    folds["How to read this"] = list(parts.glossary())
    yield frame.section(
        "help",
        (tag("details.panel", tag("summary", name), content) for name, content in folds.items()),
    )
