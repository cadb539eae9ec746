"""Writes a leaf from plain values, as the liars need and as the agent's writer is held to."""

from collections.abc import Iterable, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network
from itertools import groupby, pairwise, zip_longest

import numpy as np

from vpm.protocol.batch import Header
from vpm.protocol.facts import (
    IPV6_LENGTH_BASE,
    OVERFLOW_LENGTH,
    SECOND_NS,
    SKETCH_BUCKETS,
    SLOT_INCOMPLETE,
)
from vpm.protocol.receipts import OVERFLOW_PREFIX, Aggregate, LeafFlag, PathReceipts


class _Writer(bytearray):
    def number(self, value: int) -> None:
        while value > 0x7F:
            self.append(value & 0x7F | 0x80)
            value >>= 7
        self.append(value)

    def signed(self, value: int) -> None:
        self.number(value * 2 if value >= 0 else -value * 2 - 1)

    def fixed(self, value: int, size: int) -> None:
        self.extend((value % (1 << 8 * size)).to_bytes(size, "little"))

    def short_ids(self, ids: Iterable[int]) -> None:
        self.extend(np.fromiter(ids, "<u4").tobytes())

    def prefix(self, text: str) -> None:
        if text == OVERFLOW_PREFIX:
            self.append(OVERFLOW_LENGTH)
            return
        network: IPv4Network | IPv6Network = ip_network(text)
        self.append(network.prefixlen + (IPV6_LENGTH_BASE if network.version == 6 else 0))
        self.extend(network.network_address.packed[: (network.prefixlen + 7) // 8])

    def edge(self, packets: Sequence[tuple[int, int]], base_us: int) -> None:
        self.number(len(packets))
        if packets:
            times_us = sorted(time_ns // 1000 for _, time_ns in packets)
            self.signed(times_us[0] - base_us)
            self.short_ids(short_id for short_id, _ in packets)
            for earlier, later in pairwise(times_us):
                self.number(later - earlier)

    def aggregate(self, aggregate: Aggregate, base_us: int) -> None:
        first_us, last_us = aggregate.first_ns // 1000, aggregate.last_ns // 1000
        self.append(int(aggregate.end) | int(aggregate.flags))
        self.number(aggregate.packets)
        self.fixed(aggregate.first, 6)
        self.fixed(aggregate.last, 6)
        self.signed(first_us - base_us)
        self.number(last_us - first_us)
        self.fixed(aggregate.id_sum, 4)
        sketch = [count & 0xFFFF for count in aggregate.sketch]
        self.fixed(sum(bool(sketch[bucket]) << bucket for bucket in range(SKETCH_BUCKETS)), 2)
        for count in filter(None, sketch):
            self.number(count)
        if cut := aggregate.cut:
            self.fixed(cut.id, 6)
            self.signed(cut.time_ns // 1000 - last_us)
            for number in len(cut.before), len(cut.after), 0:
                self.number(number)
            self.short_ids([*cut.before, cut.id & 0xFFFFFFFF, *cut.after])


def encode(receipts: PathReceipts, header: Header) -> bytes:
    """The plain way to write a leaf: unlike the agent's, it lists overlapping windows in full."""
    base_us = header.start_ns // 1000
    extras = bool(receipts.thinned or receipts.head or receipts.tail)
    leaf = _Writer()
    leaf.append(
        receipts.direction
        | LeafFlag.SHAPE * bool(receipts.path.shape)
        | LeafFlag.AGGREGATES * bool(receipts.aggregates)
        | LeafFlag.SAMPLES * bool(receipts.samples)
        | LeafFlag.EXTRAS * extras
        | LeafFlag.TICKS_OR_DOUBTS * bool(receipts.ticks or receipts.doubts)
        | LeafFlag.APART * bool(receipts.apart)
    )
    leaf.prefix(receipts.path.src)
    leaf.prefix(receipts.path.dst)
    if receipts.path.shape:
        leaf.fixed(receipts.path.shape, 4)
    if receipts.apart:
        leaf.append(receipts.apart)
    if receipts.aggregates:
        leaf.number(len(receipts.aggregates))
        for aggregate in receipts.aggregates:
            leaf.aggregate(aggregate, base_us)
    if receipts.samples:
        samples = sorted(receipts.samples, key=lambda sample: sample.time_ns)
        flag_bits = 3 if header.hop.format == 1 else 5
        previous_us = samples[0].time_ns // 1000
        leaf.number(len(samples))
        leaf.signed(previous_us - base_us)
        for sample in samples:
            leaf.number((sample.time_ns // 1000 - previous_us) << flag_bits | int(sample.flags))
            leaf.fixed(sample.id, 6)
            previous_us = sample.time_ns // 1000
    if extras:
        leaf.number(len(receipts.thinned))
        for (start_ns, end_ns), packets in zip_longest(receipts.thinned, receipts.untimed):
            leaf.signed(start_ns // 1000 - base_us)
            leaf.number(end_ns // 1000 - start_ns // 1000)
            if header.hop.format > 1:
                leaf.number(packets or 0)
        leaf.edge(receipts.head, base_us)
        leaf.edge(receipts.tail, base_us)
    for tick_ns, of_tick in groupby(receipts.ticks, key=lambda each: each.tick_ns):
        slots = list(of_tick)
        leaf.number(len(slots))
        leaf.signed(tick_ns // SECOND_NS - header.start_ns // SECOND_NS)
        for _, slot, ids in slots:
            leaf.number((len(ids) - 1) << 5 | slot - SLOT_INCOMPLETE)
            leaf.short_ids(ids)
    if receipts.doubts:
        leaf.number(0)
        leaf.number(len(receipts.doubts))
        for start_ns, end_ns, cause in receipts.doubts:
            leaf.number(cause)
            leaf.signed(start_ns // 1000 - base_us)
            leaf.number(end_ns // 1000 - start_ns // 1000)
    return bytes(leaf)
