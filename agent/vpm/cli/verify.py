"""vpm verify: each domain's loss and delay, as a table or as data."""

import argparse
from pathlib import Path

from vpm.cli import verify_flags
from vpm.report import data

EXAMPLES = f"""examples:
  vpm verify hop3 hop4 hop5 hop6
  vpm verify hop4 hop5 --since 1h --by path --by interval
  vpm verify --ledger /var/lib/vpm/ledger --since yesterday
  vpm verify stores/* --topology net.toml --sla terms.txt --cards cards --csv out

{verify_flags.EXIT_STATUSES}"""


def configure(parser: argparse.ArgumentParser) -> None:
    verify_flags.add_flags(parser)
    group = parser.add_argument_group("what to write")
    group.add_argument("--json", action="store_true", help="print JSON in place of the table")
    group.add_argument(
        "--by",
        action="append",
        default=[],
        choices=("path", "interval", "time"),
        help="add the --top worst paths or intervals, or all intervals by time; repeatable",
    )
    group.add_argument("--csv", type=Path, metavar="DIR", help="also write CSV files here")
    group.add_argument("--parquet", type=Path, metavar="DIR", help="the same, as Parquet")
    parser.epilog = EXAMPLES


def run(arguments: argparse.Namespace) -> int:
    # What can fail does so before the long work.
    if arguments.parquet:
        data.load_arrow()
    for folder in filter(None, (arguments.csv, arguments.parquet)):
        folder.mkdir(parents=True, exist_ok=True)
    findings = verify_flags.findings_from(arguments)
    if arguments.csv:
        data.write_csv(findings, arguments.csv)
    if arguments.parquet:
        data.write_parquet(findings, arguments.parquet)
    if arguments.json:
        print(data.to_json(findings))
    else:
        from vpm.report.table import print_table

        print_table(findings, by=arguments.by, top=arguments.top)
    return findings.exit_status
