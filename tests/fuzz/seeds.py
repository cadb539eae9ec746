"""Valid inputs for each fuzz target to start from. Each target's C file describes its input."""

import random
import struct

import numpy as np
from support import twins
from vpm.lab import sim
from vpm.protocol.batch import Hop
from vpm.protocol.causes import Cause
from vpm.protocol.facts import SECOND_NS
from vpm.protocol.records import DOUBTED, Apart, ApartKind, Direction, Doubts, Packets
from vpm.store import merkle


def proofs():
    chance = random.Random(1)
    for count in (1, 2, 3, 8, 21, 100, 255):
        for share in (0, 0.1, 0.5, 1):
            chosen = [chance.random() < share for _ in range(count)]
            proof = merkle.prove(bytes(merkle.SALT_BYTES), [b"leaf"] * count, chosen)
            yield bytes([sum(chosen), len(proof.hashes) // merkle.HASH_BYTES]) + proof.steps
    # As deep as a proof may be.
    yield bytes([32, 0] + [0] * 32 + [2] * 31)


def _batches(hop):
    stream = sim.generate(np.random.default_rng(1), 4, rate_pps=150, paths=3, duplicates=0.1)
    start_ns = int(stream.time_ns[0])
    unrecorded = [(start_ns + 2 * SECOND_NS, start_ns + 2_100_000_000)]
    yield from sim.observe(stream, hop, unrecorded=unrecorded).held

    records = twins.records([(time, time + 1) for time in range(0, 2_000_000, 100_000)])
    start_ns = int(records["time_ns"][0])
    spans = np.array([(twins.SOURCE, twins.DESTINATION, start_ns, start_ns + 5000)], DOUBTED)
    events = [
        Doubts(Direction.IN, Cause.MERGED, spans),
        Packets(Direction.IN, records),
        Apart(Direction.IN, ApartKind.OWN, records[::4]),
    ]
    yield from twins.run(hop, events)


def leaves():
    for tick_ns in (0, SECOND_NS):
        hop = Hop(hop_id=1, aggregate_size=20, sample_rate=0.1, tick_ns=tick_ns)
        for batch in _batches(hop):
            head = struct.pack("<Bq", hop.format - 1, batch.header.start_ns)
            sized = [struct.pack("<H", len(leaf)) + leaf for leaf in batch.leaves]
            yield from (head + leaf for leaf in sized)
            yield head + b"".join(sized)
