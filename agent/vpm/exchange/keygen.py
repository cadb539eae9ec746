"""Makes or updates a domain's keys and card. No key ever leaves the card, so old receipts hold."""

import os
import re
import ssl
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from vpm.exchange import tls
from vpm.exchange.home import Home, Local
from vpm.protocol.errors import InputError
from vpm.store.cards import DOMAIN_PATTERN, MAX_HOPS, Card, CardHop, Keyring, Retired, read_card
from vpm.store.database import DATABASE_FILE, StoreReader
from vpm.store.files import check_directory, make_directory, replacing
from vpm.store.keys import Signer, hop_signer, published_key
from vpm.text import quoted

DEFAULT_DAYS = 730
_MAX_KEYS = 256


def _newest_first(key: bytes, older: Iterable[bytes]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys((key, *older)))[:_MAX_KEYS]


def _check_store(store: Path, hop_id: int, domain: str, rotate: bool) -> None:
    check_directory(store)
    if rotate and store.exists() and not os.access(store, os.W_OK):
        raise InputError(f"cannot replace the key in {store}; run this with sudo")
    if not (store / DATABASE_FILE).exists():
        return
    with StoreReader(store) as reader:
        newest = reader.newest()
    if newest and newest.header.hop.hop_id != hop_id:
        held = newest.header.hop.hop_id
        raise InputError(f"{store} holds HOP {held}'s receipts, not {hop_id}'s; correct --hop")
    if newest and newest.header.hop.domain not in (None, domain):
        raise InputError(
            f"the agent of HOP {hop_id} calls its domain {quoted(str(newest.header.hop.domain))}; "
            "give it and vpm keygen the same --domain"
        )


def hop_of(store: Path) -> int:
    with StoreReader(store) as reader:
        newest = reader.newest()
    if newest is None:
        raise InputError(f"{store} has no receipts yet; wait a few seconds, or give --hop N=STORE")
    return newest.header.hop.hop_id


def _hop_key(store: Path, rotate: bool) -> bytes:
    make_directory(store)
    return (None if rotate else published_key(store)) or hop_signer(store, rotate=rotate).public


def _domain_key(
    home: Home, old: Card | None, rotate: bool, days: int | None
) -> tuple[bytes, bytes]:
    """The public key and the certificate, which is kept if it can be."""
    signer = Signer() if rotate or not home.key_file.exists() else Signer.load(home.key_file)
    if old and old.keys[0] == signer.public and not days and tls.expiry(old) > datetime.now(UTC):
        certificate = old.certificate
    else:
        certificate = tls.make_certificate(signer, days or DEFAULT_DAYS)
    signer.save(home.key_file, ssl.DER_cert_to_PEM_cert(certificate).encode())
    return signer.public, certificate


def _retired(
    old: Card | None, histories: Iterable[tuple[bytes, ...]], until_ns: int | None
) -> tuple[Retired, ...]:
    """Gives every replaced key an end. One that it has already can only move earlier."""
    ends = old.ends() if old else {}
    retired = []
    for keys in histories:
        for key in keys:
            known = [ends.get(key), None if key == keys[0] else until_ns]
            if times := [time_ns for time_ns in known if time_ns is not None]:
                retired.append(Retired(key, min(times)))
    return tuple(retired)


def _local(home: Home, domain: str | None) -> Local:
    if home.local_file.exists():
        local = home.local()
        if domain not in (None, local.domain):
            raise InputError(f"{home.directory} belongs to {local.domain}; give another --dir")
        return local
    if domain is None:
        raise InputError("the first run needs the domain's name; give --domain NAME")
    if not re.match(DOMAIN_PATTERN, domain):
        raise InputError(
            f"{quoted(domain)} cannot name a domain; use up to 64 letters, digits and . - _ & +"
        )
    return Local(domain, {})


def keygen(
    home: Home,
    domain: str | None = None,
    stores: Mapping[int, Path] | None = None,
    url: str | None = None,
    *,
    rotate: bool = False,
    retire_ns: int | None = None,
    days: int | None = None,
    remove: Iterable[int] = (),
) -> Card:
    """`url` is for the HOPs in `stores`, or without any, for all whose stores are here."""
    local = _local(home, domain)
    card_file = home.card_file(local.domain)
    old = read_card(card_file) if card_file.exists() else None
    hops = {hop.hop: hop for hop in old.hops} if old else {}
    replaced = old and any(len(keys) > 1 for keys in old.histories())
    if retire_ns is not None and not (rotate or replaced):
        raise InputError("no key has been replaced, so none can be retired; add --rotate")
    for hop_id in remove:
        if hops.pop(hop_id, None) is None:
            raise InputError(f"HOP {hop_id} is not on the card; see vpm peer list")
        local.stores.pop(hop_id, None)
    known_urls = {hops[hop_id].url for hop_id in local.stores if hop_id in hops}
    local.stores |= {hop_id: str(store.resolve()) for hop_id, store in (stores or {}).items()}
    if len(set(local.stores.values())) < len(local.stores):
        raise InputError("two HOPs have the same store; give each a directory of its own")
    if len(hops.keys() | local.stores.keys()) > MAX_HOPS:
        raise InputError(f"a card holds at most {MAX_HOPS} HOPs; remove some first")

    check_directory(home.directory)
    peers = Keyring(map(read_card, home.peer_files()))
    urls = {}
    for hop_id, store in local.stores.items():
        if owner := peers.owner(hop_id):
            raise InputError(f"HOP {hop_id} is on {owner.domain}'s card; choose another number")
        _check_store(Path(store), hop_id, local.domain, rotate)
        if url and (not stores or hop_id in stores):
            urls[hop_id] = url
        elif hop_id in hops:
            urls[hop_id] = hops[hop_id].url
        elif len(known_urls) == 1:
            [urls[hop_id]] = known_urls
        elif not known_urls:
            urls[hop_id] = ""
        else:
            raise InputError(
                f"peers need an address for HOP {hop_id}; give --url https://HOST:PORT"
            )

    make_directory(home.directory, 0o750)
    for hop_id, store in local.stores.items():
        older = hops[hop_id].keys if hop_id in hops else ()
        # Taken before a rotation replaces it, in case it never reached the card.
        keys = _newest_first(current, older) if (current := published_key(Path(store))) else older
        hops[hop_id] = CardHop(
            hop_id, urls[hop_id], _newest_first(_hop_key(Path(store), rotate), keys)
        )
    public, certificate = _domain_key(home, old, rotate, days)
    keys = _newest_first(public, old.keys if old else ())
    card = Card(
        version=1,
        domain=local.domain,
        keys=keys,
        certificate=certificate,
        hops=tuple(hops[hop_id] for hop_id in sorted(hops)),
        retired=_retired(old, [keys, *(hops[hop_id].keys for hop_id in sorted(hops))], retire_ns),
    )
    for file, data in ((card_file, card.encode()), (home.local_file, msgspec.json.encode(local))):
        with replacing(file, inherit_owner=True) as out:
            out.write(data)
    return card
