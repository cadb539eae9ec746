"""Runs the verifier on Dask, one pair of HOPs to a task. Workers read the stores by their paths."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from vpm.protocol.batch import Source
from vpm.protocol.errors import InputError
from vpm.verify.findings import Findings
from vpm.verify.options import Options
from vpm.verify.verifier import Verification

CONNECT_SECONDS = 10
T = TypeVar("T")


def _attempt(job: Callable[[], T]) -> T | InputError:
    """Bad input is a result, so that Dask neither retries it nor logs a traceback."""
    try:
        return job()
    except InputError as error:
        return InputError(str(error))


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
        futures = [client.submit(_attempt, job, pure=False) for job in jobs]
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
        try:
            return Verification(sources, options, run).findings()
        except KilledWorker as error:
            raise InputError(
                "workers keep dying on one pair of HOPs; give them more memory"
            ) from error
