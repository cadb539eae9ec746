"""A route as a drawing of domains, their HOPs and the links between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from xml.etree.ElementTree import Element

from vpm.report import text
from vpm.report.markup import linked, svg, tag
from vpm.report.reading import Address, Reading, Standing, Tone
from vpm.verify.findings import Kind, Measured, Segment

WIDTH, HEIGHT, MIDDLE = 960, 136, 68
BOX_WIDTH, END_WIDTH, BOXES_PER_ROW = 132, 76, 5
SIGNS: dict[str, str] = {
    **dict.fromkeys((Standing.VERIFIED, Standing.CONSISTENT, "met", Tone.GOOD), "✓"),
    **dict.fromkeys((Standing.DISPUTED, "violated", Tone.BAD), "✗"),
    **dict.fromkeys((Standing.UNVERIFIABLE, "undecided", Tone.UNSURE), "?"),
    **dict.fromkeys((Standing.SELF_REPORTED, Tone.LOSSY), "!"),
    Standing.MEASURED: "○",
}


@dataclass
class _Box:
    """A domain: where traffic enters, what happens inside, and where it leaves."""

    hop: int
    inside: Segment | None = None
    onward: Segment | None = None

    @property
    def width(self) -> int:
        return BOX_WIDTH if self.inside else END_WIDTH


def route_diagram(
    reading: Reading, route: list[Segment], address: Address | None = None
) -> Iterator[Element]:
    """One drawing for each row. A row starts with the domain that ended the row before."""
    boxes = [_Box(route[0].from_hop)]
    for segment in route:
        if segment.kind == Kind.DOMAIN:
            boxes[-1].inside = segment
        else:
            boxes[-1].onward = segment
            boxes.append(_Box(segment.to_hop))
    for first in range(0, max(1, len(boxes) - 1), BOXES_PER_ROW - 1):
        row = boxes[first : first + BOXES_PER_ROW]
        filled = sum(box.width for box in row)
        gap = min(180, (WIDTH - 40 - filled) / max(1, len(row) - 1))
        lefts = [(WIDTH - filled - gap * (len(row) - 1)) / 2]
        for box in row[:-1]:
            lefts.append(lefts[-1] + box.width + gap)
        parts = [
            (box.inside, _domain(reading, box, left)) for box, left in zip(row, lefts, strict=True)
        ]
        for box, (left, right) in zip(row, pairwise(lefts), strict=False):
            if box.onward:
                parts.append((box.onward, _link(reading, box.onward, left + box.width, right)))
        shapes = (
            linked(address(each) if address and each else None, shape) for each, shape in parts
        )
        names = ", then ".join(reading.owner(box.hop) for box in row)
        yield svg(WIDTH, HEIGHT, f"Traffic crosses {names}", shapes)


def in_brief(reading: Reading, measured: Measured) -> list[str]:
    """A domain's figures, as the lines in its box."""
    if reading.standing(measured) == Standing.UNVERIFIABLE:
        return ["no reliable", "figures"]
    lines = [f"{text.loss(measured)} lost" if measured.packets else "no figures"]
    if (median := text.delay(measured, "0.5").estimate) is not None:
        lines.append(f"{text.milliseconds(median)} ms")
    return lines


def _domain(reading: Reading, box: _Box, left: float) -> Element:
    name, centre = reading.owner(box.hop), left + box.width / 2
    label = text.shortened(name, box.width // 10)
    frame = tag("rect", tag("title", name), x=left, y=8, width=box.width, height=120, rx=12)
    if not (segment := box.inside):
        return tag("g.domain", frame, tag("text.name", label, x=centre, y=34))
    standing = reading.standing(segment)
    figures = in_brief(reading, segment)
    return tag(
        f"g.domain.{standing}",
        frame,
        tag("text.name", label, x=centre, y=34),
        (tag("text.figure", each, x=centre, y=63 + 19 * row) for row, each in enumerate(figures)),
        tag("text.word", f"{SIGNS[standing]} {standing}", x=centre, y=114),
        _hop(segment.from_hop, left),
        _hop(segment.to_hop, left + box.width),
    )


def _link(reading: Reading, segment: Segment, left: float, right: float) -> Element:
    standing, centre = reading.standing(segment), (left + right) / 2
    start, end = left + 14, right - 21
    line = f"M{start:.1f} {MIDDLE}"
    if standing == Standing.DISPUTED:
        line += f"H{centre - 15:.1f}l4 -9l7 18l7 -18l4 9"
    loss = f"{text.loss(segment)} lost" if segment.lost > 0 else None
    return tag(
        f"g.link.{standing}",
        tag("path.wire", d=f"{line}H{end:.1f}"),
        tag("path.arrow", d=f"M{end - 2:.1f} {MIDDLE - 5}l9 5l-9 5z"),
        tag("text.sign", SIGNS[standing], x=centre, y=MIDDLE - 17),
        tag("text.word", standing, x=centre, y=MIDDLE + 30),
        tag("text.word", loss, x=centre, y=MIDDLE + 45) if loss else None,
        _hop(segment.from_hop, left),
        _hop(segment.to_hop, right),
    )


def _hop(hop: int, x: float) -> Element:
    digits = str(hop)
    label = digits if len(digits) <= 4 else f"…{digits[-3:]}"
    return tag(
        "g.hop" if len(label) < 4 else "g.hop.long",
        tag("title", f"HOP {hop}"),
        tag("circle", cx=x, cy=MIDDLE, r=13),
        tag("text", label, x=x, y=MIDDLE + 4),
    )
