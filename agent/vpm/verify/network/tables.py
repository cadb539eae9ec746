"""Where HOPs have different prefix tables, the paths at which they can be compared."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from vpm.protocol.batch import Source
from vpm.verify.network.own_prefixes import extent, prefixes_of
from vpm.verify.network.timeline import Timeline
from vpm.verify.paths import MAX_PATHS
from vpm.verify.reading.feed import Feed


def coarser_names(sources: Sequence[Source], lines: Sequence[Timeline]) -> dict[bytes, bytes]:
    """A new name for each path that some table may name otherwise.

    A path that has one name under every table holds the same addresses in all. Each other prefix
    becomes the shortest of them around it, so a packet has one new name whichever table saw it.
    """
    tables = {table for line in lines for table in line.tables}
    if len(tables) < 2:
        return {}
    named: defaultdict[str, set[bytes]] = defaultdict(set)
    for source, line in zip(sources, lines, strict=True):
        feed = Feed(source, line.copy())
        while chunk := feed.read():
            if len(names := named[chunk.table_id]) < MAX_PATHS:
                names.update(chunk.names())
    seen = list(named.values()) or [set()]
    differing = {name: prefixes_of(name) for name in set.union(*seen) - set.intersection(*seen)}
    sources_of, destinations_of = (
        _shortest_around(each[end] for each in differing.values()) for end in (0, 1)
    )
    coarse = {
        name: b"\0" + sources_of[src] + destinations_of[dst]
        for name, (src, dst) in differing.items()
    }
    # A path that only one table's HOPs carry, and that meets no other, stays as it is.
    joined = {new for name, new in coarse.items() if new != name}
    return {name: new for name, new in coarse.items() if new in joined}


def _shortest_around(prefixes: Iterable[bytes]) -> dict[bytes, bytes]:
    found, outer, reach = {}, b"", -2
    for first, _, last, prefix in sorted(
        (extent(p)[0], p[0], extent(p)[1], p) for p in set(prefixes)
    ):
        if first > reach:
            outer, reach = prefix, last
        found[prefix] = outer
    return found
