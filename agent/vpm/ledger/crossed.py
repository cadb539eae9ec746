"""The paths that have lately been seen to cross each domain.

A path that never comes out may end inside, so it is loss only if it is known to cross. One period's
receipts show that for a few minutes. This carries it on, so that a long black hole stays loss.
"""

from collections import defaultdict

import numpy as np

from vpm.ledger.database import DAY_S, Database
from vpm.protocol.records import Array
from vpm.verify.region.crossing import among_marks
from vpm.verify.spans import SECOND

MAX_PATHS = 1 << 20
_KEPT_NS, _RENEWED_NS = DAY_S * SECOND, 3600 * SECOND
_NONE = np.empty(0, "<u8"), np.empty(0, "i8")


class Crossed:
    """By the HOPs that saw them: the paths' marks, rising, and when each was last written."""

    def __init__(self, database: Database) -> None:
        self._database, self._known = database, dict[str, tuple[Array, Array]]()
        parts = defaultdict(list)
        with database.transaction():
            for hops, time_ns, blob in database.query(
                "SELECT hops, time_ns, CAST(marks AS BLOB) FROM crossed ORDER BY time_ns DESC"
            ):
                marks = np.frombuffer(blob, "<u8", len(blob) // 8)
                parts[hops].append((marks, np.full(len(marks), time_ns)))
        for hops, found in parts.items():
            marks, times = map(np.concatenate, zip(*found, strict=True))
            marks, latest = np.unique(marks, return_index=True)
            self._known[hops] = marks, times[latest]

    @property
    def marks(self) -> dict[str, Array]:
        return {hops: marks for hops, (marks, _) in self._known.items()}

    def add(self, hops: str, seen: Array, time_ns: int) -> None:
        marks, times = self._known.get(hops, _NONE)
        new = np.unique(seen[~among_marks(seen, marks[times > time_ns - _RENEWED_NS])])
        if len(new):
            blob = new.astype("<u8").tobytes()
            self._database.query("INSERT INTO crossed VALUES (?, ?, ?)", hops, time_ns, blob)
            others = ~among_marks(marks, new)
            at = np.searchsorted(marks := marks[others], new)
            self._known[hops] = np.insert(marks, at, new), np.insert(times[others], at, time_ns)

    def forget(self, now_ns: int) -> None:
        """What is a day old, and past the limit the oldest."""
        times = np.concatenate([_NONE[1], *(times for _, times in self._known.values())])
        until_ns = now_ns - _KEPT_NS
        if (extra := len(times) - MAX_PATHS) > 0:
            until_ns = max(until_ns, int(np.partition(times, extra - 1)[extra - 1]))
        self._database.query("DELETE FROM crossed WHERE time_ns <= ?", until_ns)
        if len(times) and times.min() <= until_ns:
            self._known = {
                hops: (marks[kept], times[kept])
                for hops, (marks, times) in self._known.items()
                if (kept := times > until_ns).any()
            }
