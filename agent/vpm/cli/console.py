"""vpm console: a ledger as web pages."""

import argparse
import signal
from pathlib import Path

from vpm.cli.console_flags import add_console_flags
from vpm.cli.verify_flags import add_term_flags
from vpm.config.sla import load_sla
from vpm.ledger import LedgerReader
from vpm.services import logs
from vpm.services.console import PORT, Source, serve

_STOPS = {signal.SIGINT, signal.SIGTERM}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ledger", type=Path, metavar="LEDGER", help="a ledger, or its folder")
    add_console_flags(parser, PORT, optional=False)
    add_term_flags(parser)
    parser.epilog = (
        "vpm-agent and vpm collect serve their own ledgers. This is for a copy, or for one whose\n"
        "writer has stopped.\n\n"
        "example:\n  vpm console /var/lib/vpm/ledger --sla terms.txt --console 127.0.0.1:8080"
    )


def run(arguments: argparse.Namespace) -> int:
    logs.configure()
    with LedgerReader(arguments.ledger):
        pass
    if arguments.prefixes:
        arguments.prefixes.open("rb").close()
    source = Source(
        arguments.ledger,
        sla=load_sla(arguments.sla) if arguments.sla else (),
        as_domain=arguments.as_domain,
        prefixes=arguments.prefixes,
        hosts=tuple(arguments.console_host),
    )
    # Before the server's threads start, so that none of them takes the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        with serve(arguments.console, source) as address:
            print(f"The console is at {address}", flush=True)
            signal.sigwait(_STOPS)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return 0
