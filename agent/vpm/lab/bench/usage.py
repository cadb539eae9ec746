"""A process's CPU time and memory, as the kernel accounts for them."""

import multiprocessing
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


def cpu_ns(pid: int) -> int:
    """User and system time of every thread that lives, and of every child's."""
    total = 0
    for task in Path(f"/proc/{pid}/task").glob("*"):
        # A thread that served a scrape may just have ended.
        with suppress(FileNotFoundError, ProcessLookupError):
            total += int((task / "schedstat").read_text().split()[0])
            total += sum(map(cpu_ns, map(int, (task / "children").read_text().split())))
    return total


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
