"""vpm evidence: the signed receipts behind one finding, for a third party to check."""

import argparse
import asyncio
import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from vpm.cli import verify_flags
from vpm.config.topology import load_topology
from vpm.exchange import notices
from vpm.exchange.client import Client
from vpm.exchange.evidence import (
    MAGIC,
    Claim,
    Evidence,
    decode_evidence,
    encode_evidence,
    paths_shown,
)
from vpm.exchange.home import Home
from vpm.exchange.limits import MAX_EVIDENCE_BYTES
from vpm.protocol.errors import InputError
from vpm.report.text import counted, period
from vpm.services.collector.evidence import confirm, fork_evidence, gather
from vpm.store import Keyring, load_keyring, open_source
from vpm.store.envelope import first_contradiction
from vpm.store.errors import InvalidError
from vpm.store.files import check_output, replacing
from vpm.store.source import SignedSource
from vpm.text import flag, parse_count, printable
from vpm.verify import verify
from vpm.verify.options import Options

EXAMPLES = """examples:
  vpm evidence write hop5 hop6 --out dispute.evidence
  vpm evidence write hop5 other-copy-of-hop5.vpm --out fork.evidence
  vpm evidence check dispute.evidence --cards X.card --cards N.card

exit status of check: 0 the evidence holds, 1 it does not, 2 bad input or a forgery"""


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    write = actions.add_parser("write", help="verify, and save the receipts behind one finding")
    write.add_argument("--out", type=Path, required=True, metavar="FILE", help="file to write")
    write.add_argument(
        "--finding",
        type=flag(partial(parse_count, low=1)),
        default=1,
        metavar="N",
        help="which of the inconsistencies that vpm verify --json lists (1)",
    )
    write.add_argument(
        "--dir",
        type=Path,
        help="your domain's directory: asks the peers for the finding's path alone",
    )
    verify_flags.add_flags(write)
    check = actions.add_parser("check", help="test an evidence file or a notice, offline")
    check.add_argument("files", type=Path, nargs="+", metavar="FILE")
    check.add_argument(
        "--cards",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="a card, or a folder of them; repeatable (those in $VPM_DIR, or else ~/.vpm)",
    )
    check.add_argument(
        "--topology", type=Path, metavar="FILE", help="for links that the HOPs do not name"
    )
    for each in parser, write, check:
        each.epilog = EXAMPLES


def _describe(claim: Claim) -> None:
    path = f"{claim.path[0]} -> {claim.path[1]}, " if claim.path else ""
    print(printable(f"  {path}{period(claim.start_ns, claim.end_ns)}"))
    print(printable(f"  {claim.message}"))


def _hop_of(source: SignedSource) -> int:
    for header in source.headers():
        return header.hop.hop_id
    raise InputError(
        f"{source.name} holds no batch that can be used; check the store and the cards"
    )


def _find(arguments: argparse.Namespace, sources: Sequence[SignedSource]) -> Evidence:
    by_hop = {_hop_of(source): source for source in sources}
    if len(sources) == 2 and len(by_hop) == 1:
        if pair := first_contradiction(*(source.envelopes() for source in sources)):
            return fork_evidence(*pair)
        raise InputError("these two histories agree; to test a link, name a store of each HOP")
    if len(sources) == 1 and (forks := sources[0].forks()):
        return fork_evidence(*forks[0])
    options = verify_flags.options_from(arguments)
    findings = verify(sources, options).inconsistencies
    if arguments.finding > len(findings):
        raise InputError(
            f"these receipts show {len(findings) or 'no'} inconsistencies; see vpm verify"
        )
    client = Client(Home(arguments.dir).load()) if arguments.dir else None
    finding = findings[arguments.finding - 1]
    evidence = asyncio.run(
        gather(finding, by_hop, options, client=client, max_bytes=MAX_EVIDENCE_BYTES - (1 << 16))
    )
    if evidence is None:
        raise InputError(
            "no 256 MiB of receipts show this finding by themselves; "
            "give --dir, choose another --finding, or hand over files from vpm export"
        )
    return evidence


def _write(arguments: argparse.Namespace) -> int:
    if arguments.scheduler:
        raise InputError("evidence is gathered on this machine; leave out --scheduler")
    out = arguments.out.resolve()
    if out.exists() and any(store.resolve() in (out, out.parent) for store in arguments.stores):
        raise InputError(f"{arguments.out} is part of the receipts; name another file")
    check_output(arguments.out, MAGIC, "an evidence file")
    keyring = load_keyring(arguments.cards)
    evidence = _find(arguments, [open_source(store, keyring) for store in arguments.stores])
    with replacing(arguments.out) as file:
        file.write(encode_evidence(evidence))
    claim = evidence.claim
    print(f"Wrote {printable(arguments.out)}: {claim.kind} {claim.where}")
    _describe(claim)
    if count := len(paths_shown(evidence) - {claim.path}):
        remedy = "" if arguments.dir else "; give --dir to have the peers leave them out"
        print(f"vpm: the file also shows {counted(count, 'other path')}{remedy}", file=sys.stderr)
    return 0


def _read(path: Path) -> Evidence:
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_EVIDENCE_BYTES:
            raise InvalidError("it is over the limit of 256 MiB")
        raw = file.read(MAX_EVIDENCE_BYTES)
    # The receipts prove themselves, whoever sent the notice.
    notice = raw.startswith(notices.MAGIC)
    return notices.open_notice(raw, None).evidence if notice else decode_evidence(raw)


def _check(arguments: argparse.Namespace) -> int:
    home = Home.default()
    if not arguments.cards and not home.local_file.exists():
        raise InputError("signatures mean nothing without cards; give each domain's with --cards")
    keyring = load_keyring(arguments.cards or [home.directory])
    options = Options(topology=load_topology(arguments.topology) if arguments.topology else None)
    return max(_check_file(file, keyring, options) for file in arguments.files)


def _check_file(file: Path, keyring: Keyring, options: Options) -> int:
    try:
        evidence = _read(file)
        found = confirm(evidence, keyring, options)
    except InvalidError as error:
        raise InputError(f"refused {file}: {error}; ask for a fresh copy") from None
    claim = evidence.claim
    if found is None:
        print(f"Not confirmed: the enclosed receipts do not show {claim.kind} {claim.where}.")
        return 1
    cards = (keyring.owner(hop_id) for hop_id in (found.from_hop, found.to_hop))
    domains = list(dict.fromkeys(card.domain for card in cards if card))
    print(f"Confirmed: {found.kind} {found.where}, in receipts signed by {' and '.join(domains)}.")
    _describe(found)
    if found.kind == "count":
        print("This is one path. To hold the whole link to a loss tolerance, run vpm verify.")
    if len(domains) > 1:
        print("One of the two is wrong, or their link is faulty. This does not say which.")
    return 0


def run(arguments: argparse.Namespace) -> int:
    return _write(arguments) if arguments.action == "write" else _check(arguments)
