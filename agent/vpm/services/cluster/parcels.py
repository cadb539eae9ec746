"""Decoded batches on their way between workers: a few long arrays, which Dask sends as they are."""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from vpm.protocol.batch import Batch, Scope
from vpm.protocol.columns import Columns
from vpm.protocol.records import Array
from vpm.store.envelope import open_envelope
from vpm.store.source import Opened
from vpm.verify.columnar import joined
from vpm.verify.reading.decoded import Chunk, decoded

# By sequence number. The batches have what was made of them, and need no leaves.
Stretch = dict[int, Opened]


@dataclass(frozen=True)
class Parcel:
    # For each batch: its envelope, which is sooner opened again than unpickled, its scope, and the
    # sizes of its chunks: the ordinary one, and any that is apart.
    batches: list[tuple[bytes, Scope | None, list[int]]]
    # The keys and each of the columns: all the chunks' rows, and where each chunk's end.
    tables: list[tuple[Array, Array]]


def pack(stretch: Stretch) -> Parcel:
    batches, chunks = [], []
    for envelope, batch in stretch.values():
        chunk = decoded(batch)
        chunks += (own := [chunk, chunk.apart] if chunk.apart else [chunk])
        batches.append((envelope.raw, batch.scope, [each.size for each in own]))
    tables = [[each.keys for each in chunks]] + [
        [getattr(each.columns, field.name) for each in chunks] for field in fields(Columns)
    ]
    return Parcel(batches, list(map(_joined, tables)) if chunks else [])


def _joined(parts: list[Array]) -> tuple[Array, Array]:
    return joined(parts), np.cumsum([len(part) for part in parts])


def _parts(table: Array, ends: Array) -> list[Array]:
    table.flags.writeable = False
    return [table[start:end] for start, end in pairwise([0, *ends.tolist()])]


def unpack(parcel: Parcel) -> Stretch:
    parts, stretch = zip(*(_parts(*each) for each in parcel.tables), strict=True), {}
    for raw, scope, sizes in parcel.batches:
        envelope = open_envelope(raw, already_checked=True)
        header, chunk = envelope.header, None
        for size, (keys, *columns) in reversed(list(zip(sizes, parts, strict=False))):
            chunk = Chunk(Columns(*columns), keys, size, header.table_id, apart=chunk)
        batch = Batch(header, (), envelope.sequence, scope).kept(chunk)
        stretch[envelope.sequence] = Opened(envelope, batch)
    return stretch
