"""A process's CPU time and memory, as the kernel accounts for them."""

import multiprocessing
import os
import re
import signal
import time
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from vpm.protocol.errors import InputError

MB = 10**6

Result = TypeVar("Result")


def children(pid: int) -> list[int]:
    found: list[int] = []
    for listed in Path(f"/proc/{pid}/task").glob("*/children"):
        # A thread that served a scrape may just have ended.
        with suppress(FileNotFoundError, ProcessLookupError):
            found += map(int, listed.read_text().split())
    return sorted(found)


def family(pid: int) -> list[int]:
    """The process, and then all that live below it."""
    return [pid, *(each for child in children(pid) for each in family(child))]


def _own_cpu_ns(pid: int) -> int:
    """User and system time, with that of the threads and the children that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    reaped_ns = (int(fields[13]) + int(fields[14])) * 10**9 // os.sysconf("SC_CLK_TCK")
    # What clock_getcpuclockid(3) gives.
    return time.clock_gettime_ns(~pid << 3 | 2) + reaped_ns


def cpu_ns(pid: int) -> int:
    return sum(map(_own_cpu_ns, family(pid)))


def running_ns() -> int:
    """A clock that stands while this thread waits for a CPU.

    Unlike the thread's CPU time, it includes softirqs however the kernel was configured.
    """
    with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:
        return time.perf_counter_ns() - int(file.read(64).split()[1])


def _status_bytes(pid: int | str, field: str) -> int:
    [size] = re.findall(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(size) * 1024


def resident_bytes(pid: int | str = "self") -> int:
    return _status_bytes(pid, "VmRSS")


def peak_bytes(pid: int | str = "self") -> int:
    """The most that was resident, since the start or the last `forget_peak`."""
    return _status_bytes(pid, "VmHWM")


def forget_peak(pid: int | str = "self") -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def map_bytes(pid: int | str = "self") -> int:
    """The kernel's memory for the BPF maps that the process holds open."""
    sizes = {}
    for file in Path(f"/proc/{pid}/fdinfo").iterdir():
        with suppress(FileNotFoundError):
            fields = dict(re.findall(r"(\w+):\s*(\d+)", file.read_text()))
            if "map_type" in fields:
                sizes[fields["map_id"]] = int(fields["memlock"])
    return sum(sizes.values())


def alone(function: Callable[..., Result], *arguments: object) -> Result:
    """Calls it in a new process, whose memory holds nothing of earlier work."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, signal.signal, (signal.SIGINT, signal.SIG_DFL)) as pool:
        try:
            return pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            raise InputError("a benchmark's process was killed; free 3 GB of memory") from None
