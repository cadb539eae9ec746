"""Which HOPs to compare with each other, and as what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network
from itertools import combinations, pairwise

from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.protocol.records import Direction
from vpm.verify.contracts.scope import stranger
from vpm.verify.findings import Kind
from vpm.verify.network.structure import Link, Structure
from vpm.verify.options import Options, Topology

# The direction, at a pair's first HOP, of the traffic that goes on to the second.
_FORWARD = {Kind.LINK: Direction.OUT, Kind.DOMAIN: Direction.IN}
_OPPOSITE = {Direction.IN: Direction.OUT, Direction.OUT: Direction.IN}
MAX_SUGGESTED_DOMAINS = 20


@dataclass(frozen=True)
class Pair:
    """Two HOPs, by their places among the sources. It covers traffic in both directions."""

    a: int
    b: int
    kind: Kind
    domain: str | None = None
    forward: Direction | None = None
    # All that enters by one of the two must leave by the other.
    closed: bool = False
    # For a domain of a topology: its other HOPs that gave receipts, and whether any gave none.
    siblings: tuple[int, ...] = ()
    silent_siblings: bool = False
    # Whether the caller said that traffic goes from a to b.
    ordered: bool = True
    # Whether `forward` holds whatever delays and counts suggest, if the HOPs' directions differ.
    sure: bool = False
    # Where traffic may start or end inside, if that is known and every HOP gave receipts.
    prefixes: tuple[IPv4Network | IPv6Network, ...] | None = None
    # As a region's.
    carded: bool = False


@dataclass(frozen=True)
class Region:
    """HOPs of which it holds that what enters by them leaves by them, unless it is lost."""

    kind: Kind
    domain: str | None
    # By their places among the sources, and for each the direction in which packets enter.
    members: tuple[int, ...]
    entering: tuple[Direction, ...]
    # What the join compares in its place, and instead if its HOPs turn out to be in a row.
    pairs: tuple[Pair, ...]
    in_a_row: tuple[Pair, ...] = ()
    # Whether it has HOPs that gave no receipts.
    unheard: bool = False
    # The members whose traffic must all leave by another.
    closed: tuple[int, ...] = ()
    # Where traffic may start or end inside, if that is known.
    prefixes: tuple[IPv4Network | IPv6Network, ...] | None = None
    # Around a domain: its own HOPs that take the place of neighbours, and each other one with a
    # member across its link. The packets that they call their routers' own do not cross.
    stand_ins: tuple[int, ...] = ()
    inside: tuple[tuple[int, int], ...] = ()
    # Whether it may have HOPs that nobody named, and the ids of those named that gave no receipts.
    unlisted: bool = False
    absent: tuple[int, ...] = ()
    # Around a domain: all its own HOPs.
    encloses: tuple[int, ...] = ()
    # Whether the domain's card lists its HOPs, so that it has signed that it has no other exit.
    carded: bool = False


def check(hops: Sequence[Hop], names: Sequence[str]) -> None:
    seen: dict[int, str] = {}
    for hop, name in zip(hops, names, strict=True):
        if hop.hop_id in seen:
            raise InputError(
                f"{seen[hop.hop_id]} and {name} are both HOP {hop.hop_id}; give each HOP once"
            )
        seen[hop.hop_id] = name
    if len(hops) < 2:
        raise InputError("loss and delay lie between two HOPs; give at least two stores")


def plan(hops: Sequence[Hop], structure: Structure, options: Options) -> list[Region]:
    topology = options.topology
    known = {*structure.domains, *(topology.domains if topology else ())}
    for domain in [options.as_domain, *(term.domain for term in options.sla)]:
        if domain is not None and domain not in known:
            listed = ", ".join(sorted(filter(None, known))[:MAX_SUGGESTED_DOMAINS]) or "none"
            raise InputError(f"no store is of domain {domain!r}; name one of these: {listed}")
    for term in options.sla if topology else ():
        own = {hop for hop, name in structure.owners.items() if name == term.domain}
        near = {
            structure.owners.get(hop) or ""
            for link in structure.joined
            if link & own
            for hop in link - own
        }
        if wrong := stranger(term, own, near):
            raise InputError(f"{wrong}; mend the SLA term or the topology")
    regions = [_link(link, structure, topology) for link in structure.links]
    for domain in dict.fromkeys(filter(None, structure.domains)):
        members = tuple(index for index, name in enumerate(structure.domains) if name == domain)
        if len(members) > 1:
            carded = {hop_id for hop_id, name in structure.cards.items() if name == domain}
            regions.append(_domain(domain, members, hops, carded, topology))
    regions += _unheard_domains(hops, structure, topology) if topology else _spans(hops, regions)
    return sorted(regions, key=lambda region: (region.members[:2], region.kind))


def _closed(a: Hop, b: Hop) -> bool:
    return a.inner_hop == b.hop_id or b.inner_hop == a.hop_id


def _link(link: Link, structure: Structure, topology: Topology | None) -> Region:
    members, domains = link.members, structure.domains
    if len(members) == 2 and not link.unheard:
        ordered = topology is None and members[1] == members[0] + 1
        pairs = [Pair(*members, Kind.LINK, forward=Direction.OUT, ordered=ordered)]
    else:
        # The join cannot add members up, so it accuses none of them.
        pairs = [
            Pair(a, b, Kind.SPAN, forward=Direction.OUT, silent_siblings=True, ordered=False)
            for a, b in combinations(members, 2)
            if domains[a] != domains[b]
        ]
    entering = (Direction.OUT,) * len(members)
    return Region(Kind.LINK, None, members, entering, tuple(pairs), unheard=link.unheard)


def _domain(
    name: str,
    members: tuple[int, ...],
    hops: Sequence[Hop],
    carded: set[int],
    topology: Topology | None,
) -> Region:
    # A sibling that nobody heard can only make loss unverifiable, so the HOPs' word is enough.
    ids = {hop_id for each in members for hop_id in hops[each].siblings}
    closed = [a for a in members if any(_closed(hops[a], hops[b]) for b in members if b != a)]
    ids |= carded if len(closed) < len(members) else set()
    ids = ids - {hop.hop_id for hop in hops} | {hops[each].hop_id for each in members}
    ids = set(topology.domains[name]) if topology else ids
    unheard, prefixes = len(ids) > len(members), topology.prefixes.get(name) if topology else None
    pairs = [
        Pair(
            *(a, b, Kind.DOMAIN, name, Direction.IN),
            closed=(len(ids) == 2 or (not topology and len(members) == 2))
            and _closed(hops[a], hops[b]),
            siblings=tuple(other for other in members if other not in (a, b)),
            silent_siblings=unheard,
            ordered=not topology and len(members) == 2 and b == a + 1,
            prefixes=None if unheard else prefixes,
            carded=bool(carded),
        )
        for a, b in combinations(members, 2)
    ]
    neighbours = [(a, b) for a, b in pairwise(members) if b == a + 1] or list(pairwise(members))
    in_a_row = [
        Pair(a, b, Kind.DOMAIN, name, Direction.IN, _closed(hops[a], hops[b]))
        for a, b in (neighbours if not topology and len(members) > 2 else ())
    ]
    return Region(
        *(
            Kind.DOMAIN,
            name,
            members,
            (Direction.IN,) * len(members),
            tuple(pairs),
            tuple(in_a_row),
        ),
        unheard=unheard,
        closed=tuple(closed),
        unlisted=topology is None,
        absent=tuple(sorted(ids - {hops[each].hop_id for each in members})),
        prefixes=prefixes,
        carded=bool(carded),
    )


def _spans(hops: Sequence[Hop], regions: Sequence[Region]) -> list[Region]:
    """Between stores that stand side by side, and that no domains and links connect."""
    part = list(range(len(hops)))
    for region in regions:
        joined = {part[member] for member in region.members}
        part = [min(joined) if each in joined else each for each in part]
    spans = []
    for a, b in pairwise(range(len(hops))):
        if part[a] != part[b]:
            kinds = [region.kind for region in regions if {a - 1, a} <= set(region.members)]
            forward = _OPPOSITE[_FORWARD[kinds[0]]] if kinds else None
            closed = _closed(hops[a], hops[b])
            pair = Pair(a, b, Kind.SPAN, forward=forward, closed=closed)
            entering = (forward or Direction.UNKNOWN,) * 2
            spans.append(Region(Kind.SPAN, None, (a, b), entering, (pair,), closed=(a, b) * closed))
    return spans


def _unheard_domains(hops: Sequence[Hop], structure: Structure, topology: Topology) -> list[Region]:
    """A domain with under two stores is still measured, with its links, by its neighbours."""
    place, spans = {hop.hop_id: index for index, hop in enumerate(hops)}, []
    for name, ids in topology.domains.items():
        links = [link for link in structure.joined if link & set(ids)]
        heard = place.keys() - set(ids)
        outside = tuple(sorted(place[hop] for link in links for hop in link & heard))
        # Nothing crosses a domain of one HOP, though a LAN gives it many neighbours.
        if structure.domains.count(name) > 1 or min(len(ids), len(outside)) < 2:
            continue
        pairs = (
            Pair(
                a, b, Kind.SPAN, forward=Direction.OUT, silent_siblings=len(ids) > 2, ordered=False
            )
            for a, b in combinations(outside, 2)
        )
        plain = len(ids) == len(links) == len(outside) and all(len(link) == 2 for link in links)
        spans.append(
            Region(
                *(Kind.SPAN, None, outside, (Direction.OUT,) * len(outside), tuple(pairs)),
                unheard=not plain or bool(set(links) & set(map(frozenset, topology.shared_links))),
                prefixes=topology.prefixes.get(name),
            )
        )
    return spans


def across(structure: Structure, hop: int) -> tuple[int, ...]:
    """The HOPs at the far end of this one's link, if all that they send it is for its domain."""
    own = structure.domains[hop]
    for link in structure.links:
        if hop in link.members and not link.unheard:
            far = tuple(each for each in link.members if structure.domains[each] != own)
            return far if len({structure.domains[each] for each in far}) == 1 else ()
    return ()


