"""One HOP's maps and rings, and the reading of them. Times here are the monotonic clock's."""

import errno
import mmap
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from vpm.capture.kernel import programs
from vpm.capture.kernel.layout import CONTROL, COUNTERS, DIRECTIONS, SPILL_KEY, STAGE, TALLY, Symbol
from vpm.capture.kernel.syscall import (
    NO_PREALLOC,
    Descriptor,
    Map,
    MapType,
    Memory,
    Program,
    last_error,
    library,
)
from vpm.capture.kernel.tables import PreparedTable
from vpm.protocol.records import (
    COUNT,
    OVERFLOW_CODE,
    RECORD,
    Array,
    Counts,
    Direction,
    Event,
    Gap,
    Packets,
)

SPILL_PATHS = 1 << 18

# Far longer than a store can sit unseen in a CPU's buffer.
_MARGIN_NS = 200_000
_FOREVER_NS = (1 << 63) - 1
_CHUNK_RECORDS = 1 << 14
_CHUNK_TALLIES = 1 << 13
_ALL_RINGS_BYTES = 32 << 20
_LARGEST_RING_BYTES = 8 << 20
_SMALL_RING_BYTES = 1 << 20
_SMALLEST_RING_BYTES = 1 << 16


def possible_cpus() -> int:
    ranges = Path("/sys/devices/system/cpu/possible").read_text()
    return int(ranges.replace("-", ",").split(",")[-1]) + 1


