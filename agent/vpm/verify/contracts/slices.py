"""What is kept of some traffic to judge terms on: a slice for each view and calendar period."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, Sums, is_first, split_by
from vpm.verify.contracts.calendar import Calendar
from vpm.verify.contracts.scope import Fit, PathFits, Prefixes
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.delay.quantiles import WEIGHT, bins_of
from vpm.verify.options import Mergeable, Options
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, SECOND

# The columns of counts. AT_EDGES are those of UNVERIFIABLE that passed as an agent started or
# stopped, or were still open. MAYBE packets were compared, but may or may not belong here.
PACKETS, LOST, UNVERIFIABLE, AT_EDGES, MAYBE, MAYBE_LOST = range(6)
# Availability is counted in periods this long where there is no tick.
INTERVAL_WITHOUT_TICKS_S = 60
# The precision of delays. A month has many hours, so their bins are wider.
_BITS, _HOURLY_BITS = 10, 7
_LOOSE_ROWS = 1 << 9


def as_maybe(counts: Array) -> Array:
    """Rows of counts, for packets that may not belong."""
    found = counts.copy()
    found[..., [MAYBE, MAYBE_LOST]] += counts[..., [PACKETS, LOST]]
    found[..., [PACKETS, LOST]] = 0
    return found


class Delays:
    """A histogram that keeps each bin's least and greatest delay, in microseconds."""

    def __init__(self, bits: int = _BITS) -> None:
        self._bits = bits
        self._parts = [(np.empty(0, "i8"), np.empty(0, "i8"), np.empty((0, 6)))]

    def add(self, least: Array, most: Array, table: Array) -> None:
        """`table` has the columns of `quantiles`."""
        self._parts.append((least, most, table))
        if sum(len(part[0]) for part in self._parts[1:]) > max(_LOOSE_ROWS, len(self._parts[0][0])):
            self.rows()

    def rows(self) -> tuple[Array, Array, Array]:
        """By rising delay, as `add` takes them."""
        if len(self._parts) > 1:
            least, most, table = map(np.concatenate, zip(*self._parts, strict=True))
            order = np.argsort(least, kind="stable")
            starts = Groups(is_first(bins_of(least[order], self._bits))).starts
            most, table = np.maximum.reduceat(most[order], starts), table[order]
            self._parts = [(least[order][starts], most, np.add.reduceat(table, starts))]
        return self._parts[0]


@dataclass
class Slice:
    counts: Array = field(default_factory=lambda: np.zeros(6, "i8"))
    delays: Delays = field(default_factory=Delays)
    # Delivered packets whose delay no common sample shows.
    untimed: float = 0.0
    # Without a tick: an estimate of the delivered packets that could not be samples, and all that
    # are not shown to have had a marker. The count of samples limits how many of those had none.
    markerless: float = 0.0
    unproven: float = 0.0
    # For availability, by the number of an interval: how its counts differ from the one before's.
    steps: Sums = field(default_factory=lambda: Sums(6))
    # Only where it is to be merged: counts that are not yet in any calendar, as `stretches` has.
    dated: list[Array] = field(default_factory=list)


def stretches(since: Array, until: Array, counts: Array, *keys: Array) -> Array:
    """Sums counts by any `keys`, and by the seconds in which they entered. A row is the keys, the
    first second, the second after the last, and the counts."""
    each = Groups.by(*keys, until, since)
    return np.column_stack([*(key[each.starts] for key in (*keys, since, until)), each.sum(counts)])


def _counts(rows: Array) -> Array:
    reasons, packets, counts = rows["reason"], rows["packets"], np.zeros((len(rows), 6), "i8")
    compared = reasons == 0
    # A packet that may have left unseen proves nothing against a domain.
    counts[:, PACKETS] = (packets - rows["dark"]) * compared
    counts[:, LOST] = (rows["lost"] - rows["dark"]) * compared
    counts[:, UNVERIFIABLE] = packets - counts[:, PACKETS]
    counts[:, AT_EDGES] = packets * ((reasons == Reason.EDGE.code) | (reasons == Reason.OPEN.code))
    return counts


@dataclass(frozen=True)
class View:
    """Terms that select and divide packets alike share their slices."""

    calendar: Calendar
    prefixes: Prefixes | None
    timed: bool
    # 0 but for availability.
    interval_s: int

    @staticmethod
    def of(term: SlaTerm, tick_ns: int) -> "View":
        interval_s = term.interval_s or tick_ns // SECOND or INTERVAL_WITHOUT_TICKS_S
        timed, by_intervals = term.within_ms is not None, term.kind == "availability"
        return View(term.calendar, Prefixes.of(term), timed, interval_s * by_intervals)

    @staticmethod
    def mergeable(prefixes: Prefixes | None) -> "View":
        return View(Calendar(), prefixes, True, 0)

    def new_slice(self) -> Slice:
        return Slice(delays=Delays(_HOURLY_BITS if self.calendar.period == "hour" else _BITS))


Slices = dict[View, dict[tuple[int, int], Slice]]


def only_unverifiable(slices: Slices) -> Slices:
    """The same slices without the packets that were compared."""
    wanted = np.isin(np.arange(6), (UNVERIFIABLE, AT_EDGES))
    found: Slices = {view: {} for view in slices}
    for view, periods in slices.items():
        for period, piece in periods.items():
            found[view][period] = kept = Slice(piece.counts * wanted)
            numbers, changes = piece.steps.table()
            kept.steps.add(numbers, changes * wanted)
            kept.dated = [rows * [1, 1, *wanted] for rows in piece.dated]
    return found


