"""The `vpm-agent` command."""

import sys
from collections.abc import Sequence
from pathlib import Path

from vpm.capture.prefixes import load_table
from vpm.capture.table import PrefixTable
from vpm.cli.common import Parser, guarded, progress
from vpm.protocol.errors import InputError
from vpm.services.agent.options import add_flags
from vpm.services.agent.settings import Settings, format_settings, load_settings
from vpm.text import quoted

EXAMPLES = """\
examples:
  sudo vpm-agent --iface cust --iface upA --iface upB
  sudo vpm-agent --iface eth1 --hop-id 5 --domain X --peer-hop 6 --prefixes rib.bz2
  vpm-agent --pcap hop5.pcap --hop-id 5 --domain X --store hop5
  vpm-agent --pcap rotated/*.pcap.gz --direction out --hop-id 5
  vpm-agent --config /etc/vpm/agent.toml --check
"""


def make_parser() -> Parser:
    parser = Parser(
        prog="vpm-agent",
        usage="%(prog)s --iface IF [--iface IF]... [OPTION...]\n"
        "       %(prog)s --pcap FILE... --hop-id N [OPTION...]\n"
        "       %(prog)s --config FILE [OPTION...]",
        description="Observes border interfaces, or a capture, and stores signed receipts.\n"
        "With two interfaces or more, it shows the loss and delay between them.",
        epilog=EXAMPLES,
    )
    parser.add_version()
    parser.add_argument(
        "--check", action="store_true", help="check the settings, print those in effect, and exit"
    )
    add_flags(parser)
    return parser


def _check_terms(settings: Settings, file: Path) -> None:
    from vpm.config.sla import load_sla
    from vpm.verify.findings import UNNAMED

    own = {each.hop.domain or UNNAMED for each in settings.hops}
    for term in load_sla(file):
        if term.domain in own:
            return
    raise InputError(
        f"no term of {file} is for {quoted(min(own))}, this agent's domain; "
        f"give --domain {term.domain}, or change the terms"
    )


def _check(settings: Settings) -> int:
    table = load_table(settings.prefixes, accept_partial=settings.accept_partial_prefixes)
    if isinstance(table, PrefixTable):
        counts = f"{table.ipv4_prefixes:,} IPv4 and {table.ipv6_prefixes:,} IPv6 prefixes"
        print(f"# table {table.table_id}: {counts}")
    print(format_settings(settings), end="")
    return 0


def _run(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)
    settings = load_settings(arguments)
    if settings.sla:
        _check_terms(settings, settings.sla)
    if arguments.check:
        return _check(settings)
    # Neither kind of agent pays for the other's dependencies.
    if settings.pcap:
        from vpm.services.agent import replay

        return replay.run(settings, progress)
    from vpm.services.agent import live

    return live.run(settings, lambda: load_settings(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    return guarded("vpm-agent", lambda: _run(sys.argv[1:] if argv is None else argv))
