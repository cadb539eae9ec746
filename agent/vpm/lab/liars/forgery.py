"""Reads and rewrites the samples in one path's receipts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vpm.lab.leaves import encode
from vpm.protocol.batch import MemorySource
from vpm.protocol.columns import decode_columns
from vpm.protocol.receipts import PathReceipts, Sample, decode, leaf_key
from vpm.protocol.records import Array
from vpm.verify import loops


def listed(source: MemorySource) -> Array:
    """Its SAMPLEs, markers too, in order of time."""
    return in_order([decode_columns(batch.leaves, batch.header).samples for batch in source.held])


def in_order(parts: Sequence[Array]) -> Array:
    samples = np.concatenate(parts)
    return samples[np.argsort(samples["time_ns"], kind="stable")]


def decisions(source: MemorySource, samples: Array) -> tuple[Array, Array]:
    """The place of each SAMPLE's marker, and its score, as a verifier finds them."""
    return loops.find_markers(samples, source.held[0].header.hop.markers)


def relist(
    source: MemorySource, samples: Array, thinned: Sequence[tuple[int, int]] = ()
) -> MemorySource:
    """The same aggregates, with these samples and these periods of no sampling."""
    direction, path = leaf_key(next(leaf for batch in source.held for leaf in batch.leaves))
    samples, batches = in_order([samples]), []
    for batch in source.held:
        header = batch.header
        first, last = np.searchsorted(samples["time_ns"], (header.start_ns, header.end_ns))
        rows = samples[first:last][["id", "time_ns", "flags"]].tolist()
        receipts = replace(
            decode(batch.leaves[0], header)
            if batch.leaves
            else PathReceipts(direction=direction, path=path),
            samples=list(map(Sample._make, rows)),
            thinned=[span for span in thinned if header.start_ns <= span[0] < header.end_ns],
        )
        needed = batch.leaves or rows or receipts.thinned
        batches.append(replace(batch, leaves=[encode(receipts, header)] if needed else []))
    return MemorySource(source.name, batches)
