"""Keeps a region's counts until nothing can change them, and then hands them over as cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from msgspec import Struct

from vpm.protocol.facts import TICK_SLOT_NS
from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.loss.slow import SLOWEST_NS, Slow
from vpm.verify.loss.ticks import merging, overtaken
from vpm.verify.loss.ticks.beside_gaps import BesideGaps
from vpm.verify.loss.ticks.blindness import Blindness, Doubts
from vpm.verify.loss.ticks.cells import (
    DOWN,
    ENTANGLED,
    OVERTAKEN,
    SPANS_TICKS,
    UP,
    Cells,
    Cuts,
    Rows,
    balance,
    member_bits,
)
from vpm.verify.loss.ticks.edges import Edge
from vpm.verify.loss.ticks.exits import Exits
from vpm.verify.loss.ticks.lags import SIGN_REACH_NS, Lags
from vpm.verify.loss.ticks.lists import Lists
from vpm.verify.loss.ticks.migration import migrate
from vpm.verify.paths import Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, SECOND

# With no tick to trust for this long, or with this many rows held, the cells are given up.
LONGEST_MERGE_NS = 3600 * SECOND
MAX_HELD_ROWS = 4_000_000
_NONE = np.empty(0, "i8")


class Settled(Struct, frozen=True):
    """Cells, and the groups in which they are judged. Most groups are one cell."""

    cells: Cells
    each: Groups
    groups: Cells


class Books:
    def __init__(
        self,
        feeds: Sequence[Feed],
        paths: Paths,
        lags: Lags,
        slow: Slow,
        tick_ns: int,
        sides: Array,
        link_max_diff_ns: int | None,
        marked: bool,
        period: tuple[int, int],
    ) -> None:
        """`marked` says that the receipts give the packets' directions."""
        self._marked, self._period = marked, period
        self._paths, self._lags, self._tick_ns = paths, lags, tick_ns
        self._link_slots = (
            None if link_max_diff_ns is None else link_max_diff_ns // TICK_SLOT_NS + 1
        )
        self._blindness = Blindness(feeds, paths, lags, tick_ns)
        lines = [feed.timeline for feed in feeds]
        self._slow, self._lines = slow, lines
        self.start, self.end = (Edge(sign, lines, sides, tick_ns) for sign in (1, -1))
        self._all_begun_ns = max(line.start for line in lines)
        self._bits = member_bits(len(feeds))
        # One alone is summed.
        self.rows = [Rows.blank(_NONE, _NONE, 0, 0)]
        self.lists = Lists()
        self.cuts = [Cuts(*[_NONE] * 5)]
        self.doubts = [Doubts(*[_NONE] * 5)]
        self.exits = Exits(self._bits, tick_ns, self._all_begun_ns)
        # By path: the period up to which its cells were given up.
        self._given_up = _NONE
        self._beside_gaps = BesideGaps(self._blindness, lags, tick_ns)

    def held(self) -> Rows:
        if len(self.rows) > 1:
            self.rows = [Rows.summed(*self.rows)]
        return self.rows[0]

    def used(self) -> tuple[Array, Array]:
        """By path: the HOPs at which side 0, and side 1, has lately counted it."""
        rows, used = self.held(), np.zeros((2, len(self._paths)), self._bits.dtype)
        bits = np.where(rows.packets > 0, self._bits[rows.member], 0)
        np.bitwise_or.at(used.reshape(-1), rows.side * len(self._paths) + rows.path, bits)
        return used[0], used[1]

    def settle(self, ways: Array, until: int, unwatched: Callable[[Cells], Array]) -> Settled:
        """Every tick up to `until` has been read at every HOP. FOREVER is the last call."""
        grown = len(ways) - len(self._given_up)
        self.exits.grow(len(ways))
        self._given_up = np.append(self._given_up, np.full(grown, -FOREVER))
        self._correct(ways, until)
        held, before = self.held(), until // self._tick_ns
        cells, of_row = balance(held, held.side != ways[held.path], self._bits, before)
        cells.usual_exits = self.exits.of_cells(cells)
        cells.usual_exits |= self.exits.dark(cells, self._paths.mirrors)
        self._read_signs(cells)

        cells.unlisted[cells.aside > 0] = 0
        is_loose = (
            ~cells.clean | (cells.unlisted > 0) | (cells.flags & (ENTANGLED | SPANS_TICKS) != 0)
        )
        # A cell with no packets may still carry a doubt from one neighbour to the other.
        is_loose |= (cells.joins > cells.period) & (cells.entered == 0) & (cells.left == 0)
        places, loose = np.flatnonzero(is_loose), cells[is_loose]
        self.doubts = [doubts := Doubts.concat(self.doubts)]
        at_edge = self.start.exposes(loose, ways, self._lags) | self.end.exposes(
            loose, ways, self._lags
        )
        by_way = replace(doubts, side=doubts.side ^ ways[doubts.path])
        loose.reason = self._blindness.reasons(loose, at_edge, unwatched(loose), by_way)
        cells.unlisted[places[loose.reason != 0]] = 0
        loose.reason[loose.clean] = 0
        link = self._link_slots is not None
        if not link:
            overtaken.note_slow(loose, self._slow)
        each = merging.group(loose, self._lags, self._slow, self._tick_ns, link)
        groups = loose.merged(each)
        if link:
            late = overtaken.followed_by(groups, (groups.lost < 0) & (groups.reason == 0))
            cells.flags[places[late[each.of]]] |= OVERTAKEN
        else:
            loose.reason = self._beside_gaps.reasons(loose, each, groups, until)
        if self._slow.spans:
            spans = self._slow.unseen(self._lines, [0] * len(self._lines))
            unseen = spans.overlap(groups.start, groups.end) & ~groups.clean
            unseen |= overtaken.followed_by(groups, unseen & groups.surplus)
            loose.reason[unseen[each.of] & (loose.reason == 0)] = Reason.SLOW.code
        cells.reason[places] = loose.reason
        cells.reason[places[loose.period <= self._given_up[loose.path]]] = Reason.SLOW.code
        if not link and len(self._bits) > 2:
            self.exits.outages.add(held, held.side != ways[held.path], cells)

        # Each cell's group is named by its first cell.
        leader = np.arange(len(cells))
        leader[places] = places[each.starts][each.of]
        ready = self._ready(cells, leader, until, len(held) > MAX_HELD_ROWS)
        if not link and until != FOREVER:
            ready &= ~self._awaited(cells, leader, groups, places[each.starts], ready, until)
        self.rows = [held.where(~np.append(ready, False).take(of_row))]
        oldest = int(self.rows[0].period.min(initial=until // self._tick_ns)) * self._tick_ns
        self.doubts = [doubts[doubts.end >= oldest - SIGN_REACH_NS]]

        if until != FOREVER:
            self.exits.remember(cells.where(ready))
        if self._link_slots is None:
            # A clean cell far from the period that was asked for has given all the signs it has.
            first, last = (time // self._tick_ns for time in self._period)
            ready = ready & (is_loose | (cells.period >= first - 1) & (cells.period <= last + 1))
        released = np.flatnonzero(ready)
        released = released[order_by(leader[released])]
        cells, each = cells[released], Groups(is_first(leader[released]))
        return Settled(cells, each, cells.merged(each))

    def _correct(self, ways: Array, until: int) -> None:
        plain = ~self._paths.signs["coarse"][: len(ways)]
        if not self.start.done and until > self._all_begun_ns + SIGN_REACH_NS:
            self.rows += self.start.trim(self.rows, ways, plain, self._lags)
        if until == FOREVER:
            self.rows += self.end.trim(self.rows, ways, plain, self._lags)
        cuts = Cuts.concat(self.cuts)
        past = cuts.period < until // self._tick_ns
        self.cuts = [cuts[~past]]
        self.rows.append(cuts[past].common())
        if self.lists:
            window = self._lags.window_ns // TICK_SLOT_NS
            sifted = self.lists.take(until // self._tick_ns, ways, window, self._link_slots)
            self.rows += sifted.moves
            self._lags.within.add_seconds(sifted.followed)
            if len(sifted.entries):
                migration = migrate(sifted.entries, ways, window, self._link_slots, self._is_blind)
                self.rows.append(migration.corrections)
                self._lags.beyond.add_seconds(migration.beyond)
                self._lags.within.add_seconds(migration.within)

    def _read_signs(self, cells: Cells) -> None:
        both = (cells.entered > 0) & (cells.left > 0)
        # Without marks, a few packets that took another way in may pass for what is left of many.
        crossing = both & (~cells.surplus if self._marked else cells.clean)
        self._paths.signs["crosses"][cells.path[crossing]] = True
        # Of the very same packets, the first to leave took no less and no more than some packet.
        timed = np.flatnonzero(both & cells.clean & (cells.flags & ~ENTANGLED == 0))
        for times in (each.take(timed, axis=0) for each in (cells.first, cells.last)):
            self._lags.add(times[:, UP], times[:, DOWN] - times[:, UP])

    def _is_blind(self, periods: Array) -> Array:
        return np.asarray(self._blindness.of_periods(periods, with_lists=True) != 0)

    def _awaited(
        self, cells: Cells, leader: Array, groups: Cells, heads: Array, ready: Array, until: int
    ) -> Array:
        """A loss waits for its packets, and to be judged with a surplus that may be they. Its
        path's later cells wait behind it. `heads` are the first cells of the `groups`."""
        if len(self.rows[0]) > MAX_HELD_ROWS:
            return np.zeros(len(cells), bool)
        lossy = (groups.lost > 0) & (groups.reason == 0) & ready[heads]
        entered = groups.last[:, UP]
        gaining = groups.surplus & ~ready[heads] & (groups.start <= groups.end)
        gained = np.full(len(self._paths), FOREVER)
        np.minimum.at(gained, groups.path[gaining], groups.start[gaining])
        waits = lossy & (np.minimum(gained[groups.path], until) - SLOWEST_NS < entered)
        since = np.full(len(self._paths), FOREVER)
        np.minimum.at(since, groups.path[waits], cells.period[heads[waits]])
        return np.asarray(cells.period[leader] >= since[cells.path])

    def _ready(self, cells: Cells, leader: Array, until: int, crowded: bool) -> Array:
        """Which cells no later receipt can add to or merge with. Gives up what waited too long."""
        if until == FOREVER:
            return np.ones(len(cells), bool)
        last = np.full(len(cells), -FOREVER)
        np.maximum.at(last, leader, cells.joins)
        limit = (until - SIGN_REACH_NS) // self._tick_ns - 1
        ready = last[leader] < limit
        patience = 0 if crowded else LONGEST_MERGE_NS // self._tick_ns
        overdue = ~ready & (cells.period[leader] < limit - patience)
        cells.reason[overdue & (cells.reason == 0)] = Reason.SLOW.code
        np.maximum.at(self._given_up, cells.path[overdue], last[leader][overdue] + 1)
        return np.asarray(ready | overdue)
