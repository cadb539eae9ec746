"""What an agent can doubt about a path's packets. The numbers are part of format 2."""

from dataclasses import dataclass
from enum import IntEnum


class Cause(IntEnum):
    # Stands for a number that this release does not know.
    OTHER = 0
    MERGED = 1
    FRAGMENTS = 2


@dataclass(frozen=True)
class Meaning:
    # The reason's name in findings, and its words: the cause, then the remedy.
    reason: str
    words: str
    # Such packets usually pass unchanged, so the doubt counts only if just one side has it, or if
    # packets came out that had not gone in.
    weak: bool = False


MEANINGS = {
    Cause.OTHER: Meaning(
        "doubted", "a HOP doubts them for a cause that this release does not know; upgrade VPM"
    ),
    Cause.MERGED: Meaning(
        "merged-packets",
        "a HOP saw packets that an offload had merged, and could not tell them apart; capture "
        "with offloads off",
    ),
    Cause.FRAGMENTS: Meaning(
        "fragments",
        "packets were fragmented or reassembled between the HOPs; put both HOPs on one side of "
        "the device that does it",
        weak=True,
    ),
}


def cause_of(number: int) -> Cause:
    return Cause(number) if number in MEANINGS else Cause.OTHER
