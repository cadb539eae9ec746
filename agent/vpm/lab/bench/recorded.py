"""The agent's user-space half, fed with records made in memory and writing to a real store."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vpm.capture.prefixes import load_table
from vpm.lab.bench import paths, usage
from vpm.lab.bench.paths import Tally
from vpm.lab.sim import SECOND, START_NS
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import RECORD, Array, Direction, Event, Packets, Watermark
from vpm.store import StoreWriter, open_source

# As the kernel source hands them over.
_CHUNK_RECORDS = 1 << 14
_POLLS_A_SECOND = 5
_CPUS = 2
_SLASH_24 = np.uint64(24 << 56)
_QUIET_NS = 2 * SECOND
_DELAY_NS = 3_000_000
_LOSS = 0.001
# Each is a field of Hop.
Tuning = Mapping[str, Any]


@dataclass(frozen=True)
class Load:
    """Evenly spaced packets with random digests, each on a path drawn from `schedule`."""

    schedule: Array
    rate_pps: int
    seconds: int
    # Changes a chunk of records in place, given their serial numbers.
    alter: Callable[[Array, Array], None] | None = None

    @property
    def packets(self) -> int:
        return self.rate_pps * self.seconds

    def polls(self) -> Iterator[tuple[list[Array], int]]:
        """The chunks that each reading of the rings gives, one for each CPU, and its watermark."""
        rng = np.random.default_rng(0)
        sources, destinations = (end | _SLASH_24 for end in paths.split(self.schedule))
        step = max(_CPUS, min(_CPUS * _CHUNK_RECORDS, self.rate_pps // _POLLS_A_SECOND))
        gap_ns = SECOND / self.rate_pps
        for first in range(0, self.packets, step):
            end, chunks = min(first + step, self.packets), []
            for cpu in range(_CPUS):
                serials = np.arange(first + cpu, end, _CPUS)
                records = np.empty(len(serials), RECORD)
                records["digest"] = rng.bit_generator.random_raw(len(serials))
                records["time_ns"] = START_NS + (serials * gap_ns).astype("i8")
                drawn = rng.integers(len(sources), size=len(serials))
                records["src"], records["dst"] = sources[drawn], destinations[drawn]
                if self.alter:
                    self.alter(records, serials)
                chunks.append(records)
            yield chunks, START_NS + int(end * gap_ns)


@dataclass(frozen=True)
class Recording:
    """A load of RECORDs that were made beforehand, from START_NS on."""

    records: Array
    seconds: int

    @property
    def packets(self) -> int:
        return len(self.records)

    def polls(self) -> Iterator[tuple[list[Array], int]]:
        for first in range(0, self.packets, _CHUNK_RECORDS):
            chunk = self.records[first : first + _CHUNK_RECORDS]
            yield [chunk], int(chunk["time_ns"][-1])


@dataclass
class Run:
    """The first HOP's costs. The second, if there is one, is 3 ms on and misses some packets."""

    stores: list[Path]
    packets: int
    lost: int = 0
    cpu_ns: int = 0
    signed_bytes: int = 0
    grown_bytes: int = 0
    # Each batch's start and signed bytes.
    batches: list[tuple[int, int]] = field(default_factory=list)


class _Hop:
    def __init__(self, hop: Hop, store: Path, table: Path | None, stack: ExitStack) -> None:
        self._pipeline = Pipeline(hop, load_table(table))
        self._writer = stack.enter_context(StoreWriter(store, hop.hop_id))
        self.cpu_ns = 0
        self.batches: list[tuple[int, int]] = []

    def feed(self, event: Event | None) -> None:
        """None ends the run."""
        began = time.thread_time_ns()
        for batch in self._pipeline.feed(event) if event else self._pipeline.close():
            self.batches.append((batch.header.start_ns, self._writer.append(batch)))
        self.cpu_ns += time.thread_time_ns() - began


def observe(
    load: Load | Recording,
    folder: Path,
    hops: int = 1,
    table: Path | None = None,
    tuning: Tuning | None = None,
) -> Run:
    """With the agent's default settings, but for `tuning`."""
    settings = {"domain": "X", "tick_ns": DEFAULT_TICK_NS, **(tuning or {})}
    run = Run([folder / f"hop{number + 1}" for number in range(hops)], 0)
    rng = np.random.default_rng(1)
    with ExitStack() as stack:
        first, *later = (
            _Hop(Hop(hop_id=n, **settings), store, table, stack)
            for n, store in enumerate(run.stores, 1)
        )
        usage.forget_peak()
        resident = usage.resident_bytes()

        def tell_all(event: Event | None) -> None:
            for hop in first, *later:
                hop.feed(event)

        tell_all(Watermark(START_NS - _QUIET_NS))
        for chunks, watermark_ns in load.polls():
            for records in chunks:
                first.feed(Packets(Direction.IN, records))
                run.packets += len(records)
                for hop in later:
                    arrived = records.compress(rng.random(len(records)) >= _LOSS)
                    arrived["time_ns"] += _DELAY_NS
                    run.lost += len(records) - len(arrived)
                    hop.feed(Packets(Direction.OUT, arrived))
            tell_all(Watermark(watermark_ns))
        tell_all(Watermark(START_NS + load.seconds * SECOND + _QUIET_NS))
        tell_all(None)
    run.cpu_ns, run.batches = first.cpu_ns, first.batches
    run.signed_bytes = sum(size for _, size in run.batches)
    run.grown_bytes = usage.peak_bytes() - resident
    return run


def sent(load: Load | Recording) -> Tally:
    """Makes the load again, and counts it."""
    total, waiting = Tally(), []
    for chunks, _ in load.polls():
        waiting += [paths.join(records["src"], records["dst"]) for records in chunks]
        if len(waiting) >= 256:
            total, waiting = total + Tally(np.concatenate(waiting)), []
    return total + Tally(np.concatenate(waiting)) if waiting else total


def counted(run: Run) -> Tally:
    return paths.read_receipts(open_source(run.stores[0]).batches()).tally
