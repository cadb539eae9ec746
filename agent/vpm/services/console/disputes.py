"""Disputes, each with its evidence to download."""

from xml.etree.ElementTree import Element

from vpm.ledger import Dispute
from vpm.report import parts, text
from vpm.report.markup import tag
from vpm.report.reading import Reading, Standing, place_of
from vpm.services.console import frame
from vpm.services.console.view import stamp
from vpm.services.console.visit import Visit

MAX_DISPUTES = 50


def _dispute(visit: Visit, reading: Reading, dispute: Dispute) -> Element:
    first, place = dispute.first, place_of(dispute.first)
    times = text.counted(dispute.count, "inconsistency", "inconsistencies")
    then = visit.view.on("traffic" if len(place) == 2 and place[0] != place[1] else "")
    pair = f"{dispute.from_hop}-{dispute.to_hop}" if then.page else ""
    figures = then.address(
        of=pair,
        since=stamp(dispute.start_ns),
        until=stamp(max(dispute.end_ns, dispute.start_ns + 10**9)),
    )
    download = tag("a.button", "Download the evidence", href=f"./evidence?id={dispute.id}")
    return frame.panel(
        f"dispute-{dispute.id}",
        (reading.place(place), " ", parts.badge(Standing.DISPUTED)),
        tag("p", reading.dispute(place)),
        tag("p.aside", f"{times} from {text.period(dispute.start_ns, dispute.end_ns)}. The first:"),
        tag("ul.evidence", tag("li", parts.exhibit(first))),
        tag("p.aside", f"Likely cause: {first.likely_cause}")
        if first.likely_cause and _is_apt(reading, dispute)
        else None,
        tag(
            "p.links",
            download if dispute.has_evidence else tag("span", "No evidence file is kept for it."),
            tag("a", "The figures of that time", href=figures),
        ),
    )


def _is_apt(reading: Reading, dispute: Dispute) -> bool:
    place = place_of(dispute.first)
    return place in reading.disputes and dispute.first.likely_cause in reading.causes(place)


def disputes(visit: Visit) -> tuple[str, list[Element]]:
    content = [
        frame.section("subject", tag("h1", "Disputes")),
        *frame.time_bar(visit.view, visit.period, visit.now_ns),
    ]
    found = sorted(visit.ledger.disputes(*visit.period), key=lambda each: -each.end_ns)
    others = len(visit.ledger.disputes(*visit.recorded)) - len(found)
    if found:
        reading = visit.read(visit.period)
        content += [_dispute(visit, reading, each) for each in found[:MAX_DISPUTES]]
    else:
        words = (
            "No receipts contradict each other in this period. A link is checked only where the "
            "receipts of both its ends are here."
        )
        content.append(frame.panel("none", "No dispute", tag("p", words)))
    everything = tag("a", "Show all →", href=visit.view.during(*map(stamp, visit.recorded)))
    check = tag("code", "vpm evidence check FILE --cards FOLDER")
    return "Disputes", [
        *content,
        frame.section(
            "others",
            parts.more(len(found), MAX_DISPUTES, "disputes, which a shorter period shows"),
            tag(
                "p.hint",
                f"The ledger holds {text.counted(others, 'dispute')} outside this period. ",
                everything,
            )
            if others > 0
            else None,
            tag("p.aside", "Anyone can check an evidence file, with ", check, ".")
            if found
            else None,
        ),
    ]
