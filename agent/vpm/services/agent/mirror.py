"""Notices a mirror port that the settings do not declare.

There every frame is for another host and none leaves, so the HOP would deny all that its neighbour
sent and received. A port that merely overhears others has traffic in transit too.
"""

import logging

import numpy as np

from vpm.protocol.records import (
    COUNT,
    Apart,
    ApartKind,
    Array,
    ClockStep,
    Counts,
    Event,
    Gap,
    Packets,
    Watermark,
)

REASON = "frames are all for other hosts; on a mirror port, give the router's --router-mac"

_FOREIGN_FOR_EACH_IN_TRANSIT = 100
_REMEMBERED_PACKETS = 10_000
_REMEMBERED_PATHS = 256
_PATHS_PER_EVENT = 16

log = logging.getLogger(__name__)


def _packets(rows: Array) -> int:
    return int(rows["packets"].sum()) if rows.dtype == COUNT else len(rows)


class MirrorWatch:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._foreign = self._transit = 0.0
        self._foreign_paths: set[tuple[int, int]] = set()
        self._both_ways = self._warned = False
        self._watermark_ns: int | None = None
        self.suspected = False

    def gap_before(self, event: Event, *, addressed: bool) -> Gap | None:
        """Takes every event in turn. A port with an address must overhear both ways of a path."""
        match event:
            case Packets(_, rows) | Counts(_, rows):
                self._transit += _packets(rows)
            case Apart(_, kind, rows):
                self._transit -= _packets(rows)
                if kind is ApartKind.FOREIGN:
                    self._overhear(rows)
            case ClockStep(time_ns, step_ns):
                self._watermark_ns = time_ns + step_ns
            case Watermark(time_ns):
                start_ns, self._watermark_ns = self._watermark_ns, time_ns
                self._judge(addressed)
                if self.suspected and start_ns is not None:
                    return Gap(start_ns, time_ns, REASON)
        return None

    def _overhear(self, rows: Array) -> None:
        self._foreign += _packets(rows)
        if self._both_ways:
            return
        if len(self._foreign_paths) > _REMEMBERED_PATHS:
            self._foreign_paths.clear()
        some = rows[np.linspace(0, len(rows) - 1, _PATHS_PER_EVENT).astype(int)]
        for src, dst in some[["src", "dst"]].tolist():
            self._both_ways |= src != dst and (dst, src) in self._foreign_paths
            self._foreign_paths.add((src, dst))

    def _judge(self, addressed: bool) -> None:
        overheard = self._foreign > _FOREIGN_FOR_EACH_IN_TRANSIT * self._transit
        self.suspected = overheard and (self._both_ways or not addressed)
        if self.suspected and not self._warned:
            self._warned = True
            log.warning("%s: %s; until then its receipts record a gap", self._interface, REASON)
        if (total := self._foreign + self._transit) > _REMEMBERED_PACKETS:
            self._foreign *= _REMEMBERED_PACKETS / total
            self._transit *= _REMEMBERED_PACKETS / total
