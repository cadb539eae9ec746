"""The flags that every command which verifies shares, and the run that they ask for."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from vpm import text
from vpm.cli.common import progress
from vpm.cli.verify_progress import verify_with_progress
from vpm.config.times import parse_time
from vpm.config.topology import load_topology
from vpm.protocol.errors import InputError
from vpm.report.text import instant
from vpm.store import load_keyring, open_source
from vpm.verify.findings import Findings
from vpm.verify.network.plan import MAX_SUGGESTED_DOMAINS
from vpm.verify.options import Options, SlaTerm

MAX_TOP = 1_000_000
EXIT_STATUSES = "exit status: 0 nothing wrong, 1 inconsistent, 2 bad input, 3 SLA violated"


def add_term_flags(group: argparse._ActionsContainer) -> None:
    group.add_argument("--sla", type=Path, metavar="FILE", help="terms to judge, in words")
    group.add_argument(
        "--as",
        dest="as_domain",
        type=text.flag(text.parse_name),
        metavar="DOMAIN",
        help="trust this domain's own receipts",
    )


def add_judging_flags(parser: argparse.ArgumentParser) -> None:
    """What stays the same from one period to the next."""
    group = parser.add_argument_group("how to judge")
    group.add_argument(
        "--topology", type=Path, metavar="FILE", help="domains, HOPs and links, in TOML"
    )
    add_term_flags(group)
    group.add_argument(
        "--link-loss-tolerance",
        type=text.flag(text.parse_rate),
        default=0.0,
        metavar="RATE",
        help="the share of its packets that a link may lose (0)",
    )


def _load_sla(file: Path) -> tuple[SlaTerm, ...]:
    # Its grammar is slow to compile.
    from vpm.config.sla import load_sla

    return load_sla(file)


def judging_options(arguments: argparse.Namespace) -> Options:
    """Reads the files again at each call."""
    return Options(
        topology=load_topology(arguments.topology) if arguments.topology else None,
        sla=_load_sla(arguments.sla) if arguments.sla else (),
        as_domain=arguments.as_domain,
        link_loss_tolerance=arguments.link_loss_tolerance,
    )


def add_flags(parser: argparse.ArgumentParser, *, ledger: bool = True) -> None:
    parser.add_argument(
        "stores",
        nargs="*",
        type=Path,
        metavar="STORE",
        help="stores or exported files; in path order where no domain or link joins them",
    )
    add_judging_flags(parser)
    group = parser.add_argument_group("what to read")
    if ledger:
        group.add_argument(
            "--ledger",
            type=Path,
            metavar="PATH",
            help="in place of stores, the ledger of vpm-agent or vpm collect, which outlives them",
        )
    group.add_argument(
        "--cards",
        action="append",
        default=[],
        type=Path,
        metavar="PATH",
        help="accept only the keys on this card, or on the cards in this folder; repeatable",
    )
    moment = text.flag(parse_time)
    group.add_argument(
        "--since",
        type=moment,
        metavar="TIME",
        help="such as now-10m, 14:05, today, 'last month' or '31 Jan 2030 14:05 CET' (UTC)",
    )
    group.add_argument("--until", type=moment, metavar="TIME", help="the first instant left out")
    group.add_argument(
        "--prefix",
        action="append",
        default=[],
        type=text.flag(text.parse_prefix),
        help="only paths whose source or destination overlaps this; repeatable",
    )
    group.add_argument(
        "--top",
        type=text.flag(partial(text.parse_count, high=MAX_TOP)),
        default=Options.max_paths,
        metavar="N",
        help="how many of each segment's worst paths to list (%(default)s)",
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="verify on this Dask cluster")


def options_from(arguments: argparse.Namespace) -> Options:
    period = arguments.since, arguments.until
    if None not in period and arguments.since >= arguments.until:
        since, until = (f"{instant(each):%Y-%m-%d %H:%M:%S}" for each in period)
        raise InputError(
            f"--since ({since} UTC) is not before --until ({until} UTC), the first instant left "
            "out; swap them, or widen the period"
        )
    return replace(
        judging_options(arguments),
        start_ns=arguments.since,
        end_ns=arguments.until,
        prefixes=tuple(arguments.prefix),
        max_paths=arguments.top,
    )


def _from_ledger(arguments: argparse.Namespace, options: Options) -> Findings:
    from vpm.ledger import LedgerReader

    if arguments.stores:
        raise InputError("--ledger is read in place of stores; give one or the other")
    for name in "topology", "cards", "link_loss_tolerance", "prefix", "scheduler":
        if getattr(arguments, name):
            raise InputError(
                f"--{name.replace('_', '-')} is for verifying receipts, and a ledger's are already "
                "verified; leave it out, or give stores"
            )
    with LedgerReader(arguments.ledger) as ledger:
        known = ledger.domains()
        for domain in filter(None, [options.as_domain, *(term.domain for term in options.sla)]):
            if known and domain not in known:
                listed = text.printable(", ".join(known[:MAX_SUGGESTED_DOMAINS]))
                raise InputError(f"the ledger has no domain {domain!r}; name one of: {listed}")
        return ledger.findings(
            *(options.start_ns, options.end_ns),
            sla=options.sla,
            as_domain=options.as_domain,
            max_paths=options.max_paths,
        )


def findings_from(arguments: argparse.Namespace) -> Findings:
    options = options_from(arguments)
    if arguments.ledger:
        return _from_ledger(arguments, options)
    if not arguments.stores:
        raise InputError("there is nothing to read; give two or more stores, or --ledger")
    keyring = load_keyring(arguments.cards)
    sources = [open_source(path, keyring) for path in arguments.stores]
    if arguments.scheduler:
        from vpm.services.cluster import verify_on

        with progress("verifying on the cluster"):
            findings = verify_on(arguments.scheduler, sources, options)
    else:
        findings = verify_with_progress(sources, options)
    bounds = {"from": options.start_ns, "until": options.end_ns}
    asked = [f"{word} {instant(ns):%Y-%m-%d %H:%M:%S}" for word, ns in bounds.items() if ns]
    if asked and findings.end_ns <= findings.start_ns:
        findings.warnings.append(
            f"the stores hold nothing {' '.join(asked)} UTC; check --since and --until"
        )
    return findings
