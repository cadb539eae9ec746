"""Draws up a domain's dossier from what its own HOPs, its links and its neighbours measured."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.contracts.record import Part, Record
from vpm.verify.contracts.slices import only_unverifiable
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.findings import SlaResult
from vpm.verify.network.structure import Structure
from vpm.verify.reasons import DARK_DOUBT, Reason
from vpm.verify.region.task import Result
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans
from vpm.verify.verdicts.corroboration import Standing
from vpm.verify.verdicts.dossier import Dossier, result_of, undecided
from vpm.verify.verdicts.sla import measure
from vpm.verify.verdicts.standings import Court, Judged

_ANY = frozenset[int]()


class Hearing:
    def __init__(self, court: Court, judged: Judged, period: tuple[int, int]) -> None:
        assert judged.evidence is not None
        self._court, self._evidence, self._period = court, judged.evidence, period
        self._name = judged.result.region.domain
        self._dark = bool(judged.total and judged.total.dark_packets)
        self._verified = {(each.from_hop, each.to_hop) for each in judged.segments if each.verified}
        self._claimed = Part(None, _ANY, _ANY, judged.evidence.unvouched.slices)
        self._own = self._record(judged.result, map(self._with_clocks, judged.result.parts))

    def dossier(self) -> Dossier:
        evidence, court, around = self._evidence, self._court, self._evidence.around
        standing, trusted = evidence.ruling.standing, self._name == court.as_domain
        verified = standing == Standing.VERIFIED
        stand_ins = around.region.stand_ins if around and not evidence.witnessed else ()
        lossy = any(each.lost for each in evidence.crossing.segments)
        return Dossier(
            own=self._own,
            trusted=self._own if trusted and standing >= Standing.SELF_REPORTED else None,
            theirs=self._by_neighbours(around, less_links=True) if around else None,
            theirs_with_links=self._by_neighbours(around, less_links=False) if around else None,
            unwitnessed=frozenset(court.ids[hop] for hop in stand_ins),
            verified=verified,
            checked=self._link_by_link() if verified and not trusted else None,
            checks_loss=lossy or not evidence.witnessed,
            checks_delay=not evidence.witnessed,
            contested=court.structure.contested.get(self._name),
            why=evidence.ruling.why,
            faults=[*evidence.faults, *[DARK_DOUBT] * self._dark],
        )

    def _with_clocks(self, part: Part) -> Part:
        if part.pair is None:
            return part
        offset = self._court.offset(*(self._court.places[hop] for hop in part.pair))
        return replace(part, slack_ms=(-offset.most, -offset.least))

    def _by_neighbours(self, around: Result, less_links: bool) -> Record:
        parts = [self._with_slack(self._inside(part), less_links) for part in around.parts]
        return self._record(around, [*parts, self._claimed])

    def _with_slack(self, part: Part, less_links: bool) -> Part:
        """The neighbours measure a domain with its links. Only one that is verified gets their
        delay taken off, and no clock error of its own can make the neighbours' smaller."""
        court = self._court
        if part.pair is None:
            return part
        offset = court.clocks.stated(*(court.places[hop] for hop in part.pair))
        pairs = [(up, down) for up in part.entrances for down in part.exits]
        above = -offset.least
        if less_links and pairs and self._verified.issuperset(pairs):
            ups, downs = (
                [court.places[hop] for hop in end] for end in (part.entrances, part.exits)
            )
            own = max(-court.offset(up, down).least for up in ups for down in downs)
            links_ms = court.borders.crossing(ups, downs).least_ms
            above = min(above, max(above, own) - links_ms)
        return replace(part, slack_ms=(min(-offset.most, above), above))

    def _link_by_link(self) -> Record | None:
        evidence, court = self._evidence, self._court
        links = {id(each.link): each.link for each in evidence.crossing.borders if each.link}
        if not links:
            return None
        checks = [evidence.witness] if evidence.witness else list(links.values())
        unchecked = [
            Part(None, _ANY, _ANY, only_unverifiable(part.slices))
            for result in checks
            for part in result.parts
        ]
        far = [hop for link in links.values() for hop in link.region.members]
        others = [hop for hop in far if court.structure.domains[hop] != self._name]
        clocks_ms = max(court.clocks.stated(a, b).size for a in others for b in others)
        parts = [
            replace(part, slack_ms=(part.slack_ms[0], max(part.slack_ms[1], clocks_ms)))
            for part in self._own.parts
        ]
        grace_ns = 2 * max(court.lines[hop].hop.tick_ns for hop in far) + LONGEST_DELAY_NS
        blind = Spans.union(court.lines[hop].unobserved(grace_ns) for hop in far)
        return replace(self._own, parts=[*parts, *unchecked, self._claimed], blind=blind)

    def _across(self, hop_id: int) -> frozenset[int]:
        joined = self._court.structure.joined
        return next((link - {hop_id} for link in joined if hop_id in link), _ANY)

    def _inside(self, part: Part) -> Part:
        """Names a neighbours' part by the domain's own HOPs."""
        owners = self._court.structure.owners

        def own(hops: frozenset[int]) -> frozenset[int]:
            near = hops.union(*(self._across(hop) for hop in hops if owners[hop] != self._name))
            return frozenset(hop for hop in near if owners.get(hop) == self._name)

        return replace(part, entrances=own(part.entrances), exits=own(part.exits))

    def _record(self, result: Result, parts: Iterable[Part]) -> Record:
        lines, owners = self._court.lines, self._court.structure.owners
        used = {hop for outcome in result.pairs for hop in (outcome.pair.a, outcome.pair.b)}
        watching = [lines[hop] for hop in (result.region.members if result.by_ticks else used)]
        gaps = (line.unknown[why] for line in watching for why in (Reason.GAP, Reason.MISSING))
        faces = {
            hop: frozenset(owners.get(each) or "" for each in others) - {self._name or ""}
            for hop, owner in owners.items()
            if owner == self._name and (others := self._across(hop))
        }
        return Record(list(parts), Spans.union(gaps), self._period, result.tick_ns, faces)


def unmeasured(term: SlaTerm, structure: Structure, heard: Sequence[int]) -> SlaResult:
    """For a domain of which fewer than two HOPs gave receipts."""
    found = measure(term, Record([], Spans(), (0, 0)), (-FOREVER, FOREVER))
    silent = [
        str(hop)
        for hop, name in structure.owners.items()
        if name == term.domain and hop not in heard
    ]
    why = f"add the store of HOP {', '.join(silent)}" if silent else "give two of its HOPs' stores"
    return result_of(term, WHOLE, undecided(found, why))
