"""Spares a brief period most of the receipts around it, which are several times its own.

They are read to explain differences: whether a packet was slow or lost, whether its path gains
too, and where it used to leave. A *calm* path has none: in every tick, the very same packets left
as entered. So of those only the period's counts are kept, and the samples that bear on its ticks.

Paths are told apart by a hash. One that shares it with a troubled path is merely kept whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass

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
_BUCKET_BITS = 18
_ODD = np.random.default_rng(0).integers(2**63, size=KEY_BYTES // 8 + 2, dtype="u8") * 2 + 1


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
    # By aggregate. A `worth` sums, modulo 2**32, to the same for the same packets of a period.
    leaves: Array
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
        leaves, periods = aggregates["leaf"].astype("i4"), aggregates["first_ns"] // tick_ns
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
        gist = cls(buckets, np.concatenate(unusual), leaves, periods, worth, inward)
        chunk.notes[cls, tick_ns] = gist
        return gist


@dataclass(frozen=True)
class Focus:
    tick_ns: int
    period: tuple[int, int]
    # By bucket.
    troubled: Array

    def narrowed(self, chunk: Chunk) -> Chunk:
        gist, columns, (start, end) = _Gist.of(chunk, self.tick_ns), chunk.columns, self.period
        troubled = self.troubled.take(gist.buckets)
        times, ticks = columns.samples["time_ns"], columns.listed["tick_ns"]
        near = {
            "aggregates": _within(gist.periods, start // self.tick_ns, end // self.tick_ns),
            "samples": _within(times, start - SIGN_REACH_NS, end + SIGN_REACH_NS),
            "listed": _within(ticks, start, end + 1),
        }
        for name, kept in near.items() if troubled.any() else ():
            kept |= troubled.take(getattr(columns, name)["leaf"])
        return only_rows(chunk, near, troubled)


def _within(values: Array, least: int, beyond: int) -> Array:
    return np.asarray((values >= least) & (values < beyond))


def _is_steady(line: Timeline) -> bool:
    """Near a gap, even a calm path's delays decide which packets may have passed unseen."""
    return len(line.runs) == 1 and not line.final and not any(line.unknown.values())


def find_focus(task: Task, ticks: Ticks) -> Focus | None:
    """None where all the receipts are to be read."""
    region, tick_ns, (start, end) = task.region, ticks.tick_ns, task.options.period
    lines = [task.timelines[hop] for hop in region.members]
    if (
        not isinstance(task.options, Mergeable)
        or end - start > max(_LONGEST_NS, _MOST_TICKS * tick_ns)
        or start % tick_ns
        or end % tick_ns
        or region.kind != Kind.DOMAIN
        or region.inside
        or set(ticks.survey.forward or ()) != {Direction.IN, Direction.OUT}
        or len({name for line in lines for name in line.tables}) > 1
        or not all(map(_is_steady, lines))
    ):
        return None
    # The first and last periods that were read are not whole, at one HOP more than at another.
    first = min(start // tick_ns - 1, -(-max(line.start for line in lines) // tick_ns))
    beyond = max(end // tick_ns + 1, min(line.end for line in lines) // tick_ns)
    sums, troubled = np.zeros(1 << _BUCKET_BITS, "u4"), np.zeros(1 << _BUCKET_BITS, bool)
    for hop, line in zip(region.members, lines, strict=True):
        feed, gists = Feed(task.sources[hop], line.copy()), []
        while chunk := feed.read():
            gists.append(_Gist.of(chunk, tick_ns))
        if feed.partial or Direction.UNKNOWN in feed.directions or not _is_steady(feed.timeline):
            return None
        # Between two HOPs, what turns back at its entrance has left by the wrong one.
        ways = (1, 1) if ticks.pair is None else (1, 3) if hop == region.members[0] else (3, 1)
        entering, leaving = np.array([ways[0], -ways[1]]).astype("u4")
        for gist in gists:
            worth = gist.worth * _within(gist.periods, first, beyond)
            worth *= np.where(gist.inward, entering, leaving)
            np.add.at(sums, gist.buckets.take(gist.leaves), worth)
            troubled[gist.unusual] = True
        if ticks.pair is None and not _sends(gists, start // tick_ns, end // tick_ns):
            # It may be an exit that has gone dark, which shows by the replies that enter there.
            for gist in gists:
                troubled[gist.buckets] = True
    return Focus(tick_ns, (start, end), troubled | (sums != 0))


def _sends(gists: Sequence[_Gist], first: int, beyond: int) -> bool:
    return any((_within(each.periods, first, beyond) & ~each.inward).any() for each in gists)
