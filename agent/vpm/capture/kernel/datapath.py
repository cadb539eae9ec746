"""One HOP's maps and rings, and the reading of them. Times here are the monotonic clock's."""

import ctypes
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from vpm.capture.kernel import programs
from vpm.capture.kernel.border import Border
from vpm.capture.kernel.clock import kernel_ns
from vpm.capture.kernel.doubts import spans_of
from vpm.capture.kernel.layout import (
    CONTROL,
    COUNTERS,
    DIRECTIONS,
    DOUBT_MARKS,
    KIND_BITS,
    SPILL_KEY,
    STAGE,
    TALLY,
    Hears,
    Symbol,
)
from vpm.capture.kernel.rings import Rings, possible_cpus
from vpm.capture.kernel.stack import Filter
from vpm.capture.kernel.syscall import NO_PREALLOC, Map, MapType, Memory, Program, library
from vpm.capture.kernel.tables import PreparedTable
from vpm.protocol.records import (
    COUNT,
    OVERFLOW_CODE,
    RECORD,
    Apart,
    ApartKind,
    Array,
    Counts,
    Direction,
    Doubts,
    Event,
    Gap,
    Packets,
)

SPILL_PATHS = 1 << 18
# A test run hands the tap only what follows the Ethernet header, as a tun device would.
TEST_RUN = Filter(Hears.INGRESS, ethernet=False)

# Far longer than a store can sit unseen in a CPU's buffer.
MARGIN_NS = 200_000
_FOREVER_NS = (1 << 63) - 1
_CHUNK_RECORDS = 1 << 14
_CHUNK_TALLIES = 1 << 13
_RING_MISSING = COUNTERS.index("ring_missing")


class _Output(ctypes.Structure):
    """Where agent/native/ring/ring.c puts records."""

    _fields_ = (
        ("records", ctypes.c_void_p),
        ("marks", ctypes.c_void_p),
        ("capacity", ctypes.c_uint64),
        ("offset_ns", ctypes.c_int64),
        ("filled", ctypes.c_uint64 * len(DIRECTIONS)),
        ("any_marks", ctypes.c_uint64 * len(DIRECTIONS)),
    )


