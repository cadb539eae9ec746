"""What a caller can ask of the verifier."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from typing import Literal

Period = Literal["all", "hour", "day", "week", "month"]


@dataclass(frozen=True)
class Topology:
    """Every HOP of each domain, also those that gave no receipts, and the links between HOPs."""

    domains: dict[str, tuple[int, ...]]
    links: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class SlaTerm:
    """At most `share` of a domain's packets are lost or, given `within_ms`, at least `share` of
    those that it delivers take no longer than that. Periods follow the UTC calendar."""

    domain: str
    share: float
    within_ms: float | None = None
    period: Period = "all"
    confidence: float = 0.95

    def __str__(self) -> str:
        share = f"{self.share * 100:.10g}%"
        if self.within_ms is None:
            return f"loss under {share}"
        return f"{share} within {self.within_ms:.10g} ms"


@dataclass(frozen=True, kw_only=True)
class Options:
    # Without one, the sources are in path order.
    topology: Topology | None = None
    sla: tuple[SlaTerm, ...] = ()
    # The domain whose own receipts are trusted.
    as_domain: str | None = None
    # The share of its packets that a link may lose.
    link_loss_tolerance: float = 0.0
    # A sample counts if its time is in [start, end), and a loss interval if its end is, so
    # periods that abut count everything once.
    start_ns: int | None = None
    end_ns: int | None = None
    # If any are given, a path counts only if one of them overlaps its source or its destination.
    prefixes: tuple[IPv4Network | IPv6Network, ...] = ()
    # How many of each segment's worst paths to list.
    max_paths: int = 20
