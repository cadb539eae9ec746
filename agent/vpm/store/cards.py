"""A card is what a domain hands to its peers. A keyring says whose keys are whose."""

import json
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from vpm.protocol.batch import HopId, Time
from vpm.protocol.errors import InputError
from vpm.store.codec import printable
from vpm.store.envelope import Envelope
from vpm.store.errors import InvalidError
from vpm.store.keys import KEY_BYTES, fingerprint

MAX_CARD_BYTES = 1 << 20
MAX_HOPS = 1024
CARD_SUFFIX = ".card"
# A domain's name is also a file name and a metric label.
DOMAIN_PATTERN = r"\A[^\W_](?:[\w .&+-]{0,62}[\w.])?\Z"

Domain = Annotated[str, Meta(pattern=DOMAIN_PATTERN)]
Key = Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
# The key in use comes first, then those that it replaced.
Keys = Annotated[tuple[Key, ...], Meta(min_length=1, max_length=256)]


class CardHop(msgspec.Struct, frozen=True):
    hop: HopId
    # Empty where nobody serves the HOP.
    url: Annotated[str, Meta(max_length=300)]
    keys: Keys


class Retired(msgspec.Struct, frozen=True):
    """A key that vouches for no batch that ends after this time."""

    key: Key
    until_ns: Time


class Card(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    version: Literal[1]
    domain: Domain
    # The domain's own keys sign scopes and notices. The first is also its TLS certificate's.
    keys: Keys
    certificate: Annotated[bytes, Meta(max_length=4096)]
    hops: Annotated[tuple[CardHop, ...], Meta(max_length=MAX_HOPS)]
    retired: tuple[Retired, ...] = ()

    def histories(self) -> list[tuple[bytes, ...]]:
        """The keys of the domain, and those of each HOP."""
        return [self.keys, *(hop.keys for hop in self.hops)]

    def ends(self) -> dict[bytes, int]:
        """The end of each retired key. Of two for one key, the earlier holds."""
        latest_first = sorted(self.retired, key=lambda each: -each.until_ns)
        return {each.key: each.until_ns for each in latest_first}

    @property
    def fingerprint(self) -> str:
        return fingerprint(msgspec.json.encode(self))

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def read_card(path: Path) -> Card:
    remedy = "ask for the card that vpm keygen wrote"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CARD_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the card {path}: {error.strerror}; {remedy}") from error
    if len(data) > MAX_CARD_BYTES:
        raise InputError(f"{path} is over a card's limit of 1 MiB; {remedy}")
    try:
        # Cards travel by mail and through editors, which add byte-order marks.
        encoding = json.detect_encoding(data)
        return msgspec.json.decode(data.decode(encoding), type=Card)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a VPM card ({printable(error)}); {remedy}") from None


class Keyring:
    """Cards that agree: no name, HOP or key belongs to two domains."""

    def __init__(self, cards: Iterable[Card] = ()) -> None:
        self.cards: dict[str, Card] = {}
        self._hops: dict[int, tuple[Card, CardHop]] = {}
        self._key_owners: dict[bytes, str] = {}
        self._ends: dict[str, dict[bytes, int]] = {}
        for card in cards:
            if self.cards.get(card.domain) != card:
                self._add(card)

    def _add(self, card: Card) -> None:
        if card.domain in self.cards:
            raise InputError(f"two different cards name {card.domain}; keep only the newer one")
        self.cards[card.domain], self._ends[card.domain] = card, card.ends()
        for hop in card.hops:
            if owner := self.owner(hop.hop):
                raise InputError(
                    f"{owner.domain} and {card.domain} both claim HOP {hop.hop}; "
                    "agree on HOP numbers that differ"
                )
            self._hops[hop.hop] = card, hop
        for key in chain(*card.histories()):
            if (other := self._key_owners.setdefault(key, card.domain)) != card.domain:
                raise InputError(
                    f"{other} and {card.domain} both claim key {fingerprint(key)}; "
                    "ask each for a card of its own"
                )

    def owner(self, hop_id: int) -> Card | None:
        return self._hops[hop_id][0] if hop_id in self._hops else None

    def owners(self) -> dict[int, str]:
        return {hop_id: card.domain for hop_id, (card, _) in self._hops.items()}

    def pins(self, envelope: Envelope) -> bool:
        """Whether a card vouches for the signer. Raises if a card says that it is an impostor."""
        hop = envelope.header.hop
        if hop.hop_id not in self._hops:
            return False
        card, entry = self._hops[hop.hop_id]
        if envelope.key not in entry.keys:
            raise InvalidError(
                f"its key {fingerprint(envelope.key)} is not on {card.domain}'s card "
                f"for HOP {hop.hop_id}"
            )
        if hop.domain not in (None, card.domain):
            raise InvalidError(
                f"it names the domain {printable(hop.domain)}, but HOP {hop.hop_id} is on "
                f"{card.domain}'s card"
            )
        self._check_end(card, envelope.key, envelope)
        return True

    def check_scope_key(self, envelope: Envelope, key: bytes) -> None:
        if card := self.owner(envelope.header.hop.hop_id):
            if key not in card.keys:
                raise InvalidError(
                    f"its scope is signed by a key that is not on {card.domain}'s card"
                )
            self._check_end(card, key, envelope)

    def _check_end(self, card: Card, key: bytes, envelope: Envelope) -> None:
        until_ns, header = self._ends[card.domain].get(key), envelope.header
        if until_ns is not None and max(header.start_ns, header.end_ns) > until_ns:
            raise InvalidError(
                f"its key {fingerprint(key)} was retired by {card.domain} as of "
                f"{datetime.fromtimestamp(until_ns // 10**9, UTC):%Y-%m-%d %H:%M:%S} UTC"
            )


def card_files(directory: Path) -> list[Path]:
    return sorted([*directory.glob(f"*{CARD_SUFFIX}"), *directory.glob(f"peers/*{CARD_SUFFIX}")])


def load_keyring(paths: Iterable[str | os.PathLike[str]]) -> Keyring:
    """Reads card files, and the cards in directories and in their peers/."""
    cards: list[Card] = []
    for path in map(Path, paths):
        files = card_files(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no {CARD_SUFFIX} file; name a card or a VPM directory")
        cards += map(read_card, files)
    return Keyring(cards)
