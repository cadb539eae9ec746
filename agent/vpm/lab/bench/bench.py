"""What the benchmarks of one run share."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from vpm.lab.bench.paths import MANY_PATHS
from vpm.lab.bench.table import Table, make_table

Size = TypeVar("Size")


class Bench:
    def __init__(
        self,
        folder: Path,
        prefixes: Path | None = None,
        quick: bool = False,
        soak_s: float | None = None,
    ) -> None:
        self.quick, self._folder, self._prefixes = quick, folder, prefixes
        self._numbers = itertools.count()
        cpus = sorted(os.sched_getaffinity(0))
        # Packets are made and forwarded on one CPU, and monitors' processes run on another.
        self.packet_cpu, self.monitor_cpu = cpus[0], cpus[-1]
        self.runs = self.size(5, quick=1)
        self.many_paths = self.size(MANY_PATHS, quick=2000)
        self.soak_s = soak_s or self.size(20 * 60, quick=4)

    def size(self, full: Size, *, quick: Size) -> Size:
        return quick if self.quick else full

    def folder(self) -> Path:
        """A new one, which goes when the run ends."""
        folder = self._folder / str(next(self._numbers))
        folder.mkdir()
        return folder

    @cached_property
    def table(self) -> Table:
        return make_table(self._prefixes, self.folder(), self.size(1, quick=0.02))


@contextmanager
def pinned(cpu: int) -> Iterator[None]:
    """Keeps this thread on one CPU. Processes that it starts meanwhile stay there."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {cpu})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
