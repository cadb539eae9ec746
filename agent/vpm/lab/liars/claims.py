"""Lies about what the domain is: its HOPs, and its own addresses."""

from dataclasses import replace
from ipaddress import ip_network

import msgspec
from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.liars.counts import revived
from vpm.lab.liars.scene import Conduct, Domain
from vpm.protocol.records import Direction

INVENTED_HOP = 99


def _naming_it(domain: Domain) -> Conduct:
    ingress, egress = (
        msgspec.structs.replace(hop, inner_hop=None, siblings=(*hop.siblings, INVENTED_HOP))
        for hop in (domain.ingress, domain.egress)
    )
    return Conduct(*replace(domain, ingress=ingress, egress=egress).honest)


def names_exit(rng: Generator, domain: Domain, _: float) -> Conduct:
    """Names a sibling that gives no receipts, by which its lost packets might have left."""
    return _naming_it(domain)


def forges_exit(rng: Generator, domain: Domain, percent: float) -> Conduct:
    """Signs receipts for that sibling too, by which this many of its lost packets leave."""
    hop = msgspec.structs.replace(
        domain.egress,
        hop_id=INVENTED_HOP,
        peer_hop=None,
        inner_hop=None,
        siblings=(domain.egress.hop_id, *domain.egress.siblings),
    )
    story = revived(rng, domain, len(domain.dropped) * percent / 100)
    receipts = sim.observe(story, hop, direction=Direction.OUT, period=domain.period)
    return replace(_naming_it(domain), invented=receipts)


def widens_prefixes(rng: Generator, domain: Domain, length: float) -> Conduct:
    """Declares a prefix that holds the path's destination, so that its packets may end inside."""
    return Conduct(prefixes=(ip_network(f"198.19.0.0/{length:g}"),))
