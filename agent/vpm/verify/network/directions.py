"""Works out which way the traffic went in captures that hold one way and do not say which.

A domain's entrances see each packet before its exits do, and the two ends of a link see it in
opposite directions. So nothing depends on the order of the stores, and only a bundle or
a LAN with no domain beside it depends on a link's clocks.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from vpm.protocol.batch import Source
from vpm.protocol.records import Direction
from vpm.verify import loops
from vpm.verify.network.plan import across
from vpm.verify.network.structure import Structure
from vpm.verify.network.survey import Glimpse, gains, glimpses, when_all_began
from vpm.verify.network.timeline import Timeline
from vpm.verify.reading.feed import Feed
from vpm.verify.spans import LONGEST_DELAY_NS

# Copies of a packet, and false matches of ids, may seem to go the other way.
MAX_CONTRARY_SHARE = 0.002

Directions = dict[int, Direction]


def opposite(direction: Direction) -> Direction:
    return Direction(Direction.IN + Direction.OUT - direction)


def _is_marked(feed: Feed, start: int) -> bool:
    while not feed.directions and feed.read(skip_before=start):
        pass
    return feed.directions != {Direction.UNKNOWN}


def infer(structure: Structure, sources: Sequence[Source], lines: Sequence[Timeline]) -> Directions:
    """By place among the sources, for those HOPs whose direction the others show."""
    if not any(line.replayed for line in lines):
        return {}
    start = when_all_began(lines)
    if all(
        _is_marked(Feed(each, line.copy()), start)
        for each, line in zip(sources, lines, strict=True)
    ):
        return {}
    seen = glimpses(sources, lines)
    unmarked = {hop for hop, each in enumerate(seen) if each.directions == {Direction.UNKNOWN}}
    found: Directions = {}
    for domain in dict.fromkeys(filter(None, structure.domains)):
        members = [hop for hop, name in enumerate(structure.domains) if name == domain]
        if len(members) > 1 and unmarked & set(members):
            far = {hop: across(structure, hop) for hop in members}
            found |= _of_domain(far, seen)
    for link in structure.links:
        if len(link.members) > 2 and not found.keys() & set(link.members):
            first = _by_times({hop: seen[hop] for hop in link.members})
            found |= {hop: opposite(direction) for hop, direction in first.items()}
        for hop in found.keys() & set(link.members):
            for other in across(structure, hop):
                if found.setdefault(other, opposite(found[hop])) == found[hop]:
                    return {}
    # The join takes format 1 stores to be in path order, and is told only if they are not.
    senders = (link.members[0] for link in structure.links)
    if all(found.get(hop) != Direction.IN for hop in senders):
        unmarked = {hop for hop in unmarked if lines[hop].hop.tick_ns}
    return {hop: direction for hop, direction in found.items() if hop in unmarked}


def _of_domain(far: Mapping[int, tuple[int, ...]], seen: Sequence[Glimpse]) -> Directions:
    """`far` has each of its HOPs, with those across its link."""
    own = _by_times({hop: seen[hop] for hop in far})
    if not all(len(hops) == 1 for hops in far.values()):
        # Between just two stores, their order and their counts are better evidence than clocks.
        return own if len(far) > 2 or any(far.values()) else {}
    theirs = _by_times({hop: seen[hops[0]] for hop, hops in far.items()})
    if own and theirs and own != theirs and len(far) == 2:
        # Some clock is off by more than the delay. Stores in path order settle whose.
        first, second = far
        if (*far[first], second, *far[second]) == (first - 1, first + 1, first + 2):
            return {first: Direction.IN, second: Direction.OUT}
    found = theirs or own
    return (
        {hop: opposite(way) for hop, way in found.items()}
        if _is_backwards(found, far, seen)
        else found
    )


def _is_backwards(
    found: Directions, far: Mapping[int, tuple[int, ...]], seen: Sequence[Glimpse]
) -> bool:
    """Whether, this way round, packets cross every link in less than no time and multiply inside.
    That is what two sites' clocks do to a domain whose delay is less than their offset."""
    if len(found) != 2 or any(
        _by_times({each: seen[each] for each in (hop, *far[hop])}).get(hop) != way
        for hop, way in found.items()
    ):
        return False
    first, last = (seen[hop] for hop in sorted(found, key=found.__getitem__))
    return gains(first.counts, last.counts, first, last)


def _by_times(seen: Mapping[int, Glimpse]) -> Directions:
    """Nothing, unless each HOP is always the earlier or always the later to see a packet."""
    earlier, later = dict.fromkeys(seen, 0), dict.fromkeys(seen, 0)
    for a, b in combinations(seen, 2):
        ours, theirs = seen[a].packets, seen[b].packets
        partner, _ = loops.match_samples(ours, theirs, LONGEST_DELAY_NS // 2)
        lags = theirs["time_ns"][partner[partner >= 0]] - ours["time_ns"][partner >= 0]
        for first, second, count in (a, b, np.sum(lags > 0)), (b, a, np.sum(lags <= 0)):
            earlier[first] += int(count)
            later[second] += int(count)
    found = {}
    for hop, each in seen.items():
        fewer, more = sorted((earlier[hop], later[hop]))
        if len(each.packets) and (not more or fewer > MAX_CONTRARY_SHARE * more):
            return {}
        found[hop] = Direction.IN if earlier[hop] > later[hop] else Direction.OUT
    return found
