"""What happens to receipts: the prefix table, the agent, its stores and the peers."""

import asyncio
import io
import os
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from vpm.exchange import tls
from vpm.exchange.client import Client, PeerError
from vpm.exchange.home import Home, Identity
from vpm.exchange.limits import Limits
from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.services.agent.endpoint import Endpoint
from vpm.services.agent.reload import read_table
from vpm.services.agent.settings import Settings
from vpm.services.agent.status import Status, problems
from vpm.services.doctor.check import Check
from vpm.store.cards import Card
from vpm.store.database import DATABASE_FILE, StoreReader
from vpm.store.envelope import Envelope
from vpm.store.errors import InvalidError
from vpm.store.keys import fingerprint

NO_SPACE_BYTES = 1 << 20
LOW_SPACE_BYTES = 256 << 20
EXPIRY_WARNING_DAYS = 30
_PATIENCE = Limits(request_s=5, reply_s=10)


def check_table(settings: Settings) -> Check:
    try:
        table = read_table(settings)
    except InputError as error:
        return Check("prefixes", "failed", str(error))
    return Check(
        "prefixes", "ok", f"table {table.table_id}; peers need one that splits paths alike"
    )


def check_agent(listen: tuple[str, int], status: Status | None) -> Iterator[Check]:
    if status is None:
        try:
            with Endpoint(*listen) as endpoint:
                yield Check("agent", "ok", f"none runs at {endpoint.address}, and the port is free")
        except InputError as error:
            yield Check("agent", "failed", str(error))
    elif wrong := list(problems(status, status)):
        yield from (Check("agent", "failed", problem) for problem in wrong)
    else:
        yield Check("agent", "ok", f"pid {status.pid} is running and healthy")


def _newest(store: Path) -> Envelope | None:
    if not os.path.exists(store / DATABASE_FILE):
        return None
    with StoreReader(store) as reader:
        return reader.newest()


def check_store(store: Path, hop_id: int | None) -> Check:
    nearest = next(path for path in (store, *store.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        return Check("store", "failed", f"{nearest} is not a directory; name another --store")
    if not os.access(nearest, os.W_OK | os.X_OK):
        remedy = "run this as the agent's user, or name another --store"
        return Check("store", "failed", f"{nearest} cannot be written; {remedy}")
    free = shutil.disk_usage(nearest).free
    space = f"{free >> 20:,} MiB free"
    if free < LOW_SPACE_BYTES:
        words = f"the disk of {store} has {space}; free some, or lower retain_size"
        return Check("store", "failed" if free < NO_SPACE_BYTES else "warning", words)
    try:
        newest = _newest(store)
    except InputError as error:
        return Check("store", "failed", str(error))
    if newest is None:
        return Check("store", "ok", f"{store} holds no receipts yet; {space}")
    held = newest.header.hop.hop_id
    if hop_id not in (None, held):
        words = f"{store} holds HOP {held}'s receipts; give HOP {hop_id} a directory of its own"
        return Check("store", "failed", words)
    end = datetime.fromtimestamp(newest.header.end_ns // 10**9, UTC)
    words = f"{store} holds HOP {held}'s receipts up to {end:%Y-%m-%d %H:%M:%S} UTC; {space}"
    return Check("store", "ok", words)


def check_peers(home: Home, hops: list[Hop], *, required: bool) -> Iterator[Check]:
    """Contacts only the servers on the cards, and asks each for at most one batch."""
    if not required and not os.path.exists(home.local_file):
        yield Check("peers", "skipped", f"{home.directory} holds no keys; run vpm keygen")
        return
    try:
        identity = home.load()
        own, key = identity.card, fingerprint(identity.signer.public)
    except InputError as error:
        yield Check("keys", "failed", str(error))
        return
    yield _check_expiry("keys", own) or Check("keys", "ok", f"{own.domain} signs with key {key}")
    for hop in hops:
        if identity.keyring.owner(hop.hop_id) != own:
            words = f"HOP {hop.hop_id} is not on your card; run vpm keygen --hop {hop.hop_id}=STORE"
            yield Check("keys", "failed", words)
        if hop.peer_hop is not None and not identity.keyring.owner(hop.peer_hop):
            words = f"no card has the peer HOP {hop.peer_hop}; add its domain's with vpm peer add"
            yield Check("peers", "warning", words)
    if len(identity.keyring.cards) == 1 and len(own.hops) == len(identity.stores):
        yield Check("peers", "warning", "there are none; run vpm peer add CARD")
    for card in identity.keyring.cards.values():
        if card != own and (expiring := _check_expiry("peers", card)):
            yield expiring
    yield from asyncio.run(_contact_all(identity))


def _check_expiry(name: str, card: Card) -> Check | None:
    expiry = tls.expiry(card)
    days = (expiry - datetime.now(UTC)).days
    if days >= EXPIRY_WARNING_DAYS:
        return None
    return Check(
        name,
        "failed" if days < 0 else "warning",
        f"{card.domain}'s certificate {'expired' if days < 0 else 'expires'} on {expiry:%Y-%m-%d}; "
        f"{card.domain} must run vpm keygen --days 730 and send out the new card",
    )


async def _contact_all(identity: Identity) -> list[Check]:
    client = Client(identity, _PATIENCE)
    servers = {
        (card.domain, hop.url): hop.hop
        for card in identity.keyring.cards.values()
        for hop in card.hops
        if hop.url or hop.hop not in identity.stores
    }
    return await asyncio.gather(*(_contact(client, hop_id) for hop_id in servers.values()))


async def _contact(client: Client, hop_id: int) -> Check:
    card, url = client.identity.locate(hop_id)
    name = "server" if card == client.identity.card else "peers"
    try:
        await client.fetch(hop_id, {"until": 0}, io.BytesIO())
    except (PeerError, InputError) as error:
        return Check(name, "failed", f"{card.domain}: {error}")
    except InvalidError as error:
        return Check(name, "failed", f"{url} sent a bad reply ({error}); tell {card.domain}")
    return Check(name, "ok", f"{card.domain} at {url} accepts your certificate and serves receipts")
