"""The tables of figures, as rows that the terminal and the page both print."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from vpm.report import text
from vpm.report.reading import Reading, Standing, Subject, badness, hops_of, is_mesh, shared_lost
from vpm.verify.findings import Confirmed, Figures, Kind, Measured, Segment, Shared, Total

MAX_SHARED_ROWS = 8
BY_NEIGHBOURS = "by neighbours"
TERMS = {
    BY_NEIGHBOURS: "the domain and its links, without its own receipts",
    "shared": "loss on paths that used several pairs of HOPs; each pair that may have caused it "
    "lists it, and the total counts it once",
    "own": "the share of what entered that is left out, as traffic that ends in the domain",
    "clock": "the most by which the HOPs' clocks may put every delay off, beyond its bounds",
}


class Role(StrEnum):
    WHOLE = "whole"
    PART = "part"
    LINK = "link"
    CONFIRMED = "confirmed"


@dataclass(frozen=True, kw_only=True)
class Row:
    role: Role
    name: str
    # The HOPs' names, where `name` does not give them.
    detail: str | None = None
    hops: str
    # None for figures by neighbours.
    standing: Standing | None
    figures: Figures | Shared
    qualifiers: list[str] = field(default_factory=list)
    shared_lost: int = 0
    clock_error_ms: float | None = None
    with_bounds: bool = True

    @property
    def has_clock(self) -> bool:
        """Whether it has delays of its own, for clocks to put off."""
        return isinstance(self.figures, Measured) and self.figures.samples > 0


@dataclass(frozen=True)
class Sheet:
    title: str
    rows: list[Row]
    # What there is to draw, if anything.
    route: list[Segment] | None = None
    mesh: Total | None = None

    @property
    def is_disputed(self) -> bool:
        return any(row.standing == Standing.DISPUTED for row in self.rows)

    @property
    def has_shared(self) -> bool:
        return any(row.shared_lost for row in self.rows)

    @property
    def has_clocks(self) -> bool:
        return any(row.clock_error_ms is not None for row in self.rows)


def sheets(reading: Reading) -> list[Sheet]:
    """A domain that no line of HOPs runs through is one sheet, and so are all the lone links."""
    routes = reading.routes()
    lone = [route[0] for route in routes if len(route) == 1]
    routes = [route for route in routes if len(route) > 1]
    routed = {id(reading.total_of(each)) for route in routes for each in route}
    apart = [each for each in reading.totals if id(each) not in routed]
    found = [_of_total(reading, each) for each in sorted(apart, key=badness, reverse=True)]
    printed = {id(segment) for each in apart for segment in reading.parts(each)}
    lone = [each for each in lone if id(each) not in printed]
    lone.sort(key=lambda each: badness(each)[:2], reverse=True)
    links = [each for each in lone if each.kind == Kind.LINK]
    for route in [*routes, *([each] for each in lone if each.kind != Kind.LINK)]:
        rows = [row for each in route for row in _rows(reading, each)]
        found.append(Sheet(reading.route_name(route), rows, route=route))
    two_way = [each for each in reading.totals if id(each) in routed and reading.parts(each)[1:]]
    for title, subjects in (("Both directions together", two_way), ("Links", links)):
        if subjects:
            found.append(Sheet(title, [row for each in subjects for row in _rows(reading, each)]))
    return sorted(found, key=lambda sheet: not sheet.is_disputed)


def sheet_of(reading: Reading, subject: Subject) -> Sheet:
    if isinstance(subject, Total):
        return _of_total(reading, subject)
    return Sheet(reading.title(subject), list(_rows(reading, subject)))


def _of_total(reading: Reading, total: Total) -> Sheet:
    parts = reading.parts(total)
    if not is_mesh(total) and len(parts) == 1:
        return Sheet(reading.route_name(parts), list(_rows(reading, parts[0])), route=parts)
    rows = list(_rows(reading, total))
    rows += [row for each in parts for row in _rows(reading, each, under_total=True)]
    rows += _shared_rows(reading, total)
    return Sheet(reading.title(total), rows, mesh=total if is_mesh(total) else None)


def _qualifiers(reading: Reading, subject: Subject) -> Iterator[str]:
    if subject.coverage and subject.unverifiable_packets:
        yield f"covers {text.percent(subject.coverage)}"
    total = subject if isinstance(subject, Total) else reading.total_of(subject)
    if total is None or (total is not subject and (is_mesh(total) or reading.parts(total)[1:])):
        return
    if reading.standing(total) == Standing.SELF_REPORTED and total.verified_packets:
        yield f"{text.percent(total.verified_packets / total.packets)} checked"
    if own := total.own_packets:
        yield f"own {text.percent(own / (own + total.packets + total.unverifiable_packets))}"


def _rows(reading: Reading, subject: Subject, under_total: bool = False) -> Iterator[Row]:
    standing, name, detail = reading.standing(subject), reading.name(subject), None
    role = Role.LINK if subject.kind == Kind.LINK else Role.WHOLE
    if isinstance(subject, Total):
        role, name, hops = Role.WHOLE, f"{name}, in all", text.few(subject.hops, ",")
    else:
        hops, ends = f"{subject.from_hop}>{subject.to_hop}", ([subject.from_hop], [subject.to_hop])
        detail = reading.ends(*ends, subject.kind if under_total else Kind.DOMAIN)
        if under_total:
            role, name, detail = Role.PART, detail or name, None
    yield Row(
        role=role,
        name=name,
        detail=detail,
        hops="" if reading.go_by_name(hops_of(subject)) else hops,
        standing=standing,
        figures=subject,
        qualifiers=list(_qualifiers(reading, subject)),
        shared_lost=shared_lost(subject),
        clock_error_ms=subject.clock_error_ms,
        with_bounds=subject.kind != Kind.LINK,
    )
    confirmed = subject.confirmed
    if not confirmed or not confirmed.packets:
        return
    # Under a total, a pair has this row only where it tells something of its own.
    same = (confirmed.packets, confirmed.lost) == (subject.packets, subject.lost)
    if not (under_total and (same or standing == Standing.VERIFIED)):
        yield Row(
            role=Role.CONFIRMED,
            name="with links",
            hops=f"{confirmed.from_hop}>{confirmed.to_hop}"
            if isinstance(confirmed, Confirmed)
            else "",
            standing=None,
            figures=confirmed,
            with_bounds=standing != Standing.VERIFIED,
        )


def _shared_rows(reading: Reading, total: Total) -> Iterator[Row]:
    """With the pairs, these add up to the total."""

    def row(name: str, hops: str, sets: Sequence[Shared], detail: str | None = None) -> Row:
        packets, lost = sum(each.packets for each in sets), sum(each.lost for each in sets)
        figures = Shared(from_hops=[], to_hops=[], packets=packets, lost=lost)
        standing = reading.standing(total)
        return Row(
            role=Role.PART, name=name, detail=detail, hops=hops, standing=standing, figures=figures
        )

    ranked = sorted(total.shared, key=lambda each: -each.lost)
    named = sum(each.lost > 0 for each in ranked[:MAX_SHARED_ROWS])
    for each in ranked[:named]:
        hops = ">".join(text.few(end, ",") or "?" for end in (each.from_hops, each.to_hops))
        entrances = None
        if reading.go_by_name([*each.from_hops, *each.to_hops]):
            hops, entrances = "", f"from {text.few(list(map(reading.hop_name, each.from_hops)))}"
        if each.to_hops:
            yield row(
                "shared", hops, [each], reading.ends(each.from_hops, each.to_hops, total.kind)
            )
        else:
            yield row("never came out", hops, [each], entrances)
    if rest := ranked[named:]:
        yield row("shared, the rest" if named else "shared", "", rest)
