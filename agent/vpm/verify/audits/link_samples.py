"""Checks the samples at the two ends of a link against each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vpm.protocol.engine import MAX_FIRM_MARGIN_NS, firm_margin_ns, sample_threshold
from vpm.protocol.records import Array, Direction
from vpm.verify import loops
from vpm.verify.audits.sample_evidence import Invented, LeftOut, WrongSamples
from vpm.verify.delay.listed import FIRM, MARKER, REPEATED, Listed, Stretch
from vpm.verify.loss.cuts.join import SAME_PACKET_NS
from vpm.verify.pair.context import Context
from vpm.verify.paths import FORWARD
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, ROUNDING_NS
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import SlowLink

MAX_SUSPECTS = 1 << 20
# A period that holds a sample and all of its marker's window, by its middle and half its length.
_WINDOW_MIDDLE_NS, _WINDOW_RADIUS_NS = LONGEST_DELAY_NS // 3, LONGEST_DELAY_NS // 2


class _Suspects(NamedTuple):
    """Samples of one path that are wrong, if both HOPs turn out to have seen the same packets."""

    fault: type[WrongSamples]
    hop_id: int
    path: int
    ids: Array
    times: Array


def by_path(owners: Array) -> Iterator[tuple[int, slice]]:
    """Each path in a sorted array, and its part of the array."""
    found, starts, sizes = np.unique(owners, return_index=True, return_counts=True)
    for owner, start, size in zip(found.tolist(), starts.tolist(), sizes.tolist(), strict=True):
        yield owner, slice(start, start + size)


class LinkAudit:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._suspects: list[_Suspects] = []

    def check(self, stretch: Stretch) -> None:
        a, b = (side.hop for side in stretch.sides)
        # Ids that both list are of one key, whichever each HOP says that it has.
        self._check_delays(stretch, max(a.max_diff_ns, b.max_diff_ns))
        if not samples_alike(self._context, stretch):
            return
        for own, other in stretch.sides, stretch.sides[::-1]:
            self._suspect(Invented, own.hop.hop_id, own, _unchosen(own))
            self._suspect(LeftOut, other.hop.hop_id, own, _owed(own, other))

    def _check_delays(self, stretch: Stretch, max_diff_ns: int) -> None:
        context, signs = self._context, self._context.paths.signs
        (a, b), (at_a, at_b) = stretch.sides, stretch.common
        owners, times = a.path[at_a], a.time[at_a]
        lag = b.time[at_b] - times + stretch.clocks_ns
        far = np.flatnonzero(np.abs(lag) > max_diff_ns + ROUNDING_NS)
        owners, times = owners[far], times[far]
        delays = np.where(signs["way"][owners] == FORWARD, lag[far], -lag[far])
        start, end = context.tallies[0].period
        slow = (delays > 0) & signs["wanted"][owners] & (times >= start) & (times < end)
        for feed in context.feeds:
            slow &= ~feed.timeline.step_shadows.covers(times + feed.offset)
        owners, times, delays = owners[slow], times[slow], delays[slow]
        for owner, part in by_path(owners):
            worst_ms = int(delays[part].max()) / 1e6
            evidence = SlowLink(len(times[part]), worst_ms, max_diff_ns / 1e6)
            span = int(times[part][0]), int(times[part][-1])
            way, path = int(signs["way"][owner]), context.paths.states[owner]
            context.accusations.add(Accusation(evidence, way, path, *span))

    def _suspect(
        self, fault: type[WrongSamples], hop_id: int, listed: Listed, chosen: Array
    ) -> None:
        at = np.flatnonzero(chosen & listed.inside)
        for owner, part in by_path(listed.path[at]):
            if len(self._suspects) < MAX_SUSPECTS:
                own = at[part]
                self._suspects.append(
                    _Suspects(fault, hop_id, owner, listed.id[own], listed.time[own])
                )

    def resolve(self, frontier: int) -> None:
        """Judges the suspects whose aggregates have been judged."""
        waiting, final = [], frontier == FOREVER
        for suspects in self._suspects:
            judged = (
                FOREVER if final else int(self._context.paths.signs["judged_ns"][suspects.path])
            )
            if judged < int(suspects.times[-1]) + LONGEST_DELAY_NS:
                waiting.append(suspects)
            else:
                self._accuse(suspects)
        self._suspects = waiting

    def _accuse(self, suspects: _Suspects) -> None:
        context = self._context
        sure = np.flatnonzero(comparable(context, suspects.path, suspects.times))
        signs = context.paths.signs[suspects.path]
        # Only a link whose delay varies by no more than this keeps a firm sample's marker.
        margin = firm_margin_ns(context.hop(0, int(suspects.times[0])))
        steady = int(signs["highest"]) - int(signs["lowest"]) <= margin + ROUNDING_NS
        if len(sure) and (steady or suspects.fault is Invented):
            span = int(suspects.times[sure[0]]), int(suspects.times[sure[-1]])
            evidence = suspects.fault(len(sure), suspects.hop_id, int(suspects.ids[sure[0]]))
            way = max(FORWARD, int(signs["way"]))
            path = context.paths.states[suspects.path]
            context.accusations.add(Accusation(evidence, way, path, *span))


def comparable(context: Context, index: int, times: Array) -> Array:
    """At which of these sorted times both HOPs are shown to have seen the same packets of a path,
    with a record of each, for as far as a marker's window reaches."""
    path = context.paths.states[index]
    start, end = context.tallies[0].period
    sure = (times >= start) & (times < end) & path.wanted
    sure &= times <= context.paths.signs["judged_ns"][index]
    if path.unclean:
        sure &= ~path.unclean.covers(times, LONGEST_DELAY_NS)
    for feed, thinned in zip(context.feeds, context.thinned, strict=True):
        line, own = feed.timeline, times + feed.offset
        for spans in line.unobserved(), line.overflows, line.step_shadows, *line.unknown.values():
            sure &= ~spans.covers(own + _WINDOW_MIDDLE_NS, _WINDOW_RADIUS_NS)
        if index in thinned:
            sure &= ~thinned[index].covers(times, LONGEST_DELAY_NS)
        sure &= not feed.withheld(path.key, int(times[0]), int(times[-1]) + LONGEST_DELAY_NS)
    return np.asarray(sure)


