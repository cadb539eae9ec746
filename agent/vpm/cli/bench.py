"""`vpm bench`: what VPM costs on this machine, beside softflowd."""

import argparse
from pathlib import Path

import msgspec

from vpm.lab.bench import show, suite
from vpm.protocol.errors import InputError
from vpm.text import parse_duration, quoted

EPILOG = """\
benchmarks:
{}

Traffic stays in network namespaces that are made for the run. Use an idle machine.

examples:
  sudo vpm bench
  sudo vpm bench live kernel --prefixes rib.bz2 --json
  sudo vpm bench soak --soak-for 2h

exit status: 0 every check passed (a missed target is no failure), 1 one failed, 2 could not run
"""


def configure(parser: argparse.ArgumentParser) -> None:
    lines = (f"  {name:10}{each.summary}" for name, each in suite.BENCHMARKS.items())
    parser.epilog = EPILOG.format("\n".join(lines))
    parser.add_argument("names", nargs="*", metavar="NAME", help="which to run (all but soak)")
    parser.add_argument(
        "--prefixes",
        type=Path,
        metavar="FILE",
        help="a full routing table (one of like size is generated)",
    )
    parser.add_argument("--soak-for", metavar="TIME", help="how long soak runs (20min)")
    parser.add_argument("--quick", action="store_true", help="small runs, good only for the checks")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _soak_s(words: str | None, names: list[str]) -> float | None:
    if words is None:
        return None
    if "soak" not in names:
        raise InputError("--soak-for is for the soak; run `vpm bench soak --soak-for TIME`")
    seconds = parse_duration(words) / 1e9
    if not 4 <= seconds <= 86_400:
        raise InputError(f"cannot soak for {quoted(words)}; give --soak-for from 4s to 24h")
    return seconds


def run(arguments: argparse.Namespace) -> int:
    names = list(dict.fromkeys(arguments.names or suite.DEFAULT))
    for name in names:
        if name not in suite.BENCHMARKS:
            known = ", ".join(suite.BENCHMARKS)
            raise InputError(f"there is no benchmark {quoted(name)}; choose from {known}")
    soak_s = _soak_s(arguments.soak_for, names)
    watchers = () if arguments.json else (show.heading, show.section)
    results = suite.run(names, arguments.prefixes, arguments.quick, soak_s, *watchers)
    if arguments.json:
        print(msgspec.json.encode(results).decode())
    elif len(names) > 1:
        show.summary(results)
    return 0 if results.passed else 1
