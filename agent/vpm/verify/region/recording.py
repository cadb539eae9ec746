"""Puts a region's settled cells where they belong: with one pair, or shared among several."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from vpm.protocol.records import Array
from vpm.verify.columnar import joined
from vpm.verify.contracts.slices import Slicer
from vpm.verify.findings import Kind
from vpm.verify.loss.judged import JUDGED
from vpm.verify.loss.rewriting import loss_looks_rewritten, maybe_rewritten, paths_look_rewritten
from vpm.verify.loss.silence import Silences
from vpm.verify.loss.ticks.books import Books, Settled
from vpm.verify.loss.ticks.cells import (
    APART,
    PARTIAL,
    SPANS_TICKS,
    UP,
    Cells,
    member_bits,
    members_in,
)
from vpm.verify.loss.ticks.judge import Judge
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.network.plan import Region
from vpm.verify.options import Mergeable
from vpm.verify.paths import BACKWARD, FORWARD
from vpm.verify.reasons import DOUBT_CODES, Reason
from vpm.verify.region import accusing
from vpm.verify.region.crossing import (
    Crossing,
    mark_rewritten,
    mark_translated,
    masqueraded,
)
from vpm.verify.region.memory import Memory
from vpm.verify.region.pairs import MAX_SHARED_SETS, Pairs
from vpm.verify.region.sets import NO_TERMS, HopSets
from vpm.verify.tally import COUNTED, Count
from vpm.verify.verdicts.accusations import Discards

# Reasons that are read from the counts, and so say nothing of a path that does not cross.
_FROM_COUNTS = [
    0,
    *(each.code for each in (Reason.OTHER_EXIT, Reason.TWO_WAY, Reason.OWN_PREFIX)),
    *(each.code for each in (Reason.ALTERED, Reason.SURPLUS, Reason.BYPASS)),
]

Hops = tuple[tuple[int, ...], tuple[int, ...]]


class SharedLoss(Struct):
    packets: int = 0
    lost: int = 0


class Recorder:
    def __init__(
        self,
        region: Region,
        pairs: Pairs,
        books: Books,
        lags: Lags,
        discards: Sequence[tuple[Discards, int]],
        memory: Memory | None,
    ) -> None:
        self.memory = memory
        self._region, self._pairs, self._books, self._lags = region, pairs, books, lags
        self._discards, self._paths = discards, pairs.whole.paths
        self._tick_ns, self._period = pairs.rest.tick_ns, pairs.rest.period
        unmarked = pairs.whole.survey.forward is None
        self.judge = Judge(region, self._paths, unmarked, pairs.bypasses.spans)
        self._crossing, self._bits = Crossing(), member_bits(len(region.members))
        # By way: what entered, and what left, on paths that never crossed.
        self._vanished, self._appeared = [0, 0], [0, 0]
        self.shared: dict[Hops, SharedLoss] = {}
        # The pairs that are known to carry traffic, though it may all be shared.
        self.carrying: set[tuple[int, int]] = set()
        # The HOPs that were sending nothing, or next to nothing, when packets were lost.
        self.idle = 0
        # Whether a path that delivers nothing cannot have moved to an interface with no HOP.
        listed = region.carded or pairs.whole.options.topology is not None
        self._watched = listed or region.kind == Kind.LINK or pairs.bypasses.known

    def record(self, settled: Settled, ways: Array, final: bool) -> None:
        cells, groups, self._silences = settled.cells, settled.groups, Silences()
        for table in () if self._pairs.mesh else (cells, groups):
            table.entrances = self._bits[ways[table.path]]
            table.exits = table.usual_exits = self._bits[1 - ways[table.path]]
        discarded = np.zeros(len(groups), bool)
        for discards, shift in self._discards:
            discarded |= discards.hit_cells(
                self._paths, groups.path, groups.start + shift, groups.end + shift
            )
        groups.reason = self.judge.reasons(groups, discarded)
        selected = self._selected(groups)
        if self.memory and self._pairs.mesh:
            self.memory.follow_exits(groups, selected)
            self._books.exits.outages.weigh(groups)
        accusing.accuse(self._pairs, groups, selected, self._lags)
        self._tell_audits(groups)
        self._spare_straddlers(groups)

        # Only loss needs its periods merged.
        whole = (groups.reason == 0) & ((groups.lost > 0) | (groups.flags & SPANS_TICKS != 0))
        cells.reason = groups.reason[settled.each.of]
        cells.left = np.where(cells.reason == 0, cells.entered, cells.left)
        parted = ~whole[settled.each.of] & self._selected(cells)
        cells = Cells.concat([cells.where(parted), groups[whole & selected]])
        if self._region.kind == Kind.LINK:
            self._count(cells, blind=~np.isin(cells.reason, _FROM_COUNTS))
        else:
            self._count_if_crossing(cells, ways, final)

    def _entered_by(self, cells: Cells) -> Array:
        """The time at which each counts: that of its last packet's entry."""
        opens = cells.last_period * self._tick_ns
        return np.asarray(np.clip(cells.last[:, UP], opens, opens + self._tick_ns - 1))

    def _selected(self, cells: Cells) -> Array:
        times, wanted = self._entered_by(cells), self._paths.signs["wanted"][cells.path]
        return np.asarray(wanted & (times >= self._period[0]) & (times < self._period[1]))

    def _spare_straddlers(self, groups: Cells) -> None:
        """Loss that may lie on either side of a tick that was asked for is no figure for either.
        Nor are packets that may, except in a ledger, whose periods abut and so count each once."""
        undated = groups.flags & SPANS_TICKS != 0
        undated &= not isinstance(self._pairs.whole.options, Mergeable)
        last = np.where(undated, groups.joins, groups.last_period)
        for time_ns in self._period:
            tick, past = divmod(time_ns, self._tick_ns)
            across = (groups.period < tick) & (tick <= last) & (not past)
            at = np.flatnonzero(across & (groups.reason == 0) & (undated | (groups.lost > 0)))
            if len(at):
                slow = self._lags.near(self._lags.beyond, np.array([time_ns]))[0]
                groups.reason[at] = (Reason.SLOW if slow else Reason.INCOMPLETE).code

    def _tell_audits(self, groups: Cells) -> None:
        groups = groups.where(groups.start <= groups.end)
        judged = np.zeros(len(groups), JUDGED)
        judged["path"], judged["partial"] = groups.path, groups.flags & PARTIAL != 0
        # Their samples and markers are of other packets than their counts.
        judged["reason"] = np.where(groups.flags & APART, Reason.GAP.code, groups.reason)
        judged["packets"] = np.column_stack([groups.entered, groups.left]).clip(0)
        judged["first"], judged["last"] = groups.first, groups.last
        judged["sketch"] = groups.sketch.view("i2")
        sets = self._pairs.sets(groups.entrances, groups.usual_exits)
        for context, way, at in self._pairs.audited(sets):
            own = judged.take(at)
            own["way"] = way
            context.judged = joined([context.judged, own])
        if self._region.kind == Kind.LINK:
            accusing.note_unclean(self._paths, groups)

    def _count_if_crossing(self, cells: Cells, ways: Array, final: bool) -> None:
        known, rest = self.judge.memory.take(cells.path), self._pairs.rest
        strange = ~self._paths.signs["crosses"][cells.path]
        blind, closed = ~np.isin(cells.reason, _FROM_COUNTS), self.judge.closed(cells)
        appeared = strange & ~blind & (cells.entered == 0) & ~known["starts_here"]
        dark = self._spare_rewritten(cells, ways[cells.path], strange & ~blind, closed)
        for tally, at in self._pairs.tallies(self._sets(came_out := cells[appeared])):
            tally.counts[Count.ENTERED_ELSEWHERE] += int(came_out.left[at].sum())
        waits = strange & (cells.entered > 0) & ~closed & (~blind | self.judge.own(cells.path))
        self._count(cells.where(~waits), (blind & ~strange)[~waits], dark[~waits])
        self._crossing.hold(cells[waits])

        crosses = self._paths.signs["crosses"][: len(self._paths)]
        if final and self.memory:
            crosses = self.memory.crossed(crosses)
        crossed, strangers = self._crossing.release(crosses, final)
        if self._pairs.mesh:
            later = self._books.exits.of_paths(crossed.path)
            crossed.usual_exits = np.where(crossed.usual_exits != 0, crossed.usual_exits, later)
        else:
            crossed = crossed[crossed.entrances == self._bits[ways[crossed.path]]]
        own = self.judge.own(strangers.path)
        rest.counts[Count.EXCUSED] += int(strangers.entered[own].sum())
        strangers = strangers[~own]
        for way in FORWARD, BACKWARD:
            at = (ways[strangers.path] == way) & (strangers.reason != Reason.OTHER_EXIT.code)
            self._vanished[way] += int(strangers.entered[at].sum())
            rewritten = paths_look_rewritten(self._vanished[way], self._appeared[way])
            strangers.reason[at] = (Reason.REWRITTEN if rewritten else Reason.NOT_CROSSING).code
        for cells in crossed, strangers:
            self._count(cells, np.zeros(len(cells), bool))

    def _spare_rewritten(self, cells: Cells, ways: Array, strange: Array, closed: Array) -> Array:
        """What seems to have come out on another path is no loss. Gives how many of each cell's
        lost packets still may have."""
        known, dark = self.judge.memory.take(cells.path), np.zeros(len(cells), "i8")
        unmarked, keys = self._pairs.whole.survey.forward is None, self._paths.names.keys
        # NAT may also put packets on a path that others cross by.
        surplus = (cells.reason == Reason.SURPLUS.code) & ~strange
        gains = -cells.lost.clip(max=0) * (surplus & ~self._paths.signs["duplicates"][cells.path])
        for way in FORWARD, BACKWARD:
            mine = ways == way
            # Without marks, what only the exit saw passes for having entered there.
            new = np.where(mine, cells.left * (cells.entered == 0), cells.entered * unmarked)
            own, came_out = (new * (strange & (known["starts_here"] == each)) for each in (1, 0))
            self._appeared[way] += (appeared := int(came_out.sum()))
            if not (lossy := mine & (cells.reason == 0) & (cells.lost > 0)).any():
                continue
            vanished = int(cells.entered[mine & strange & ~known["ends_here"]].sum())
            if loss_looks_rewritten(int(cells.lost[lossy & ~strange].sum()), vanished, appeared):
                cells.reason[lossy & ~strange] = Reason.REWRITTEN.code
            gained = came_out + gains * mine
            mark_translated(cells, keys, lossy & ~strange, gained)
            # A path that has not crossed in these receipts may have before, or may later.
            transit = closed | ~self.judge.own(cells.path)
            mark_rewritten(cells, lossy & strange & transit, came_out)
            lossy &= (cells.reason == 0) & (closed | ~strange)
            if gained.any():
                by_path = np.bincount(cells.path, gained).astype("i8")
                dark += maybe_rewritten(cells.entered, cells.lost * lossy, by_path)
            at = masqueraded(cells, keys, lossy, own)
            dark[at], cells.reason[at[strange[at]]] = cells.lost[at], Reason.REWRITTEN.code
        return dark

    def _sets(self, cells: Cells) -> HopSets:
        return self._pairs.sets(cells.entrances, cells.usual_exits)

    def _count(self, cells: Cells, blind: Array, dark: Array | int = 0) -> None:
        """Where a cell is `blind` and nothing was seen to enter, what left is all that is known."""
        if not len(cells):
            return
        if self._pairs.whole.survey.forward is None:
            # Such packets went the other way.
            blind = blind & (cells.reason != Reason.NOT_WATCHED.code)
        # Doubted packets were seen to enter, in another form.
        blind = blind & ~np.isin(cells.reason, DOUBT_CODES)
        # A row for each cell, and then one for each that has packets set aside.
        size, ends = len(cells), self._entered_by(cells)
        of = np.append(np.arange(size), np.flatnonzero(cells.aside > 0))
        rows = np.zeros(len(of), COUNTED)
        counted, aside = rows[:size], rows[size:]
        rows["path"], rows["end"] = cells.path[of], ends[of]
        counted["start"], aside["start"] = (
            np.minimum(cells.period * self._tick_ns, ends),
            aside["end"],
        )
        counted["packets"] = np.where(blind & (cells.entered == 0), cells.left, cells.entered)
        counted["lost"], counted["reason"], counted["cuts"] = cells.lost, cells.reason, cells.cuts
        aside["packets"], aside["reason"] = cells.aside[of[size:]], Reason.EDGE.code
        rows["since"] = rows["start"]
        compared = cells.entered.clip(0) * (cells.reason == 0)
        counted["dark"] = dark
        if not self._watched:
            lossy = cells[at := np.flatnonzero((compared > 0) & (cells.lost > 0))]
            silent = lossy.fell_silent & ~self.judge.to_inner_hop(lossy)
            moved = at[self._silences.dark(lossy.lost, silent)]
            counted["dark"][moved] = cells.lost[moved]
        merged = compared * (cells.last_period > cells.period)
        sets = self._pairs.sets(cells.entrances[of], cells.usual_exits[of])
        for tally, at in self._pairs.tallies(sets):
            tally.add(rows.take(at), NO_TERMS)
            tally.counts[Count.MERGED] += int(merged[at[at < size]].sum())
        at = np.flatnonzero((compared > 0) & (cells.lost > 0) & (cells.usual_exits != 0))
        in_mesh = self._pairs.mesh and self._region.kind == Kind.DOMAIN
        if in_mesh and len(at) and (idle := self._books.exits.idle(cells[at])).any():
            at, idle = at[idle != 0], idle[idle != 0]
            self.idle |= int(np.bitwise_or.reduce(idle))
            rows = _lost_apart(rows, at)
            exits = np.append(cells.usual_exits[of], cells.usual_exits[at] | idle)
            sets = self._pairs.sets(cells.entrances[np.append(of, at)], exits)
        if self._pairs.rest.slicer.slices:
            slicers = [self._pairs.slicer(*sets.hops(index)) for index in range(len(sets))]
            at = np.flatnonzero(self._pairs.rest.takes(rows))
            Slicer.add_to_each(slicers, sets.each.of[at], rows.take(at))
        if self._pairs.mesh:
            self._share(cells, np.flatnonzero(compared))

    def _share(self, cells: Cells, at: Array) -> None:
        sets = self._pairs.sets(cells.entrances[at], cells.usual_exits[at])
        packets, lost = (sets.each.sum(each[at]).tolist() for each in (cells.entered, cells.lost))
        entrances, exits = sets.entrances.tolist(), sets.exits.tolist()
        for index in np.flatnonzero(sets.pairs != 1).tolist():
            hops = members_in(entrances[index]), members_in(exits[index])
            if hops not in self.shared and len(self.shared) >= MAX_SHARED_SETS:
                hops = (everyone := tuple(range(len(self._bits)))), everyone
            loss = self.shared.setdefault(hops, SharedLoss())
            loss.packets += packets[index]
            loss.lost += lost[index]
        # In one period's receipts, an exit that has gone dark shows only by its loss.
        used = (
            np.where(cells.lost > 0, cells.usual_exits, cells.exits) if self.memory else cells.exits
        )
        sets = self._pairs.sets(cells.entrances[at], used[at])
        sure = np.minimum(sets.ups.sum(axis=1), sets.downs.sum(axis=1)) == 1
        ups, downs = (sets.ups[sure].T @ sets.downs[sure]).nonzero()
        self.carrying.update(zip(ups.tolist(), downs.tolist(), strict=True))
        for pair in self.carrying if self.memory else ():
            self._pairs.of(*pair)


def _lost_apart(rows: Array, lossy: Array) -> Array:
    """Moves these rows' lost packets to new rows, since a term about one exit is sure only of
    those that came out."""
    lost, rows = rows[lossy], rows.copy()
    lost["packets"] = lost["lost"]
    rows["packets"][lossy] -= lost["lost"]
    rows["lost"][lossy] = rows["dark"][lossy] = 0
    return joined([rows, lost])
