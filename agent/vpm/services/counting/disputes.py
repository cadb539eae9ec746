"""A dispute of the ledger, with the receipts that are still there to show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vpm.exchange.evidence import encode_evidence
from vpm.exchange.limits import MAX_NOTICE_BYTES
from vpm.ledger import Dispute
from vpm.protocol.batch import Header
from vpm.store.source import SignedSource
from vpm.verify.options import Options

if TYPE_CHECKING:
    from vpm.exchange.client import Client


@dataclass(frozen=True)
class Case:
    dispute: Dispute
    # False once it has been saved, or looked for in vain.
    needs_evidence: bool
    # By HOP, of those that it concerns.
    sources: Mapping[int, SignedSource]
    headers: Mapping[int, Header]
    options: Options

    async def evidence(self, client: "Client | None") -> bytes | None:
        """As `vpm evidence write` makes it. With a client, cut down to its path where it can be."""
        # An agent with no dispute need not load an HTTP client.
        from vpm.services.counting.evidence import gather

        found = await gather(
            self.dispute.first,
            self.sources,
            self.options,
            client=client,
            max_bytes=MAX_NOTICE_BYTES,
        )
        return encode_evidence(found) if found else None
