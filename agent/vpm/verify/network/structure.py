"""Who is in which domain, and who is linked to whom.

A receipt is its signer's claim. The verifier's own topology and cards come first, then two HOPs of
different domains that name each other, and last a HOP that names one which names nobody. A claim
that contradicts those is a finding, and changes nothing.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.verify.findings import UNNAMED
from vpm.verify.options import Topology


@dataclass(frozen=True)
class Link:
    # Those that gave receipts, by their places among the sources.
    members: tuple[int, ...]
    # Whether it has others.
    unheard: bool = False


@dataclass(frozen=True)
class Structure:
    # By place among the sources.
    domains: list[str | None]
    links: list[Link]
    # Each link as the ids of all its HOPs, heard or not.
    joined: list[frozenset[int]]
    # By id: what a HOP says of the network, and is contradicted.
    claims: dict[int, list[str]]
    # By domain: why a HOP that says that it is of the domain may not be.
    contested: dict[str | None, str]
    # By id, heard or not: the domain of each HOP.
    owners: dict[int, str | None]
    # The same, of all the HOPs that cards list.
    cards: Mapping[int, str]


def find_structure(
    hops: Sequence[Hop], topology: Topology | None, cards: Mapping[int, str]
) -> Structure:
    """`cards` has the domain of each HOP that a card lists."""
    named = {
        hop: name for name, ids in (topology.domains if topology else {}).items() for hop in ids
    }
    if topology and (strangers := sorted({hop.hop_id for hop in hops} - named.keys())):
        raise InputError(f"HOP {strangers[0]} is in no domain of the topology; add it to one")
    named = {hop.hop_id: cards[hop.hop_id] for hop in hops if hop.hop_id in cards} | named
    domains = [named.get(hop.hop_id, name) for hop, name in zip(hops, _claimed(hops), strict=True)]
    owners = named | {hop.hop_id: name for hop, name in zip(hops, domains, strict=True)}
    joined = list(dict.fromkeys(map(frozenset, topology.links if topology else ())))
    joined += _agreed(hops, owners, {hop_id for link in joined for hop_id in link})
    shared = set(map(frozenset, topology.shared_links if topology else ()))
    place = {hop.hop_id: index for index, hop in enumerate(hops)}
    links = []
    for link in joined:
        members = tuple(sorted(place[hop_id] for hop_id in link if hop_id in place))
        names = {domains[member] for member in members}
        if len(members) > 1 and (len(names) > 1 or names == {None}):
            links.append(Link(members, link in shared or len(members) < len(link)))
    claims: dict[int, list[str]] = {}
    for hop_id, words in *_contradictions(hops, owners, joined), *_strange_siblings(hops, topology):
        claims.setdefault(hop_id, []).append(words)
    unsure = [hop for hop in hops if hop.hop_id not in named]
    contested = dict(_contested(hops, unsure, owners, set(cards.values())))
    return Structure(domains, links, joined, claims, contested, owners, cards)


def _strange_siblings(hops: Sequence[Hop], topology: Topology | None) -> Iterator[tuple[int, str]]:
    for name, ids in topology.domains.items() if topology else ():
        for hop in hops:
            if hop.hop_id in ids and (strangers := set(hop.siblings) - set(ids)):
                claim = f"HOP {hop.hop_id} names HOP {min(strangers)} as its sibling"
                lack = f"the topology's {name} lacks it, so what leaves there counts as lost"
                yield hop.hop_id, f"{claim}, but {lack}; add it if it exists"


def _contested(
    hops: Sequence[Hop], unsure: Sequence[Hop], owners: dict[int, str | None], carded: set[str]
) -> Iterator[tuple[str | None, str]]:
    """Anyone can sign a domain's name, and so put loss of their own into its figures."""
    for hop in unsure:
        name, own = owners[hop.hop_id], hop.hop_id
        kin = [each for each in hops if owners[each.hop_id] == name and each is not hop]
        if name in carded:
            yield name, f"HOP {own} says that it is of {name}, whose card does not list it"
        elif name and any(own == each.peer_hop or each.hop_id == hop.peer_hop for each in kin):
            yield name, f"HOP {own} says that it is of {name}, and is linked to another HOP of it"


def _claimed(hops: Sequence[Hop]) -> list[str | None]:
    """HOPs that name no domain, and name each other as siblings, are one without a name."""
    nameless = {hop.hop_id: hop for hop in hops if hop.domain is None}
    kin = {
        hop_id: min(
            [
                hop_id,
                *(
                    other
                    for other in hop.siblings
                    if other in nameless and hop_id in nameless[other].siblings
                ),
            ]
        )
        for hop_id, hop in nameless.items()
    }
    firsts = sorted(first for first, count in Counter(kin.values()).items() if count > 1)
    names = {first: UNNAMED if first == firsts[0] else f"{UNNAMED}-{first}" for first in firsts}
    return [names.get(kin[hop.hop_id]) if hop.domain is None else hop.domain for hop in hops]


def _agreed(
    hops: Sequence[Hop], owners: dict[int, str | None], taken: set[int]
) -> list[frozenset[int]]:
    claims = {
        hop.hop_id: hop.peer_hop
        for hop in hops
        if hop.peer_hop not in (None, hop.hop_id)
        and not taken & {hop.hop_id, hop.peer_hop}
        and (owners[hop.hop_id] is None or owners[hop.hop_id] != owners.get(hop.peer_hop))
    }
    claimants = Counter(claims.values())
    named_somebody = {hop.hop_id for hop in hops if hop.peer_hop is not None}
    links = (
        frozenset((hop_id, peer))
        for hop_id, peer in claims.items()
        if peer is not None
        and (
            claims.get(peer) == hop_id
            or (peer not in named_somebody and claimants[peer] == 1 and not claimants[hop_id])
        )
    )
    return list(dict.fromkeys(links))


def _contradictions(
    hops: Sequence[Hop], owners: dict[int, str | None], joined: Sequence[frozenset[int]]
) -> Iterator[tuple[int, str]]:
    link_of = {hop_id: link for link in joined for hop_id in link}
    heard = {hop.hop_id: hop for hop in hops}
    for hop in hops:
        own, peer = hop.hop_id, hop.peer_hop
        if hop.domain not in (None, owners[own]) and hop.domain in owners.values():
            yield (
                own,
                (
                    f"HOP {own} says that it is of {hop.domain}, but the topology has it in "
                    f"{owners[own]}; check its --domain"
                ),
            )
        if peer is None or peer in link_of.get(own, ()):
            continue
        claim = f"HOP {own} names HOP {peer} as its peer, but"
        if own in link_of:
            other = min(link_of[own] - {own})
            yield own, f"{claim} is taken as linked to HOP {other}; check --peer-hop at both"
        elif owners[own] is not None and owners[own] == owners.get(peer):
            yield (
                own,
                f"{claim} both are of {owners[own]}, so that is no link; check its --peer-hop",
            )
        elif peer in heard:
            yield own, f"{claim} that HOP does not name it in turn; check --peer-hop at both"
