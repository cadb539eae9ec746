"""Verifies with a progress bar for each of the verifier's stages."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from vpm.cli.common import progress
from vpm.protocol.batch import Batch, Header
from vpm.store.checked import Checked
from vpm.store.source import SignedSource, Wrapped
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.options import Options
from vpm.verify.verifier import Verification

T = TypeVar("T")


class _Meter:
    """A job is taken to read an even share of the sources, and two at least."""

    def __init__(self, sources: int) -> None:
        self._sources = sources
        self._show: Callable[[float], None] = lambda share: None
        self._stage = self._jobs = self._done = self._read = self.headers = 0

    def tick(self) -> None:
        self._read += 1
        due = self.headers * max(2, self._sources // self._jobs) / self._sources
        within = min(1, self._read / max(1, due))
        self._show((self._done + within) / self._jobs)

    def __call__(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        if not jobs:
            return []
        self._stage, self._jobs = self._stage + 1, len(jobs)
        results: list[T] = []
        with progress(f"verifying, stage {self._stage}") as self._show:
            for job in jobs:
                self._done, self._read = len(results), 0
                results.append(job())
                self._show(len(results) / len(jobs))
        return results


class _Watched(Wrapped[SignedSource]):
    def __init__(self, source: SignedSource, meter: _Meter) -> None:
        super().__init__(source)
        self.meter = meter

    def headers(self) -> Iterator[Header]:
        for header in self.source.headers():
            self.meter.headers += 1
            yield header

    def batches(self) -> Iterator[Batch]:
        for batch in self.source.batches():
            yield batch
            self.meter.tick()


def verify_with_progress(sources: Sequence[SignedSource], options: Options) -> Findings:
    reuse_memory()
    if len(sources) > 2:
        # A HOP may then be read for its link, for its domain and for its neighbour.
        checked = Checked()
        sources = [source.using(checked) for source in sources]
    meter = _Meter(len(sources))
    return Verification([_Watched(each, meter) for each in sources], options, meter).findings()
