"""Batches with made-up leaves, for tests of the store and the exchange."""

from vpm.protocol.batch import Batch, Header, Hop
from vpm.store import StoreWriter

SECOND = 10**9
EPOCH = 1_700_000_000 * SECOND


def batch(part, leaves=None, *, run_ns=EPOCH, final=False, hop_id=5, **hop):
    start_ns = run_ns + part * 5 * SECOND
    header = Header(
        hop=Hop(hop_id=hop_id, **hop),
        table_id="/24,/48",
        run_ns=run_ns,
        part=part,
        start_ns=start_ns,
        end_ns=start_ns + 5 * SECOND,
        settled_ns=start_ns + 5 * SECOND,
        final=final,
    )
    if leaves is None:
        leaves = [b"leaf %d of part %d" % (index, part) for index in range(3)]
    return Batch(header, leaves)


def write_store(directory, batches, **limits):
    with StoreWriter(directory, **limits) as writer:
        writer.extend(batches)
    return directory
