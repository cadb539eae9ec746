"""Reads one HOP's batches in order, as arrays in steady time."""

from collections import deque
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from vpm.protocol.batch import Batch, Header, Source
from vpm.protocol.columns import MalformedLeaf
from vpm.protocol.receipts import PathKey
from vpm.verify.network.timeline import Timeline
from vpm.verify.reading.decoded import Chunk, decoded
from vpm.verify.reading.scope import ScopeIndex
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND

# How long a batch is remembered. No interval is held for longer than half of this.
REMEMBERED_NS = 3 * 3600 * SECOND
MAX_REMEMBERED_SCOPE_PAIRS = 1 << 21


@dataclass(eq=False, repr=False)
class _Read:
    # Its place among those that the feed has noted, from 1.
    number: int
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
        self._scope_pairs = self._noted = self._forgotten = self._shadowed = 0

    def read(self, skip_before: int = -FOREVER) -> Chunk | None:
        for batch in self._batches:
            shift = self._find_run(batch.header) + self.offset
            if batch.header.end_ns - shift < skip_before:
                continue
            try:
                chunk = decoded(batch)
            except MalformedLeaf:
                self.malformed += 1
                continue
            if self._only_apart:
                chunk = chunk.only_apart()
            if self.timeline.direction:
                chunk = chunk.marked(self.timeline.direction)
            if shift:
                chunk = chunk.shifted(shift)
            self._note(batch, shift)
            directions = chunk.columns.leaves["direction"]
            self.directions.update(np.flatnonzero(np.bincount(directions)).tolist())
            return chunk
        if not self.done and self.end < self.timeline.end - self.offset:
            self._missing(self.timeline.end - self.offset)
        self.done = True
        return None

    def shadow(self) -> Self:
        """A copy that reads nothing, and has only the batches noted since the last was made."""
        twin = copy(self)
        twin._batches, twin.timeline = iter(()), self.timeline.copy()
        twin.directions = set(self.directions)
        twin._recent = deque(each for each in self._recent if each.number > self._shadowed)
        self._shadowed = self._noted
        return twin

    def follow(self, later: Self) -> None:
        """Makes a shadow know what the next does."""
        line, recent = self.timeline, self._recent
        # In place, since the order of their reasons is the order in which they are given.
        line.unknown.update(later.timeline.unknown)
        line.unwatched.update(later.timeline.unwatched)
        line.gaps = later.timeline.gaps
        for each in later._recent:
            if each.scope and (last := self.scope) and last.scope == each.scope.scope:
                each.scope = last
            recent.append(each)
        while recent and recent[0].number <= later._forgotten:
            recent.popleft()
        vars(self).update(vars(later), timeline=line, _recent=recent)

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
        self._noted += 1
        read = _Read(self._noted, batch.sequence, earliest, self.end, self.settled, scope)
        self._recent.append(read)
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
        self._forgotten = old.number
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