class Slicer:
    """Takes what a Tally takes."""

    def __init__(self, options: Options, tick_ns: int, fits: PathFits) -> None:
        self._tick_ns, self._fits, self._start = tick_ns, fits, options.period[0]
        views = [View.of(term, tick_ns) for term in options.sla]
        self._mergeable = isinstance(options, Mergeable)
        if self._mergeable:
            views = [View.mergeable(None), *(View.mergeable(each.prefixes) for each in views)]
        self.slices: Slices = {view: defaultdict(view.new_slice) for view in views}

    def add(self, rows: Array) -> None:
        if self.slices:
            Slicer.add_to_each([self], np.zeros(len(rows), "i8"), rows)

    @staticmethod
    def add_to_each(slicers: Sequence["Slicer"], owners: Array, rows: Array) -> None:
        """Gives each row to the slicer in its owner's place. All were made for the same terms,
        and a mesh has up to a thousand, so the rows are worked on together."""
        first, counts = slicers[0], _counts(rows)
        for view in first.slices:
            fit = first._fits.of(view.prefixes, rows["path"])
            if first._tick_ns and not first._mergeable:
                # A period that began before the report's may have lost its packets before it too.
                fit = np.minimum(fit, np.where(rows["since"] < first._start, Fit.MAYBE, Fit.YES))
            if not len(at := np.flatnonzero(fit != Fit.NO)):
                continue
            of, since, end = owners[at], rows["since"][at], rows["end"][at]
            if first._mergeable:
                sure = _maybe_unless(fit[at] == Fit.YES, counts[at])
                table = stretches(since // SECOND, end // SECOND + 1, sure, of)
                for own in split_by(table[:, 0]):
                    piece = slicers[table[own[0], 0]].slices[view][-FOREVER, FOREVER]
                    piece.dated.append(table[own, 1:])
                continue
            for own in split_by(of):
                dated = since[own], end[own], counts[at[own]], fit[at[own]]
                slices = slicers[of[own[0]]].slices[view]
                add_counts(slices, view, *dated, ticked=bool(first._tick_ns))

    def _timed(self, paths: Array, times: Array) -> Iterator[tuple[Slice, Array, Array]]:
        """Each slice, the packets that belong in it, and those that may."""
        for view, slices in self.slices.items():
            if view.timed:
                fit = self._fits.of(view.prefixes, paths) * view.calendar.counts(times, times)[0]
                for period, inside in view.calendar.periods(times):
                    if (fit[inside] != Fit.NO).any():
                        yield slices[period], inside & (fit == Fit.YES), inside & (fit == Fit.MAYBE)

    def add_samples(self, paths: Array, times: Array, delay_us: Array, columns: Array) -> None:
        for piece, sure, maybe in self._timed(paths, times):
            if sure.any():
                piece.delays.add(delay_us[sure], delay_us[sure], columns[:, sure].T)
            piece.untimed += float(columns[WEIGHT, maybe].sum())

    def add_untimed(self, paths: Array, times: Array, weights: Array) -> None:
        for piece, sure, maybe in self._timed(paths, times):
            piece.untimed += float(weights[sure | maybe].sum())

    def add_markerless(self, path: int, time_ns: int, packets: float) -> None:
        for piece, _, _ in self._timed(np.array([path]), np.array([time_ns])):
            piece.markerless += packets

    def add_unproven(self, paths: Array, times: Array, packets: Array, testable: bool) -> None:
        if not testable:
            self.add_untimed(paths, times, packets)
        for piece, sure, maybe in self._timed(paths, times) if testable else ():
            piece.unproven += float(packets[sure | maybe].sum())

    def spread_untimed(self, for_each_timed: float) -> None:
        for slices in self.slices.values():
            for piece in slices.values():
                piece.untimed += for_each_timed * float(piece.delays.rows()[2][:, WEIGHT].sum())


def add_counts(
    slices: dict[tuple[int, int], Slice],
    view: View,
    starts: Array,
    ends: Array,
    counts: Array,
    fit: Array,
    *,
    ticked: bool,
) -> None:
    """What lies across the start of a period or the edge of a window may be on either side.
    But the join's intervals keep to no clock, so each is of the period in which it ends."""
    while len(ends):
        earlier = ends.copy()
        for period, inside in view.calendar.periods(ends):
            at = np.flatnonzero(inside)
            first, last = np.maximum(starts[at], period[0]), ends[at]
            wholly, partly = view.calendar.counts(first, last)
            if ticked:
                wholly &= starts[at] >= period[0]
            sure = wholly & (fit[at] == Fit.YES)
            if partly.any():
                rows = (each[partly] for each in (first, last, counts[at], sure))
                _count(slices[period], view.interval_s * SECOND, *rows)
            earlier[at] = period[0] - 1
        across = (starts <= earlier) & ticked
        starts, ends, counts = starts[across], earlier[across], counts[across]
        fit = np.full(len(ends), Fit.MAYBE)


def _count(
    piece: Slice, interval_ns: int, starts: Array, ends: Array, counts: Array, sure: Array
) -> None:
    piece.counts += _maybe_unless(sure, counts).sum(axis=0)
    if interval_ns:
        first, last = starts // interval_ns, ends // interval_ns
        counts, changes = _maybe_unless(sure & (first == last), counts), Sums(6)
        changes.add(np.concatenate([first, last + 1]), np.concatenate([counts, -counts]))
        piece.steps.add(*changes.table())


def _maybe_unless(sure: Array, counts: Array) -> Array:
    return counts if sure.all() else np.where(sure[:, None], counts, as_maybe(counts))
