"""What the findings mean: what belongs to what, with its name and its standing."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum

from vpm.report import text
from vpm.text import printable
from vpm.verify.findings import UNNAMED, Findings, Inconsistency, Kind, Measured, Segment, Total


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
    LOSSY = "lossy"
    BAD = "bad"


STANDINGS = {
    Standing.VERIFIED: "the neighbours' receipts bear the domain's own out, on each of its links",
    Standing.SELF_REPORTED: "the domain's own word: a link of it is disputed or unchecked, or a "
    "note gives a doubt",
    Standing.DISPUTED: "receipts contradict each other here; do not rely on what either side "
    "reports",
    Standing.CONSISTENT: "the receipts at the ends of the link agree",
    Standing.MEASURED: "a network without VPM may lie between these HOPs, so nobody is held to it",
    Standing.UNVERIFIABLE: "receipts could not be compared, or were discarded; do not rely on the "
    "rest",
}
RELIABLE = (Standing.VERIFIED, Standing.CONSISTENT, Standing.MEASURED)
# These rest on the sum over a region's HOPs, so no two of them answer for one alone.
_OF_SUMS = ("count", "content")
_LONG_NUMBER = 10**8
# What an agent's verifier calls a domain that was given no name, and what a reader is told.
NO_NAME = "this network"

Subject = Segment | Total
# Where a click on a subject leads, on a page that has links.
Address = Callable[[Subject], str]
# Where an inconsistency lies: from one HOP to another, or among more than two.
Place = tuple[int, ...]


def place_of(found: Inconsistency) -> Place:
    many = len(found.hops) > 2 and found.kind in _OF_SUMS
    return tuple(found.hops) if many else (found.from_hop, found.to_hop)


def is_mesh(subject: Subject) -> bool:
    return isinstance(subject, Total) and len(subject.hops) > 2


def hops_of(subject: Subject) -> Sequence[int]:
    return subject.hops if isinstance(subject, Total) else (subject.from_hop, subject.to_hop)


def shared_lost(subject: Subject) -> int:
    """What was lost on a pair's paths that used other pairs too."""
    return subject.shared_lost if isinstance(subject, Segment) else 0


def badness(subject: Subject) -> tuple[bool, float, float]:
    """A pair answers for the loss that it shares, as the verifier ranks it."""
    packets, lost = subject.packets, subject.lost
    if isinstance(subject, Segment):
        packets, lost = packets + subject.shared_packets, lost + subject.shared_lost
    slowness = text.delay(subject, "0.9").estimate or 0
    return subject.verdict == "inconsistent", lost / max(1, packets), slowness


