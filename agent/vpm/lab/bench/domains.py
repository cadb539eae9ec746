"""Signed stores of one domain's HOPs, made from the mix, with the truth about them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS, Traffic
from vpm.lab.sim.hops import QUIET_NS
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import Array, Direction, Event, FixedLengths, Packets, Watermark
from vpm.store import StoreWriter
from vpm.verify.findings import Findings

LOSS = 0.001
# The share of the paths whose flows are spread over all the entrances, and likewise the exits.
SPLIT = 0.3
# Odd, so that it gives each lap other digests.
_LAP_KEY = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Domain:
    stores: list[Path]
    seconds: int
    packets: int
    lost: int


def totals(findings: Findings) -> tuple[int, int]:
    [total] = findings.domains
    return total.packets, total.lost


def traffic(seconds: int, rate_pps: int, paths: int) -> Traffic:
    """The mix, in both directions."""
    rng = np.random.default_rng(0)
    return sim.mix(rng, seconds, rate_pps, paths=paths, bursts=0.1, ipv6=0.2, reverse=0.4)


def even(seconds: int, rate_pps: int, paths: int) -> Traffic:
    """One direction, spread evenly over its paths."""
    stream = sim.generate(np.random.default_rng(0), seconds, rate_pps, paths=paths)
    nothing = np.zeros(len(stream), "i8")
    return Traffic(stream, nothing, nothing, nothing.astype(bool))


def crossed(folder: Path, mix: Traffic, seconds: int, hops: int, laps: int = 1) -> Domain:
    """Half of the HOPs are on each side, and a route takes from 8 to 30 ms. The traffic, which
    lasts these seconds, comes `laps` times in a row."""
    rng, stream, ids = np.random.default_rng(1), mix.stream, range(1, hops + 1)
    near, far = (sim.share(rng, mix, side, SPLIT) for side in (ids[: hops // 2], ids[hops // 2 :]))
    entrance, exit = np.where(mix.reverse, far, near), np.where(mix.reverse, near, far)
    routes_ns = rng.integers(8 * MS, 30 * MS, (hops + 1, hops + 1))
    left_ns = stream.time_ns + routes_ns[entrance, exit] + rng.integers(MS, size=len(stream))
    lost = rng.random(len(stream)) < LOSS
    stores = [folder / f"hop{hop_id}" for hop_id in ids]
    for hop_id, store in zip(ids, stores, strict=True):
        leaving = stream.keep((exit == hop_id) & ~lost)
        seen = {
            Direction.IN: stream.keep(entrance == hop_id).records,
            Direction.OUT: leaving.at(left_ns[leaving.serial]).records,
        }
        others = tuple(other for other in ids if other != hop_id)
        # With two, all must cross, so that even a path that lost every packet is counted.
        hop = Hop(
            hop_id=hop_id,
            domain="X",
            tick_ns=DEFAULT_TICK_NS,
            siblings=others,
            inner_hop=others[0] if hops == 2 else None,
        )
        _record(store, hop, seen, seconds, laps)
    return Domain(stores, seconds * laps, len(stream) * laps, int(lost.sum()) * laps)


def _record(store: Path, hop: Hop, seen: dict[Direction, Array], seconds: int, laps: int) -> None:
    pipeline, marks = Pipeline(hop, FixedLengths()), START_NS + SECOND * np.arange(1, seconds + 1)
    parts = {
        way: np.split(records, records["time_ns"].searchsorted(marks[:-1]))
        for way, records in seen.items()
    }
    with StoreWriter(store, hop.hop_id) as writer:

        def feed(event: Event) -> None:
            writer.extend(pipeline.feed(event))

        feed(Watermark(START_NS - QUIET_NS))
        for lap in range(laps):
            for second, mark_ns in enumerate(marks.tolist()):
                for way, each in parts.items():
                    records = each[second].view("u8").copy().view(each[second].dtype)
                    records["time_ns"] += lap * seconds * SECOND
                    records["digest"] ^= np.uint64(lap * _LAP_KEY % 2**64)
                    feed(Packets(way, records))
                feed(Watermark(mark_ns + lap * seconds * SECOND))
        feed(Watermark(START_NS + laps * seconds * SECOND + QUIET_NS))
        writer.extend(pipeline.close())
