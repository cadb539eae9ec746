"""Finds the HOPs that a domain's stores do not mention, where their peers' receipts show them."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from vpm.protocol.batch import Hop, Source
from vpm.protocol.records import Direction
from vpm.verify import loops
from vpm.verify.network.structure import Structure
from vpm.verify.network.survey import ENOUGH_AGREEING, Glimpse, glimpses
from vpm.verify.network.timeline import Timeline
from vpm.verify.spans import LONGEST_DELAY_NS

# Of the packets that bypass a domain's stores, copies may show this share at two of them.
MAX_CROSSING_SHARE = 0.02


def with_unnamed_siblings(
    structure: Structure, sources: Sequence[Source], lines: Sequence[Timeline]
) -> list[Hop]:
    """The HOPs, each with those others as siblings by which its domain's packets came or went."""
    hops = [line.hop for line in lines]
    lone = {
        place: hop.peer_hop
        for place, hop in enumerate(hops)
        if hop.tick_ns and hop.peer_hop is not None and hop.peer_hop not in structure.owners
    }
    seen = glimpses(sources, lines) if lone and len(hops) > 2 else []
    for domain in set(filter(None, structure.domains)) if seen else ():
        members = [place for place, name in enumerate(structure.domains) if name == domain]
        found = [
            peer
            for place, peer in lone.items()
            if place not in members and _bypasses(seen[place], [seen[each] for each in members])
        ]
        for place in members if found else ():
            hops[place] = replace(hops[place], siblings=(*hops[place].siblings, *found))
    return hops


def _bypasses(far: Glimpse, own: Sequence[Glimpse]) -> bool:
    """Whether a HOP received what entered a domain and was not seen to leave, or the reverse."""
    theirs = far.packets
    sightings, across = np.zeros(len(theirs), "i8"), np.zeros(len(theirs), bool)
    for each in own:
        partner, _ = loops.match_samples(theirs, each.packets, LONGEST_DELAY_NS)
        at, ours = np.flatnonzero(partner >= 0), each.packets[partner[partner >= 0]]
        side = np.where(theirs["time_ns"][at] > ours["time_ns"], Direction.IN, Direction.OUT)
        marks = theirs["flags"][at]
        across[at] |= (ours["flags"] == side) & ((marks == side) | (marks == Direction.UNKNOWN))
        sightings[at] += 1
    crossed = (across & (sightings > 1)).sum()
    return bool(across.sum() >= ENOUGH_AGREEING and crossed <= MAX_CROSSING_SHARE * across.sum())
