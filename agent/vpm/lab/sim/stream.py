"""Packets as one point of a network sees them, and the truth between two such points."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from vpm.protocol.records import RECORD, Array

MS = 10**6
SECOND = 10**9
START_NS = 1_700_000_000 * SECOND

_SOURCES = 198 << 24 | 18 << 16
_DESTINATIONS = 198 << 24 | 19 << 16
MAX_PATHS = 256 * 256


@dataclass(frozen=True)
class Stream:
    """RECORDs in time order. A packet keeps its `serial` throughout, and a copy has its own."""

    records: Array
    serial: Array

    @classmethod
    def of(cls, records: Array) -> Self:
        ordered = records.take(np.argsort(records["time_ns"], kind="stable"))
        return cls(ordered, np.arange(len(records)))

    def __len__(self) -> int:
        return len(self.records)

    @property
    def time_ns(self) -> Array:
        return self.records["time_ns"]

    @property
    def digest(self) -> Array:
        return self.records["digest"]

    def keep(self, mask: Array) -> "Stream":
        return Stream(self.records.compress(mask), self.serial[mask])

    def at(self, time_ns: Array) -> "Stream":
        """The same packets at other times, put in order again."""
        if (time_ns[1:] >= time_ns[:-1]).all():
            # As plain words, since NumPy copies a structured array field by field.
            records = np.ascontiguousarray(self.records).view("u8").copy().view(RECORD)
            records["time_ns"] = time_ns
            return Stream(records, self.serial)
        order = np.argsort(time_ns, kind="stable")
        records = self.records.take(order)
        records["time_ns"] = time_ns[order]
        return Stream(records, self.serial[order])

    def shift(self, offset_ns: int) -> "Stream":
        """After a constant delay, or as read by a clock that is this far ahead."""
        return self.at(self.time_ns + offset_ns)

    def places_in(self, earlier: "Stream") -> Array:
        """Where each of these packets stands in a stream that holds them all."""
        places = np.zeros(earlier.serial.max(initial=0) + 1, "i8")
        places[earlier.serial] = np.arange(len(earlier))
        return places[self.serial]


def path_codes(path: Array) -> tuple[Array, Array]:
    """Path n runs from 198.18.(n // 256).0/24 to 198.19.(n % 256).0/24."""
    number, length = np.asarray(path, "u8"), np.uint64(24 << 56)
    return length | _SOURCES | number // 256 << 8, length | _DESTINATIONS | number % 256 << 8


def generate(
    rng: Generator,
    seconds: float,
    rate_pps: float = 100_000,
    *,
    paths: int = 1,
    skew: float = 0.0,
    duplicates: float = 0.0,
    duplicate_gap_ns: int = MS,
    start_ns: int = START_NS,
) -> Stream:
    """Poisson arrivals with uniform digests, `rate_pps` over all paths together.

    Path n's share goes as 1 / (n + 1) ** skew. A `duplicates` share of the packets are
    byte-identical to one about `duplicate_gap_ns` before.
    """
    if not 1 <= paths <= MAX_PATHS:
        raise ValueError(f"paths must be from 1 to {MAX_PATHS}")
    count = round(seconds * rate_pps)
    arrivals = np.cumsum(rng.standard_exponential(count + 1))
    records = np.empty(count, RECORD)
    records["time_ns"] = start_ns + (arrivals[:-1] * (seconds * SECOND / arrivals[-1])).astype("i8")
    records["digest"] = rng.integers(1 << 16, 1 << 64, count, "u8")
    weights = np.arange(1, paths + 1) ** -float(skew)
    path = rng.choice(paths, count, p=weights / weights.sum()) if paths > 1 else np.zeros(1)
    records["src"], records["dst"] = path_codes(path)
    if duplicates and count:
        is_copy = rng.random(count) < duplicates
        is_copy[0] = False
        copies, originals = np.flatnonzero(is_copy), np.flatnonzero(~is_copy)
        wanted_ns = records["time_ns"][copies] - rng.integers(1, 2 * duplicate_gap_ns, len(copies))
        nearest = np.searchsorted(records["time_ns"][originals], wanted_ns) - 1
        for field in "digest", "src", "dst":
            records[field][copies] = records[field][originals[nearest.clip(0)]]
    return Stream(records, np.arange(count))


@dataclass(frozen=True)
class Truth:
    packets: int
    lost: int
    # Of every packet that was delivered, rising.
    delays_ms: Array

    def quantile(self, share: float) -> float:
        rank = int(np.ceil(share * len(self.delays_ms)))
        return float(self.delays_ms[max(rank, 1) - 1])

    def share_over(self, delay_ms: float) -> float:
        return 1 - int(np.searchsorted(self.delays_ms, delay_ms, "right")) / len(self.delays_ms)


def truth(entered: Stream, left: Stream) -> Truth:
    """By serial numbers, so that it owes nothing to digests or to the protocol."""
    delays_ns = left.time_ns - entered.time_ns[left.places_in(entered)]
    return Truth(len(entered), len(entered) - len(left), np.sort(delays_ns) / MS)
