"""Turns the kernel's monotonic stamps into wall-clock time.

NTP slews both clocks alike, so their difference changes only when the wall clock is stepped or the
machine is suspended.
"""

import ctypes
import hashlib
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from vpm.protocol.batch import ClockState

_SMALLEST_STEP_NS = 50_000
_GOOD_READING_NS = 2_000
_TRIES = 20
_STA_UNSYNC = 0x40
# The kernel's bound stops growing here, and the clock then counts as not synchronised.
_LARGEST_ERROR_US = 16_000_000


class Timex(ctypes.Structure):
    """The start of adjtimex(2)'s argument, and room for the rest."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror_us", ctypes.c_long),
        ("esterror_us", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_long * 32),
    )


def read_clock() -> Timex | None:
    timex = Timex()
    return None if ctypes.CDLL(None).adjtimex(ctypes.byref(timex)) < 0 else timex


@cache
def _clock_name() -> str | None:
    """All namespaces of one running kernel have the same wall clock."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return None
    return hashlib.sha256(b"VPM clock name" + boot).hexdigest()[:16]


def clock_state() -> ClockState:
    """What the time daemon last told the kernel. A kernel that will not say vouches for nothing."""
    timex = read_clock()
    if not timex or timex.status & _STA_UNSYNC or not 0 <= timex.maxerror_us < _LARGEST_ERROR_US:
        return ClockState(synchronised=False, name=_clock_name())
    return ClockState(error_ns=timex.maxerror_us * 1000, synchronised=True, name=_clock_name())


@cache
def _namespace_offset_ns() -> int:
    try:
        lines = Path("/proc/self/timens_offsets").read_text().splitlines()
    except FileNotFoundError:
        return 0
    _, seconds, nanoseconds = lines[0].split()
    return int(seconds) * 10**9 + int(nanoseconds)


def kernel_ns() -> int:
    """The monotonic clock as the programs read it. A time namespace shifts only a process's."""
    return time.monotonic_ns() - _namespace_offset_ns()


class Clock:
    def __init__(self, wall_ns: Callable[[], int] = time.time_ns) -> None:
        self._wall_ns = wall_ns
        self.offset_ns, self._error_ns = self._measure()

    def step_ns(self, *, adopt: bool = True) -> int:
        """Any step since one was last adopted."""
        offset_ns, error_ns = self._measure()
        step_ns = offset_ns - self.offset_ns
        if abs(step_ns) <= _SMALLEST_STEP_NS + error_ns + self._error_ns:
            return 0
        if adopt:
            self.offset_ns, self._error_ns = offset_ns, error_ns
        return step_ns

    def _measure(self) -> tuple[int, int]:
        """The offset and a bound on its error, which is large if this thread was held up."""
        readings = []
        for _ in range(_TRIES):
            before, wall, after = kernel_ns(), self._wall_ns(), kernel_ns()
            readings.append((after - before, wall - (before + after) // 2))
            if after - before < _GOOD_READING_NS:
                break
        error_ns, offset_ns = min(readings)
        return offset_ns, error_ns
