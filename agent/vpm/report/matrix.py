"""A mesh as a matrix of entrances by exits."""

from xml.etree.ElementTree import Element

from vpm.report import text
from vpm.report.markup import Child, tag
from vpm.report.reading import RELIABLE, Reading, Standing
from vpm.verify.findings import Kind, Segment, Total

MAX_HOPS = 12


def matrix(reading: Reading, total: Total) -> Element | None:
    pairs = {(each.from_hop, each.to_hop): each for each in reading.parts(total)}
    entrances, exits = (sorted({pair[end] for pair in pairs}) for end in (0, 1))
    if len(pairs) < 2 or max(len(entrances), len(exits)) > MAX_HOPS:
        return None

    def head(hop: int) -> Child:
        name = reading.hop_name(hop) if total.kind == Kind.DOMAIN else reading.owner(hop)
        return (name, tag("small", f"HOP {hop}")) if name else f"HOP {hop}"

    columns = (tag("th", head(hop), scope="col") for hop in exits)
    rows = (
        tag(
            "tr",
            tag("th", head(entrance), scope="row"),
            (_cell(reading, pairs.get((entrance, hop))) for hop in exits),
        )
        for entrance in entrances
    )
    heads = tag("thead", tag("tr", tag("th", "from ↓ to →"), columns))
    return tag("div.scroll", tag("table.matrix", heads, tag("tbody", rows)))


def _cell(reading: Reading, pair: Segment | None) -> Element:
    if pair is None:
        return tag("td")
    standing, median = reading.standing(pair), text.delay(pair, "0.5").estimate
    if standing == Standing.UNVERIFIABLE:
        return tag("td", tag("small", tag("em", standing)))
    shade = "lost" if pair.lost > 0 else "shares" if pair.shared_lost > 0 else "clear"
    return tag(
        f"td.{shade}",
        tag("strong", f"{text.loss(pair)} lost") if pair.packets else None,
        tag("small", f"{pair.shared_lost:,} lost shared") if pair.shared_lost else None,
        tag("small", f"{text.milliseconds(median)} ms") if median is not None else None,
        tag("small", tag("em", standing)) if standing not in RELIABLE else None,
    )