class Datapath:
    """Raises OSError. Counts nothing until `start`.

    A round finds the caches cold, so an ordinary one keeps out of NumPy as far as it can.
    """

    def __init__(
        self,
        digest_key: bytes,
        ring_bytes: int | None = None,
        spill_paths: int = SPILL_PATHS,
        *,
        digest_version: int = 1,
        mirror: bool = False,
        strays: Map | None = None,
    ) -> None:
        """`strays` holds the program that gets the outgoing frames which a tap leaves out."""
        self._cpus = possible_cpus()
        self._records = np.empty((len(DIRECTIONS), _CHUNK_RECORDS), RECORD)
        self._marks = np.empty((len(DIRECTIONS), _CHUNK_RECORDS), "u1")
        self._output = _Output(self._records.ctypes.data, self._marks.ctypes.data, _CHUNK_RECORDS)
        self._tallied = 0
        self._ring_misses = [0] * self._cpus
        self._split: Program | None = None
        # Of the packets that have been read.
        self.apart = dict.fromkeys(ApartKind, 0)
        with ExitStack() as undo:
            size = CONTROL.itemsize + self._cpus * len(DIRECTIONS) * STAGE.itemsize
            shared = undo.enter_context(Memory("shared", size))
            self._adopt(shared.view())
            undo.callback(lambda: self._adopt(self._memory.copy()))
            self._stages["direction"] = range(len(DIRECTIONS))
            spill = (MapType.HASH, SPILL_KEY.itemsize, TALLY.itemsize, spill_paths, NO_PREALLOC)
            self._spills = [undo.enter_context(Map("spill", *spill)) for _ in range(2)]
            self._next = undo.enter_context(Map("next", MapType.PROG_ARRAY, 4, 4, 1))
            strays = strays or undo.enter_context(Map("strays", MapType.PROG_ARRAY, 4, 4, 1))
            self.border = undo.enter_context(closing(Border()))
            self.rings = undo.enter_context(closing(Rings(self._memory, self._cpus, ring_bytes)))
            self._undo = undo.pop_all()
        self._reader: int | None = self.rings.reader
        key0, key1 = struct.unpack("<2Q", digest_key)
        self._symbols: programs.Symbols = {
            Symbol.KEY0: key0,
            Symbol.KEY1: key1,
            Symbol.DIGEST_VERSION: digest_version,
            Symbol.MIRROR: mirror,
            Symbol.STAGES: self._stages.size,
            Symbol.SHARED: shared,
            Symbol.RING: self.rings.map,
            Symbol.SPILL0: self._spills[0],
            Symbol.SPILL1: self._spills[1],
            Symbol.NEXT: self._next,
            Symbol.STRAYS: strays,
            **self.border.symbols,
        }

    @property
    def ring_bytes(self) -> int:
        return self.rings.size

    def close(self) -> None:
        """The counters stay readable."""
        self._reader = None
        if self._split:
            self._split.close()
        self._undo.close()

    def load_xdp(self, table: PreparedTable) -> Program:
        return programs.load("vpm_xdp", {**self._symbols, **table.symbols})

    def load_tap(self, table: PreparedTable, wanted: Filter) -> Program:
        if not self._split:
            self._split = programs.load("vpm_split", self._symbols)
            self._next.hold(0, self._split)
        own: programs.Symbols = {
            Symbol.HAS_ETHERNET: wanted.ethernet,
            Symbol.HEARS: wanted.hears,
            Symbol.TAGS: sum(tag << 32 * depth for depth, tag in enumerate(wanted.tags)),
            Symbol.SITE_MAC: wanted.mac,
        }
        return programs.load("vpm_tap", {**self._symbols, **table.symbols, **own})

    def start(self) -> int:
        """Returns the time from which every packet counts, once it has come."""
        start_ns = kernel_ns() + MARGIN_NS
        self._control["start_ns"] = start_ns
        self._control["end_ns"] = _FOREVER_NS
        # Later only if this thread was held up meanwhile.
        start_ns = max(start_ns, kernel_ns())
        time.sleep(MARGIN_NS / 1e9)
        return start_ns

    def stop(self) -> int:
        """Returns the time up to which every packet counted, once the last has been reported."""
        end_ns = kernel_ns() + MARGIN_NS
        self._control["end_ns"] = end_ns
        quiet_ns = max(end_ns, kernel_ns())
        while self.begin() < quiet_ns:
            time.sleep(MARGIN_NS / 1e9)
        return end_ns

    def begin(self) -> int:
        """Starts a round. `read` will then give every packet before the time that this returns."""
        failing = set()
        if library().ring_misses(self._reader) != sum(self._ring_misses):
            misses = enumerate(self._missed_rings())
            failing = {cpu for cpu, count in misses if count != self._ring_misses[cpu]}
        self.rings.retire(failing)
        return int(library().ring_begin(self._reader, kernel_ns() - MARGIN_NS))

    def read(self, offset_ns: int) -> Iterator[Event]:
        """Adds `offset_ns` to every time. Each array is overwritten by the next."""
        output, complete = self._output, False
        output.offset_ns = offset_ns
        while not complete:
            complete = library().ring_read(self._reader, ctypes.byref(output))
            for index, direction in enumerate(DIRECTIONS):
                if count := output.filled[index]:
                    records = self._records[index, :count]
                    yield Packets(direction, records)
                    if output.any_marks[index]:
                        yield from self._marked(direction, records, self._marks[index, :count])
        if self.rings.renew():
            self._ring_misses = self._missed_rings()
        if library().ring_spilled(self._reader) != self._tallied:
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

    def _missed_rings(self) -> list[int]:
        """For each CPU, how often it has found no ring that works."""
        return list(self._stages["counters"][:, :, _RING_MISSING].sum(axis=1).tolist())

    def _marked(self, direction: Direction, rows: Array, marks: Array) -> Iterator[Event]:
        """What else there is to say of these RECORDs or COUNTs."""
        marked = np.flatnonzero(marks)
        rows, kinds = rows[marked], marks[marked] & KIND_BITS
        doubts = marks[marked] - kinds
        for kind in ApartKind:
            if len(apart := rows[kinds == kind]):
                packets = apart["packets"].sum() if rows.dtype == COUNT else len(apart)
                self.apart[kind] += int(packets)
                yield Apart(direction, kind, apart)
        for cause, mark in DOUBT_MARKS.items():
            if len(doubted := rows[doubts == mark]):
                yield Doubts(direction, cause, spans_of(doubted))

    def _read_spill(self, epoch: int, offset_ns: int) -> Iterator[Event]:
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
                    yield from self._marked(direction, counts, keys["marks"][rows])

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
