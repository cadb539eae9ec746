"""Gives each domain, and each pair of its HOPs, its standing, its witness and its clock error."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import inf
from typing import Any, TypeVar

from msgspec.structs import replace

from vpm.verify.delay.quantiles import UNKNOWN
from vpm.verify.findings import Confirmed, Figures, Kind, Measured, Segment, Shared, Total
from vpm.verify.network.plan import across
from vpm.verify.network.structure import Structure
from vpm.verify.network.timeline import Timeline
from vpm.verify.region.claims import Unvouched
from vpm.verify.region.task import Result
from vpm.verify.verdicts.borders import Borders, Crossing, Way, ways_of
from vpm.verify.verdicts.clocks import Clocks, Offset, describe
from vpm.verify.verdicts.corroboration import FORKED, Case, Ruling, Standing, borne_out, rule

SEE_PAIRS = "Some pairs of its HOPs are not verified, and their notes say why."
_UNSYNCHRONISED = (
    "Nothing bounds the clocks' error, so every delay here may be off by any amount. "
    "Synchronise the clocks."
)
M = TypeVar("M", bound=Measured)


@dataclass(frozen=True, eq=False, repr=False)
class Court:
    """What is known of the whole network. HOPs go by their place among the sources."""

    lines: Sequence[Timeline]
    structure: Structure
    borders: Borders
    clocks: Clocks
    forked: set[int]
    as_domain: str | None

    @cached_property
    def ids(self) -> list[int]:
        return [line.hop.hop_id for line in self.lines]

    @cached_property
    def places(self) -> dict[int, int]:
        return {hop_id: hop for hop, hop_id in enumerate(self.ids)}

    def offset(self, up: int, down: int) -> Offset:
        """By how much the clock at a domain's exit is ahead of that at its entrance."""
        return self.clocks.between(up, down, self.borders.facing(up), self.borders.facing(down))


@dataclass(frozen=True)
class Evidence:
    """What a domain's SLA terms are judged by, beside its own record."""

    ruling: Ruling
    crossing: Crossing
    # Its neighbours' comparison, and whether that covers it and owes nothing to its own HOPs.
    around: Result | None
    witnessed: bool
    unvouched: Unvouched
    # What its HOPs say of the network or of the time, and is contradicted.
    faults: list[str]
    # Whether its figures stand even if its word is taken.
    credible: bool

    @property
    def witness(self) -> Result | None:
        return self.around if self.witnessed else None


@dataclass(frozen=True, eq=False, repr=False)
class Judged:
    """A region's findings. `segments` are in the order of `ways_of`."""

    result: Result
    segments: list[Segment]
    total: Total | None
    # For a domain.
    evidence: Evidence | None = None
    # On its segments, by their HOPs, and under None on all its HOPs together.
    rulings: Mapping[tuple[int, int] | None, Ruling] = dataclasses.field(default_factory=dict)


def judge(court: Court, result: Result, outer: Result | None) -> Judged:
    if result.region.kind == Kind.DOMAIN:
        return _Domain(court, result, outer).judged()
    segments = [
        _plain(court, _with_clocks(court, way), [way.up, way.down]) for way in ways_of(result)
    ]
    total = result.total and _plain(court, result.total, result.region.members)
    return Judged(result, segments, total and _with_worst_clocks(total, segments))


def _plain(court: Court, measured: M, hops: Sequence[int]) -> M:
    if measured.verdict == "consistent" and any(court.ids[hop] in court.forked for hop in hops):
        return replace(measured, verdict="unverifiable", notes=[*measured.notes, FORKED])
    return measured


def _with_clocks(court: Court, way: Way) -> Segment:
    segment = way.segment
    if not court.clocks.are_known(way.up, way.down):
        return segment
    if segment.kind == Kind.DOMAIN:
        error_ms = court.offset(way.up, way.down).size
    else:
        error_ms = court.clocks.between(way.up, way.down, (), ()).size
    if error_ms < inf:
        return replace(segment, clock_error_ms=round(error_ms, 3))
    # Delays that are negative have their own note.
    unexplained = segment.samples and not (way.lags and way.lags.early_ms < 0)
    return replace(segment, notes=[*segment.notes, _UNSYNCHRONISED]) if unexplained else segment


