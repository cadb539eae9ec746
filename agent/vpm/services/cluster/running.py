"""Each region is a task, and the workers that this leaves idle help with its stretches of time."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from itertools import count
from typing import Any, TypeVar, cast

from vpm.protocol.batch import Source
from vpm.protocol.errors import InputError
from vpm.services.cluster.stretches import Helpers, SplitSource, helpers_here
from vpm.store.source import StoreSource
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.options import Options
from vpm.verify.verifier import Verification

CONNECT_SECONDS = 10
T = TypeVar("T")


def _attempt(job: Callable[[], T], idle: Sequence[str]) -> T | InputError:
    """Bad input is a result, so that Dask neither retries it nor logs a traceback."""
    reuse_memory()
    before = helpers_here.set(_helpers(idle) if idle else None)
    try:
        return job()
    except InputError as error:
        return InputError(str(error))
    finally:
        helpers_here.reset(before)


def _helpers(addresses: Sequence[str]) -> Helpers:
    from distributed import get_client

    client: Any = get_client()
    turns = count()

    def submit(job: Callable[[], T]) -> Future[T]:
        # Of the tasks that a task submits, Dask would run the last first.
        task = client.submit(job, pure=False, workers=addresses, priority=-next(turns))
        return asyncio.run_coroutine_threadsafe(_fetched(task), client.loop.asyncio_loop)

    return Helpers(submit, len(addresses))


async def _fetched(task: Any) -> Any:
    try:
        return await task
    finally:
        task.release()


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
        sources = [SplitSource(each) if isinstance(each, StoreSource) else each for each in sources]
        try:
            return Verification(sources, options, run).findings()
        except KilledWorker as error:
            raise InputError(
                "workers keep dying on one domain or link; give them more memory"
            ) from error
