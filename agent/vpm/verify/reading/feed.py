"""Reads one HOP's batches in order, as arrays in steady time."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpm.protocol.batch import Batch, Header, Source
from vpm.protocol.columns import Columns, MalformedLeaf, decode_columns
from vpm.protocol.receipts import LeafFlag, PathKey, SampleFlag
from vpm.verify.network.timeline import Timeline
from vpm.verify.reading.scope import ScopeIndex
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND

# How long a batch is remembered. No interval is held for longer than half of this.
REMEMBERED_NS = 3 * 3600 * SECOND
MAX_REMEMBERED_SCOPE_PAIRS = 1 << 21
_APART = bytes([LeafFlag.APART])
_UNMARKED = (SampleFlag.LATE_MARKER | SampleFlag.FOR_ITSELF).value


@dataclass(frozen=True)
class Chunk:
    """One batch. `keys` has the bytes that name each leaf's direction and path, and `size` counts
    the bytes of all its leaves."""

    columns: Columns
    keys: list[bytes]
    size: int
    # What to add to its times to have them on the HOP's own clock.
    shift: int
    table_id: str
    # The leaves of the packets that were also counted apart.
    apart: "Chunk | None" = None


@dataclass
class _Read:
    sequence: int
    # The batch's aggregates began no earlier than `earliest`.
    earliest: int
    end: int
    settled: int
    scope: ScopeIndex | None


class Feed:
    """`offset` is taken off every time, to line this HOP up with another."""

    def __init__(
        self, source: Source, timeline: Timeline, offset: int = 0, *, only_apart: bool = False
    ) -> None:
        self.timeline, self.offset, self._only_apart = timeline, offset, only_apart
        self.done = False
        # The ends of what has been read, and of what has been read in closed aggregates.
        self.end = self.settled = timeline.start - offset
        # Packets from this time on may still be waiting for a marker.
        self.timed = self.end
        self.closed = False
        self.directions: set[int] = set()
        self.malformed = 0
        self.partial = False
        self._batches = source.batches()
        self._previous: Header | None = None
        self._run = 0
        self._recent: deque[_Read] = deque()
        self._scope_pairs = 0

    def read(self, skip_before: int = -FOREVER) -> Chunk | None:
        for batch in self._batches:
            shift = self._find_run(batch.header) + self.offset
            if batch.header.end_ns - shift < skip_before:
                continue
            ordinary, apart = batch.leaves, []
            if self.timeline.direction:
                ordinary = [_marked(leaf, self.timeline.direction) for leaf in ordinary]
            if batch.header.hop.format > 1 and (apart := list(filter(_is_apart, ordinary))):
                ordinary = [leaf for leaf in ordinary if not _is_apart(leaf)]
            try:
                chunk = _decode(() if self._only_apart else ordinary, batch.header, shift)
                if apart:
                    chunk = replace(chunk, apart=_decode(apart, batch.header, shift))
            except MalformedLeaf:
                self.malformed += 1
                continue
            self._note(batch, shift)
            directions = chunk.columns.leaves["direction"]
            self.directions.update(np.flatnonzero(np.bincount(directions)).tolist())
            return chunk
        if not self.done and self.end < self.timeline.end - self.offset:
            self._missing(self.timeline.end - self.offset)
        self.done = True
        return None

    def _find_run(self, header: Header) -> int:
        runs, previous = self.timeline.runs, self._previous
        again = previous and previous.run_ns == header.run_ns and header.part <= previous.part
        for index in range(self._run + bool(again), len(runs)):
            run = runs[index]
            if run.name == header.run_ns and header.end_ns - run.shift <= run.end:
                self._run = index
                break
        return runs[self._run].shift

    def _missing(self, until: int) -> None:
        start = min(self.settled, until) + self.offset
        self.timeline.add_gap(
            start,
            until + self.offset,
            Reason.MISSING,
            "batches are missing",
            self.end + self.offset,
        )

    def _note(self, batch: Batch, shift: int) -> None:
        header, previous = batch.header, self._previous
        start = header.start_ns - shift
        if previous is None:
            whole = start <= self.end
        elif previous.run_ns == header.run_ns and header.part > previous.part:
            whole = header.part == previous.part + 1 and start <= self.end
        else:
            run_before = self.timeline.runs[max(0, self._run - 1)]
            whole = header.part == 0 and self.end >= run_before.end - self.offset
        if not whole:
            self._missing(start)
        scope = self.scope
        if batch.scope is None or scope is None or scope.scope != batch.scope:
            scope = None if batch.scope is None else ScopeIndex(batch.scope)
            self._scope_pairs += len(batch.scope or ())
        self.partial |= scope is not None
        earliest = self.settled
        self.end = max(self.end, header.end_ns - shift)
        self.settled = max(self.settled, min(self.end, header.settled_ns - shift))
        self.timed = self.end - header.waiting_ns
        self.closed, self._previous = header.final, header
        self._recent.append(_Read(batch.sequence, earliest, self.end, self.settled, scope))
        while len(self._recent) > 1 and (
            self._recent[0].end < self.end - REMEMBERED_NS
            or self._scope_pairs > MAX_REMEMBERED_SCOPE_PAIRS
        ):
            self._forget()

    @property
    def scope(self) -> ScopeIndex | None:
        """That of the last batch read."""
        return self._recent[-1].scope if self._recent else None

    def _forget(self) -> None:
        old = self._recent.popleft()
        if old.scope:
            span = old.earliest + self.offset, old.end + self.offset
            self.timeline.unknown[Reason.NOT_DISCLOSED].add(*span)
            if old.scope is not self._recent[0].scope:
                self._scope_pairs -= len(old.scope.scope)

    def withheld(self, path: PathKey, start: int, end: int) -> bool:
        """Whether a batch that may speak of this path and period was disclosed without it."""
        asked = None
        for read in reversed(self._recent) if self.partial else ():
            if read.end < start - LONGEST_DELAY_NS:
                break
            if read.scope and read.scope is not asked and read.earliest <= end + LONGEST_DELAY_NS:
                if path not in read.scope:
                    return True
                asked = read.scope
        return False

    def sequences(self, start: int, end: int) -> tuple[int, int]:
        """The first and last of the batches that are needed to judge a period again."""
        if not self._recent:
            return 0, 0
        first = last = self._recent[-1]
        for read in reversed(self._recent):
            if read.end < start - 2 * LONGEST_DELAY_NS:
                break
            first = read
            if read.settled > end + 2 * LONGEST_DELAY_NS:
                last = read
        return first.sequence, last.sequence


def _is_apart(leaf: bytes) -> bool:
    return leaf[:1] >= _APART


def _marked(leaf: bytes, direction: int) -> bytes:
    return leaf if not leaf or leaf[0] & 3 else bytes([leaf[0] | direction]) + leaf[1:]


def _decode(leaves: Sequence[bytes], header: Header, shift: int) -> Chunk:
    columns = decode_columns(leaves, header)
    if shift:
        _move(columns, -shift)
    # To all that knows only of markers in windows, such a packet is listed and is no sample.
    flags = columns.samples["flags"]
    flags[flags & _UNMARKED != 0] |= SampleFlag.MARKER.value
    sizes = columns.leaves["key_size"].tolist()
    keys = [leaf[:size] for leaf, size in zip(leaves, sizes, strict=True)]
    return Chunk(columns, keys, sum(map(len, leaves)), shift, header.table_id)


def _move(columns: Columns, by: int) -> None:
    columns.samples["time_ns"] += by
    for name in "head", "tail":
        columns.leaves[name]["time_ns"] += by
    for name in "first_ns", "last_ns", "cut_ns":
        columns.aggregates[name] += by
    for name in "start_ns", "end_ns":
        columns.thinned[name] += by
        columns.doubts[name] += by
