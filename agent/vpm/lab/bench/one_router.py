"""The one-router command: two HOPs, their verifying and the ledger. Its cost, growth and soak."""

import math
import time
from contextlib import suppress
from functools import partial

import numpy as np

from vpm.lab.agents import Service
from vpm.lab.bench import mix, usage
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import BURST_FRAMES, WireGenerator
from vpm.lab.bench.race import MODES, Race
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.router import SIDES, Router
from vpm.lab.bench.usage import MB
from vpm.lab.bench.userspace import TENFOLD
from vpm.lab.netns import Lab, LabError, wait_until

CPU = Target("at most", 0.7, 0.35)
FLAT_MEMORY = Target("at most", 1.05)
# Wider, since the same work takes more or less time from one minute to the next.
FLAT_CPU = Target("at most", 1.2)

_VERIFIED_WITHIN_S = 60
# A period is verified with 50 s of receipts around it, and the ledger sums every minute. So this
# is how long the command takes to reach its steady cost, and how long each run and lap must be.
_CYCLE_S = 60
# Three ticks.
_STEP_S = 30


def _verifying(command: Service) -> list[int]:
    return wait_until(lambda: usage.children(command.process.pid), "the verifying process")


def _check_verified(section: Section, name: str, command: Service, sent: int) -> None:
    """Else a verifier that fell behind, or gave up, would look cheap."""

    def total(name: str) -> float:
        return command.metric(name) if f"\n{name}" in command.wait_ready() else 0

    def caught_up() -> bool:
        time.sleep(0.5)
        return total("vpm_domain_packets_total") >= sent

    with suppress(LabError):
        wait_until(caught_up, "the verifier", _VERIFIED_WITHIN_S)
    packets, lost = total("vpm_domain_packets_total"), total("vpm_domain_lost_packets_total")
    detail = f"{sent:,} packets were forwarded; VPM says {lost:,.0f} of {packets:,.0f} were lost"
    section.check(f"{name}: verified", (packets, lost) == (sent, 0), detail)


def run(bench: Bench, section: Section) -> None:
    with Lab() as lab:
        race = Race(bench, lab, (*MODES, "softflowd"), bench.many_paths, _CYCLE_S)
        commands = {mode: race.routers[mode].start_command(bench, mode) for mode in MODES}
        peers = [race.routers["softflowd"].start_softflowd(bench, side) for side in SIDES]
        for peer in peers:
            peer.wait_ready()
        pids = {"softflowd": [peer.process.pid for peer in peers]}
        for mode, command in commands.items():
            command.wait_ready()
            pids[mode] = [command.process.pid]
            pids[f"{mode} verifying"] = _verifying(command)
        costs = race.run(
            pids,
            warm_s=bench.size(_CYCLE_S, quick=0.2),
            run_s=bench.size(_CYCLE_S, quick=0.5),
            runs=bench.size(2, quick=1),
        )
        race.check_softflowd(section, "the mix", *peers)
        race.check_forwarding(section, "the mix")
        for mode, command in commands.items():
            _check_verified(section, MODES[mode], command, race.generator.sent)
    for mode, how in MODES.items():
        target = CPU if mode == costs.cheaper_mode() else None
        ratios = costs.added(mode) / costs.added("softflowd")
        section.add(f"the mix, {how}: CPU against softflowd", "x", ratios, target)
    for mode, how in MODES.items():
        verifying = costs.user[f"{mode} verifying"]
        section.add(f"{how}: added in the kernel", "ns", costs.inline[mode])
        section.add(f"{how}: added by the agent", "ns", costs.user[mode] - verifying)
        section.add(f"{how}: added by verifying and the ledger", "ns", verifying)
    section.add("softflowd: added in the kernel", "ns", costs.inline["softflowd"])
    section.add("softflowd: added in user space", "ns", costs.user["softflowd"])
    section.notes.append(f"{costs.rate_pps / 1e3:.0f} kpps through two interfaces of each router")


