"""Adds up the traffic between some HOPs: in all, by time and by path."""

from collections import Counter
from enum import Enum, auto

import numpy as np
from msgspec import Struct

from vpm.protocol.records import Array
from vpm.verify.columnar import Sums
from vpm.verify.contracts.scope import PathFits
from vpm.verify.contracts.slices import Slicer
from vpm.verify.delay.quantiles import WEIGHT, Histograms
from vpm.verify.options import Options
from vpm.verify.spans import SECOND

MAX_BUCKETS = 120
_BUCKET_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200)
_DAY_SECONDS = 86400
# The precision of the delays: in all, by time and by path.
_HISTOGRAM_BITS = 10, 6, 6
NO_PATH = -1

# Packets of one path that entered from `start` to `end`, and count at `end`. `reason` is the code
# of why they could not be compared, or 0. Both HOPs saw `cuts` that part them further. The
# join gives its `end` as `start`, so `since` is the earliest that any can have entered.
# `dark` are those of `lost` that may have left unseen.
COUNTED = np.dtype(
    [
        (name, "i8")
        for name in ("path", "start", "end", "packets", "lost", "reason", "cuts", "since", "dark")
    ]
)


class Count(Enum):
    """What the notes and the lesser figures are made of."""

    ALTERED = auto()
    # Lost, or else left unseen.
    DARK = auto()
    ENTERED_ELSEWHERE = auto()
    # Packets whose periods were merged, so that their loss is not dated to one.
    MERGED = auto()
    # Packets that the domain's prefixes excuse, and that its agents called its routers' own.
    EXCUSED = auto()
    OWN = auto()
    UNTIMED = auto()
    EXPOSED_SAMPLES = auto()
    DISCARDED_SAMPLES = auto()
    SHADOWED_SAMPLES = auto()


class Loss(Struct):
    packets: int = 0
    lost: int = 0
    unverifiable: int = 0
    intervals: int = 0

    def add(self, other: "Loss") -> None:
        self.packets += other.packets
        self.lost += other.lost
        self.unverifiable += other.unverifiable
        self.intervals += other.intervals


class LossSums(Sums):
    """The fields of a Loss, for each of many keys."""

    def __init__(self) -> None:
        super().__init__(4)

    def items(self) -> list[tuple[int, Loss]]:
        keys, table = self.table()
        return [(key, Loss(*row)) for key, row in zip(keys.tolist(), table.tolist(), strict=True)]


