"""vpm notices: the inconsistencies that this domain was told of."""

import argparse
import json
from datetime import UTC, datetime

import msgspec

from vpm.cli.exchange_options import add_directory, home_of
from vpm.exchange.notices import Inbox
from vpm.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON Lines")
    add_directory(parser)
    parser.epilog = "A notice is its sender's claim. To test one:\n  vpm evidence check FILE"


def _moment(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%d %H:%M:%S}"


def run(arguments: argparse.Namespace) -> int:
    home = home_of(arguments)
    home.local()
    count = 0
    for file, notice in Inbox(home).read():
        claim, count = notice.claim, count + 1
        receipts = bool(notice.evidence.exports or notice.evidence.envelopes)
        if arguments.json:
            entry = {"id": notice.id, "sender": notice.sender, "sent_ns": notice.sent_ns}
            entry |= msgspec.to_builtins(claim)
            entry["path"] = claim.path and {"src": claim.path[0], "dst": claim.path[1]}
            print(json.dumps(entry | {"receipts": receipts, "file": str(file)}))
            continue
        path = f"{claim.path[0]} -> {claim.path[1]}, " if claim.path else ""
        for line in (
            f"{_moment(notice.sent_ns)} {notice.sender} reports: {claim.kind} {claim.where}",
            f"  {path}{_moment(claim.start_ns)} to {_moment(claim.end_ns)} UTC",
            f"  {claim.message}",
            f"  Receipts: {file}" if receipts else f"  No receipts enclosed; ask {notice.sender}.",
        ):
            print(printable(line))
    if not count and not arguments.json:
        print("No notices.")
    return 0
