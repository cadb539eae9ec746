"""The benchmarks by name, and the running of them."""

import os
import platform
import re
import shutil
import signal
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from vpm.lab.bench import (
    cluster,
    floods,
    kernel,
    ledger,
    live,
    one_router,
    replay,
    running,
    userspace,
    verifying,
    wire,
)
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.results import Results, Section
from vpm.protocol.errors import InputError


class Benchmark(NamedTuple):
    run: Callable[[Bench, Section], None]
    summary: str
    needs_root: bool = False
    programs: tuple[str, ...] = ()


BENCHMARKS = {
    "live": Benchmark(
        live.run, "CPU added to a live packet, and forwarding rate", True, ("softflowd",)
    ),
    "router": Benchmark(
        one_router.run, "the one-router command, verifying included", True, ("softflowd",)
    ),
    "replay": Benchmark(replay.run, "reading capture files", True, ("softflowd",)),
    "kernel": Benchmark(kernel.run, "the kernel programs' time and memory", True),
    "engine": Benchmark(userspace.engine, "records that one core keeps up with"),
    "wire": Benchmark(wire.run, "the size of signed receipts"),
    "memory": Benchmark(running.memory, "the live agent's memory", True),
    "verify": Benchmark(verifying.run, "the verifier's speed and memory"),
    "cluster": Benchmark(cluster.run, "the verifier on one Dask worker, and on two"),
    "ledger": Benchmark(ledger.run, "a month of 20 HOPs: its size, its terms and the console"),
    "scaling": Benchmark(userspace.scaling, "the agent with ten times the packets, paths or time"),
    "hops": Benchmark(one_router.hops, "the one-router command with ten times the HOPs", True),
    "overload": Benchmark(running.overload, "the live agent stopped, and above its capacity", True),
    "floods": Benchmark(floods.run, "new paths, no markers, packets at ticks, crafted ids"),
    "soak": Benchmark(
        one_router.soak, "the one-router command for 20 minutes; only if named", True
    ),
}
DEFAULT = tuple(name for name in BENCHMARKS if name != "soak")


def machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    model = models[0] if models else platform.machine()
    cpus = len(os.sched_getaffinity(0))
    return f"{cpus} x {model}, Linux {platform.release()}, Python {platform.python_version()}"


def _refuse_early(names: Sequence[str]) -> None:
    search = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
    for name in names:
        if BENCHMARKS[name].needs_root and os.geteuid():
            others = " ".join(other for other in DEFAULT if not BENCHMARKS[other].needs_root)
            raise InputError(
                f"the {name} benchmark needs root; use sudo, or name some of: {others}"
            )
        for program in BENCHMARKS[name].programs:
            if not shutil.which(program, path=search):
                raise InputError(
                    f"the {name} benchmark needs {program}; run `apt install {program}`"
                )


def run(
    names: Sequence[str],
    prefixes: Path | None = None,
    quick: bool = False,
    soak_s: float | None = None,
    started: Callable[[Results], None] = lambda results: None,
    finished: Callable[[Section], None] = lambda section: None,
) -> Results:
    _refuse_early(names)
    with ExitStack() as stack:
        # So that `timeout` too leaves no files behind.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, before)
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="vpm-bench-"))
        bench = Bench(Path(folder), prefixes, quick, soak_s)
        results = Results(version("vpm"), machine(), bench.table.description, quick, [])
        started(results)
        for name in names:
            results.sections.append(section := Section(name))
            try:
                BENCHMARKS[name].run(bench, section)
            except InputError as error:
                if len(names) == 1:
                    raise
                # The others' figures are still worth having.
                section.check("ran to its end", False, str(error))
            if quick:
                section.drop_standings()
            finished(section)
    return results
