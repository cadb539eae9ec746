"""What receipts weigh: the bytes that a HOP signs, stores and serves, for each packet.

A figure is over a minute from the middle of a longer run. A run's start lacks the packets that
still wait for a marker, and its end has them all at once.
"""

from typing import NamedTuple

import numpy as np

from vpm.lab.bench import mix, paths, recorded
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.recorded import Load, Recording, Run, Tuning
from vpm.lab.bench.results import Section, Target
from vpm.lab.sim import SECOND, START_NS

SLOW_MIX, FAST_MIX = Target("at most", 1.25, 0.6), Target("at most", 0.7, 0.3)
ONE_PATH = Target("at most", 0.25, 0.1)
# The paper's 0.1%, of 400-byte packets.
THOUSANDTH = Target("at most", 0.4)

FRUGAL = {"tick_ns": 60 * SECOND, "tick_window_ns": SECOND // 10, "sample_rate": 0.0005}
SEED = 7
_WARM_UP_S, _SPARE_S = 15, 22


class _Case(NamedTuple):
    name: str
    target: Target | None
    tuning: Tuning | None = None


def steady_bytes(load: Load | Recording, run: Run, seconds: int) -> float:
    """For each packet, in the batches of so many seconds after the warm-up."""
    starts, sizes = np.array(run.batches).T
    start_ns = starts[starts >= START_NS + _WARM_UP_S * SECOND].min()
    end_ns = starts[starts >= start_ns + seconds * SECOND].min()
    if isinstance(load, Recording):
        packets = np.diff(np.searchsorted(load.records["time_ns"], [start_ns, end_ns]))[0]
    else:
        packets = load.rate_pps * (end_ns - start_ns) / SECOND
    return float(sizes[(starts >= start_ns) & (starts < end_ns)].sum() / packets)


def _weigh(bench: Bench, section: Section, load: Load | Recording, *cases: _Case) -> None:
    sent = recorded.sent(load)
    for name, target, tuning in cases:
        run = recorded.observe(load, bench.folder(), tuning=tuning)
        each = steady_bytes(load, run, load.seconds - _SPARE_S)
        section.add(f"{name}: signed bytes a packet", "bytes", [each], target)
        section.add(f"{name}: with its start and end", "bytes", [run.signed_bytes / run.packets])
        section.add(f"{name}: user-space CPU a packet", "ns", [run.cpu_ns / run.packets])
        section.check_counts(name, recorded.counted(run), sent)


def run(bench: Bench, section: Section) -> None:
    seconds, kpps = bench.size((60 + _SPARE_S, 1000), quick=(10 + _SPARE_S, 10))

    def of_mix(rate: int) -> Recording:
        return Recording(mix.records(seconds, rate * kpps, seed=SEED), seconds)

    def named(rate: int) -> str:
        return f"at {rate * kpps / 1000:,g} kpps"

    _weigh(bench, section, of_mix(30), _Case(f"the mix {named(30)}", SLOW_MIX))
    _weigh(
        bench,
        section,
        of_mix(300),
        _Case(f"the mix {named(300)}", FAST_MIX),
        _Case("the same with frugal settings", THOUSANDTH, FRUGAL),
    )
    for rate, length in (100, seconds), (1000, 10 + _SPARE_S):
        load = Load(paths.anywhere(1), rate * kpps, length)
        _weigh(bench, section, load, _Case(f"1 path {named(rate)}", ONE_PATH))
