"""Tests what becomes of markers between two HOPs.

A domain can recognise a marker only by its high id, and nothing honest looks at ids. So however
bursty its loss, each lost packet is as likely to have a high id as any other packet, and the exact
count of lost packets bounds the markers among them. So does the count of all packets.
"""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct, field

from vpm.protocol.records import Array
from vpm.verify.audits import chance
from vpm.verify.audits.fairness import question, ways_of
from vpm.verify.audits.marker_evidence import Crafted, Dropped, HeldBack, Injected
from vpm.verify.audits.marker_fates import (
    FEWEST_MARKERS,
    excess,
    held_back,
    markers_seen,
    marks_of,
    passed_over,
    settle,
)
from vpm.verify.delay.listed import Stretch
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import downstream, upstream
from vpm.verify.reasons import BLIND, NAMED
from vpm.verify.spans import FOREVER, SECOND, Spans
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import Evidence

# The share of the packets that may be rewritten, or be later than any sample shows, unnoticed.
UNEXPLAINED_SHARE = 0.02
# The most that honest reordering has the next sample overtake a marker. Where most packets are
# late so are most common samples, which holds it to a half but for delays that vary by seconds.
MAX_OVERTAKEN_SHARE = 0.6
# Packets this near the edge of an observation may be set aside, and so be listed but not counted.
_EDGE_NS = 4 * SECOND
_MAX_DOUBTS = 3

# By a reason's code.
_IS_BLIND = np.array([name in BLIND for name, _ in NAMED])


class _Waiting(Struct):
    """One way's markers whose intervals have not been judged yet."""

    # Those that went in, and those of them that surely did not come out in time.
    entered: list[Array] = field(default_factory=list)
    gone: list[Array] = field(default_factory=list)
    # Those that came out unmatched, and those of them that surely did not go in.
    unmatched: list[Array] = field(default_factory=list)
    new: list[Array] = field(default_factory=list)


class MarkerAudit:
    """On `split` paths each HOP finds markers among its own share, and routes differ in delay.
    There only a surplus of high ids means anything, and it accuses no one pair."""

    def __init__(self, context: Context, split: bool = False) -> None:
        self._context, self._split = context, split
        self._waiting = [_Waiting(), _Waiting()]

    def check(self, stretch: Stretch) -> None:
        context, (a, b) = self._context, (side.hop for side in stretch.sides)
        if (a.digest_key_id, a.digest_version) != (b.digest_key_id, b.digest_version):
            return
        alike = a.markers == b.markers and max(a.sample_rate, b.sample_rate) < 1
        signs, blind = context.paths.signs, self._blind()
        for way in ways_of(context, stretch):
            waiting, (up, down) = self._waiting[way], stretch.along(way)
            asked = question(context, way)
            entered = markers_seen(up, signs, asked, blind)
            waiting.entered.append(marks_of(up, entered))
            if not alike:
                continue
            unmatched = marks_of(down, markers_seen(down, signs, asked, blind), unmatched=True)
            # A HOP with a lower rate has no cause to list every marker that it saw.
            if up.hop.sample_rate >= down.hop.sample_rate:
                waiting.unmatched.append(unmatched)
            if self._split:
                continue
            if len(absent := marks_of(up, entered, unmatched=True)) >= FEWEST_MARKERS:
                waiting.gone.append(passed_over(context, stretch, upstream(way), absent))
                waiting.new.append(passed_over(context, stretch, downstream(way), unmatched))
            self._check_order(stretch, way, entered)

    def _blind(self) -> Array:
        """The periods in which either HOP was not observing, or nearly not."""
        spans = Spans.of(
            (
                max(start - feed.offset - _EDGE_NS, -FOREVER),
                min(end - feed.offset + _EDGE_NS, FOREVER),
            )
            for feed in self._context.feeds
            for start, end in _all_of(feed.timeline.unobserved())
        )
        return np.array(list(_all_of(spans)), "i8")

    def _check_order(self, stretch: Stretch, way: int, markers: Array) -> None:
        up = stretch.along(way)[0]
        markers, late = held_back(stretch, way, self._context.paths.signs, markers)
        if np.count_nonzero(late) < FEWEST_MARKERS:
            return
        starts, ends = chance.blocks(len(late))
        hits = chance.sums(late.astype(int), starts, ends)
        surprises = chance.surprise(hits, ends - starts, MAX_OVERTAKEN_SHARE)
        if chance.significant(surprises):
            best = int(surprises.argmax())
            at = markers[starts[best] : ends[best]]
            self._accuse(way, up.path[at], up.time[at], HeldBack(int(hits[best]), len(at)))

    def resolve(self, frontier: int) -> None:
        """Tests the markers of the intervals that were judged since the last call."""
        for way, waiting in enumerate(self._waiting):
            if not any(
                map(len, (*waiting.entered, *waiting.gone, *waiting.unmatched, *waiting.new))
            ):
                self._waiting[way] = _Waiting()
                continue
            rows = self._rows(way)
            entered, gone = (settle(parts, rows, 0) for parts in (waiting.entered, waiting.gone))
            unmatched, new = (settle(parts, rows, 1) for parts in (waiting.unmatched, waiting.new))
            went_in, came_out = rows["packets"].T
            if found := excess(rows, went_in, entered):
                # Anyone may have sent these, and may have meant them to be lost.
                self._doubt(way, Crafted(*found.counts))
                continue
            if found := excess(rows, came_out, unmatched):
                provable = self._context.is_transit(found.rows["path"])
                self._blame(way, found.rows, Injected(*found.counts), provable)
            gone = gone.compress(rows["reason"][gone[:, 0]] == 0, axis=0)
            if found := excess(
                rows, np.abs(went_in - came_out) + UNEXPLAINED_SHARE * went_in, gone, new
            ):
                lost = int(np.abs(np.diff(found.rows["packets"])).sum())
                self._blame(way, found.rows, Dropped(*found.counts, lost))

    def _rows(self, way: int) -> Array:
        judged = self._context.judged
        at = np.flatnonzero((judged["way"] == way) & ~_IS_BLIND.take(judged["reason"]))
        return judged.take(at[judged["path"][at].argsort(kind="stable")])

    def _blame(self, way: int, rows: Array, evidence: Evidence, provable: bool = True) -> None:
        times = np.array([rows["first"].min(), rows["last"].max()])
        self._accuse(way, rows["path"], times, evidence, provable)

    def _accuse(
        self, way: int, owners: Array, times: Array, evidence: Evidence, provable: bool = True
    ) -> None:
        context = self._context
        if context.pair.kind != Kind.DOMAIN or self._split or not provable:
            self._doubt(way, evidence)
            return
        path = context.paths.states[owners[0]] if owners[0] == owners[-1] else None
        span = int(times.min()), int(times.max())
        context.accusations.add(Accusation(evidence, way, path, *span))

    def _doubt(self, way: int, evidence: Evidence) -> None:
        doubts = self._context.tallies[way].doubts
        ids = [feed.timeline.hop.hop_id for feed in self._context.feeds]
        if len(doubts) < _MAX_DOUBTS:
            doubts[evidence.message(ids[upstream(way)], ids[downstream(way)]) + "."] = None


def _all_of(spans: Spans) -> Iterator[tuple[int, int]]:
    return zip(spans.starts, spans.ends, strict=True)
