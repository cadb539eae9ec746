"""Gives a range of periods its standing.

One period is too short to weigh a domain's figures against its neighbours': a lost packet can be
dated to either side of it, and its few samples leave doubts by chance. So a period is only said to
have been checked or not, and the weighing is done here, on the sums.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from vpm.ledger.pages import COUNTS, Entry
from vpm.verify.findings import Figures, Measured
from vpm.verify.reasons import Reason
from vpm.verify.verdicts.corroboration import (
    EXCUSED,
    MAX_LOSS_RATIO,
    MAX_UNSEEN_SHARE,
    slower,
    unseen,
)


def is_checked(entry: Entry) -> bool:
    """Whether any period was, and none was disputed."""
    checked = entry.counts[COUNTS.index("verified_packets")]
    return bool(checked) and entry.verdict == "consistent" and not entry.disputed


def doubts(entry: Entry, own: Measured, theirs: Figures | None, blind: float) -> Iterator[str]:
    """`blind` is the share of the time in which the domain was not wholly observed."""
    counts = dict(zip(COUNTS, entry.counts, strict=False))
    checked = counts["verified_packets"] / max(1, counts["packets"] + counts["shared_packets"])
    # A pair's shared packets are no part of a `Measured`.
    compared = replace(own, packets=own.packets + counts["shared_packets"])
    if (
        share := 1 - checked * (1 - max(unseen(compared, EXCUSED - {Reason.OPEN}), blind))
    ) > MAX_UNSEEN_SHARE:
        yield (
            f"About {share:.1%} of its traffic was not compared, or not checked by its neighbours, "
            "and may hide any loss."
        )
    if entry.excess_lost > (MAX_LOSS_RATIO - 1) * own.lost:
        yield f"Its neighbours' receipts show {entry.excess_lost:,} more packets lost than its own."
    if theirs:
        yield from slower(own, theirs, entry.links_ms)
