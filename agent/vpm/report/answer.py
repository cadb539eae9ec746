"""The findings in words, the worst first."""

from collections.abc import Iterator

from vpm.report import text
from vpm.report.reading import NO_NAME, RELIABLE, Reading, Standing, Subject, Tone
from vpm.report.uncompared import NOTABLE_SHARE
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, Kind, Measured, Segment, Total

GOOD_COVERAGE = 0.9
# Loss that is spread over more of the report's period than this has no time worth naming.
BRIEF_SHARE = 0.75


def headline(reading: Reading, *, with_uncompared: bool = True) -> tuple[Tone, str, str]:
    """The worst finding, and then what is next most worth knowing, if anything."""
    subjects = [each for each in reading.subjects() if each.packets]
    usable = [each for each in subjects if reading.standing(each) != Standing.UNVERIFIABLE]
    loss = _worst_loss(reading, usable)
    if faults := _faults(reading):
        return Tone.BAD, " ".join(faults), loss
    if not subjects:
        return Tone.UNSURE, "No traffic could be compared.", ""
    tone, assurance = _assurance(reading, subjects)
    if loss:
        return Tone.LOSSY, loss, assurance
    if len(usable) < len(subjects):
        doubted = next(each for each in subjects if each not in usable)
        return Tone.UNSURE, f"{_subject(reading, doubted)} is unverifiable.", assurance
    words = "No loss among the packets that were compared."
    if with_uncompared and (rest := _uncompared(reading)):
        return Tone.UNSURE, f"{words} {rest}", assurance
    return tone, words, assurance


def _uncompared(reading: Reading) -> str:
    """Where so many were not that "no loss" would mislead: a black hole may be among them."""
    doubted = (each for each in reading.subjects() if each.unverifiable_packets)
    worst = min(doubted, key=lambda each: each.coverage, default=None)
    if worst is None or 1 - worst.coverage <= NOTABLE_SHARE:
        return ""
    share = text.percent(1 - worst.coverage)
    return f"At {reading.label(worst)}, {worst.unverifiable_packets:,} ({share}) could not be."


def _worst_loss(reading: Reading, subjects: list[Subject]) -> str:
    lossy = [each for each in subjects if each.lost > 0]
    if not lossy:
        return ""
    worst = max(lossy, key=lambda each: each.lost / each.packets)
    # A ledger may give times only for the total, whose lossy times hold the pair's.
    total = reading.total_of(worst) if isinstance(worst, Segment) and not worst.intervals else None
    when, standing = _when(reading.findings, total or worst), reading.standing(worst)
    if standing == Standing.DISPUTED:
        missing = f"{worst.lost:,} of {text.counted(worst.packets, 'packet')} ({text.loss(worst)})"
        return f"Missing at {reading.label(worst)}: {missing}{when}."
    own = standing == Standing.SELF_REPORTED
    return f"{_subject(reading, worst)} {'reports that it ' * own}{_loss(worst)}{when}."


def _faults(reading: Reading) -> list[str]:
    faults = []
    if len(reading.disputes) == 1:
        faults.append(f"{reading.place(next(iter(reading.disputes)))} is disputed.")
    elif reading.disputes:
        faults.append(f"Receipts are disputed in {len(reading.disputes)} places.")
    terms = {(each.domain, each.term) for each in reading.findings.sla if each.state == "violated"}
    if len(terms) == 1:
        domain, term = terms.pop()
        faults.append(printable(f"{domain} violated its SLA term: {term}."))
    elif terms:
        faults.append(f"{len(terms)} SLA terms are violated.")
    return faults


