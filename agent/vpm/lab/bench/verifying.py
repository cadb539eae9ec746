"""The verifier's speed and memory, on signed stores of format 2."""

import resource
import subprocess
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from vpm.lab.agents import VPM, VPM_AGENT
from vpm.lab.bench import domains, mix, usage
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.domains import Domain
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.usage import MB, alone
from vpm.lab.bench.userspace import TENFOLD
from vpm.lab.netns import LabError
from vpm.lab.sim import MS, SECOND, START_NS
from vpm.ledger import period_options
from vpm.protocol.batch import DEFAULT_TICK_NS
from vpm.protocol.records import Array
from vpm.services.counting.stores import Stores
from vpm.store import open_source
from vpm.verify import verify
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.options import Options, Topology

PAIR = Target("at most", 1, 0.25)
MESH = Target("at most", 2, 1.2)
REAL_TIME = Target("at least", 2000, 10_000)
STREAMS = Target("at most", 1.25)

_MESH_HOPS = 20
_DELAY_NS = 20 * MS
_TIMEOUT_S = 300


@dataclass(frozen=True)
class Verified:
    totals: tuple[int, int]
    cpu_s: float
    peak_bytes: int


def timed_verify(stores: list[Path]) -> Verified:
    """From opening the stores to the findings, signatures included. All that enters must leave."""
    topology = Topology({"X": tuple(range(1, len(stores) + 1))}, prefixes={"X": ()})
    reuse_memory()
    usage.forget_peak()
    began = time.process_time()
    findings = verify([open_source(store) for store in stores], Options(topology=topology))
    return Verified(domains.totals(findings), time.process_time() - began, usage.peak_bytes())


def check_totals(
    section: Section, name: str, found: Iterable[tuple[int, int]], packets: int, lost: int
) -> None:
    totals = set(found)
    told = " or ".join(f"{each[1]:,} of {each[0]:,}" for each in totals)
    section.check(
        name, totals == {(packets, lost)}, f"{lost:,} of {packets:,} lost; VPM says {told}"
    )


def _command(*command: object) -> tuple[float, bytes]:
    """Its CPU seconds, start-up included, and its output."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    try:
        done = subprocess.run(list(map(str, command)), capture_output=True, timeout=_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise LabError(f"a command took over {_TIMEOUT_S} s; try a less busy machine") from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
        raise LabError(": ".join([f"a command ended with status {done.returncode}", *last]))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def _pair(bench: Bench, section: Section, seconds: int, rate_pps: int) -> None:
    """`vpm verify --json` on two stores, beside the `vpm-agent --pcap` that made the first."""
    folder, entered = bench.folder(), mix.records(seconds, rate_pps, paths=bench.many_paths)
    # An agent doubts the copies in a capture, and the check below is of every packet.
    entered = entered.take(np.sort(np.unique(entered["digest"], return_index=True)[1]))
    left = entered.compress(np.random.default_rng(1).random(len(entered)) >= domains.LOSS)
    left["time_ns"] += _DELAY_NS
    file = folder / "mix.pcap"

    def replay(hop_id: int, direction: str) -> tuple[float, Path]:
        store = bench.folder()
        hop = "--hop-id", hop_id, "--inner-hop", 3 - hop_id, "--domain", "X", "--store", store
        flags = "--pcap", file, "--direction", direction, "--whole-stream"
        return _command(*VPM_AGENT, *hop, *flags)[0], store

    mix.write_pcap(file, left)
    second = replay(2, "out")[1]
    mix.write_pcap(file, entered)
    replay_s, verify_s, found = [], [], []
    for _ in range(bench.size(3, quick=1)):
        cpu_s, first = replay(1, "in")
        replay_s.append(cpu_s)
        cpu_s, output = _command(*VPM, "verify", first, second, "--json")
        verify_s.append(cpu_s)
        found.append(domains.totals(msgspec.json.decode(output, type=Findings)))
    file.unlink()
    name = f"two HOPs, {len(entered):,} packets of the mix"
    section.add(f"{name}: CPU against one agent's replay", "x", np.divide(verify_s, replay_s), PAIR)
    section.add(f"{name}: vpm verify", "s", verify_s)
    section.add(f"{name}: the replay", "s", replay_s)
    section.add("start-up, included above", "s", [_command(*VPM, "verify", "--help")[0]])
    check_totals(section, name, found, len(entered), len(entered) - len(left))


def _in_turn(bench: Bench, made: Sequence[list[Path]]) -> list[list[Verified]]:
    """The runs of each, every one in a process of its own."""
    rounds = [[alone(timed_verify, each) for each in made] for _ in range(bench.size(3, quick=1))]
    return [list(runs) for runs in zip(*rounds, strict=True)]


def _cpu_s(runs: Sequence[Verified]) -> Array:
    return np.array([each.cpu_s for each in runs])


def timed_periods(domain: Domain) -> tuple[list[float], tuple[int, int]]:
    """The CPU seconds of each tick's period, verified in turn as a router does, and their sum."""
    reuse_memory()
    stores, cpu_s, found = Stores(dict.fromkeys(domain.stores)), [], []
    for start_ns in range(START_NS, START_NS + domain.seconds * SECOND, DEFAULT_TICK_NS):
        options = period_options(Options(), start_ns, start_ns + DEFAULT_TICK_NS)
        began = time.process_time()
        verified = stores.verify(stores.newest(), options, partly=True)
        assert verified is not None
        found.append(domains.totals(verified.verification.findings()))
        cpu_s.append(time.process_time() - began)
    packets, lost = np.sum(found, axis=0).tolist()
    return cpu_s, (packets, lost)


