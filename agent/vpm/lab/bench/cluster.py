"""One domain on two Dask workers, beside one worker and no cluster: a day, and ten busy minutes."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np

from vpm.lab.bench import domains
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.verifying import check_totals
from vpm.services.cluster import verify_on
from vpm.store import open_source
from vpm.verify import verify
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.options import Options

TWO_WORKERS = Target("at least", 1.6, 1.9)

# The seconds of the mix, its packets a second, and how often it comes in a row.
Load = tuple[int, int, int]
_DAY, _BUSY = (600, 500, 144), (100, 30_000, 6)


def _pin(cpu: int) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {cpu})


@contextmanager
def _cluster(cpus: list[int]) -> Iterator[str]:
    """A scheduler on loopback, with a worker of one thread on each of these CPUs."""
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=len(cpus), threads_per_worker=1, **settings) as local,  # type: ignore[no-untyped-call]
        Client(local, set_as_default=False) as client,  # type: ignore[no-untyped-call]
    ):
        workers = sorted(client.nthreads())
        for worker, cpu in zip(workers, cpus, strict=True):
            client.run(_pin, cpu, workers=[worker])
        yield local.scheduler_address


def _compare(bench: Bench, section: Section, load: Load, runs: int, target: Target | None) -> None:
    seconds, rate_pps, laps = load
    traffic = domains.traffic(seconds, rate_pps, bench.many_paths)
    domain = domains.crossed(bench.folder(), traffic, seconds, 2, laps)
    found: list[Findings] = []

    def timed(address: str | None) -> float:
        sources, began = [open_source(store) for store in domain.stores], time.perf_counter()
        found.append(verify_on(address, sources, Options()) if address else verify(sources))
        return time.perf_counter() - began

    elapsed = []
    for cpus in [bench.monitor_cpu], [bench.monitor_cpu, bench.packet_cpu]:
        with _cluster(cpus) as address:
            # A worker's first task pays for its imports.
            verify_on(address, [open_source(s).between(0, 1) for s in domain.stores], Options())
            elapsed.append(np.array([timed(address) for _ in range(runs)]))
    with pinned(bench.monitor_cpu):
        reuse_memory()
        here_s = timed(None)
    name = f"two HOPs, {domain.seconds:,} s of the mix at {rate_pps / 1000:g} kpps"
    section.add(f"{name}: two workers against one", "x", elapsed[0] / elapsed[1], target)
    section.add(f"{name}: two workers against no cluster", "x", here_s / elapsed[1])
    section.add(f"{name}: one worker", "s", elapsed[0])
    check_totals(section, name, map(domains.totals, found), domain.packets, domain.lost)
    same = all(each == found[-1] for each in found)
    section.check(f"{name}: every run's findings", same, "the same" if same else "they differ")


def run(bench: Bench, section: Section) -> None:
    if not find_spec("distributed"):
        section.notes.append("Not measured: install VPM with its cluster extra.")
        return
    _compare(bench, section, bench.size(_DAY, quick=(20, 2000, 2)), 1, TWO_WORKERS)
    if not bench.quick:
        _compare(bench, section, _BUSY, 2, None)
