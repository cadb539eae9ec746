"""Successive periods read mostly the same batches, so each is read, checked and decoded once."""

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vpm.protocol.batch import Batch, Header, Problem
from vpm.protocol.columns import Columns, MalformedLeaf
from vpm.store.envelope import Envelope
from vpm.store.source import SignedSource
from vpm.verify.reading.decoded import Chunk, decode

# The limit grows with the stores, so that a HOP costs as much among twenty as among four.
MAX_HELD_BYTES, _STORES = 128 << 20, 4
# For a batch's objects, beside its arrays.
_BATCH_BYTES = 8192
_MAPPED_BYTES = 128 << 10


class _Decoded(NamedTuple):
    envelope_hash: bytes
    batch: Batch
    size: int


def _size(chunk: Chunk) -> int:
    arrays = chunk.keys, *vars(chunk.columns).values()
    return sum(each.nbytes for each in arrays) + (_size(chunk.apart) if chunk.apart else 0)


def _off_the_heap(chunk: Chunk) -> Chunk:
    """What outlives a period would leave holes among the arrays of the next, and the heap would
    keep growing. So a large batch gets a mapping of its own."""
    arrays = [chunk.keys, *vars(chunk.columns).values()]
    *starts, size = accumulate((-(-each.nbytes // 64) * 64 for each in arrays), initial=0)
    if size < _MAPPED_BYTES:
        return chunk
    mapping = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
    moved = []
    for each, start in zip(arrays, starts, strict=True):
        own = np.frombuffer(mapping, "u1", each.nbytes, start)
        own[:] = np.ascontiguousarray(each).reshape(-1).view("u1")
        own.flags.writeable = False
        moved.append(own.view(each.dtype).reshape(each.shape))
    return replace(chunk, keys=moved[0], columns=Columns(*moved[1:]))


class Held:
    """Once it is full it takes no more, so a period that does not fit still finds some here."""

    def __init__(self) -> None:
        # By the name of a source, then by sequence number.
        self._held: dict[str, dict[int, _Decoded]] = {}
        self.size = 0

    def find(self, name: str, envelope: Envelope) -> Batch | None:
        found = self._held.get(name, {}).get(envelope.sequence)
        return found.batch if found and found.envelope_hash == envelope.hash else None

    def keep(self, name: str, envelope: Envelope, batch: Batch) -> Batch:
        """A partial disclosure is not kept, since a wider one may take its place."""
        limit = MAX_HELD_BYTES * max(_STORES, len({name, *self._held})) // _STORES
        if self.size >= limit or batch.scope is not None:
            return batch
        try:
            chunk = _off_the_heap(decode(batch))
        except MalformedLeaf:
            return batch
        own, batch = self._held.setdefault(name, {}), replace(batch, leaves=()).kept(chunk)
        old, new = own.get(batch.sequence), _Decoded(envelope.hash, batch, _size(chunk))
        own[batch.sequence] = new
        self.size += new.size - old.size if old else new.size + _BATCH_BYTES
        return batch

    def forget_before(self, name: str, first: int) -> None:
        own = self._held.get(name, {})
        for sequence in [each for each in own if each < first]:
            self.size -= own.pop(sequence).size + _BATCH_BYTES


class HeldSource:
    """A `Source` of a few batches, which have no leaves but what was decoded of them."""

    def __init__(self, source: SignedSource, held: Held) -> None:
        self._source, self._held = source, held
        self.name, self.owners = source.name, source.owners
        self._found: dict[Problem, None] = {}

    @cached_property
    def _envelopes(self) -> list[Envelope]:
        envelopes = list(self._source.envelopes())
        if envelopes:
            self._held.forget_before(self.name, envelopes[0].sequence)
        return envelopes

    def headers(self) -> Iterator[Header]:
        return (envelope.header for envelope in self._envelopes)

    def batches(self) -> Iterator[Batch]:
        for envelope in self._envelopes:
            if batch := self._held.find(self.name, envelope):
                yield batch
                continue
            one = self._source.between(envelope.sequence, envelope.sequence)
            batches = [each for each in one.batches() if each.header == envelope.header]
            self._found |= {each: None for each in one.problems() if each.kind == "damaged"}
            for batch in batches:
                yield self._held.keep(self.name, envelope, batch)

    def problems(self) -> Sequence[Problem]:
        return list(dict.fromkeys([*self._source.problems(), *self._found]))
