"""Random honest networks under awkward conditions, none of which may mislead the verifier.

L hands traffic to X, which hands it to N: HOPs 3, 4, 5 and 6. X may also have a second exit, HOP 9.
Only X loses packets.
"""

from dataclasses import dataclass, replace
from ipaddress import ip_network
from typing import Any

import numpy as np
from msgspec.structs import replace as changed
from numpy.random import Generator

from vpm.capture.table import PrefixTable
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, Stream
from vpm.protocol.batch import Batch, Hop, MemorySource
from vpm.protocol.records import Array, Direction
from vpm.verify import verify
from vpm.verify.findings import Findings, Segment
from vpm.verify.options import Options, Topology

# How often each condition holds. Those of the second group can leave packets unverifiable.
_HARMLESS = {"tuning": 0.7, "reordering": 0.4, "duplicates": 0.3, "clocks": 0.5, "overflow": 0.2}
_HARMLESS |= {"rules": 0.1, "blackout": 0.1, "files": 0.25, "without-vpm": 0.15, "slow-links": 0.2}
_BLINDING = {"wide-reordering": 0.15, "staggered": 0.25, "restart": 0.15, "gap": 0.1, "crash": 0.1}
_BLINDING |= {"tables": 0.08, "keys": 0.05, "ends-inside": 0.1, "route-change": 0.1, "step": 0.05}
_BLINDING |= {"full-table": 0.05}
_SIDE_EXIT = 9


@dataclass(frozen=True)
class Scenario:
    conditions: frozenset[str]
    sources: list[MemorySource]
    options: Options
    # What came to X, on the true clock, which of those packets X dropped, and the others' delays.
    entered: Stream
    dropped: Array
    delay_range_ms: tuple[float, float]


def _hops(rng: Generator, conditions: frozenset[str]) -> dict[int, Hop]:
    max_diff_ns = 30 * MS if "slow-links" in conditions else 5 * MS
    rule = str(rng.choice(["window", "window", "threshold"]))
    chain = sim.chain(max_diff_ns=max_diff_ns, markers=rule, aggregate_size=2000)
    hops = {hop.hop_id: changed(hop, inner_hop=None) for hop in chain[2:6]}
    if "route-change" in conditions:
        hops[_SIDE_EXIT] = changed(hops[5], hop_id=_SIDE_EXIT, peer_hop=None)
    for hop_id, hop in hops.items():
        if "tuning" in conditions:
            hop = changed(
                hop,
                sample_rate=float(rng.choice([0.001, 0.01, 0.01, 0.05, 0.3, 1])),
                aggregate_size=int(rng.choice([10, 100, 1000, 5000, 100_000])),
            )
        if "rules" in conditions:
            hop = changed(hop, markers=str(rng.choice(["window", "threshold"])))
        if "keys" in conditions and hop_id >= 5:
            hop = changed(hop, digest_key_id="other")
        hops[hop_id] = hop
    return hops


def _link(rng: Generator, stream: Stream, conditions: frozenset[str]) -> Stream:
    """Within MaxDiff, with 2 ms to spare for the clocks."""
    reach = 27 * MS if "slow-links" in conditions and "wide-reordering" in conditions else 2 * MS
    stream = sim.delay(rng, stream, 100_000, 20_000)
    shuffled = conditions & {"reordering", "wide-reordering"}
    return sim.reorder(rng, stream, rng.choice([0.001, 0.05, 1]), reach) if shuffled else stream


