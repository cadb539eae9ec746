"""Holds a domain's own figures against what its neighbours measured around it.

However a domain hides a bad period or a slow packet, its neighbours still see it. A difference
accuses nobody, since an honest gap makes one too. It only keeps the figures from being verified.
"""

from collections.abc import Sequence

from vpm.verify.contracts.counted import MAX_EDGE_SHARE
from vpm.verify.findings import Measured, Segment
from vpm.verify.reasons import Reason

# How much lower than its neighbours' a domain's own loss rate may be, if it covers other periods.
MAX_LOSS_RATIO = 1.1
# A link needs this many common samples to have checked the times of a domain with twice as many.
ENOUGH_SAMPLES = 10
# A domain can make any lossy period unverifiable for everyone, by adding packets to it.
MAX_UNSEEN_SHARE = 0.01
# These are no domain's doing, or are of traffic that is not this segment's.
_EXCUSED = frozenset({Reason.OPEN, Reason.NOT_CROSSING, Reason.NOT_DISCLOSED, Reason.NOT_WATCHED})
# Delays that differ by less than this may differ only by the rounding of their parts.
ROUNDING_MS = 0.01


def _unseen(segment: Measured) -> float:
    compared = segment.packets + getattr(segment, "shared_packets", 0)
    counts = {each.reason: each.packets for each in segment.reasons if each.reason not in _EXCUSED}
    packets = sum(counts.values()) - min(counts.get(Reason.EDGE, 0), MAX_EDGE_SHARE * compared)
    return packets / max(1, compared + packets)


def is_seen(measured: Measured) -> bool:
    return _unseen(measured) <= MAX_UNSEEN_SHARE


def _are_sound(links: Sequence[Segment]) -> bool:
    return len(links) >= 2 and not any(link.verdict == "inconsistent" for link in links)


def doubts_of_loss(own: Measured, links: Sequence[Segment], outer: Measured | None) -> list[str]:
    found = []
    unseen = max(map(_unseen, [own, *links]))
    unseen = min(unseen, _unseen(outer)) if outer else unseen
    if own.packets and unseen > MAX_UNSEEN_SHARE:
        found.append(
            f"At least {unseen:.0%} of its traffic could not be compared, by its own receipts or "
            "by its neighbours', and may hide any loss."
        )
    if outer is None or not _are_sound(links):
        return found
    lost = outer.lost - sum(link.lost for link in links)
    if lost > own.lost and lost * own.packets > MAX_LOSS_RATIO * own.lost * outer.packets:
        found.append(
            f"Its neighbours' receipts show {lost:,} packets lost, and its own only {own.lost:,}."
        )
    return found


def doubts(own: Segment, links: Sequence[Segment], outer: Segment | None) -> list[str]:
    """`outer` runs from the neighbour before the domain to the one after it, over `links`."""
    found = [
        f"HOPs {link.from_hop} and {link.to_hop} have {link.samples} samples in common, too few to "
        "check the domain's times."
        for link in links
        if own.samples >= 2 * ENOUGH_SAMPLES and link.samples < ENOUGH_SAMPLES
    ]
    found += doubts_of_loss(own, links, outer)
    if outer is None or not _are_sound(links):
        return found
    # Signed, so that the offsets of the domain's clocks cancel.
    on_links = sum(link.distribution[-1][1].estimate or 0 for link in links if link.distribution)
    for share, mine in reversed(own.delay_ms.items()):
        least = outer.delay_ms[share].low
        if (
            least is not None
            and mine.high is not None
            and mine.high + on_links < least - ROUNDING_MS
        ):
            found.append(
                f"Its neighbours' receipts put the {share} quantile of its delay at "
                f"{least - on_links:.3g} ms or more, and its own at {mine.high:.3g} ms or less."
            )
            break
    return found
