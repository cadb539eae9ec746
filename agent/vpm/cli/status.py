"""`vpm status`: a running agent's health, loss and delay, rates and busiest paths."""

import argparse
import time
from functools import partial

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vpm.cli import status_figures
from vpm.report.text import counted, duration, few
from vpm.services.agent.settings import DEFAULT_PORT, load_settings
from vpm.services.agent.status import HopStatus, Status
from vpm.services.agent.watch import watch
from vpm.text import flag, parse_endpoint, printable

SHOWN_PATHS = 10

EXAMPLES = """\
examples:
  vpm status
  vpm status --listen 127.0.0.1:9500 --json
  vpm status --config /etc/vpm/agent.toml

exit status: 0 the agent is healthy, even if packets are lost; 1 it is not; 2 no agent answers
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--listen",
        metavar="HOST:PORT",
        type=flag(partial(parse_endpoint, default_port=DEFAULT_PORT)),
        help=f"where the agent listens (127.0.0.1:{DEFAULT_PORT})",
    )
    where.add_argument("--config", metavar="FILE", help="take that from the agent's settings")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    endpoint = arguments.listen or ("127.0.0.1", DEFAULT_PORT)
    if arguments.config:
        endpoint = load_settings(arguments).listen
    now, rates, wrong = watch(endpoint)
    if arguments.json:
        report = msgspec.to_builtins(now)
        for hop, rate in zip(report["hops"], rates, strict=True):
            hop["packets_per_s"] = rate
        print(msgspec.json.encode({**report, "problems": wrong}).decode())
    else:
        _print(now, rates, wrong)
    return 1 if wrong else 0


def _print(status: Status, rates: list[dict[str, float]], wrong: list[str]) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    verdict = counted(len(wrong), "problem") if wrong else "healthy"
    about = (
        f"vpm-agent {status.version}, pid {status.pid}, up {duration(int(status.uptime_s * 1e9))},"
        f" prefix table {status.table_id}: "
    )
    health = verdict, "bold red" if wrong else "green"
    traffic = status_figures.headline(status.verifier)
    console.print(Text.assemble(printable(about), health, "; ", traffic))
    for problem in wrong:
        console.print(f"  {printable(problem)}", style="red")
    verifier = status.verifier
    notes = [status.unmeasured, verifier and verifier.console_failure]
    if status.unwatched:
        notes.append(
            f"no HOP watches {few(status.unwatched)}, by which packets may be leaving, so loss is "
            "unverifiable; add each with --iface"
        )
    for note in filter(None, notes):
        console.print(f"  {printable(note)}", style="yellow")
    for part in status_figures.describe(verifier) if verifier else ():
        console.print(part)
    for hop, rate in zip(status.hops, rates, strict=True):
        domain = f" of {hop.domain}" if hop.domain else ""
        console.print()
        console.print(printable(f"HOP {hop.hop}{domain} on {hop.iface}"), style="bold")
        for label, words in _facts(hop, rate):
            console.print(f"  {label:<9}{printable(words)}")
        if hop.busiest:
            console.print()
            console.print(_busiest(hop))


def _size(size: float) -> str:
    unit, scale = next(
        (unit, 1 << shift)
        for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10))
        if size >= 1 << shift or shift == 10
    )
    return f"{size / scale:.1f} {unit}"


def _facts(hop: HopStatus, rates: dict[str, float]) -> list[tuple[str, str]]:
    store = hop.store
    age_s = max(0, time.time() - store.last_write_ns / 1e9)
    written = f"last written {age_s:.0f} s ago" if store.last_write_ns else "nothing written yet"
    receipts = counted(hop.paths, "path"), counted(hop.aggregates, "aggregate")
    return [
        ("ingress", f"socket tap, because {hop.fallback}" if hop.fallback else hop.mode.upper()),
        *([("egress", f"on {', '.join(hop.egress)}")] if set(hop.egress) - {hop.iface} else []),
        *(
            (way, f"{rate:,.0f} packets/s, {hop.packets[way]:,} in all")
            for way, rate in rates.items()
        ),
        ("receipts", ", ".join([*receipts, counted(hop.samples, "sample")])),
        (
            "dropped",
            f"{counted(hop.records_dropped, 'record')}, "
            f"{counted(store.batches_dropped, 'batch', 'batches')}",
        ),
        ("store", f"{store.path}: {_size(store.size_bytes)}, {written}"),
    ]


def _busiest(hop: HopStatus) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    table.add_column("packets/s", justify="right", no_wrap=True)
    for head in ("way", "source", "destination"):
        table.add_column(head, overflow="fold")
    for path in hop.busiest[:SHOWN_PATHS]:
        rate = f"{path.packets_per_s:,.{0 if path.packets_per_s >= 10 else 2}f}"
        table.add_row(rate, *map(printable, (path.direction, path.src, path.dst)))
    return table
