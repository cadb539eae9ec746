"""What the agent's verifying process does, once it is confined."""

import logging
import select
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec

from vpm.protocol.errors import InputError
from vpm.protocol.facts import SECOND_NS
from vpm.services import logs
from vpm.services.counting.counter import DomainCounter
from vpm.services.counting.stores import Stores
from vpm.store.database import StoreReader
from vpm.verify.options import Options

log = logging.getLogger(__name__)

_POLL_S = 0.5
# One agent's HOPs are in step, unless a store fails or their ticks differ.
_WAIT_NS = 60 * SECOND_NS
_HISTORY_NS = 300 * SECOND_NS


def run(log_format: str, folder: Path, directories: Sequence[Path]) -> int:
    """Any failure ends the process, and the agent starts another."""
    logs.configure(log_format)
    stores = Stores(dict.fromkeys(directories))
    try:
        for directory in directories:
            StoreReader(directory).close()
        counter = DomainCounter(folder / "counts.json", wait_ns=_WAIT_NS, history_ns=_HISTORY_NS)
        while True:
            advanced = counter.advance(stores, Options(), time.time_ns())
            sys.stdout.buffer.write(msgspec.json.encode(counter.counts) + b"\n")
            sys.stdout.buffer.flush()
            if select.select([sys.stdin], [], [], 0 if advanced else _POLL_S)[0]:
                return 0
    except BrokenPipeError:
        return 0
    except MemoryError:
        log.error("verifying needs over half of the memory; run vpm collect on a larger machine")
    except Exception as error:
        log.error("cannot verify: %s", error, exc_info=not isinstance(error, InputError))
    return 2
