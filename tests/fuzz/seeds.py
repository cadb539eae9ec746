"""Valid inputs for each fuzz target to start from. Each target's C file describes its input."""

import random
import struct

import numpy as np
import zstandard
from support import packets, twins, vantages
from support.capture_files import START, Pcapng, pcap
from vpm.lab import sim
from vpm.protocol.batch import Hop
from vpm.protocol.causes import Cause
from vpm.protocol.facts import SECOND_NS
from vpm.protocol.records import DOUBTED, Apart, ApartKind, Direction, Doubts, Packets
from vpm.store import merkle, packing


def proofs():
    chance = random.Random(1)
    for count in (1, 2, 3, 8, 21, 100, 255):
        for share in (0, 0.1, 0.5, 1):
            chosen = [chance.random() < share for _ in range(count)]
            proof, _ = merkle.prove(bytes(merkle.SALT_BYTES), [b"leaf"] * count, chosen)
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
            head = struct.pack("<Bq", tick_ns // SECOND_NS, batch.header.start_ns)
            sized = [struct.pack("<H", len(leaf)) + leaf for leaf in batch.leaves]
            yield from (head + leaf for leaf in sized)
            yield head + b"".join(sized)


def packed():
    stream = sim.mix(np.random.default_rng(1), 6, 300, paths=30, ipv6=0.3).stream
    for batch in sim.observe(stream, Hop(hop_id=1, tick_ns=SECOND_NS, sample_rate=0.2)).held:
        if columns := packing.pack(batch.leaves[:12]):
            plain = [*map(zstandard.decompress, columns[:6]), *columns[6:]]
            yield struct.pack("<B2H", *map(len, plain[4:7])) + b"".join(plain)


_WRAPPERS = (None, "erspan", "tzsp", "gre", "vxlan", "geneve")
_RAW, _NULL, _PPP, _CISCO_HDLC = 101, 0, 9, 104


def _capture_files():
    """Each with the tunnel to unwrap, if any."""
    rows = vantages.datagrams(3, sizes=(30,))
    frames = vantages.framed(rows)
    for case in packets.CASES:
        yield pcap([(START, case.frame)]), None
    for options in {"order": ">"}, {"tick_ns": 1000}, {"modified": True}, {"snap": 40}:
        yield pcap(frames, **options), None
    for link, head in (
        (_RAW, b""),
        (_NULL, b"\2\0\0\0"),
        (_PPP, b"\xff\3\0\x21"),
        (_CISCO_HDLC, b"\x0f\0\x08\0"),
    ):
        yield pcap([(time_ns, head + packet) for time_ns, packet in rows], link=link), None
    yield pcap(vantages.cooked(rows, None) * 2, link=vantages.SLL), None
    yield pcap(vantages.cooked(rows, 1) + vantages.cooked(rows, 2), link=vantages.SLL2), None
    yield pcap(frames + vantages.later(frames, 7200 * SECOND_NS) + frames), None
    yield pcap(vantages.framed(vantages.fragmented(rows, 16))), None
    syn = packets.tcp(flags=2, options=struct.pack("!BBH", 2, 4, 1460))
    yield pcap([(START, packets.ipv4(packets.TCP, syn))], link=_RAW), None
    # More than are hashed together.
    yield pcap([(START, packets.ipv4(packets.UDP, packets.udp(b"")))] * 70, link=_RAW), None
    # More than are parsed together, and the last ends before what a vector would load.
    shortest = vantages.framed([(START, packets.ipv4(packets.UDP, packets.udp(b"")))])
    for count in 48, 50:
        yield pcap(shortest * count), None
    yield vantages.capture_of_ports(frames, frames, flags=[1, 2]), None
    for order in "<>":
        frame = frames[1][1]
        file = Pcapng(order).interface(resolution=0x8A, offset_s=5).packets(frames).statistics(3)
        simple, old = (
            struct.pack(f"{order}I", len(frame)),
            struct.pack(f"{order}2H4I", 0, 0, 0, 1, len(frame), len(frame)),
        )
        yield bytes(file.block(3, simple + frame).block(2, old + frame)), None
    for name, (wrapper, _) in vantages.TUNNELS.items():
        for ends in vantages.COLLECTOR4, vantages.COLLECTOR6:
            file = pcap(vantages.framed(vantages.mirrored(frames, name, ends)))
            yield from ((file, None), (file, wrapper))
    for kind in vantages.MERGEABLE:
        yield pcap(vantages.framed(vantages.merged(kind, 1400, [1, 4], 10)), snap=160), None


def captures():
    chance = random.Random(1)
    for file, wrapper in _capture_files():
        for flags, mtu in (0, 0), (chance.randrange(128), 1500):
            settings = (flags, _WRAPPERS.index(wrapper), chance.randrange(8 if mtu else 256), mtu)
            yield struct.pack("<3B2H", *settings, chance.randrange(len(file))) + file
