"""One pair, domain or link: over time, at one moment, and on one path."""

from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.report import answer, parts, text
from vpm.report.extract import Extract, to_html
from vpm.report.markup import tag
from vpm.report.reading import Reading, is_mesh
from vpm.report.series import Span
from vpm.report.sheets import sheet_of
from vpm.services.console import frame, origins, pieces
from vpm.services.console.view import name_of, stamp
from vpm.services.console.visit import Visit
from vpm.verify.findings import Path, Segment

# More are read than are listed, so that a sum by origin leaves less out.
PATHS_READ = 200
MAX_ROWS = 12
LARGE_HOPS = 8


@dataclass(frozen=True)
class Chosen:
    whole: Extract
    # The moment that was asked for, and its figures if it has any.
    at: Span | None
    moment: Extract | None

    @property
    def closest(self) -> Extract | None:
        return self.moment if self.at else self.whole


def _in_large_mesh(reading: Reading, pair: tuple[int, int]) -> bool:
    return any(len(each.hops) > LARGE_HOPS and {*pair} <= {*each.hops} for each in reading.totals)


def _extract(visit: Visit, span: Span, paths: int) -> Extract | None:
    pair = visit.view.pair
    reading = visit.read(span, pair, paths=paths, others=pair is None)
    # The other pairs cost half the time. They tell what a dispute is about, and whether a pair is
    # all of its domain.
    if pair and (reading.disputes or not _in_large_mesh(reading, pair)):
        reading = visit.read(span, pair, paths=paths)
    subject = visit.view.subject(reading)
    return Extract(reading, subject) if subject else None


def choose(visit: Visit) -> Chosen | None:
    at = visit.view.moment(visit.now_ns)
    if whole := _extract(visit, visit.period, 0 if at else PATHS_READ):
        return Chosen(whole, at, _extract(visit, at, PATHS_READ) if at else None)
    return None


def report(visit: Visit, chosen: Chosen) -> str:
    """Of what the page shows. Where a path is chosen, it names no other."""
    view, closest = visit.view, chosen.closest
    about_paths: list[Element] = []
    if closest and view.path:
        about_paths = [tag("p", _story(visit, closest, view.path)), *closest.paths(only=view.path)]
    elif closest and view.group:
        about_paths += origins.grouped(visit.origins, visit.source.prefixes, closest, view.group)
    elif closest:
        about_paths += closest.paths()
    return to_html(chosen.whole, chosen.moment, about_paths)


def traffic(visit: Visit) -> tuple[str, list[Element]]:
    chosen, bar = choose(visit), list(frame.time_bar(visit.view, visit.period, visit.now_ns))
    if chosen is None:
        return "No figures", [*bar, pieces.nothing(visit, "none of this traffic")]
    reading, subject = chosen.whole.reading, chosen.whole.subject
    heading = tag("h1", reading.title(subject), " ", parts.badge(reading.standing(subject)))
    return reading.title(subject), [
        frame.section(
            "subject", heading, chosen.whole.verdict(), tag("p.links", _related(visit, chosen))
        ),
        *bar,
        frame.panel(
            "history",
            ("Over time ", tag("small", "choose a moment to see its worst paths")),
            pieces.tiles(reading, subject),
            pieces.history(visit, reading, subject, chosen.moment.span if chosen.moment else None),
        ),
        *_path(visit, chosen),
        _paths(visit, chosen),
        *_pairs(visit, chosen),
        *pieces.small_print(reading, subject),
    ]


def _related(visit: Visit, chosen: Chosen) -> Iterator[Element]:
    view, reading, pair = visit.view, chosen.whole.reading, chosen.whole.subject
    if chosen.whole.disputes:
        yield tag("a", "The dispute and its evidence", href=view.on("disputes").address())
    if not isinstance(pair, Segment):
        return
    if total := reading.total_of(pair):
        yield tag("a", f"All of {reading.name(total)}", href=view.to(total))
    back = view.on("traffic").address(of=f"{pair.to_hop}-{pair.from_hop}")
    yield tag("a", "The other direction", href=back)


