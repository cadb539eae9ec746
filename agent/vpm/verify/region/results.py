"""Compares one region, by the balance if it can and else by the join."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

from msgspec.structs import replace as changed

from vpm.verify.contracts.record import Part
from vpm.verify.findings import Kind, Shared, Total
from vpm.verify.loss.ticks.cells import members_in
from vpm.verify.network.bypasses import Bypasses
from vpm.verify.network.method import Cuts, Ticks, choose
from vpm.verify.network.plan import Pair
from vpm.verify.network.routes import Routes, sightings
from vpm.verify.options import Mergeable
from vpm.verify.pair import compare
from vpm.verify.pair.context import Context
from vpm.verify.reasons import Reason, idle_note
from vpm.verify.region.balancing import Balancing
from vpm.verify.region.join_timing import JoinTiming
from vpm.verify.region.recording import Hops, SharedLoss
from vpm.verify.region.rounds import Rounds
from vpm.verify.region.summing import Summing
from vpm.verify.region.swallowed import Swallowed
from vpm.verify.region.task import Result, Task, what_was_read
from vpm.verify.seams import NO_FENCES, fences_of
from vpm.verify.tally import Count, Tally
from vpm.verify.verdicts import outcome
from vpm.verify.verdicts.accusations import Discards
from vpm.verify.verdicts.evidence import named
from vpm.verify.verdicts.measures import measure
from vpm.verify.verdicts.outcome import Outcome, conclude

_UNLISTED = (
    "Packets may have used a HOP that is not among the stores. Add its receipts, or give a "
    "topology that lists all of the domain's HOPs."
)
_UNNAMED = (
    "Nothing lists the domain's HOPs, so packets that left by one that is not among the stores "
    "count as lost. Give a topology, or name the others to each agent with --sibling."
)


def balance(task: Task, ticks: Ticks) -> Result:
    rounds = Rounds(task, ticks)
    balancing = Balancing(task, ticks, rounds.feeds, rounds.paths)
    for each in rounds:
        balancing.take(each)
    return by_ticks(task, balancing)


# Gives what `balance` does, wherever it has that done.
Balance = Callable[[Task, Ticks], Result]


def compare_region(task: Task, balance: Balance = balance) -> Result:
    """Two captures that do not mark directions are taken in the order given, unless packets then
    leave before they enter and come out of nowhere, and the other order explains both."""
    result, region = _compare(task, balance), task.region
    if (
        region.kind != Kind.LINK
        and len(region.members) == 2
        and all(pair.ordered for pair in region.pairs)
        and all(task.timelines[hop].hop.tick_ns for hop in region.members)
        and result.total
        and (result.total.delay_ms["0.9"].estimate or 0) < 0
        and _surplus(result)
        and not result.total.lost
    ):
        pairs = tuple(replace(pair, a=pair.b, b=pair.a) for pair in region.pairs)
        turned = replace(region, members=region.members[::-1], pairs=pairs)
        other = _compare(replace(task, region=turned), balance)
        return result if _surplus(other) else other
    return result


def _surplus(result: Result) -> bool:
    reasons = result.total.reasons if result.total else []
    return any(each.reason == Reason.SURPLUS for each in reasons)


def _compare(task: Task, balance: Balance) -> Result:
    members = task.region.members
    sources, lines = (
        [task.sources[hop] for hop in members],
        [task.timelines[hop] for hop in members],
    )
    method = choose(task.region, sources, lines, task.options)
    course = task.options.courses.get(task.name) if isinstance(task.options, Mergeable) else None
    fences = fences_of(course, task.options.period, isinstance(method, Cuts))
    if fences is None and isinstance(method, Ticks):
        result = balance(task, method)
    else:
        cuts = method if isinstance(method, Cuts) else Cuts(task.region.pairs)
        result = _by_cuts(replace(task, fences=fences or NO_FENCES), cuts)
    return replace(result, fences={task.name: fences})


def _total(
    task: Task, context: Context, tally: Tally, pairs: Sequence[Outcome], shared: list[Shared]
) -> Total:
    region = task.region
    closed, notes = set(region.closed) == set(region.members), dict(context.notes)
    if tally.reasons[Reason.OTHER_EXIT.code] and region.absent:
        notes[f"Add the receipts of {named(region.absent)}, by which packets may have left."] = None
    elif tally.reasons[Reason.OTHER_EXIT.code] and region.unlisted:
        notes[_UNLISTED] = None
    elif tally.total.lost and region.unlisted and not closed and _unnamed(task):
        notes[_UNNAMED] = None
    if tally.reasons[Reason.BYPASS.code]:
        names = ", ".join(Bypasses(region, task.timelines).names)
        notes[f"Packets may have left by these interfaces, which have no HOP: {names}."] = None
    whole = replace(context, pair=replace(context.pair, closed=closed), notes=notes)
    accused = any(each.inconsistency_count for each in pairs)
    return Total(
        **measure(whole, tally, accused),
        hops=sorted(task.timelines[hop].hop.hop_id for hop in region.members),
        confirmed=None,
        shared=sorted(shared, key=lambda each: (-each.lost / each.packets, -each.packets)),
        verified_packets=0,
        own_packets=tally.counts[Count.EXCUSED] + tally.counts[Count.OWN],
        excused_packets=tally.counts[Count.EXCUSED],
    )


def _unnamed(task: Task) -> bool:
    hops = [task.timelines[hop].hop for hop in task.region.members]
    return all(hop.tick_ns and not hop.siblings for hop in hops)


def by_ticks(task: Task, balancing: Balancing) -> Result:
    pairs, recorder, members = balancing.pairs, balancing.recorder, task.region.members
    tallies = [
        pairs.rest,
        *(each for context in pairs.contexts.values() for each in context.tallies),
    ]
    whole = pairs.new_tally()
    for tally in tallies:
        whole.absorb(tally)
    ids = [feed.timeline.hop.hop_id for feed in balancing.feeds]
    outcomes = []
    by_pair: defaultdict[tuple[int, int], dict[Hops, SharedLoss]] = defaultdict(dict)
    for hops, loss in recorder.shared.items():
        for pair in product(*hops):
            by_pair[pair][hops] = loss
    for (up, down), context in pairs.contexts.items():
        if not pairs.mesh:
            outcomes.append(conclude(context))
            continue
        sharing = by_pair[up, down]
        found = conclude(context, ids, whole.total, sum(loss.packets for loss in sharing.values()))
        [segment, _] = found.segments
        assert segment is not None
        if outcome.carried(segment) or found.inconsistency_count or (up, down) in recorder.carrying:
            segment = changed(segment, shared_lost=sum(loss.lost for loss in sharing.values()))
            if segment.lost and (others := recorder.idle & ~(1 << down)):
                idle = named([ids[each] for each in members_in(others)])
                segment = changed(segment, notes=[*segment.notes, idle_note(idle)])
            entrances, exits = (
                frozenset(members[each] for hops in sharing for each in hops[end]) for end in (0, 1)
            )
            outcomes.append(changed(found, segments=[segment, None], also_used=(entrances, exits)))
    shared = [
        Shared(
            from_hops=sorted(ids[each] for each in ups),
            to_hops=sorted(ids[each] for each in downs),
            packets=loss.packets,
            lost=loss.lost,
        )
        for (ups, downs), loss in recorder.shared.items()
    ]
    read = zip(members, balancing.feeds, strict=True)
    return Result(
        *(task.region, outcomes, _total(task, pairs.whole, whole, outcomes, shared)),
        doubted=outcome.is_doubted(whole),
        parts=[
            Part(None, frozenset(), frozenset(), pairs.rest.slicer.slices),
            *(
                Part(
                    None,
                    frozenset(ids[up] for up in ups),
                    frozenset(ids[down] for down in downs),
                    slicer.slices,
                )
                for (ups, downs), slicer in pairs.shared.items()
            ),
            *(part for context in pairs.contexts.values() for part in _parts(context)),
        ],
        read={hop: what_was_read(task.sources[hop], feed) for hop, feed in read},
        by_ticks=True,
        has_own=balancing.has_own,
        tick_ns=whole.tick_ns,
        unvouched=balancing.claims.unvouched(pairs.whole.paths.signs["crosses"]),
        marks=recorder.memory.marks() if recorder.memory else {},
    )


def _parts(context: Context) -> list[Part]:
    a, b = (feed.timeline.hop.hop_id for feed in context.feeds)
    return [
        Part((up, down), frozenset({up}), frozenset({down}), tally.slicer.slices)
        for (up, down), tally in zip([(a, b), (b, a)], context.tallies, strict=True)
        if any(tally.slicer.slices.values())
    ]


def _join(task: Task, pair: Pair, routes: Routes | None = None) -> Context:
    discards = [task.discards.get(hop, (Discards(), 0)) for hop in (pair.a, pair.b)]
    sources = task.sources[pair.a], task.sources[pair.b]
    lines = task.timelines[pair.a], task.timelines[pair.b]
    # Of a path that other pairs share, a pair cannot tell which listed packets it lacks.
    counted = not pair.siblings and all(run.hop.tick_ns for line in lines for run in line.runs)
    joining = compare.Task(pair, sources, lines, task.options, discards, routes, task.fences)
    return compare.compare(joining, JoinTiming if counted else None)


def _by_cuts(task: Task, method: Cuts) -> Result:
    region, lines = task.region, task.timelines
    crowded = {hop for pair in method.pairs for hop in pair.siblings}
    # Around a domain only the pairs that carry traffic are joined, and a HOP may be in them all.
    crowded.update(region.encloses if crowded else ())
    seen = {hop: sightings(task.sources[hop], lines[hop]) for hop in sorted(crowded)}
    swallowed = Swallowed(task, seen, method.skew_ns)
    outcomes, parts, read, summing, context = [], [], {}, Summing(task), None
    for pair in method.pairs:
        tables = lines[pair.a].tables | lines[pair.b].tables
        routes = (
            Routes(
                {hop: seen[hop] for hop in pair.siblings}, tables, method.skew_ns, swallowed.names
            )
            if pair.siblings
            else None
        )
        context = _join(task, pair, routes)
        for hop, feed in zip((pair.a, pair.b), context.feeds, strict=True):
            read[hop] = what_was_read(task.sources[hop], feed)
        found = conclude(context)
        # Most pairs of a large domain's HOPs carry nothing, and are left out.
        if not pair.siblings or any(map(outcome.carried, filter(None, found.segments))):
            outcomes.append(found)
            parts += _parts(context)
        summing.add(context)
    if context is None or (region.kind != Kind.DOMAIN and len(region.members) > 2):
        return Result(region, outcomes, None, False, parts, read, obstacle=method.obstacle)
    if method.in_a_row and len(method.pairs) > 1:
        context = _join(task, replace(method.pairs[0], b=method.pairs[-1].b, closed=False))
        summing, parts = Summing(task), _parts(context)
        summing.add(context)
    unpinned = list(swallowed.count(summing))
    parts += [part for _, part in unpinned]
    context, whole = summing.finish(context), summing.tally
    if method.obstacle and whole.reasons[Reason.ROUTE_CHANGE.code]:
        note = f"Paths that use several pairs cannot be compared, because {method.obstacle}."
        if any(0 in ways for each in seen.values() for ways in each.paths.values()):
            note += " Until then a packet lost on them counts as half a packet."
        if isinstance(task.options, Mergeable):
            note += " Until then the number of unverifiable packets is an estimate."
        context = replace(context, notes=context.notes | {note: None})
    total = _total(task, context, whole, outcomes, [each for each, _ in unpinned if each.packets])
    return Result(region, outcomes, total, outcome.is_doubted(whole), parts, read)
