"""Judges a domain's SLA terms. Its own receipts can convict it, and only a witness can clear it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.contracts.record import Record
from vpm.verify.contracts.scope import hops_fit
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.findings import SlaResult
from vpm.verify.spans import FOREVER
from vpm.verify.verdicts.sla import Measurement, measure, periods

BY_NEIGHBOURS = "by its neighbours' receipts"


@dataclass(frozen=True, kw_only=True)
class Dossier:
    """Every record of one domain, whatever its terms."""

    own: Record
    # As much of it as may be taken on trust, if it is the verifier's own.
    trusted: Record | None
    # Its neighbours' receipts, with its links' delay taken off. For jitter, with nothing taken off.
    theirs: Record | None
    theirs_with_links: Record | None
    # Its HOPs that stand in for a neighbour there.
    unwitnessed: frozenset[int]
    verified: bool
    # Its own record, with the worst assumed of what no link checked. It clears a verified domain
    # that its neighbours cannot measure apart from its links: on a LAN, or where a link is lossy.
    checked: Record | None
    checks_loss: bool
    checks_delay: bool
    # Why it is not sure which HOPs are the domain's.
    contested: str | None
    # The first thing that keeps it from being verified, and its claims that are contradicted.
    why: str
    faults: Sequence[str]

    def results(self, term: SlaTerm) -> Iterator[SlaResult]:
        known = self.periods(term)
        for period in known or [(-FOREVER, FOREVER)]:
            label = term.calendar.label(period) if known else WHOLE
            yield result_of(term, label, self.weigh(term, period))

    def periods(self, term: SlaTerm) -> list[tuple[int, int]]:
        theirs = self._by_neighbours(term)
        return sorted({*periods(term, self.own), *(periods(term, theirs) if theirs else ())})

    def weigh(self, term: SlaTerm, period: tuple[int, int]) -> Measurement:
        own, witness = measure(term, self.own, period), self._by_neighbours(term)
        theirs = measure(term, witness, period) if witness else None
        cleared = theirs is not None and theirs.state == "met"
        if own.state == "violated":
            if self.contested:
                return undecided(own, f"but {self.contested}")
            return undecided(own, "but its neighbours' receipts differ") if cleared else own
        if own.state == "met" and ((self.verified and cleared) or self._bears_out(term, period)):
            return own
        if theirs and cleared:
            return replace(theirs, why=f"{BY_NEIGHBOURS}, {theirs.why}")
        reasons = [f"but {_as_clause(self.why)}"] if self.why else []
        reasons = reasons if own.state == "met" else list(self.faults)
        if theirs and theirs.state == "violated":
            missed = f"{BY_NEIGHBOURS} it and its links miss the term"
            reasons.append(f"{missed}: {theirs.why}")
        elif theirs and own.state == "met":
            reasons.append(f"its neighbours' receipts do not bear that out: {theirs.why}")
        elif own.state == "met" and not reasons:
            reasons.append("but its neighbours' receipts leave too much of that unchecked")
        return undecided(own, *reasons)

    def _bears_out(self, term: SlaTerm, period: tuple[int, int]) -> bool:
        checks = self.checks_loss if term.within_ms is None else self.checks_delay
        return any(
            record is self.own or measure(term, record, period).state == "met"
            for record in (self.trusted, self.checked if checks else None)
            if record
        )

    def _by_neighbours(self, term: SlaTerm) -> Record | None:
        record = self.theirs_with_links if "jitter" in term.kind else self.theirs
        if record is None or any(
            hops_fit(term, part.entrances, part.exits, record.faces)
            for part in record.parts
            if self.unwitnessed & (part.entrances | part.exits)
        ):
            return None
        return record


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
        budget_left=None if found.spent is None else round(1 - found.spent, 9),
        **found.figures(),
    )


def _as_clause(sentence: str) -> str:
    first = sentence[0] if sentence.startswith("HOP") else sentence[0].lower()
    return first + sentence[1:].removesuffix(".")


def undecided(found: Measurement, *reasons: str) -> Measurement:
    why = found.why
    for reason in reasons:
        why += f", {reason}" if reason.startswith("but ") else f"; {reason}"
    return replace(found, state="undecided", why=why)
