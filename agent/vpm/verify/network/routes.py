"""Which of a domain's HOPs each path used, and when."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vpm.protocol.batch import Source
from vpm.protocol.receipts import PathKey
from vpm.protocol.records import Direction
from vpm.verify.network.timeline import Timeline
from vpm.verify.paths import MAX_PATHS
from vpm.verify.reading.feed import Feed
from vpm.verify.reading.scope import ScopeIndex
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans

MAX_SCOPES = 64
MAX_SPANS = 16


class Sightings(NamedTuple):
    """What one HOP saw."""

    # By path, then by direction, the periods in which it saw packets.
    paths: dict[bytes, dict[int, Spans]]
    # When it may have seen any path without saying so, and when any outside a scope.
    blind: list[Spans]
    scopes: list[tuple[ScopeIndex, Spans]]
    tables: set[str]
    format_1: bool


def sightings(source: Source, timeline: Timeline) -> Sightings:
    found, unseen = Sightings({}, [], [], timeline.tables, not timeline.hop.tick_ns), Spans()
    feed, earliest = Feed(source, timeline.copy()), timeline.start
    while chunk := feed.read():
        names, ways = chunk.names(), chunk.columns.leaves["direction"].tolist()
        for leaf, first, last in chunk.columns.aggregates[["leaf", "first_ns", "last_ns"]].tolist():
            if len(found.paths) < MAX_PATHS or names[leaf] in found.paths:
                directions = found.paths.setdefault(names[leaf], {})
                directions.setdefault(ways[leaf], Spans(MAX_SPANS)).add(
                    first - LONGEST_DELAY_NS, last + LONGEST_DELAY_NS
                )
            else:
                unseen.add(first - LONGEST_DELAY_NS, last + LONGEST_DELAY_NS)
        if scope := feed.scope:
            if (
                not (found.scopes and found.scopes[-1][0] is scope)
                and len(found.scopes) < MAX_SCOPES
            ):
                found.scopes.append((scope, Spans(MAX_SPANS)))
            spans = found.scopes[-1][1] if found.scopes[-1][0] is scope else unseen
            spans.add(earliest - LONGEST_DELAY_NS, feed.end + LONGEST_DELAY_NS)
        earliest = feed.settled
    if not feed.closed:
        unseen.add(feed.settled - LONGEST_DELAY_NS, FOREVER)
    # A capture file begins and ends with a packet of its own, so it gets a little grace.
    found.blind.extend([unseen, feed.timeline.unobserved(LONGEST_DELAY_NS), timeline.overflows])
    return found


class Routes(NamedTuple):
    """What a domain's other HOPs saw, by their places among the sources."""

    siblings: Mapping[int, Sightings]
    # The tables of the two HOPs that are being compared.
    tables: set[str]
    # By how much the HOPs' clocks may differ.
    skew_ns: int = 0
    # The paths that no HOP saw leave, and that the domain as a whole answers for.
    swallowed: frozenset[bytes] = frozenset()

    def _seen(self, name: bytes) -> Iterator[tuple[int, Spans]]:
        for seen in self.siblings.values():
            yield from seen.paths.get(name, {}).items()

    def shared(self, name: bytes, start: int, end: int) -> bool:
        start, end = start - self.skew_ns, end + self.skew_ns
        return any(spans.overlaps(start, end) for _, spans in self._seen(name))

    def entered(self, name: bytes) -> bool:
        """Whether another HOP saw the path go in."""
        return any(direction == Direction.IN for direction, _ in self._seen(name))

    def may_be_shared(self, path: PathKey, start: int, end: int) -> bool:
        """Whether another HOP's receipts would not show it if the path had used that HOP. Under
        another table a path has another name."""
        start, end = start - self.skew_ns, end + self.skew_ns
        return any(
            len(self.tables | seen.tables) > 1
            or any(spans.overlaps(start, end) for spans in seen.blind)
            or any(spans.overlaps(start, end) and path not in scope for scope, spans in seen.scopes)
            for seen in self.siblings.values()
        )

    def unmarked(self, name: bytes) -> bool:
        """Whether another HOP of format 2 has the path, and does not say which way it went."""
        return any(
            0 in seen.paths.get(name, ()) and not seen.format_1 for seen in self.siblings.values()
        )

    def leaves_elsewhere(self, name: bytes, entrance: int) -> bool:
        """Whether another HOP saw the path go any way but in the direction `entrance`."""
        return any(not direction or direction != entrance for direction, _ in self._seen(name))