def _assurance(reading: Reading, compared: list[Subject]) -> tuple[Tone, str]:
    links = [each for each in reading.subjects() if each.kind == Kind.LINK]
    verdicts = [each.verdict for each in links]
    if "consistent" not in verdicts:
        return Tone.UNSURE, "No link could be checked, so no figure is verified."
    if unchecked := verdicts.count("unverifiable"):
        return (
            Tone.UNSURE,
            f"No dispute, but {text.counted(unchecked, 'link')} could not be checked.",
        )
    if (thinnest := min(each.coverage for each in links)) < GOOD_COVERAGE:
        share = text.percent(thinnest)
        return Tone.UNSURE, f"No dispute, but only {share} of one link's traffic was compared."
    domains = [each for each in compared if each.kind == Kind.DOMAIN]
    if names := list(dict.fromkeys(reading.name(each) for each in domains if not each.verified)):
        return Tone.UNSURE, f"No dispute, but the figures of {text.few(names)} are not verified."
    return Tone.GOOD, "Neighbours' receipts agree wherever they could be compared."


def _subject(reading: Reading, subject: Subject) -> str:
    if subject.kind != Kind.DOMAIN:
        return f"The {reading.label(subject)}"
    name = reading.name(subject) if isinstance(subject, Total) else reading.label(subject)
    return name[0].upper() + name[1:] if reading.name(subject) == NO_NAME else name


def _when(findings: Findings, measured: Measured) -> str:
    lossy = [each for each in measured.intervals if each.lost > 0]
    if not lossy or not measured.tick_ns:
        return ""
    start_ns = max(findings.start_ns, min(each.start_ns for each in lossy))
    end_ns = min(findings.end_ns, max(each.end_ns for each in lossy))
    brief = 0 < end_ns - start_ns <= BRIEF_SHARE * (findings.end_ns - findings.start_ns)
    return f", all from {text.period(start_ns, end_ns)}" if brief else ""


def account(reading: Reading, subject: Subject) -> str:
    """Who lost and delayed how much, and on whose word."""
    return " ".join(sentences(reading, subject))


def sentences(reading: Reading, subject: Subject) -> Iterator[str]:
    standing, who = reading.standing(subject), _subject(reading, subject)
    why = ", as one of its links is disputed" * reading.beside_dispute(subject)
    if not subject.packets and why:
        yield f"{who} has no figures of its own{why}."
    elif not subject.packets and isinstance(subject, Segment) and subject.shared_packets:
        yield f"{who} carried only paths that used other pairs too."
    elif not subject.packets:
        yield f"{who} has no receipts that can be compared."
    elif standing in RELIABLE:
        yield f"{who} {performance(subject)}."
    else:
        yield f"{who} reports that it {performance(subject)}."
        yield f"This is not verified{why}."
    if subject.packets and subject.unverifiable_packets:
        yield f"The figures cover {text.percent(subject.coverage)} of its traffic."
    if isinstance(subject, Total):
        yield from _whereabouts(reading, subject)
    elif subject.shared_lost > 0:
        shared = text.counted(subject.shared_packets, "packet")
        yield f"Paths that it shares with other pairs lost {subject.shared_lost:,} of {shared}."
    if standing != Standing.VERIFIED and subject.confirmed and subject.confirmed.packets:
        around = performance(subject.confirmed)
        yield f"By its neighbours' receipts alone, it and its links {around}."
        if why:
            yield "That includes the disputed link, so it may be the other side's doing."


def _whereabouts(reading: Reading, total: Total) -> Iterator[str]:
    if pinned := [each for each in reading.parts(total) if each.lost > 0]:
        worst = max(pinned, key=lambda each: each.lost / each.packets)
        yield f"Its worst pair ({reading.extent(worst)}) {_loss(worst)}."
    if shared := sum(each.lost for each in total.shared):
        why = "as their paths used several"
        yield f"No one pair answers for {shared:,} of the lost packets, {why}."


def _loss(figures: Figures) -> str:
    packets = text.counted(figures.packets, "packet")
    if figures.lost < 0:
        return f"sent on {-figures.lost:,} more than the {packets} that came in"
    if figures.lost:
        return f"lost {figures.lost:,} of {packets} ({text.loss(figures)})"
    return f"lost none of {packets}"


def performance(figures: Figures) -> str:
    words = _loss(figures)
    median, tail = (text.delay(figures, share).estimate for share in ("0.5", "0.99"))
    if median is not None:
        words += f", with a median delay of {text.milliseconds(median)} ms"
    if median is not None and tail is not None:
        words += f" and a 99th percentile of {text.milliseconds(tail)} ms"
    return words
