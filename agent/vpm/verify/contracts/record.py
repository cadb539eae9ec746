"""What one set of HOPs measured of a domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vpm.verify.contracts.slices import Slices
from vpm.verify.spans import Spans


@dataclass(frozen=True)
class Part:
    """The traffic from one HOP to another. Or loss that is shared: then it has no samples."""

    # The ids of the two HOPs that measured it, unless it is shared.
    pair: tuple[int, int] | None
    # The domain's HOPs by which it may have entered and left. With none, that is any.
    entrances: frozenset[int]
    exits: frozenset[int]
    slices: Slices
    # Added to every delay: the first for lower bounds, and the second for upper. May be infinite.
    slack_ms: tuple[float, float] = (0.0, 0.0)
    # Whether it is already narrowed to the HOPs of the term that it is used for.
    narrowed: bool = False


@dataclass(frozen=True)
class Record:
    # Each packet is counted in one of them, so together they are the domain's total.
    parts: Sequence[Part]
    # When a HOP was not observing, and the period of the report.
    blind: Spans
    period: tuple[int, int]
    # 0 where the join found the loss.
    tick_ns: int = 0
    # By each of the domain's HOPs, the domains across its link.
    faces: Mapping[int, frozenset[str]] = field(default_factory=dict)
