"""Splits the reading of a store by time, between its region's own worker and idle ones.

A stretch is a run of batches, checked and decoded. That depends on nothing but their bytes, and the
region reads for itself whatever no stretch gives it. So its findings do not depend on who did what.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from vpm.protocol.batch import Batch
from vpm.protocol.errors import InputError
from vpm.protocol.leaves import Leaves
from vpm.services.cluster.helpers import Crew, Desk, HelperLost, crew_here
from vpm.services.cluster.parcels import Parcel, Stretch, pack, unpack
from vpm.store.source import Opened, StoreSource, Wrapped
from vpm.verify.network.survey import SURVEY_BYTES
from vpm.verify.reading.decoded import decoded

# A stretch has about this many bytes of receipts, or so many batches. It is short, since a round
# may have to wait for it. Past so many stores, they share their bytes.
STRETCH_BYTES, _MAX_STRETCH_BATCHES, _FEW_STORES = 512 << 10, 128, 8
# Picking out what was checked of some batches takes a pass over all, so it is done in two steps.
_NEAR_BATCHES = 16 * _MAX_STRETCH_BATCHES
# Where traffic rises, a stretch is cut short at this many times its planned size.
_MAX_OVERSHOOT = 2
# A helper with this much to do is given no stretch.
_FULL_LOAD = 4
# How many stretches of a store may be held or asked for, besides two for each helper.
_OWN_STRETCHES = 6
# What a pair of prefixes in a disclosure's scope counts for.
_SCOPE_PAIR_BYTES = 32


def read_stretch(source: StoreSource, max_bytes: int) -> Stretch:
    """What is wrong with a batch is for the region to find."""
    stretch = {}
    with suppress(InputError):
        for envelope, batch in source.opened():
            with suppress(InputError):
                bare = Batch(batch.header, (), batch.sequence, batch.scope)
                stretch[batch.sequence] = Opened(envelope, bare.kept(decoded(batch)))
            if (max_bytes := max_bytes - _size(batch) - len(envelope.raw)) < 0:
                break
    return stretch


def packed_stretch(source: StoreSource, max_bytes: int, _: Desk) -> Parcel:
    return pack(read_stretch(source, max_bytes))


def _size(batch: Batch) -> int:
    size = _SCOPE_PAIR_BYTES * len(batch.scope or ())
    if not batch.made:
        return size + len(Leaves.of(batch.leaves).data)
    chunk = decoded(batch)
    return size + chunk.size + (chunk.apart.size if chunk.apart else 0)


@dataclass
class _Coming:
    first: int
    last: int
    stretch: Stretch | Future[Parcel]

    @property
    def pending(self) -> bool:
        return isinstance(self.stretch, Future) and not self.stretch.done()

    def take(self) -> Stretch:
        """Waits for its helper. Nothing, if that is lost."""
        if not isinstance(self.stretch, Future):
            return self.stretch
        try:
            return unpack(self.stretch.result())
        except HelperLost:
            return {}


class _Reader:
    """One pass over one store."""

    def __init__(self, source: StoreSource, crew: Crew) -> None:
        self._source, self._crew = source, crew
        self._coming: deque[_Coming] = deque()
        # The stretch that is being given out, and the last sequence number that it was to have.
        self._stretch: Stretch = {}
        self._last = -1
        self._sizes: deque[int] = deque(maxlen=_MAX_STRETCH_BATCHES)
        self._most = _OWN_STRETCHES + 2 * len(crew.helpers)
        self._helped = False
        self._near: StoreSource | None = None

    def batches(self) -> Iterator[Batch]:
        read_bytes = 0
        try:
            for batch in self._source.batches_from(self._find):
                yield batch
                self._sizes.append(_size(batch))
                # A first look at a store ends before this, and is not worth a job.
                if not self._helped and (read_bytes := read_bytes + self._sizes[-1]) > SURVEY_BYTES:
                    self._helped = True
                    self._crew.stores += 1
        finally:
            self._crew.stores -= self._helped

    def _find(self, sequence: int) -> Opened | None:
        if self._helped and sequence > self._last:
            self._move_on(sequence)
        return self._stretch.pop(sequence, None)

    def _move_on(self, sequence: int) -> None:
        coming = self._coming
        while coming and coming[0].last < sequence:
            coming.popleft()
        if not coming:
            # The next stretch is not worth waiting for.
            coming.append(_Coming(sequence, sequence + self._length() - 1, {}))
        self._ask()
        while coming[0].pending and (part := self._extend()):
            coming[-1].stretch = read_stretch(*part)
            self._ask()
        due = coming.popleft()
        self._stretch, self._last = due.take(), due.last
        self._ask(after=due.last)

    def _ask(self, after: int = -1) -> None:
        while helpers := self._crew.living():
            helper = min(helpers, key=lambda each: each.load)
            if helper.load >= _FULL_LOAD or not (part := self._extend(after)):
                return
            self._coming[-1].stretch = helper.submit(partial(packed_stretch, *part))

    def _extend(self, after: int = -1) -> tuple[StoreSource, int] | None:
        """Plans one more stretch, if there is room. Gives its batches, and their most bytes."""
        first = (self._coming[-1].last if self._coming else after) + 1
        if first > self._source.last_sequence or len(self._coming) >= self._most:
            return None
        self._coming.append(planned := _Coming(first, first + self._length() - 1, {}))
        if not self._near or self._near.last_sequence < planned.last:
            self._near = self._source.apart(first, first + _NEAR_BATCHES)
        return self._near.apart(first, planned.last), _MAX_OVERSHOOT * self._share()

    def _share(self) -> int:
        return STRETCH_BYTES * _FEW_STORES // max(_FEW_STORES, self._crew.stores)

    def _length(self) -> int:
        fitting = self._share() * len(self._sizes) // (sum(self._sizes) + 1)
        return min(fitting + 1, _MAX_STRETCH_BATCHES)


class SplitSource(Wrapped[StoreSource]):
    """A store for the verifier alone, since its batches may come decoded and without leaves."""

    def batches(self) -> Iterator[Batch]:
        crew = crew_here.get()
        return _Reader(self.source, crew).batches() if crew else self.source.batches()
