"""A domain as a drawing: its HOPs along its sides, and beyond each its link and its neighbours."""

from collections import defaultdict
from xml.etree.ElementTree import Element

from vpm.report import text
from vpm.report.diagram import SIGNS, in_brief
from vpm.report.markup import Child, linked, svg, tag
from vpm.report.reading import Address, Reading, Subject, badness, hops_of, is_mesh
from vpm.verify.findings import Kind, Total

WIDTH, ROW, LEAST_HEIGHT, MARGIN = 680, 42, 150, 6
# From the middle, to a HOP's middle, and to the near side of a neighbour.
TO_PORT, TO_NEIGHBOUR = 114, 254
PORT_WIDTH, NEIGHBOUR_WIDTH = 80, 82
MAX_HOPS = 48


def _links(reading: Reading) -> dict[int, Subject]:
    """For each HOP, the worse direction of its link."""
    found: defaultdict[int, list[Subject]] = defaultdict(list)
    subjects: list[Subject] = [*filter(is_mesh, reading.totals), *reading.outside_meshes()]
    for subject in subjects:
        for hop in hops_of(subject) if subject.kind == Kind.LINK else ():
            found[hop].append(subject)

    def rank(link: Subject) -> tuple[bool, bool, float]:
        disputed, loss, _ = badness(link)
        return disputed, link.verdict == "unverifiable", loss

    return {hop: max(links, key=rank) for hop, links in found.items()}


def border_diagram(reading: Reading, total: Total, address: Address | None = None) -> Element:
    def link_to(subject: Subject, shape: Element) -> Child:
        return linked(address(subject) if address else None, shape)

    hops, links = reading.in_order(total.hops)[:MAX_HOPS], _links(reading)
    sides = {-1: hops[: len(hops) // 2], 1: hops[len(hops) // 2 :]}
    height = max(LEAST_HEIGHT, ROW * len(sides[1]) + 16)
    shapes = [link_to(total, _domain(reading, total, height))]
    for side, beside in sides.items():
        for row, hop in enumerate(beside):
            y = MARGIN + height * (row + 0.5) / len(beside)
            link = links.get(hop)
            shapes += [
                link_to(link, _link(reading, link, total, side, y)) if link else _stub(side, y),
                _port(reading, hop, side, y),
            ]
    if len(total.hops) > MAX_HOPS:
        more = f"and {len(total.hops) - MAX_HOPS:,} more HOPs"
        shapes.append(tag("text", more, x=WIDTH / 2, y=height - MARGIN))
    description = f"{reading.name(total)}, {reading.standing(total)}, with its HOPs and links"
    return svg(WIDTH, height + 2 * MARGIN, description, shapes)


def _domain(reading: Reading, total: Total, height: int) -> Element:
    standing, name = reading.standing(total), reading.name(total)
    centre, top = WIDTH / 2, MARGIN + height / 2 - 34
    lines = enumerate(in_brief(reading, total))
    return tag(
        f"g.domain.{standing}",
        tag("title", name),
        tag("rect", x=centre - TO_PORT, y=MARGIN, width=2 * TO_PORT, height=height, rx=12),
        tag("text.name", text.shortened(name, 12), x=centre, y=top),
        (tag("text.figure", each, x=centre, y=top + 27 + 19 * row) for row, each in lines),
        tag("text.word", f"{SIGNS[standing]} {standing}", x=centre, y=top + 74),
    )


def _port(reading: Reading, hop: int, side: int, y: float) -> Element:
    name, centre = reading.hop_name(hop), WIDTH / 2 + side * TO_PORT
    return tag(
        "g.port",
        tag("title", f"{name or ''} HOP {hop}".lstrip()),
        tag("rect", x=centre - PORT_WIDTH / 2, y=y - 11, width=PORT_WIDTH, height=22, rx=11),
        tag("text", text.shortened(name or f"HOP {hop}", 10), x=centre, y=y + 4),
    )


def _wire(side: int, y: float, reach: float) -> Element:
    start, end = (WIDTH / 2 + side * each for each in (TO_PORT + PORT_WIDTH / 2, reach))
    return tag("path.wire", d=f"M{start:.1f} {y:.1f}H{end:.1f}")


def _stub(side: int, y: float) -> Element:
    reach = TO_PORT + PORT_WIDTH / 2 + 30
    label = tag("text", "no link checked", x=WIDTH / 2 + side * (reach + 52), y=y + 4)
    return tag("g.unlinked", _wire(side, y, reach), label)


def _link(reading: Reading, link: Subject, total: Total, side: int, y: float) -> Element:
    standing = reading.standing(link)
    names = text.few(
        list(dict.fromkeys(reading.owner(hop) for hop in hops_of(link) if hop not in total.hops))
    )
    middle = WIDTH / 2 + side * (TO_PORT + PORT_WIDTH / 2 + TO_NEIGHBOUR) / 2
    far = WIDTH / 2 + side * (TO_NEIGHBOUR + NEIGHBOUR_WIDTH / 2)
    lossy = link.lost > 0 and link.verdict != "unverifiable"
    box = {"x": far - NEIGHBOUR_WIDTH / 2, "width": NEIGHBOUR_WIDTH}
    return tag(
        "g",
        tag("title", f"{reading.label(link)}: {standing}"),
        tag(
            f"g.link.{standing}",
            _wire(side, y, TO_NEIGHBOUR),
            tag("text.word", f"{SIGNS[standing]} {standing}", x=middle, y=y - 6),
            tag("text.word", f"{text.loss(link)} lost", x=middle, y=y + 14) if lossy else None,
        ),
        tag(
            "g.domain.neighbour",
            tag("rect", y=y - 15, height=30, rx=8, **box),
            tag("text.name", text.shortened(names, 9), x=far, y=y + 5),
        ),
    )
