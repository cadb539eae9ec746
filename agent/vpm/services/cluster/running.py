"""Each region is a task, and the workers that this leaves idle help the regions."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from vpm.protocol.batch import Source
from vpm.protocol.errors import InputError
from vpm.services.cluster.helpers import CONNECT_SECONDS, Crew, Helper, crew_here, enlist
from vpm.services.cluster.relay import balance_with_help
from vpm.services.cluster.stretches import SplitSource
from vpm.store.source import StoreSource
from vpm.verify.allocator import reuse_memory
from vpm.verify.findings import Findings
from vpm.verify.options import Options
from vpm.verify.verifier import Verification

# More than this would only wait for their region.
_MAX_HELPERS = 4
T = TypeVar("T")


def _attempt(job: Callable[[], T], idle: Sequence[str]) -> T | InputError:
    """Bad input is a result, so that Dask neither retries it nor logs a traceback."""
    from distributed import get_worker

    reuse_memory()
    # After a death, the task may be on one of those that were idle.
    worker = get_worker()
    helpers = [Helper(worker, address) for address in idle if address != worker.address]
    before = crew_here.set(Crew(helpers) if helpers else None)
    try:
        return job()
    except InputError as error:
        return InputError(str(error))
    finally:
        crew_here.reset(before)
        for helper in helpers:
            helper.close()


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
        if jobs and idle:
            client.run(enlist, workers=idle, on_error="ignore")
        where = {"workers": own, "allow_other_workers": True} if idle else {}
        futures = [
            client.submit(_attempt, job, idle[n :: len(jobs)][:_MAX_HELPERS], pure=False, **where)
            for n, job in enumerate(jobs)
        ]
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
            return Verification(sources, options, run, balance_with_help).findings()
        except KilledWorker as error:
            raise InputError(
                "workers keep dying on one domain or link; give them more memory"
            ) from error
