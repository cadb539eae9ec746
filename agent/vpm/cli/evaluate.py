"""vpm evaluate: the paper's evaluation, through the agent's pipeline and the verifier."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from vpm.cli.common import progress
from vpm.lab.evaluation import claims
from vpm.lab.evaluation.inputs import prepare
from vpm.lab.evaluation.output import PAGE, PLOTS, make_folders, write_results
from vpm.lab.evaluation.plan import FULL, QUICK
from vpm.lab.evaluation.run import evaluate
from vpm.protocol.errors import InputError
from vpm.text import flag, parse_count, printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help=f"where to write {PAGE}, and {PLOTS}/ with each plot and its data",
    )
    parser.add_argument("--quick", action="store_true", help="one short run, in under a minute")
    parser.add_argument(
        "--pcap",
        type=Path,
        metavar="FILE",
        help="use this capture's busiest path, not a generated path of 100 kpps",
    )
    parser.add_argument(
        "--captures",
        type=Path,
        metavar="DIR",
        help="real captures on which to test the digests (default: the --pcap file)",
    )
    parser.add_argument("--seed", type=flag(parse_count), default=1, metavar="N", help="default: 1")
    parser.epilog = (
        "Needs no root. Delay comes from ns2 if it is installed, else from a built-in model.\n\n"
        "example:\n  vpm evaluate --out results --quick"
    )


def run(arguments: argparse.Namespace) -> int:
    if not find_spec("matplotlib"):
        raise InputError(
            "the evaluation draws with matplotlib, which is not installed; "
            "run pip install matplotlib in VPM's environment, or install VPM's plots extra"
        )
    plan = QUICK if arguments.quick else FULL
    setup = prepare(plan, arguments.seed, arguments.pcap, arguments.captures, _warn)
    plots = make_folders(arguments.out)
    print(f"{setup.traffic}; delay from {setup.queue_source}; seed {setup.seed}", flush=True)
    with progress("evaluating") as advance:

        def report(share: float, step: str) -> None:
            advance(share)
            if not sys.stderr.isatty():
                print(f"{share:4.0%} {step}", file=sys.stderr)

        results = evaluate(setup, report)
    write_results(arguments.out, results, setup)
    print("Measured under the window rule, beside the paper's figures for 100 kpps:")
    for claim, paper, window, _, verdict in claims.claims(results):
        print(f"  {claim}: {window}; paper: {paper}; {verdict.replace('*', '')}")
    print(f"wrote {printable(arguments.out / PAGE)} and {printable(plots)}/")
    return 0


def _warn(message: str) -> None:
    print(f"vpm: {message}", file=sys.stderr)
