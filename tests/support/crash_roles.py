"""Processes for a test to kill. A fork server that has imported this starts one in milliseconds."""

import os
import time

from support.batches import SECOND
from support.domains import traffic
from vpm.cli import collect, main, serve
from vpm.protocol.batch import Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import Direction, FixedLengths, Packets, Watermark
from vpm.store import StoreWriter
from vpm.store.envelope import envelope_hash

__all__ = ["agent", "collect", "command", "serve"]


def agent(store, journal, start_ns):
    """The agent's pipeline and store on a fast clock. Notes each batch once it is committed."""
    notes = os.open(journal, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    pipeline = Pipeline(Hop(hop_id=5, peer_hop=6, aggregate_size=100), FixedLengths())
    pipeline.feed(Watermark(start_ns))
    with StoreWriter(store, 5) as writer:
        for second in range(80_000):
            now_ns = start_ns + second * SECOND
            records = traffic(seconds=1, start_ns=now_ns, seed=second)
            pipeline.feed(Packets(Direction.OUT, records))
            for batch in pipeline.feed(Watermark(now_ns + SECOND)):
                writer.append(batch)
                os.write(notes, envelope_hash(writer.tip[1]).hex().encode() + b"\n")
                time.sleep(0.002)


def command(*words):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    raise SystemExit(main(words))
