"""Adds up the pairs that the join compared, each with its own numbering of paths, to one total."""

from dataclasses import replace

import numpy as np

from vpm.protocol.records import Array, Direction
from vpm.verify.columnar import Groups, Sums, is_first
from vpm.verify.pair.context import Context
from vpm.verify.paths import Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import Reason
from vpm.verify.region.task import Task
from vpm.verify.tally import COUNTED, MAX_BUCKETS, Tally

_BUCKET_KEYS = MAX_BUCKETS + 2


class Summing:
    def __init__(self, task: Task) -> None:
        lines = [task.timelines[hop] for hop in task.region.members]
        self._task, self.paths = task, Paths(None, task.options)
        self._span = min(line.start for line in lines), max(line.end for line in lines)
        self.tally = self.new_tally()

    def new_tally(self) -> Tally:
        return Tally(*self._span, self._task.options, self.paths.fits)

    def add(self, context: Context) -> None:
        numbers = self.paths.number(0, context.paths.names.keys)
        for tally in context.tallies:
            self.tally.absorb(tally, numbers)

    def finish(self, last: Context) -> Context:
        """A context that names the total's paths."""
        if self.tally.reasons[Reason.ROUTE_CHANGE.code]:
            self._count_once()
        return replace(last, paths=self.paths)

    def _count_once(self) -> None:
        """Each pair that a path used has its packets as unverifiable. The domain has them once."""
        keys, entered = self._entered()
        paths, buckets = np.divmod(keys, _BUCKET_KEYS)
        compared, (owners, table) = np.zeros(len(self.paths), "i8"), self.tally.path_losses.table()
        compared[owners] = table[:, 0]
        # The join does not say which of a path's packets it compared. Its first are taken.
        each, so_far = Groups(is_first(paths)), np.cumsum(entered)
        so_far -= (so_far - entered)[each.starts][each.of]
        rows = np.zeros(len(keys), COUNTED)
        rows["path"], rows["reason"] = paths, Reason.ROUTE_CHANGE.code
        rows["packets"] = np.clip(so_far - compared[paths], 0, entered)
        times = np.maximum(self.tally.origin + buckets * self.tally.width, self.tally.span[0])
        rows["start"] = rows["end"] = rows["since"] = times
        self.tally.forget_unverifiable()
        self.tally.add(rows)

    def _entered(self) -> tuple[Array, Array]:
        """By path and bucket. Where directions are unknown, half of what the HOPs saw entered."""
        task, halves, (start, end) = self._task, Sums(1), self.tally.period
        for hop in task.region.members:
            feed = Feed(task.sources[hop], task.timelines[hop].copy())
            while chunk := feed.read():
                rows = chunk.columns.aggregates
                paths = self.paths.number(0, chunk.keys)[rows["leaf"]]
                way, times = chunk.columns.leaves["direction"][rows["leaf"]], rows["last_ns"]
                share = 2 * (way == Direction.IN) + (way == Direction.UNKNOWN)
                share *= self.paths.signs["wanted"][paths] & (times >= start) & (times < end)
                keys = paths * _BUCKET_KEYS + self.tally.buckets(times)
                halves.add(keys, (rows["packets"].astype("i8") * share)[:, None])
        keys, table = halves.table()
        return keys, np.diff((np.cumsum(table[:, 0]) + 1) // 2, prepend=0)
