"""Which pairs of HOPs to compare, and as what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.protocol.records import Direction
from vpm.verify.findings import Kind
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


def domains_of(hops: Sequence[Hop], topology: Topology | None) -> list[str | None]:
    named = {
        hop: name for name, ids in (topology.domains if topology else {}).items() for hop in ids
    }
    return [named.get(hop.hop_id, hop.domain) for hop in hops]


def plan(hops: Sequence[Hop], names: Sequence[str], options: Options) -> list[Pair]:
    seen: dict[int, str] = {}
    for hop, name in zip(hops, names, strict=True):
        if hop.hop_id in seen:
            raise InputError(
                f"{seen[hop.hop_id]} and {name} are both HOP {hop.hop_id}; give each HOP once"
            )
        seen[hop.hop_id] = name
    if len(hops) < 2:
        raise InputError("loss and delay lie between two HOPs; give at least two stores")
    known = set(domains_of(hops, options.topology)) | set(
        options.topology.domains if options.topology else ()
    )
    for domain in [options.as_domain, *(term.domain for term in options.sla)]:
        if domain is not None and domain not in known:
            listed = ", ".join(sorted(filter(None, known))[:MAX_SUGGESTED_DOMAINS]) or "none"
            raise InputError(f"no store is of domain {domain!r}; name one of these: {listed}")
    return _by_topology(hops, options.topology) if options.topology else _in_order(hops)


def _closed(a: Hop, b: Hop) -> bool:
    return a.inner_hop == b.hop_id or b.inner_hop == a.hop_id


def _in_order(hops: Sequence[Hop]) -> list[Pair]:
    pairs: list[Pair] = []
    for index, (a, b) in enumerate(pairwise(hops)):
        if a.domain is not None and a.domain == b.domain:
            pairs.append(Pair(index, index + 1, Kind.DOMAIN, a.domain, Direction.IN, _closed(a, b)))
        elif a.peer_hop == b.hop_id or b.peer_hop == a.hop_id:
            pairs.append(Pair(index, index + 1, Kind.LINK, forward=Direction.OUT))
        else:
            before = _FORWARD.get(pairs[-1].kind) if pairs else None
            forward = _OPPOSITE[before] if before else None
            pairs.append(Pair(index, index + 1, Kind.SPAN, forward=forward, closed=_closed(a, b)))
    return pairs


def _by_topology(hops: Sequence[Hop], topology: Topology) -> list[Pair]:
    place = {hop.hop_id: index for index, hop in enumerate(hops)}
    members = {hop for ids in topology.domains.values() for hop in ids}
    if strangers := sorted(place.keys() - members):
        raise InputError(f"HOP {strangers[0]} is in no domain of the topology; add it to one")
    links = {frozenset(link) for link in topology.links}
    links |= {frozenset((hop.hop_id, hop.peer_hop)) for hop in hops if hop.peer_hop is not None}
    pairs = [
        Pair(min(ends), max(ends), Kind.LINK, forward=Direction.OUT, ordered=False)
        for ends in ([place[hop] for hop in link if hop in place] for link in links)
        if len(ends) == 2
    ]
    for domain, ids in topology.domains.items():
        present = sorted(place[hop] for hop in ids if hop in place)
        for a, b in combinations(present, 2):
            closed = len(ids) == 2 and _closed(hops[a], hops[b])
            siblings = tuple(other for other in present if other not in (a, b))
            silent = len(present) < len(ids)
            pairs.append(
                Pair(a, b, Kind.DOMAIN, domain, Direction.IN, closed, siblings, silent, False)
            )
        # A domain that gave no receipts is still measured, with its links, by its neighbours.
        if not present:
            outside = sorted(
                {place[hop] for link in links if link & set(ids) for hop in link & place.keys()}
            )
            pairs += [
                Pair(
                    a,
                    b,
                    Kind.SPAN,
                    forward=Direction.OUT,
                    silent_siblings=len(ids) > 2,
                    ordered=False,
                )
                for a, b in combinations(outside, 2)
            ]
    return sorted(pairs, key=lambda pair: (pair.a, pair.b, pair.kind))


def neighbour(pairs: Sequence[Pair], hop: int) -> int | None:
    """The HOP at the far end of this one's link, if it gave receipts."""
    for pair in pairs:
        if pair.kind == Kind.LINK and hop in (pair.a, pair.b):
            return pair.a + pair.b - hop
    return None


def confirming(pairs: Sequence[Pair], pair: Pair) -> Pair | None:
    """The span from a domain's neighbour on one side to its neighbour on the other."""
    a, b = neighbour(pairs, pair.a), neighbour(pairs, pair.b)
    if pair.kind != Kind.DOMAIN or a is None or b is None or a == b:
        return None
    return replace(pair, a=a, b=b, kind=Kind.SPAN, domain=None, forward=Direction.OUT)
