"""Concludes the comparison of two HOPs: which accusations stand, and a segment for each way."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from vpm.verify.contracts.slices import Slices
from vpm.verify.findings import Inconsistency, Path, Segment
from vpm.verify.loss.cuts.settling import SURELY_ALTERED
from vpm.verify.network.plan import Pair
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, FORWARD, downstream, upstream
from vpm.verify.tally import Loss, Tally
from vpm.verify.verdicts.accusations import Accusation, Discards, worst_of_each_kind
from vpm.verify.verdicts.evidence import ContentDiffers, CountsDiffer
from vpm.verify.verdicts.measures import NOTABLE_NEGATIVE_SHARE, has_holes, measure

MAX_LISTED = 100
# So many samples may lack their markers by chance, whatever share of the packets they stand for.
CHANCE_HOLES = 5


class Lags(Struct, frozen=True):
    """The delays of one way's samples: the least, the first percentile and the greatest."""

    least_ms: float
    early_ms: float
    most_ms: float


class Outcome(Struct, frozen=True):
    pair: Pair
    # By way. One that carried nothing is None, but there is always one.
    segments: list[Segment | None]
    doubted: list[bool]
    lags: list[Lags | None]
    inconsistencies: list[Inconsistency]
    inconsistency_count: int
    discards: Discards
    offset: int
    # By way: what SLA terms and a ledger take of it.
    slices: list[Slices]
    # In a mesh: the other entrances and exits of the paths that it shares.
    also_used: tuple[frozenset[int], frozenset[int]] = frozenset(), frozenset()


def conclude(
    context: Context, hops: Sequence[int] = (), whole: Loss | None = None, shared: int = 0
) -> Outcome:
    """In a mesh, the other arguments are all its HOPs, all its packets, and the pair's shared."""
    standing = [each for each in context.accusations.held if _stands(context, each, whole)]
    discards, finer = Discards(), defaultdict(list)
    for name, coarse in context.paths.coarser.items() if standing else ():
        finer[coarse].append(name)
    for each in standing:
        for path in finer.get(each.path.name, [each.path.name]) if each.path else [None]:
            discards.add(each.kind, path, each.start, each.end)
    segments: list[Segment | None] = []
    ids = [feed.timeline.hop.hop_id for feed in context.feeds]
    for way, tally in enumerate(context.tallies):
        accused = any(each.way == way or each.kind == "max-diff" for each in standing)
        busy = _carried(tally) or any(each.way == way for each in standing)
        lone = way == FORWARD and not _carried(context.tallies[BACKWARD])
        segments.append(None)
        if busy or lone:
            segments[way] = Segment(
                **measure(context, tally, accused, shared),
                from_hop=ids[upstream(way)],
                to_hop=ids[downstream(way)],
                confirmed=None,
                shared_packets=shared,
            )
    return Outcome(
        context.pair,
        segments,
        [is_doubted(tally) for tally in context.tallies],
        [_lags(tally) for tally in context.tallies],
        [_inconsistency(context, each, hops) for each in worst_of_each_kind(standing, MAX_LISTED)],
        len(standing),
        discards,
        context.survey.offset,
        [tally.slicer.slices for tally in context.tallies],
    )


def carried(segment: Segment) -> bool:
    return bool(segment.packets or segment.unverifiable_packets or segment.samples)


def _carried(tally: Tally) -> bool:
    return bool(
        tally.total.packets or tally.total.unverifiable or len(tally.delays.distribution(0).bins)
    )


def _lags(tally: Tally) -> Lags | None:
    quantiles = tally.delays.distribution(0).quantiles([0, NOTABLE_NEGATIVE_SHARE, 1])
    found = [each.estimate for each in quantiles if each.estimate is not None]
    return Lags(*found) if found else None


def is_doubted(tally: Tally) -> bool:
    delays = tally.delays.distribution(0)
    by_chance = CHANCE_HOLES / max(1, delays.evidence.effective) if tally.counted else 0
    return bool(tally.doubts) or has_holes(delays, by_chance)


def _stands(context: Context, accusation: Accusation, whole: Loss | None) -> bool:
    evidence = accusation.evidence
    if isinstance(evidence, CountsDiffer) and not evidence.surplus:
        total = whole or context.tallies[accusation.way].total
        lost = max(total.lost, evidence.lost)
        return lost > context.options.link_loss_tolerance * total.packets
    # On a path that gains packets, equal counts are a coincidence of gains and losses.
    if not isinstance(evidence, ContentDiffers):
        return True
    # So are a few strange packets on any other path of its domain.
    few = context.gained and evidence.altered < SURELY_ALTERED
    return not (few or (accusation.path and accusation.path.gained))


def _inconsistency(context: Context, accusation: Accusation, hops: Sequence[int]) -> Inconsistency:
    ids = [feed.timeline.hop.hop_id for feed in context.feeds]
    up, down = ids[upstream(accusation.way)], ids[downstream(accusation.way)]
    line, cause = context.feeds[0].timeline, accusation.evidence.likely_cause()
    captured = any(feed.timeline.replayed and feed.timeline.hop.tick_ns for feed in context.feeds)
    if cause and captured and accusation.kind == "count":
        cause += ", or an offload that merged short packets before they were captured"
    return Inconsistency(
        from_hop=up,
        to_hop=down,
        kind=accusation.kind,
        path=Path(*accusation.path.key[:2]) if accusation.path else None,
        start_ns=accusation.start + line.run_at(accusation.start).shift,
        end_ns=accusation.end + line.run_at(accusation.end).shift,
        message=accusation.evidence.message(up, down),
        likely_cause=cause,
        evidence=accusation.evidence.figures(),
        batches=dict(zip(hops or ids, accusation.batches, strict=True)),
        hops=sorted(hops),
    )
