"""`vpm demo`: five domains in network namespaces, measured, and one of them caught lying."""

import argparse
import os
from functools import partial
from pathlib import Path

from vpm.cli.common import progress
from vpm.lab.demo.story import tell
from vpm.protocol.errors import InputError
from vpm.text import flag, parse_count, printable

EXAMPLES = """\
It touches none of this machine's interfaces, and removes what it made, also on Ctrl-C.

examples:
  sudo vpm demo
  sudo vpm demo --seconds 60 --keep demo && sudo vpm verify demo/L/hop-? demo/N/hop-*

exit status: 0 VPM agreed with the truth, 1 it did not, 2 the demo could not run
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    parser.add_argument(
        "--seconds",
        type=flag(partial(parse_count, low=5, high=300)),
        default=25,
        metavar="N",
        help="how long to send traffic (%(default)s)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("vpm-demo-report.html"),
        metavar="FILE",
        help="where the report goes (%(default)s)",
    )
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the keys, stores and logs in this new folder"
    )


def run(arguments: argparse.Namespace) -> int:
    report, keep = arguments.out, arguments.keep
    if report.is_dir() or not report.parent.is_dir() or not os.access(report.parent, os.W_OK):
        raise InputError(f"cannot write {printable(report)}; name another file with --out")
    if keep and keep.exists() and (not keep.is_dir() or any(keep.iterdir())):
        raise InputError(f"{printable(keep)} is not an empty folder; give --keep a new one")
    return 0 if tell(arguments.seconds, report, keep and keep.absolute(), progress) else 1