def _mesh(bench: Bench, section: Section, seconds: int, rate_pps: int) -> None:
    """The same traffic through 2 HOPs and through 20, and the pair's periods one by one."""
    traffic = domains.traffic(seconds, rate_pps, bench.many_paths)
    pair, mesh = (domains.crossed(bench.folder(), traffic, seconds, n) for n in (2, _MESH_HOPS))
    runs = _in_turn(bench, [pair.stores, mesh.stores])
    pair_s, mesh_s = map(_cpu_s, runs)
    name = f"a mesh of {_MESH_HOPS} HOPs"
    section.add(f"{name}: CPU against a pair", "x", mesh_s / pair_s, MESH)
    for label, domain, own in ("a pair", pair, runs[0]), (name, mesh, runs[1]):
        section.add(f"{label}: for each packet", "ns", _cpu_s(own) * 1e9 / domain.packets)
        section.add(f"{label}: peak resident", "MB", [each.peak_bytes / MB for each in own])
        check_totals(section, label, (each.totals for each in own), domain.packets, domain.lost)
    cpu_s, totals = alone(timed_periods, pair)
    name = "the pair, a period at a time"
    section.add(f"{name}: CPU against all at once", "x", sum(cpu_s) / pair_s)
    section.add(f"{name}: each period", "ms", np.multiply(cpu_s, 1000))
    check_totals(section, name, [totals], pair.packets, pair.lost)


def _one_path(bench: Bench, section: Section) -> None:
    rate_pps, lap_s, laps = bench.size((100_000, 10, 12), quick=(5000, 10, 1))
    few = bench.many_paths // 100
    # The paths of each, and its laps.
    loads = [(1, laps), (1, 10 * laps), (few, laps), (10 * few, laps)]
    made = [
        domains.crossed(bench.folder(), domains.even(lap_s, rate_pps, count), lap_s, 2, times)
        for count, times in loads
    ]
    runs = _in_turn(bench, [each.stores for each in made])
    cpu_s = list(map(_cpu_s, runs))
    peak = np.array([[each.peak_bytes / MB for each in own] for own in runs])
    for index, ((count, _), truth) in enumerate(zip(loads, made, strict=True)):
        name = f"{count:,} path{'s' * (count > 1)} at {rate_pps // 1000} kpps for {truth.seconds} s"
        speed = truth.seconds / cpu_s[index]
        section.add(f"{name}: against real time", "x", speed, REAL_TIME if index == 1 else None)
        section.add(f"{name}: peak resident", "MB", peak[index])
        check_totals(section, name, (e.totals for e in runs[index]), truth.packets, truth.lost)
    section.add("CPU for ten times the period", "x", cpu_s[1] / cpu_s[0], TENFOLD)
    section.add("CPU for ten times the paths", "x", cpu_s[3] / cpu_s[2], TENFOLD)
    section.add("memory for ten times the period", "x", peak[1] / peak[0], STREAMS)


def run(bench: Bench, section: Section) -> None:
    seconds, rate_pps = bench.size((100, 30_000), quick=(20, 1000))
    _pair(bench, section, seconds, rate_pps)
    _mesh(bench, section, seconds, rate_pps)
    _one_path(bench, section)
