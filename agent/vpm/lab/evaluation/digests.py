"""Whether real packets hash evenly, and whether asking for 1% of them gives 1%."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import erfc, sqrt

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.evaluation.captures import BOB, SIPHASH, Capture
from vpm.lab.evaluation.plan import RULES, Plan
from vpm.lab.evaluation.table import Row
from vpm.lab.sim import SECOND, START_NS, Stream
from vpm.protocol.batch import Hop, MarkerRule
from vpm.protocol.columns import decode_columns
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array

FUNCTIONS = (SIPHASH, BOB)
AS_CAPTURED, ONE_PATH = "as captured", "one busy path"
ONE_PATH_PPS = 10_000
MAX_KEYS = 100
# A packet at the very end of the traffic has no marker after it.
_TAIL_NS = SECOND // 2
_BUCKETS = 64
# Longer silences are shortened to this. No marker is looked for so far ahead.
_SILENCE_NS = 2 * SECOND


def _keys(captures: Sequence[Capture], plan: Plan, rng: Generator) -> list[bytes]:
    packets = sum(capture.packets for capture in captures)
    return [rng.bytes(16) for _ in range(min(max(plan.digests // packets, 1), MAX_KEYS))]


def evenness(values: Array) -> float:
    """The p-value of a chi-squared test on buckets 0 to 63, by Wilson and Hilferty's formula."""
    expected, freedom = len(values) / _BUCKETS, _BUCKETS - 1
    counts = np.bincount(values.astype(int), minlength=_BUCKETS)
    statistic = float(((counts - expected) ** 2).sum() / expected)
    variance = 2 / (9 * freedom)
    return erfc(((statistic / freedom) ** (1 / 3) - 1 + variance) / sqrt(2 * variance)) / 2


def uniformity(captures: Sequence[Capture], plan: Plan, rng: Generator) -> Iterator[Row]:
    """Over distinct digests, since byte-identical packets hash alike under any function."""
    for function, (number, key) in product(FUNCTIONS, enumerate(_keys(captures, plan, rng))):
        digests = np.concatenate([capture.records(function, key)["digest"] for capture in captures])
        distinct = np.unique(digests)
        yield {
            "function": function,
            "key": number,
            "packets": len(digests),
            "distinct": len(distinct),
            "top_bits_p": evenness(distinct >> 58),
            "lane_bits_p": evenness(distinct >> 16 & _BUCKETS - 1),
        }


def rates(captures: Sequence[Capture], plan: Plan, rng: Generator) -> Iterator[Row]:
    """The captures one after another: with their own paths and gaps, then as one busy path."""
    keys = _keys(captures, plan, rng)
    for function in FUNCTIONS:
        counts: dict[tuple[str, MarkerRule, float], list[int]] = {}
        for number, key in enumerate(keys):
            records = np.concatenate(
                [Stream.of(capture.records(function, key)).records for capture in captures]
            )
            busy = _as_one_path(records)
            layouts = [(ONE_PATH, busy, int(busy.time_ns[-1]) - _TAIL_NS)]
            # Sparse traffic costs a step for each second, so it gets fewer keys.
            if number % 10 == 0:
                sparse = _as_captured(records)
                layouts.append((AS_CAPTURED, sparse, int(sparse.time_ns[-1]) + 1000))
            for (layout, stream, end_ns), rule, rate in product(layouts, RULES, plan.sample_rates):
                count = counts.setdefault((layout, rule, rate), [0, 0])
                count[0] += int(np.searchsorted(stream.time_ns, end_ns))
                count[1] += _samples(stream, Hop(hop_id=1, markers=rule, sample_rate=rate), end_ns)
        for (layout, rule, rate), (packets, samples) in counts.items():
            yield {
                "function": function,
                "layout": layout,
                "rule": rule,
                "sample_rate": rate,
                "packets": packets,
                "samples": samples,
            }


def _as_one_path(records: Array) -> Stream:
    """A small capture is played more slowly, so that it outlasts the wait for a marker."""
    gap_ns = max(SECOND // ONE_PATH_PPS, 3 * _TAIL_NS // len(records))
    records = records.copy()
    records["src"], records["dst"] = sim.path_codes(np.zeros(1))
    records["time_ns"] = START_NS + np.arange(len(records)) * gap_ns
    return Stream.of(records)


def _as_captured(records: Array) -> Stream:
    records = records.copy()
    gaps_ns = np.diff(records["time_ns"], prepend=records["time_ns"][0])
    gaps_ns[(gaps_ns < 0) | (gaps_ns > _SILENCE_NS)] = _SILENCE_NS
    records["time_ns"] = START_NS + gaps_ns.cumsum()
    return Stream.of(records)


def _samples(stream: Stream, hop: Hop, end_ns: int) -> int:
    count = 0
    for batch in sim.observe(stream, hop).batches():
        listed = decode_columns(batch.leaves, batch.header).samples
        chosen = listed["flags"] & int(SampleFlag.MARKER) == 0
        count += int(np.count_nonzero(chosen & (listed["time_ns"] < end_ns)))
    return count
