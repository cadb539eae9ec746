"""Tells the neighbours of an inconsistency, once however long it lasts."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from vpm.exchange.client import Client, PeerError
from vpm.exchange.evidence import Claim, Evidence, hops_with_receipts
from vpm.exchange.limits import MAX_NOTICE_BYTES
from vpm.exchange.notices import Inbox, Notice, Outbox, sign_notice
from vpm.protocol.batch import Header
from vpm.services.counting.evidence import claim_of, gather
from vpm.store.files import replacing
from vpm.store.source import SignedSource
from vpm.verify.findings import Inconsistency
from vpm.verify.options import Options

log = logging.getLogger(__name__)

# Findings of one kind on one segment are one inconsistency, until none is seen for this long.
QUIET_NS = 600 * 10**9
_MAX_EPISODES = 1000
_WITHHELD = "the details are withheld, since the other HOP does not name yours as its --peer-hop"


class Memory(msgspec.Struct):
    """What the collector keeps across restarts, beside its stores."""

    # For each segment and kind, the periods that a notice has covered.
    episodes: dict[str, list[tuple[int, int]]] = {}

    def is_new(self, claim: Claim) -> bool:
        return not self._touching(claim)

    def note(self, claim: Claim) -> None:
        touching = self._touching(claim)
        periods = [*touching, (claim.start_ns, claim.end_ns)]
        others = [p for p in self.episodes.get(self._key(claim), []) if p not in touching]
        merged = min(start for start, _ in periods), max(end for _, end in periods)
        self.episodes[self._key(claim)] = [*others, merged][-_MAX_EPISODES:]

    def _key(self, claim: Claim) -> str:
        return f"{claim.from_hop} {claim.to_hop} {claim.kind}"

    def _touching(self, claim: Claim) -> list[tuple[int, int]]:
        return [
            (start_ns, end_ns)
            for start_ns, end_ns in self.episodes.get(self._key(claim), [])
            if start_ns - QUIET_NS <= claim.end_ns and claim.start_ns <= end_ns + QUIET_NS
        ]


class Notifier:
    def __init__(self, client: Client) -> None:
        self.client, home = client, client.identity.home
        self.outbox, self._inbox = Outbox(home), Inbox(home)
        self._file = home.directory / "collected" / "state.json"
        self.memory = Memory()
        with suppress(FileNotFoundError, msgspec.DecodeError, ValueError):
            self.memory = msgspec.json.decode(self._file.read_bytes(), type=Memory)
        # A crash may have come between posting a notice and remembering it.
        for _, notice in self.outbox.read():
            self.memory.note(notice.claim)
        self.sent: Counter[str] = Counter()
        self.save()

    def save(self) -> None:
        with replacing(self._file, inherit_owner=True) as file:
            file.write(msgspec.json.encode(self.memory))

    async def post(
        self,
        finding: Inconsistency,
        sources: Mapping[int, SignedSource],
        headers: Mapping[int, Header],
        options: Options,
        *,
        until_ns: int | None = None,
    ) -> None:
        """Puts a notice in the outbox if this is new. `until_ns` is how long it has gone on."""
        claim = claim_of(finding)
        if self.memory.is_new(claim):
            log.warning("inconsistent: %s %s: %s", claim.kind, claim.where, claim.message)
            evidence = await self._evidence(finding, sources, headers, options)
            self._post(evidence, self._outsiders(claim, headers, options))
        self.memory.note(msgspec.structs.replace(claim, end_ns=max(claim.end_ns, until_ns or 0)))
        if until_ns is not None:
            self.save()

    async def _evidence(
        self,
        finding: Inconsistency,
        sources: Mapping[int, SignedSource],
        headers: Mapping[int, Header],
        options: Options,
    ) -> Evidence:
        keyring = self.client.identity.keyring
        peers = {h: headers[h].hop.peer_hop for h in claim_of(finding).concerned}
        # Anyone can claim to be a HOP's neighbour. Only one that it names may see all its paths.
        mutual = all(
            keyring.owner(reader) == keyring.owner(hop_id)
            or (peer is not None and keyring.owner(reader) == keyring.owner(peer))
            for hop_id, peer in peers.items()
            for reader in peers
        )
        evidence = await gather(
            finding,
            sources,
            options,
            client=self.client,
            max_bytes=MAX_NOTICE_BYTES - (1 << 16),
            other_paths=mutual,
        )
        if evidence is None:
            log.warning("its notice goes without receipts; vpm evidence write can save them")
        return evidence or Evidence(claim_of(finding))

    def _outsiders(self, claim: Claim, headers: Mapping[int, Header], options: Options) -> set[str]:
        """Recipients that are a neighbour of the other HOP by their own word alone."""
        identity, ends = self.client.identity, (claim.from_hop, claim.to_hop)
        if options.topology and any(set(ends) <= set(link) for link in options.topology.links):
            return set()
        outsiders = set()
        for own, other in ends, ends[::-1]:
            card = identity.locate(own)[0]
            named = headers[other].hop.peer_hop == own
            if not named and card not in (identity.card, identity.locate(other)[0]):
                outsiders.add(card.domain)
        return outsiders

    def _post(self, evidence: Evidence, outsiders: set[str]) -> None:
        identity, claim = self.client.identity, evidence.claim
        # Of a LAN's members, only those that carried the path may learn of it.
        carriers = {claim.from_hop, claim.to_hop, *hops_with_receipts(evidence)}
        owners = {identity.locate(hop_id)[0].domain for hop_id in carriers}
        bare = Evidence(msgspec.structs.replace(claim, path=None, message=_WITHHELD))
        for recipients, told in (owners - outsiders, evidence), (outsiders, bare):
            notice = Notice(identity.card.domain, time.time_ns(), told)
            self.outbox.put(recipients, notice, sign_notice(identity.signer, notice))
        self.memory.note(claim)
        self.save()

    def waiting(self) -> Counter[str]:
        return Counter(file.parent.name for file in self.outbox.files())

    async def deliver(self, domain: str) -> None:
        """Empties one domain's part of the outbox, or raises PeerError."""
        identity = self.client.identity
        for file, notice in self.outbox.read(domain):
            claim = notice.claim
            owners = {h: identity.keyring.owner(h) for h in claim.concerned}
            hops = [hop_id for hop_id, card in owners.items() if card and card.domain == domain]
            try:
                if not hops:
                    raise PeerError("it is no longer a peer with such a HOP", 400)
                if hops[0] in identity.stores:
                    self._inbox.put(notice, file.read_bytes())
                else:
                    await self.client.notify(hops[0], file.read_bytes())
                self.sent[domain] += 1
                log.info("told %s of the %s inconsistency %s", domain, claim.kind, claim.where)
            except PeerError as error:
                if error.status != 400:
                    raise
                log.error("gave up a notice to %s: %s", domain, error)
            file.unlink(missing_ok=True)
