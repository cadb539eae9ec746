"""The body of a format 2 leaf, written as docs/reference/receipts.md reads."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise, zip_longest

from vpm.protocol.facts import LANES, SECOND_NS, SKETCH_BUCKETS, SLOT_INCOMPLETE
from vpm.protocol.receipts import Aggregate, AggregateFlag, End, PathReceipts, SampleFlag, Slot

_SHORT = 2**32
_IN_FULL = 64
_COMMON_FLAGS = SampleFlag.FIRM, SampleFlag.MARKER, SampleFlag.FOR_ITSELF


class _Bits:
    def __init__(self, base_us: int) -> None:
        self.base_us = base_us
        # Binary digits, each field's lowest first.
        self._fields: list[str] = []

    def __bytes__(self) -> bytes:
        digits = "".join(self._fields)
        return int("0" + digits[::-1], 2).to_bytes((len(digits) + 7) // 8, "little")

    def bits(self, value: int, count: int) -> None:
        self._fields.append(f"{value % (1 << count) | 1 << count:b}"[:0:-1])

    def unary(self, value: int) -> None:
        self._fields.append("0" * value + "1")

    def number(self, value: int, order: int = 0) -> None:
        if value < 0:
            raise ValueError("a leaf has no place for a negative count or length")
        shifted = int(value) + (1 << order)
        self.unary(shifted.bit_length() - 1 - order)
        self.bits(shifted, shifted.bit_length() - 1)

    def signed(self, value: int, order: int) -> None:
        self.number(value * 2 if value >= 0 else -value * 2 - 1, order)

    def time(self, time_ns: int) -> None:
        offset = time_ns // 1000 - self.base_us
        usual = 0 <= offset + 10_500_000 < 2**24 - 1
        self.bits(offset + 10_500_000 if usual else 2**24 - 1, 24)
        if not usual:
            self.signed(offset, 24)

    def step(self, earlier_ns: int, later_ns: int, pace: int) -> int:
        """Returns the next pace."""
        step = int(later_ns // 1000 - earlier_ns // 1000)
        self.number(step, pace // 4)
        return pace - pace // 4 + step.bit_length()

    def span(self, start_ns: int, end_ns: int) -> None:
        self.time(start_ns)
        self.number(end_ns // 1000 - start_ns // 1000, 16)

    def short_ids(self, ids: Iterable[int]) -> None:
        for each in ids:
            self.bits(each, 32)


def _rest_of_sketch(aggregate: Aggregate) -> list[int] | None:
    """Without the packets that the other fields give. None if they do not follow the rules."""
    first, last, packets = aggregate.first % _SHORT, aggregate.last % _SHORT, aggregate.packets
    known = [last, first, (aggregate.id_sum - first - last) % _SHORT][
        : packets if packets < 4 else 2
    ]
    taken = Counter(each // LANES % SKETCH_BUCKETS for each in known)
    sketch = [count % 2**16 for count in aggregate.sketch]
    rest = [count - taken[bucket] for bucket, count in enumerate(sketch)]
    one_packet = (first, aggregate.first_ns // 1000) == (last, aggregate.last_ns // 1000)
    regular = (
        0 < packets == sum(sketch) < 2**16
        and min(rest) >= 0
        and (packets > 3 or (sum(known) - aggregate.id_sum) % _SHORT == 0)
        and (packets > 1 or one_packet)
    )
    return rest if regular else None


def _sketch(leaf: _Bits, rest: list[int]) -> None:
    packets = sum(rest)
    for bucket, count in enumerate(rest):
        if packets <= 4:
            for _ in range(count):
                leaf.bits(bucket, 4)
        elif bucket == SKETCH_BUCKETS - 1:
            return
        elif packets > 32:
            leaf.signed(count - packets // 16, ((packets // 16).bit_length() + 1) // 2)
        elif any(rest[bucket:]):
            leaf.unary(count)


def _aggregate(leaf: _Bits, aggregate: Aggregate) -> None:
    rest = _rest_of_sketch(aggregate)
    in_full = rest is None
    flags = int(aggregate.end) | int(aggregate.flags) | _IN_FULL * in_full
    if flags == End.FORCED.value | AggregateFlag.AT_TICK.value:
        leaf.bits(1, 1)
    elif flags == End.IDLE:
        leaf.bits(2, 2)
    else:
        leaf.bits(flags << 2, 9)
    leaf.number(aggregate.packets - (not in_full), 2)
    leaf.time(aggregate.last_ns)
    leaf.bits(aggregate.last, 32)
    if in_full or aggregate.packets > 1:
        leaf.number(aggregate.last_ns // 1000 - aggregate.first_ns // 1000, 20)
        leaf.bits(aggregate.first, 32)
    if in_full or aggregate.packets > 2:
        leaf.bits(aggregate.id_sum, 32)
    if rest is None:
        for count in aggregate.sketch:
            leaf.number(count % 2**16)
    else:
        _sketch(leaf, rest)
    if cut := aggregate.cut:
        leaf.bits(cut.id, 48)
        leaf.signed(cut.time_ns // 1000 - aggregate.last_ns // 1000, 16)
        leaf.number(len(cut.before), 4)
        leaf.number(len(cut.after), 4)
        leaf.number(0)
        leaf.short_ids([*cut.before, cut.id, *cut.after])


def _samples(leaf: _Bits, receipts: PathReceipts) -> None:
    samples = sorted(receipts.samples, key=lambda sample: sample.time_ns)[::-1]
    leaf.number(len(samples) - 1)
    closes = opens = False
    if aggregates := receipts.aggregates:
        closes, opens = (
            (sample.id - packet) % _SHORT == 0 and sample.time_ns // 1000 == time_ns // 1000
            for sample, packet, time_ns in (
                (samples[0], aggregates[-1].last, aggregates[-1].last_ns),
                (samples[-1], aggregates[0].first, aggregates[0].first_ns),
            )
        )
        opens &= not closes or len(samples) > 1
        leaf.bits(closes | opens << 1, 2)
    pace = 60
    for place, sample in enumerate(samples):
        if sample.flags == (samples[place - 1].flags if place else SampleFlag.FOR_ITSELF):
            leaf.bits(1, 1)
        elif sample.flags in _COMMON_FLAGS:
            leaf.bits(_COMMON_FLAGS.index(sample.flags) << 1, 3)
        else:
            leaf.bits(int(sample.flags) << 3 | 3 << 1, 8)
        leaf.bits(sample.id >> 32, 16)
        if (closes and place == 0) or (opens and place == len(samples) - 1):
            continue
        leaf.bits(sample.id, 32)
        if place:
            pace = leaf.step(sample.time_ns, samples[place - 1].time_ns, pace)
        else:
            leaf.time(sample.time_ns)


def _edge(leaf: _Bits, packets: Sequence[tuple[int, int]]) -> None:
    leaf.number(len(packets))
    if packets:
        times, pace = sorted(time_ns for _, time_ns in packets), 60
        leaf.time(times[0])
        leaf.short_ids(short_id for short_id, _ in packets)
        for earlier, later in pairwise(times):
            pace = leaf.step(earlier, later, pace)


def _group(leaf: _Bits, group: Slot, next_slot: int) -> None:
    leaf.bits(group.slot == next_slot, 1)
    if group.slot != next_slot:
        near = -1 <= group.slot <= 5
        leaf.bits(group.slot + 1 if near else 7, 3)
        if not near:
            leaf.bits(group.slot - SLOT_INCOMPLETE, 5)
    leaf.number(len(group.ids) - 1)
    if len(group.ids) <= 2:
        leaf.short_ids(group.ids)
        return
    order = 32 - len(group.ids).bit_length()
    for lower, higher in pairwise([0, *sorted(group.ids)]):
        leaf.unary(higher - lower >> order)
        leaf.bits(higher - lower, order)


def body(receipts: PathReceipts, base_us: int) -> bytes:
    leaf = _Bits(base_us)
    if receipts.aggregates:
        leaf.number(len(receipts.aggregates) - 1)
        for aggregate in receipts.aggregates:
            _aggregate(leaf, aggregate)
    if receipts.samples:
        _samples(leaf, receipts)
    if receipts.thinned or receipts.head or receipts.tail:
        leaf.number(len(receipts.thinned))
        for span, packets in zip_longest(receipts.thinned, receipts.untimed):
            leaf.span(*span)
            leaf.number(packets or 0, 2)
        _edge(leaf, receipts.head)
        _edge(leaf, receipts.tail)
    if receipts.ticks or receipts.doubts:
        for tick_ns, of_tick in groupby(receipts.ticks, key=lambda each: each.tick_ns):
            groups, next_slot = list(of_tick), -1
            leaf.number(len(groups))
            leaf.signed(tick_ns // SECOND_NS - base_us // 10**6, 3)
            for group in groups:
                _group(leaf, group, next_slot)
                next_slot = group.slot + 1
        leaf.number(0)
        leaf.number(len(receipts.doubts))
        for start_ns, end_ns, cause in receipts.doubts:
            leaf.bits(cause, 8)
            leaf.span(start_ns, end_ns)
    return bytes(leaf)
