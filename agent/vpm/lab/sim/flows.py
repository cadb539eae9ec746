"""A provider's traffic: many paths, of which most are brief, and flows of every size."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator

from vpm.lab.sim.stream import MS, SECOND, START_NS, Stream
from vpm.protocol.facts import IPV6_LENGTH_BASE
from vpm.protocol.records import RECORD, Array

_PARETO_SHAPE = 1.15
_SMALLEST_FLOW, _LARGEST_FLOW = 2, 60_000
_LONGEST_FLOW_SECONDS = 25

# The /24s of 198.18.0.0/15, or as many /48s of 2001:db8::/32.
_BLOCKS = 512
_IPV4 = 24 << 56 | 198 << 24 | 18 << 16
_IPV6 = (IPV6_LENGTH_BASE + 48) << 56 | 0x20010DB8 << 24
MAX_MIX_PATHS = _BLOCKS * (_BLOCKS - 1) // 2
# Coprime to MAX_MIX_PATHS, so that it scatters the busy paths over all the blocks.
_STRIDE = 80_849


@dataclass(frozen=True)
class Traffic:
    """A stream whose serials count from 0, and what a router can tell of each packet."""

    stream: Stream
    flow: Array
    # A path and its reverse have one number. The busiest is 0.
    path: Array
    reverse: Array


def mix(
    rng: Generator,
    seconds: float,
    rate_pps: float,
    *,
    paths: int = 100_000,
    bursts: float = 0.0,
    copies: float = 0.0,
    copy_gap_ns: int = 20 * MS,
    ipv6: float = 0.0,
    reverse: float = 0.0,
    start_ns: int = START_NS,
) -> Traffic:
    """A slice of steady traffic, in which the nth path has a share of 1/n of the flows.

    `bursts` of the flows go on and off, `reverse` of them go the other way, and `ipv6` of the
    paths are IPv6. `copies` of the packets are sent again, about `copy_gap_ns` later.
    """
    if not 1 <= paths <= MAX_MIX_PATHS:
        raise ValueError(f"paths must be from 1 to {MAX_MIX_PATHS}")
    sizes, begins, ends = _flows(rng, seconds, round(seconds * rate_pps))
    flow = np.repeat(np.arange(len(sizes)), sizes)
    cycle = np.where(rng.random(len(sizes)) < bursts, rng.uniform(0.2, 3, len(sizes)), 0)
    since = _in_bursts(rng.random(len(flow)) * (ends - begins)[flow], cycle[flow])
    time_ns = ((begins[flow] + since) * SECOND).astype("i8")
    digest = rng.integers(1 << 16, 1 << 64, len(flow), "u8")

    again = np.flatnonzero(rng.random(len(flow)) < copies)
    again_ns = time_ns[again] + rng.exponential(copy_gap_ns, len(again)).astype("i8")
    packet = np.concatenate([np.arange(len(flow)), again])
    time_ns = np.concatenate([time_ns, again_ns])
    order = np.argsort(time_ns)[: np.count_nonzero(time_ns < seconds * SECOND)]
    packet = packet[order]
    flow = flow[packet]

    shares = np.cumsum(1 / np.arange(1, paths + 1))
    path = np.searchsorted(shares, rng.random(len(sizes)) * shares[-1])
    back = rng.random(len(sizes)) < reverse
    src, dst = _codes(path, (rng.random(paths) < ipv6)[path])
    records = np.empty(len(flow), RECORD)
    records["time_ns"], records["digest"] = start_ns + time_ns[order], digest[packet]
    records["src"], records["dst"] = np.where(back, dst, src)[flow], np.where(back, src, dst)[flow]
    return Traffic(Stream(records, np.arange(len(flow))), flow, path[flow], back[flow])


def _flows(rng: Generator, seconds: float, packets: int) -> tuple[Array, Array, Array]:
    """The part of each flow that lies in the slice: its packets, and its first and last second."""
    found = np.zeros((3, 0))
    while found[0].sum() < packets:
        count = packets // 8 + 100
        size = (_SMALLEST_FLOW * (1 + rng.pareto(_PARETO_SHAPE, count))).clip(max=_LARGEST_FLOW)
        lasts = (size**0.35 * rng.lognormal(np.log(0.5), 1, count)).clip(max=_LONGEST_FLOW_SECONDS)
        starts = rng.uniform(-_LONGEST_FLOW_SECONDS, seconds, count)
        begins, ends = starts.clip(0, seconds), (starts + lasts).clip(0, seconds)
        inside = rng.binomial(size.astype("i8"), ((ends - begins) / lasts).clip(0, 1))
        found = np.hstack([found, np.stack([inside, begins, ends])[:, inside > 0]])
    sizes = np.diff(found[0].cumsum().clip(max=packets), prepend=0).astype("i8")
    return sizes[sizes > 0], found[1, sizes > 0], found[2, sizes > 0]


def _in_bursts(since: Array, cycle: Array) -> Array:
    """Squeezes each cycle's packets into its first tenth. A cycle of 0 is a steady flow."""
    return np.asarray(since - 0.9 * np.fmod(since, cycle, np.zeros(len(since)), where=cycle > 0))


@cache
def _block_pairs() -> Array:
    return np.array(np.triu_indices(_BLOCKS, 1), "u8")


def _codes(path: Array, is_ipv6: Array) -> Array:
    """A source's block is below its destination's, so no path is another's reverse."""
    blocks = _block_pairs()[:, (path + 1) * _STRIDE % MAX_MIX_PATHS]
    return np.asarray(np.where(is_ipv6, np.uint64(_IPV6), np.uint64(_IPV4)) | blocks << 8)
