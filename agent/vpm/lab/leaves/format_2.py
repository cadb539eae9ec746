"""The body of a format 2 leaf, written as docs/reference/receipts.md reads."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise, zip_longest

from vpm.protocol.batch import Header
from vpm.protocol.facts import LANES, SECOND_NS, SKETCH_BUCKETS, SLOT_INCOMPLETE, TAG_LIMIT
from vpm.protocol.receipts import Aggregate, AggregateFlag, End, PathReceipts, SampleFlag, Slot

_SHORT = 2**32
_IN_FULL = 64
_AT_TICK = End.FORCED.value | AggregateFlag.AT_TICK.value
# By an aggregate's flags, and whether another follows.
_KINDS = {(_AT_TICK, False): 0, (End.IDLE.value, False): 1, (_AT_TICK, True): 2}
_NO_TOP = 32
_ALONE = SampleFlag.FOR_ITSELF.value | _NO_TOP
_LIKELY_FLAGS = _ALONE, SampleFlag.MARKER.value, SampleFlag.FIRM.value


def _folded(value: int) -> int:
    return value * 2 if value >= 0 else -value * 2 - 1


class _Bits:
    def __init__(self, header: Header) -> None:
        self.base_us, period_us = header.start_ns // 1000, header.hop.tick_ns // 1000
        self.tick_us = (self.base_us + 5_000_000) // period_us * period_us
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
        self.number(_folded(value), order)

    def choice(self, value: int, highest: int) -> None:
        self._fields.append("0" * value + "1" * (value < highest))

    def small(self, value: int, order: int) -> None:
        usual = 0 <= value >> order < 8
        self.choice(value >> order if usual else 8, 8)
        if usual:
            self.bits(value, order)
        else:
            self.signed(value, order)

    def time(self, time_ns: int) -> None:
        offset = time_ns // 1000 - self.base_us
        usual = 0 <= offset + 10_500_000 < 2**24 - 1
        self.bits(offset + 10_500_000 if usual else 2**24 - 1, 24)
        if not usual:
            self.signed(offset, 24)

    def step(self, value: int, pace: int) -> int:
        """Returns the next pace."""
        self.number(value, pace // 4)
        return pace - pace // 4 + int(value).bit_length()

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
            leaf.small(_folded(count - packets // 16), ((packets // 16).bit_length() + 1) // 2)
        elif any(rest[bucket:]):
            leaf.unary(count)


def _aggregate(leaf: _Bits, aggregate: Aggregate, directed: bool, more: bool) -> None:
    rest, tagged = _rest_of_sketch(aggregate), directed and aggregate.packets > 2
    if tagged and aggregate.first % _SHORT >= TAG_LIMIT:
        rest = None
    in_full = rest is None
    flags = int(aggregate.end) | int(aggregate.flags) | _IN_FULL * in_full
    kind = _KINDS.get((flags, more), 3)
    leaf.choice(kind, 3)
    if kind == 3:
        leaf.bits(flags, 7)
        leaf.bits(more, 1)
    leaf.number(aggregate.packets - (not in_full), 2)
    reference_us = leaf.tick_us if aggregate.flags & AggregateFlag.AT_TICK else leaf.base_us
    leaf.small(reference_us - aggregate.last_ns // 1000, 20)
    leaf.bits(aggregate.last, 32)
    if in_full or aggregate.packets > 1:
        order = min(16 + int(aggregate.packets).bit_length(), 22)
        leaf.number(aggregate.last_ns // 1000 - aggregate.first_ns // 1000, order)
        leaf.bits(aggregate.first, 12 if tagged and not in_full else 32)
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
    flags = [int(sample.flags) | _NO_TOP * (sample.id < _SHORT) for sample in samples]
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
        leaf.bits(closes and flags == [_ALONE], 1)
        if closes and flags == [_ALONE]:
            return
    leaf.number(len(samples) - 1)
    if aggregates:
        leaf.bits(closes | opens << 1, 2)
    size = min(len(samples).bit_length(), 12)
    paces, top_pace = {0: 4 * (21 - size), _NO_TOP: 4 * (16 - size)}, 48
    for place, (sample, own, before) in enumerate(
        zip(samples, flags, [_ALONE, *flags], strict=False)
    ):
        likely = _LIKELY_FLAGS if before == _ALONE else _LIKELY_FLAGS[::-1]
        leaf.choice(likely.index(own) if own in likely else 3, 3)
        if own not in likely:
            leaf.bits(own, 6)
        if own & _NO_TOP:
            pass
        elif sample.marker:
            top_pace = leaf.step(0xFFFF - (sample.id >> 32), top_pace)
        else:
            leaf.bits(sample.id >> 32, 16)
        if (closes and place == 0) or (opens and place == len(samples) - 1):
            continue
        leaf.bits(sample.id, 32)
        if place:
            back = samples[place - 1].time_ns // 1000 - sample.time_ns // 1000
            paces[own & _NO_TOP] = leaf.step(back, paces[own & _NO_TOP])
        else:
            leaf.time(sample.time_ns)


def _edge(leaf: _Bits, packets: Sequence[tuple[int, int]]) -> None:
    leaf.number(len(packets))
    if packets:
        times, pace = sorted(time_ns for _, time_ns in packets), 60
        leaf.time(times[0])
        leaf.short_ids(short_id for short_id, _ in packets)
        for earlier, later in pairwise(times):
            pace = leaf.step(later // 1000 - earlier // 1000, pace)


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


def body(receipts: PathReceipts, header: Header) -> bytes:
    leaf = _Bits(header)
    for place, aggregate in enumerate(receipts.aggregates, 1):
        _aggregate(leaf, aggregate, bool(receipts.direction), place < len(receipts.aggregates))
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
            leaf.signed(tick_ns // SECOND_NS - leaf.tick_us // 10**6, 0)
            for group in groups:
                _group(leaf, group, next_slot)
                next_slot = group.slot + 1
        leaf.number(0)
        leaf.number(len(receipts.doubts))
        for start_ns, end_ns, cause in receipts.doubts:
            leaf.bits(cause, 8)
            leaf.span(start_ns, end_ns)
    return bytes(leaf)
