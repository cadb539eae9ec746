"""Compares every pair of HOPs, links first, and puts the findings together."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from msgspec.structs import replace

from vpm.protocol.batch import Problem, Source
from vpm.verify.findings import (
    Confirmed,
    Figures,
    Findings,
    HopSummary,
    Inconsistency,
    Kind,
    Segment,
    SlaResult,
)
from vpm.verify.network.plan import Pair, confirming, domains_of, neighbour, plan
from vpm.verify.network.routes import Routes, sightings
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options
from vpm.verify.pair.compare import Task, compare
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, Spans
from vpm.verify.verdicts import corroboration, sla
from vpm.verify.verdicts.accusations import Discards
from vpm.verify.verdicts.outcome import MAX_LISTED, Outcome

MAX_WARNINGS_PER_HOP = 20
T = TypeVar("T")


class Runner(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """The results of jobs that do not depend on each other, in their order."""


def run_here(jobs: Sequence[Callable[[], T]]) -> list[T]:
    return [job() for job in jobs]


def verify(sources: Sequence[Source], options: Options | None = None) -> Findings:
    return Verification(sources, options or Options(), run_here).findings()


class Verification:
    def __init__(self, sources: Sequence[Source], options: Options, run: Runner) -> None:
        self._sources, self._options, self._run = sources, options, run
        self._lines = run([partial(Timeline, source) for source in sources])
        self._hops = [line.hop for line in self._lines]
        self._domains = domains_of(self._hops, options.topology)
        self._pairs = plan(self._hops, [source.name for source in sources], options)
        self._disputed: set[str | None] = set()
        self._outcomes: dict[Pair, Outcome] = {}
        self._compare([pair for pair in self._pairs if pair.kind == Kind.LINK])
        crowded = sorted({hop for pair in self._pairs for hop in pair.siblings})
        found = run([partial(sightings, sources[hop], self._lines[hop]) for hop in crowded])
        self._sightings = dict(zip(crowded, found, strict=True))
        self._confirming = {
            pair: span for pair in self._pairs if (span := confirming(self._pairs, pair))
        }
        self._compare([pair for pair in self._pairs if pair.kind != Kind.LINK])
        self._compare([span for pair, span in self._confirming.items() if self._carried(pair)])

    def _compare(self, pairs: Sequence[Pair]) -> None:
        outcomes = self._run([partial(compare, self._task(pair)) for pair in pairs])
        self._outcomes.update(zip(pairs, outcomes, strict=True))

    def _task(self, pair: Pair) -> Task:
        sources = self._sources[pair.a], self._sources[pair.b]
        lines = self._lines[pair.a], self._lines[pair.b]
        if pair.kind == Kind.LINK:
            return Task(pair, sources, lines, self._options)
        routes = None
        if pair.siblings:
            siblings = {hop: self._sightings[hop] for hop in pair.siblings}
            routes = Routes(siblings, lines[0].tables | lines[1].tables)
        discards = None
        # The neighbours' receipts are what is left to go by when a domain's own are in dispute.
        if pair in self._pairs:
            discards = self._discards(pair.a), self._discards(pair.b)
        return Task(pair, sources, lines, self._options, discards, routes)

    def _link(self, hop: int) -> Outcome | None:
        links = (self._outcomes[pair] for pair in self._pairs if pair.kind == Kind.LINK)
        return next((link for link in links if hop in (link.pair.a, link.pair.b)), None)

    def _discards(self, hop: int) -> tuple[Discards, int]:
        link = self._link(hop)
        if link is None or (
            self._domains[hop] is not None and self._domains[hop] == self._options.as_domain
        ):
            return Discards(), 0
        return link.discards, link.offset if hop == link.pair.b else 0

    def _carried(self, pair: Pair) -> bool:
        """Most pairs of a large domain's HOPs carry nothing, and are left out."""
        segments = filter(None, self._outcomes[pair].segments)
        busy = any(each.packets or each.unverifiable_packets or each.samples for each in segments)
        return busy or not pair.siblings

    def findings(self) -> Findings:
        options = self._options
        start = min(line.start for line in self._lines)
        end = max(line.end for line in self._lines)
        start = max(start, -FOREVER if options.start_ns is None else options.start_ns)
        end = max(start, min(end, FOREVER if options.end_ns is None else options.end_ns))
        problems: dict[int, Sequence[Problem]] = {}
        for outcome in self._outcomes.values():
            for hop, line, found in zip(
                (outcome.pair.a, outcome.pair.b), outcome.timelines, outcome.problems, strict=True
            ):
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
        forked = {fork.from_hop for fork in forks}
        shown = [self._outcomes[pair] for pair in self._pairs if self._carried(pair)]
        segments = [
            self._finish(outcome, way, segment, forked)
            for way, ordered in enumerate((shown, shown[::-1]))
            for outcome in ordered
            if (segment := outcome.segments[way])
        ]
        return Findings(
            start_ns=start,
            end_ns=end,
            hops=[self._summary(hop, start, end) for hop in range(len(self._hops))],
            segments=segments,
            inconsistencies=[each for outcome in shown for each in outcome.inconsistencies]
            + forks[:MAX_LISTED],
            inconsistency_count=sum(outcome.inconsistency_count for outcome in shown) + len(forks),
            sla=self._judge_terms(start, end),
            warnings=self._problem_warnings(problems) + self._warnings(),
        )

    def _finish(self, outcome: Outcome, way: int, segment: Segment, forked: set[int]) -> Segment:
        pair, notes = outcome.pair, list(segment.notes)
        if forked & {segment.from_hop, segment.to_hop} and segment.verdict == "consistent":
            notes.append("One of its HOPs signed two histories, so neither can be relied on.")
            segment = replace(segment, verdict="unverifiable")
        if pair.kind != Kind.DOMAIN:
            return replace(segment, notes=notes)
        checked, links = [], []
        for hop, entrance in ((pair.a, way == 0), (pair.b, way == 1)):
            link = self._link(hop)
            if link is None:
                hop_id = self._hops[hop].hop_id
                notes.append(f"No neighbour's receipts check HOP {hop_id}: it is self-reported.")
                checked.append(False)
                continue
            link_way = int((hop == link.pair.a) == entrance)
            going = link.segments[link_way]
            links += [going] if going else []
            sound = going is not None and going.verdict == "consistent"
            checked.append(sound and not link.doubted[link_way])
        if pair.domain == self._options.as_domain and not all(checked):
            notes.append(f"Taken on trust, as the view of {pair.domain}.")
        span = self._confirming.get(pair)
        outer, confirmed = self._outcomes[span].segments[way] if span else None, None
        if outer:
            figures = {name: getattr(outer, name) for name in Figures.__struct_fields__}
            confirmed = Confirmed(**figures, from_hop=outer.from_hop, to_hop=outer.to_hop)
        doubts = corroboration.doubts(segment, links, outer)
        doubted = bool(doubts) or outcome.doubted[way]
        if doubted or (segment.packets and segment.verdict != "consistent"):
            self._disputed.add(pair.domain)
        verified = all(checked) and segment.verdict == "consistent" and not doubted
        return replace(segment, notes=[*notes, *doubts], verified=verified, confirmed=confirmed)

    def _summary(self, hop: int, start: int, end: int) -> HopSummary:
        line = self._lines[hop]
        return HopSummary(
            hop=line.hop.hop_id,
            domain=self._domains[hop],
            source=self._sources[hop].name,
            batches=line.batches,
            observed=1 - line.unobserved().within(start, end) / (end - start) if end > start else 0,
            gaps=[gap for gap in line.gaps if gap[1] >= start and gap[0] <= end],
        )

    def _record(self, pairs: Sequence[Pair], start: int, end: int, discarded: bool) -> sla.Record:
        lines = [self._lines[hop] for pair in pairs for hop in (pair.a, pair.b)]
        blind = _union(
            line.unknown[reason] for line in lines for reason in (Reason.GAP, Reason.MISSING)
        )
        hours = [each for pair in pairs for each in self._outcomes[pair].hours]
        return sla.Record(hours, blind, (start, end), discarded)

    def _judge_terms(self, start: int, end: int) -> list[SlaResult]:
        results: list[SlaResult] = []
        for term in self._options.sla:
            own = [
                pair for pair in self._pairs if pair.domain == term.domain and self._carried(pair)
            ]
            outer = [self._confirming[pair] for pair in own if pair in self._confirming]
            disputed = term.domain in self._disputed
            confirmed = (
                self._record(outer, start, end, False) if outer and len(outer) == len(own) else None
            )
            results += sla.judge(term, self._record(own, start, end, disputed), confirmed)
        return results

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

    def _warnings(self) -> list[str]:
        warnings = []
        for index, (hop, line) in enumerate(zip(self._hops, self._lines, strict=True)):
            if line.steps:
                warnings.append(
                    f"HOP {hop.hop_id}: its clock stepped; delays near a step are left out"
                )
            other = neighbour(self._pairs, index)
            if other is not None and hop.peer_hop not in (None, self._hops[other].hop_id):
                warnings.append(
                    f"HOP {hop.hop_id} names HOP {hop.peer_hop} as its peer, but is taken as "
                    f"linked to HOP {self._hops[other].hop_id}; check --peer-hop at both"
                )
            if not any(index in (pair.a, pair.b) for pair in self._pairs):
                warnings.append(f"HOP {hop.hop_id} has no neighbour that gave receipts")
        return warnings


def _union(all_spans: Iterable[Spans]) -> Spans:
    union = Spans()
    for spans in all_spans:
        for start, end in zip(spans.starts, spans.ends, strict=True):
            union.add(start, end)
    return union
