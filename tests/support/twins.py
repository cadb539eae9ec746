"""Plain twins of the fast loops. For the engine, a packet is (time in microseconds, id)."""

from collections import Counter

import numpy as np
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.receipts import decode
from vpm.protocol.records import RECORD, Direction, FixedLengths, Packets, Watermark

START_US = 1_700_000_000_000_000
IDS = 1 << 48
SOURCE, DESTINATION = 24 << 56 | 198 << 24 | 18 << 16, 24 << 56 | 198 << 24 | 19 << 16


def sample_function(packet, marker):
    x = packet ^ marker * 0x9E3779B97F4A7C15 % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x >> 32


def chosen(packet, marker, rate):
    return sample_function(packet, marker) >= 2**32 - round(rate * 2**32)


def algorithm_1(packets, rate):
    """The samples and the markers."""
    buffer, samples, markers = [], set(), set()
    for time, packet in packets:
        if packet >= IDS - IDS // 1024:
            samples |= {(t, q) for t, q in buffer if time - t <= 1e6 and chosen(q, packet, rate)}
            buffer = []
            markers.add((time, packet))
        else:
            buffer.append((time, packet))
    return samples, markers


def _window(packets, time):
    return [(t, q) for t, q in packets if time + 100_000 < t <= time + 1_100_000]


def window_rule(packets, rate):
    samples, markers = set(), set()
    lanes = [[(t, q) for t, q in packets if q % 64 == lane] for lane in range(64)]
    for time, packet in packets:
        window = _window(lanes[packet % 64], time) or _window(packets, time)
        marker = max(window, key=lambda each: each[1], default=None)
        if marker and chosen(packet, marker[1], rate):
            samples.add((time, packet))
            markers.add(marker)
    return samples, markers - samples


def is_firm(packets, time, packet, margin):
    """Whether the window gives the same marker when it is narrower or wider by the margin."""

    def marker(wider):
        window = [(t, q) for t, q in packets if 100_000 - wider < t - time <= 1_100_000 + wider]
        return max(window, key=lambda each: (each[1] % 64 == packet % 64, each[1]), default=None)

    return marker(-margin) == marker(margin)


def is_repeated(packets, time, packet):
    """Whether the three seconds around the packet's step hold its id twice."""
    second = (time + 200_000) // 10**6
    return sum(q == packet and abs(t // 10**6 - second) <= 1 for t, q in packets) > 1


def algorithm_2(packets, size):
    aggregates = []
    for _, packet in packets:
        if not aggregates or packet >= IDS - int(IDS * (1 / size)):
            aggregates.append([])
        aggregates[-1].append(packet)
    return aggregates


def records(packets, destination=DESTINATION):
    rows = [
        (packet << 16, (START_US + time) * 1000, SOURCE, destination) for time, packet in packets
    ]
    return np.array(rows, RECORD)


def run(hop, events, **options):
    """The batches of a pipeline that begins 3 s before time 0."""
    pipeline = Pipeline(hop, FixedLengths(), **options)
    batches = pipeline.feed(Watermark((START_US - 3_000_000) * 1000))
    for event in events:
        batches += pipeline.feed(event)
    return batches + pipeline.close()


def receipts(batches):
    return [decode(leaf, batch.header) for batch in batches for leaf in batch.leaves]


def in_chunks(all_records, rng, chunks):
    """Each chunk is shuffled, as records from several CPUs are."""
    for chunk in np.split(all_records, np.sort(rng.integers(0, len(all_records) + 1, chunks))):
        if len(chunk):
            yield Packets(Direction.IN, rng.permutation(chunk))
            yield Watermark(int(chunk["time_ns"][-1]))


def listed(batches):
    """The samples, and those listed only as markers."""
    found = [sample for each in receipts(batches) for sample in each.samples]
    return tuple(
        {(s.time_ns // 1000 - START_US, s.id) for s in found if s.marker == marker}
        for marker in (False, True)
    )


# The verifier's loops. A sample is (path, time in microseconds, id).
NONE, AMBIGUOUS = -1, -2


def match_samples(a, b, reach):
    """For each of `a`, its index in `b`, if each of the two is the other's only candidate."""

    def candidates(sample, among):
        path, time, packet = sample
        return [
            index
            for index, (p, t, q) in enumerate(among)
            if p == path and abs(t - time) <= reach
            if q % 2**32 == packet % 2**32 and (q == packet or min(q, packet) < 2**32)
        ]

    def partner(sample):
        found = candidates(sample, b)
        if not found:
            return NONE
        return found[0] if len(found) == len(candidates(b[found[0]], a)) == 1 else AMBIGUOUS

    return [partner(sample) for sample in a]


def find_marker(samples, index, rule):
    path, time, packet = samples[index]
    later = [(i, t - time, q) for i, (p, t, q) in enumerate(samples) if p == path and i > index]
    if rule == "threshold":
        return next((i for i, wait, q in later if wait <= 1e6 and q >= IDS - IDS // 1024), NONE)
    window = [(i, q) for i, wait, q in later if 100_000 < wait <= 1_100_000]
    lane = [(i, q) for i, q in window if q % 64 == packet % 64]
    return max(lane or window, key=lambda each: each[1], default=[NONE])[0]


def crossed(a, a_before, b, b_before):
    """The ids that are before the cut at A and after it at B, as few as can explain the windows."""
    more_before = Counter(a[:a_before]) - Counter(b[:b_before])
    fewer_after = Counter(b[b_before:]) - Counter(a[a_before:])
    return sorted((more_before & fewer_after).elements())


def has_intruder(own, other):
    """Whether the middle half of the stretch that both windows cover has an id of `own` alone."""
    shared = [index for index, packet in enumerate(own) if packet in other]
    quarter = (shared[-1] - shared[0]) // 4
    return any(packet not in other for packet in own[shared[0] + quarter : shared[-1] - quarter])
