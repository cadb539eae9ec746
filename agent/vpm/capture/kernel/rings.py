"""A perf ring for each CPU that is online, and the reader of them all."""

import errno
import mmap
import os
import select
import struct
from contextlib import ExitStack, suppress
from pathlib import Path

from vpm.capture.kernel.syscall import Descriptor, Map, MapType, last_error, library
from vpm.protocol.records import Array

_CPUS = Path("/sys/devices/system/cpu")
_LONGEST_LISTING_BYTES = 1 << 15
_ALL_RINGS_BYTES = 32 << 20
_LARGEST_RING_BYTES = 8 << 20
_SMALL_RING_BYTES = 1 << 20
_SMALLEST_RING_BYTES = max(1 << 16, mmap.PAGESIZE)


def _listed_cpus(listing: bytes) -> set[int]:
    ranges = [part.split(b"-") for part in listing.split(b",")]
    return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}


def possible_cpus() -> int:
    return max(_listed_cpus((_CPUS / "possible").read_bytes())) + 1


class Rings:
    """Raises OSError. `ready` is readable when a ring is a quarter full.

    A ring stops for good when its CPU goes offline. Until it is replaced, that CPU's packets spill.
    """

    def __init__(self, shared: Array, cpus: int, wanted_bytes: int | None) -> None:
        self.of_cpu: dict[int, Descriptor] = {}
        self._retired: set[int] = set()
        self._lacking: set[int] = set()
        with ExitStack() as undo:
            self._listing = undo.enter_context(Descriptor(os.open(_CPUS / "online", os.O_RDONLY)))
            self._online = self._read_online()
            self.map = undo.enter_context(Map("ring", MapType.PERF_EVENT_ARRAY, 4, 4, cpus))
            self.ready = undo.enter_context(select.epoll())
            self.reader = library().ring_new(shared.ctypes.data, cpus)
            if not self.reader:
                raise last_error()
            undo.callback(library().ring_free, self.reader)
            undo.callback(self._close_all)
            share = max(_SMALL_RING_BYTES, min(_LARGEST_RING_BYTES, _ALL_RINGS_BYTES // cpus))
            self.size = 1 << max(wanted_bytes or share, _SMALLEST_RING_BYTES).bit_length() - 1
            self._open_all(cpus)
            self._undo = undo.pop_all()

    def close(self) -> None:
        self._undo.close()

    def retire(self, failing: set[int]) -> None:
        """Before a round: takes stopped rings from the programs, so that the round empties them."""
        # Only as a hint, because a container may show fewer CPUs than packets arrive on.
        if (online := self._read_online()) != self._online:
            self._lacking |= _listed_cpus(online) ^ _listed_cpus(self._online)
            self._online = online
        self._lacking |= failing
        stopped = self._lacking & self.of_cpu.keys()
        for cpu in stopped - self._retired:
            self.map.delete(struct.pack("I", cpu))
            self._retired.add(cpu)
            library().ring_settle(self.reader)

    def renew(self) -> bool:
        """After a round. True if some CPU got a new ring."""
        while self._retired:
            self._close(self._retired.pop())
        had = len(self.of_cpu)
        while self._lacking:
            cpu, size = self._lacking.pop(), self.size
            # If none fits, the CPU's next packets bring another try.
            while cpu not in self.of_cpu and size >= _SMALLEST_RING_BYTES:
                with suppress(OSError):
                    self._open(cpu, size)
                size //= 2
        if len(self.of_cpu) == had:
            return False
        library().ring_settle(self.reader)
        return True

    def _read_online(self) -> bytes:
        return os.pread(self._listing.fileno(), _LONGEST_LISTING_BYTES, 0)

    def _open_all(self, cpus: int) -> None:
        while True:
            try:
                for cpu in range(cpus):
                    self._open(cpu, self.size)
            except OSError as error:
                self._close_all()
                # Without CAP_IPC_LOCK the rings count against the limit on locked memory.
                if error.errno != errno.ENOMEM or self.size == _SMALLEST_RING_BYTES:
                    raise
                self.size //= 2
            else:
                return

    def _open(self, cpu: int, size: int) -> None:
        """Does nothing for a CPU that is offline."""
        number = library().ring_open(self.reader, cpu, size)
        if number < 0:
            if (error := last_error()).errno != errno.ENODEV:
                raise error
            return
        with ExitStack() as undo:
            ring = undo.enter_context(Descriptor(number))
            undo.callback(library().ring_unmap, self.reader, cpu)
            self.ready.register(ring, select.EPOLLIN)
            self.map.hold(cpu, ring)
            undo.pop_all()
        self.of_cpu[cpu] = ring

    def _close(self, cpu: int) -> None:
        with self.of_cpu.pop(cpu) as ring:
            self.ready.unregister(ring)
            library().ring_unmap(self.reader, cpu)
            # The map would keep the ring's memory locked.
            with suppress(FileNotFoundError):
                self.map.delete(struct.pack("I", cpu))

    def _close_all(self) -> None:
        for cpu in list(self.of_cpu):
            self._close(cpu)
