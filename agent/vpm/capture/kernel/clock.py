"""Turns the kernel's monotonic stamps into wall-clock time.

NTP slews both clocks alike, so their difference changes only when the wall clock is stepped or the
machine is suspended.
"""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

_SMALLEST_STEP_NS = 50_000
_GOOD_READING_NS = 2_000
_TRIES = 20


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

    def step_ns(self) -> int:
        """Adopts and returns any step since the last call."""
        offset_ns, error_ns = self._measure()
        step_ns = offset_ns - self.offset_ns
        if abs(step_ns) <= _SMALLEST_STEP_NS + error_ns + self._error_ns:
            return 0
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
