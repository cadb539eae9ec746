"""Carries what `verify.region.memory` knows of the paths from one period to the next.

One period's receipts reach back a minute or so. Without this, a longer black hole would stop being
loss, and the loss at an exit that has gone dark would fall on the healthy one.
"""

from collections import defaultdict

import numpy as np

from vpm.ledger.database import DAY_S, Database
from vpm.protocol.records import Array
from vpm.verify.columnar import is_first
from vpm.verify.region.memory import CROSSES, LEAVES
from vpm.verify.spans import SECOND

MAX_MARKS = 1 << 21
# For how many seconds a fact is kept, and after how many one that is seen again is written again.
_SECONDS = {CROSSES: (DAY_S, 3600), LEAVES: (900, 300)}
_NONE = np.empty(0, "<u8"), np.empty(0, "i8")


def _lifetimes_ns(name: str) -> list[int]:
    return [each * SECOND for each in _SECONDS.get(name.partition(" ")[0], (0, 0))]


class Marks:
    def __init__(self, database: Database) -> None:
        # By name: the marks, rising, and when each was last written.
        self._database, self._held = database, dict[str, tuple[Array, Array]]()
        parts, sql = defaultdict(list), "SELECT name, time_ns, CAST(marks AS BLOB) FROM marks"
        with database.transaction():
            for name, time_ns, blob in database.query(f"{sql} ORDER BY time_ns DESC"):
                marks = np.frombuffer(blob, "<u8", len(blob) // 8)
                parts[name].append((marks, np.full(len(marks), time_ns)))
        for name, found in parts.items():
            marks, times = map(np.concatenate, zip(*found, strict=True))
            marks, latest = np.unique(marks, return_index=True)
            self._held[name] = marks, times[latest]

    @property
    def known(self) -> dict[str, Array]:
        return {name: marks for name, (marks, _) in self._held.items()}

    def add(self, name: str, seen: Array, time_ns: int) -> None:
        (marks, times), seen = self._held.get(name, _NONE), np.sort(seen)
        at = np.searchsorted(marks, seen := seen[is_first(seen)])
        known = at < len(marks)
        known[known] = marks[at[known]] == seen[known]
        due = ~known
        due[known] = times[at[known]] <= time_ns - _lifetimes_ns(name)[1]
        if due.any():
            blob = seen[due].astype("<u8").tobytes()
            self._database.query("INSERT INTO marks VALUES (?, ?, ?)", name, time_ns, blob)
            times[at[due & known]], at = time_ns, at[~known]
            self._held[name] = np.insert(marks, at, seen[~known]), np.insert(times, at, time_ns)

    def forget(self, now_ns: int) -> None:
        """What has had its time, and past the limit the oldest."""
        crowded_ns = 0
        if (extra := sum(len(times) for _, times in self._held.values()) - MAX_MARKS) > 0:
            times = np.concatenate([times for _, times in self._held.values()])
            crowded_ns = int(np.partition(times, extra - 1)[extra - 1])
        for name, (marks, times) in list(self._held.items()):
            until_ns = max(crowded_ns, now_ns - _lifetimes_ns(name)[0])
            self._database.query(
                "DELETE FROM marks WHERE name = ? AND time_ns <= ?", name, until_ns
            )
            if not (kept := times > until_ns).any():
                del self._held[name]
            elif not kept.all():
                self._held[name] = marks[kept], times[kept]