class Reading:
    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.totals = [*findings.domains, *findings.links]
        self._hops = {hop.hop: hop for hop in findings.hops}
        names = Counter((hop.domain, hop.name) for hop in findings.hops)
        self._by_name = {
            hop.hop
            for hop in findings.hops
            if hop.name and hop.hop >= _LONG_NUMBER and names[hop.domain, hop.name] == 1
        }
        self._kinds = {(each.from_hop, each.to_hop): each.kind for each in findings.segments}
        self._totals = {(each.kind, hop): each for each in self.totals for hop in each.hops}
        self._parts: defaultdict[int, list[Segment]] = defaultdict(list)
        for segment in findings.segments:
            self._parts[id(self.total_of(segment))].append(segment)
        self.disputes: dict[Place, list[Inconsistency]] = {}
        self._disputed_starts: set[int] = set()
        self._disputed_ends: set[int] = set()
        for found in findings.inconsistencies:
            place = place_of(found)
            self.disputes.setdefault(place, []).append(found)
            self._disputed_starts.update(place if len(place) > 2 else place[:1])
            self._disputed_ends.update(place if len(place) > 2 else place[1:])

    def total_of(self, segment: Segment) -> Total | None:
        total = self._totals.get((segment.kind, segment.from_hop))
        return total if total and segment.to_hop in total.hops else None

    def parts(self, total: Total) -> list[Segment]:
        """Worst first."""
        return sorted(self._parts[id(total)], key=badness, reverse=True)

    def outside_meshes(self) -> list[Segment]:
        owned = ((each, self.total_of(each)) for each in self.findings.segments)
        return [segment for segment, total in owned if not (total and is_mesh(total))]

    def subjects(self) -> list[Subject]:
        """Each mesh whole, and each other segment: the doubted first, then the worst."""

        def rank(subject: Subject) -> tuple[bool, float]:
            counts = subject.confirmed if subject.confirmed and not subject.verified else subject
            doubted = subject.verdict == "inconsistent" or self.beside_dispute(subject)
            return doubted, counts.lost / max(1, counts.packets)

        subjects: list[Subject] = [*filter(is_mesh, self.totals), *self.outside_meshes()]
        return sorted(subjects, key=rank, reverse=True)

    def broken_down(self) -> Iterator[Subject]:
        """The subjects, but the pairs of a mesh whose total has no paths and times of its own."""
        for subject in self.subjects():
            if isinstance(subject, Total) and not subject.intervals:
                yield from self.parts(subject)
            else:
                yield subject

    def standing(self, measured: Measured) -> Standing:
        if measured.verdict == "inconsistent":
            return Standing.DISPUTED
        if measured.verdict == "unverifiable":
            return Standing.UNVERIFIABLE
        if measured.kind == Kind.DOMAIN:
            return Standing.VERIFIED if measured.verified else Standing.SELF_REPORTED
        return Standing.CONSISTENT if measured.kind == Kind.LINK else Standing.MEASURED

    def beside_dispute(self, subject: Subject) -> bool:
        if subject.kind == Kind.LINK:
            return False
        if isinstance(subject, Total):
            return not (self._disputed_starts | self._disputed_ends).isdisjoint(subject.hops)
        return subject.from_hop in self._disputed_ends or subject.to_hop in self._disputed_starts

    def owner(self, hop: int) -> str:
        return printable((hop in self._hops and self._hops[hop].domain) or f"HOP {hop}")

    def hop_name(self, hop: int) -> str | None:
        name = self._hops[hop].name if hop in self._hops else None
        return printable(name) if name else None

    def go_by_name(self, hops: Iterable[int]) -> bool:
        """Whether their numbers would only be in the way, as those are that an agent chooses."""
        return all(hop in self._by_name for hop in hops)

    def called(self, hop: int) -> str:
        return (self.go_by_name([hop]) and self.hop_name(hop)) or f"HOP {hop}"

    def with_names(self, words: str) -> str:
        """The verifier's words, which know HOPs only by number."""

        def name(number: re.Match[str]) -> str:
            return self.called(int(number[0])) if self.go_by_name([int(number[0])]) else number[0]

        return re.sub(r"\b[0-9]{9,10}\b", name, words)

    def in_order(self, hops: Iterable[int]) -> list[int]:
        """By name, with eth2 before eth10, and then by number."""

        def key(hop: int) -> tuple[str, int]:
            name = self.hop_name(hop) or ""
            return re.sub("[0-9]+", lambda digits: digits[0].zfill(12), name.lower()), hop

        return sorted(set(hops), key=key)

    def ends(self, entrances: Sequence[int], exits: Sequence[int], kind: Kind) -> str | None:
        """`cust > upA, upB`, if any has a name. On a link, a HOP goes by its domain's too."""

        def called(hop: int) -> str:
            if kind == Kind.DOMAIN:
                return self.hop_name(hop) or f"HOP {hop}"
            return " ".join(filter(None, (self.owner(hop), self.hop_name(hop))))

        if kind == Kind.DOMAIN and not any(map(self.hop_name, [*entrances, *exits])):
            return None
        return " > ".join(text.few(list(map(called, hops))) for hops in (entrances, exits))

    def name(self, subject: Subject) -> str:
        hops = hops_of(subject)
        if subject.kind == Kind.DOMAIN:
            name = printable(subject.domain or self.owner(hops[0]))
            return NO_NAME if name == UNNAMED else name
        if isinstance(subject, Total):
            return f"link {text.few(self._owners(hops), '-')}"
        return f"{subject.kind} {self.owner(hops[0])}-{self.owner(hops[1])}"

    def _owners(self, hops: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(map(self.owner, hops)))

    def extent(self, subject: Subject) -> str:
        if subject.kind == Kind.DOMAIN and self.go_by_name(hops := hops_of(subject)):
            return text.few(
                list(map(self.hop_name, hops)), ", " if isinstance(subject, Total) else " > "
            )
        if isinstance(subject, Total):
            return f"HOPs {text.few(subject.hops)}"
        ends = [subject.from_hop], [subject.to_hop]
        names = self.ends(*ends, Kind.DOMAIN) if subject.kind == Kind.DOMAIN else None
        return f"HOP {subject.from_hop} to {subject.to_hop}" + (f", {names}" if names else "")

    def label(self, subject: Subject) -> str:
        return f"{self.name(subject)} ({self.extent(subject)})"

    def title(self, subject: Subject) -> str:
        if isinstance(subject, Total):
            start = "Traffic through" if subject.kind == Kind.DOMAIN else "The"
            return f"{start} {self.name(subject)}"
        if subject.kind != Kind.DOMAIN:
            return self.place((subject.from_hop, subject.to_hop))
        start, end = (self.hop_name(hop) or f"HOP {hop}" for hop in hops_of(subject))
        name = self.name(subject)
        return f"{start} → {end}" + f", through {name}" * (name != NO_NAME)

    def _kind(self, place: Place) -> Kind:
        if len(place) == 2:
            return self._kinds.get((place[0], place[1]), Kind.LINK)
        return Kind.LINK if len(self._owners(place)) > 1 else Kind.DOMAIN

    def place(self, place: Place) -> str:
        """As the subject of a sentence."""
        start, end, kind = place[0], place[-1], self._kind(place)
        if start == end:
            owner = self.owner(start)
            return f"The history of HOP {start}" + f" ({owner})" * (owner != f"HOP {start}")
        hops = f"(HOP {start} to {end})" if len(place) == 2 else f"(HOPs {text.few(place)})"
        if kind == Kind.DOMAIN:
            return f"The account of {self.owner(start)} {hops}"
        if len(place) > 2:
            return f"The link that joins {text.few(self._owners(place))} {hops}"
        return f"The {kind} from {self.owner(start)} to {self.owner(end)} {hops}"

    def dispute(self, place: Place) -> str:
        if place[0] == place[-1]:
            meaning = "what it signed does not hold together"
        elif self._kind(place) != Kind.LINK:
            meaning = "the receipts at its ends cannot all be right"
        elif len(self._owners(place)) > 2:
            meaning = "one of its members lies, or the link is faulty"
        else:
            meaning = "one of the two neighbours lies, or their link is faulty"
        return f"{self.place(place)} is disputed: {meaning}."

    def examples(self, place: Place, count: int) -> list[Inconsistency]:
        """One of each kind, so that many of one kind hide no other, and then up to `count`."""
        firsts: dict[str, Inconsistency] = {}
        rest = [
            each for each in self.disputes[place] if firsts.setdefault(each.kind, each) is not each
        ]
        return [*firsts.values(), *rest[: max(0, count - len(firsts))]]

    def causes(self, place: Place) -> list[str]:
        """Clocks may excuse a delay, but not on a link whose other receipts disagree too."""
        found = self.disputes[place]
        others = [each for each in found if each.kind not in ("delay", "max-diff")]
        apt = [each for each in found if each.kind != "delay"] if others else found
        return list(
            dict.fromkeys(printable(each.likely_cause) for each in apt if each.likely_cause)
        )

    def routes(self) -> list[list[Segment]]:
        """Every segment outside the meshes once, in runs that follow the traffic."""
        segments = self.outside_meshes()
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
        if len(route) == 1 and route[0].kind == Kind.DOMAIN:
            return f"Traffic through {self.name(route[0])}"
        return f"Traffic through {start}" if start == end else f"Traffic from {start} to {end}"