def _paths(visit: Visit, chosen: Chosen) -> Element:
    view, closest = visit.view, chosen.closest
    span = closest.span if closest else chosen.at
    assert span
    heading = "Worst paths ", tag("small", text.period(*span))
    around = tag(
        "p.links",
        tag("a", "Zoom to this moment", href=view.during(*map(stamp, span))),
        tag("a", "Back to the whole period", href=view.address(at="", src="", dst="") + "#paths"),
    )
    if closest is None:
        return frame.panel("paths", heading, tag("p.empty", "No figures for this moment."), around)
    options = (
        (words, f"{view.address(group=group)}#paths", group == view.group)
        for words, group in (
            ("Paths", ""),
            ("By source AS", "source"),
            ("By destination AS", "destination"),
        )
    )

    def address(path: Path) -> str:
        return f"{view.address(src=path.src, dst=path.dst)}#path"

    listed = closest.subject.paths
    total = pieces.sharer(closest.reading, closest.subject)
    if not listed:
        body = [] if total else [tag("p.empty", "The ledger keeps no path of this period.")]
    elif view.group:
        body = list(
            origins.grouped(visit.origins, visit.source.prefixes, closest, view.group, address)
        )
    else:
        body = list(closest.paths(address))
    if total:
        name = closest.reading.name(total)
        words = f"Paths that used other pairs too are listed with all of {name} →"
        body.append(
            tag("p.links", tag("a", words, href=f"{view.address(of=name_of(total))}#paths"))
        )
    return frame.panel(
        "paths",
        heading,
        (tag("p", answer.account(closest.reading, closest.subject)), around) if chosen.at else None,
        frame.choices("List", options) if listed else None,
        body,
    )


def _story(visit: Visit, closest: Extract, path: Path) -> str:
    figures = closest.figures_of(path)
    facts = [closest.path_story(path)]
    if figures and 0 < figures.lost <= closest.subject.lost:
        share = "at least " * text.is_partial(figures) + text.percent(
            figures.lost / closest.subject.lost
        )
        facts.append(f"That is {share} of all that was lost here in this period.")
    facts += origins.ends(visit.origins, visit.source.prefixes, path)
    return " ".join(facts)


def _path(visit: Visit, chosen: Chosen) -> Iterator[Element]:
    path, closest = visit.view.path, chosen.closest
    if path is None or closest is None:
        return
    figures, (start_ns, end_ns) = closest.figures_of(path), closest.span
    gone_until_ns = closest.reading.findings.receipts_from_ns
    command = f"vpm verify STORE... --since {stamp(start_ns)} --until {stamp(end_ns)} --by path"
    yield frame.panel(
        "path",
        (f"{path.src} → {path.dst} ", tag("small", text.period(start_ns, end_ns))),
        tag("p", _story(visit, closest, path)),
        pieces.tiles(closest.reading, closest.subject, figures) if figures else None,
        tag(
            "p.aside",
            "The receipts give it in full: ",
            tag("code", f"{command} --prefix {path.dst}"),
        )
        if figures and "/" in path.dst and (gone_until_ns or 0) <= start_ns
        else None,
        tag("p.links", tag("a", "Close", href=visit.view.address(src="", dst="") + "#paths")),
    )


def _pairs(visit: Visit, chosen: Chosen) -> Iterator[Element]:
    if (closest := chosen.closest) and not isinstance(closest.subject, Segment):
        sheet = sheet_of(closest.reading, closest.subject)
        hidden = list(parts.more(len(sheet.rows), MAX_ROWS, "rows, which the report holds"))
        del sheet.rows[MAX_ROWS:]
        heading = "Worst pairs " if is_mesh(closest.subject) else "Directions "
        table = parts.figures_table(sheet, visit.view.to)
        yield frame.panel(
            "pairs", (heading, tag("small", text.period(*closest.span))), table, hidden
        )
