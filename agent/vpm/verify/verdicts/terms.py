"""Judges a domain's SLA terms, on its own record and on the one that its neighbours measured."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.findings import SlaResult
from vpm.verify.network.structure import Structure
from vpm.verify.network.timeline import Timeline
from vpm.verify.reasons import Reason
from vpm.verify.region.task import Result
from vpm.verify.spans import FOREVER, Spans
from vpm.verify.verdicts.sla import Record, measure, periods


def record_of(
    result: Result | None,
    domain: str,
    lines: Sequence[Timeline],
    structure: Structure,
    period: tuple[int, int],
) -> Record:
    """`result` is of the domain's own HOPs, or of those around it."""
    if result is None:
        return Record([], Spans(), period)
    used = {hop for outcome in result.pairs for hop in (outcome.pair.a, outcome.pair.b)}
    watching = [lines[hop] for hop in (result.region.members if result.by_ticks else used)]
    blind = _union(line.unknown[why] for line in watching for why in (Reason.GAP, Reason.MISSING))
    owners = structure.owners
    across = {hop: link - {hop} for link in structure.joined for hop in link}

    def inside(hops: frozenset[int]) -> frozenset[int]:
        near = hops.union(*(across.get(hop, ()) for hop in hops if owners[hop] != domain))
        return frozenset(hop for hop in near if owners.get(hop) == domain)

    parts = [
        replace(part, entrances=inside(part.entrances), exits=inside(part.exits))
        for part in result.parts
    ]
    faces = {
        hop: frozenset(owners.get(each) or "" for each in others) - {domain}
        for hop, others in across.items()
        if owners.get(hop) == domain
    }
    return Record(parts, blind, period, result.tick_ns, faces)


def _union(all_spans: Iterable[Spans]) -> Spans:
    union = Spans()
    for spans in all_spans:
        for start, end in zip(spans.starts, spans.ends, strict=True):
            union.add(start, end)
    return union


def judge(
    term: SlaTerm, own: Record, confirmed: Record | None, disputed: bool
) -> Iterator[SlaResult]:
    outside = periods(term, confirmed) if confirmed else []
    known = sorted({*periods(term, own), *outside})
    for period in known or [(-FOREVER, FOREVER)]:
        found = measure(term, own, period)
        if found.state == "met" and disputed:
            why = f"{found.why}, but its receipts are disputed or in doubt"
            found = replace(found, state="undecided", why=why)
        if confirmed and period in outside and found.state != "violated":
            theirs = measure(term, confirmed, period)
            # The neighbours measure the domain with its two links, so they can only clear it.
            if found.state == "undecided" and theirs.state == "met":
                found = replace(theirs, why=f"by its neighbours' receipts, {theirs.why}")
            elif theirs.state == "violated":
                why = "by its neighbours' receipts it and its links miss the term"
                found = replace(found, state="undecided", why=f"{found.why}; {why}: {theirs.why}")
        yield SlaResult(
            domain=term.domain,
            term=str(term),
            period=term.calendar.label(period) if known else WHOLE,
            state=found.state,
            confidence=1.0 if term.within_ms is None else term.confidence,
            coverage=found.coverage,
            message=found.why,
            definition=found.definition,
        )
