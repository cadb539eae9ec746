"""vpm peer: the cards that a domain trusts."""

import argparse
import json
from datetime import UTC, datetime
from pathlib import Path

from vpm.cli.exchange_options import add_directory, home_of
from vpm.exchange import tls
from vpm.exchange.home import Home
from vpm.exchange.peers import trust
from vpm.exchange.view import links_to
from vpm.store.cards import Card


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    add = actions.add_parser("add", help="trust a card, or a peer's newer one")
    add.add_argument("card", type=Path, metavar="CARD")
    add.add_argument("--fingerprint", metavar="HEX", help="refuse the card unless it has this one")
    add.add_argument(
        "--replace", action="store_true", help="accept a card that does not follow the one held"
    )
    listing = actions.add_parser("list", help="show your own card and your peers'")
    listing.add_argument("--json", action="store_true", help="print JSON Lines")
    remove = actions.add_parser("remove", help="stop serving a peer and collecting from it")
    remove.add_argument("domain", metavar="DOMAIN")
    for action in add, listing, remove:
        add_directory(action)
    parser.epilog = "example:\n  vpm peer add N.card"


def _describe(card: Card) -> str:
    hops = ", ".join(str(hop.hop) for hop in card.hops) or "none"
    expiry = tls.expiry(card)
    state = "valid until" if expiry > datetime.now(UTC) else "EXPIRED on"
    return f"{card.domain}: HOPs {hops}; {state} {expiry:%Y-%m-%d}; fingerprint {card.fingerprint}"


def _add(home: Home, arguments: argparse.Namespace) -> None:
    card, known = trust(home, arguments.card, arguments.fingerprint, replace=arguments.replace)
    print("Updated" if known else "Added", _describe(card))
    hops = [header.hop for header in links_to(home.load(), card).values()]
    if links := ", ".join(f"{hop.hop_id}-{hop.peer_hop}" for hop in hops):
        print(f"It gets the paths that cross these links: {links}")
    else:
        print("No agent here names one of its HOPs as --peer-hop yet, so it gets only grants.")


def _list(home: Home, as_json: bool) -> None:
    identity = home.load()
    for card in identity.keyring.cards.values():
        own = card == identity.card
        if as_json:
            entry = {
                "domain": card.domain,
                "own": own,
                "hops": [{"hop": hop.hop, "url": hop.url} for hop in card.hops],
                "expires": tls.expiry(card).isoformat(),
                "fingerprint": card.fingerprint,
            }
            print(json.dumps(entry))
        else:
            print(_describe(card) + " (you)" * own)


def run(arguments: argparse.Namespace) -> int:
    home = home_of(arguments)
    if arguments.action == "add":
        _add(home, arguments)
    elif arguments.action == "list":
        _list(home, arguments.json)
    else:
        home.remove_peer(arguments.domain)
        print(f"Removed {arguments.domain}")
    return 0
