"""Adds up one direction of traffic between two HOPs: in all, by time and by path."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.delay.quantiles import WEIGHT, Histograms
from vpm.verify.options import Options
from vpm.verify.pair.paths import PathState
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, SECOND

HOUR = 3600 * SECOND
MAX_BUCKETS = 120
_BUCKET_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200)
_DAY_SECONDS = 86400
# The precision of the delays: in all, by time and by path.
_HISTOGRAM_BITS = 10, 6, 6


@dataclass
class Loss:
    packets: int = 0
    lost: int = 0
    unverifiable: int = 0
    intervals: int = 0


@dataclass
class Hour:
    """What an SLA is judged on."""

    loss: Loss = field(default_factory=Loss)
    # The unverifiable packets that passed as an agent started or stopped, or were still open.
    at_edges: int = 0
    sums: Array = field(default_factory=lambda: np.zeros(6))
    unmatched: float = 0.0
    markerless: float = 0.0
    # The weight of the samples within each of the SLA's delays.
    within: dict[float, float] = field(default_factory=dict)


class Tally:
    def __init__(self, start: int, end: int, options: Options) -> None:
        self.period = (
            -FOREVER if options.start_ns is None else options.start_ns,
            FOREVER if options.end_ns is None else options.end_ns,
        )
        start, end = max(start, self.period[0]), min(end, self.period[1])
        self.span = start, end
        seconds = max(0, end - start) // SECOND // (MAX_BUCKETS - 1) + 1
        days = -(-seconds // _DAY_SECONDS)
        self.width = SECOND * next(
            (n for n in _BUCKET_SECONDS if n >= seconds), days * _DAY_SECONDS
        )
        self.origin = start - start % self.width
        self._last_bucket = max(0, (end - self.origin) // self.width)
        self.total = Loss()
        self.paths: dict[int, PathState] = {}
        self.reasons: Counter[Reason] = Counter()
        self.buckets: defaultdict[int, Loss] = defaultdict(Loss)
        self.delays, self.bucket_delays, self.path_delays = map(Histograms, _HISTOGRAM_BITS)
        self.hours: defaultdict[int, Hour] = defaultdict(Hour)
        self._sla = bool(options.sla)
        self._limits = {term.within_ms for term in options.sla if term.within_ms is not None}
        # The samples that would be common if no marker were lost, and those that are.
        self.common_due = self.common_found = 0.0
        # An estimate of the delivered packets that could not be samples.
        self.markerless = 0.0
        # Why these figures cannot be called verified, though nobody is accused.
        self.doubts: dict[str, None] = {}
        self.altered = self.exposed = self.dark = self.entered_elsewhere = 0
        self.discarded_samples = self.shadowed_samples = 0

    def includes(self, time: int) -> bool:
        return self.period[0] <= time < self.period[1]

    def add(
        self,
        path: PathState | None,
        end: int,
        packets: int,
        lost: int = 0,
        reason: Reason | None = None,
    ) -> None:
        """One interval of the join, or with a reason, packets that could not be compared."""
        if not packets or not self.includes(end):
            return
        bucket = min(max(0, (end - self.origin) // self.width), self._last_bucket)
        sums: list[Loss | PathState] = [self.total, self.buckets[bucket]]
        sums += [self.paths.setdefault(path.index, path)] if path else []
        sums += [self.hours[end // HOUR].loss] if self._sla else []
        if reason:
            self.reasons[reason] += packets
            if self._sla and reason in (Reason.EDGE, Reason.OPEN):
                self.hours[end // HOUR].at_edges += packets
        for each in sums:
            if reason:
                each.unverifiable += packets
            else:
                each.packets += packets
                each.lost += lost
                each.intervals += 1

    def add_samples(self, owners: Array, times: Array, delay_us: Array, columns: Array) -> None:
        self.delays.add(np.zeros(len(times), "i8"), delay_us, columns)
        self.bucket_delays.add(self._buckets(times), delay_us, columns)
        self.path_delays.add(owners, delay_us, columns)
        for hour, chosen in self._by_hour(times):
            hour.sums += columns[:, chosen].sum(axis=1)
            for limit in self._limits:
                weight = columns[WEIGHT, chosen & (delay_us <= limit * 1000)].sum()
                hour.within[limit] = hour.within.get(limit, 0) + float(weight)

    def add_unmatched(self, owners: Array, times: Array, weight: float) -> None:
        """Samples that stand for packets whose delay no common sample shows."""
        if not len(times):
            return
        weights = np.full(len(times), weight)
        self.delays.add_unmatched(np.zeros(len(times), "i8"), weights)
        self.bucket_delays.add_unmatched(self._buckets(times), weights)
        self.path_delays.add_unmatched(owners, weights)
        for hour, chosen in self._by_hour(times):
            hour.unmatched += weight * int(chosen.sum())

    def add_markerless(self, end: int, packets: float) -> None:
        if self.includes(end):
            self.markerless += packets
            if self._sla:
                self.hours[end // HOUR].markerless += packets

    def spread_unmatched(self, share: float) -> None:
        """This share of all the packets, whenever they passed, have no common sample."""
        odds = share / max(1 - share, 1e-9)
        weight = self.delays.distribution(0).table[:, WEIGHT].sum()
        self.delays.add_unmatched(np.zeros(1, "i8"), np.array([odds * weight]))
        for hour in self.hours.values():
            hour.unmatched += odds * hour.sums[WEIGHT]

    def _buckets(self, times: Array) -> Array:
        return np.asarray(np.clip((times - self.origin) // self.width, 0, self._last_bucket))

    def _by_hour(self, times: Array) -> list[tuple[Hour, Array]]:
        if not self._sla:
            return []
        hours = times // HOUR
        return [(self.hours[hour], hours == hour) for hour in np.unique(hours).tolist()]
