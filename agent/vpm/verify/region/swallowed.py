"""For the join in a mesh: the paths that must cross, and that no HOP saw leave.

No pair can have their loss, since nothing shows which exit they were bound for.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from vpm.protocol.receipts import leaf_key
from vpm.protocol.records import Array, Direction
from vpm.verify.contracts.record import Part
from vpm.verify.findings import Shared
from vpm.verify.loss.cuts.judge import is_local
from vpm.verify.network.own_prefixes import touches
from vpm.verify.network.routes import Routes, Sightings
from vpm.verify.reading.feed import Feed
from vpm.verify.reasons import Reason
from vpm.verify.region.summing import Summing
from vpm.verify.region.task import Task
from vpm.verify.spans import LONGEST_DELAY_NS
from vpm.verify.tally import COUNTED, Tally


class Swallowed:
    def __init__(self, task: Task, seen: Mapping[int, Sightings], skew_ns: int) -> None:
        self._task, self._routes = task, Routes(seen, set(), skew_ns)
        self._unobserved = [task.timelines[hop].unobserved(grace=1) for hop in seen]
        self.names: frozenset[bytes] = frozenset()
        region = task.region
        if region.prefixes is None or region.unheard or not self._watches_every_exit():
            return
        # What comes out of nowhere may be these very packets, rewritten.
        for name in self._only(Direction.OUT):
            for each in seen.values():
                spans = each.paths.get(name, {}).get(Direction.OUT)
                for start, end in zip(spans.starts, spans.ends, strict=True) if spans else ():
                    brief = end - start < 3 * LONGEST_DELAY_NS
                    if not (brief and self._at_edge(start, end)):
                        return
        self.names = frozenset(self._only(Direction.IN))

    def _watches_every_exit(self) -> bool:
        """Captures must all hold both directions, or all one, as the balance has it."""
        seen = self._routes.siblings
        ways = {hop: set().union(*each.paths.values()) for hop, each in seen.items()}
        lacking = [hop for hop in seen if self._task.timelines[hop].replayed and len(ways[hop]) < 2]
        blind = [hop for hop in lacking if Direction.OUT not in ways[hop]]
        return (
            all(Direction.UNKNOWN not in each for each in ways.values())
            and len(set().union(*(each.tables for each in seen.values()))) == 1
            and (not blind or len(blind) < len(lacking) == len(seen))
        )

    def _only(self, direction: Direction) -> list[bytes]:
        """The paths that went no other way anywhere, and that no own prefix excuses for that."""
        ways: dict[bytes, set[int]] = {}
        for each in self._routes.siblings.values():
            for name, directions in each.paths.items():
                ways.setdefault(name, set()).update(directions)
        names = [name for name, found in ways.items() if found == {direction}]
        excused = touches(names, self._task.region.prefixes or ())[int(direction == Direction.IN)]
        return [
            name
            for name, own in zip(names, excused.tolist(), strict=True)
            if not own and not is_local(leaf_key(name)[1])
        ]

    def _at_edge(self, start: int, end: int) -> bool:
        skew_ns = self._routes.skew_ns
        return any(spans.overlaps(start - skew_ns, end + skew_ns) for spans in self._unobserved)

    def count(self, summing: Summing) -> Iterator[tuple[Shared, Part]]:
        """Adds their packets to the total, and gives each entrance's."""
        for hop in self._task.region.members if self.names else ():
            tally, hop_id = summing.new_tally(), self._task.timelines[hop].hop.hop_id
            self._read(hop, summing, tally)
            summing.tally.absorb(tally)
            total = tally.total
            yield (
                Shared(from_hops=[hop_id], to_hops=[], packets=total.packets, lost=total.lost),
                Part(None, frozenset({hop_id}), frozenset(), tally.slicer.slices),
            )

    def _read(self, hop: int, summing: Summing, tally: Tally) -> None:
        feed = Feed(self._task.sources[hop], self._task.timelines[hop].copy())
        doubted: set[bytes] = set()
        while chunk := feed.read():
            names = chunk.names()
            doubted.update(names[leaf] for leaf in chunk.columns.doubts["leaf"].tolist())
            owners = summing.paths.number(0, chunk.keys)
            mine = np.array([name in self.names for name in names], bool)
            mine &= summing.paths.signs["wanted"][owners]
            found: Array = chunk.columns.aggregates[mine[chunk.columns.aggregates["leaf"]]]
            rows = np.zeros(len(found), COUNTED)
            rows["path"], rows["since"] = owners[found["leaf"]], found["first_ns"]
            rows["start"] = rows["end"] = found["last_ns"]
            rows["packets"] = rows["lost"] = found["packets"]
            rows["reason"] = [
                Reason.NOT_CROSSING.code
                if names[leaf] in doubted
                else self._reason(hop, names[leaf], first, last)
                for leaf, first, last in found[["leaf", "first_ns", "last_ns"]].tolist()
            ]
            tally.add(rows)

    def _reason(self, hop: int, name: bytes, first: int, last: int) -> int:
        if hop in self._task.discards:
            discards, ahead = self._task.discards[hop]
            if discards.hits(name, first - ahead, last - ahead):
                return Reason.DISCARDED.code
        if self._routes.may_be_shared(leaf_key(name)[1], first, last + LONGEST_DELAY_NS):
            return Reason.OTHER_EXIT.code
        return Reason.EDGE.code * self._at_edge(first, last + LONGEST_DELAY_NS)
