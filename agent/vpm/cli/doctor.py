"""`vpm doctor`: follows the data from the wire to the peers, with a remedy for each failure."""

import argparse
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.cli.exchange_options import add_directory, home_of
from vpm.report.text import counted
from vpm.services.agent.settings import DEFAULT_PORT, STATE, Settings, load_settings
from vpm.services.doctor.check import Check
from vpm.services.doctor.plan import checks
from vpm.text import flag, parse_endpoint, printable

EXAMPLES = """\
It attaches to no interface and writes to no store.

examples:
  sudo vpm doctor --iface eth1
  sudo vpm doctor --config /etc/vpm/agent.toml --dir /var/lib/vpm/domain

exit status: 0 nothing failed, 1 a check failed, 2 bad input
"""
_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red", "skipped": "dim"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("--config", metavar="FILE", help="check all that these agent settings name")
    add("--iface", metavar="IF", help="the interface that the agent is to observe")
    add("--store", metavar="DIR", type=Path, help=f"the agent's store (under {STATE})")
    add(
        "--listen",
        metavar="HOST:PORT",
        type=flag(partial(parse_endpoint, default_port=DEFAULT_PORT)),
        help=f"where the agent listens (127.0.0.1:{DEFAULT_PORT})",
    )
    add_directory(parser)
    add("--json", action="store_true", help="print JSON Lines")


def _checks(arguments: argparse.Namespace) -> Iterator[Check]:
    settings = Settings(hops=(), listen=arguments.listen or Settings.listen)
    if arguments.config:
        settings = load_settings(arguments)
    return checks(
        settings,
        arguments.iface,
        arguments.store,
        home_of(arguments),
        peers_required=bool(arguments.dir),
    )


def _print(console: Console, check: Check) -> None:
    state = check.state.upper() if check.state == "failed" else check.state
    head = Text.assemble((f"{state:<8}", _STYLES[check.state]), f"{check.name:<16}")
    if console.is_terminal:
        row = Table.grid()
        row.add_column(width=len(head), no_wrap=True)
        row.add_column(overflow="fold")
        row.add_row(head, printable(check.detail))
        console.print(row)
    else:
        console.print(head + printable(check.detail), soft_wrap=True)


def run(arguments: argparse.Namespace) -> int:
    console = Console(markup=False, highlight=False, emoji=False)
    states: Counter[str] = Counter()
    for check in _checks(arguments):
        states[check.state] += 1
        if arguments.json:
            safe = msgspec.structs.replace(check, detail=printable(check.detail))
            print(msgspec.json.encode(safe).decode())
        else:
            _print(console, check)
    if not arguments.json:
        summary = counted(states["failed"], "failure"), counted(states["warning"], "warning")
        console.print(f"\n{', '.join(summary)}", style="bold")
    return 1 if states["failed"] else 0