def _with_worst_clocks(total: Total, segments: Sequence[Segment]) -> Total:
    errors = [each.clock_error_ms for each in segments if each.clock_error_ms is not None]
    if any(_UNSYNCHRONISED in each.notes for each in segments):
        return replace(total, notes=list(dict.fromkeys([*total.notes, _UNSYNCHRONISED])))
    return replace(total, clock_error_ms=max(errors, default=None))


def _figures(measured: Measured) -> dict[str, Any]:
    return {name: getattr(measured, name) for name in Figures.__struct_fields__}


class _Domain:
    def __init__(self, court: Court, result: Result, outer: Result | None) -> None:
        self._court, self._result, self._outer = court, result, outer
        self._name, self._ways = result.region.domain, list(ways_of(result))
        self._witness = outer if outer and self._is_witness(outer) else None
        self._trusted = self._name == court.as_domain
        # Only the neighbours' comparison shows which paths their routers used.
        claims = outer.unvouched if outer and outer.by_ticks else _any_path(result.unvouched)
        self._unvouched = Unvouched() if self._trusted else claims
        lines = [court.lines[hop] for hop in result.region.members]
        self._watched = max(line.start for line in lines), min(line.end for line in lines)

    def _is_witness(self, outer: Result) -> bool:
        used = {hop for way in ways_of(outer) for hop in (way.up, way.down)}
        for each in outer.total.shared if outer.total else ():
            used |= {self._court.places[hop_id] for hop_id in (*each.from_hops, *each.to_hops)}
        both_by_ticks = self._result.by_ticks and outer.by_ticks
        whole = both_by_ticks or len(outer.pairs) >= len(self._result.pairs)
        return bool(outer.pairs) and whole and not used & set(outer.region.stand_ins)

    def judged(self) -> Judged:
        court, result, total = self._court, self._result, self._result.total
        assert total is not None
        ends = [_ends(way) for way in self._ways if _carries(way.segment)]
        ends += map(self._ends_of_shared, total.shared)
        hops = (sorted({hop for each in ends for hop in each[end]}) for end in (0, 1))
        # Around a domain with an unwatched HOP, the others still show its loss.
        around = self._outer.total if self._outer else None
        whole = self._case(total, around, court.borders.crossing(*hops), result.doubted)
        whole = replace(whole, witnessed=bool(self._witness and around))
        mesh = whole if result.by_ticks and len(result.region.members) > 2 else None
        found = [self._segment(way, mesh) for way in self._ways]
        segments, of_whole = [segment for segment, _ in found], rule(whole)
        rulings = [of_whole, *(ruling for segment, ruling in found if _carries(segment))]
        ruling = min(rulings, key=lambda each: each.standing)
        total = self._total(whole, total, segments, ruling, of_whole.notes)
        faults = [*self._contradictions(result.region.members), *whole.clock_faults]
        faults += [
            f"the link from HOP {link.from_hop} to HOP {link.to_hop} is in dispute"
            for link in whole.crossing.segments
            if link.verdict == "inconsistent"
        ]
        partial = self._outer if self._outer and self._outer.by_ticks and result.by_ticks else None
        evidence = Evidence(
            ruling,
            whole.crossing,
            around=self._witness or partial,
            witnessed=self._witness is not None,
            unvouched=self._unvouched,
            faults=faults,
            credible=ruling.standing != Standing.DISPUTED
            and not (whole.contested or whole.clock_faults),
        )
        by_hops: dict[tuple[int, int] | None, Ruling] = {None: of_whole}
        by_hops.update(((segment.from_hop, segment.to_hop), each) for segment, each in found)
        return Judged(result, segments, total, evidence, by_hops)

    def _ends_of_shared(self, shared: Shared) -> tuple[set[int], set[int]]:
        places = self._court.places
        return {places[hop] for hop in shared.from_hops}, {places[hop] for hop in shared.to_hops}

    def _contradictions(self, hops: Iterable[int]) -> list[str]:
        court = self._court
        return [words for hop in hops for words in court.structure.claims.get(court.ids[hop], ())]

    def _case(
        self, own: Measured, theirs: Measured | None, crossing: Crossing, doubted: bool
    ) -> Case:
        court, hops = self._court, [border.hop for border in crossing.borders]
        near = [*hops, *(each for hop in hops for each in court.borders.facing(hop))]
        return Case(
            own=own,
            theirs=theirs,
            witnessed=theirs is not None,
            crossing=crossing,
            ids=court.ids,
            watched=self._watched,
            format_1=not any(court.lines[hop].hop.tick_ns for hop in near),
            closed=self._result.region.prefixes is not None or bool(self._result.region.closed),
            forked=any(court.ids[hop] in court.forked for hop in hops),
            doubted=doubted,
            contested=court.structure.contested.get(self._name),
            clock_faults=[describe(each, court.ids) for each in court.clocks.belied(hops)],
            unvouched=self._unvouched,
            whole_packets=self._result.total.packets if self._result.total else 0,
        )

    def _segment(self, way: Way, mesh: Case | None) -> tuple[Segment, Ruling]:
        court, theirs = self._court, self._by_neighbours(way)
        segment = _plain(court, _with_clocks(court, way), [way.up, way.down])
        crossing = court.borders.crossing(*map(sorted, _ends(way)))
        case = self._case(segment, theirs, crossing, way.doubted)
        ruling = rule(case, mesh)
        notes = [*segment.notes, *ruling.notes]
        if self._trusted and ruling.standing == Standing.SELF_REPORTED:
            notes.append(f"Taken on trust, as the view of {self._name}.")
        confirmed = theirs and Confirmed(
            **_figures(theirs), from_hop=theirs.from_hop, to_hop=theirs.to_hop
        )
        segment = replace(segment, notes=list(dict.fromkeys(notes)), confirmed=confirmed)
        return self._with_standing(segment, case, ruling), ruling

    def _by_neighbours(self, way: Way) -> Segment | None:
        """The same traffic from the HOP before to the HOP after, if there is one of each."""
        ends = tuple(across(self._court.structure, hop) for hop in (way.up, way.down))
        outer = ways_of(self._outer) if self._outer else ()
        return next((each.segment for each in outer if ((each.up,), (each.down,)) == ends), None)

    def _with_standing(self, own: M, case: Case, ruling: Ruling) -> M:
        """Verified delays are no better than the neighbours' samples allow. Among HOPs of format 1
        alone, the audits see to that."""
        own = replace(own, verified=ruling.standing == Standing.VERIFIED)
        if not (own.verified and case.theirs and case.witnessed) or case.format_1 or self._trusted:
            return own
        theirs, links_ms = case.theirs, case.crossing.most_ms
        known = dict(theirs.distribution)
        return replace(
            own,
            delay_ms={
                share: borne_out(mine, theirs.delay_ms[share], links_ms)
                for share, mine in own.delay_ms.items()
            },
            distribution=[
                (share, borne_out(mine, known.get(share, UNKNOWN), links_ms))
                for share, mine in own.distribution
            ],
        )

    def _total(
        self, case: Case, total: Total, segments: list[Segment], ruling: Ruling, notes: list[str]
    ) -> Total:
        court = self._court
        total = _with_worst_clocks(_plain(court, total, self._result.region.members), segments)
        own = {note for way in self._ways for note in way.segment.notes}
        added = [note for segment in segments for note in segment.notes if note not in own]
        failed = {(each.from_hop, each.to_hop) for each in segments if not each.verified}
        if len(total.hops) > 2:
            # Each pair's notes have its own figures, so here they would be many and misleading.
            added = [SEE_PAIRS] if added and failed and not notes else []
        packets = sum(each.packets for each in segments if each.verified)
        for each in total.shared:
            if failed.isdisjoint(product(each.from_hops, each.to_hops)):
                crossing = court.borders.crossing(*map(sorted, self._ends_of_shared(each)))
                standing = rule(replace(case, crossing=crossing)).standing
                packets += each.packets * (standing == Standing.VERIFIED)
        total = replace(
            total,
            notes=list(dict.fromkeys([*total.notes, *added, *notes])),
            verified_packets=min(packets, total.packets),
            confirmed=Figures(**_figures(case.theirs)) if case.theirs and case.witnessed else None,
        )
        return self._with_standing(total, case, ruling)


def _ends(way: Way) -> tuple[set[int], set[int]]:
    """All the entrances and exits of the paths that took this way."""
    entrances, exits = way.outcome.also_used
    return {way.up, *entrances}, {way.down, *exits}


def _any_path(unvouched: Unvouched) -> Unvouched:
    return replace(unvouched, strange=0)


def _carries(segment: Segment) -> bool:
    return bool(segment.packets or segment.shared_packets)
