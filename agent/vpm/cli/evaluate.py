"""vpm evaluate: the paper's evaluation, through the agent's pipeline and the verifier."""

import argparse
import re
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from vpm.cli.common import progress
from vpm.lab.evaluation import captures, claims, queues
from vpm.lab.evaluation.page import page
from vpm.lab.evaluation.plan import FULL, QUICK
from vpm.lab.evaluation.run import Setup, evaluate
from vpm.lab.sim import SECOND
from vpm.protocol.errors import InputError
from vpm.text import flag, parse_count, printable

PAGE, PLOTS = "evaluation.md", "plots"
MAX_CAPTURES = 1000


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
    from vpm.lab.evaluation.plots import draw

    setup = _setup(arguments)
    plots = arguments.out / PLOTS
    plots.mkdir(parents=True, exist_ok=True)
    for directory in arguments.out, plots:
        TemporaryFile(dir=directory).close()
    print(f"{setup.traffic}; delay from {setup.queue_source}; seed {setup.seed}", flush=True)
    with progress("evaluating") as advance:

        def report(share: float, step: str) -> None:
            advance(share)
            if not sys.stderr.isatty():
                print(f"{share:4.0%} {step}", file=sys.stderr)

        results = evaluate(setup, report)
    # An earlier run's would pass for this one's.
    for optional in "digests.png", "uniformity.csv", "rates.csv":
        (plots / optional).unlink(missing_ok=True)
    for name, table in vars(results).items():
        if table.rows:
            table.write(plots / f"{name}.csv")
    draw(results, setup, plots)
    (arguments.out / PAGE).write_text(page(results, setup), "utf-8")
    print("Measured under the window rule, beside the paper's figures for 100 kpps:")
    for claim, paper, window, _, verdict in claims.claims(results):
        print(f"  {claim}: {window}; paper: {paper}; {verdict.replace('*', '')}")
    print(f"wrote {printable(arguments.out / PAGE)} and {printable(plots)}/")
    return 0


def _setup(arguments: argparse.Namespace) -> Setup:
    plan = QUICK if arguments.quick else FULL
    setup = Setup(plan=plan, seed=arguments.seed, queue_source=queues.available_source())
    files = _files_in(arguments.captures) if arguments.captures else []
    if path := arguments.pcap:
        if str(path) == "-" or (path.exists() and not path.is_file()):
            raise InputError(f"--pcap reads {printable(path)} more than once; give a plain file")
        records, fault = captures.read_start(path, captures.MAX_TRACE_PACKETS)
        if fault:
            _warn(f"{printable(path)} broke off: {fault}; its whole packets were read")
        trace = captures.busiest_path(path, records, plan.seconds)
        seconds = int(trace.time_ns[-1] - trace.time_ns[0]) / SECOND
        name = re.sub(r"[^A-Za-z0-9._-]", "_", path.name)[:24]
        traffic = f"{name}, {len(trace):,} packets in {seconds:.1f} s"
        setup = replace(setup, trace=trace, traffic=traffic)
        files = files or [path]
    if not files:
        return setup
    loaded = captures.load_captures(files, _warn)
    if not loaded:
        raise InputError("--captures holds no capture with an IP packet; name another directory")
    name = f"{len(loaded)} real capture{'s' * (len(loaded) > 1)}"
    return replace(setup, captures=loaded, captures_name=name)


def _files_in(directory: Path) -> list[Path]:
    files = sorted(path for path in directory.iterdir() if path.is_file())
    if not 0 < len(files) <= MAX_CAPTURES:
        raise InputError(
            f"{printable(directory)} holds {len(files):,} files; "
            f"name a directory with 1 to {MAX_CAPTURES:,} captures"
        )
    return files


def _warn(message: str) -> None:
    print(f"vpm: {message}", file=sys.stderr)
