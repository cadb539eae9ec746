"""Keeps the process that verifies the agent's own stores running, and hears its figures.

Only a thread of its own ever waits for that process.
"""

import logging
import os
import select
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Self

import msgspec

from vpm.protocol.batch import Hop
from vpm.services.agent.status import VerifierStatus
from vpm.services.counting.figures import Figures
from vpm.services.counting.orders import Orders

log = logging.getLogger(__name__)

# A process that says nothing for this long is replaced.
SILENCE_S = 600
_LONGEST_PAUSE_S = 300
_MAX_LINE_BYTES = 2 << 20


def comparable(hops: Sequence[Hop]) -> list[int]:
    """All, in order, if two are of one domain. In format 1, that must have a name."""
    sizes = Counter(hop.domain for hop in hops if hop.domain or hop.format > 1)
    return sorted(hop.hop_id for hop in hops) if max(sizes.values(), default=0) > 1 else []


class Verifying:
    def __init__(self, orders: Orders) -> None:
        self._command = [sys.executable, "-P", "-m", "vpm.services.counting", orders.encode()]
        self._process: subprocess.Popen[bytes] | None = None
        self._stopping = threading.Event()
        self._restarts = 0
        self._failure: str | None = None
        self._figures, self._heard_at = Figures(), time.monotonic()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_running, name="verifying", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        if process := self._process:
            # If this is refused, the process ends with its standard input.
            with suppress(OSError):
                process.kill()

    def status(self) -> VerifierStatus:
        process = self._process
        return VerifierStatus(
            pid=process.pid if process else None,
            restarts=self._restarts,
            failure=self._failure,
            silent_s=time.monotonic() - self._heard_at,
            **msgspec.structs.asdict(self._figures),
        )

    def _keep_running(self) -> None:
        pause_s = 1
        while True:
            began = time.monotonic()
            try:
                ending = self._run()
            except OSError as error:
                ending = f"could not start ({error.strerror})"
            if self._stopping.is_set():
                return
            pause_s = 1 if time.monotonic() - began > _LONGEST_PAUSE_S else pause_s
            self._failure = f"the verifying process {ending}"
            log.warning("%s; it starts again in %d s", self._failure, pause_s)
            if self._stopping.wait(pause_s):
                return
            self._restarts += 1
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _run(self) -> str:
        """Returns how the process ended."""
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("NOTIFY_", "WATCHDOG_"))
        }
        with subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=inherited | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        ) as process:
            assert process.stdout is not None
            self._process = process
            try:
                fault = self._listen(process.stdout)
                if not fault:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(10)
            finally:
                self._process = None
                with suppress(OSError):
                    process.kill()
        status = process.returncode
        return fault or (f"got signal {-status}" if status < 0 else f"exited with status {status}")

    def _listen(self, output: IO[bytes]) -> str | None:
        """Until the process ends, or does what this returns."""
        ready, pending = select.poll(), b""
        ready.register(output, select.POLLIN)
        while ready.poll(SILENCE_S * 1000):
            if not (more := os.read(output.fileno(), _MAX_LINE_BYTES)):
                return None
            *lines, pending = (pending + more).split(b"\n")
            if len(pending) > _MAX_LINE_BYTES:
                return "wrote too long a line"
            try:
                for line in list(filter(None, lines))[-1:]:
                    self._figures = msgspec.json.decode(line, type=Figures)
                    self._failure = None
            except (msgspec.DecodeError, ValueError, RecursionError):
                return "wrote something other than figures"
            self._heard_at = time.monotonic()
        return f"said nothing for {SILENCE_S} s"
