"""Which recorded periods to verify again as one.

One tick has too few samples to show a small bias on a link. And a queue that is longer than the
tick window joins all the periods that it lasts, so their loss can only be counted together.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vpm.ledger import Ledger
from vpm.ledger.database import LONGEST_PERIOD_S
from vpm.ledger.undated import DRAINED_NS, Stretch
from vpm.services.counting.schedule import BLOCK_NS, Awaiting, Outlook, Period
from vpm.services.counting.stores import round_down
from vpm.verify.loss.ticks.books import LONGEST_MERGE_NS
from vpm.verify.spans import SECOND, Spans


class Review(NamedTuple):
    # None if it cannot be verified as one.
    period: Period | None
    # The undated stretch of which this is the last that can be done.
    settles: Stretch | None = None


def of_block(period: Period, undated: Sequence[Stretch]) -> Iterator[Review]:
    """The block that a period has just closed, if there are links or undated loss in it."""
    start_ns = round_down(period.start_ns, BLOCK_NS)
    slow = any(first < period.end_ns and start_ns < last for first, last in undated)
    if period.closes_a_block and (len(period.domains) > 1 or slow):
        yield Review(Period(start_ns, period.end_ns, period.domains, period.awaited))


def of_queues(
    ledger: Ledger, outlook: Outlook, awaiting: Awaiting, recorded_ns: int
) -> Iterator[Review]:
    """Those that have drained, or have lasted as long as the verifier waits."""
    headers = (header for domain in outlook.domains for header in domain.headers.values())
    ended = all(each.final and each.end_ns <= recorded_ns for each in headers)
    undated = ledger.undated()
    # Periods that await receipts must stay short, to be revised.
    unfinished = Spans.of(each[:2] for each in awaiting if undated and not ended)
    for first_ns, last_ns in undated:
        drained_ns = last_ns + DRAINED_NS
        free = unfinished.holes(first_ns - 1, min(drained_ns, recorded_ns))
        free_ns = free[0][1] if free and free[0][0] < first_ns else first_ns
        if ended or free_ns >= drained_ns or last_ns - first_ns >= LONGEST_MERGE_NS:
            start_ns, end_ns = ledger.widened(first_ns - 1, free_ns)
            period = outlook.period(start_ns, end_ns)
            whole = len(period.domains) == len(outlook.domains)
            fits = first_ns < end_ns <= start_ns + LONGEST_PERIOD_S * SECOND
            yield Review(period if whole and fits else None, (first_ns, last_ns))
