"""Turns one HOP's batch into the rows, lists and samples of its region."""

from dataclasses import dataclass

import numpy as np

from vpm.protocol.columns import AGGREGATE, SAMPLE
from vpm.protocol.facts import EDGE_MAX_PACKETS, EDGE_NS, TICK_SLOT_NS
from vpm.protocol.records import ApartKind, Array, Direction
from vpm.verify.binding import Loop
from vpm.verify.columnar import expand
from vpm.verify.delay.untimed import Untimed
from vpm.verify.loss.ticks.blindness import Doubts
from vpm.verify.loss.ticks.cells import APART, PARTIAL, ROW, SPANS_TICKS, UNDIGESTED, Cuts, Rows
from vpm.verify.loss.ticks.lists import Slots
from vpm.verify.loss.ticks.trimming import Outermost
from vpm.verify.reading.decoded import Chunk
from vpm.verify.spans import FOREVER

_make_rows = Loop("make_rows", AGGREGATE, int, "i8", "i8", "?", "i8", ROW)
_part_samples = Loop("part_samples", SAMPLE, int, "i8", "i8", "?", SAMPLE, SAMPLE, "i8")


@dataclass(frozen=True, eq=False, repr=False)
class Leaves:
    """A batch's leaves as a region sees them. The arrays have an entry for each leaf."""

    chunk: Chunk
    member: int
    path: Array
    side: Array
    # Whether the region takes it in.
    used: Array
    # Whether these are the packets that were counted apart, which are taken out again.
    apart: bool = False

    def _of(self, table: Array) -> tuple[Array, Array, Array]:
        """The rows of a table that are taken in, with their paths and sides."""
        if np.count_nonzero(self.used) < len(self.used):
            table = table.compress(self.used.take(table["leaf"]))
        leaves = table["leaf"].astype("i8")
        return table, self.path.take(leaves), self.side.take(leaves)

    def rows(self, tick_ns: int) -> Rows:
        aggregates = self.chunk.columns.aggregates
        table = np.empty(len(aggregates), ROW)
        how = np.array([self.member, self.chunk.shift, tick_ns, PARTIAL | UNDIGESTED, SPANS_TICKS])
        size = _make_rows(aggregates, len(table), self.path, self.side, self.used, how, table)
        rows = Rows(table[:size])
        if self.apart:
            kinds = self.chunk.columns.leaves["apart"][self._of(aggregates)[0]["leaf"]]
            rows.foreign = rows.packets * (kinds == ApartKind.FOREIGN)
            rows.packets, rows.id_sum, rows.sketch = -rows.packets, -rows.id_sum, -rows.sketch
            rows.first, rows.last, rows.flags = FOREVER, -FOREVER, rows.flags | APART
        # No list can follow a packet without a digest across a tick.
        if not np.count_nonzero(undigested := rows.flags & UNDIGESTED):
            return rows
        nameless, parts = rows.where(undigested != 0), [rows]
        for period in nameless.period - 1, nameless.joins + 1:
            parts.append(Rows.blank(nameless.path, period, self.member, nameless.side))
            parts[-1].flags[:] = UNDIGESTED
        return Rows.concat(parts)

    def cuts(self, tick_ns: int) -> Cuts:
        aggregates = self.chunk.columns.aggregates
        ended, path, side = self._of(aggregates.compress(aggregates["cut"] != 0))
        periods = (ended["cut_ns"] + self.chunk.shift) // tick_ns
        return Cuts(path, periods, np.full(len(path), self.member), side, ended["cut"].astype("i8"))

    def slots(self, tick_ns: int) -> Slots:
        listed = self.chunk.columns.listed
        listed, path, side = self._of(listed.compress(listed["tick_ns"] % tick_ns == 0))
        ticks, slots = listed["tick_ns"], listed["slot"].astype("i8")
        return Slots(
            *(path, ticks // tick_ns, np.full(len(path), self.member), side, slots),
            ticks - self.chunk.shift + slots * TICK_SLOT_NS,
            np.full(len(path), self.apart),
            *(listed[name].astype("i8") for name in ("start", "size")),
        )

    def outermost(self, sign: int, within: tuple[int, int]) -> Outermost | None:
        """The heads, or with a sign of -1 the tails, of the run that covers this period."""
        edges, ids = (
            self.chunk.columns.leaves["head" if sign > 0 else "tail"],
            self.chunk.columns.ids,
        )
        if not np.count_nonzero(edges["size"]):
            return None
        here = (edges["time_ns"] >= within[0]) & (edges["time_ns"] <= within[1])
        leaves = np.flatnonzero(self.used & (edges["size"] > 0) & here)
        if not len(leaves):
            return None
        start, size, time_ns = (edges[name][leaves] for name in ("start", "size", "time_ns"))
        places, of = expand(start, size)
        times = sign * (time_ns[of] + ids[places + size[of]].astype("i8") * 1000)
        ends = sign * (time_ns + ids[start + 2 * size - 1].astype("i8") * 1000), sign * time_ns
        inner, outer = ends if sign > 0 else ends[::-1]
        until = np.where(size < EDGE_MAX_PACKETS, outer + EDGE_NS, inner - 1)
        return Outermost(
            *(self.path[leaves][of].astype("i8"), np.full(len(of), self.member)),
            *(self.side[leaves][of], ids[places], times),
            np.full(len(of), FOREVER) if self.apart else until[of],
            np.full(len(of), self.apart),
        )

    def doubts(self) -> Doubts:
        doubts, path, side = self._of(self.chunk.columns.doubts)
        return Doubts(
            path, side, doubts["start_ns"], doubts["end_ns"], doubts["cause"].astype("i8")
        )

    def untimed(self) -> Untimed:
        spans, path, side = self._of(self.chunk.columns.thinned)
        times = spans["start_ns"], spans["end_ns"]
        return Untimed(
            path, np.full(len(path), self.member), side, *times, spans["packets"].astype("i8")
        )

    def samples(self) -> list[tuple[int, Array]]:
        """For each side that has any, SAMPLEs whose `leaf` is their path's number."""
        samples, counts = self.chunk.columns.samples, np.empty(2, "i8")
        parts = np.empty(len(samples), SAMPLE), np.empty(len(samples), SAMPLE)
        _part_samples(samples, len(samples), self.path, self.side, self.used, *parts, counts)
        for part, size in zip(parts, counts.tolist(), strict=True):
            part.resize(size, refcheck=False)
        return [(side, part) for side, part in enumerate(parts) if len(part)]


def sides_of(directions: Array, entering: Direction) -> tuple[Array, Array]:
    """In a mesh: each leaf's side, and whether it has one."""
    return (directions != entering).astype("i8"), directions != Direction.UNKNOWN