def _cross(
    rng: Generator, stream: Stream, conditions: frozenset[str], span: tuple[int, int]
) -> Stream:
    """Through X. Loss that keeps away from the edges shows any loss that they invent."""
    middle = np.abs(stream.time_ns - sum(span) // 2) < (span[1] - span[0]) // 10
    lost = sim.gilbert_elliott(rng, len(stream), rng.choice([0, 0.001, 0.05, 0.25]))
    lost &= middle | (rng.random() < 0.6)
    if "blackout" in conditions:
        lost |= (stream.records["dst"] == stream.records["dst"][0]) & (
            stream.time_ns > sum(span) // 2
        )
    stream = stream.keep(~lost)
    if rng.random() < 0.4:
        stream = sim.Bottleneck().carry(rng, stream, drops=bool(rng.random() < 0.5))
    else:
        stream = sim.delay(rng, stream, int(rng.integers(MS, 30 * MS)), 100_000)
    if "wide-reordering" in conditions:
        return sim.reorder(rng, stream, rng.choice([0.02, 0.3]), int(rng.choice([25, 80])) * MS)
    return sim.reorder(rng, stream, 0.2, 9 * MS) if "reordering" in conditions else stream


def _observe(
    rng: Generator, stream: Stream, hop: Hop, conditions: frozenset[str], span: tuple[int, int]
) -> MemorySource:
    def moment() -> tuple[int, int]:
        start = int(rng.integers(span[0], span[1] - SECOND))
        return start, start + int(rng.choice([MS, 50 * MS, 900 * MS]))

    def has(condition: str) -> bool:
        return condition in conditions and rng.random() < 0.5

    start, end = span[0] - 3 * SECOND, span[1] + 3 * SECOND
    options: dict[str, Any] = {"direction": Direction.OUT if hop.hop_id % 2 else Direction.IN}
    if has("staggered"):
        start, end = (
            edge + sign * int(rng.random() * rng.choice([0.02, 0.5, 3]) * SECOND)
            for edge, sign in zip(span, (1, -1), strict=True)
        )
    elif "files" in conditions and len(stream) and "staggered" not in conditions:
        start, end = int(stream.time_ns[0]), int(stream.time_ns[-1]) + 1
    if "files" in conditions:
        options["direction"] = Direction.UNKNOWN
    for condition, option in ("restart", "restarts"), ("gap", "gaps"), ("overflow", "unrecorded"):
        if has(condition) and start < (period := moment())[0] and period[1] < end:
            options[option] = [period]
    if has("full-table"):
        options["max_paths"] = 2
    if has("tables"):
        # One /23 in place of two /24s.
        records = stream.records.copy()
        pair = records["dst"] & np.uint64(0xFE00) == 0
        records["dst"][pair] = (records["dst"][pair] & ~np.uint64(0x100)) - np.uint64(1 << 56)
        stream, options["table"] = replace(stream, records=records), _MERGED
    if "keys" in conditions and hop.digest_key_id == "other":
        records = stream.records.copy()
        records["digest"] *= np.uint64(0x9E3779B97F4A7C15)
        stream = replace(stream, records=records)
    source = sim.observe(stream, hop, period=(start, end), **options)
    batches = list(source.held)
    if has("crash") and len(batches) > 1:
        del batches[rng.integers(len(batches))]
    return replace(source, held=_stepped(rng, batches) if has("step") else batches)


def _stepped(rng: Generator, batches: list[Batch]) -> list[Batch]:
    """The clock steps between two runs. A leaf's times count from its header, so they move too."""
    step = int(rng.choice([-3600 * SECOND, -SECOND, -20 * MS, 20 * MS, 30 * SECOND]))
    stepped = []
    for batch in batches:
        header = batch.header
        if header.run_ns != batches[0].header.run_ns:
            times = {name: getattr(header, name) + step for name in _HEADER_TIMES}
            header = changed(
                header,
                **times,
                clock_step_ns=step if header.part == 0 else 0,
                gaps=tuple((start + step, end + step, why) for start, end, why in header.gaps),
                overflows=tuple((start + step, end + step) for start, end in header.overflows),
            )
        stepped.append(replace(batch, header=header))
    return stepped


_HEADER_TIMES = ("run_ns", "start_ns", "end_ns", "settled_ns")
_MERGED = PrefixTable.of(
    map(
        ip_network, ["198.18.0.0/24", "198.19.0.0/23", *(f"198.19.{n}.0/24" for n in range(2, 256))]
    )
)


def scenario(seed: int) -> Scenario:
    rng = np.random.default_rng(seed)
    held = {name for name, chance in (_HARMLESS | _BLINDING).items() if rng.random() < chance}
    conditions = frozenset(held | {"restart"} if "step" in held else held)
    seconds, rate_pps = [(8, 5000), (20, 1500), (100, 200), (400, 20)][rng.integers(4)]
    sent = sim.generate(
        rng,
        seconds,
        rate_pps,
        paths=int(rng.choice([1, 3, 3, 40])),
        skew=rng.choice([0, 1.5]),
        duplicates=0.1 if "duplicates" in conditions else 0,
    )
    span = sim.START_NS, sim.START_NS + seconds * SECOND
    entered = _link(rng, sent, conditions)
    moved = entered.records["dst"] == entered.records["dst"][-1]
    onward = entered.keep(~moved) if "ends-inside" in conditions and not moved.all() else entered
    left = _cross(rng, onward, conditions, span)
    streams = {3: sent, 4: entered, 5: left}
    if "route-change" in conditions:
        aside = left.records["dst"] == entered.records["dst"][len(entered) // 2]
        aside &= left.time_ns > rng.integers(*span)
        streams |= {5: left.keep(~aside), _SIDE_EXIT: left.keep(aside)}
    streams[6] = _link(rng, streams[5], conditions)
    hops = _hops(rng, conditions)
    clocks = {hop: int(rng.integers(-MS, MS)) if "clocks" in conditions else 0 for hop in hops}
    if "without-vpm" in conditions and "route-change" not in conditions:
        hops = {hop: hops[hop] for hop in [(3, 6), (4, 5), (3, 4, 6), (3, 5, 6)][rng.integers(4)]}
    sources = [
        _observe(rng, streams[hop_id].shift(clocks[hop_id]), hop, conditions, span)
        for hop_id, hop in hops.items()
    ]
    topology = Topology({"L": (3,), "X": (4, 5, _SIDE_EXIT), "N": (6,)})
    options = Options(topology=topology if "route-change" in conditions else None, max_paths=100)
    delays = sim.truth(entered, left).delays_ms
    return Scenario(
        conditions,
        sources,
        options,
        entered,
        np.isin(entered.serial, onward.serial) & ~np.isin(entered.serial, left.serial),
        (float(delays[0]) - 2.01, float(delays[-1]) + 2.01),
    )


def faults(case: Scenario, findings: Findings) -> list[str]:
    found = [f"accused: {each.kind}: {each.message}" for each in findings.inconsistencies]
    if not any(map(_crosses, findings.segments)):
        found.append("no segment crosses X")
    for segment in findings.segments:
        name = f"{segment.kind} {segment.from_hop}-{segment.to_hop}"
        found += [f"{name}: {fault}" for fault in _segment_faults(case, segment)]
    return found


def _crosses(segment: Segment) -> bool:
    return segment.from_hop <= 4 and segment.to_hop >= 5


def _segment_faults(case: Scenario, segment: Segment) -> list[str]:
    found = []
    crosses = _crosses(segment)
    dropped = int(case.dropped.sum()) if crosses else 0
    # Packets that this segment's figures do not cover may hold any of the loss.
    uncovered = len(case.entered) - segment.packets
    if not dropped - uncovered <= segment.lost <= dropped:
        found.append(
            f"{segment.lost} lost of {segment.packets}, but {dropped} of {len(case.entered)}"
        )
    if crosses and not case.conditions & {*_BLINDING, "files"} and uncovered > _blacked_out(case):
        found.append(f"{uncovered} packets are not covered: {segment.reasons}")
    if crosses and _well_sampled(case) and segment.delay_ms["0.5"].estimate is None:
        found.append("it has no median delay")
    low, high = case.delay_range_ms
    for share, quantile in segment.delay_ms.items() if segment.kind == "domain" else ():
        if quantile.estimate is not None and not low <= quantile.estimate <= high:
            found.append(f"quantile {share} is {quantile.estimate} ms, outside {low} to {high}")
    return found


def _well_sampled(case: Scenario) -> bool:
    """Under the threshold rule, a slow path has next to no markers."""
    rules = {batch.header.hop.markers for source in case.sources for batch in source.held[:1]}
    return rules == {"window"} and not case.conditions & {*_BLINDING, "tuning"}


def _blacked_out(case: Scenario) -> int:
    """The packets of paths that never crossed: nothing shows that they should have."""
    _, paths = np.unique(case.entered.records["dst"], return_inverse=True)
    crossed = np.bincount(paths, ~case.dropped)
    return int((crossed[paths] == 0).sum())


def run(seed: int) -> list[str]:
    """The faults found in one random scenario."""
    case = scenario(seed)
    return faults(case, verify(case.sources, case.options))
