"""What is wrong now, in words, the worst first."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.ledger import Budget
from vpm.report import answer, parts, text, uncompared
from vpm.report.diagram import SIGNS
from vpm.report.markup import tag
from vpm.report.reading import RELIABLE, Reading, Standing, Subject, Tone, badness, is_mesh
from vpm.services.console.frame import section
from vpm.services.console.view import View, stamp
from vpm.services.console.visit import Visit
from vpm.text import printable
from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.findings import Segment, Shared, Total
from vpm.verify.reasons import dark_note

NOW_NS = 300 * 10**9
# Receipts take a while to be signed, fetched and verified. Past this, something has stopped.
STALE_NS = 180 * 10**9
LOW_BUDGET = 0.25
MAX_POINTS, MAX_PAIRS = 7, 2
_ORDER = (Tone.BAD, Tone.LOSSY, Tone.UNSURE, Tone.GOOD)


@dataclass(frozen=True)
class _Point:
    tone: Tone
    words: str
    address: str | None = None
    more: str = ""


def _of_terms(view: View, budgets: list[Budget]) -> Iterator[_Point]:
    for budget in budgets:
        result, address = budget.result, view.on("terms").address()
        when = "so far" if result.period == WHOLE else f"in {result.period}"
        if result.state == "violated":
            words = f"{result.domain} violates its SLA term {when}: {result.term}."
            yield _Point(Tone.BAD, words, address)
        elif budget.left is not None and budget.left < LOW_BUDGET:
            left = text.percent(budget.left) if budget.left > 0 else "none"
            words = f"{result.domain} has {left} of its budget left {when}"
            yield _Point(Tone.UNSURE, f"{words}: {result.term}.", address)


def _of_pairs(view: View, reading: Reading, total: Total) -> Iterator[_Point]:
    def said(subject: Subject, words: str) -> _Point:
        standing = reading.standing(subject)
        words += f", {standing}" * (standing not in RELIABLE)
        return _Point(Tone.LOSSY, f"{words}.", view.to(subject))

    lossy = [each for each in reading.parts(total) if each.lost > 0 and _is_usable(reading, each)]
    for pair in lossy[:MAX_PAIRS]:
        yield said(pair, f"{reading.title(pair)}: {_loss(pair)}")
    for shared in [each for each in total.shared if each.lost > 0][:MAX_PAIRS]:
        start, end = (
            text.few([reading.hop_name(hop) or f"HOP {hop}" for hop in hops], " or ")
            for hops in (shared.from_hops, shared.to_hops)
        )
        which = "used several of these" if end else "never came out"
        yield said(total, f"{start} → {end or '?'}: {_loss(shared)} on paths that {which}")


def _loss(figures: Segment | Shared) -> str:
    packets = text.counted(figures.packets, "packet")
    return f"lost {figures.lost:,} of {packets} ({text.loss(figures)})"


def _is_usable(reading: Reading, subject: Subject) -> bool:
    return reading.standing(subject) != Standing.UNVERIFIABLE


def _uncompared(reading: Reading) -> str:
    """Each domain or link on its own, as they count the same packets."""
    subjects = sorted(reading.subjects(), key=lambda each: each.coverage)
    for subject in subjects:
        reasons = Counter[str]()
        for each in subject.reasons:
            reasons[reading.with_names(printable(each.message))] += each.packets
        pairs = reading.parts(subject) if isinstance(subject, Total) else []
        whole = [reading.extent(e) for e in pairs if e.unverifiable_packets and not e.coverage]
        if words := uncompared.notable(subject.packets, reasons, whole):
            return f"{reading.title(subject)}: {words}."
    return ""


def _with_dark(subject: Subject, more: str = "") -> str:
    return f"{dark_note(subject.dark_packets)} {more}".strip() if subject.dark_packets else more


def _of_traffic(view: View, reading: Reading) -> Iterator[_Point]:
    tone, words, more = answer.headline(reading, with_uncompared=False)
    lossy = [each for each in reading.subjects() if each.lost > 0 and _is_usable(reading, each)]
    lossy.sort(key=lambda each: badness(each)[1], reverse=True)
    if lossy:
        more = _with_dark(lossy[0], more)
    if doubt := _uncompared(reading):
        # Before "no loss", which is then no good news.
        yield _Point(Tone.UNSURE, doubt)
    if reading.disputes:
        yield _Point(tone, words, view.on("disputes").address(), more)
    else:
        yield _Point(tone, words, view.to(lossy[0]) if lossy else None, more)
    for subject in lossy:
        if subject is not lossy[0]:
            words = next(answer.sentences(reading, subject))
            yield _Point(Tone.LOSSY, words, view.to(subject), _with_dark(subject))
        if isinstance(subject, Total) and is_mesh(subject):
            yield from _of_pairs(view, reading, subject)
    if blind := [each for each in reading.findings.hops if each.gaps]:
        names = text.few([reading.hop_name(each.hop) or f"HOP {each.hop}" for each in blind])
        reasons = text.few(sorted({reason for each in blind for _, _, reason in each.gaps}))
        yield _Point(Tone.UNSURE, f"Not observing all the time: {names} ({reasons}).")


def _see(point: _Point) -> Element | None:
    return (
        tag("a.see", "See →", href=point.address, aria_label=f"See: {point.words}")
        if point.address
        else None
    )


def now(visit: Visit, budgets: list[Budget]) -> tuple[str, Element]:
    """A sign for the window's title, and the section."""
    end_ns, view = visit.recorded[1], visit.view
    reading = visit.read((max(visit.recorded[0], end_ns - NOW_NS), end_ns))
    findings = reading.findings
    then = View(since=stamp(findings.start_ns), until=stamp(findings.end_ns), refresh=view.refresh)
    stale = visit.now_ns - end_ns > STALE_NS
    points = [
        *_of_traffic(then if stale else View(refresh=view.refresh), reading),
        *_of_terms(view, budgets),
    ]
    points.sort(key=lambda each: _ORDER.index(each.tone))
    if stale:
        words = f"Nothing has been recorded for {text.duration(visit.now_ns - end_ns)}."
        more = "If an agent or a collector should be running, ask vpm status and its log why."
        points.insert(0, _Point(Tone.UNSURE, words, more=f"{more} These were the last findings:"))
    first, *rest = points
    items = [
        tag(
            f"li.{each.tone}",
            tag("span", SIGNS[each.tone], aria_hidden="true"),
            tag("p", f"{each.words} {each.more} ", _see(each)),
        )
        for each in rest[:MAX_POINTS]
    ]
    return SIGNS[first.tone], section(
        "now",
        tag("h1", "Now ", tag("small", text.period(findings.start_ns, findings.end_ns))),
        parts.verdict(first.tone, first.words, first.more, _see(first)),
        tag("ul.points", items) if items else None,
        parts.more(len(rest), MAX_POINTS, "findings, which the pages hold"),
    )
