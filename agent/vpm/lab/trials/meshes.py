"""Random honest meshes on the mix, each held to the log of its own packets."""

from dataclasses import dataclass, replace
from math import lcm

import msgspec
import numpy as np
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.sim import ACROSS, MS, SECOND, START_NS, Mesh
from vpm.lab.sim.hops import Period
from vpm.lab.trials import logged
from vpm.protocol.batch import Hop, MemorySource
from vpm.protocol.facts import TICK_SLOT_NS
from vpm.protocol.records import Array
from vpm.verify import verify
from vpm.verify.findings import Findings
from vpm.verify.options import Options, Topology
from vpm.verify.spans import LONGEST_DELAY_NS

# The share of the packets that must be compared, outside the periods that a restart touches.
COMPARED = 0.99

# How often each condition holds.
CONDITIONS = {
    "load-sharing": 0.8,
    "far-routes": 0.5,
    "slow-packets": 0.25,
    "copies": 0.4,
    "unequal-ticks": 0.4,
    "clocks": 0.6,
    "restarts": 0.3,
    "route-changes": 0.3,
    "running-traffic": 0.15,
    "bursts": 0.5,
    "both-directions": 0.5,
    "tuning": 0.3,
    "topology": 0.7,
    "neighbours": 0.7,
}
_SECONDS, _RATE_PPS = 40, 700
_SPAN = START_NS, START_NS + _SECONDS * SECOND
_WINDOW_NS = Hop(hop_id=0).tick_window_ns


@dataclass(frozen=True)
class Scenario:
    conditions: frozenset[str]
    mesh: Mesh
    clocks_ns: dict[int, int]
    # The period in which all the HOPs' ticks nest, and the times at which a HOP was not running.
    tick_ns: int
    outages: list[Period]
    sources: list[MemorySource]
    options: Options


@dataclass(frozen=True)
class Result:
    faults: list[str]
    # The packets that were due to be compared, and how many of them were not.
    due: int
    missed: int


def topology(mesh: Mesh) -> Topology:
    """X with all its HOPs and no prefix of its own, and a neighbour across each link."""
    return Topology(
        {"X": mesh.own_hops} | {f"N{hop}": (hop + ACROSS,) for hop in mesh.own_hops},
        tuple((hop, hop + ACROSS) for hop in mesh.own_hops),
        prefixes={"X": ()},
    )


def _moment(rng: Generator, lengths_ms: list[int]) -> Period:
    """Half of them begin close to a tick, where they do the most harm."""
    start_ns = int(rng.integers(*_SPAN))
    if rng.random() < 0.5:
        start_ns += -start_ns % (10 * SECOND) + int(rng.integers(-600 * MS, 400 * MS))
    return start_ns, start_ns + int(rng.choice(lengths_ms)) * MS


def _network(rng: Generator, conditions: frozenset[str]) -> Mesh:
    traffic = sim.mix(
        rng,
        _SECONDS,
        _RATE_PPS,
        paths=int(rng.choice([300, 100_000, 100_000])),
        bursts=0.3 * ("bursts" in conditions),
        copies=rng.choice([0.001, 0.02]) * ("copies" in conditions),
        copy_gap_ns=int(rng.choice([1, 20, 300])) * MS,
        ipv6=0.2,
        reverse=0.4 * ("both-directions" in conditions),
    )
    entrances, exits = (1, 2)[: rng.integers(1, 3)], (5, 6, 7)[: rng.integers(2, 4)]
    split = rng.choice([0.3, 1]) * ("load-sharing" in conditions)
    mesh = sim.mesh(rng, traffic, entrances, exits, split=split)
    if "route-changes" in conditions:
        for _ in range(rng.integers(1, 4)):
            moved = (traffic.path % 3 == rng.integers(3)) & (mesh.entered_ns > _moment(rng, [0])[0])
            other = sim.mesh(rng, traffic, entrances, exits, split=split)
            mesh = replace(
                mesh,
                entrance=np.where(moved, other.entrance, mesh.entrance),
                exit=np.where(moved, other.exit, mesh.exit),
            )
    return replace(mesh, delay_ns=_delays_ns(rng, mesh, conditions), lost=_losses(rng, mesh))


def _delays_ns(rng: Generator, mesh: Mesh, conditions: frozenset[str]) -> Array:
    count = len(mesh.exit)
    spread_ns = 200 * MS if "far-routes" in conditions else 22 * MS
    routes_ns = MS + (rng.uniform(-0.2, 1.2, (ACROSS, ACROSS)).clip(0, 1) * spread_ns).astype("i8")
    delays_ns = routes_ns[mesh.entrance, mesh.exit] + rng.integers(0, 5 * MS, count)
    if "slow-packets" in conditions:
        slow = rng.random(count) < rng.choice([0.0005, 0.01])
        delays_ns[slow] = rng.integers(_WINDOW_NS, rng.choice([400, 1500]) * MS, slow.sum())
    return np.asarray(delays_ns)


def _losses(rng: Generator, mesh: Mesh) -> Array:
    """Some exits lose nothing, and some only for a while, so that invented loss shows."""
    lost = np.zeros(len(mesh.exit), bool)
    for hop in mesh.own_hops:
        bound = mesh.exit == hop
        if rng.random() < 0.5:
            bound &= mesh.during(_moment(rng, [200, 5000]))
            rate = rng.choice([0.05, 0.3, 1])
        else:
            rate = rng.choice([0, 0, 0.001, 0.02])
        lost[bound] = sim.gilbert_elliott(rng, int(bound.sum()), rate, burst=rng.choice([1, 10]))
    return lost


