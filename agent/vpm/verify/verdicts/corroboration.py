"""Turns the evidence on a domain's figures into their standing, by one table.

However a domain hides a bad period or a slow packet, its neighbours still see it. A difference
accuses nobody, since an honest gap makes one too. It only keeps the figures from being verified.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum, auto

from msgspec import Struct

from vpm.verify.contracts.counted import MAX_EDGE_SHARE
from vpm.verify.findings import Figures, Kind, Measured, Quantile, Segment
from vpm.verify.reasons import Reason
from vpm.verify.region.claims import Unvouched
from vpm.verify.verdicts.borders import Crossing
from vpm.verify.verdicts.evidence import named

# How much lower than its neighbours' a domain's loss rate may be, if they watched for longer.
MAX_LOSS_RATIO = 1.1
# In format 1, a link needs this many common samples to check a domain with twice as many.
ENOUGH_SAMPLES = 10
# A domain can make any lossy period unverifiable for everyone, by adding packets to it.
MAX_UNSEEN_SHARE = 0.01
# These are no domain's doing, or are of traffic that is not this segment's.
EXCUSED = frozenset({Reason.OPEN, Reason.NOT_CROSSING, Reason.NOT_DISCLOSED, Reason.NOT_WATCHED})
# Delays that differ by less than this may differ only by the rounding of their parts.
ROUNDING_MS = 0.01
FORKED = "One of its HOPs signed two histories, so neither can be relied on."


class Standing(IntEnum):
    """Worst first."""

    DISPUTED = auto()
    IN_DOUBT = auto()
    # Nothing speaks against its own receipts, and no neighbour's bear them out.
    SELF_REPORTED = auto()
    VERIFIED = auto()


class Case(Struct, frozen=True):
    """A domain's figures for one pair of its HOPs or for all, and what there is to check them."""

    own: Measured
    # The same traffic from the neighbours before the domain to those after it.
    theirs: Measured | None
    # False if that has HOPs of the domain's own in it, for want of neighbours.
    witnessed: bool
    crossing: Crossing
    # By place among the sources.
    ids: Sequence[int]
    # When all of its HOPs were observing.
    watched: tuple[int, int]
    # Whether it is known which of the traffic that enters must leave.
    closed: bool
    # Whether its HOPs and their neighbours all write that format.
    format_1: bool
    forked: bool
    # Whether its own samples or audits left a doubt, which its notes give.
    doubted: bool
    # Why it is not sure which HOPs are the domain's.
    contested: str | None
    clock_faults: Sequence[str]
    # Of the whole domain: the packets that it said were not transit, and those that were.
    unvouched: Unvouched
    whole_packets: int


def unseen(measured: Measured, excused: frozenset[Reason] = EXCUSED) -> float:
    compared = measured.packets + getattr(measured, "shared_packets", 0)
    counts = {each.reason: each.packets for each in measured.reasons if each.reason not in excused}
    packets = sum(counts.values()) - min(counts.get(Reason.EDGE, 0), MAX_EDGE_SHARE * compared)
    return packets / max(1, compared + packets)


def _witness(case: Case) -> Measured | None:
    """The neighbours' figures, where the links' can be taken out of them."""
    links = case.crossing.segments
    sound = len(links) >= 2 and not any(link.verdict == "inconsistent" for link in links)
    return case.theirs if sound else None


def _two_histories(case: Case) -> Iterator[str]:
    if case.forked:
        yield FORKED


def _inconsistent(case: Case) -> Iterator[str]:
    if case.own.verdict == "inconsistent":
        yield "Its own receipts are inconsistent."


def _inconsistent_link(case: Case) -> Iterator[str]:
    for link in case.crossing.segments:
        if link.verdict == "inconsistent":
            yield f"The link from HOP {link.from_hop} to HOP {link.to_hop} is inconsistent."


def _not_compared(case: Case) -> Iterator[str]:
    if case.own.verdict == "unverifiable":
        yield "Its own receipts could not be compared."


def _contradicted(case: Case) -> Iterator[str]:
    for words in filter(None, [case.contested, *case.clock_faults]):
        yield f"{words}."


