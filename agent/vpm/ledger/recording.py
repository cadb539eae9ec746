"""Turns one period's verification into a ledger's pages."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace

from vpm.ledger import columns
from vpm.ledger.accounts import Accounts
from vpm.ledger.merging import (
    MAX_PATHS,
    MAX_WARNINGS,
    grouped,
    mean_us,
    merge_disputes,
    notes_of,
    paths_for_each,
)
from vpm.ledger.pages import (
    COUNTS,
    Case,
    Dispute,
    Entry,
    Footing,
    Hop,
    KeptPath,
    Page,
    Periods,
    Place,
    Role,
    pack,
    raw,
)
from vpm.protocol.records import Array
from vpm.verify.contracts.record import Part, Record
from vpm.verify.delay.quantiles import WEIGHT, Distribution
from vpm.verify.findings import (
    Figures,
    HopSummary,
    Inconsistency,
    Kind,
    SampledPath,
    Segment,
    Total,
)
from vpm.verify.options import Mergeable, Options
from vpm.verify.paths import FORWARD
from vpm.verify.reasons import Reason, dark_note
from vpm.verify.region.memory import region_name
from vpm.verify.seams import Course
from vpm.verify.spans import SECOND, Spans
from vpm.verify.verdicts.borders import Crossing
from vpm.verify.verdicts.corroboration import Ruling, Standing
from vpm.verify.verdicts.dossier import Dossier
from vpm.verify.verdicts.standings import SEE_PAIRS, Judged
from vpm.verify.verdicts.terms import Hearing
from vpm.verify.verifier import Ruled

_HOUR_NS = 3600 * SECOND


def period_options(
    options: Options,
    start_ns: int,
    end_ns: int,
    marks: Mapping[str, Array] | None = None,
    courses: Mapping[str, Course] | None = None,
) -> Options:
    """What to verify a period with, so that a ledger can take it."""
    given = {each.name: getattr(options, each.name) for each in fields(Options)}
    asked = Mergeable(**given, marks=marks or {}, courses=courses or {})
    return replace(asked, start_ns=start_ns, end_ns=end_ns, max_paths=MAX_PATHS)


def _counts(figures: Figures, most: int = len(COUNTS)) -> list[int]:
    return [getattr(figures, name, 0) for name in COUNTS[:most]]


def _path(path: SampledPath) -> KeptPath:
    delays: Distribution = path.delays
    bins = columns.binned(*delays.edges_us(), delays.table, columns.PATH_BITS)
    share = delays.evidence.unmatched
    untimed = float(delays.table[:, WEIGHT].sum() * share / (1 - share)) if share < 1 else 0.0
    samples = columns.pack_samples(bins)
    return KeptPath(
        path.path.src, path.path.dst, _counts(path, 4), samples, untimed, mean_us(bins), False
    )


def _dispute(found: Inconsistency, start_ns: int) -> Dispute:
    return Dispute(
        id=f"{found.from_hop}-{found.to_hop}-{found.kind}-{start_ns // _HOUR_NS}",
        from_hop=found.from_hop,
        to_hop=found.to_hop,
        kind=found.kind,
        start_ns=found.start_ns,
        end_ns=found.end_ns,
        count=1,
        first=found,
    )


class Recording:
    def __init__(self, ruled: Ruled, opening: bool, late: bool = False) -> None:
        """While a ledger is `opening`, its HOPs need not all have started. `late` says that some
        receipts are yet to come."""
        self._late = late
        if not isinstance(ruled.options, Mergeable):
            raise ValueError("a ledger takes only what was verified with period_options")
        self._ruled, self._court, self._opening = ruled, ruled.court, opening
        self._start, self._end = self._period = ruled.options.period
        findings = ruled.findings
        disputes = (_dispute(each, self._start) for each in findings.inconsistencies)
        self.totals, self.pairs = (
            Page(
                periods=1,
                covered=[self._period],
                hops={each.hop: self._hop(each) for each in findings.hops},
                warnings=notes_of(findings.warnings, self._start, MAX_WARNINGS),
                disputes={
                    name: merge_disputes(found)
                    for name, found in grouped((each.id, each) for each in disputes).items()
                },
                inconsistency_count=findings.inconsistency_count,
            ),
            Page(),
        )
        for judged in ruled.judged:
            self._add(judged)
        self.calendars = list({term.calendar for term in ruled.options.sla})

    def marks(self) -> Iterator[tuple[str, Array]]:
        """Of each domain, by its own HOPs and by its neighbours'."""
        for judged in self._ruled.judged:
            yield from judged.result.marks.items()
            if judged.evidence and judged.evidence.around:
                yield from judged.evidence.around.marks.items()

    def _hop(self, hop: HopSummary) -> Hop:
        line = self._court.lines[self._court.places[hop.hop]]
        return Hop(
            domain=hop.domain,
            name=hop.name,
            source=hop.source,
            tick_ns=hop.tick_ns,
            observed_ns=self._end - self._start - line.unobserved().within(*self._period),
            gaps=[(max(a, self._start), min(b, self._end), why) for a, b, why in hop.gaps],
            clock_error_ms=hop.clock_error_ms,
            clock_synchronised=hop.clock_synchronised,
        )

    def _add(self, judged: Judged) -> None:
        result = judged.result
        kind, domain = result.region.kind, result.region.domain
        hops = region_name(self._court.ids[hop] for hop in result.region.members)
        region = f"domain {domain}" if kind == Kind.DOMAIN and domain else f"{kind}: {hops}"
        most = paths_for_each(len(self._ruled.findings.segments))
        for segment in judged.segments:
            place = Place(region, (segment.from_hop, segment.to_hop))
            self.pairs.entries.append((place, raw(self._entry(judged, segment, most))))
        if judged.total and (kind == Kind.DOMAIN or judged.total in self._ruled.findings.links):
            entry = self._entry(judged, judged.total, MAX_PATHS)
            self.totals.entries.append((Place(region), raw(entry)))
        if judged.evidence:
            accounts = self._add_case(region, judged)
        else:
            accounts = Accounts(region, Footing.CREDIBLE)
            for part in result.parts:
                accounts.add(Role.OWN, part)
        for part in self._aside(judged):
            accounts.add(Role.ASIDE, part)
        for key, account in accounts.finish(self._start, self._opening):
            (self.totals if key.narrowed else self.pairs).accounts.append((key, account))

    def _aside(self, judged: Judged) -> Iterator[Part]:
        known, ids = {part.pair for part in judged.result.parts}, self._court.ids
        for outcome in judged.result.pairs:
            ends = ids[outcome.pair.a], ids[outcome.pair.b]
            for way, slices in enumerate(outcome.slices):
                if (pair := ends if way == FORWARD else ends[::-1]) not in known:
                    yield Part(pair, frozenset(), frozenset(), slices)

    def _entry(self, judged: Judged, measured: Segment | Total, most: int) -> Entry:
        court, theirs, by, shared = self._court, measured.confirmed, None, []
        crossing = judged.evidence.crossing if judged.evidence else Crossing([], [])
        counts, rulings = _counts(measured), _rulings(judged, measured)
        if isinstance(measured, Total):
            hops, shared = measured.hops, measured.shared
        else:
            hops = [measured.from_hop, measured.to_hop]
            if judged.evidence:
                crossing = court.borders.crossing(*([court.places[hop]] for hop in hops))
            if measured.confirmed:
                by = measured.confirmed.from_hop, measured.confirmed.to_hop
        compared = measured.packets + getattr(measured, "shared_packets", 0)
        pooled = {note for each in rulings for note in each.pooled_notes}
        pooled.add(dark_note(measured.dark_packets))
        if rulings and all(each.checked for each in rulings):
            counts[COUNTS.index("verified_packets")] = compared
            pooled.add(SEE_PAIRS)
        links = crossing.segments
        return Entry(
            kind=measured.kind,
            domain=measured.domain,
            hops=hops,
            counts=counts,
            verdict=measured.verdict,
            periods=int(compared > 0),
            disputed=any(each.standing == Standing.DISPUTED for each in rulings)
            or any(each.verdict == "inconsistent" for each in links),
            excess_lost=theirs.lost - measured.lost - sum(e.lost for e in links) if theirs else 0,
            tick_ns=measured.tick_ns,
            clock_error_ms=measured.clock_error_ms,
            unclocked=bool(measured.samples) and measured.clock_error_ms is None,
            reasons=self._reasons(measured),
            notes=notes_of((e for e in measured.notes if e not in pooled), self._start),
            shared=[(tuple(e.from_hops), tuple(e.to_hops), e.packets, e.lost) for e in shared],
            confirmed=_counts(theirs, 4) if theirs else None,
            confirmed_by=by,
            links_ms=crossing.most_ms,
            paths=pack([_path(e) for e in measured.paths[:most] if isinstance(e, SampledPath)]),
            path_count=measured.path_count,
            has_every_path=measured.path_count <= most,
        )

    def _reasons(self, measured: Segment | Total) -> dict[str, tuple[int, str]]:
        found = {each.reason: (each.packets, each.message) for each in measured.reasons}
        if measured.tick_ns and not self._late and Reason.OPEN in found:
            # All receipts were there, so these were joined to periods beyond those that were read.
            packets = found.pop(Reason.OPEN)[0] + found.get(Reason.SLOW, (0, ""))[0]
            found[Reason.SLOW] = packets, Reason.SLOW.words
        return found

    def _seen(self, record: Record | None, members: Iterable[int] = ()) -> Periods:
        """One period cannot tell a HOP that has stopped from one that will start again."""
        if record is None:
            return []
        lines = [] if self._opening else [self._court.lines[hop] for hop in members]
        blind = Spans.union([record.blind, *(line.unobserved(grace=1) for line in lines)])
        return blind.holes(*self._period)

    def _add_case(self, region: str, judged: Judged) -> Accounts:
        assert judged.evidence is not None
        assert judged.total is not None
        court, evidence, result = self._court, judged.evidence, judged.result
        dossier, domain = Hearing(court, judged, self._period).dossier(), result.region.domain
        terms = [term for term in self._ruled.options.sla if term.domain == domain]
        footing = Footing.CREDIBLE if evidence.credible else Footing.DISCREDITED
        footing = Footing.CHECKED if dossier.checked else footing
        accounts = Accounts(region, footing, terms, dossier.own.faces)
        _add_records(accounts, dossier)
        theirs = self._seen(
            dossier.theirs, evidence.around.region.members if evidence.around else ()
        )
        faces = {court.ids[hop]: frozenset[str]() for hop in result.region.members}
        carried = bool(judged.total.packets)
        checked = all(each.checked for each in _rulings(judged, judged.total))
        self.totals.cases[region] = Case(
            domain=domain or "",
            periods=int(carried),
            verified_periods=int(carried and checked),
            trusted=domain is not None and domain == court.as_domain,
            tick_ns=result.tick_ns,
            faces={hop: sorted(names) for hop, names in {**faces, **dossier.own.faces}.items()},
            seen=(
                self._seen(dossier.own, result.region.members),
                theirs,
                self._seen(dossier.checked) if dossier.checked else theirs,
            ),
            scopes=(sorted(accounts.by_pair), sorted(accounts.narrowed)),
            checks_loss=bool(dossier.checked) and dossier.checks_loss,
            checks_delay=bool(dossier.checked) and dossier.checks_delay,
            contested=dossier.contested,
            why=notes_of([dossier.why] if carried and not dossier.verified else [], self._start),
            faults=notes_of(dossier.faults, self._start),
        )
        return accounts


def _rulings(judged: Judged, measured: Segment | Total) -> list[Ruling]:
    """All that its standing rests on. None but for a domain."""
    if not judged.rulings:
        return []
    if isinstance(measured, Segment):
        return [judged.rulings[measured.from_hop, measured.to_hop]]
    carrying = (each for each in judged.segments if each.packets or each.shared_packets)
    return [judged.rulings[None], *(judged.rulings[e.from_hop, e.to_hop] for e in carrying)]


def _add_records(accounts: Accounts, dossier: Dossier) -> None:
    own = dossier.own.parts
    # The link-by-link record begins with the domain's own parts.
    checked = dossier.checked.parts if dossier.checked else own
    for part, other in zip(own, checked, strict=False):
        accounts.add(Role.OWN, part, other)
    for part in checked[len(own) :]:
        accounts.add(Role.UNCHECKED, part)
    if dossier.theirs and dossier.theirs_with_links:
        for part, other in zip(dossier.theirs.parts, dossier.theirs_with_links.parts, strict=True):
            stands_in = dossier.unwitnessed & (part.entrances | part.exits)
            accounts.add(Role.STAND_IN if stands_in else Role.THEIRS, part, other)
