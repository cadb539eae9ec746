"""Liars that run honest agents, and meddle with the packets that are likely to be markers."""

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.liars.forgery import decisions, listed
from vpm.lab.liars.scene import TRANSIT_NS, Conduct, Domain, merged
from vpm.lab.liars.times import worst
from vpm.lab.sim import MS, SECOND, Stream
from vpm.lab.sim.cheat import NEVER
from vpm.protocol.facts import LANES, WINDOW_CLOSES_NS, WINDOW_OPENS_NS
from vpm.protocol.records import Array
from vpm.verify.delay.listed import MARKER

# A window's highest id is among this many times its share of the ids, in all but e**-5 of cases.
THOROUGH = 5.0


def _likely(domain: Domain, period: tuple[int, int], per_window: float) -> Array:
    """Which packets of `left` have ids that a lane sees this often in a window, and could be
    markers for the period."""
    entered = domain.entered
    rate_pps = len(entered) * SECOND / int(np.ptp(entered.time_ns))
    window = domain.ingress.markers == "window"
    share = min(1.0, per_window * LANES / rate_pps) if window else 1 / 1024
    arrivals = domain.left.time_ns - domain.delays_ns
    due = (arrivals >= period[0] + WINDOW_OPENS_NS * window) & (
        arrivals < period[1] + WINDOW_CLOSES_NS
    )
    return np.asarray(due & (domain.left.digest >> 16 >= round(2**48 * (1 - share))))


def drops_markers(rng: Generator, domain: Domain, seconds: float) -> Conduct:
    return Conduct(left=domain.left.keep(~_likely(domain, worst(domain, seconds), THOROUGH)))


def drops_some_markers(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Drops this share of the likely markers, all through the congestion."""
    chosen = _likely(domain, domain.congested, THOROUGH)
    return Conduct(left=domain.left.keep(~chosen | (rng.random(len(chosen)) * 100 >= percent)))


def delays_markers(rng: Generator, domain: Domain, ms: float) -> Conduct:
    held = _likely(domain, domain.congested, THOROUGH)
    return Conduct(left=domain.left.at(domain.left.time_ns + held * round(ms * MS)))


def _crafted(rng: Generator, domain: Domain, period: tuple[int, int], lanes: int) -> Stream:
    """A packet a second for each lane, with an id in the top millionth. Finding one under a known
    key takes 64 million hashes."""
    moments = np.arange(period[0] + WINDOW_OPENS_NS, period[1] + WINDOW_CLOSES_NS, SECOND * 9 // 10)
    count = len(moments) * lanes
    records = np.repeat(domain.entered.records[:1], count)
    records["time_ns"] = np.repeat(moments, lanes) + np.tile(np.arange(lanes), len(moments)) * 1000
    ids = 2**48 - LANES * rng.integers(1, 1 << 22, count) + np.tile(np.arange(lanes), len(moments))
    records["digest"] = ids.astype("u8") << 16
    return Stream(records, len(domain.entered) + np.arange(count))


def injects_markers(rng: Generator, domain: Domain, seconds: float) -> Conduct:
    """Adds markers that only its egress sees, so that its two HOPs share no samples."""
    crafted = _crafted(rng, domain, worst(domain, seconds), LANES)
    return Conduct(left=merged([domain.left, crafted]))


def chooses_markers(rng: Generator, domain: Domain, lanes: float) -> Conduct:
    """Has markers sent from upstream, so that it knows the samples as they arrive."""
    end_ns = int(domain.entered.time_ns[-1]) - WINDOW_CLOSES_NS
    crafted = _crafted(rng, domain, (domain.congested[0], end_ns), round(lanes))
    entered = merged([domain.entered, crafted])
    ingress = domain.report_in(entered)
    samples = listed(ingress)
    markers, _ = decisions(ingress, samples)
    foreseen = np.isin(samples["id"][markers], crafted.digest >> 16) & (markers >= 0)
    favoured = samples["id"][foreseen & (samples["flags"] & MARKER == 0)]
    known_ns = np.where(np.isin(entered.digest >> 16, favoured), 0, NEVER)
    left = merged([domain.left, crafted.shift(TRANSIT_NS)])
    return Conduct(ingress, entered=entered, left=sim.pull_forward(entered, left, known_ns))
