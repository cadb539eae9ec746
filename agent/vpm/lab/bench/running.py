"""The live agent over time: its memory, overload, and the soak."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from vpm.lab.agents import Agent
from vpm.lab.bench import paths, usage
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import DirectGenerator, Generator, WireGenerator
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.router import WATCHED, Router
from vpm.lab.bench.usage import MB
from vpm.lab.netns import Lab, wait_until
from vpm.protocol.records import Array
from vpm.store import open_source

MEMORY = Target("at most", 400, 150)
FLAT = Target("at most", 1.05)

_DROPPED = "vpm_records_dropped_total"
_STOPPED_S = 5
# Three times what the largest ring holds, so that even one spurt overflows it.
_SPURT_FRAMES = 3 << 18
_CHURN_S = 10


def _on_wire(bench: Bench, lab: Lab, schedule: Array) -> tuple[Agent, WireGenerator]:
    source = lab.node("source")
    router = Router(source, "vpm")
    router.discard()
    agent = router.start_agent(bench)
    agent.wait_ready()
    return agent, WireGenerator(source, [router.outlet(WATCHED)], schedule)


def _direct(bench: Bench, lab: Lab, schedule: Array) -> tuple[Agent, DirectGenerator]:
    agent = Router(lab.node("source"), "vpm").start_agent(bench)
    agent.wait_ready()
    return agent, DirectGenerator(agent.node, WATCHED, schedule)


def _finish(section: Section, name: str, agent: Agent, generator: Generator) -> paths.Receipted:
    agent.stop()
    found = paths.read_receipts(open_source(agent.store).batches())
    section.check_counts(name, found.tally, generator.truth())
    return found


def memory(bench: Bench, section: Section) -> None:
    rate_pps = bench.size(1_000_000, quick=50_000)
    with Lab() as lab:
        agent, generator = _direct(bench, lab, bench.table.paths(bench.many_paths))
        pid = agent.process.pid
        starting, idle = usage.peak_bytes(pid), usage.resident_bytes(pid)
        usage.forget_peak(pid)
        with pinned(bench.packet_cpu):
            before = usage.cpu_ns(pid)
            reached = generator.pace(rate_pps, bench.size(20, quick=1))
            spent_ns = usage.cpu_ns(pid) - before
        name = f"peak resident at {bench.many_paths:,} paths and {reached / 1e6:.2f} Mpps"
        section.add(name, "MB", [usage.peak_bytes(pid) / MB], MEMORY)
        section.add("resident with the table and no traffic", "MB", [idle / MB])
        section.add("peak resident while loading the table", "MB", [starting / MB])
        section.add("BPF maps", "MB", [usage.map_bytes(pid) / MB])
        section.add("user-space CPU a packet", "ns", [spent_ns / generator.sent])
        section.add(
            "packets that left no record", "%", [100 * agent.metric(_DROPPED) / generator.sent]
        )
        _finish(section, "receipts", agent, generator)


def _flood(generator: Generator, seconds: float) -> float:
    """Returns the rate in Mpps."""
    began, before = time.monotonic(), generator.sent
    while time.monotonic() - began < seconds:
        generator.send(_SPURT_FRAMES)
    return (generator.sent - before) / (time.monotonic() - began) / 1e6


def _recover(bench: Bench, section: Section, name: str, agent: Agent, generator: Generator) -> None:
    wait_until(lambda: agent.metric("vpm_lag_seconds") < 0.5, "the agent to catch up")
    dropped, calm_ns = agent.metric(_DROPPED), time.time_ns()
    with pinned(bench.packet_cpu):
        generator.pace(bench.size(100_000, quick=20_000), 3)
    more = agent.metric(_DROPPED) - dropped
    section.add(f"{name}: peak resident", "MB", [usage.peak_bytes(agent.process.pid) / MB])
    found = _finish(section, f"{name}: receipts", agent, generator)
    section.check(
        f"{name}: says what it gave up",
        bool(dropped and found.partial_aggregates and found.thinned_spans),
        f"{dropped:,.0f} records dropped by its metrics; {found.partial_aggregates:,} partial "
        f"aggregates and {found.thinned_spans:,} unsampled seconds in its receipts",
    )
    sampled_s = (found.last_sample_ns - calm_ns) / 1e9
    section.check(
        f"{name}: recovers",
        not more and sampled_s > 0,
        f"{more:,.0f} records dropped afterwards, and the last sample is at {sampled_s:+.1f} s",
    )


def _renice(pid: int, niceness: int) -> None:
    os.setpriority(os.PRIO_PROCESS, pid, niceness)
    # Where the kernel groups processes by session, only the group's niceness counts.
    if (group := Path(f"/proc/{pid}/autogroup")).exists():
        group.write_text(str(niceness))


def overload(bench: Bench, section: Section) -> None:
    schedule = paths.skewed(paths.anywhere(bench.many_paths))
    with Lab() as lab:
        agent, generator = _on_wire(bench, lab, schedule)
        agent.process.send_signal(signal.SIGSTOP)
        with pinned(bench.packet_cpu):
            section.add(
                "stopped: offered", "Mpps", [_flood(generator, bench.size(_STOPPED_S, quick=1))]
            )
        agent.process.send_signal(signal.SIGCONT)
        _recover(bench, section, "stopped", agent, generator)
    with Lab() as lab:
        agent, direct = _direct(bench, lab, schedule)
        # One CPU can hardly send more than another takes in. So the agent gets the generator's,
        # at the lowest priority, which leaves it little but the pauses between spurts.
        _renice(agent.process.pid, 19)
        with pinned(bench.monitor_cpu):
            section.add("starved: offered", "Mpps", [_flood(direct, bench.size(5, quick=2))])
        _renice(agent.process.pid, 0)
        _recover(bench, section, "starved", agent, direct)


def soak(bench: Bench, section: Section) -> None:
    """Every ten seconds, a tenth of the paths fall silent and as many new ones begin."""
    everywhere, held = paths.anywhere(1 << 18), bench.size(50_000, quick=2000)
    steps, step_s = bench.size((20 * 60 // _CHURN_S, _CHURN_S), quick=(4, 0.5))
    rate_pps, resident = bench.size(50_000, quick=10_000), []
    with Lab() as lab:
        agent, generator = _on_wire(bench, lab, everywhere[:held])
        for step in range(steps):
            generator.follow(np.roll(everywhere, -step * (held // 10))[:held])
            usage.forget_peak(agent.process.pid)
            generator.pace(rate_pps, step_s)
            resident.append(usage.peak_bytes(agent.process.pid) / MB)
        quarters = np.array_split(resident, 4)
        for number, quarter in enumerate(quarters, 1):
            section.add(f"resident in quarter {number}", "MB", quarter)
        growth = np.median(quarters[3]) / np.median(quarters[1])
        section.add("last quarter against the second", "x", [growth], FLAT)
        section.add("paths held at the end", "", [agent.metric("vpm_paths")])
        section.add("signed bytes", "MB", [agent.metric("vpm_receipt_bytes_total") / MB])
        section.notes.append(
            f"{steps * step_s:g} s at {rate_pps:,} packets a second on {held:,} paths, "
            f"a tenth of them replaced every {step_s:g} s"
        )
        _finish(section, "receipts", agent, generator)
