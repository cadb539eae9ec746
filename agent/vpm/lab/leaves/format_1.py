"""The body of a format 1 leaf."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from vpm.protocol.facts import SKETCH_BUCKETS
from vpm.protocol.receipts import Aggregate, PathReceipts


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


def body(receipts: PathReceipts, base_us: int) -> bytes:
    leaf = _Writer()
    if receipts.aggregates:
        leaf.number(len(receipts.aggregates))
        for aggregate in receipts.aggregates:
            leaf.aggregate(aggregate, base_us)
    if receipts.samples:
        samples = sorted(receipts.samples, key=lambda sample: sample.time_ns)
        previous_us = samples[0].time_ns // 1000
        leaf.number(len(samples))
        leaf.signed(previous_us - base_us)
        for sample in samples:
            leaf.number((sample.time_ns // 1000 - previous_us) << 3 | int(sample.flags))
            leaf.fixed(sample.id, 6)
            previous_us = sample.time_ns // 1000
    if receipts.thinned or receipts.head or receipts.tail:
        leaf.number(len(receipts.thinned))
        for start_ns, end_ns in receipts.thinned:
            leaf.signed(start_ns // 1000 - base_us)
            leaf.number(end_ns // 1000 - start_ns // 1000)
        leaf.edge(receipts.head, base_us)
        leaf.edge(receipts.tail, base_us)
    return bytes(leaf)
