"""A region's lines to idle workers, each of which does its jobs in the order given.

A line is one connection to the worker's own port. As tasks, the jobs would each wait for the
scheduler three times, and could keep nothing for the next.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from vpm.verify.allocator import reuse_memory

CONNECT_SECONDS = 10
_OPERATION = "vpm_help"
T = TypeVar("T")

# What a helper's jobs leave for each other. It goes with the line.
Desk = dict[str, Any]
Job = Callable[[Desk], T]


class HelperLost(Exception):
    """Its worker died or cannot be reached, or one of its jobs failed."""


def enlist(dask_worker: Any) -> None:
    """Run on a worker, lets it be a helper."""
    dask_worker.handlers[_OPERATION] = _serve


async def _serve(comm: Any) -> None:
    reuse_memory()
    desk: Desk = {}
    thread = ThreadPoolExecutor(1, "vpm-helper")
    results: asyncio.Queue[Future[object]] = asyncio.Queue()

    async def take() -> None:
        while True:
            results.put_nowait(thread.submit(*await comm.read(), desk))

    async def give() -> None:
        while True:
            await _send(comm, await asyncio.wrap_future(await results.get()))

    try:
        await _until_one_fails(comm, take, give)
    finally:
        thread.shutdown(wait=False, cancel_futures=True)


async def _send(comm: Any, message: object) -> None:
    """In a list, since between threads of one process Dask unwraps nothing else."""
    from distributed.protocol.serialize import to_serialize

    await comm.write([to_serialize(message)])  # type: ignore[no-untyped-call]


async def _until_one_fails(comm: Any, *loops: Callable[[], Any]) -> None:
    from distributed.comm.core import CommClosedError

    tasks = [asyncio.create_task(loop()) for loop in loops]
    try:
        with suppress(CommClosedError):
            await asyncio.gather(*tasks)
    finally:
        comm.abort()
        for task in tasks:
            task.cancel()


class Helper:
    """For a task on `worker`. It connects at the first job."""

    def __init__(self, worker: Any, address: str) -> None:
        self._worker, self._address = worker, address
        self._line: Future[None] | None = None
        self._unsent: asyncio.Queue[Job[Any]] = asyncio.Queue()
        self._unanswered: deque[Future[Any]] = deque()
        self._weights: list[tuple[Future[Any], int]] = []
        self.lost = False

    @property
    def load(self) -> int:
        """The weight of the jobs that it has yet to do."""
        self._weights = [each for each in self._weights if not each[0].done()]
        return sum(weight for _, weight in self._weights)

    def submit(self, job: Job[T], weight: int = 1) -> Future[T]:
        """Nothing may change the job from now on. The result may be that the helper is lost."""
        loop, result = self._worker.loop.asyncio_loop, Future[T]()
        self._line = self._line or asyncio.run_coroutine_threadsafe(self._talk(), loop)
        loop.call_soon_threadsafe(self._queue, job, result)
        self._weights = [*(each for each in self._weights if not each[0].done()), (result, weight)]
        return result

    def close(self) -> None:
        if self._line:
            self._line.cancel()

    def _queue(self, job: Job[T], result: Future[T]) -> None:
        if self.lost:
            result.set_exception(HelperLost())
        else:
            self._unanswered.append(result)
            self._unsent.put_nowait(job)

    async def _talk(self) -> None:
        from distributed.comm.core import connect

        async def give() -> None:
            await comm.write({"op": _OPERATION, "reply": False})
            while True:
                await _send(comm, await self._unsent.get())

        async def take() -> None:
            while True:
                [answer] = await comm.read()
                self._unanswered.popleft().set_result(answer)

        try:
            comm = await connect(self._address, CONNECT_SECONDS, **self._worker.connection_args)  # type: ignore[no-untyped-call]
            await _until_one_fails(comm, give, take)
        finally:
            self.lost = True
            while self._unanswered:
                self._unanswered.popleft().set_exception(HelperLost())


@dataclass
class Crew:
    """The helpers of one region."""

    helpers: list[Helper]
    # How many stores are being read with their help.
    stores: int = 0

    def living(self) -> list[Helper]:
        return [each for each in self.helpers if not each.lost]


# Set in a region's task.
crew_here: ContextVar[Crew | None] = ContextVar("crew_here", default=None)
