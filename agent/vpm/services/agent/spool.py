"""Writes batches from a thread of its own, so that no disk holds up the draining of the ring.

A batch that cannot be written, or that finds the queue full, is lost. The next one stored names
the period as a gap, so that the missing receipts are never read as loss or as a lie.
"""

import ctypes
import logging
import threading
import time
from collections import deque
from dataclasses import replace

import msgspec

from vpm.protocol.batch import MAX_GAPS, Batch, Header
from vpm.protocol.errors import InputError
from vpm.protocol.leaves import Leaves
from vpm.services.agent.status import StoreStatus
from vpm.store import StoreWriter

MAX_WAITING_BATCHES = 120
MAX_WAITING_BYTES = 64 << 20
STALLED_S = 30
GAP_REASON = "store write failed"
_M_MMAP_THRESHOLD, _LARGE_BYTES = -3, 1 << 19

log = logging.getLogger(__name__)


def mark_gap(header: Header, stored: Header | None) -> Header:
    """Adds a gap for the batches of this run that are missing since `stored`, if there are any."""
    if stored is None or stored.run_ns != header.run_ns:
        missing, start_ns = header.part, header.run_ns
    else:
        # The lost batches held aggregates that were already open when the stored one was sealed.
        missing, start_ns = header.part - stored.part - 1, stored.settled_ns
    if not missing:
        return header
    # Up to the end of this one, because a large period is spread over several batches.
    gaps = [(start_ns, header.end_ns, GAP_REASON), *header.gaps]
    if len(gaps) > MAX_GAPS:
        first, second = gaps[:2]
        gaps[:2] = [(min(first[0], second[0]), max(first[1], second[1]), GAP_REASON)]
    return msgspec.structs.replace(header, gaps=tuple(gaps))


def _return_large_buffers() -> None:
    """glibc would soon serve them from its heap, and keep the most that any batch has needed."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)


class Spool:
    def __init__(self, writer: StoreWriter, hop_id: int) -> None:
        _return_large_buffers()
        self._writer, self.format = writer, writer.format
        self._about = {"hop": hop_id}
        # The batch being written stays at the head, with its size and the time that it was put.
        self._waiting: deque[tuple[Batch, int, float]] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._stored: Header | None = None
        self._status = StoreStatus(path=str(writer.directory), size_bytes=writer.size_bytes())
        self._thread = threading.Thread(target=self._drain, name="spool", daemon=True)
        self._thread.start()

    def put(self, batch: Batch) -> None:
        size = len(Leaves.of(batch.leaves).data)
        with self._changed:
            held = sum(size for _, size, _ in self._waiting)
            full = len(self._waiting) >= MAX_WAITING_BATCHES or held >= MAX_WAITING_BYTES
            # A run's end, which may take many batches, is worth waiting for.
            if full and not self._closing:
                self._lose(self._too_slow())
            else:
                self._waiting.append((batch, size, time.monotonic()))
                self._changed.notify()

    def status(self) -> StoreStatus:
        with self._changed:
            stalled = self._waiting and time.monotonic() - self._waiting[0][2] > STALLED_S
            failure = self._status.failure or (self._too_slow() if stalled else None)
            return msgspec.structs.replace(self._status, failure=failure)

    def close(self, last: list[Batch]) -> None:
        """Queues the last batches, whatever their size, and lets the thread end after them."""
        with self._changed:
            self._closing = True
            for batch in last:
                self.put(batch)
            self._changed.notify()

    def wait(self, deadline: float) -> str | None:
        """Waits for `close` to take effect. Returns why the last batch is not stored, if so."""
        self._thread.join(max(0, deadline - time.monotonic()))
        return self._too_slow() if self._thread.is_alive() else self._status.failure

    def _too_slow(self) -> str:
        return f"writes to the store {self._status.path} are stalled; check its disk"

    def _lose(self, failure: str) -> None:
        if not self._status.failure:
            log.error("receipts are being lost: %s", failure, extra=self._about)
        self._status.failure = failure
        self._status.batches_dropped += 1

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                if not self._waiting:
                    break
                batch = self._waiting[0][0]
            self._write(batch)
            with self._changed:
                self._waiting.popleft()
        self._writer.close()

    def _write(self, batch: Batch) -> None:
        header = mark_gap(batch.header, self._stored)
        try:
            written = self._writer.append(replace(batch, header=header))
            size_bytes = self._writer.size_bytes()
        except Exception as error:
            if not isinstance(error, InputError | OSError) and not self._status.failure:
                log.exception("the store failed", extra=self._about)
            with self._changed:
                self._status.errors += 1
                self._lose(str(error) or type(error).__name__)
            return
        self._stored = header
        with self._changed:
            status = self._status
            if status.failure:
                log.warning("the store %s takes receipts again", status.path, extra=self._about)
            status.failure = None
            status.batches += 1
            status.gaps += len(header.gaps) + len(header.link_gaps)
            status.written_bytes += written
            status.size_bytes = size_bytes
            status.last_write_ns = time.time_ns()
