"""What the findings mean: each segment's standing and name, and the answer in words."""

from collections import defaultdict
from enum import StrEnum

from vpm.report import text
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, Inconsistency, Kind, Segment


class Standing(StrEnum):
    """How far a segment's figures can be relied on."""

    VERIFIED = "verified"
    SELF_REPORTED = "self-reported"
    DISPUTED = "disputed"
    CONSISTENT = "consistent"
    MEASURED = "measured"
    UNVERIFIABLE = "unverifiable"


class Tone(StrEnum):
    """That of the headline."""

    GOOD = "good"
    UNSURE = "unsure"
    BAD = "bad"


STANDINGS = {
    Standing.VERIFIED: "the neighbours' receipts bear the domain's own out, on both of its links",
    Standing.SELF_REPORTED: "the domain's own word, not verified: a link of it is disputed or "
    "unchecked",
    Standing.DISPUTED: "receipts contradict each other here; do not rely on what either side "
    "reports",
    Standing.CONSISTENT: "the receipts at the two ends of the link agree",
    Standing.MEASURED: "a network without VPM may lie between these HOPs, so nobody is held to it",
    Standing.UNVERIFIABLE: "receipts could not be compared, or were discarded; do not rely on the "
    "rest",
}
RELIABLE = (Standing.VERIFIED, Standing.CONSISTENT, Standing.MEASURED)
LINK_DISPUTE = "one of the two neighbours lies, or their link is faulty"
GOOD_COVERAGE = 0.9

Pair = tuple[int, int]


