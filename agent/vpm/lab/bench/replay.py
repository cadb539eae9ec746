"""`vpm-agent --pcap` beside `softflowd -r`, on the same files."""

import resource
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vpm.lab import pcap
from vpm.lab.agents import VPM_AGENT
from vpm.lab.bench import paths, peers
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.paths import Tally
from vpm.lab.bench.results import Section, Target
from vpm.lab.netns import Lab, LabError, Node
from vpm.lab.sim import START_NS
from vpm.protocol.records import Array
from vpm.store import open_source

REPLAY = Target("at least", 2, 5)

_CHUNK = 1 << 16
_FEW_PACKETS = 100
_TIMEOUT_S = 120


def _write(file: Path, sequence: Array, gap_ns: int) -> Path:
    serials = np.array_split(np.arange(len(sequence)), -(-len(sequence) // _CHUNK))
    chunks = (
        (START_NS + some * gap_ns, pcap.udp_frames(some, *paths.hosts(sequence[some])))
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


class _Mix(NamedTuple):
    name: str
    # Each packet's path.
    sequence: Array
    gap_ns: int
    target: Target | None


def _mixes(bench: Bench) -> Iterator[_Mix]:
    many, rng = paths.eastward(bench.size(65_536, quick=2000)), np.random.default_rng(0)
    packets = bench.size(2_000_000, quick=30_000)
    # More packets where both are quick, so that start-up's noise matters no more.
    one = np.resize(many[:1], 5 * packets)
    yield _Mix("1 path at 100 kpps", one, 10_000, REPLAY)
    yield _Mix("1 path at 1 Mpps", one, 1000, REPLAY)
    yield _Mix(f"{len(many):,} paths at 1 Mpps", rng.choice(many, packets), 1000, REPLAY)
    yield _Mix("skewed mix at 1 Mpps", np.resize(paths.skewed(many), packets), 1000, None)


def _measure(bench: Bench, section: Section, node: Node, case: _Mix) -> None:
    mix, sequence, gap_ns, target = case
    folder, sent = bench.folder(), Tally(sequence)
    files = (
        _write(folder / "few.pcap", sequence[:_FEW_PACKETS], gap_ns),
        _write(folder / "all.pcap", sequence, gap_ns),
    )
    ours, theirs, counts, read = [], [], [], []
    for _ in range(bench.size(3, quick=1)):
        for file in files:
            store = bench.folder()
            ours.append(
                _timed(node, *VPM_AGENT, "--pcap", file, "--hop-id", 1, "--store", store)[0]
            )
            seconds, output = _timed(node, *peers.softflowd("-r", file))
            theirs.append(seconds)
        counts.append(paths.read_receipts(open_source(store).batches()).tally)
        read.append(peers.softflowd_packets(output))
    files[1].unlink()
    vpm_ns, peer_ns = (
        (np.array(times[1::2]) - np.median(times[::2])) * 1e9 / len(sequence)
        for times in (ours, theirs)
    )
    section.add(f"{mix}: packets a CPU second against softflowd", "x", peer_ns / vpm_ns, target)
    section.add(f"{mix}: VPM", "ns", vpm_ns)
    section.add(f"{mix}: softflowd", "ns", peer_ns)
    section.add(f"{mix}: VPM's start-up, left out above", "s", ours[::2])
    section.check_counts(mix, next((count for count in counts if count != sent), counts[0]), sent)
    section.check(f"{mix}: softflowd read it all", set(read) == {sent.total}, f"{min(read):,}")


def run(bench: Bench, section: Section) -> None:
    with Lab() as lab, pinned(bench.monitor_cpu):
        node = lab.node("replay")
        peers.open_collector(node)
        for mix in _mixes(bench):
            _measure(bench, section, node, mix)
