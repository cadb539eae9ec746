"""When so much could not be compared that "no loss" would mislead."""

from collections.abc import Mapping, Sequence

from vpm.report import text

NOTABLE_SHARE = 0.01


def notable(compared: int, reasons: Mapping[str, int], whole_pairs: Sequence[str]) -> str:
    """How much and why, or nothing. `reasons` has the packets by their reason's words, and
    `whole_pairs` names the pairs of which none was compared."""
    unknown = sum(reasons.values())
    share = unknown / max(1, compared + unknown)
    if not unknown or (share <= NOTABLE_SHARE and not whole_pairs):
        return ""
    words = f"{text.counted(unknown, 'packet')} ({text.percent(share)}) could not be compared"
    if whole_pairs:
        words += f", among them all of {text.few(whole_pairs)}"
    most = max(reasons, key=reasons.__getitem__)
    return f"{words}, {'chiefly ' * (reasons[most] < unknown)}because {most}"