class Reading:
    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self._domains = {hop.hop: hop.domain for hop in findings.hops}
        self._kinds = {(each.from_hop, each.to_hop): each.kind for each in findings.segments}
        self.disputes: dict[Pair, list[Inconsistency]] = {}
        for found in findings.inconsistencies:
            self.disputes.setdefault((found.from_hop, found.to_hop), []).append(found)
        self._disputed_starts = {start for start, _ in self.disputes}
        self._disputed_ends = {end for _, end in self.disputes}

    def standing(self, segment: Segment) -> Standing:
        if segment.verdict == "inconsistent":
            return Standing.DISPUTED
        if segment.verdict == "unverifiable":
            return Standing.UNVERIFIABLE
        if segment.kind == Kind.DOMAIN:
            return Standing.VERIFIED if segment.verified else Standing.SELF_REPORTED
        return Standing.CONSISTENT if segment.kind == Kind.LINK else Standing.MEASURED

    def beside_dispute(self, segment: Segment) -> bool:
        return segment.from_hop in self._disputed_ends or segment.to_hop in self._disputed_starts

    def owner(self, hop: int) -> str:
        return printable(self._domains.get(hop) or f"HOP {hop}")

    def name(self, segment: Segment) -> str:
        if segment.kind == Kind.DOMAIN:
            return printable(segment.domain or self.owner(segment.from_hop))
        return f"{segment.kind} {self.owner(segment.from_hop)}-{self.owner(segment.to_hop)}"

    def place(self, pair: Pair) -> str:
        """Where an inconsistency lies, as the subject of a sentence."""
        start, end = pair
        if start == end:
            return f"The history of HOP {start}" + (
                f" ({self.owner(start)})" if self._domains.get(start) else ""
            )
        hops = f"(HOP {start} to {end})"
        if self._kinds.get(pair) == Kind.DOMAIN:
            return f"The account of {self.owner(start)} {hops}"
        kind = self._kinds.get(pair, Kind.LINK)
        return f"The {kind} from {self.owner(start)} to {self.owner(end)} {hops}"

    def dispute(self, pair: Pair) -> str:
        if pair[0] == pair[1]:
            meaning = "what it signed does not hold together"
        elif self._kinds.get(pair, Kind.LINK) == Kind.LINK:
            meaning = LINK_DISPUTE
        else:
            meaning = "the receipts at its two ends cannot both be right"
        return f"{self.place(pair)} is disputed: {meaning}."

    def examples(self, pair: Pair, count: int) -> list[Inconsistency]:
        """One of each kind, so that many of one kind hide no other, and then up to `count`."""
        firsts: dict[str, Inconsistency] = {}
        rest = [
            each for each in self.disputes[pair] if firsts.setdefault(each.kind, each) is not each
        ]
        return [*firsts.values(), *rest[: max(0, count - len(firsts))]]

    def routes(self) -> list[list[Segment]]:
        """Every segment once, in runs that follow the traffic."""
        segments = self.findings.segments
        leaving, entering = defaultdict(list), defaultdict(list)
        for index, segment in enumerate(segments):
            leaving[segment.from_hop].append(index)
            entering[segment.to_hop].append(segment.from_hop)

        def continues_another(index: int) -> bool:
            return any(hop != segments[index].to_hop for hop in entering[segments[index].from_hop])

        routes, used = [], set()
        for first in sorted(range(len(segments)), key=continues_another):
            route: list[Segment] = []
            onward = [] if first in used else [first]
            while onward:
                used.add(onward[0])
                route.append(last := segments[onward[0]])
                onward = [
                    index
                    for index in leaving[last.to_hop]
                    if index not in used
                    and segments[index].to_hop != last.from_hop
                    and not segments[index].kind == last.kind == Kind.DOMAIN
                ]
            if route:
                routes.append(route)
        return routes

    def route_name(self, route: list[Segment]) -> str:
        start, end = self.owner(route[0].from_hop), self.owner(route[-1].to_hop)
        return f"Traffic through {start}" if start == end else f"Traffic from {start} to {end}"

    def reasons(self) -> dict[tuple[str, str], list[tuple[Segment, int]]]:
        """Each reason and its message, with the packets that it kept out of each segment."""
        reasons = defaultdict(list)
        for segment in self.findings.segments:
            for each in segment.reasons:
                reasons[each.reason, each.message].append((segment, each.packets))
        return reasons

    def headline(self) -> tuple[Tone, str]:
        findings = self.findings
        violated = sum(result.state == "violated" for result in findings.sla)
        parts = []
        if len(self.disputes) == 1:
            parts.append(f"{self.place(next(iter(self.disputes)))} is disputed.")
        elif self.disputes:
            parts.append(f"Receipts are disputed in {len(self.disputes)} places.")
        if violated:
            parts.append(f"{text.counted(violated, 'SLA term is', 'SLA terms are')} violated.")
        if parts:
            return Tone.BAD, " ".join(parts)
        if not any(segment.packets for segment in findings.segments):
            return Tone.UNSURE, "No traffic could be compared."
        links = [segment.verdict for segment in findings.segments if segment.kind == Kind.LINK]
        if "consistent" not in links:
            return Tone.UNSURE, "No link could be checked, so no figure is verified."
        if unchecked := links.count("unverifiable"):
            return (
                Tone.UNSURE,
                f"No dispute, but {text.counted(unchecked, 'link')} could not be checked.",
            )
        thinnest = min(
            segment.coverage for segment in findings.segments if segment.kind == Kind.LINK
        )
        if thinnest < GOOD_COVERAGE:
            share = text.percent(thinnest)
            return Tone.UNSURE, f"No dispute, but only {share} of one link's traffic was compared."
        return Tone.GOOD, "Neighbours' receipts agree wherever they could be compared."

    def account(self, segment: Segment) -> str:
        """Who lost and delayed how much, and on whose word."""
        standing = self.standing(segment)
        name = self.name(segment) if segment.kind == Kind.DOMAIN else f"The {self.name(segment)}"
        subject = f"{name} (HOP {segment.from_hop} to {segment.to_hop})"
        if not segment.packets:
            story = f"{subject} has no receipts that can be compared."
            if self.beside_dispute(segment):
                story = f"{subject} has no figures of its own, as one of its links is disputed."
        elif standing in RELIABLE:
            story = f"{subject} {performance(segment)}."
        else:
            why = ", as one of its links is disputed" if self.beside_dispute(segment) else ""
            story = f"{subject} reports that it {performance(segment)}. This is not verified{why}."
        if segment.packets and segment.unverifiable_packets:
            story += f" The figures cover {text.percent(segment.coverage)} of its traffic."
        if standing != Standing.VERIFIED and segment.confirmed and segment.confirmed.packets:
            story += (
                " By its neighbours' receipts alone, it and its two links"
                f" {performance(segment.confirmed)}."
            )
            if self.beside_dispute(segment):
                story += " That includes the disputed link, so it may be the other side's doing."
        return story


def performance(figures: Figures) -> str:
    packets = text.counted(figures.packets, "packet")
    if figures.lost < 0:
        words = f"sent on {-figures.lost:,} more than the {packets} that came in"
    elif figures.lost:
        words = f"lost {figures.lost:,} of {packets} ({text.loss(figures)})"
    else:
        words = f"lost none of {packets}"
    median, tail = (text.delay(figures, share).estimate for share in ("0.5", "0.99"))
    if median is not None:
        words += f", with a median delay of {text.milliseconds(median)} ms"
    if median is not None and tail is not None:
        words += f" and a 99th percentile of {text.milliseconds(tail)} ms"
    return words


def remarks(segment: Segment) -> list[str]:
    """What qualifies a segment's figures, besides the packets that were not compared."""
    lines = []
    if segment.altered_packets:
        altered = text.counted(segment.altered_packets, "packet")
        lines.append(f"about {altered} left in another form than they entered")
    if segment.exposed_samples:
        lines.append(
            f"{text.counted(segment.exposed_samples, 'sample')} could be recognised while still"
            " inside, and so favoured"
        )
    return [printable(line) for line in [*lines, *segment.notes]]