class Datapath:
    """Raises OSError. Counts nothing until `start`."""

    def __init__(
        self, digest_key: bytes, ring_bytes: int | None = None, spill_paths: int = SPILL_PATHS
    ) -> None:
        self._cpus = possible_cpus()
        self._key: tuple[int, int] = struct.unpack("<2Q", digest_key)
        self._records = np.empty((len(DIRECTIONS), _CHUNK_RECORDS), RECORD)
        self._tallied = 0
        self._split: Program | None = None
        self._reader: int | None = None
        self.rings: list[Descriptor] = []
        with ExitStack() as undo:
            size = CONTROL.itemsize + self._cpus * len(DIRECTIONS) * STAGE.itemsize
            self._shared = undo.enter_context(Memory("shared", size))
            self._adopt(self._shared.view())
            self._stages["direction"] = range(len(DIRECTIONS))
            spill = (MapType.HASH, SPILL_KEY.itemsize, TALLY.itemsize, spill_paths, NO_PREALLOC)
            self._spills = [undo.enter_context(Map("spill", *spill)) for _ in range(2)]
            self._next = undo.enter_context(Map("next", MapType.PROG_ARRAY, 4, 4, 1))
            self._ring = undo.enter_context(Map("ring", MapType.PERF_EVENT_ARRAY, 4, 4, self._cpus))
            self._open_rings(ring_bytes)
            self._undo = undo.pop_all()

    def close(self) -> None:
        """The counters stay readable."""
        self._close_rings()
        self._adopt(self._memory.copy())
        if self._split:
            self._split.close()
        self._undo.close()

    def load(
        self, name: str, table: PreparedTable, *, ethernet: bool = True, ingress: bool = False
    ) -> Program:
        """`ethernet` and `ingress` say what the tap will meet."""
        symbols: programs.Symbols = {
            Symbol.KEY0: self._key[0],
            Symbol.KEY1: self._key[1],
            Symbol.STAGES: self._stages.size,
            Symbol.SHARED: self._shared,
            Symbol.RING: self._ring,
            Symbol.SPILL0: self._spills[0],
            Symbol.SPILL1: self._spills[1],
            Symbol.NEXT: self._next,
            Symbol.HAS_ETHERNET: ethernet,
            Symbol.TAP_INGRESS: ingress,
            **table.symbols,
        }
        if name == "vpm_tap" and not self._split:
            self._split = programs.load("vpm_split", symbols)
            self._next.hold(0, self._split)
        return programs.load(name, symbols)

    def start(self) -> int:
        """Returns the time from which every packet counts, once it has come."""
        start_ns = time.monotonic_ns() + _MARGIN_NS
        self._control["start_ns"] = start_ns
        self._control["end_ns"] = _FOREVER_NS
        # Later only if this thread was held up meanwhile.
        start_ns = max(start_ns, time.monotonic_ns())
        time.sleep(_MARGIN_NS / 1e9)
        return start_ns

    def stop(self) -> int:
        """Returns the time up to which every packet counted, once the last has been reported."""
        end_ns = time.monotonic_ns() + _MARGIN_NS
        self._control["end_ns"] = end_ns
        quiet_ns = max(end_ns, time.monotonic_ns())
        while self.begin() < quiet_ns:
            time.sleep(_MARGIN_NS / 1e9)
        return end_ns

    def begin(self) -> int:
        """Starts a round. `read` will then give every packet before the time that this returns."""
        return int(library().ring_begin(self._reader, time.monotonic_ns() - _MARGIN_NS))

    def read(self, offset_ns: int) -> Iterator[Event]:
        """Adds `offset_ns` to every time. Each array is overwritten by the next."""
        filled = np.zeros(len(DIRECTIONS), "u8")
        output = (self._records.ctypes.data, _CHUNK_RECORDS, filled.ctypes.data, offset_ns)
        complete = False
        while not complete:
            complete = library().ring_read(self._reader, *output)
            for direction, records, count in zip(DIRECTIONS, self._records, filled, strict=True):
                if count:
                    yield Packets(direction, records[:count])
        if self.spilled() != self._tallied:
            epoch = library().ring_turn_epoch(self._reader)
            yield from self._read_spill(epoch, offset_ns)
            yield from self._read_overflow(epoch, offset_ns)

    def packets(self) -> dict[Direction, int]:
        totals = (self._stages["recorded"] + self._stages["spilled"]).sum(axis=0)
        return dict(zip(DIRECTIONS, totals.tolist(), strict=True))

    def spilled(self) -> int:
        return int(self._stages["spilled"].sum())

    def counters(self) -> dict[str, int]:
        totals = self._stages["counters"].sum(axis=(0, 1))
        return dict(zip(COUNTERS, totals.tolist(), strict=True))

    def _adopt(self, memory: Array) -> None:
        self._memory = memory
        self._control = memory[: CONTROL.itemsize].view(CONTROL)
        self._stages = memory[CONTROL.itemsize :].view(STAGE).reshape(self._cpus, -1)

    def _open_rings(self, wanted: int | None) -> None:
        share = max(_SMALL_RING_BYTES, min(_LARGEST_RING_BYTES, _ALL_RINGS_BYTES // self._cpus))
        smallest = max(_SMALLEST_RING_BYTES, mmap.PAGESIZE)
        size = 1 << max(wanted or share, smallest).bit_length() - 1
        while True:
            try:
                self._open_rings_of(size)
            except OSError as error:
                self._close_rings()
                # Without CAP_IPC_LOCK the rings count against the limit on locked memory.
                if error.errno != errno.ENOMEM or size == smallest:
                    raise
                size //= 2
            else:
                self.ring_bytes = size
                return

    def _open_rings_of(self, size: int) -> None:
        self._reader = library().ring_new(self._memory.ctypes.data, self._cpus)
        if not self._reader:
            raise last_error()
        for cpu in range(self._cpus):
            number = library().ring_open(self._reader, cpu, size)
            if number >= 0:
                self.rings.append(Descriptor(number))
                self._ring.hold(cpu, self.rings[-1])
            # An offline CPU gets no ring. If it comes up, its packets spill.
            elif (error := last_error()).errno != errno.ENODEV:
                raise error

    def _close_rings(self) -> None:
        if self._reader:
            library().ring_free(self._reader)
            self._reader = None
        while self.rings:
            self.rings.pop().close()

    def _read_spill(self, epoch: int, offset_ns: int) -> Iterator[Counts]:
        keys, tallies = np.empty(_CHUNK_TALLIES, SPILL_KEY), np.empty(_CHUNK_TALLIES, TALLY)
        cursor = np.zeros(1, "u4")
        empty = False
        while not empty:
            taken, empty = self._spills[epoch].take(keys, tallies, cursor)
            for index, direction in enumerate(DIRECTIONS):
                rows = np.flatnonzero(keys["direction"][:taken] == index)
                if len(rows):
                    counts = self._counts(tallies[rows], offset_ns)
                    counts["src"], counts["dst"] = keys["src"][rows], keys["dst"][rows]
                    yield Counts(direction, counts)

    def _read_overflow(self, epoch: int, offset_ns: int) -> Iterator[Event]:
        for index, direction in enumerate(DIRECTIONS):
            tallies = self._stages["overflow"][:, index, epoch]
            counts = self._counts(tallies[tallies["packets"] > 0], offset_ns)
            if len(counts):
                tallies[:] = 0
                counts["src"] = counts["dst"] = OVERFLOW_CODE
                start_ns, end_ns = int(counts["first_ns"].min()), int(counts["last_ns"].max()) + 1
                yield Counts(direction, counts)
                yield Gap(start_ns, end_ns, "overload: packets were counted without their path")

    def _counts(self, tallies: Array, offset_ns: int) -> Array:
        counts = np.empty(len(tallies), COUNT)
        counts["packets"], counts["id_sum"] = tallies["packets"], tallies["id_sum"]
        counts["first_ns"] = tallies["first_ns"] + offset_ns
        counts["last_ns"] = tallies["last_ns"] + offset_ns
        self._tallied += int(tallies["packets"].sum())
        return counts
