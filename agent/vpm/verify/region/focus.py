"""Spares a brief period most of the receipts around it, which are several times its own.

They are read to explain differences: whether a packet was slow or lost, whether its path gains
too, and where it used to leave. A *calm* path has none: in every tick, the very same packets left
as entered. So of those only the period's counts are kept, and the samples that bear on its ticks.

A path that uses several entrances or exits keeps its counts too, if it has any in the period: they
show that its figures are shared. Paths go by a hash, and one that shares it with another only keeps
more than it needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import shake_128

import numpy as np

from vpm.protocol.facts import SLOT_INCOMPLETE
from vpm.protocol.records import Array, Direction
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.cells import PARTIAL, UNDIGESTED
from vpm.verify.loss.ticks.lags import SIGN_REACH_NS
from vpm.verify.network.method import Ticks
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Mergeable
from vpm.verify.reading.decoded import Chunk, only_rows
from vpm.verify.reading.feed import Feed
from vpm.verify.reading.keys import KEY_BYTES, NAME_BYTES
from vpm.verify.region.task import Task
from vpm.verify.spans import SECOND

# Around a longer period there is too little to spare.
_LONGEST_NS, _MOST_TICKS = 20 * SECOND, 2
_BUCKET_BITS = 20
_BUCKETS = 1 << _BUCKET_BITS
_ODD = np.frombuffer(shake_128(b"focus").digest(KEY_BYTES + 16), "<u8") | np.uint64(1)


def _hashes(keys: Array) -> Array:
    """Of the paths' names, which are the same at every HOP."""
    words = np.ascontiguousarray(keys).view("<u8")
    mixed = words[:, 0] >> 8 << 8 | NAME_BYTES.take(keys[:, 0])
    for word, odd in zip(words.T[1:], _ODD, strict=False):
        mixed = mixed * odd
        mixed ^= mixed >> 32
        mixed += word
    return np.asarray(mixed * _ODD[-1])


def _buckets(hashes: Array) -> Array:
    return (hashes >> 64 - _BUCKET_BITS).astype("i4")