def _doubted(case: Case) -> Iterator[str]:
    if case.doubted:
        yield "Its samples leave a doubt."


def _mostly_unseen(case: Case) -> Iterator[str]:
    # Traffic that ends inside looks rewritten, where as much begins there.
    excused = EXCUSED if case.closed else EXCUSED | {Reason.REWRITTEN}
    share = max(unseen(each, excused) for each in (case.own, *case.crossing.segments))
    share = min(share, unseen(case.theirs, excused)) if case.theirs else share
    if case.own.packets and share > MAX_UNSEEN_SHARE:
        reasons = [each.reason for each in case.own.reasons if each.reason not in excused]
        remedy = " Choose a period inside the time that all HOPs watched, with --since and --until."
        yield (
            f"At least {min(int(100 * share), 99)}% of its traffic could not be compared, by its "
            "own receipts or by its neighbours', and may hide any loss."
            + remedy
            * (reasons[:1] == [Reason.EDGE])
        )


def _claims_packets(case: Case) -> Iterator[str]:
    claims, linked = case.unvouched, all(each.link for each in case.crossing.borders)
    many = claims.packets > MAX_UNSEEN_SHARE * (case.whole_packets + claims.packets)
    if linked and (claims.strange or many):
        yield (
            f"It says that {claims.packets:,} packets on transit paths were not transit, which no "
            "neighbour bears out. If they were for its routers, declare those among its prefixes."
        )


def _claims_frames(case: Case) -> Iterator[str]:
    def other_exit(measured: Measured) -> bool:
        return any(each.reason == Reason.OTHER_EXIT for each in measured.reasons)

    if case.theirs and case.witnessed and other_exit(case.theirs) and not other_exit(case.own):
        yield (
            "It says that some packets on transit paths were not transit, but frames for other "
            "hosts. If its link has other members, declare it shared."
        )


def _more_loss(case: Case) -> Iterator[str]:
    own, theirs = case.own, _witness(case)
    if theirs is None:
        return
    lost = theirs.lost - sum(link.lost for link in case.crossing.segments)
    start, end = case.watched
    beyond = sum(
        each.lost for each in theirs.intervals if each.start_ns < start or each.end_ns > end
    )
    ratio = MAX_LOSS_RATIO if case.format_1 or lost - own.lost <= beyond else 1
    if lost > own.lost and lost * own.packets > ratio * own.lost * theirs.packets:
        yield f"Its neighbours' receipts show {lost:,} packets lost, and its own only {own.lost:,}."


def _slower(case: Case) -> Iterator[str]:
    if theirs := _witness(case):
        yield from slower(case.own, theirs, case.crossing.most_ms)


def slower(own: Figures, theirs: Figures, links_ms: float) -> Iterator[str]:
    for share, mine in reversed(own.delay_ms.items()):
        least = _less(theirs.delay_ms[share].low, links_ms)
        if least is not None and mine.high is not None and mine.high < least - ROUNDING_MS:
            yield (
                f"Its neighbours' receipts put the {share} quantile of its delay at "
                f"{least:.3g} ms or more, and its own at {mine.high:.3g} ms or less."
            )
            return


def _few_samples(case: Case) -> Iterator[str]:
    wanted = case.format_1 and case.own.samples >= 2 * ENOUGH_SAMPLES
    for link in case.crossing.segments if wanted and isinstance(case.own, Segment) else ():
        if link.samples < ENOUGH_SAMPLES:
            yield (
                f"HOPs {link.from_hop} and {link.to_hop} have {link.samples} samples in common, "
                "too few to check the domain's times."
            )


def _unlinked(case: Case) -> Iterator[str]:
    if hops := {case.ids[each.hop] for each in case.crossing.borders if each.link is None}:
        subject = "it is" if len(hops) == 1 else "they are"
        yield f"No neighbour's receipts check {named(list(hops))}: {subject} self-reported."


