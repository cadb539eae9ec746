"""How unlikely a count is. Every figure is an upper bound, so a test never fires too often."""

from collections.abc import Iterator
from math import log

import numpy as np
from numpy.typing import ArrayLike

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups

# The most that each statistical test fires by chance, each time that it is made.
FALSE_ALARM = 1e-9


def surprise(hits: ArrayLike, trials: ArrayLike, share: ArrayLike) -> Array:
    """Chernoff's bound on -ln P(Binomial(trials, share) >= hits). It holds as well for draws
    without replacement."""
    size = np.maximum(np.asarray(trials, "f8"), 1)
    expected = np.clip(share, 1e-30, 1 - 1e-15)
    seen = np.clip(np.asarray(hits, "f8") / size, expected, 1 - 1e-15)
    above, below = np.log(seen / expected), np.log1p(-seen) - np.log1p(-expected)
    return np.asarray(size * (seen * above + (1 - seen) * below))


def limit(tests: int) -> float:
    """The surprise that chance does not exceed in so many tests."""
    return log(tests / FALSE_ALARM)


def significant(surprises: Array, tests: int | None = None) -> bool:
    """Whether the largest is beyond chance, allowing for how many were looked at."""
    return bool(surprises.size) and surprises.max() > limit(tests or surprises.size)


def blocks(size: int) -> tuple[Array, Array]:
    """The starts and ends of runs of 1, 2, 4... out of `size` rows, each overlapping the next by
    half. A lie of any length fills most of one."""
    starts = [np.arange(0, size - length // 2, max(1, length // 2)) for length in _lengths(size)]
    ends = [
        np.minimum(at + length, size) for at, length in zip(starts, _lengths(size), strict=True)
    ]
    return np.concatenate(starts), np.concatenate(ends)


def _lengths(size: int) -> Iterator[int]:
    return (1 << power for power in range(max(size - 1, 0).bit_length() + 1))


def sums(rows: Array, starts: Array, ends: Array) -> Array:
    running = np.cumsum(np.concatenate([np.zeros_like(rows[:1]), rows]), axis=0)
    return np.asarray(running[ends] - running[starts])


def distinct(ids: Array, at: Array) -> Array:
    """One of these places for each id, in order. Copies of a packet share one fate."""
    return np.asarray(at[np.sort(Groups.by(ids[at]).starts)])