def samples_alike(context: Context, stretch: Stretch) -> bool:
    """False also if one HOP samples a path's two directions together, and the other apart."""
    a, b = (side.hop for side in stretch.sides)
    seen = context.feeds[0].directions | context.feeds[1].directions
    return a.digest_key_id == b.digest_key_id and (Direction.UNKNOWN not in seen or len(seen) < 2)


def _absent(own: Listed) -> Array:
    # A link that may be this slow may put one packet's two entries far apart.
    slow = own.hop.max_diff_ns > SAME_PACKET_NS // 2
    return np.asarray(own.partner == loops.NONE) if slow else own.missing


def not_sampled(own: Listed, other: Listed) -> Array:
    """Which of one HOP's entries the other lacks, or lists only as markers."""
    as_marker = np.append(other.flags, np.zeros(2, "u4"))[own.partner] & MARKER != 0
    return np.asarray(_absent(own) | as_marker)


def _unchosen(own: Listed) -> Array:
    threshold = sample_threshold(own.hop.sample_rate)
    return np.asarray((own.flags & MARKER == 0) & (own.score < threshold) & (threshold > 0))


def _owed(own: Listed, other: Listed) -> Array:
    """Which of one HOP's samples the other must have taken too, and has not listed as samples."""
    mine, theirs = own.hop, other.hop
    absent, untaken = _absent(own), not_sampled(own, other)
    single = own.flags & REPEATED == 0
    if theirs.sample_rate == 1:
        return np.asarray(single & untaken)
    if (
        mine.sample_rate == 1
        or (mine.markers, mine.max_diff_ns) != (theirs.markers, theirs.max_diff_ns)
        or 2 * mine.max_diff_ns > MAX_FIRM_MARGIN_NS
    ):
        return np.zeros(len(absent), bool)
    covered = (own.score >= sample_threshold(theirs.sample_rate)) & untaken
    owed = np.where(own.flags & MARKER, absent, covered)
    return np.asarray(single & (own.flags & FIRM != 0) & owed)
