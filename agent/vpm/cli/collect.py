"""vpm collect: pulls peers' receipts, verifies them and sends notices."""

import argparse
import asyncio
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

from vpm.cli import verify_flags
from vpm.cli.common import BAD_INPUT
from vpm.cli.console_flags import add_console_flags
from vpm.cli.exchange_options import add_directory, add_service, home_of, parse_hop
from vpm.config.times import parse_time
from vpm.protocol.errors import InputError
from vpm.report.data import to_json
from vpm.services import logs, supervision
from vpm.services.agent.options import parse_ledger_size
from vpm.services.collector.local import LocalCollector
from vpm.services.collector.rounds import Pace
from vpm.services.collector.service import (
    CONSOLE_PORT,
    METRICS_PORT,
    Collector,
    Settings,
    collector,
)
from vpm.services.counting.orders import Keeping
from vpm.store import load_keyring
from vpm.text import flag, parse_duration, parse_size, quoted
from vpm.verify.options import Options

EXAMPLES = f"""examples:
  vpm collect --once
  vpm collect /var/lib/vpm/hop-*
  vpm collect hop4 hop5 --once --ledger ledger
  vpm collect --path 3,4,5,6 --sla terms.txt

With --once, a HOP that could not be collected also counts as bad input.
{verify_flags.EXIT_STATUSES}"""


def _path(text: str) -> list[int]:
    hops = [parse_hop(word) for word in re.split(r"[,\s]+", text.strip())]
    if len(set(hops)) < max(len(hops), 2):
        raise InputError(f"{quoted(text)} is not a path; list two or more HOPs, each once")
    return hops


def _pause(text: str) -> int:
    if not 10**7 <= (duration_ns := parse_duration(text)) <= 86400 * 10**9:
        raise InputError(f"{quoted(text)} is out of range; give from 10ms to 1d")
    return duration_ns


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "stores",
        nargs="*",
        type=Path,
        metavar="STORE",
        help="follow these stores of this machine, with no key and no peer",
    )
    add(
        "--cards",
        action="append",
        default=[],
        type=Path,
        metavar="PATH",
        help="with STOREs, accept only the keys on this card, or folder of them; repeatable",
    )
    add("--once", action="store_true", help="pull, print the findings and exit")
    add("--json", action="store_true", help="with --once, print JSON in place of the table")
    add(
        "--since",
        type=flag(parse_time),
        metavar="TIME",
        help="with --once, verify only from this time, or from this long ago",
    )
    add(
        "--path",
        type=flag(_path),
        default=[],
        metavar="N,N,...",
        help="HOPs in path order (every HOP on a card, joined by its --peer-hop)",
    )
    for name, parse, default, metavar, summary in (
        ("--interval", _pause, "2s", "TIME", "between two pulls from a HOP"),
        ("--window", _pause, "5min", "TIME", "the period that the metrics describe"),
        ("--wait", _pause, "5min", "TIME", "how long a late HOP holds its domain back"),
        ("--retain-age", parse_duration, "30d", "TIME", "drop older pulled batches; 0 keeps all"),
        ("--retain-size", parse_size, "10GiB", "SIZE", "the most to keep of a copy; 0 keeps all"),
    ):
        add(name, type=flag(parse), default=default, metavar=metavar, help=f"{summary} ({default})")
    group = parser.add_argument_group("the ledger and the console")
    add = group.add_argument
    add(
        "--ledger",
        type=Path,
        metavar="DIR",
        help="where each period's findings are kept (in --dir; with --once, nowhere)",
    )
    add("--ledger-size", type=flag(parse_ledger_size), metavar="SIZE", help="its limit (4GiB)")
    add_console_flags(group, CONSOLE_PORT, optional=True)
    add_directory(parser)
    add_service(parser, METRICS_PORT)
    verify_flags.add_judging_flags(parser)
    parser.epilog = EXAMPLES


def _once(running: Collector | LocalCollector, keeping: Keeping | None, as_json: bool) -> int:
    findings = asyncio.run(running.once(keeping))
    if findings and as_json:
        print(to_json(findings))
    elif findings:
        from vpm.report.table import print_table

        print_table(findings)
    status = findings.exit_status if findings else 0
    return status or (0 if running.all_answered else BAD_INPUT)


def _open(arguments: argparse.Namespace) -> AbstractContextManager[Collector | LocalCollector]:
    home = home_of(arguments)
    pace = Pace(interval_ns=arguments.interval, window_ns=arguments.window, wait_ns=arguments.wait)

    def options() -> Options:
        return replace(verify_flags.judging_options(arguments), start_ns=arguments.since)

    if arguments.stores:
        if arguments.path:
            raise InputError("--path is for HOPs on cards; give the stores in path order instead")
        return nullcontext(
            LocalCollector(
                arguments.stores,
                lambda: (load_keyring(arguments.cards), options()),
                pace,
                home.directory,
            )
        )
    if arguments.cards:
        raise InputError("--cards is for STOREs; add a peer's card with vpm peer add")
    settings = Settings(
        home=home,
        path=arguments.path,
        options=options,
        pace=pace,
        retain_age_ns=arguments.retain_age,
        retain_size=arguments.retain_size,
    )
    return collector(settings)


def run(arguments: argparse.Namespace) -> int:
    if not arguments.once and (arguments.json or arguments.since is not None):
        raise InputError("--json and --since describe one run; add --once")
    logs.configure(arguments.log_format)
    with _open(arguments) as running:
        keeping = Keeping(
            folder=arguments.ledger or running.ledger_folder,
            max_bytes=arguments.ledger_size,
            console=None if arguments.once else arguments.console,
            console_hosts=tuple(arguments.console_host),
            prefixes=arguments.prefixes,
        )
        if arguments.once:
            return _once(running, keeping if arguments.ledger else None, arguments.json)
        with supervision.metrics_server(arguments.metrics, running.metrics):
            asyncio.run(running.forever(keeping))
    return 0
