"""Asks a HOP's domain for batches cut down to one path, so that evidence shows no other.

Only that domain can do it, since it must sign that it left out nothing of the path.
"""

import asyncio
import io

from vpm.exchange.client import Client
from vpm.exchange.limits import MAX_EVIDENCE_BYTES
from vpm.exchange.prefixes import Pair
from vpm.exchange.replica import checked_page
from vpm.exchange.view import Query, View
from vpm.store.errors import InvalidError
from vpm.store.record import Record


async def _page(client: Client, hop_id: int, query: Query, path: Pair) -> tuple[list[Record], bool]:
    identity = client.identity
    if hop_id in identity.stores:
        view = View(identity, identity.card, hop_id, None)
        return await asyncio.to_thread(view.page, query) or ([], False)
    page = io.BytesIO()
    asked = {"after": query.after, "until": query.until}
    more = await client.fetch(hop_id, {**asked, "src": path[0], "dst": path[1]}, page)
    checked = await asyncio.to_thread(list, checked_page(page, hop_id, identity.keyring))
    return [Record(envelope.raw, content) for envelope, content in checked], more


async def narrowed(client: Client, hop_id: int, held: dict[bytes, int], path: Pair) -> list[Record]:
    """`held` maps the envelopes that are wanted, in order, to their sequence numbers."""
    records: list[Record] = []
    after, until, more = min(held.values()) - 1, max(held.values()), True
    while more:
        page, more = await _page(client, hop_id, Query(after, None, until, path), path)
        wanted = [record for record in page if held.get(record.envelope, -1) > after]
        if not wanted:
            break
        records += wanted
        after = held[wanted[-1].envelope]
        if sum(len(record.content) for record in records) > MAX_EVIDENCE_BYTES:
            raise InvalidError("it is too large")
    if len(records) != len(held):
        raise InvalidError("it lacks batches that were sent before")
    return records
