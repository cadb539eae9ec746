"""Lies about which packets passed."""

import numpy as np
from numpy.random import Generator

from vpm.lab.liars.scene import TRANSIT_NS, Conduct, Domain, merged
from vpm.lab.sim import Stream
from vpm.protocol.records import Array


def _some(rng: Generator, among: Array, count: float, size: int) -> Array:
    chosen = np.zeros(size, bool)
    chosen[rng.choice(among, min(round(count), len(among)), replace=False)] = True
    return chosen


def revived(rng: Generator, domain: Domain, count: float) -> Stream:
    """Some of the dropped packets, each as late as the delivered ones around it."""
    stream = domain.entered.keep(_some(rng, domain.dropped, count, len(domain.entered)))
    arrivals = domain.left.time_ns - domain.delays_ns
    order = np.argsort(arrivals, kind="stable")
    near = order[np.searchsorted(arrivals[order], stream.time_ns).clip(max=len(order) - 1)]
    return stream.at(stream.time_ns + np.maximum(domain.delays_ns[near], TRANSIT_NS))


def _changed(rng: Generator, stream: Stream, chosen: Array | slice) -> Stream:
    records = stream.records.copy()
    records["digest"][chosen] = rng.integers(1 << 16, 1 << 64, len(records[chosen]), "u8")
    return Stream(records, stream.serial)


def claims_delivery(rng: Generator, domain: Domain, packets: float) -> Conduct:
    return Conduct(egress=domain.report_out(merged([domain.left, revived(rng, domain, packets)])))


def denies_receipt(rng: Generator, domain: Domain, packets: float) -> Conduct:
    denied = _some(rng, domain.dropped, packets, len(domain.entered))
    return Conduct(ingress=domain.report_in(domain.entered.keep(~denied)))


def colludes(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """N says that it received what X claims to have delivered."""
    story = merged([domain.left, revived(rng, domain, packets)])
    return Conduct(egress=domain.report_out(story), accomplice=story)


def colludes_twice(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """N also claims to have passed those packets on."""
    story = merged([domain.left, revived(rng, domain, packets)])
    return Conduct(egress=domain.report_out(story), accomplice=story, passed_on=True)


def sends_filler(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Sends a made-up packet in place of each of this many of the dropped ones."""
    lost = revived(rng, domain, len(domain.dropped) * percent / 100)
    return Conduct(left=merged([domain.left, _changed(rng, lost, slice(None))]))


def changes_packets(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """Changes packets, and reports them as they were."""
    chosen = _some(rng, np.arange(len(domain.left)), packets, len(domain.left))
    return Conduct(egress=domain.honest[1], left=_changed(rng, domain.left, chosen))
