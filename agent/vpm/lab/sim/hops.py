"""Runs the agent's own pipeline over a stream, as a HOP would."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from vpm.lab.sim.stream import SECOND, Stream
from vpm.protocol.batch import Batch, Hop, MemorySource
from vpm.protocol.pipeline import DEFAULT_MAX_PATHS, Pipeline
from vpm.protocol.records import (
    COUNT,
    Apart,
    ApartKind,
    Array,
    Counts,
    Direction,
    Event,
    FixedLengths,
    Gap,
    Packets,
    PathTable,
    Watermark,
)

Period = tuple[int, int]

QUIET_NS = 2 * SECOND


def chain(domains: str | Sequence[str] = "SLXND", **tuning: Any) -> list[Hop]:
    """The HOPs of a line of domains, from 1. The default is the paper's, where X has 4 and 5."""
    last = 2 * len(domains) - 2
    hops = []
    for hop_id in range(1, last + 1):
        outward = 1 if hop_id % 2 else -1
        hops.append(
            Hop(
                hop_id=hop_id,
                domain=domains[hop_id // 2],
                peer_hop=hop_id + outward,
                inner_hop=hop_id - outward if 1 < hop_id < last else None,
                **tuning,
            )
        )
    return hops


def observe(
    packets: Stream | Array | Mapping[Direction, Stream],
    hop: Hop,
    *,
    direction: Direction = Direction.UNKNOWN,
    period: Period | None = None,
    gaps: Sequence[Period] = (),
    restarts: Sequence[Period] = (),
    unrecorded: Sequence[Period] = (),
    apart: Mapping[tuple[Direction, ApartKind], Stream] | None = None,
    whole_stream: bool = False,
    table: PathTable | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
) -> MemorySource:
    """One HOP's batches, numbered from 0. Every period is [start, end) on the HOP's own clock.

    The agent watches `period`: by default from 2 s before the first packet to 2 s after the last.
    In `gaps` it misses packets and says so. In `restarts` it is not running. In `unrecorded` it
    counts packets but gets no records, as when the kernel's ring is full. A HOP that sees
    both directions takes a stream for each. `apart` has those of its packets that it counts apart.
    """
    if not isinstance(packets, Mapping):
        packets = {direction: packets if isinstance(packets, Stream) else Stream.of(packets)}
    period = period or _around(list(packets.values()))
    records = {
        way: stream.records.compress(~_inside(stream.time_ns, gaps)) if gaps else stream.records
        for way, stream in packets.items()
    }
    edges = [period[0], *(edge for restart in sorted(restarts) for edge in restart), period[1]]
    batches: list[Batch] = []
    for run in zip(edges[::2], edges[1::2], strict=True):
        pipeline = Pipeline(
            hop, table or FixedLengths(), max_paths=max_paths, whole_stream=whole_stream
        )
        for event in _events(records, run, gaps, unrecorded, apart or {}):
            batches += pipeline.feed(event)
        batches += pipeline.close()
    numbered = [replace(batch, sequence=number) for number, batch in enumerate(batches)]
    return MemorySource(f"hop{hop.hop_id}", numbered)


def observe_chain(
    streams: Sequence[Stream], hops: Sequence[Hop], **options: Any
) -> list[MemorySource]:
    """`observe` for HOPs of a `chain`, over one period, with the direction that each would see."""
    options.setdefault("period", _around(streams))
    return [
        observe(stream, hop, direction=Direction.OUT if hop.hop_id % 2 else Direction.IN, **options)
        for stream, hop in zip(streams, hops, strict=True)
    ]


def _around(streams: Sequence[Stream]) -> Period:
    times = [int(time) for stream in streams if len(stream) for time in stream.time_ns[[0, -1]]]
    if not times:
        raise ValueError("a HOP that sees no packets needs a period")
    return min(times) - QUIET_NS, max(times) + QUIET_NS


def _inside(time_ns: Array, periods: Sequence[Period]) -> Array:
    inside = np.zeros(len(time_ns), bool)
    for start_ns, end_ns in periods:
        inside |= (start_ns <= time_ns) & (time_ns < end_ns)
    return inside


def _events(
    records: Mapping[Direction, Array],
    run: Period,
    gaps: Sequence[Period],
    unrecorded: Sequence[Period],
    apart: Mapping[tuple[Direction, ApartKind], Stream],
) -> Iterator[Event]:
    ticks = [*range(*run, SECOND // 4), run[1]]
    places = {way: np.searchsorted(each["time_ns"], ticks) for way, each in records.items()}
    yield Watermark(run[0])
    for step, (start_ns, end_ns) in enumerate(pairwise(ticks)):
        for gap in gaps:
            if gap[0] < end_ns and start_ns < gap[1]:
                yield Gap(max(gap[0], start_ns), min(gap[1], end_ns), "simulated gap")
        for direction, at in places.items():
            seen = records[direction][at[step] : at[step + 1]]
            if unrecorded and (missed := _inside(seen["time_ns"], unrecorded)).any():
                yield Counts(direction, _counted(seen[missed]))
                seen = seen[~missed]
            yield Packets(direction, seen)
        for (direction, kind), stream in apart.items():
            now = _inside(stream.time_ns, [(start_ns, end_ns)]) & ~_inside(stream.time_ns, gaps)
            yield Apart(direction, kind, stream.records[now])
        yield Watermark(end_ns)


def _counted(records: Array) -> Array:
    records = records[np.lexsort((records["dst"], records["src"]))]
    paths = records[["src", "dst"]]
    starts = np.flatnonzero(np.concatenate([[True], paths[1:] != paths[:-1]]))
    counts = np.zeros(len(starts), COUNT)
    counts["src"], counts["dst"] = records["src"][starts], records["dst"][starts]
    counts["packets"] = np.diff(starts, append=len(records))
    counts["id_sum"] = np.add.reduceat(records["digest"] >> 16 & 0xFFFFFFFF, starts)
    counts["first_ns"] = np.minimum.reduceat(records["time_ns"], starts)
    counts["last_ns"] = np.maximum.reduceat(records["time_ns"], starts)
    return counts
