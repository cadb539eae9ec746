"""The verifier's speed and memory, on the signed stores of a domain's two HOPs."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vpm.lab.bench import paths, recorded, usage
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.recorded import Load
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.usage import MB, alone
from vpm.lab.bench.userspace import TENFOLD
from vpm.store import open_source
from vpm.verify import verify
from vpm.verify.findings import Segment

REAL_TIME = Target("at least", 1000, 10_000)
STREAMS = Target("at most", 1.25)


@dataclass(frozen=True)
class Verified:
    segment: Segment
    cpu_s: float
    peak_bytes: int


def timed_verify(stores: list[Path]) -> Verified:
    """From opening the stores to the findings, signatures included."""
    usage.forget_peak()
    began = time.process_time()
    [segment] = verify([open_source(store) for store in stores]).segments
    return Verified(segment, time.process_time() - began, usage.peak_bytes())


def run(bench: Bench, section: Section) -> None:
    rate_pps, short_s = bench.size((100_000, 120), quick=(5000, 10))
    few = bench.many_paths // 100
    loads = {
        "1 path": Load(paths.anywhere(1), rate_pps, short_s),
        "ten times the period": Load(paths.anywhere(1), rate_pps, 10 * short_s),
        f"{few:,} paths": Load(paths.anywhere(few), rate_pps, short_s),
        f"{10 * few:,} paths": Load(paths.anywhere(10 * few), rate_pps, short_s),
    }
    made = [recorded.observe(load, bench.folder(), hops=2) for load in loads.values()]
    rounds = [
        [alone(timed_verify, each.stores) for each in made] for _ in range(bench.size(3, quick=1))
    ]
    cpu_s = np.array([[each.cpu_s for each in row] for row in rounds]).T
    peak = np.array([[each.peak_bytes / MB for each in row] for row in rounds]).T
    for index, (name, load) in enumerate(loads.items()):
        label = f"{name if index > 1 else '1 path'} at {rate_pps // 1000} kpps for {load.seconds} s"
        speed = load.seconds / cpu_s[index]
        section.add(f"{label}: against real time", "x", speed, REAL_TIME if index == 1 else None)
        section.add(f"{label}: peak resident", "MB", peak[index])
        found = {(row[index].segment.packets, row[index].segment.lost) for row in rounds}
        truth = made[index].packets, made[index].lost
        told = " or ".join(f"{lost:,} of {packets:,}" for packets, lost in found)
        section.check(
            label, found == {truth}, f"{truth[1]:,} of {truth[0]:,} lost; VPM says {told}"
        )
    section.add("CPU for ten times the period", "x", cpu_s[1] / cpu_s[0], TENFOLD)
    section.add("CPU for ten times the paths", "x", cpu_s[3] / cpu_s[2], TENFOLD)
    section.add("memory for ten times the period", "x", peak[1] / peak[0], STREAMS)
