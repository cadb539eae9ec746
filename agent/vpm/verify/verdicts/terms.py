"""Judges a domain's SLA terms. Its own receipts can convict it, and only a witness can clear it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.contracts.record import Part, Record
from vpm.verify.contracts.scope import hops_fit
from vpm.verify.contracts.slices import only_unverifiable
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.findings import SlaResult
from vpm.verify.network.structure import Structure
from vpm.verify.reasons import Reason
from vpm.verify.region.task import Result
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans
from vpm.verify.verdicts.corroboration import Standing
from vpm.verify.verdicts.sla import Measurement, measure, periods
from vpm.verify.verdicts.standings import Court, Judged

_ANY = frozenset[int]()


class Hearing:
    """One domain's terms."""

    def __init__(self, court: Court, judged: Judged, period: tuple[int, int]) -> None:
        assert judged.evidence is not None
        self._court, self._evidence, self._period = court, judged.evidence, period
        self._name = judged.result.region.domain
        self._verified = {(each.from_hop, each.to_hop) for each in judged.segments if each.verified}
        self._claimed = Part(None, _ANY, _ANY, judged.evidence.unvouched.slices)
        self._own = self._record(judged.result, map(self._with_clocks, judged.result.parts))

    def results(self, term: SlaTerm) -> Iterator[SlaResult]:
        theirs = self._by_neighbours(term)
        known = sorted({*periods(term, self._own), *(periods(term, theirs) if theirs else ())})
        for period in known or [(-FOREVER, FOREVER)]:
            found = self._weigh(term, period, measure(term, theirs, period) if theirs else None)
            yield result_of(term, term.calendar.label(period) if known else WHOLE, found)

    def _weigh(
        self, term: SlaTerm, period: tuple[int, int], theirs: Measurement | None
    ) -> Measurement:
        own, ruling = measure(term, self._own, period), self._evidence.ruling
        cleared = theirs is not None and theirs.state == "met"
        if own.state == "violated":
            if contested := self._court.structure.contested.get(self._name):
                return _undecided(own, f"but {contested}")
            return _undecided(own, "but its neighbours' receipts differ") if cleared else own
        if own.state == "met" and ruling.standing == Standing.VERIFIED:
            if cleared or self._is_met_link_by_link(term, period):
                return own
        elif own.state == "met" and self._is_trusted():
            return own
        if theirs and cleared:
            return replace(theirs, why=f"by its neighbours' receipts, {theirs.why}")
        reasons = [f"but {_as_clause(ruling.why)}"] if ruling.why else []
        reasons = reasons if own.state == "met" else list(self._evidence.faults)
        if theirs and theirs.state == "violated":
            missed = "by its neighbours' receipts it and its links miss the term"
            reasons.append(f"{missed}: {theirs.why}")
        elif theirs and own.state == "met":
            reasons.append(f"its neighbours' receipts do not bear that out: {theirs.why}")
        elif own.state == "met" and not reasons:
            reasons.append("but its neighbours' receipts leave too much of that unchecked")
        return _undecided(own, *reasons)

    def _is_trusted(self) -> bool:
        standing = self._evidence.ruling.standing
        return self._name == self._court.as_domain and standing == Standing.SELF_REPORTED

    def _with_clocks(self, part: Part) -> Part:
        if part.pair is None:
            return part
        offset = self._court.offset(*(self._court.places[hop] for hop in part.pair))
        return replace(part, slack_ms=(-offset.most, -offset.least))

    def _by_neighbours(self, term: SlaTerm) -> Record | None:
        if (witness := self._evidence.witness or self._evidence.partial) is None:
            return None
        parts = [self._less_links(self._inside(part), term) for part in witness.parts]
        record = self._record(witness, [*parts, self._claimed])
        unwitnessed = {self._court.ids[hop] for hop in witness.region.stand_ins}
        if not self._evidence.witness and any(
            hops_fit(term, part.entrances, part.exits, record.faces)
            for part in parts
            if unwitnessed & (part.entrances | part.exits)
        ):
            return None
        return record

    def _less_links(self, part: Part, term: SlaTerm) -> Part:
        """The neighbours measure a domain with its links. Only one that is verified gets their
        delay taken off, and no clock error of its own can make the neighbours' smaller."""
        court = self._court
        if part.pair is None:
            return part
        offset = court.clocks.stated(*(court.places[hop] for hop in part.pair))
        pairs = [(up, down) for up in part.entrances for down in part.exits]
        above = -offset.least
        if pairs and self._verified.issuperset(pairs) and "jitter" not in term.kind:
            ups, downs = (
                [court.places[hop] for hop in end] for end in (part.entrances, part.exits)
            )
            own = max(-court.offset(up, down).least for up in ups for down in downs)
            links_ms = court.borders.crossing(ups, downs).least_ms
            above = min(above, max(above, own) - links_ms)
        return replace(part, slack_ms=(min(-offset.most, above), above))

    def _is_met_link_by_link(self, term: SlaTerm, period: tuple[int, int]) -> bool:
        """For a verified domain whose neighbours cannot measure it apart from its links: on a LAN,
        or where a link loses packets. The worst is assumed of what no link checked."""
        evidence, court = self._evidence, self._court
        if self._name == court.as_domain:
            return True
        links = {id(each.link): each.link for each in evidence.crossing.borders if each.link}
        if evidence.witness and (
            term.within_ms is not None or not any(each.lost for each in evidence.crossing.segments)
        ):
            return False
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
        blind = _union(court.lines[hop].unobserved(grace_ns) for hop in far)
        record = replace(self._own, parts=[*parts, *unchecked, self._claimed], blind=blind)
        return measure(term, record, period).state == "met"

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
        return Record(list(parts), _union(gaps), self._period, result.tick_ns, faces)


def unmeasured(term: SlaTerm, structure: Structure, heard: Sequence[int]) -> SlaResult:
    """For a domain of which fewer than two HOPs gave receipts."""
    found = measure(term, Record([], Spans(), (0, 0)), (-FOREVER, FOREVER))
    silent = [
        str(hop)
        for hop, name in structure.owners.items()
        if name == term.domain and hop not in heard
    ]
    why = f"add the store of HOP {', '.join(silent)}" if silent else "give two of its HOPs' stores"
    return result_of(term, WHOLE, _undecided(found, why))


def result_of(term: SlaTerm, label: str, found: Measurement) -> SlaResult:
    return SlaResult(
        domain=term.domain,
        term=str(term),
        period=label,
        state=found.state,
        confidence=1.0 if term.within_ms is None else term.confidence,
        coverage=found.coverage,
        message=found.why,
        definition=found.definition,
        **found.figures(),
    )


def _as_clause(sentence: str) -> str:
    first = sentence[0] if sentence.startswith("HOP") else sentence[0].lower()
    return first + sentence[1:].removesuffix(".")


def _undecided(found: Measurement, *reasons: str) -> Measurement:
    why = found.why
    for reason in reasons:
        why += f", {reason}" if reason.startswith("but ") else f"; {reason}"
    return replace(found, state="undecided", why=why)


def _union(all_spans: Iterable[Spans]) -> Spans:
    union = Spans()
    for spans in all_spans:
        for start, end in zip(spans.starts, spans.ends, strict=True):
            union.add(start, end)
    return union
