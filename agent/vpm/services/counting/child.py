"""What the agent's verifying process does, once it is confined."""

import asyncio
import gc
import logging
import select
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from vpm.config.sla import load_sla
from vpm.protocol.errors import InputError
from vpm.protocol.facts import SECOND_NS
from vpm.services import logs
from vpm.services.counting.keeper import Keeper
from vpm.services.counting.orders import Orders
from vpm.services.counting.showing import open_console
from vpm.services.counting.stores import Stores
from vpm.store.database import StoreReader
from vpm.verify.allocator import reuse_memory, set_aside_survivors
from vpm.verify.options import Options

log = logging.getLogger(__name__)

_POLL_S = 0.5
# One agent's HOPs are in step, unless a store fails or their ticks differ.
_WAIT_NS = 60 * SECOND_NS
_WINDOW_NS = 300 * SECOND_NS


class _Terms:
    """Follows the SLA file. One that cannot be read leaves the terms as they were."""

    def __init__(self, file: Path | None) -> None:
        self._file, self._options = file, Options()
        self._stamp: object = ()

    def options(self) -> Options:
        if self._file is None:
            return self._options
        stamp = None
        with suppress(OSError):
            status = self._file.stat()
            stamp = status.st_ino, status.st_ctime_ns
        if stamp != self._stamp:
            self._stamp = stamp
            try:
                self._options = Options(sla=load_sla(self._file))
            except InputError as error:
                log.error("kept the old terms: %s", error)
        return self._options


def _follow(orders: Orders, stack: ExitStack) -> None:
    reuse_memory()
    stores, terms = Stores(dict.fromkeys(orders.stores), first_hand=True), _Terms(orders.sla)
    for directory in orders.stores:
        StoreReader(directory).close()
    keeper = stack.enter_context(Keeper(orders.keeping, wait_ns=_WAIT_NS, window_ns=_WINDOW_NS))
    console, said = stack.enter_context(open_console(orders.keeping, lambda: keeper.options)), None
    set_aside_survivors()
    while True:
        advanced = keeper.advance(stores, terms.options(), time.time_ns())
        if keeper.figures is not said:
            said = keeper.figures
            figures = msgspec.structs.replace(
                said, console=console.url, console_failure=console.failure
            )
            sys.stdout.buffer.write(msgspec.json.encode(figures))
        sys.stdout.buffer.write(b"\n")
        sys.stdout.buffer.flush()
        for case in keeper.cases(stores):
            if case.needs_evidence:
                log.warning("inconsistent: %s", case.dispute.first.message)
                keeper.keep_evidence(case, asyncio.run(case.evidence(None)))
        if advanced:
            gc.collect()
        if select.select([sys.stdin], [], [], 0 if advanced else _POLL_S)[0]:
            return


def run(orders: Orders) -> int:
    """Any failure ends the process, and the agent starts another."""
    logs.configure(orders.log_format)
    try:
        with suppress(BrokenPipeError), ExitStack() as stack:
            _follow(orders, stack)
        return 0
    except MemoryError:
        log.error("verifying needs over half of the memory; run vpm collect on a larger machine")
    except Exception as error:
        log.error("cannot verify: %s", error, exc_info=not isinstance(error, InputError))
    return 2
