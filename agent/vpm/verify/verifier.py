"""The verifier, top to bottom: the network, its links, its domains, and then the verdicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf
from typing import Protocol, TypeVar

from vpm.protocol.batch import ClockState, Problem, Source
from vpm.verify.findings import Findings, HopSummary, Inconsistency, Kind, Segment, SlaResult
from vpm.verify.network import directions, plan
from vpm.verify.network.plan import Region
from vpm.verify.network.structure import find_structure
from vpm.verify.network.timeline import LARGE_STEP_NS, Timeline, timeline_from
from vpm.verify.network.unnamed import with_unnamed_siblings
from vpm.verify.options import Mergeable, Options
from vpm.verify.paths import BACKWARD, FORWARD
from vpm.verify.region.results import Balance, balance, compare_region
from vpm.verify.region.task import Result, Task
from vpm.verify.seams import Fences
from vpm.verify.spans import SECOND
from vpm.verify.verdicts.accusations import Discards
from vpm.verify.verdicts.borders import Borders, readings_of, ways_of
from vpm.verify.verdicts.clocks import Clocks, describe
from vpm.verify.verdicts.evidence import named
from vpm.verify.verdicts.outcome import MAX_LISTED, Outcome
from vpm.verify.verdicts.standings import Court, Judged, judge

MAX_WARNINGS_PER_HOP = 20
T = TypeVar("T")


class Runner(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """The results of jobs that do not depend on each other, in their order."""


def run_here(jobs: Sequence[Callable[[], T]]) -> list[T]:
    return [job() for job in jobs]


def verify(sources: Sequence[Source], options: Options | None = None) -> Findings:
    return Verification(sources, options or Options(), run_here).findings()


def _read_headers(source: Source, since_ns: int | None) -> tuple[Timeline, Source]:
    """The source comes back too, since wherever this ran, it now knows what it has checked."""
    return timeline_from(source, since_ns), source


@dataclass(frozen=True, eq=False, repr=False)
class Ruled:
    """The findings, and what they were made of."""

    findings: Findings
    court: Court
    judged: Sequence[Judged]
    options: Options


class Verification:
    def __init__(
        self, sources: Sequence[Source], options: Options, run: Runner, balance: Balance = balance
    ) -> None:
        self._balance = balance
        read = run([partial(_read_headers, source, options.start_ns) for source in sources])
        self._lines, sources = [line for line, _ in read], [source for _, source in read]
        self._sources, self._options, self._run = sources, options, run
        self._hops = [line.hop for line in self._lines]
        plan.check(self._hops, [source.name for source in sources])
        cards = {hop: name for line in self._lines for hop, name in line.cards.items()}
        self._structure = find_structure(self._hops, options.topology, cards)
        for hop, direction in directions.infer(self._structure, sources, self._lines).items():
            self._lines[hop].direction = direction
        hops = self._hops
        if options.topology is None:
            hops = with_unnamed_siblings(self._structure, sources, self._lines)
        self._regions = plan.plan(hops, self._structure, options)
        self._links = self._compare(
            [(each, {}) for each in self._regions if each.kind == Kind.LINK]
        )
        self._others = self._compare(
            [(each, self._discards(each)) for each in self._regions if each.kind != Kind.LINK]
        )
        # The neighbours' receipts are what is left to go by when a domain's own are in dispute.
        around = {
            result.region.domain: region
            for result in self._others
            if result.region.kind == Kind.DOMAIN and (region := self._around(result))
        }
        outer = self._compare([(region, {}) for region in around.values()])
        self._outer = dict(zip(around, outer, strict=True))

    def _compare(
        self, regions: Sequence[tuple[Region, Mapping[int, tuple[Discards, int]]]]
    ) -> list[Result]:
        outside = [line.across_link() for line in self._lines]
        tasks = [
            Task(
                region,
                {hop: self._sources[hop] for hop in _read_by(region)},
                lines,
                self._options,
                discards,
            )
            for region, discards in regions
            for lines in [self._lines if region.kind == Kind.DOMAIN else outside]
        ]
        return self._run([partial(compare_region, task, self._balance) for task in tasks])

    def _discards(self, region: Region) -> dict[int, tuple[Discards, int]]:
        found, trusted = {}, self._options.as_domain
        for link in self._links:
            discards = Discards.of(outcome.discards for outcome in link.pairs)
            for hop in set(link.region.members) & set(region.members):
                if trusted is None or self._structure.domains[hop] != trusted:
                    ahead = (each.offset for each in link.pairs if each.pair.b == hop)
                    found[hop] = discards, next(ahead, 0)
        return found

    def _around(self, result: Result) -> Region | None:
        pairs = [outcome.pair for outcome in result.pairs]
        if result.by_ticks:
            used = [{pair.a, pair.b} for pair in pairs]
            pairs = [pair for pair in result.region.pairs if {pair.a, pair.b} in used]
        region = plan.around(result.region, pairs, self._structure)
        return region if region is None or result.has_own else replace(region, inside=())

    def _results(self) -> list[Result]:
        return [*self._links, *self._others, *self._outer.values()]

    @property
    def joined(self) -> bool:
        """Whether any HOPs were compared at cuts."""
        return any(result.pairs and not result.by_ticks for result in self._results())

    @property
    def fences(self) -> dict[str, Fences | None]:
        """By region."""
        return {name: each for result in self._results() for name, each in result.fences.items()}

    def findings(self) -> Findings:
        return self.ruled.findings

    @cached_property
    def ruled(self) -> Ruled:
        start, end = self._options.period
        start = max(start, min(line.start for line in self._lines))
        end = max(start, min(end, max(line.end for line in self._lines)))
        problems: dict[int, Sequence[Problem]] = {}
        for result in self._results():
            for hop, (line, found) in result.read.items():
                self._lines[hop], problems[hop] = line, found
        forks = [
            Inconsistency(
                from_hop=self._hops[hop].hop_id,
                to_hop=self._hops[hop].hop_id,
                kind="fork",
                path=None,
                start_ns=start,
                end_ns=end,
                message=problem.message,
                batches={}
                if problem.sequence is None
                else {self._hops[hop].hop_id: (problem.sequence,) * 2},
            )
            for hop, found in sorted(problems.items())
            for problem in found
            if problem.kind == "fork"
        ]
        states = [line.clock(start, end) for line in self._lines]
        clocks = Clocks(states, list(readings_of(self._results(), self._lines)))
        court = Court(
            *(self._lines, self._structure, Borders(self._structure, self._links, self._lines)),
            *(clocks, {fork.from_hop for fork in forks}, self._options.as_domain),
        )
        results = sorted([*self._links, *self._others], key=lambda each: each.region.members)
        judged = [judge(court, each, self._outer.get(each.region.domain)) for each in results]
        outcomes, segments = _in_order(judged)
        totals = [each.total for each in judged if each.total]
        findings = Findings(
            start_ns=start,
            end_ns=end,
            hops=[self._summary(hop, state, start, end) for hop, state in enumerate(states)],
            segments=segments,
            inconsistencies=[each for outcome in outcomes for each in outcome.inconsistencies]
            + forks[:MAX_LISTED],
            inconsistency_count=sum(each.inconsistency_count for each in outcomes) + len(forks),
            sla=self._judge_terms(court, judged, (start, end)),
            warnings=self._problem_warnings(problems) + self._warnings(court, start, end),
            domains=[total for total in totals if total.kind == Kind.DOMAIN],
            links=[total for total in totals if total.kind == Kind.LINK and len(total.hops) > 2],
        )
        return Ruled(findings, court, judged, self._options)

    def _summary(self, hop: int, clock: ClockState, start: int, end: int) -> HopSummary:
        line = self._lines[hop]
        return HopSummary(
            hop=line.hop.hop_id,
            domain=self._structure.domains[hop],
            source=self._sources[hop].name,
            batches=line.batches,
            observed=1 - line.unobserved().within(start, end) / (end - start) if end > start else 0,
            gaps=[gap for gap in line.gaps if gap[1] >= start and gap[0] <= end],
            name=line.hop.name,
            tick_ns=line.hop.tick_ns,
            clock_error_ms=None if clock.error_ns is None else clock.error_ns / 1e6,
            clock_synchronised=clock.synchronised,
        )

    def _judge_terms(
        self, court: Court, judged: Sequence[Judged], period: tuple[int, int]
    ) -> list[SlaResult]:
        terms = () if isinstance(self._options, Mergeable) else self._options.sla
        if not terms:
            return []
        from vpm.verify.verdicts.terms import Hearing, unmeasured

        dossiers = {
            name: Hearing(court, each, period).dossier()
            for each in judged
            if (name := each.result.region.domain) in {term.domain for term in terms}
        }
        return [
            result
            for term in terms
            for result in (
                dossiers[term.domain].results(term)
                if term.domain in dossiers
                else [unmeasured(term, court.structure, court.ids)]
            )
        ]

    def _problem_warnings(self, problems: dict[int, Sequence[Problem]]) -> list[str]:
        warnings, unpinned = [], []
        for hop, found in sorted(problems.items()):
            hop_id = self._hops[hop].hop_id
            unpinned += [f"HOP {hop_id} ({each.key})" for each in found if each.key]
            others = [each for each in found if each.kind != "fork" and not each.key]
            warnings += [f"HOP {hop_id}: {each.message}" for each in others[:MAX_WARNINGS_PER_HOP]]
        if unpinned:
            warnings.append(
                f"no card pins the keys of {', '.join(unpinned)}, so anyone could have signed "
                "their receipts; give the domains' cards with --cards"
            )
        return warnings

    def _off_ticks(self) -> list[str]:
        ticks = {each.tick_ns for each in self._results() if each.total and each.total.lost}
        asked = list(filter(None, [self._options.start_ns, self._options.end_ns]))
        if not (off := [tick for tick in ticks if tick and any(time % tick for time in asked)]):
            return []
        return [
            f"loss is known for whole periods of {max(off) // SECOND} s, so some may be from just "
            "outside the times that were asked for; choose times on a tick"
        ]

    def _warnings(self, court: Court, start: int, end: int) -> list[str]:
        warnings = []
        for index, (hop, line) in enumerate(zip(self._hops, self._lines, strict=True)):
            if line.steps:
                warnings.append(
                    f"HOP {hop.hop_id}: its clock stepped; delays near a step are left out"
                )
            shifts = (run.shift for run in line.runs if run.end > start and run.start < end)
            if abs(shift := max(shifts, key=abs, default=0)) > LARGE_STEP_NS:
                warnings.append(
                    f"HOP {hop.hop_id}: times after its clock's step may be off by "
                    f"{abs(shift) / SECOND:g} s; verify each side of the step apart, with --since "
                    "and --until"
                )
            if not any(index in region.members for region in self._regions):
                warnings.append(f"HOP {hop.hop_id} has no neighbour that gave receipts")
        warnings += self._off_ticks()
        warnings += [
            f"the link of {named([court.ids[hop] for hop in link.region.members])} cannot be added "
            f"up, because {link.obstacle}"
            for link in self._links
            if link.obstacle
        ]
        warnings += [words for claims in self._structure.claims.values() for words in claims]
        warnings += [
            f"{words}; give a topology or the latest cards"
            for words in self._structure.contested.values()
        ]
        # Receipts that disagree on the packets themselves say little of a clock.
        disputed = {
            (way.up, way.down)
            for link in self._links
            for way in ways_of(link)
            if any(each.kind != "delay" for each in way.outcome.inconsistencies)
        }
        on_links = [
            each
            for each in court.clocks.contradictions
            if each.max_diff_ms < inf and (each.up, each.down) not in disputed
        ]
        return warnings + [describe(each, court.ids) for each in on_links]


def _read_by(region: Region) -> list[int]:
    return [*region.members, *region.encloses]


def _in_order(judged: Sequence[Judged]) -> tuple[list[Outcome], list[Segment]]:
    """Segments go along the stores and back. Those of a mesh stand together, worst first."""
    forward: list[tuple[tuple[int, int, Kind], Outcome, Segment | None]] = []
    backward = []
    for each in judged:
        region, finished = each.result.region, iter(each.segments)
        pairs = [
            (outcome, [segment and next(finished) for segment in outcome.segments])
            for outcome in each.result.pairs
        ]
        if mesh := each.result.by_ticks and len(region.members) > 2:
            pairs.sort(key=lambda pair: _badness(pair[1][FORWARD]), reverse=True)
        for outcome, segments in pairs:
            a, b = region.members[:2] if mesh else (outcome.pair.a, outcome.pair.b)
            forward.append(((a, b, region.kind), outcome, segments[FORWARD]))
            backward.append(((a, b, region.kind), segments[BACKWARD]))
    forward.sort(key=lambda each: each[0])
    backward.sort(key=lambda each: each[0], reverse=True)
    listed = [each[-1] for each in forward] + [each[-1] for each in backward]
    return [each[1] for each in forward], list(filter(None, listed))


def _badness(segment: Segment | None) -> tuple[float, float]:
    assert segment is not None
    packets, lost = segment.packets + segment.shared_packets, segment.lost + segment.shared_lost
    return lost / max(1, packets), segment.delay_ms["0.9"].estimate or 0
