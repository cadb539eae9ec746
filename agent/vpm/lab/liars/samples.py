"""Lies about samples. Each liar first runs honest agents, then edits what they list."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from vpm.lab.liars.forgery import decisions, in_order, listed, relist
from vpm.lab.liars.scene import TRANSIT_NS, Conduct, Domain
from vpm.lab.liars.times import worst
from vpm.lab.sim import MS, SECOND
from vpm.protocol.batch import MemorySource
from vpm.protocol.columns import SAMPLE
from vpm.protocol.engine import sample_threshold
from vpm.protocol.facts import LANES
from vpm.protocol.records import Array
from vpm.verify.delay.listed import FIRM, MARKER, REPEATED

SLOW_NS = 20 * MS


class _Listing(NamedTuple):
    """One HOP's samples, with what the liar knows of each."""

    source: MemorySource
    samples: Array
    # Meaningful at the egress only.
    delays_ns: Array
    # It is a sample, and no other sample's marker.
    spare: Array
    # A neighbour's rate covers it.
    checked: Array

    @property
    def slow(self) -> Array:
        return np.asarray(self.spare & (self.delays_ns > SLOW_NS))


def _listing(domain: Domain, side: int = 1) -> _Listing:
    source = domain.honest[side]
    samples = listed(source)
    near = np.searchsorted(domain.left.time_ns, samples["time_ns"]).clip(max=len(domain.left) - 1)
    markers, scores = decisions(source, samples)
    spare = samples["flags"] & MARKER == 0
    spare[markers[spare & (markers >= 0)]] = False
    checked = scores >= sample_threshold(domain.neighbour_rate)
    return _Listing(source, samples, domain.delays_ns[near], spare, checked)


def _pick(rng: Generator, among: Array, percent: float) -> Array:
    """At least one, so that the smallest lie is still a lie."""
    places, chosen = np.flatnonzero(among), np.zeros(len(among), bool)
    chosen[rng.permutation(places)[: max(1, round(len(places) * percent / 100))]] = True
    return chosen


def _without(own: _Listing, chosen: Array) -> MemorySource:
    return relist(own.source, own.samples[~chosen])


def omits_slow(rng: Generator, domain: Domain, percent: float) -> Conduct:
    own = _listing(domain)
    return Conduct(egress=_without(own, _pick(rng, own.slow, percent)))


def omits_infirm(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Leaves out only slow samples whose marker a link could have changed."""
    own = _listing(domain)
    infirm = own.samples["flags"] & FIRM == 0
    return Conduct(egress=_without(own, _pick(rng, own.slow & infirm, percent)))


def omits_unchecked(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Leaves out only slow samples that its neighbours' lower rate does not cover."""
    own = _listing(domain)
    return Conduct(egress=_without(own, _pick(rng, own.slow & ~own.checked, percent)))


def retimes_unchecked(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Gives false times for those, and takes care that each keeps its marker."""
    own = _listing(domain)
    chosen = _pick(rng, own.slow & ~own.checked, percent)
    markers, _ = decisions(own.source, own.samples)
    while True:
        moved = own.samples.copy()
        moved["time_ns"][chosen] -= (own.delays_ns[chosen] - TRANSIT_NS) // 1000 * 1000
        order = np.argsort(moved["time_ns"], kind="stable")
        found, _ = decisions(own.source, moved[order])
        changed = (order[found] != markers[order]) & (moved["flags"][order] & MARKER == 0)
        upset = np.concatenate([order[changed], order[found[changed]]])
        if not chosen[upset].any():
            return Conduct(egress=relist(own.source, moved))
        chosen[upset] = False


def _flags_slow(rng: Generator, domain: Domain, percent: float, flag: int) -> Conduct:
    own = _listing(domain)
    own.samples["flags"][_pick(rng, own.slow, percent)] = flag
    return Conduct(egress=relist(own.source, own.samples))


def flags_repeated(rng: Generator, domain: Domain, percent: float) -> Conduct:
    return _flags_slow(rng, domain, percent, REPEATED)


def flags_marker(rng: Generator, domain: Domain, percent: float) -> Conduct:
    return _flags_slow(rng, domain, percent, MARKER)


def lists_copies(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Lists each slow sample once more, so that neither entry can be matched."""
    own = _listing(domain)
    copies = own.samples[_pick(rng, own.slow, percent)]
    copies["flags"] = MARKER
    return Conduct(egress=relist(own.source, in_order([own.samples, copies])))


def undersamples(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Lists fewer samples than it declares, but all that a neighbour with a lower rate has."""
    own = _listing(domain)
    safe = own.spare & (~own.checked | (domain.neighbour_rate >= domain.egress.sample_rate))
    return Conduct(egress=_without(own, _pick(rng, safe, percent)))


def declares_thinned(rng: Generator, domain: Domain, seconds: float) -> Conduct:
    """Says that both of its HOPs gave up sampling."""
    start_ns, end_ns = worst(domain, seconds)
    sources = []
    for source in domain.honest:
        samples = listed(source)
        hidden = (samples["time_ns"] >= start_ns) & (samples["time_ns"] < end_ns)
        samples["flags"][hidden] = MARKER
        sources.append(relist(source, samples, [(start_ns, end_ns)]))
    return Conduct(ingress=sources[0], egress=sources[1])


def _with_invented(rng: Generator, domain: Domain, real: list[Array], count: int) -> Conduct:
    """Adds fast samples at each HOP, with ids that were tried until its own markers chose them."""
    tries = round(3 * count / domain.egress.sample_rate) + 500
    made = np.zeros(tries, SAMPLE)
    made["id"] = rng.integers(1, 1 << 40, tries)
    start_us, end_us = domain.entered.time_ns[[0, -1]] // 1000
    made["time_ns"] = np.sort(rng.integers(start_us, end_us - SECOND // 1000, tries)) * 1000
    later = made.copy()
    later["time_ns"] += TRANSIT_NS
    passed = np.ones(tries, bool)
    for source, kept, entries in zip(domain.honest, real, (made, later), strict=True):
        both = np.concatenate([entries, kept])
        order = np.argsort(both["time_ns"], kind="stable")
        both = both.take(order)
        markers, scores = decisions(source, both)
        in_lane = (order[markers] >= tries) & ((both["id"][markers] ^ both["id"]) % LANES == 0)
        passed &= (in_lane & (scores >= sample_threshold(domain.egress.sample_rate)))[order < tries]
    at = rng.permutation(np.flatnonzero(passed))[:count]
    ingress, egress = (
        relist(source, in_order([kept, entries[at]]))
        for source, kept, entries in zip(domain.honest, real, (made, later), strict=True)
    )
    return Conduct(ingress, egress)


def invents(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Adds this many fast samples for each hundred real ones. None is flagged firm."""
    count = round(len(domain.left) * domain.egress.sample_rate * percent / 100)
    return _with_invented(rng, domain, [listed(source) for source in domain.honest], count)


def swaps_samples(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """At each HOP, makes up one fast sample for each slow one that it leaves out."""
    sides = _listing(domain, 0), _listing(domain, 1)
    slow = sides[1].samples["id"][_pick(rng, sides[1].slow, percent)]
    slow = slow[np.isin(slow, sides[0].samples["id"][sides[0].spare])]
    kept = [own.samples[~np.isin(own.samples["id"], slow)] for own in sides]
    return _with_invented(rng, domain, kept, len(slow))
