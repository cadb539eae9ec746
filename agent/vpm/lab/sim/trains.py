"""Traffic on which bounds are measured, and so on which nothing may be tuned.

It shares no law with the mix. Sessions send trains of packets, as video and backups do. Each exit
has a queue that this traffic itself fills, so the longest trains are the slowest.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vpm.lab.sim.flows import Traffic
from vpm.lab.sim.meshes import Mesh, mesh
from vpm.lab.sim.stream import MS, SECOND, START_NS, Stream, path_codes
from vpm.protocol.records import RECORD, Array

_PATHS, _SESSIONS = 300, 1500
_MEDIAN_TRAIN, _LONGEST_TRAIN = 12, 1500
_LOAD, _BUFFER_NS = 0.6, 120 * MS


def trains(rng: Generator, seconds: float, rate_pps: float) -> Traffic:
    """Trains of log-normal length and pace, on paths of log-normal weight."""
    packets = round(seconds * rate_pps)
    lengths = rng.lognormal(np.log(_MEDIAN_TRAIN), 1.4, packets // 4).clip(1, _LONGEST_TRAIN)
    lengths = lengths.astype("i8")[: np.searchsorted(lengths.astype("i8").cumsum(), packets) + 1]
    train = np.repeat(np.arange(len(lengths)), lengths)
    gaps = rng.weibull(0.7, len(train)) * rng.lognormal(np.log(MS / 2), 1, len(lengths))[train]
    since = gaps.cumsum() - gaps.cumsum()[lengths.cumsum() - lengths][train]
    time_ns = (rng.uniform(0, seconds * SECOND, len(lengths))[train] + since) % (seconds * SECOND)
    order = np.argsort(time_ns)
    session = rng.integers(0, _SESSIONS, len(lengths))[train[order]]
    weights = np.sort(rng.lognormal(0, 2, _PATHS))[::-1]
    path = rng.choice(_PATHS, _SESSIONS, p=weights / weights.sum())[session]
    records = np.empty(len(train), RECORD)
    records["time_ns"] = START_NS + time_ns[order].astype("i8")
    records["digest"] = rng.integers(1 << 16, 1 << 64, len(train), "u8")
    records["src"], records["dst"] = path_codes(path)
    stream = Stream(records, np.arange(len(train)))
    return Traffic(stream, session, path, np.zeros(len(train), bool))


def queued(rng: Generator, traffic: Traffic, reordering_ns: int) -> Mesh:
    """Half of the paths are split over two entrances and two exits. What waits too long is lost."""
    routed = mesh(rng, traffic, (1, 2), (5, 6), split=0.5, jitter_ns=reordering_ns)
    arrives_ns, waits_ns = (
        routed.entered_ns + routed.delay_ns - START_NS,
        np.zeros(len(routed.lost)),
    )
    for hop in np.unique(routed.exit):
        at = np.flatnonzero(routed.exit == hop)
        at = at[np.argsort(arrives_ns[at])]
        waits_ns[at] = _waits(arrives_ns[at])
    slowed = replace(routed, delay_ns=routed.delay_ns + waits_ns.astype("i8"))
    return slowed.losing(waits_ns > _BUFFER_NS)


def _waits(arrives_ns: Array) -> Array:
    """Lindley's recursion, for a server that these packets keep busy for `_LOAD` of the time."""
    work = np.arange(len(arrives_ns)) * (_LOAD * np.ptp(arrives_ns) / len(arrives_ns)) - arrives_ns
    return np.asarray(work - np.minimum.accumulate(work))
