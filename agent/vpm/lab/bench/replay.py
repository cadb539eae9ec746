"""`vpm-agent --pcap` beside `softflowd -r`, on the same files.

The agent is given its usual tick, since it would choose 1 s for files as short as these.
"""

import resource
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vpm.lab import pcap
from vpm.lab.agents import VPM_AGENT
from vpm.lab.bench import mix, paths, peers
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.paths import Tally
from vpm.lab.bench.results import Section, Target
from vpm.lab.netns import Lab, LabError, Node
from vpm.lab.sim import START_NS
from vpm.protocol.records import Array
from vpm.store import open_source

ONE_PATH, MANY_PATHS = Target("at least", 2, 5), Target("at least", 8, 15)

_GAP_NS = 1000
_CHUNK = 1 << 16
_FEW_PACKETS = 100
_TIMEOUT_S = 120


def _write(file: Path, sequence: Array) -> Path:
    serials = np.array_split(np.arange(len(sequence)), -(-len(sequence) // _CHUNK))
    chunks = (
        (START_NS + some * _GAP_NS, pcap.udp_frames(some, *paths.hosts(sequence[some])))
        for some in serials
    )
    pcap.write_chunks(file, chunks)
    return file


def _timed(node: Node, *command: object) -> tuple[float, str]:
    """The CPU seconds that the command took, and its output."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    process = node.start(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        output = process.communicate(timeout=_TIMEOUT_S)[0]
    except subprocess.TimeoutExpired:
        raise LabError(f"{command[0]} took over {_TIMEOUT_S} s; try a less busy machine") from None
    if process.returncode:
        raise LabError(": ".join([f"{command[0]} failed", *output.strip().splitlines()[-1:]]))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, output


class _Case(NamedTuple):
    name: str
    file: Path
    sent: Tally
    target: Target | None


def _cases(bench: Bench) -> Iterator[_Case]:
    records = mix.records(*bench.size((30, 100_000), quick=(10, 3000)))
    file = mix.write_pcap(bench.folder() / "mix.pcap", records)
    yield _Case("the mix at 100 kpps", file, mix.tally(records), None)
    many = paths.eastward(bench.size(65_536, quick=2000))
    packets = bench.size(2_000_000, quick=30_000)
    for name, sequence, target in (
        # More packets where both are quick, so that start-up's noise matters no more.
        ("1 path", np.resize(many[:1], 5 * packets), ONE_PATH),
        (f"{len(many):,} paths", np.random.default_rng(0).choice(many, packets), MANY_PATHS),
    ):
        file = _write(bench.folder() / "udp.pcap", sequence)
        yield _Case(f"{name} at 1 Mpps", file, Tally(sequence), target)


def _measure(bench: Bench, section: Section, node: Node, case: _Case) -> None:
    name, _, sent, target = case
    files = _write(bench.folder() / "few.pcap", paths.eastward(_FEW_PACKETS)), case.file
    ours, theirs, counts, read = [], [], [], []
    for _ in range(bench.size(3, quick=1)):
        for file in files:
            store = bench.folder()
            flags = "--pcap", file, "--hop-id", 1, "--store", store, "--tick", "10s"
            ours.append(_timed(node, *VPM_AGENT, *flags)[0])
            seconds, output = _timed(node, *peers.softflowd("-r", file))
            theirs.append(seconds)
        counts.append(paths.read_receipts(open_source(store).batches()).tally)
        read.append(peers.softflowd_packets(output))
    files[1].unlink()
    vpm_ns, peer_ns = (
        (np.array(times[1::2]) - np.median(times[::2])) * 1e9 / sent.total
        for times in (ours, theirs)
    )
    section.add(f"{name}: packets a CPU second against softflowd", "x", peer_ns / vpm_ns, target)
    section.add(f"{name}: VPM", "ns", vpm_ns)
    section.add(f"{name}: softflowd", "ns", peer_ns)
    section.add(f"{name}: VPM's start-up, left out above", "s", ours[::2])
    section.check_counts(name, next((count for count in counts if count != sent), counts[0]), sent)
    section.check(f"{name}: softflowd read it all", set(read) == {sent.total}, f"{min(read):,}")


def run(bench: Bench, section: Section) -> None:
    with Lab() as lab, pinned(bench.monitor_cpu):
        node = lab.node("replay")
        peers.open_collector(node)
        for case in _cases(bench):
            _measure(bench, section, node, case)
