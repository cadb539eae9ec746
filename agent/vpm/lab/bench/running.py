"""The live agent at rates that no veth carries: its memory, and overload."""

import os
import signal
import time
from pathlib import Path

from vpm.lab.agents import Agent
from vpm.lab.bench import paths, usage
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import DirectGenerator, Generator
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.router import WATCHED, Router
from vpm.lab.bench.usage import MB
from vpm.lab.netns import Lab, wait_until
from vpm.protocol.records import Array
from vpm.store import open_source

MEMORY = Target("at most", 250, 120)

_DROPPED = "vpm_records_dropped_total"
_STOPPED_PPS = 1_000_000
# Three times what the largest ring holds, so that even one spurt overflows it.
_SPURT_FRAMES = 3 << 18


def _direct(bench: Bench, lab: Lab, schedule: Array) -> tuple[Agent, DirectGenerator]:
    agent = Router(lab.node("source"), "vpm").start_agent(bench, "xdp")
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
            reached = generator.pace(rate_pps, bench.size(25, quick=1))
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
        agent, generator = _direct(bench, lab, schedule)
        agent.process.send_signal(signal.SIGSTOP)
        with pinned(bench.packet_cpu):
            offered_pps = generator.pace(_STOPPED_PPS, bench.size(5, quick=1))
        section.add("stopped: offered", "Mpps", [offered_pps / 1e6])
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
