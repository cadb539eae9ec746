"""The kernel programs' time and memory, by BPF_PROG_TEST_RUN. No frame leaves the test."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from vpm.lab.bench import mix, paths, usage
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import tally_of_laps
from vpm.lab.bench.paths import Tally
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.rig import EmptyPrograms, Rig, floor, spraying
from vpm.protocol.records import Array

ONE_PATH = Target("at most", 1.3, 1.1)
MANY_PATHS = Target("at most", 1.8, 1.3)

# That of format 2.
_DIGEST_VERSION = 2


class _Case(NamedTuple):
    name: str
    frame: bytes
    # Each packet's path, and the addresses that it is given.
    paths: Array
    addresses: Array
    target: Target | None = None


def _cases(bench: Bench) -> Iterator[_Case]:
    many = bench.table.paths(bench.many_paths)
    addresses, ipv4, ipv6 = paths.address_bytes(many), mix.ack(ipv6=False), mix.ack(ipv6=True)
    yield _Case("1 path", ipv4, many[:1], addresses[:1], ONE_PATH)
    yield _Case(f"{len(many):,} paths", ipv4, many, addresses, MANY_PATHS)
    many, addresses = bench.table.ipv6_paths(bench.many_paths)
    yield _Case("1 IPv6 path", ipv6, many[:1], addresses[:1])
    yield _Case(f"{len(many):,} IPv6 paths", ipv6, many, addresses)


def _time(bench: Bench, section: Section, rig: Rig, case: _Case) -> None:
    """One frame is repeated. For many paths, a program before each arm changes its addresses."""
    start = mix.ETHERNET_BYTES + (12 if case.addresses.shape[1] == 8 else 8)
    hosts = case.addresses[0].tobytes()
    frame = case.frame[:start] + hosts + case.frame[start + len(hosts) :]
    # As many as the ring holds, so that none takes the way of overload.
    repeat, one = bench.size(rig.datapath.ring_bytes // 40, quick=10_000), len(case.paths) == 1
    with ExitStack() as stack:
        empty = stack.enter_context(EmptyPrograms().xdp())
        arms = {"empty": empty, "floor": stack.enter_context(floor())[0]}
        if one:
            arms |= {"xdp": rig.xdp, "tap": rig.tap}
        else:
            for name, program in ("sprayed", empty), ("xdp", rig.xdp):
                arms[name] = stack.enter_context(spraying(program, case.addresses))
        counted, rows = Tally(), []
        for _ in range(2 * bench.runs):
            row = []
            for program in arms.values():
                row.append(program.run(frame, repeat)[1])
                counted += mix.tally(rig.records())
            rows.append(row)
    times = dict(zip(arms, np.transpose(rows), strict=True))
    if not one:
        # Changing the addresses is the test's work, not the program's.
        times["xdp"] -= times["sprayed"] - times["empty"]
    ratios = times["xdp"] / times["floor"]
    section.add(f"{case.name}: XDP against the clock and a hash", "x", ratios, case.target)
    for arm, name in {"xdp": "XDP", "tap": "the tap", "floor": "the clock and a hash"}.items():
        if arm in times:
            section.add(f"{case.name}: {name}", "ns", times[arm])
    sent = len(rows) * repeat * (2 if one else 1)
    section.check_counts(case.name, counted, tally_of_laps(case.paths, sent))


def _full_ring(bench: Bench, section: Section, rig: Rig) -> None:
    many, frame = bench.table.paths(bench.many_paths), mix.ack(ipv6=False)
    with spraying(rig.xdp, paths.address_bytes(many)) as spray:
        before = usage.map_bytes()
        while not rig.datapath.spilled():
            spray.run(frame, 10 * len(many))
        spray.run(frame, len(many))
        held = (usage.map_bytes() - before) / len(many)
        section.add("while the ring is full: kernel state a path", "bytes", [held])
        section.add("while the ring is full: a packet", "ns", [spray.run(frame, len(many))[1]])


def run(bench: Bench, section: Section) -> None:
    with pinned(bench.packet_cpu), Rig(bench.table.table, digest_version=_DIGEST_VERSION) as rig:
        for case in _cases(bench):
            _time(bench, section, rig, case)
        _full_ring(bench, section, rig)
