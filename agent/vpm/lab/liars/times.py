"""Lies about when packets passed, and ways to say nothing of a bad period."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.liars.scene import TRANSIT_NS, Conduct, Domain
from vpm.lab.sim import MS, SECOND
from vpm.protocol.batch import MemorySource


def early_egress(rng: Generator, domain: Domain, ms: float) -> Conduct:
    """Takes up to this much off each packet's wait in the queue."""
    saved_ns = np.clip(domain.delays_ns - TRANSIT_NS, 0, round(ms * MS))
    return Conduct(egress=domain.report_out(domain.left.at(domain.left.time_ns - saved_ns)))


def late_ingress(rng: Generator, domain: Domain, ms: float) -> Conduct:
    return Conduct(ingress=domain.report_in(domain.entered.shift(round(ms * MS))))


def own_max_diff(rng: Generator, domain: Domain, ms: float) -> Conduct:
    """Reports early times, and a MaxDiff that allows for them."""
    lax = domain.retuned(max_diff_ns=domain.egress.max_diff_ns + round(ms * MS))
    return early_egress(rng, lax, ms)


def pulls_forward(rng: Generator, domain: Domain, _: float) -> Conduct:
    return Conduct(left=sim.queue_cheat(domain.entered, domain.left, domain.ingress))


def worst(domain: Domain, seconds: float) -> tuple[int, int]:
    """The first part of the congestion."""
    return domain.congested[0], domain.congested[0] + round(seconds * SECOND)


def declares_gap(rng: Generator, domain: Domain, seconds: float) -> Conduct:
    return Conduct(egress=domain.report_out(gaps=[worst(domain, seconds)]))


def withholds(rng: Generator, domain: Domain, seconds: float) -> Conduct:
    source, (start_ns, end_ns) = domain.honest[1], worst(domain, seconds)
    kept = [
        batch
        for batch in source.held
        if batch.header.end_ns <= start_ns or batch.header.start_ns >= end_ns
    ]
    return Conduct(egress=MemorySource(source.name, kept))


def other_rule(rng: Generator, domain: Domain, ms: float) -> Conduct:
    """Reports early times under a marker rule that its neighbours do not use."""
    apart = domain.retuned(markers="threshold")
    return replace(early_egress(rng, apart, ms), ingress=apart.report_in())
