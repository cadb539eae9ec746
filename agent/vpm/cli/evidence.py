"""vpm evidence: the signed receipts behind one finding, for a third party to check."""

import argparse
import sys
from functools import partial
from pathlib import Path

from vpm.cli import verify_flags
from vpm.config.topology import load_topology
from vpm.exchange.evidence import Claim, paths_shown
from vpm.exchange.evidence_file import check_destination, read_evidence, write_evidence
from vpm.exchange.home import Home
from vpm.protocol.errors import InputError
from vpm.report.text import counted, period
from vpm.services.collector.choosing import choose_finding, choose_fork
from vpm.services.counting.evidence import confirm, signers
from vpm.store import Keyring, load_keyring, open_source
from vpm.store.errors import InvalidError
from vpm.text import flag, parse_count, printable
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
    verify_flags.add_flags(write, ledger=False)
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


def _write(arguments: argparse.Namespace) -> int:
    if arguments.scheduler:
        raise InputError("evidence is gathered on this machine; leave out --scheduler")
    check_destination(arguments.out, arguments.stores)
    keyring = load_keyring(arguments.cards)
    sources = [open_source(store, keyring) for store in arguments.stores]
    evidence = choose_fork(sources) or choose_finding(
        sources,
        verify_flags.options_from(arguments),
        arguments.finding,
        Home(arguments.dir) if arguments.dir else None,
    )
    write_evidence(arguments.out, evidence)
    claim = evidence.claim
    print(f"Wrote {printable(arguments.out)}: {claim.kind} {claim.where}")
    _describe(claim)
    if count := len(paths_shown(evidence) - {claim.path}):
        remedy = "" if arguments.dir else "; give --dir to have the peers leave them out"
        print(f"vpm: the file also shows {counted(count, 'other path')}{remedy}", file=sys.stderr)
    return 0


def _check(arguments: argparse.Namespace) -> int:
    home = Home.default()
    if not arguments.cards and not home.local_file.exists():
        raise InputError("signatures mean nothing without cards; give each domain's with --cards")
    keyring = load_keyring(arguments.cards or [home.directory])
    options = Options(topology=load_topology(arguments.topology) if arguments.topology else None)
    return max(_check_file(file, keyring, options) for file in arguments.files)


def _check_file(file: Path, keyring: Keyring, options: Options) -> int:
    try:
        evidence = read_evidence(file)
        found = confirm(evidence, keyring, options)
    except InvalidError as error:
        raise InputError(f"refused {file}: {error}; ask for a fresh copy") from None
    claim = evidence.claim
    if found is None:
        print(f"Not confirmed: the enclosed receipts do not show {claim.kind} {claim.where}.")
        if claim.hops and not options.topology:
            print("If these HOPs are a bundle or a LAN, give that link with --topology.")
        return 1
    domains = signers(found, keyring)
    print(f"Confirmed: {found.kind} {found.where}, in receipts signed by {' and '.join(domains)}.")
    _describe(found)
    if found.kind == "count":
        print("This is one path. To hold the whole link to a loss tolerance, run vpm verify.")
    if len(domains) > 1:
        who = "the two" if len(domains) == 2 else "them"
        print(f"One of {who} is wrong, or their link is faulty. This does not say which.")
    return 0


def run(arguments: argparse.Namespace) -> int:
    return _write(arguments) if arguments.action == "write" else _check(arguments)
