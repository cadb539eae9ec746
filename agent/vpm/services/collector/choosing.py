"""Chooses the evidence that some stores hold: a fork if there is one, or else a finding."""

import asyncio
from collections.abc import Sequence

from vpm.exchange.client import Client
from vpm.exchange.evidence import Evidence
from vpm.exchange.home import Home
from vpm.exchange.limits import MAX_EVIDENCE_BYTES
from vpm.protocol.errors import InputError
from vpm.services.counting.evidence import fork_evidence, gather
from vpm.store.envelope import first_contradiction
from vpm.store.source import SignedSource
from vpm.verify import verify
from vpm.verify.options import Options

# Room in the file for the claim and the checksum.
_FRAMING_BYTES = 1 << 16


def _hop_of(source: SignedSource) -> int:
    for header in source.headers():
        return header.hop.hop_id
    raise InputError(
        f"{source.name} holds no batch that can be used; check the store and the cards"
    )


def choose_fork(sources: Sequence[SignedSource]) -> Evidence | None:
    """A fork within one store, or between two copies of one HOP's."""
    hops = {_hop_of(source) for source in sources}
    if len(sources) == 2 and len(hops) == 1:
        if pair := first_contradiction(*(source.envelopes() for source in sources)):
            return fork_evidence(*pair)
        raise InputError("these two histories agree; to test a link, name a store of each HOP")
    if len(sources) == 1 and (forks := sources[0].forks()):
        return fork_evidence(*forks[0])
    return None


def choose_finding(
    sources: Sequence[SignedSource], options: Options, number: int, home: Home | None
) -> Evidence:
    """Inconsistency `number`, counted from 1. With a home, asks the peers for its path alone."""
    findings = verify(sources, options).inconsistencies
    if number > len(findings):
        raise InputError(
            f"these receipts show {len(findings) or 'no'} inconsistencies; see vpm verify"
        )
    client = Client(home.load()) if home else None
    by_hop = {_hop_of(source): source for source in sources}
    max_bytes = MAX_EVIDENCE_BYTES - _FRAMING_BYTES
    evidence = asyncio.run(
        gather(findings[number - 1], by_hop, options, client=client, max_bytes=max_bytes)
    )
    if evidence is None:
        raise InputError(
            "no 256 MiB of receipts show this finding by themselves; "
            "give --dir, choose another --finding, or hand over files from vpm export"
        )
    return evidence