def _unchecked(case: Case) -> Iterator[str]:
    for border in case.crossing.borders:
        if not border.link:
            continue
        sound = border.ways and border.in_time and not any(way.doubted for way in border.ways)
        agreed = all(
            each.kind == Kind.LINK and each.verdict == "consistent" for each in border.measured
        )
        seen = len(border.measured) == len(border.ways) or (
            unseen(border.measured[-1]) <= MAX_UNSEEN_SHARE
        )
        if not (sound and agreed and seen):
            yield f"The receipts across HOP {case.ids[border.hop]}'s link do not check it."


def _unmatched_samples(case: Case) -> Iterator[str]:
    for border in () if case.witnessed or not case.own.samples else case.crossing.borders:
        if not border.matches_samples:
            yield (
                f"HOP {case.ids[border.hop]} lists samples that no neighbour does. Use the sample "
                "rate and the marker rule of the HOPs on its link."
            )


class _Row(Struct, frozen=True):
    standing: Standing
    find: Callable[[Case], Iterator[str]]
    # False where the findings say it elsewhere.
    noted: bool = True
    # In a mesh, what hides in shared or unverifiable packets belongs to no one pair.
    of_whole: bool = False
    # Whether a ledger weighs it again, on many periods' sums against the neighbours'.
    pooled: bool = False


_TABLE = (
    _Row(Standing.DISPUTED, _two_histories),
    _Row(Standing.DISPUTED, _inconsistent, noted=False),
    _Row(Standing.IN_DOUBT, _not_compared, noted=False, pooled=True),
    _Row(Standing.IN_DOUBT, _contradicted),
    _Row(Standing.IN_DOUBT, _doubted, noted=False, pooled=True),
    _Row(Standing.IN_DOUBT, _few_samples, pooled=True),
    _Row(Standing.IN_DOUBT, _mostly_unseen, of_whole=True, pooled=True),
    _Row(Standing.IN_DOUBT, _claims_packets),
    _Row(Standing.IN_DOUBT, _claims_frames, of_whole=True),
    _Row(Standing.IN_DOUBT, _more_loss, of_whole=True, pooled=True),
    _Row(Standing.IN_DOUBT, _slower, pooled=True),
    _Row(Standing.SELF_REPORTED, _inconsistent_link, noted=False),
    _Row(Standing.SELF_REPORTED, _unlinked),
    _Row(Standing.SELF_REPORTED, _unchecked, noted=False, pooled=True),
    _Row(Standing.SELF_REPORTED, _unmatched_samples),
)


class Ruling(Struct, frozen=True):
    standing: Standing
    # The first thing that keeps it from being verified.
    why: str
    notes: list[str]
    # For a ledger: whether it is verified but for what can be pooled, and the notes on that.
    checked: bool = True
    pooled_notes: frozenset[str] = frozenset()


def rule(case: Case, whole: Case | None = None) -> Ruling:
    """`whole` is the case of the mesh that a pair is part of."""
    found = [
        (row, words)
        for row in _TABLE
        for each in ([case, whole] if whole and row.of_whole else [case])
        for words in row.find(each)
    ]
    if not found:
        return Ruling(Standing.VERIFIED, "", [])
    in_time = all(each.in_time for each in case.crossing.borders if each.ways)
    poolable = case.theirs is not None and case.witnessed and in_time
    return Ruling(
        *(found[0][0].standing, found[0][1], [words for row, words in found if row.noted]),
        checked=poolable and all(row.pooled for row, _ in found),
        pooled_notes=frozenset(words for row, words in found if row.pooled and poolable),
    )


def _less(delay_ms: float | None, links_ms: float) -> float | None:
    return None if delay_ms is None else round(delay_ms - links_ms, 3)


def borne_out(own: Quantile, theirs: Quantile, links_ms: float) -> Quantile:
    """A domain's quantile, no better than its neighbours' samples show it to be."""
    if own.estimate is None:
        return own
    least, most = _less(theirs.low, links_ms), _less(theirs.high, links_ms)
    estimate = own.estimate if least is None else max(own.estimate, least)
    high = None if own.high is None or most is None else max(own.high, most)
    return Quantile(estimate, own.low, high)
