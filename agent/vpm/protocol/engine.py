"""The binding to agent/native/engine/, which samples and partitions one direction's records."""

import ctypes
import secrets
import weakref
from ctypes import c_int, c_int64, c_void_p
from functools import cache

import numpy as np

from vpm.protocol import native
from vpm.protocol.batch import Hop
from vpm.protocol.causes import Cause
from vpm.protocol.facts import SECOND_NS
from vpm.protocol.leaves import Leaves
from vpm.protocol.receipts import End
from vpm.protocol.records import (
    COUNT,
    DOUBTED,
    PREFIX,
    RECORD,
    ApartKind,
    Array,
    Direction,
    PathTable,
)

NEVER = 2**63 - 1
# The records that one second may hold. The rest are only counted.
MAX_RECORDS_PER_SECOND = 16_000_000
MAX_FIRM_MARGIN_NS = 80_000_000
# A table takes about 100 bytes of scratch space for each.
_DESCRIBED_AT_ONCE = 1 << 14


def sample_threshold(sample_rate: float) -> int:
    """The lowest of SampleFcn's 2**32 scores that makes a sample."""
    return 2**32 - round(sample_rate * 2**32)


def firm_margin_ns(hop: Hop) -> int:
    """How far a link within MaxDiff can move two packets' times against each other."""
    return min(2 * hop.max_diff_ns, MAX_FIRM_MARGIN_NS)


class Totals(ctypes.Structure):
    _fields_ = [
        (name, c_int64)
        for name in (
            *("packets", "paths", "samples", "aggregates", "late", "unrecorded", "overflowed"),
            *("thinned", "pending_bytes", "latest_ns", "late_from_ns", "late_to_ns"),
            *("overflow_from_ns", "overflow_to_ns"),
        )
    ]


@cache
def _library() -> ctypes.CDLL:
    library = native.load("engine")
    for name, result, *arguments in (
        ("new", c_void_p),
        ("free", None),
        ("totals", ctypes.POINTER(Totals)),
        ("add_records", None, c_void_p, c_int64),
        ("add_counts", None, c_void_p, c_int64),
        ("add_doubts", c_int64, c_void_p, c_int64, c_int64),
        ("step", None, c_int),
        ("close_all", None, c_int),
        ("oldest_open", c_int64),
        ("oldest_waiting", c_int64),
        ("rates", None, c_void_p, c_void_p),
        ("reporting", c_int64, c_void_p),
        ("take_leaves", None, c_void_p, c_void_p, c_int64, c_void_p),
        ("seal", None, c_void_p, c_int64, c_void_p),
    ):
        function = getattr(library, f"engine_{name}")
        function.restype, function.argtypes = result, [c_void_p, *arguments]
    library.paths_sort.restype = None
    library.paths_sort.argtypes = c_void_p, c_void_p, c_int64
    return library


class Engine:
    def __init__(
        self,
        hop: Hop,
        direction: Direction,
        run_ns: int,
        closed_ns: int,
        max_paths: int,
        apart: ApartKind | None,
    ) -> None:
        settings = (c_int64 * 14)(
            sample_threshold(hop.sample_rate),
            hop.aggregate_size,
            hop.markers == "threshold",
            hop.reorder_window_ns // 1000,
            # Two more, for the rounding of times to microseconds at both HOPs.
            firm_margin_ns(hop) // 1000 + 2,
            max_paths,
            MAX_RECORDS_PER_SECOND,
            direction,
            run_ns // 1000,
            closed_ns // SECOND_NS,
            secrets.randbits(63),
            hop.tick_ns // 1000,
            hop.tick_window_ns // 1000,
            apart or 0,
        )
        self._library, self._format = _library(), hop.format
        self._handle = self._library.engine_new(settings)
        weakref.finalize(self, self._library.engine_free, self._handle)
        self.totals: Totals = self._library.engine_totals(self._handle).contents

    def add_records(self, records: Array) -> None:
        records = np.ascontiguousarray(records, RECORD)
        self._library.engine_add_records(self._handle, records.ctypes.data, len(records))

    def add_counts(self, counts: Array) -> None:
        counts = np.ascontiguousarray(counts, COUNT)
        self._library.engine_add_counts(self._handle, counts.ctypes.data, len(counts))

    def add_doubts(self, spans: Array, cause: Cause) -> bool:
        """False if some found no room."""
        spans = np.ascontiguousarray(spans, DOUBTED)
        return not self._library.engine_add_doubts(
            self._handle, spans.ctypes.data, len(spans), cause
        )

    def step(self, closing: bool) -> None:
        self._library.engine_step(self._handle, closing)

    def close_all(self, end: End) -> None:
        self._library.engine_close_all(self._handle, end)

    def oldest_open_ns(self) -> int:
        return min(NEVER, int(self._library.engine_oldest_open(self._handle)) * 1000)

    def oldest_waiting_ns(self) -> int:
        return min(NEVER, int(self._library.engine_oldest_waiting(self._handle)) * 1000)

    def take_late(self) -> tuple[int, int] | None:
        """The period of the records that came after their second was closed."""
        period = self.totals.late_from_ns, self.totals.late_to_ns
        self.totals.late_from_ns = NEVER
        return None if period[0] == NEVER else period

    def take_overflow(self) -> tuple[int, int] | None:
        """The period of the packets whose path found no room."""
        period = self.totals.overflow_from_ns, self.totals.overflow_to_ns
        self.totals.overflow_from_ns, self.totals.overflow_to_ns = NEVER, -NEVER
        return None if period[0] == NEVER else period

    def rates(self) -> tuple[Array, Array]:
        """Each path's pair of codes, and its recent packets a second."""
        codes = np.empty((self.totals.paths + 1, 2), "u8")
        rates = np.empty(len(codes), "f4")
        self._library.engine_rates(self._handle, codes.ctypes.data, rates.ctypes.data)
        return codes, rates

    def seal(self, table: PathTable, start_ns: int) -> Leaves:
        codes = np.empty(2 * self._library.engine_reporting(self._handle, None), "u8")
        self._library.engine_reporting(self._handle, codes.ctypes.data)
        prefixes = np.empty(len(codes), PREFIX)
        for first in range(0, len(codes), _DESCRIBED_AT_ONCE):
            some = slice(first, first + _DESCRIBED_AT_ONCE)
            prefixes[some] = table.describe(codes[some])
        ends = np.zeros(len(codes) // 2 + 1, "i8")
        self._library.engine_seal(
            self._handle, prefixes.ctypes.data, start_ns // 1000, ends[1:].ctypes.data
        )
        order = np.arange(len(ends) - 1, dtype="u4")
        # So that the store need not repeat what a leaf's path shares with the one before.
        if self._format > 1:
            self._library.paths_sort(codes.ctypes.data, order.ctypes.data, len(order))
        data, sizes = np.empty(ends[-1], "u1"), np.diff(ends)[order]
        self._library.engine_take_leaves(
            self._handle, ends.ctypes.data, order.ctypes.data, len(order), data.ctypes.data
        )
        return Leaves(data.tobytes(), sizes[sizes > 0])
