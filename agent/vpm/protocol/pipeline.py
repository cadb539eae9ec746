"""Turns one HOP's events into batches of receipts.

A run starts at the first watermark and ends at the last, or at a step of the clock. Every packet
that is fed is counted in exactly one aggregate, whatever its time.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vpm.protocol.batch import (
    MAX_BATCH_BYTES,
    MAX_GAPS,
    MAX_LEAVES,
    Batch,
    ClockState,
    Gaps,
    Header,
    Hop,
)
from vpm.protocol.causes import MEANINGS, Cause
from vpm.protocol.engine import Engine
from vpm.protocol.facts import SECOND_NS, STEP_LAG_NS
from vpm.protocol.leaves import Leaves
from vpm.protocol.receipts import End, PathKey, prefix_text
from vpm.protocol.records import (
    COUNT,
    Apart,
    ApartKind,
    Array,
    ClockStep,
    Counts,
    Direction,
    Doubts,
    Event,
    Gap,
    Packets,
    PathTable,
    TableSwap,
    Watermark,
)

BATCH_NS = 5 * SECOND_NS
SEAL_EARLY_BYTES = 8 << 20
DEFAULT_MAX_PATHS = 262_144
_COUNTERS = ("samples", "aggregates", "late", "unrecorded", "overflowed", "thinned")


@dataclass(frozen=True)
class Stats:
    """Counts since the pipeline was made, but for `paths`, which is the number held now."""

    packets: dict[Direction, int]
    paths: int
    samples: int
    aggregates: int
    # Packets that came after their second was closed.
    late: int
    # Packets that were counted on their path but left no record.
    unrecorded: int
    # Packets whose path found no room.
    overflowed: int
    # Seconds of one path in which sampling was given up.
    thinned: int


class Pipeline:
    def __init__(
        self,
        hop: Hop,
        table: PathTable,
        *,
        max_paths: int = DEFAULT_MAX_PATHS,
        whole_stream: bool = False,
        replayed: bool = False,
        clock: Callable[[], ClockState] = ClockState,
        bypasses_since: Callable[[int], Gaps | None] = lambda _: None,
    ) -> None:
        self._hop, self._table, self._bypasses_since = hop, table, bypasses_since
        self._read_clock = clock if hop.format > 1 else ClockState
        self._clock = self._read_clock()
        self._max_paths, self._whole_stream, self._replayed = max_paths, whole_stream, replayed
        self._engines: dict[Direction, Engine] = {}
        self._apart: dict[tuple[Direction, ApartKind], Engine] = {}
        self._earlier_runs: Counter[str | Direction] = Counter()
        self._gaps: list[tuple[int, int, str]] = []
        self._link_gaps: list[tuple[int, int, str]] = []
        self._swaps: list[TableSwap] = []
        self._running = False
        self._run_ns = self._start_ns = self._settled_ns = self._closed_ns = 0
        self._watermark_ns = self._clock_step_ns = self._part = 0

    def feed(self, event: Event) -> list[Batch]:
        match event:
            case Packets(direction, records) if len(records):
                self._engine(direction, records["time_ns"]).add_records(records)
            case Counts(direction, counts) if len(counts):
                self._engine(direction, counts["first_ns"]).add_counts(counts)
            case Apart(direction, kind, rows) if len(rows) and self._hop.format > 1:
                if rows.dtype == COUNT:
                    self._engine(direction, rows["first_ns"], kind).add_counts(rows)
                else:
                    self._engine(direction, rows["time_ns"], kind).add_records(rows)
            case Doubts(direction, cause, spans) if len(spans):
                self._doubt(direction, cause, spans)
            case Watermark(time_ns):
                self._begin(time_ns)
                self._watermark_ns = max(self._watermark_ns, time_ns)
                return list(self._advance(time_ns))
            case Gap(start_ns, end_ns, reason, link_only):
                gaps = self._link_gaps if link_only and self._hop.format > 1 else self._gaps
                _add_gap(gaps, start_ns, end_ns, reason[:128])
            case TableSwap():
                self._swaps.append(event)
            case ClockStep(time_ns, step_ns):
                self._watermark_ns = max(self._watermark_ns, time_ns)
                batches = self.close()
                self._begin(time_ns + step_ns, step_ns)
                return batches
        return []

    def close(self) -> list[Batch]:
        """Ends the run, and reports all that is open."""
        if not self._running:
            return []
        ends = [engine.totals.latest_ns + 1 for engine in self._engines.values()]
        end_ns = max([self._watermark_ns, *ends])
        batches = list(self._advance(end_ns - SECOND_NS))
        while self._closed_ns < end_ns + STEP_LAG_NS:
            batches += self._swap_tables(end_ns)
            self._step(closing=True)
        for engine in self._all_engines():
            engine.close_all(End.STOP)
        for direction, engine in self._engines.items():
            self._earlier_runs[direction] += engine.totals.packets
            self._earlier_runs.update({name: getattr(engine.totals, name) for name in _COUNTERS})
        batches += self._seal(end_ns, final=True)
        self._engines.clear()
        self._apart.clear()
        self._running = False
        return batches

    def stats(self) -> Stats:
        packets = {direction: self._earlier_runs[direction] for direction in Direction}
        for direction, engine in self._engines.items():
            packets[direction] += engine.totals.packets
        counts = {
            name: self._earlier_runs[name]
            + sum(getattr(engine.totals, name) for engine in self._engines.values())
            for name in ("paths", *_COUNTERS)
        }
        return Stats(packets=packets, **counts)

    def busiest(self, count: int) -> list[tuple[Direction, PathKey, float]]:
        """The paths with the most packets a second lately, busiest first."""
        found = []
        for direction, engine in self._engines.items():
            codes, rates = engine.rates()
            for index in np.argsort(-rates)[:count]:
                if rates[index]:
                    src, dst = map(prefix_text, self._table.describe(codes[index]))
                    found.append((direction, PathKey(src, dst), float(rates[index])))
        return sorted(found, key=lambda entry: -entry[2])[:count]

    def _begin(self, time_ns: int, clock_step_ns: int = 0) -> None:
        if self._running:
            return
        self._running = True
        self._run_ns = self._start_ns = self._settled_ns = time_ns - time_ns % 1000
        self._watermark_ns = time_ns
        self._closed_ns = time_ns - time_ns % SECOND_NS
        self._clock_step_ns, self._part = clock_step_ns, 0

    def _engine(self, direction: Direction, times: Array, apart: ApartKind | None = None) -> Engine:
        if not self._running:
            self._begin(int(times.min()))
        engine = self._apart.get((direction, apart)) if apart else self._engines.get(direction)
        if engine is None:
            engine = Engine(
                self._hop, direction, self._run_ns, self._closed_ns, self._max_paths, apart
            )
            if apart:
                self._apart[direction, apart] = engine
            else:
                self._engines[direction] = engine
        return engine

    def _all_engines(self) -> list[Engine]:
        ordinary = [self._engines[direction] for direction in sorted(self._engines)]
        return ordinary + [self._apart[key] for key in sorted(self._apart)]

    def _doubt(self, direction: Direction, cause: Cause, spans: Array) -> None:
        """Where a doubt cannot be put on its path, it is a gap for all of them."""
        meaning = MEANINGS[cause]
        if self._hop.format > 1:
            if self._engine(direction, spans["start_ns"]).add_doubts(spans, cause):
                return
        elif meaning.weak:
            return
        self.feed(Gap(int(spans["start_ns"].min()), int(spans["end_ns"].max()) + 1, meaning.reason))

    def _advance(self, time_ns: int) -> Iterator[Batch]:
        while self._closed_ns + SECOND_NS <= time_ns:
            yield from self._swap_tables(time_ns)
            self._step(closing=False)
            done_ns = self._closed_ns - STEP_LAG_NS
            pending = sum(engine.totals.pending_bytes for engine in self._all_engines())
            if done_ns - self._start_ns >= BATCH_NS or pending > SEAL_EARLY_BYTES:
                yield from self._seal(done_ns)

    def _step(self, closing: bool) -> None:
        for engine in self._all_engines():
            engine.step(closing)
        self._closed_ns += SECOND_NS

    def _swap_tables(self, limit_ns: int) -> list[Batch]:
        """A batch has one table, so it ends before the step that holds a swap."""
        done_ns, batches = self._closed_ns - STEP_LAG_NS, []
        while self._swaps and self._swaps[0].time_ns < done_ns + SECOND_NS:
            table = self._swaps.pop(0).table
            if table.table_id != self._table.table_id:
                for engine in self._all_engines():
                    engine.close_all(End.FORCED)
                batches += self._seal(min(done_ns, limit_ns))
            self._table = table
        return batches

    def _seal(self, end_ns: int, final: bool = False) -> list[Batch]:
        end_ns = max(end_ns, self._start_ns)
        engines = self._all_engines()
        leaves = Leaves.joined([engine.seal(self._table, self._start_ns) for engine in engines])
        late = filter(None, [engine.take_late() for engine in engines])
        gaps = self._gaps + [(*period, "packets came out of time order") for period in late]
        overflows = tuple(filter(None, [engine.take_overflow() for engine in engines]))
        settled_ns = min([end_ns, *(engine.oldest_open_ns() for engine in engines)])
        timed_ns = min([end_ns, *(engine.oldest_waiting_ns() for engine in engines)])
        earlier, self._clock = self._clock, self._read_clock()
        shares = _split(leaves)
        batches = []
        for index, share in enumerate(shares, 1):
            last = index == len(shares)
            header = Header(
                hop=self._hop,
                table_id=self._table.table_id,
                run_ns=self._run_ns,
                part=self._part,
                start_ns=self._start_ns,
                end_ns=end_ns if last else self._start_ns,
                settled_ns=settled_ns if last else self._settled_ns,
                final=final and last,
                whole_stream=self._whole_stream,
                replayed=self._replayed,
                clock_step_ns=self._clock_step_ns if self._part == 0 else 0,
                gaps=tuple(gaps if len(gaps) <= MAX_GAPS else _fewer(gaps)) if last else (),
                overflows=overflows if last else (),
                waiting_ns=end_ns - timed_ns,
                clock=earlier.worse(self._clock),
                link_gaps=tuple(self._link_gaps) if last else (),
                bypasses=self._bypasses_since(self._start_ns),
            )
            batches.append(Batch(header, share))
            self._part += 1
        self._start_ns, self._settled_ns = end_ns, settled_ns
        self._gaps, self._link_gaps = [], []
        return batches


def _add_gap(gaps: list[tuple[int, int, str]], start_ns: int, end_ns: int, reason: str) -> None:
    if gaps and gaps[-1][2] == reason and gaps[-1][0] <= start_ns <= gaps[-1][1]:
        start_ns, end_ns = gaps[-1][0], max(gaps.pop()[1], end_ns)
    gaps.append((start_ns, max(start_ns, end_ns), reason))
    if len(gaps) > MAX_GAPS:
        gaps[:] = _fewer(gaps)


def _fewer(gaps: list[tuple[int, int, str]]) -> list[tuple[int, int, str]]:
    """Half as many gaps, which cover all that these do."""
    gaps = sorted(gaps)
    pairs = (gaps[index : index + 2] for index in range(0, len(gaps), 2))
    return [(pair[0][0], max(pair[0][1], pair[-1][1]), pair[0][2]) for pair in pairs]


def _split(leaves: Leaves) -> list[Leaves]:
    """The leaves in as many batches as their limits need."""
    if len(leaves) < 2 or (
        len(leaves) <= MAX_LEAVES // 2 and len(leaves.data) <= MAX_BATCH_BYTES // 2
    ):
        return [leaves]
    first, second = np.array_split(leaves.sizes, [len(leaves) // 2])
    middle = int(first.sum())
    return _split(Leaves(leaves.data[:middle], first)) + _split(
        Leaves(leaves.data[middle:], second)
    )