class Tally:
    """With a tick, buckets of time hold whole periods."""

    def __init__(
        self, start: int, end: int, options: Options, fits: PathFits, tick_ns: int = 0
    ) -> None:
        self.period, self.tick_ns = options.period, tick_ns
        # Whether every packet has a class of delay evidence.
        self.counted = bool(tick_ns)
        start, end = max(start, self.period[0]), min(end, self.period[1])
        self.span = start, end
        seconds = max(0, end - start) // SECOND // (MAX_BUCKETS - 1) + 1
        tick_s, days = max(1, tick_ns // SECOND), -(-seconds // _DAY_SECONDS)
        fitting = (n for n in _BUCKET_SECONDS if n >= seconds and not n % tick_s)
        self.width = SECOND * next(fitting, days * _DAY_SECONDS)
        self.origin = start - start % self.width
        self._last_bucket = max(0, (end - self.origin) // self.width)
        self.total = Loss()
        # By the code of each.
        self.reasons: Counter[int] = Counter()
        self.path_losses, self._bucket_losses = LossSums(), LossSums()
        self.delays, self.bucket_delays, self.path_delays = map(Histograms, _HISTOGRAM_BITS)
        self.slicer = Slicer(options, tick_ns, fits)
        # The samples that would be common if no marker were lost, and those that are.
        self.common_due = self.common_found = 0.0
        # Without a tick, an estimate of the delivered packets that could not be samples.
        self.markerless = 0.0
        # Why these figures cannot be called verified, though nobody is accused.
        self.doubts: dict[str, None] = {}
        self.counts: Counter[Count] = Counter()

    def includes(self, time: int) -> bool:
        return self.period[0] <= time < self.period[1]

    def takes(self, rows: Array) -> Array:
        """Which COUNTEDs are of its period, and hold any packets."""
        wanted = (rows["end"] >= self.period[0]) & (rows["end"] < self.period[1])
        return np.asarray(wanted & (rows["packets"] > 0))

    def add(self, rows: Array, slicer: Slicer | None = None) -> None:
        """Takes COUNTEDs. For SLA terms, those of no one pair go to another `slicer`."""
        if not len(rows := rows.compress(self.takes(rows))):
            return
        packets, reasons, compared = rows["packets"], rows["reason"], rows["reason"] == 0
        intervals = (1 + rows["cuts"]) * compared
        columns = packets * compared, rows["lost"] * compared, packets * ~compared, intervals
        table = np.stack(columns, axis=1)
        self.total.add(Loss(*(int(column.sum()) for column in columns)))
        self.counts[Count.DARK] += int(rows["dark"][compared].sum())
        for code in dict.fromkeys(reasons[~compared].tolist()):
            self.reasons[code] += int(packets[reasons == code].sum())
        on_path = rows["path"] != NO_PATH
        self.path_losses.add(rows["path"][on_path], table.compress(on_path, axis=0))
        first, last = self.buckets(rows["start"]), self.buckets(rows["end"])
        self._bucket_losses.add(last * (self._last_bucket + 1) + (last - first), table)
        (slicer or self.slicer).add(rows)

    def bucket_losses(self) -> dict[tuple[int, int], Loss]:
        """By first and last bucket, which differ only where periods were merged."""
        spans = (
            (divmod(key, self._last_bucket + 1), loss) for key, loss in self._bucket_losses.items()
        )
        return {(last - length, last): loss for (last, length), loss in spans}

    def add_samples(self, owners: Array, times: Array, delay_us: Array, columns: Array) -> None:
        self.delays.add(np.zeros(len(times), "i8"), delay_us, columns)
        self.bucket_delays.add(self.buckets(times), delay_us, columns)
        self.path_delays.add(owners, delay_us, columns)
        self.slicer.add_samples(owners, times, delay_us, columns)

    def add_unmatched(
        self, owners: Array, times: Array, weight: float | Array, slicer: Slicer | None = None
    ) -> None:
        """Packets whose delay no common sample shows."""
        if not len(times):
            return
        weights = np.broadcast_to(weight, len(times))
        self.delays.add_unmatched(np.zeros(len(times), "i8"), weights)
        self.bucket_delays.add_unmatched(self.buckets(times), weights)
        self.path_delays.add_unmatched(owners, weights)
        (slicer or self.slicer).add_untimed(owners, times, weights)

    def add_markerless(self, path: int, end: int, packets: float) -> None:
        if self.includes(end):
            self.markerless += packets
            self.slicer.add_markerless(path, end, packets)

    def spread_unmatched(self, packets: float) -> None:
        """This many packets, whenever they passed, have no common sample."""
        weight = self.delays.distribution(0).table[:, WEIGHT].sum()
        self.delays.add_unmatched(np.zeros(1, "i8"), np.array([packets]))
        self.slicer.spread_untimed(packets / weight)

    def absorb(self, other: "Tally", paths: Array | None = None) -> None:
        """`paths` has our number for each of its paths, unless they are numbered alike."""
        self.total.add(other.total)
        self.reasons.update(other.reasons)
        self.counts.update(other.counts)
        self.doubts |= other.doubts
        self.markerless += other.markerless
        self.counted |= other.counted
        if not (other.delays or len(other._bucket_losses.table()[0])):
            return
        self.delays.absorb(other.delays)
        opens = other.origin + np.arange(other._last_bucket + 1) * other.width
        first, last = self.buckets(opens), self.buckets(opens + other.width - 1)
        self.bucket_delays.absorb(other.bucket_delays, first)
        self.path_delays.absorb(other.path_delays, paths)
        owners, table = other.path_losses.table()
        self.path_losses.add(owners if paths is None else paths[owners], table)
        keys, table = other._bucket_losses.table()
        ends, lengths = np.divmod(keys, other._last_bucket + 1)
        lengths, ends = last[ends] - first[ends - lengths], last[ends]
        self._bucket_losses.add(ends * (self._last_bucket + 1) + lengths, table)

    def forget_unverifiable(self) -> None:
        self.total.unverifiable = 0
        self.reasons.clear()
        for sums in self.path_losses, self._bucket_losses:
            sums.table()[1][:, 2] = 0

    def buckets(self, times: Array) -> Array:
        buckets = np.maximum((times - self.origin) // self.width, 0)
        return np.asarray(np.minimum(buckets, self._last_bucket))
