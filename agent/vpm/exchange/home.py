"""A domain's directory: its key, its card, its peers' cards and what it has collected."""

import ipaddress
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import msgspec

from vpm.exchange import tls
from vpm.exchange.limits import DEFAULT_PORT
from vpm.protocol.errors import InputError
from vpm.store.cards import CARD_SUFFIX, Card, Domain, Keyring, read_card
from vpm.store.files import make_directory, replacing
from vpm.store.keys import Signer
from vpm.text import format_endpoint, parse_endpoint, quoted

MAX_PEERS = 1024


class Local(msgspec.Struct):
    """What only this machine needs to know."""

    domain: Domain
    stores: dict[int, str]


def parse_url(text: str) -> str:
    """`https://HOST:PORT`, from that or from less."""
    match = re.fullmatch(r"(?:https://)?([^/@?#:][^/@?#]*)/?", text.strip(), re.IGNORECASE)
    with suppress(InputError):
        if match:
            host, port = parse_endpoint(match[1], DEFAULT_PORT)
            unspecified = False
            with suppress(ValueError):
                unspecified = ipaddress.ip_address(host).is_unspecified
            if port and not unspecified:
                return f"https://{format_endpoint((host, port))}"
    raise InputError(f"{quoted(text)} is not a server's address; write it as https://HOST:PORT")


def check_card(card: Card) -> Card:
    tls.expiry(card)
    for hop in card.hops:
        if hop.url and parse_url(hop.url) != hop.url:
            raise InputError(
                f"{card.domain}'s card has the address {quoted(hop.url)}, not https://HOST:PORT; "
                "ask for the card that vpm keygen wrote"
            )
    return card


@dataclass(frozen=True)
class Home:
    directory: Path

    @classmethod
    def default(cls) -> "Home":
        return cls(Path(os.environ.get("VPM_DIR") or os.path.expanduser("~/.vpm")))

    @property
    def key_file(self) -> Path:
        return self.directory / "domain.key"

    @property
    def local_file(self) -> Path:
        return self.directory / "domain.json"

    @property
    def grants_file(self) -> Path:
        return self.directory / "grants.toml"

    def card_file(self, domain: str) -> Path:
        return self.directory / f"{domain}{CARD_SUFFIX}"

    def peer_file(self, domain: str) -> Path:
        return self.directory / "peers" / f"{domain}{CARD_SUFFIX}"

    def peer_files(self) -> list[Path]:
        return sorted(self.directory.glob(f"peers/*{CARD_SUFFIX}"))

    def collected(self, hop_id: int) -> Path:
        return self.directory / "collected" / f"hop{hop_id}"

    def local(self) -> Local:
        try:
            return msgspec.json.decode(self.local_file.read_bytes(), type=Local)
        except FileNotFoundError:
            raise InputError(
                f"{self.directory} holds no domain's keys; run vpm keygen, or give --dir"
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot read {self.local_file}: {error.strerror}; run as its owner"
            ) from error
        except (msgspec.DecodeError, ValueError):
            raise InputError(
                f"{self.local_file} is damaged; delete it and run vpm keygen again"
            ) from None

    def load(self) -> "Identity":
        local = self.local()
        card = check_card(read_card(self.card_file(local.domain)))
        peers = [check_card(read_card(file)) for file in self.peer_files()]
        stores = {hop_id: Path(store) for hop_id, store in local.stores.items()}
        return Identity(self, card, Keyring([card, *peers]), stores)

    def stamp(self) -> list[tuple[str, int, int]]:
        """Differs whenever `load` or the grants might."""
        own = self.directory.glob(f"*{CARD_SUFFIX}")
        stamps = []
        for file in (self.key_file, self.local_file, self.grants_file, *own, *self.peer_files()):
            with suppress(OSError):
                status = file.stat()
                stamps.append((file.name, status.st_ino, status.st_ctime_ns))
        return stamps

    def add_peer(self, card: Card) -> None:
        identity = self.load()
        if card.domain == identity.card.domain:
            raise InputError(f"this card names your own domain, {card.domain}; add a peer's card")
        others = dict(identity.keyring.cards)
        others.pop(card.domain, None)
        if len(others) > MAX_PEERS:
            raise InputError(f"there are already {MAX_PEERS} peers; remove one first")
        Keyring([*others.values(), check_card(card)])
        file = self.peer_file(card.domain)
        make_directory(file.parent)
        with replacing(file, inherit_owner=True) as out:
            out.write(card.encode())

    def remove_peer(self, domain: str) -> None:
        self.local()
        for file in self.peer_files():
            if file.stem == domain:
                file.unlink()
                return
        raise InputError(f"{quoted(domain)} is not a peer; see vpm peer list")


@dataclass(frozen=True)
class Identity:
    """A home as it was when read."""

    home: Home
    card: Card
    keyring: Keyring
    # The HOPs whose agents write on this machine.
    stores: dict[int, Path]

    @cached_property
    def signer(self) -> Signer:
        signer = Signer.load(self.home.key_file)
        if signer.public != self.card.keys[0]:
            raise InputError(f"{self.home.key_file} is not the card's key; run vpm keygen again")
        return signer

    def store(self, hop_id: int) -> Path:
        """Where a HOP's receipts are on this machine, at first or second hand."""
        return self.stores.get(hop_id) or self.home.collected(hop_id)

    def locate(self, hop_id: int) -> tuple[Card, str]:
        """A HOP's domain and its server, which is empty if nobody serves it."""
        card = self.keyring.owner(hop_id)
        if card is None:
            raise InputError(f"no card has HOP {hop_id}; add its domain's with vpm peer add")
        return card, next(hop.url for hop in card.hops if hop.hop == hop_id)