def hops(bench: Bench, section: Section) -> None:
    """Each pair of interfaces has flows of its own, at one rate and on the same paths."""
    lanes, rate_pps = bench.size((10, 10_000), quick=(2, 4000))
    warm_s, run_s = bench.size((_CYCLE_S, _CYCLE_S // 2), quick=(0.2, 0.5))
    with Lab() as lab:
        source = lab.node("source")
        small, large = Router(source, "small"), Router(source, "large")
        inlets = [small.inlets, large.inlets, *(large.add_lane() for _ in range(lanes - 1))]
        commands = [router.start_command(bench, "tap") for router in (small, large)]
        flows = partial(mix.records, warm_s + run_s, rate_pps, paths=bench.many_paths, westward=0.5)
        generators = [WireGenerator(source, [pair], flows(seed=n)) for n, pair in enumerate(inlets)]
        for command in commands:
            command.wait_ready()
            _verifying(command)
        pids, spent = [command.process.pid for command in commands], []
        with pinned(bench.packet_cpu):
            for seconds in warm_s, run_s:
                _pace_all(generators, rate_pps, seconds)
                spent.append([time.monotonic_ns(), *map(usage.cpu_ns, pids)])
        sent = generators[0].sent
        for command, count in zip(commands, (1, lanes), strict=True):
            _check_verified(section, f"{2 * count} HOPs", command, count * sent)
        elapsed_ns, *cpu_ns = np.subtract(spent[1], spent[0])
        cpu = 100 * np.array(cpu_ns) / elapsed_ns
        resident = [sum(map(usage.peak_bytes, usage.family(pid))) / MB for pid in pids]
    for name, unit, (few, many) in ("CPU", "% of a core", cpu), ("peak resident", "MB", resident):
        section.add(f"{name}, {2 * lanes} HOPs against 2", "x", [many / few], TENFOLD)
        section.add(f"{name}, 2 HOPs", unit, [few])
        section.add(f"{name}, {2 * lanes} HOPs", unit, [many])
    section.notes.append(f"the mix at {rate_pps:,} packets a second through each pair of HOPs")


def _pace_all(generators: list[WireGenerator], rate_pps: float, seconds: float) -> None:
    began = time.monotonic()
    for rounds in range(1, 1 + math.ceil(seconds * rate_pps / BURST_FRAMES)):
        for generator in generators:
            generator.round()
        time.sleep(
            max(0, began + min(seconds, rounds * BURST_FRAMES / rate_pps) - time.monotonic())
        )


def soak(bench: Bench, section: Section) -> None:
    """Each step has new flows, so most of its paths are new too."""
    rate_pps, steps = bench.size(50_000, quick=10_000), max(4, round(bench.soak_s / _STEP_S))
    step_s, rows = bench.soak_s / steps, []
    with Lab() as lab:
        source = lab.node("source")
        router = Router(source, "vpm")
        command = router.start_command(bench, "tap")
        generator = WireGenerator(source, [router.inlets], mix.records(1, 1))
        command.wait_ready()
        agent = command.process.pid
        helpers = _verifying(command)
        for step in range(steps):
            flows = mix.records(step_s, rate_pps, paths=bench.many_paths, westward=0.5, seed=step)
            generator.follow(flows)
            spent_ns, sent = usage.cpu_ns(agent), generator.sent
            for pid in usage.family(agent):
                usage.forget_peak(pid)
            with pinned(bench.packet_cpu):
                generator.pace(rate_pps, step_s)
            # As Prometheus would.
            command.scrape()
            own, *others = map(usage.peak_bytes, usage.family(agent))
            cpu_ns = (usage.cpu_ns(agent) - spent_ns) / (generator.sent - sent)
            rows.append((own / MB, sum(others) / MB, cpu_ns))
        _check_verified(section, "soak", command, generator.sent)
        now = usage.children(agent)
        section.check("soak: no restart", now == helpers, f"verifying was {helpers}, and is {now}")
        section.add("signed bytes", "MB", [command.metric("vpm_receipt_bytes_total") / MB])
        command.stop()
    measures = (
        ("the agent's peak resident", "MB", FLAT_MEMORY),
        ("verifying's peak resident", "MB", FLAT_MEMORY),
        ("user-space CPU a packet", "ns", FLAT_CPU),
    )
    for (name, unit, flat), values in zip(measures, np.transpose(rows), strict=True):
        quarters = np.array_split(values, 4)
        for number, quarter in enumerate(quarters, 1):
            section.add(f"{name} in quarter {number}", unit, quarter)
        growth = np.median(quarters[3]) / np.median(quarters[1])
        section.add(f"{name}, last quarter against the second", "x", [growth], flat)
    section.notes.append(f"{bench.soak_s:g} s of the mix at {rate_pps:,} packets a second")
