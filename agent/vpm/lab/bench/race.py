"""Like routers side by side, each with another monitor, and what each monitor adds to a packet.

The generator sends the same burst through each in turn, a few milliseconds apart, so that all meet
the same state of the machine. A monitor's cost is the median extra time of its bursts, softirqs
included, plus the CPU time of its processes.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vpm.lab.bench import mix
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import BURST_FRAMES, WireGenerator
from vpm.lab.bench.peers import Softflowd
from vpm.lab.bench.results import Section
from vpm.lab.bench.router import Router
from vpm.lab.bench.usage import cpu_ns
from vpm.lab.netns import Lab
from vpm.protocol.records import Array

MODES = {"xdp": "XDP", "tap": "the tap"}

# Longer than a path waits for a marker or is remembered, so that each lap finds it gone.
LAP_S = 20
# One tick and two batches, whenever it starts.
RUN_S = 10


@dataclass(frozen=True)
class Costs:
    """Nanoseconds a packet, with one figure for each run."""

    # Sending and forwarding, with nothing attached.
    bare: Array
    # What each router adds to that, and the CPU time of each group of processes.
    inline: dict[str, Array]
    user: dict[str, Array]
    rate_pps: float

    def added(self, arm: str) -> Array:
        return np.asarray(self.inline[arm] + self.user.get(arm, 0))

    def cheaper_mode(self) -> str:
        return min(MODES, key=lambda mode: float(np.median(self.added(mode))))


class Race:
    def __init__(
        self, bench: Bench, lab: Lab, arms: Sequence[str], paths: int, lap_s: int = LAP_S
    ) -> None:
        self._bench, self._rate_pps = bench, bench.size(40_000, quick=20_000)
        source = lab.node("source")
        self.routers = {arm: Router(source, arm) for arm in ("nothing", *arms)}
        schedule = mix.records(
            bench.size(lap_s, quick=1), self._rate_pps, paths=paths, westward=0.5
        )
        inlets = [router.inlets for router in self.routers.values()]
        self.generator = WireGenerator(source, inlets, schedule)

    def run(
        self, pids: Mapping[str, Sequence[int]], *, warm_s: float, run_s: float, runs: int
    ) -> Costs:
        def spent() -> Array:
            return np.array([sum(map(cpu_ns, group)) for group in pids.values()])

        bare, inline, user, packets = [], [], [], 0
        with pinned(self._bench.packet_cpu):
            self._rounds(warm_s)
            for _ in range(runs):
                before, times = spent(), self._rounds(run_s)
                user.append((spent() - before) / (len(times) * BURST_FRAMES))
                bare.append(np.median(times[:, 0]))
                # Against the bare router's burst of the same round, which cancels slow drifts.
                inline.append(np.median(times - times[:, :1], axis=0))
                packets += len(times) * BURST_FRAMES
        return Costs(
            np.array(bare),
            dict(zip(self.routers, np.transpose(inline), strict=True)),
            dict(zip(pids, np.transpose(user), strict=True)),
            packets / (runs * run_s),
        )

    def check_forwarding(self, section: Section, case: str) -> None:
        sent, delivered = self.generator.sent, {each.delivered() for each in self.routers.values()}
        told = " or ".join(f"{count:,}" for count in sorted(delivered))
        section.check(f"{case}: forwarding", delivered == {sent}, f"{told} of {sent:,} frames")

    def check_softflowd(self, section: Section, case: str, *peers: Softflowd) -> None:
        """It learns of the last packets only once a block of its buffer has filled."""
        seen, sent = min(peer.stop() for peer in peers), self.generator.sent
        enough = seen > self._bench.size(0.98, quick=0) * sent
        section.check(f"{case}: softflowd kept up", enough, f"{seen:,} of {sent:,} packets")

    def _rounds(self, seconds: float) -> Array:
        """Nanoseconds a packet, by round and router."""
        began, rounds = time.monotonic(), [self.generator.round()]
        while (elapsed := time.monotonic() - began) < seconds:
            # No sleep, after which the first router would find the CPU cold.
            if len(rounds) * BURST_FRAMES <= elapsed * self._rate_pps:
                rounds.append(self.generator.round())
        return np.asarray(np.sum(rounds, axis=2) / BURST_FRAMES)
