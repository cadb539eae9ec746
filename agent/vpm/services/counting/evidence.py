"""Builds evidence for a finding, and checks evidence by verifying it again."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_network

from vpm.exchange.client import Client, PeerError
from vpm.exchange.evidence import Claim, Evidence
from vpm.exchange.narrow import narrowed
from vpm.protocol.errors import InputError
from vpm.protocol.receipts import OVERFLOW_PREFIX
from vpm.store.cards import Keyring
from vpm.store.envelope import Envelope, contradict, describe_fork, open_envelope
from vpm.store.errors import InvalidError
from vpm.store.source import ExportSource, SignedSource
from vpm.store.stream import encode_stream
from vpm.verify import verify
from vpm.verify.findings import Inconsistency
from vpm.verify.options import Options

# Batches to add on each side, tried in turn: a finding may rest on an earlier cut or a later one.
_MARGINS = (1, 16, 64)
_NARROW_S = 30
# A finding about a whole HOP needs only headers, so it asks for a path that no packet takes.
_NO_PATH = ("0.0.0.0/32", "0.0.0.0/32")


def claim_of(finding: Inconsistency) -> Claim:
    return Claim(
        from_hop=finding.from_hop,
        to_hop=finding.to_hop,
        kind=finding.kind,
        path=(finding.path.src, finding.path.dst) if finding.path else None,
        start_ns=finding.start_ns,
        end_ns=finding.end_ns,
        message=finding.message[:1000],
        hops=tuple(finding.hops),
    )


def fork_evidence(one: Envelope, other: Envelope) -> Evidence:
    hop_id = one.header.hop.hop_id
    claim = Claim(
        from_hop=hop_id,
        to_hop=hop_id,
        kind="fork",
        path=None,
        start_ns=min(one.header.start_ns, other.header.start_ns),
        end_ns=max(one.header.end_ns, other.header.end_ns),
        message=describe_fork(one, other),
    )
    return Evidence(claim, envelopes=(one.raw, other.raw))


def _require_cards(envelopes: Iterable[Envelope], keyring: Keyring | None) -> None:
    for envelope in envelopes:
        if keyring and not keyring.pins(envelope):
            hop_id = envelope.header.hop.hop_id
            raise InputError(f"no card has HOP {hop_id}; give its domain's card with --cards")


def _subject(claim: Claim) -> object:
    # Which two HOPs stand for a mesh depends on the order of its stores.
    return claim.hops or (claim.from_hop, claim.to_hop), claim.kind, claim.path


def confirm(evidence: Evidence, keyring: Keyring | None, options: Options) -> Claim | None:
    """The claim in this verifier's own words, if the receipts bear it out.

    With a keyring, every key must be pinned. A forgery raises InvalidError or InputError.
    No loss tolerance applies: that is a share of a whole link, and evidence shows one path.
    """
    claim = evidence.claim
    found: list[Claim] = []
    if len(evidence.envelopes) == 2:
        pair = [open_envelope(raw) for raw in evidence.envelopes]
        _require_cards(pair, keyring)
        found = [fork_evidence(*pair).claim] if contradict(*pair) else []
    elif len(evidence.exports) >= 2:
        name = "the enclosed receipts"
        for raw in evidence.exports:
            _require_cards(ExportSource(name, raw).envelopes(), keyring)
        # The verifier lists only so many findings, and the claim's must not be crowded out.
        prefixes: tuple[IPv4Network | IPv6Network, ...] = ()
        with suppress(ValueError):
            prefixes = (max(map(ip_network, claim.path or ()), key=lambda p: p.prefixlen),)
        findings = verify(
            [ExportSource(name, raw, keyring) for raw in evidence.exports],
            Options(topology=options.topology, prefixes=prefixes),
        )
        found = [claim_of(finding) for finding in findings.inconsistencies]
    for each in found:
        overlap = each.start_ns <= claim.end_ns and claim.start_ns <= each.end_ns
        if overlap and _subject(each) == _subject(claim):
            return each
    return None


def signers(claim: Claim, keyring: Keyring) -> list[str]:
    """The domains whose receipts a claim rests on, upstream first."""
    cards = (keyring.owner(hop_id) for hop_id in claim.concerned)
    return list(dict.fromkeys(card.domain for card in cards if card))


def _wanted(
    finding: Inconsistency, source: SignedSource, hop_id: int, margin: int
) -> dict[bytes, int]:
    """The envelopes around a finding, with their sequence numbers."""
    if hop_id in finding.batches:
        first, last = finding.batches[hop_id]
    else:
        during = (e for e in source.envelopes() if e.header.end_ns > finding.start_ns)
        first = last = next((envelope.sequence for envelope in during), 0)
    part = source.between(first - margin, last + margin)
    return {envelope.raw: envelope.sequence for envelope in part.envelopes()}


def _export(source: SignedSource, wanted: dict[bytes, int], max_bytes: int) -> bytes:
    export = bytearray()
    part = source.between(min(wanted.values()), max(wanted.values()))
    for piece in encode_stream(record for record, _ in part.records()):
        export += piece
        if len(export) > max_bytes:
            raise InvalidError("it is too large")
    return bytes(export)


async def gather(
    finding: Inconsistency,
    sources: Mapping[int, SignedSource],
    options: Options,
    *,
    client: Client | None,
    max_bytes: int,
    other_paths: bool = True,
) -> Evidence | None:
    """Evidence that has been seen to hold, or None if there is none within the limits.

    With a client, first asks each HOP's domain for the finding's path alone. Without
    `other_paths`, settles for nothing else.
    """
    if finding.kind == "fork":
        forks = sources[finding.from_hop].forks()
        return fork_evidence(*forks[0]) if forks else None
    claim = claim_of(finding)
    path = claim.path or _NO_PATH

    async def attempt(margin: int, narrower: Client | None) -> Evidence | None:
        exports = []
        for hop_id in claim.concerned:
            wanted = await asyncio.to_thread(_wanted, finding, sources[hop_id], hop_id, margin)
            if not wanted:
                return None
            if narrower:
                async with asyncio.timeout(_NARROW_S):
                    records = await narrowed(narrower, hop_id, wanted, path)
                exports.append(b"".join(encode_stream(records)))
            else:
                exports.append(await asyncio.to_thread(_export, sources[hop_id], wanted, max_bytes))
        if sum(map(len, exports)) > max_bytes:
            raise InvalidError("it is too large")
        evidence = Evidence(claim, tuple(exports))
        return evidence if await asyncio.to_thread(confirm, evidence, None, options) else None

    narrowers = [client] if client and OVERFLOW_PREFIX not in path else []
    for narrower in [*narrowers, None] if other_paths else narrowers:
        with suppress(InvalidError, InputError, PeerError, TimeoutError):
            for margin in _MARGINS:
                if evidence := await attempt(margin, narrower):
                    return evidence
    return None
