"""Runs the verifier on Dask. Workers read the stores by their paths.

Each region is a task. Workers that this leaves idle check and decode its batches ahead of it, with
a task for each stretch of time. The region still reads every batch, and takes their work only where
the bytes are the same, so the findings do not depend on who did what.
"""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from vpm.protocol.batch import Batch, Header, Problem, Source
from vpm.protocol.errors import InputError
from vpm.protocol.leaves import Leaves
from vpm.store.checked import Checked
from vpm.store.source import StoreSource
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.network.survey import SURVEY_BYTES
from vpm.verify.options import Options
from vpm.verify.reading.decoded import decoded
from vpm.verify.verifier import Verification

CONNECT_SECONDS = 10
# A stretch of time has about this many bytes of receipts, over all the stores, or so many batches.
STRETCH_BYTES, _MAX_STRETCH_BATCHES = 8 << 20, 512
# How many stretches are asked for at once: one for each helper, and one more.
_MAX_HELPERS = 3
T = TypeVar("T")


def _attempt(job: Callable[[], T], helpers: Sequence[str]) -> T | InputError:
    """Bad input is a result, so that Dask neither retries it nor logs a traceback."""
    reuse_memory()
    try:
        return _helped(job, helpers) if helpers else job()
    except InputError as error:
        return InputError(str(error))


# In a task that has helpers: its Dask client, and their addresses.
_helping: ContextVar[tuple[Any, Sequence[str]] | None] = ContextVar("helping", default=None)


def _helped(job: Callable[[], T], helpers: Sequence[str]) -> T:
    from distributed import worker_client

    # This gives up the task's thread, so that its own worker can take over from helpers that die.
    with worker_client() as client:
        before = _helping.set((client, helpers))
        try:
            return job()
        finally:
            _helping.reset(before)


def read_stretch(source: StoreSource) -> bytes:
    """A Checked, as one string of bytes, since Dask would send each of its many arrays apart.
    What is wrong with a batch is for the region to find."""
    reuse_memory()
    checked = Checked()
    with suppress(InputError):
        for batch in source.using(checked).batches():
            with suppress(InputError):
                decoded(batch)
    checked.drop_leaves()
    return pickle.dumps(checked, pickle.HIGHEST_PROTOCOL)


@dataclass(frozen=True)
class _ReadAhead:
    """A store for the verifier alone, since its batches may come decoded and without leaves."""

    source: StoreSource
    stretch_bytes: int

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def owners(self) -> dict[int, str]:
        return self.source.owners

    def headers(self) -> Iterator[Header]:
        return self.source.headers()

    def problems(self) -> Sequence[Problem]:
        return self.source.problems()

    def batches(self) -> Iterator[Batch]:
        helping = _helping.get()
        return self._with_help(*helping) if helping else self.source.batches()

    def _with_help(self, client: Any, helpers: Sequence[str]) -> Iterator[Batch]:
        checked, blank = Checked(0), self.source.using(Checked(0))
        # The futures of stretches, each with its first sequence number.
        coming: deque[tuple[int, Any]] = deque()
        sizes: deque[int] = deque(maxlen=_MAX_STRETCH_BATCHES)
        asked = read_bytes = 0
        for batch in self.source.using(checked).batches():
            yield batch
            sizes.append(batch.made[0].size if batch.made else len(Leaves.of(batch.leaves).data))
            # A first look at a store ends before this, and is not worth a task.
            if (read_bytes := read_bytes + sizes[-1]) <= SURVEY_BYTES:
                continue
            following = batch.sequence + 1
            while coming and coming[0][0] <= following:
                checked.forget_before(self.name, following)
                checked.absorb(pickle.loads(coming.popleft()[1].result()))
            while len(coming) <= min(len(helpers), _MAX_HELPERS):
                length = self.stretch_bytes * len(sizes) // (sum(sizes) + 1) + 1
                length = min(length, _MAX_STRETCH_BATCHES)
                # The next few batches are not worth waiting for.
                if (first := max(asked, following + length // 4)) > blank.last_sequence:
                    break
                stretch, asked = blank.between(first, first + length - 1), first + length
                where = {"workers": helpers, "allow_other_workers": True}
                future = client.submit(read_stretch, stretch, pure=False, priority=-first, **where)
                coming.append((first, future))


def verify_on(address: str, sources: Sequence[Source], options: Options) -> Findings:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("--scheduler needs Dask; install VPM with its cluster extra") from error
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}; start one, or check the address"
        ) from error

    def run(jobs: Sequence[Callable[[], T]]) -> list[T]:
        workers = sorted(client.nthreads())  # type: ignore[no-untyped-call]
        own, idle = workers[: len(jobs)], workers[len(jobs) :]
        where = {"workers": own, "allow_other_workers": True} if idle else {}
        futures = [client.submit(_attempt, job, idle, pure=False, **where) for job in jobs]
        results = [future.result() for future in futures]
        for result in results:
            if isinstance(result, InputError):
                raise result
        return cast(list[T], results)

    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError as error:
            raise InputError(f"the scheduler at {address} has no worker; start one") from error
        share = STRETCH_BYTES // max(1, len(sources))
        # Batches that a source kept would travel with every task.
        sources = [
            _ReadAhead(s.using(Checked(0)), share) if isinstance(s, StoreSource) else s
            for s in sources
        ]
        try:
            return Verification(sources, options, run).findings()
        except KilledWorker as error:
            raise InputError(
                "workers keep dying on one domain or link; give them more memory"
            ) from error
