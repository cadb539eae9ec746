"""The kernel programs' time and memory, by BPF_PROG_TEST_RUN. No frame leaves the test."""

import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from vpm.lab import pcap
from vpm.lab.bench import paths, usage
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.paths import Tally
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.rig import EmptyPrograms, Rig, spraying
from vpm.protocol.records import Array, Counts, Packets

ONE_PATH = Target("at most", 5, 3)
MANY_PATHS = Target("at most", 20, 8)

_PAPER_PATH_BYTES = 20


def _frame(path: Array) -> bytes:
    return pcap.udp_frames(np.arange(1), *paths.hosts(path[:1])).tobytes()


def _drain(rig: Rig) -> tuple[Tally, int]:
    """What the rings held, and the CPU time that reading them took."""
    parts, spent_ns, began = [], 0, time.thread_time_ns()
    for event in rig.poll():
        spent_ns += time.thread_time_ns() - began
        if isinstance(event, Packets):
            rows, packets = event.records, np.ones(len(event.records))
        elif isinstance(event, Counts):
            rows, packets = event.counts, event.counts["packets"].copy()
        else:
            continue
        parts.append((paths.join(rows["src"], rows["dst"]), packets))
        began = time.thread_time_ns()
    return Tally(*map(np.concatenate, zip(*parts, strict=True))), spent_ns


def _mixes(bench: Bench) -> Iterator[tuple[str, Array, Target | None]]:
    many = bench.table.paths(bench.many_paths)
    yield "1 path", many[:1], ONE_PATH
    yield f"{len(many):,} paths", many, MANY_PATHS
    yield "skewed mix", paths.skewed(many), None


def _time(bench: Bench, section: Section, mix: str, schedule: Array, target: Target | None) -> None:
    with ExitStack() as stack:
        rig = stack.enter_context(Rig(bench.table.table))
        empty = stack.enter_context(EmptyPrograms().xdp())
        # As many as the ring holds, so that none takes the way of overload.
        repeat = bench.size(rig.datapath.ring_bytes // 40, quick=10_000)
        arms = [empty, empty, rig.xdp]
        if len(schedule) > 1:
            addresses = paths.address_bytes(schedule)
            arms[1:] = [stack.enter_context(spraying(arm, addresses)) for arm in arms[1:]]
        frame, counted, rows = _frame(schedule), Tally(), []
        for _ in range(3 * bench.runs):
            times = [arm.run(frame, repeat)[1] for arm in arms]
            tally, reading_ns = _drain(rig)
            counted += tally
            rows.append([*times, reading_ns / repeat])
    bare, baseline, ours, reading = np.transpose(rows)
    # Changing the addresses is the test's work, not the program's.
    ours -= baseline - bare if len(schedule) > 1 else 0
    section.add(f"{mix}: against an empty XDP program", "x", ours / bare, target)
    section.add(f"{mix}: VPM's XDP program", "ns", ours)
    section.add(f"{mix}: an empty XDP program", "ns", bare)
    section.add(f"{mix}: reading the ring", "ns", reading)
    section.check_counts(mix, counted, Tally(np.resize(schedule, len(rows) * repeat)))


def _state(bench: Bench, section: Section) -> None:
    many = bench.table.paths(bench.many_paths)
    frame = _frame(many)
    with (
        Rig(bench.table.table) as rig,
        spraying(rig.xdp, paths.address_bytes(many)) as spray,
    ):
        before = usage.map_bytes()
        spray.run(frame, min(len(many), rig.datapath.ring_bytes // 40))
        section.add("kernel state a path", "bytes", [(usage.map_bytes() - before) / len(many)])
        while not rig.datapath.spilled():
            spray.run(frame, 10 * len(many))
        spray.run(frame, len(many))
        full = (usage.map_bytes() - before) / len(many)
        section.add("kernel state a path, while the ring is full", "bytes", [full])
        section.add("a packet while the ring is full", "ns", [spray.run(frame, len(many))[1]])
    section.notes.append(f"the paper allows {_PAPER_PATH_BYTES} bytes a path")


def run(bench: Bench, section: Section) -> None:
    with pinned(bench.packet_cpu):
        for mix in _mixes(bench):
            _time(bench, section, *mix)
        _state(bench, section)
