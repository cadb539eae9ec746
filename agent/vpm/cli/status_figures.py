"""The loss and delay that `vpm status` shows, by interface name."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from vpm.report import uncompared
from vpm.report.text import NOTHING, counted, duration, milliseconds, percent
from vpm.services.agent.status import VerifierStatus
from vpm.services.counting.figures import DomainCounts, PairCounts, Recent
from vpm.text import printable
from vpm.verify.findings import UNNAMED
from vpm.verify.reasons import dark_note

SHOWN_PAIRS = 20
SHOWN_REASONS = 3


def _span(verifier: VerifierStatus) -> str:
    assert verifier.window_ns is not None
    start_ns, end_ns = verifier.window_ns
    age_s = max(0, (time.time_ns() - end_ns) // 10**9)
    return f"the {duration(end_ns - start_ns)} up to {duration(age_s * 10**9)} ago"


def _uncompared(verifier: VerifierStatus, compared: int) -> str:
    reasons = sum((Counter(each.reasons) for each in verifier.domains), Counter[str]())
    pairs = [
        f"{each.from_name} > {each.to_name}"
        for each in verifier.pairs
        if each.recent and each.recent.unverifiable_packets and not each.recent.coverage
    ]
    return printable(uncompared.notable(compared, reasons, pairs))


def headline(verifier: VerifierStatus | None) -> tuple[str, str]:
    """What became of the traffic, and its style."""
    if verifier is None:
        return "loss is not measured", "yellow"
    recent = [each.recent for each in verifier.domains if each.recent]
    if verifier.window_ns is None:
        return "loss is not known yet; the first figures take up to three ticks", "yellow"
    packets, lost = sum(each.packets for each in recent), sum(each.lost for each in recent)
    if not lost and (doubt := _uncompared(verifier, packets)):
        rest = "; none of the rest was lost" * bool(packets)
        return f"LOSS UNKNOWN in {_span(verifier)}: {doubt}{rest}", "bold yellow"
    words, style = ("no loss", "green") if packets else ("no packet was compared", "yellow")
    if lost:
        words, style = f"LOST {counted(lost, 'packet')} ({percent(lost / packets)})", "bold red"
    words += f" in {_span(verifier)}"
    if dark := sum(each.dark_packets for each in recent):
        words += f", of which {dark:,} may have left by an interface that is not watched"
    if unknown := sum(each.unverifiable_packets for each in recent):
        words += f", and {unknown:,} could not be compared"
        style = style if lost else "yellow"
    return words, style


def _delays(recent: Recent) -> list[str]:
    quantiles = (recent.delay_ms.get(share) for share in ("0.5", "0.99"))
    return [milliseconds(each.estimate if each else None) for each in quantiles]


def _counts(packets: int, lost: int) -> list[str]:
    return [f"{packets:,}", f"{lost:,}", percent(lost / packets)] if packets else [NOTHING] * 3


def _table(domain: DomainCounts, whole: Recent, pairs: Sequence[PairCounts]) -> Table:
    rows: list[tuple[int, int, list[str]]] = []
    for each in domain.shared:
        ends = " or ".join(each.from_names), " or ".join(each.to_names) or "nowhere"
        rows.append((each.lost, each.packets, [*ends, *_counts(each.packets, each.lost)]))
    for pair in pairs:
        recent = pair.recent
        if recent and (recent.packets or set(_delays(recent)) != {NOTHING}):
            counts = _counts(recent.packets, recent.lost)
            cells = [pair.from_name, pair.to_name, *counts, *_delays(recent)]
            rows.append((recent.lost, recent.packets, cells))
    rows.sort(key=lambda row: -row[0])
    table = Table(box=None, padding=(0, 0, 0, 2))
    for head in "from", "to":
        table.add_column(head, overflow="fold")
    for head in "packets", "lost", "loss", "median ms", "p99 ms":
        table.add_column(head, justify="right", no_wrap=True)
    for lost, _, cells in rows[:SHOWN_PAIRS]:
        table.add_row(*map(printable, cells), style="red" if lost else None)
    if len(rows) > SHOWN_PAIRS:
        rest = rows[SHOWN_PAIRS:]
        packets, lost = sum(row[1] for row in rest), sum(row[0] for row in rest)
        table.add_row(f"{len(rest)} more", "", *_counts(packets, lost))
    table.add_row("any", "any", *_counts(whole.packets, whole.lost), *_delays(whole), style="bold")
    return table


def describe(verifier: VerifierStatus) -> Iterator[RenderableType]:
    for domain in verifier.domains:
        if not (recent := domain.recent) or not recent.packets + recent.unverifiable_packets:
            continue
        standing = "verified" if domain.verified else "self-reported"
        name = "This router" if domain.domain == UNNAMED else printable(domain.domain)
        yield ""
        yield Text(f"{name}, {standing}", "bold")
        yield _table(domain, recent, [p for p in verifier.pairs if p.domain == domain.domain])
        if recent.dark_packets:
            yield Text(f"  {dark_note(recent.dark_packets)}", "yellow")
        if any(e.lost and max(len(e.from_names), len(e.to_names)) > 1 for e in domain.shared):
            yield Text("  Where a path uses several interfaces, its loss cannot be pinned on one.")
        for words, packets in sorted(domain.reasons.items(), key=lambda r: -r[1])[:SHOWN_REASONS]:
            yield Text(printable(f"  {packets:,} not compared: {words}"), "yellow")
    if verifier.terms or verifier.console:
        yield ""
    for term in verifier.terms:
        period = "" if term.period == "all" else f" this {term.period}"
        words = f"{term.domain}: {term.term}: {term.state} so far{period}"
        if term.budget_left is not None:
            words += f", with {max(0, term.budget_left):.0%} of its budget left"
        yield Text(printable(words), "red" if term.state == "violated" else "")
    if verifier.console:
        yield Text(printable(f"The console is at {verifier.console}"))
