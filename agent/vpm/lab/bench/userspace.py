"""What one core keeps up with, and how its work grows."""

import numpy as np

from vpm.lab.bench import paths, recorded
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.recorded import Load, Run
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.usage import alone

KEEPS_UP = Target("at least", 3.125, 14.88)
# "About ten times."
TENFOLD = Target("at most", 12)

_PAPER_BUFFER_BYTES = 7
_WINDOW_S = 1.1


def _check(section: Section, name: str, load: Load, runs: list[Run]) -> None:
    sent, counts = recorded.sent(load), list(map(recorded.counted, runs))
    section.check_counts(name, next((count for count in counts if count != sent), counts[0]), sent)


def _interleaved(
    bench: Bench, section: Section, loads: dict[str, Load], runs: int
) -> list[list[Run]]:
    """Each load's runs, under the full table."""
    done: list[list[Run]] = [[] for _ in loads]
    for _ in range(runs):
        for load, own in zip(loads.values(), done, strict=True):
            own.append(alone(recorded.observe, load, bench.folder(), 1, bench.table.file))
    for (name, load), own in zip(loads.items(), done, strict=True):
        _check(section, name, load, own)
    return done


def engine(bench: Bench, section: Section) -> None:
    many, share = paths.anywhere(bench.many_paths), bench.size(1, quick=0.01)
    paper_pps, line_pps = int(3_125_000 * share), int(14_880_000 * share)
    named = f"{len(many):,} paths"
    loads = {
        f"{named}, offered {line_pps / 1e6:g} Mpps": Load(many, line_pps, 4),
        f"{named}, offered {paper_pps / 1e6:g} Mpps": Load(many, paper_pps, 8),
        f"1 path, offered {paper_pps / 1e6:g} Mpps": Load(many[:1], paper_pps, 5),
    }
    done = _interleaved(bench, section, loads, bench.size(2, quick=1))
    for name, runs in zip(loads, done, strict=True):
        rates = [1e3 * run.packets / run.cpu_ns for run in runs]
        section.add(f"{name}: records a core", "Mpps", rates, KEEPS_UP if runs is done[0] else None)
    fastest = next(iter(loads.values()))
    plain = alone(recorded.observe, fastest, bench.folder(), 1, bench.table.file, {"tick_ns": 0})
    ratios = [plain.cpu_ns / run.cpu_ns for run in done[0]]
    section.add(f"{next(iter(loads))}: against format 1", "x", ratios)
    buffered = (line_pps - paper_pps) * _WINDOW_S
    slopes = [
        (high.grown_bytes - low.grown_bytes) / buffered for high, low in zip(*done[:2], strict=True)
    ]
    section.add(f"{named}: memory for each packet in the window", "bytes", slopes)
    alone_bytes = [run.grown_bytes / (paper_pps * _WINDOW_S) for run in done[2]]
    section.add("1 path: memory for each packet in the window", "bytes", alone_bytes)
    section.notes.append(f"the paper allows {_PAPER_BUFFER_BYTES} bytes a buffered packet")


def scaling(bench: Bench, section: Section) -> None:
    few, rate_pps = bench.many_paths // 10, bench.size(100_000, quick=5000)
    loads = {
        "base": Load(paths.anywhere(few), rate_pps, 10),
        "ten times the packets": Load(paths.anywhere(few), 10 * rate_pps, 10),
        "ten times the paths": Load(paths.anywhere(10 * few), rate_pps, 10),
        "ten times the time": Load(paths.anywhere(few), rate_pps, 100),
    }
    done = _interleaved(bench, section, loads, bench.size(3, quick=1))
    base, *others = (np.array([run.cpu_ns for run in runs]) for runs in done)
    for name, cpu_ns in zip(list(loads)[1:], others, strict=True):
        section.add(f"the agent's CPU for {name}", "x", cpu_ns / base, TENFOLD)
    section.notes.append(f"the base is {rate_pps:,} packets a second on {few:,} paths for 10 s")
