"""vpm keygen: a domain's keys, and the card that it hands to peers."""

import argparse
import os
import sys
from pathlib import Path

from vpm.cli.exchange_options import add_directory, home_of, parse_hop
from vpm.config.times import parse_time
from vpm.exchange import tls
from vpm.exchange.home import parse_url
from vpm.exchange.keygen import DEFAULT_DAYS, hop_of, keygen
from vpm.protocol.errors import InputError
from vpm.store.database import DATABASE_FILE
from vpm.text import flag, parse_count, parse_name, printable, quoted


def _hop_and_store(text: str) -> tuple[int, Path]:
    number, equals, store = text.partition("=")
    if not equals and not text.strip().isdigit():
        number, store = "", text
    if not store:
        raise InputError(f"{quoted(text)} names no store; write it as 5=/var/lib/vpm/hop-5")
    if not store.isprintable():
        raise InputError(f"{quoted(store)} is not a printable UTF-8 name; rename the store")
    directory = Path(os.path.expanduser(store))
    return parse_hop(number) if equals else hop_of(directory), directory


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--domain", type=flag(parse_name), metavar="NAME", help="your network's name, at first run")
    add(
        "--hop",
        type=flag(_hop_and_store),
        action="extend",
        nargs="+",
        default=[],
        metavar="[N=]STORE",
        help="the store of each HOP on this machine; one with no receipts yet needs its number",
    )
    add("--url", type=flag(parse_url), help="where others reach vpm serve here, if any do")
    add("--rotate", action="store_true", help="replace the keys; the old ones stay on the card")
    add(
        "--retire",
        type=flag(parse_time),
        metavar="TIME",
        help="void what replaced keys sign for later than this: now, 2030-01-31T14:00Z, or 2h ago",
    )
    add(
        "--days",
        type=flag(lambda text: parse_count(text, 1, 36500)),
        metavar="N",
        help=f"issue a new TLS certificate for this long ({DEFAULT_DAYS})",
    )
    add(
        "--remove-hop",
        type=flag(parse_hop),
        action="append",
        default=[],
        metavar="N",
        help="take a HOP off the card",
    )
    add_directory(parser)
    parser.epilog = (
        "Run it again to add HOPs or change the address: keys are kept unless you --rotate.\n\n"
        "example:\n  vpm keygen --domain X --url https://vpm.x.example:9478 \\\n"
        "      --hop /var/lib/vpm/hop-*"
    )


def run(arguments: argparse.Namespace) -> int:
    home, stores = home_of(arguments), dict(arguments.hop)
    if len(stores) < len(arguments.hop):
        raise InputError("a HOP is given twice; give each --hop once")
    card = keygen(
        home,
        arguments.domain,
        stores,
        arguments.url,
        rotate=arguments.rotate,
        retire_ns=arguments.retire,
        days=arguments.days,
        remove=arguments.remove_hop,
    )
    print(f"Domain:      {card.domain}")
    for hop in card.hops:
        print(f"{f'HOP {hop.hop}:':<12} {hop.url or 'not served; others need --url to collect it'}")
    print(f"Valid until: {tls.expiry(card):%Y-%m-%d}")
    print(f"Fingerprint: {card.fingerprint}")
    print(f"Send {printable(home.card_file(card.domain))} to your peers. It holds no secret.")
    if arguments.rotate:
        print("Peers are locked out until they add it. Restart the agents to use their new keys.")
    if arguments.retire is not None:
        print("The replaced keys are retired for each peer once it adds this card.")
    # The agent may start later, but a mistyped store would look just the same.
    for hop_id, store in stores.items():
        if not (store / DATABASE_FILE).exists():
            note = f"HOP {hop_id} has no receipts yet; its agent needs --store {store.resolve()}"
            print(printable(f"vpm: {note}"), file=sys.stderr)
    return 0