@dataclass(frozen=True)
class _Gist:
    """What a batch says of its paths' balance."""

    # By leaf.
    buckets: Array
    # The buckets of the paths of which the HOP has more to say than counts and samples.
    unusual: Array
    # By aggregate: its bucket, and a worth that sums to the same for the same packets of a period.
    owners: Array
    periods: Array
    worth: Array
    inward: Array

    @classmethod
    def of(cls, chunk: Chunk, tick_ns: int) -> "_Gist":
        if (known := chunk.notes.get((cls, tick_ns))) is not None:
            assert isinstance(known, cls)
            return known
        columns, hashes = chunk.columns, _hashes(chunk.keys)
        aggregates, listed, buckets = columns.aggregates, columns.listed, _buckets(hashes)
        leaves, periods = aggregates["leaf"].astype("i8"), aggregates["first_ns"] // tick_ns
        vague = aggregates["flags"] & (PARTIAL | UNDIGESTED) != 0
        unusual = [
            buckets[leaves[vague | (aggregates["last_ns"] // tick_ns != periods)]],
            buckets[listed["leaf"][listed["slot"] <= SLOT_INCOMPLETE]],
            buckets[columns.doubts["leaf"]],
            *(buckets[columns.leaves[edge]["size"] > 0] for edge in ("head", "tail")),
            *([_buckets(_hashes(chunk.apart.keys))] if chunk.apart else []),
        ]
        weights = (hashes.take(leaves) + periods.astype("u8")) * _ODD[-2]
        packets = aggregates["packets"].astype("u4") * weights.astype("u4")
        worth = aggregates["id_sum"] * ((weights >> 32).astype("u4") | 1) + packets
        inward = (columns.leaves["direction"] == Direction.IN).take(leaves)
        gist = cls(buckets, np.concatenate(unusual), buckets.take(leaves), periods, worth, inward)
        chunk.notes[cls, tick_ns] = gist
        return gist


@dataclass(frozen=True)
class Focus:
    tick_ns: int
    period: tuple[int, int]
    # By bucket: whether its paths are not calm, and whether they are split among HOPs.
    troubled: Array
    split: Array

    def narrowed(self, chunk: Chunk) -> Chunk:
        gist, columns, (start, end) = _Gist.of(chunk, self.tick_ns), chunk.columns, self.period
        troubled = self.troubled.take(gist.buckets)
        counted = troubled | self.split.take(gist.buckets)
        times, ticks = columns.samples["time_ns"], columns.listed["tick_ns"]
        kept = {
            "aggregates": _within(gist.periods, start // self.tick_ns, end // self.tick_ns),
            "listed": _within(ticks, start, end + 1),
            "samples": _within(times, start - SIGN_REACH_NS, end + SIGN_REACH_NS),
        }
        for name, leaves in ("aggregates", counted), ("listed", counted), ("samples", troubled):
            if leaves.any():
                kept[name] |= leaves.take(getattr(columns, name)["leaf"])
        return only_rows(chunk, kept, troubled)


def _within(values: Array, least: int, beyond: int) -> Array:
    return np.asarray((values >= least) & (values < beyond))


def _is_steady(line: Timeline) -> bool:
    """Near a gap, even a calm path's delays decide which packets may have passed unseen."""
    return len(line.runs) == 1 and not line.final and not any(line.unknown.values())


def _applies(task: Task, ticks: Ticks, lines: Sequence[Timeline]) -> bool:
    """A link's audits weigh its calm paths too."""
    start, end = task.options.period
    return (
        isinstance(task.options, Mergeable)
        and end - start <= max(_LONGEST_NS, _MOST_TICKS * ticks.tick_ns)
        and start % ticks.tick_ns == end % ticks.tick_ns == 0
        and task.region.kind == Kind.DOMAIN
        and not task.region.inside
        and set(ticks.survey.forward or ()) == {Direction.IN, Direction.OUT}
        and len({name for line in lines for name in line.tables}) == 1
        and all(map(_is_steady, lines))
    )


def _read(feed: Feed, tick_ns: int) -> list[_Gist] | None:
    gists = [_Gist.of(chunk, tick_ns) for chunk in iter(feed.read, None)]
    whole = not feed.partial and Direction.UNKNOWN not in feed.directions
    return gists if whole and _is_steady(feed.timeline) else None


def find_focus(task: Task, ticks: Ticks) -> Focus | None:
    """None where all the receipts are to be read."""
    members, tick_ns, (start, end) = task.region.members, ticks.tick_ns, task.options.period
    lines = [task.timelines[hop] for hop in members]
    if not _applies(task, ticks, lines):
        return None
    # The first and last periods that were read are not whole, at one HOP more than at another.
    first = min(start // tick_ns - 1, -(-max(line.start for line in lines) // tick_ns))
    beyond = max(end // tick_ns + 1, min(line.end for line in lines) // tick_ns)
    sums, (troubled, split, present) = np.zeros(_BUCKETS, "u4"), np.zeros((3, _BUCKETS), bool)
    periods = start // tick_ns, end // tick_ns
    # By direction and bucket: the last HOP to count it, from 1.
    counted_by = np.zeros(2 * _BUCKETS * (mesh := ticks.pair is None), "u2")
    for member, (hop, line) in enumerate(zip(members, lines, strict=True), 1):
        if (gists := _read(Feed(task.sources[hop], line.copy()), tick_ns)) is None:
            return None
        # Between two HOPs, what turns back at its entrance has left by the wrong one.
        ways = (1, -1) if mesh else (1, -3) if member == 1 else (3, -1)
        entering, leaving = np.array(ways).astype("u4")
        # It may be an exit that has gone dark, which shows by the replies that enter there.
        silent = mesh and not _sends(gists, *periods)
        for gist in gists:
            worth = gist.worth * np.where(gist.inward, entering, leaving)
            np.add.at(sums, gist.owners, worth * _within(gist.periods, first, beyond))
            troubled[gist.buckets if silent else gist.unusual] = True
            if mesh:
                before = counted_by[places := gist.owners + _BUCKETS * gist.inward]
                split[gist.owners[(before != 0) & (before != member)]] = True
                counted_by[places] = member
                present[gist.owners[_within(gist.periods, *periods)]] = True
    return Focus(tick_ns, (start, end), troubled | (sums != 0), split & present)


def _sends(gists: Sequence[_Gist], first: int, beyond: int) -> bool:
    return any((_within(each.periods, first, beyond) & ~each.inward).any() for each in gists)
