"""vpm report: the findings as one HTML file."""

import argparse
from pathlib import Path

from vpm.cli import verify_flags
from vpm.report.answer import headline
from vpm.report.page import DOCTYPE, TITLE, to_html
from vpm.report.reading import Reading
from vpm.store.files import check_output, replacing
from vpm.text import printable

EXAMPLES = f"""examples:
  vpm report hop3 hop4 hop5 hop6
  vpm report --ledger /var/lib/vpm/ledger --sla terms.txt --since 'last month'
  vpm report stores/* --topology net.toml --sla terms.txt \\
      --since 2030-01 --until 2030-02 --title "Transit, January" --out january.html

{verify_flags.EXIT_STATUSES}"""


def configure(parser: argparse.ArgumentParser) -> None:
    verify_flags.add_flags(parser)
    group = parser.add_argument_group("what to write")
    group.add_argument(
        "--out", type=Path, default="vpm-report.html", metavar="FILE", help="(%(default)s)"
    )
    group.add_argument("--title", default=TITLE, help="(%(default)s)")
    parser.epilog = EXAMPLES


def run(arguments: argparse.Namespace) -> int:
    out: Path = arguments.out
    check_output(out, DOCTYPE.encode(), "a report")
    with replacing(out) as file:
        findings = verify_flags.findings_from(arguments)
        file.write(to_html(findings, arguments.title).encode())
    print(f"{headline(Reading(findings))[1]}\nWrote {printable(out)}")
    return findings.exit_status
