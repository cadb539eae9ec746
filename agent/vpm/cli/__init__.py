"""The `vpm` command. Each subcommand is a module with `configure(parser)` and `run(arguments)`."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from vpm.cli.common import Parser, guarded

# VPM does no linear algebra, and NumPy's idle threads for it would spin on the router's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

COMMANDS = {
    "verify": "work out each domain's loss and delay, and check the links",
    "report": "write the findings as one HTML file",
    "console": "show a ledger as web pages",
    "receipts": "print the receipts in a store",
    "export": "write a store's signed batches to one file",
    "status": "show a running agent's rates, busiest paths and health",
    "doctor": "check this machine, with a remedy for each failure",
    "deploy-files": "write out the systemd units, Prometheus rules and Grafana dashboard",
    "keygen": "make a domain's keys and its public card",
    "peer": "add, list or remove peers",
    "serve": "serve receipts to peers over mutual TLS",
    "collect": "pull receipts from peers, verify them and send notices",
    "notices": "list the inconsistency notices that peers sent",
    "evidence": "write or check the signed receipts behind one finding",
    "demo": "measure five domains in network namespaces, and catch one lying",
    "evaluate": "rerun the paper's evaluation",
    "trials": "measure how often liars are caught and honest networks accused",
    "bench": "measure the agent's cost beside softflowd",
}


def _load(name: str) -> ModuleType:
    """What imports make lasts as long as the process, so the collector need never look at it."""
    if name in sys.modules:
        return sys.modules[name]
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _run(argv: Sequence[str]) -> int:
    parser = Parser(prog="vpm", description="Each network's loss and delay, from signed receipts.")
    parser.add_version()
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    # Only the chosen command is set up, so that none pays for another's dependencies.
    chosen = [name for name in argv[:1] if name in COMMANDS]
    for name in chosen or COMMANDS:
        command = commands.add_parser(name, help=COMMANDS[name], description=COMMANDS[name])
        if chosen:
            module = _load(f"vpm.cli.{name.replace('-', '_')}")
            module.configure(command)
            command.set_defaults(run=module.run)
    arguments: argparse.Namespace = parser.parse_args(argv or ["--help"])
    return int(arguments.run(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    return guarded("vpm", lambda: _run(list(sys.argv[1:] if argv is None else argv)))