def _hops(rng: Generator, mesh: Mesh, conditions: frozenset[str]) -> dict[int, Hop]:
    hops = mesh.hops(max_diff_ns=10 * MS)
    for hop_id, hop in hops.items():
        if "unequal-ticks" in conditions:
            hop = msgspec.structs.replace(hop, tick_ns=int(rng.choice([1, 2, 5, 10])) * SECOND)
        if "tuning" in conditions:
            hop = msgspec.structs.replace(
                hop,
                sample_rate=float(rng.choice([0.001, 0.01, 0.1])),
                aggregate_size=int(rng.choice([100, 5000, 100_000])),
                tick_window_ns=int(rng.choice([250, 250, 500])) * MS,
            )
        hops[hop_id] = hop
    return hops if "neighbours" in conditions else {hop: hops[hop] for hop in mesh.own_hops}


def scenario(seed: int) -> Scenario:
    rng = np.random.default_rng([seed, len(CONDITIONS)])
    conditions = frozenset(name for name, chance in CONDITIONS.items() if rng.random() < chance)
    mesh = _network(rng, conditions)
    hops = _hops(rng, mesh, conditions)
    clocks_ns = {hop: int(rng.integers(-4 * MS, 4 * MS)) * ("clocks" in conditions) for hop in hops}
    restarting = rng.choice(list(hops), rng.integers(1, 3)) if "restarts" in conditions else ()
    whole = _SPAN[0] - 12 * SECOND, _SPAN[1] + 13 * SECOND
    sources, outages = [], []
    for hop_id, hop in hops.items():
        restarts = [_moment(rng, [1, 50, 500, 3000])] if hop_id in restarting else []
        period = whole
        if "running-traffic" in conditions:
            late_ns, early_ns = rng.integers(0, 3 * SECOND, 2).tolist()
            period = _SPAN[0] + late_ns, _SPAN[1] - early_ns
            restarts = [each for each in restarts if period[0] < each[0] < each[1] < period[1]]
            outages += [(whole[0], period[0]), (period[1], whole[1])]
        outages += restarts
        sources.append(
            mesh.observe(hop, clock_ns=clocks_ns[hop_id], period=period, restarts=restarts)
        )
    return Scenario(
        conditions,
        mesh,
        clocks_ns,
        lcm(*(hop.tick_ns for hop in hops.values())),
        outages,
        [sources[place] for place in rng.permutation(len(sources))],
        Options(
            topology=topology(mesh) if "topology" in conditions else None,
            max_paths=1 << 20,
            path_delays=False,
        ),
    )


def _untouched(case: Scenario, start_ns: Array, end_ns: Array) -> Array:
    """Which periods have no outage in them, nor in the lists around their ticks."""
    window_ns = max(source.held[0].header.hop.tick_window_ns for source in case.sources)
    clear = np.ones(len(start_ns), bool)
    for began_ns, ended_ns in case.outages:
        clear &= (ended_ns < start_ns - TICK_SLOT_NS) | (
            began_ns >= end_ns + window_ns + TICK_SLOT_NS
        )
    return clear


def _undecidable(case: Scenario, entered_ns: Array) -> Array:
    """The packets whose path's loss in their period may be that of the spoiled period beside it.

    Before an outage, a lost packet looks like a slow one that left unnoticed. After one, a copy
    that came out may be either of two that entered around the tick.
    """
    mesh, tick_ns = case.mesh, case.tick_ns
    period, since_ns = np.divmod(entered_ns, tick_ns)
    cell = logged.path_numbers(mesh) * (np.ptp(period) + 1) + (period - period.min())

    def in_cell(chosen: Array) -> Array:
        return np.isin(cell, cell[chosen])

    def spoiled(step: int) -> Array:
        return ~_untouched(case, (period + step) * tick_ns, (period + step + 1) * tick_ns)

    before = spoiled(1) & in_cell(mesh.lost) & in_cell(since_ns + LONGEST_DELAY_NS >= tick_ns)
    digests, after = mesh.records["digest"], spoiled(-1)
    copied = np.isin(digests, digests[~after & (since_ns + LONGEST_DELAY_NS >= tick_ns)])
    return np.asarray(before | in_cell(after & copied & (since_ns < _WINDOW_NS)))


def judge(case: Scenario, findings: Findings) -> Result:
    mesh = case.mesh
    faults = logged.faults(mesh, findings, case.clocks_ns, "slow-packets" not in case.conditions)
    entered_ns = logged.entry_times_ns(mesh, case.clocks_ns)
    begin_ns = entered_ns - entered_ns % case.tick_ns
    due = _untouched(case, begin_ns, begin_ns + case.tick_ns)
    if case.options.topology is None:
        # With no prefixes declared, nothing shows that a path that never came out should have.
        path = logged.path_numbers(mesh)
        due &= (np.bincount(path, ~mesh.lost) > 0)[path]
    total = logged.total_of(findings)
    rows = [(each.start_ns, each.end_ns, each.packets) for each in total.intervals]
    starts, ends, packets = np.array(rows, "i8").reshape(-1, 3).T
    missed = max(0, int(due.sum() - packets[_untouched(case, starts, ends)].sum()))
    # Slow packets join a lossy path's periods, so then an outage can reach any of them. Such a
    # scenario answers only through the share of all scenarios' packets.
    reaches_far = case.outages and "slow-packets" in case.conditions
    # So do the packets that no verifier could compare.
    excused = (due & _undecidable(case, entered_ns)).sum() if case.outages else 0
    if missed - excused > (1 - COMPARED) * due.sum() and not reaches_far:
        reasons = ", ".join(f"{each.reason} {each.packets}" for each in total.reasons)
        faults.append(f"{missed} of {due.sum()} packets were not compared: {reasons}")
    return Result(faults, int(due.sum()), missed)


def run(seed: int) -> Result:
    case = scenario(seed)
    return judge(case, verify(case.sources, case.options))
