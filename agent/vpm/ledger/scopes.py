"""Names the traffic that a term selects, so that a ledger can keep it apart and find it again."""

import json

from vpm.verify.contracts.term import SlaTerm

EVERYTHING = ""


def scope_of(term: SlaTerm, by_hops: bool) -> str:
    """Its prefixes, and with `by_hops` also its HOPs and neighbours."""
    ends = [
        [
            sorted(map(str, end.prefixes)),
            sorted(end.hops) if by_hops else [],
            sorted(end.neighbours) if by_hops else [],
        ]
        for end in (term.origin, term.destination)
    ]
    return json.dumps([*ends, term.both_ways]) if any(map(any, ends)) else EVERYTHING


def needs_pairs(term: SlaTerm) -> bool:
    return term.is_round_trip or "jitter" in term.kind
