"""The start and the end of a region's observation, at which its HOPs never quite agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, distinct
from vpm.verify.loss.ticks import trimming
from vpm.verify.loss.ticks.cells import DOWN, MOVED, UP, Cells, Rows
from vpm.verify.loss.ticks.lags import Lags
from vpm.verify.loss.ticks.trimming import Begun, Outermost
from vpm.verify.network.timeline import Timeline
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS

_NEVER = -FOREVER // 2


class Edge:
    """The start or, with a `sign` of -1, the end. Times inside are multiplied by the sign."""

    def __init__(self, sign: int, lines: Sequence[Timeline], sides: Array, tick_ns: int) -> None:
        """`sides` says, for each HOP and side, whether that HOP can count packets for it."""
        self._sign, self._lines, self._tick_ns = sign, lines, tick_ns
        began = np.array([self._began(line) for line in lines])
        self._began_by_side = [int(began[sides[:, side]].max(initial=_NEVER)) for side in (0, 1)]
        self.listed: list[Outermost] = []
        # By path: whether the packets in doubt were all taken out.
        self._trimmed = np.zeros(0, bool)
        self._lags: tuple[int, int] | None = None

    def _began(self, line: Timeline) -> int:
        if self._sign > 0:
            return _NEVER if line.whole_start else line.start
        # One that has not ended leaves its last packets open instead.
        return _NEVER if line.whole_end or not line.final else 1 - line.end

    @property
    def done(self) -> bool:
        return self._lags is not None

    def _oriented(self, lags: Lags) -> tuple[int, int]:
        low, high = lags.bounds()
        return self._lags or ((low, high) if self._sign > 0 else (-high, -low))

    def _safe_from(self, way: int, lags: tuple[int, int]) -> tuple[int, int]:
        return self._began_by_side[1 - way] - lags[0], self._began_by_side[way] + lags[1]

    def trim(self, rows: Sequence[Rows], ways: Array, plain: Array, lags: Lags) -> list[Rows]:
        """Corrections for the `plain` paths. `rows` holds all that was counted near this edge."""
        listed = Outermost.concat(self.listed) if self.listed else None
        self.listed = []
        if listed is not None:
            seen = self._sign * trimming.lags_in(listed, ways)
            lags.widen(seen[np.abs(seen) <= min(lags.reach_ns, LONGEST_DELAY_NS)])
        self._lags, self._trimmed = self._oriented(lags), np.zeros(len(ways), bool)
        if listed is None or max(self._began_by_side) == _NEVER:
            return []
        begun, corrections = self._begun(rows), []
        for way in distinct(ways):
            strays, settled = trimming.strays(
                listed, begun, ways, self._safe_from(way, self._lags), self._lags
            )
            mine = plain & (ways == way)
            self._trimmed |= settled & mine
            corrections.append(self._removal(strays[mine[strays.path]], way, lags.window_ns))
        return corrections

    def _begun(self, parts: Sequence[Rows]) -> Begun:
        rows = Begun.concat(
            [
                Begun(of.path, of.member, of.side, of.first if self._sign > 0 else -of.last).where(
                    of.first <= of.last
                )
                for of in parts
            ]
        )
        each = Groups.by(rows.path, rows.side, rows.member)
        return replace(rows[each.starts], time=each.min(rows.time))

    def _removal(self, strays: Outermost, way: int, window_ns: int) -> Rows:
        shifts = np.array([line.runs[0 if self._sign > 0 else -1].shift for line in self._lines])
        down = strays.side != way
        # No upstream list has a downstream stray, so in a tick's window it was moved back.
        times = self._sign * strays.time + shifts[strays.member] - down * window_ns
        rows = Rows.blank(strays.path, times // self._tick_ns, strays.member, strays.side)
        rows.aside[:], rows.flags[:] = ~down, MOVED
        return rows.holding(strays.id, -1)

    def exposes(self, cells: Cells, ways: Array, lags: Lags) -> Array:
        """Which cells still hold packets that one side may have missed at this edge."""
        times = cells.first if self._sign > 0 else -cells.last
        safe = np.array([self._safe_from(way, self._oriented(lags)) for way in (0, 1)])
        safe = safe[ways[cells.path]]
        early = (times[:, UP] < safe[:, UP]) | (times[:, DOWN] < safe[:, DOWN])
        trimmed = np.append(self._trimmed, False)[np.minimum(cells.path, len(self._trimmed))]
        return np.asarray(early & ~trimmed)
