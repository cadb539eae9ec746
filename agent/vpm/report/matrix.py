"""A mesh as a matrix of entrances by exits."""

from bisect import bisect_right
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.report import answer, text
from vpm.report.diagram import SIGNS
from vpm.report.markup import Child, linked, tag
from vpm.report.reading import RELIABLE, Address, Reading, Standing
from vpm.verify.findings import Kind, Segment, Total

# With more exits than the first, a cell has room for one figure.
ROOMY_HOPS, MAX_HOPS = 6, 48
# Where a cell's shade deepens: at a loss, and at a share of the matrix's longest delay.
_LOSS_STEPS, _DELAY_STEPS = (0.0001, 0.001, 0.01), (0.25, 0.5, 0.75)
_LEAST_WRITTEN = 0.0001
_NAME_ROOM = 24


@dataclass(frozen=True)
class _Cells:
    reading: Reading
    dense: bool
    # The standing that every pair has, which the caption then gives.
    common: Standing | None
    # The longest median, if the cells show delay first.
    longest_ms: float | None
    address: Address | None

    def of(self, pair: Segment | None) -> Element:
        if pair is None:
            return tag("td")
        standing = self.reading.standing(pair)
        content: Child
        if standing == Standing.UNVERIFIABLE:
            shade, content = "unknown", "?" if self.dense else tag("small", tag("em", standing))
        else:
            shade, content = self._shade(pair), (self._figure if self.dense else self._lines)(pair)
            if standing not in RELIABLE and standing != self.common:
                mark = f" {SIGNS[standing]}" if self.dense else tag("small", tag("em", standing))
                content = content, mark
        words = answer.account(self.reading, pair)
        address = self.address(pair) if self.address else None
        return tag(f"td.{shade}", linked(address, content, aria_label=words), title=words)

    def _shade(self, pair: Segment) -> str:
        if self.longest_ms is not None:
            median = text.delay(pair, "0.5").estimate
            if median is None or self.longest_ms <= 0:
                return "clear"
            return f"slow.heat{bisect_right(_DELAY_STEPS, median / self.longest_ms)}"
        if pair.lost > 0:
            return f"lost.heat{bisect_right(_LOSS_STEPS, pair.lost / max(1, pair.packets))}"
        return "shares" if pair.shared_lost > 0 else "clear"

    def _figure(self, pair: Segment) -> Child:
        if self.longest_ms is not None:
            return text.milliseconds(text.delay(pair, "0.5").estimate)
        slight = 0 < pair.lost < _LEAST_WRITTEN * pair.packets
        figure = f"<{text.percent(_LEAST_WRITTEN)}" if slight else text.loss(pair)
        return figure.removesuffix("%") + "+" * (pair.shared_lost > 0)

    def _lines(self, pair: Segment) -> Child:
        median = text.delay(pair, "0.5").estimate
        loss = [f"{text.loss(pair)} lost"] * bool(pair.packets)
        if pair.shared_lost or (pair.shared_packets and not pair.packets):
            loss.append(f"{pair.shared_lost:,} lost shared")
        delay = [f"{text.milliseconds(median)} ms"] * (median is not None)
        first, *rest = (loss + delay if self.longest_ms is None else delay + loss) or [text.NOTHING]
        return tag("strong", first), [tag("small", each) for each in rest]

    def key(self, pairs: list[Segment]) -> str:
        words = []
        if self.dense:
            words = ["Loss in %" if self.longest_ms is None else "Median delay in ms"]
            if self.longest_ms is None and any(each.shared_lost > 0 for each in pairs):
                words.append("+ and more that is shared with other pairs")
            standings = set(map(self.reading.standing, pairs)) - {*RELIABLE, self.common}
            words += [f"{SIGNS[each]} {each}" for each in sorted(standings)]
        if self.common:
            words.append(f"Every pair is {self.common}")
        return " · ".join(words)


def matrix(
    reading: Reading, total: Total, address: Address | None = None, *, by_delay: bool = False
) -> Element | None:
    parts = reading.parts(total)
    pairs = {(each.from_hop, each.to_hop): each for each in parts}
    entrances, exits = (reading.in_order(pair[end] for pair in pairs) for end in (0, 1))
    if not pairs or max(len(entrances), len(exits)) > MAX_HOPS:
        return None
    standings = set(map(reading.standing, parts))
    cells = _Cells(
        reading,
        dense=len(exits) > ROOMY_HOPS,
        common=standings.pop() if len(standings) == 1 else None,
        longest_ms=max(text.delay(each, "0.5").estimate or 0 for each in parts)
        if by_delay
        else None,
        address=address,
    )

    def head(hop: int, scope: str) -> Element:
        name = reading.hop_name(hop) if total.kind == Kind.DOMAIN else reading.owner(hop)
        numbered = name and not cells.dense and not reading.go_by_name([hop])
        number = tag("small", f"HOP {hop}") if numbered else None
        label = tag("span", text.shortened(name or f"HOP {hop}", _NAME_ROOM))
        return tag("th", label, number, scope=scope, title=f"{name or ''} HOP {hop}".lstrip())

    rows = (
        tag("tr", head(entrance, "row"), (cells.of(pairs.get((entrance, hop))) for hop in exits))
        for entrance in entrances
    )
    table = tag(
        "table.matrix.dense" if cells.dense else "table.matrix",
        tag("caption", cells.key(parts)),
        tag("thead", tag("tr", tag("th", "from ↓ to →"), (head(hop, "col") for hop in exits))),
        tag("tbody.arrows", rows),
    )
    return tag("div.scroll", table)
