"""Whether to trust a card. An older card must not bring back a key that its domain gave up."""

import re
from pathlib import Path

from vpm.exchange.home import Home
from vpm.protocol.errors import InputError
from vpm.store.cards import Card, read_card


def _revives_a_key(known: Card, card: Card) -> bool:
    listed, ends = {key for keys in card.histories() for key in keys}, card.ends()
    return any(
        key in listed and (key not in ends or ends[key] > until_ns)
        for key, until_ns in known.ends().items()
    )


def trust(
    home: Home, card_file: Path, fingerprint: str | None, *, replace: bool
) -> tuple[Card, Card | None]:
    """Adds a peer's card. Returns it, and the card that it takes the place of."""
    home.local()
    card = read_card(card_file)
    # Read out over the phone, a fingerprint comes in groups.
    if fingerprint is not None and (re.sub(r"[\s:-]", "", fingerprint).lower() != card.fingerprint):
        raise InputError(
            f"{card_file} has the fingerprint {card.fingerprint}; ask for the card again"
        )
    file = home.peer_file(card.domain)
    known = read_card(file) if file.exists() else None
    if known and known.keys[0] not in card.keys and not replace:
        raise InputError(
            f"this card lacks the key that you hold for {card.domain}, so it is older or another "
            "domain's; check its fingerprint, then give --replace"
        )
    if known and _revives_a_key(known, card) and not replace:
        raise InputError(
            f"this card trusts a key that {card.domain} has retired, so it is older than the one "
            "that you hold; check its fingerprint, then give --replace"
        )
    home.add_peer(card)
    return card, known
