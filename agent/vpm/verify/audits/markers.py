"""Tests what becomes of markers between two HOPs.

A domain can recognise a marker only by its high id, and nothing honest looks at ids. So however
bursty its loss, each lost packet is as likely to have a high id as any other packet, and the exact
count of lost packets bounds the markers among them. So does the count of all packets.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.audits import chance
from vpm.verify.audits.fairness import in_question, ways_in_use
from vpm.verify.audits.marker_evidence import Crafted, Dropped, HeldBack, Injected
from vpm.verify.audits.marker_fates import held_back, passed_over
from vpm.verify.columnar import distinct, joined
from vpm.verify.delay.listed import MARKER, Listed, Stretch
from vpm.verify.delay.matching import in_path_order
from vpm.verify.findings import Kind
from vpm.verify.pair.context import Context
from vpm.verify.paths import downstream, upstream
from vpm.verify.reasons import BLIND, NAMED
from vpm.verify.spans import SECOND
from vpm.verify.verdicts.accusations import Accusation
from vpm.verify.verdicts.evidence import Evidence

# Band j holds the highest 2**-j of the ids.
BANDS = 32
_BAND_SHARES = 0.5 ** np.arange(BANDS)
# The share of the packets that may be rewritten, or be later than any sample shows, unnoticed.
UNEXPLAINED_SHARE = 0.02
# The most that honest reordering has the next sample overtake a marker. Where most packets are
# late so are most common samples, which holds it to a half but for delays that vary by seconds.
MAX_OVERTAKEN_SHARE = 0.6
# Packets this near the edge of an observation may be set aside, and so be listed but not counted.
_EDGE_NS = 4 * SECOND
_MAX_PARTS = 128
_MAX_WAITING, _LONGEST_WAIT_NS = 1 << 19, 600 * SECOND
_FEWEST_MARKERS = 8
_MAX_DOUBTS = 3

_MARK = np.dtype([("path", "u4"), ("time", "i8"), ("id", "u8")])
# By a reason's code.
_IS_BLIND = np.array([name in BLIND for name, _ in NAMED])
# There are at most _MAX_PARTS sizes.
_blocks = cache(chance.blocks)


class _Excess(NamedTuple):
    rows: Array
    # The fields of a `HighMarkers`.
    counts: tuple[int, int, int]


@dataclass
class _Waiting:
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
        for way, going in ways_in_use(context, stretch):
            waiting, (up, down) = self._waiting[way], stretch.along(way)
            entered = self._markers(up, going[upstream(way)])
            left = self._markers(down, going[downstream(way)])
            unmatched = left[down.partner[left] == loops.NONE]
            waiting.entered.append(_marks(up, entered))
            if not alike:
                continue
            # A HOP with a lower rate has no cause to list every marker that it saw.
            if up.hop.sample_rate >= down.hop.sample_rate:
                waiting.unmatched.append(_marks(down, unmatched))
            if self._split:
                continue
            absent = entered[up.partner[entered] == loops.NONE]
            if len(absent) >= _FEWEST_MARKERS:
                gone = passed_over(context, stretch, upstream(way), absent)
                new = passed_over(context, stretch, downstream(way), unmatched)
                waiting.gone.append(_marks(up, gone))
                waiting.new.append(_marks(down, new))
            self._check_order(stretch, way, entered)

    def _markers(self, own: Listed, going: Array) -> Array:
        at = np.flatnonzero(in_question(self._context, own, going) & (own.flags & MARKER != 0))
        times, kept = own.time[at], np.ones(len(at), bool)
        for feed in self._context.feeds:
            kept &= ~feed.timeline.unobserved().covers(times + feed.offset, _EDGE_NS)
        return np.asarray(at[kept])

    def _check_order(self, stretch: Stretch, way: int, markers: Array) -> None:
        signs, (up, down) = self._context.paths.signs, stretch.along(way)
        owners = up.path[markers]
        markers = markers[~signs["two_way"][owners] & (signs["way"][owners] == way)]
        markers, late = held_back(up, down, markers)
        if late.sum() < _FEWEST_MARKERS:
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
            entered, gone = (_take(parts, rows, 0) for parts in (waiting.entered, waiting.gone))
            unmatched, new = (_take(parts, rows, 1) for parts in (waiting.unmatched, waiting.new))
            went_in, came_out = rows["packets"].T
            if found := _excess(rows, went_in, entered):
                # Anyone may have sent these, and may have meant them to be lost.
                self._doubt(way, Crafted(*found.counts))
                continue
            if found := _excess(rows, came_out, unmatched):
                provable = self._context.is_transit(found.rows["path"])
                self._blame(way, found.rows, Injected(*found.counts), provable)
            gone = tuple(column[rows["reason"][gone[0]] == 0] for column in gone)
            if found := _excess(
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


def _marks(own: Listed, at: Array) -> Array:
    marks = np.empty(len(at), _MARK)
    marks["path"], marks["time"], marks["id"] = own.path[at], own.time[at], own.id[at]
    return marks


def _recent(marks: Array) -> Array:
    """A marker that is forgotten can only make a test less likely to fire."""
    newest = int(marks["time"].max()) if len(marks) else 0
    return marks.compress(marks["time"] >= newest - _LONGEST_WAIT_NS)[-_MAX_WAITING:]


def _take(parts: list[Array], rows: Array, end: int) -> tuple[Array, ...]:
    """Takes the marks that these rows settle out of `parts`. Gives the row and the band of each
    different id that lies in one, in order of row."""
    if not any(map(len, parts)):
        parts.clear()
        return np.empty(0, int), np.empty(0, int)
    marks, used = joined(parts), np.flatnonzero(rows["packets"][:, end])
    if not len(used):
        parts[:] = [_recent(marks)]
        return np.empty(0, int), np.empty(0, int)
    owners = rows["path"][used]
    keys = in_path_order(
        np.concatenate([owners, marks["path"]]),
        np.concatenate([rows["last"][used, end], marks["time"]]),
    )
    order = np.argsort(keys[: len(used)], kind="stable")
    place = np.searchsorted(keys[order], keys[len(used) :])
    row = used[order[np.minimum(place, len(used) - 1)]]
    settled = (place < len(used)) & (rows["path"][row] == marks["path"])
    parts[:] = [_recent(marks.compress(~settled))]
    at = np.flatnonzero(settled & (marks["time"] >= rows["first"][row, end]))
    at = chance.distinct(marks["id"], at)
    at = at[np.argsort(row[at], kind="stable")]
    below_top = (2**48 - 1 - marks["id"][at]).astype("f8")
    return row[at], np.minimum(48 - np.frexp(below_top)[1], BANDS - 1)


def _reaching(bands: Array, edges: Array) -> Array:
    """For each edge and band, how many marks before that edge are in that band or a higher one."""
    part = np.searchsorted(edges, np.arange(len(bands)), "right")
    cells = np.bincount(part * BANDS + bands, minlength=(len(edges) + 1) * BANDS)
    return np.asarray(cells.reshape(-1, BANDS)[:-1, ::-1].cumsum(0).cumsum(1)[:, ::-1])


def _excess(
    rows: Array, trials: Array, marks: tuple[Array, ...], offsets: tuple[Array, ...] | None = None
) -> _Excess | None:
    """The run of rows whose marks are most beyond what its `trials` packets would hold by chance.
    Each of `offsets` cancels two: where packets are rewritten, as many markers come as go."""
    row, bands = marks
    if len(row) < _FEWEST_MARKERS:
        return None
    edges = np.append(np.arange(0, len(row), -(-len(row) // _MAX_PARTS)), len(row))
    starts, ends = _blocks(len(edges) - 1)
    before = _reaching(bands, edges)
    hits = before[ends] - before[starts]
    first, last = row[edges[starts]], row[edges[ends] - 1] + 1
    net = hits
    if offsets and len(offsets[0]):
        low, high = np.searchsorted(offsets[0], first), np.searchsorted(offsets[0], last)
        places = np.array(distinct(np.append(low, high)))
        others = _reaching(offsets[1], places)
        net = hits - 2 * (others[places.searchsorted(high)] - others[places.searchsorted(low)])
    sizes = chance.sums(trials, first, last)[:, None]
    # Only a count above its mean is any surprise, and most are below.
    runs, bands = (net > sizes * _BAND_SHARES).nonzero()
    above = net[runs, bands]
    surprises = chance.surprise(above, np.maximum(sizes[runs, 0], above), _BAND_SHARES[bands])
    # The runs were chosen by where the marks lie, so any run of rows might have been.
    if not chance.significant(surprises, len(rows) ** 2 * BANDS):
        return None
    best, band = (int(each[surprises.argmax()]) for each in (runs, bands))
    expected = int(np.ceil(sizes[best, 0] * _BAND_SHARES[band]))
    return _Excess(rows[first[best] : last[best]], (int(hits[best, band]), 2**band, expected))
