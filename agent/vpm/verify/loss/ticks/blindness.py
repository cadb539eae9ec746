"""Finds the cells in which a HOP may not have counted every packet, from what the HOPs declare."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vpm.protocol.causes import MEANINGS, cause_of
from vpm.protocol.facts import TICK_SLOT_NS
from vpm.protocol.receipts import leaf_key
from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, distinct
from vpm.verify.loss.ticks.cells import DOWN, LACKS_COPY, PERIOD_BITS, UNDIGESTED, UP, Cells
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.paths import Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import CODES, Reason
from vpm.verify.spans import FOREVER, Spans


@dataclass(eq=False, repr=False)
class Doubts(Columnar):
    path: Array
    side: Array
    start: Array
    end: Array
    cause: Array


def first_reason(size: int, rules: Iterator[tuple[int, Array]]) -> Array:
    """For each cell, the code of the first rule that holds for it, or 0."""
    reasons = np.zeros(size, "i8")
    for code, holds in rules:
        reasons[holds & (reasons == 0)] = code
    return reasons


def _within(cells: Cells, paths: Array, firsts: Array, lasts: Array) -> Array:
    """Which cells are in any of these ranges of periods, which a peer may make of any length."""
    keys, paths = (cells.path << PERIOD_BITS) + cells.period, paths << PERIOD_BITS
    opens, closes = keys.searchsorted(paths + firsts), keys.searchsorted(paths + lasts, "right")
    begun, ended = (np.bincount(each, minlength=len(keys) + 1) for each in (opens, closes))
    return np.asarray(np.cumsum(begun - ended)[:-1] > 0)


class Blindness:
    def __init__(self, feeds: Sequence[Feed], paths: Paths, lags: Lags, tick_ns: int) -> None:
        self._feeds, self._paths, self._lags, self._tick_ns = feeds, paths, lags, tick_ns
        runs = [run for feed in feeds for run in feed.timeline.runs]
        # Periods are by the HOPs' own clocks, and all other times by steady ones.
        self._shift_ns = max(abs(run.shift) for run in runs)
        self._other_ids, self._no_ticks = Spans(), Spans()
        for run in runs:
            if not run.hop.tick_ns:
                self._no_ticks.add(run.start, run.end)
        changes = sorted({run.start for run in runs})
        for start, end in pairwise([-FOREVER, *changes[1:], FOREVER]):
            hops = [feed.timeline.run_at(start).hop for feed in feeds]
            if len({(hop.digest_key_id, hop.digest_version) for hop in hops}) > 1:
                self._other_ids.add(start, end)

    def reasons(self, cells: Cells, at_edge: Array, unwatched: Array, doubts: Doubts) -> Array:
        """For cells that are not clean. The first two arrays say what the caller knows of them."""
        return first_reason(len(cells), self._rules(cells, at_edge, unwatched, doubts))

    def of_periods(self, periods: Array, with_lists: bool = False) -> Array:
        """The code of why some HOP missed packets of any path in each period, or 0."""
        before, after = (
            (TICK_SLOT_NS, self._lags.window_ns + TICK_SLOT_NS) if with_lists else (0, 0)
        )
        opens = periods * self._tick_ns - self._shift_ns - before
        return self.during(opens, (periods + 1) * self._tick_ns + self._shift_ns + after - 1)

    def during(self, starts: Array, ends: Array) -> Array:
        """The same, between any two times."""
        rules = (
            (reason.code, spans.overlap(starts, ends))
            for feed in self._feeds
            for reason, spans in feed.timeline.unknown.items()
        )
        return first_reason(len(starts), rules)

    def _rules(
        self, cells: Cells, at_edge: Array, unwatched: Array, doubts: Doubts
    ) -> Iterator[tuple[int, Array]]:
        lags, lines = self._lags, [feed.timeline for feed in self._feeds]
        opens = cells.period * self._tick_ns - self._shift_ns
        closes = (cells.period + 1) * self._tick_ns + self._shift_ns
        # When the packets may have passed any HOP. A cell of corrections alone has no times.
        timeless = cells.start > cells.end
        start = np.where(timeless, opens, cells.start) - lags.reach_ns
        end = np.where(timeless, closes, cells.end) + lags.reach_ns
        counted, listed = (start, end), (start, end)
        if not lags.beyond:
            # Outside its period a cell depends on the lists alone.
            counted = np.maximum(start, opens), np.minimum(end, closes - 1)
            listed = (
                np.maximum(start, opens - TICK_SLOT_NS),
                np.minimum(end, closes + lags.reach_ns),
            )

        yield Reason.DIGEST_KEYS.code, self._other_ids.overlap(*listed)
        yield Reason.GAP.code, self._no_ticks.overlap(*listed) | (cells.flags & LACKS_COPY != 0)
        for line in lines:
            for reason, spans in line.unknown.items():
                yield reason.code, spans.overlap(*counted)
            for reason, spans in line.unwatched.items():
                yield reason.code, spans.overlap(*listed)
        yield Reason.NOT_DISCLOSED.code, self._withheld(cells.path, *counted)
        for line in lines:
            yield Reason.OVERFLOW.code, line.overflows.overlap(*listed)
        yield from self._doubted(cells, doubts)
        for feed in self._feeds:
            if feed.done and not feed.closed:
                yield Reason.OPEN.code, counted[1] >= feed.settled
        yield Reason.NOT_WATCHED.code, unwatched
        yield Reason.SHORT_CAPTURE.code, cells.flags & UNDIGESTED != 0
        yield Reason.EDGE.code, at_edge

    def _withheld(self, owners: Array, starts: Array, ends: Array) -> Array:
        found = np.zeros(len(owners), bool)
        partial = [feed for feed in self._feeds if feed.partial]
        rows = zip(owners.tolist(), starts.tolist(), ends.tolist(), strict=True) if partial else ()
        for place, (owner, start, end) in enumerate(rows):
            key = leaf_key(self._paths.names[owner])[1]
            found[place] = any(feed.withheld(key, start, end) for feed in partial)
        return found

    def _doubted(self, cells: Cells, doubts: Doubts) -> Iterator[tuple[int, Array]]:
        reach_ns = self._lags.reach_ns + self._shift_ns
        for number in distinct(doubts.cause) if len(cells) else ():
            own, meaning = doubts[doubts.cause == number], MEANINGS[cause_of(number)]
            first, last = (at // self._tick_ns for at in (own.start - reach_ns, own.end + reach_ns))
            hits = [
                _within(cells, own.path[mine], first[mine], last[mine])
                for mine in (own.side == side for side in (UP, DOWN))
            ]
            doubted, signs = hits[0] | hits[1], self._paths.signs
            if meaning.weak:
                more_than_loss = ~cells.clean & (cells.surplus | (cells.altered > cells.lost))
                signs["changed"][cells.path[doubted & more_than_loss]] = True
                changed = signs["changed"][cells.path] | (signs["strangers"][cells.path] > 0)
                alone = (hits[UP] != hits[DOWN]) & (hits[DOWN] | (not meaning.usual_upstream))
                doubted &= alone | changed
            yield CODES[meaning.reason], doubted