def around(region: Region, carried: Sequence[Pair], structure: Structure) -> Region | None:
    """A domain with its links, as its neighbours see it. The join falls back on `carried`."""
    far = {hop: across(structure, hop) for hop in region.members}
    outside = dict.fromkeys(each for hop in region.members for each in far[hop])
    if len(outside) < 2:
        return None
    stand_ins = tuple(hop for hop in region.members if not far[hop])
    pairs = [
        replace(pair, a=a[0], b=b[0], kind=Kind.SPAN, domain=None, forward=Direction.OUT)
        for pair in carried
        if len(a := far[pair.a]) == len(b := far[pair.b]) == 1
    ]
    closed = (each for hop in region.closed for each in far[hop] or (hop,))
    return Region(
        *(Kind.SPAN, None, (*outside, *stand_ins)),
        entering=(Direction.OUT,) * len(outside) + (Direction.IN,) * len(stand_ins),
        pairs=tuple(pairs),
        unheard=region.unheard,
        closed=tuple(dict.fromkeys(closed)),
        prefixes=region.prefixes,
        stand_ins=stand_ins,
        encloses=region.members,
        unlisted=region.unlisted,
        carded=region.carded,
        inside=tuple((hop, far[hop][0]) for hop in region.members if far[hop]),
    )
