"""Which of a domain's HOPs each path used, and when."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vpm.protocol.batch import Source
from vpm.verify.feed import Feed
from vpm.verify.paths import MAX_PATHS, path_bytes
from vpm.verify.spans import HORIZON, Spans
from vpm.verify.timeline import Timeline

# For one HOP: by path, then by direction, the periods in which it saw packets.
Sightings = dict[bytes, dict[int, Spans]]


def sightings(source: Source, timeline: Timeline) -> Sightings:
    found: Sightings = {}
    feed = Feed(source, timeline.copy())
    while chunk := feed.read():
        for leaf, first, last in chunk.columns.aggregates[["leaf", "first_ns", "last_ns"]].tolist():
            key = chunk.keys[leaf]
            if len(found) < MAX_PATHS or path_bytes(key) in found:
                directions = found.setdefault(path_bytes(key), {})
                directions.setdefault(key[0] & 3, Spans(16)).add(first - HORIZON, last + HORIZON)
    return found


class Routes(NamedTuple):
    """What a domain's other HOPs saw, by their places among the sources."""

    siblings: Mapping[int, Sightings]
    # When one of them was not observing.
    blind: Spans

    def _seen(self, name: bytes) -> Iterator[tuple[int, Spans]]:
        for seen in self.siblings.values():
            yield from seen.get(name, {}).items()

    def shared(self, name: bytes, start: int, end: int) -> bool:
        return any(spans.overlaps(start, end) for _, spans in self._seen(name))

    def leaves_elsewhere(self, name: bytes, entrance: int) -> bool:
        """Whether another HOP saw the path go any way but in the direction `entrance`."""
        return any(not direction or direction != entrance for direction, _ in self._seen(name))
