"""What a caller can ask of the verifier."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network

from vpm.protocol.records import Array
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.seams import Course
from vpm.verify.spans import FOREVER

__all__ = ["Mergeable", "Options", "SlaTerm", "Topology"]


@dataclass(frozen=True)
class Topology:
    """Every HOP of each domain, also those that gave no receipts, and the links between HOPs."""

    domains: dict[str, tuple[int, ...]]
    # All that a link's HOPs send, its HOPs receive. One of over two is a bundle or a LAN.
    links: tuple[tuple[int, ...], ...] = ()
    # By domain: where traffic may start or end in it. All other traffic that enters it must leave.
    prefixes: dict[str, tuple[IPv4Network | IPv6Network, ...]] = field(default_factory=dict)
    # Those of the links that also have members which give no receipts.
    shared_links: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Options:
    # Without one, the sources are in path order.
    topology: Topology | None = None
    sla: tuple[SlaTerm, ...] = ()
    # The domain whose own receipts are trusted.
    as_domain: str | None = None
    # The share of its packets that a link may lose.
    link_loss_tolerance: float = 0.0
    # Times on ticks select the packets that entered in [start, end). Otherwise a loss interval
    # counts where it ends, so periods that abut count everything once.
    start_ns: int | None = None
    end_ns: int | None = None
    # If any are given, a path counts only if one of them overlaps its source or its destination.
    prefixes: tuple[IPv4Network | IPv6Network, ...] = ()
    # How many of each segment's worst paths to list.
    max_paths: int = 20
    # Without their delays, many paths are much quicker to list.
    path_delays: bool = True

    @property
    def period(self) -> tuple[int, int]:
        start, end = self.start_ns, self.end_ns
        return -FOREVER if start is None else start, FOREVER if end is None else end

    @property
    def sliced(self) -> bool:
        """Whether what terms are judged on must be kept."""
        return bool(self.sla)


@dataclass(frozen=True, kw_only=True)
class Mergeable(Options):
    """Asks for what can be added to other periods', in place of what is only read: samples in
    place of paths' quantiles, and counts with their times in place of the terms' verdicts."""

    # What earlier periods showed, as `region.memory` has it. Each array is rising.
    marks: Mapping[str, Array] = field(default_factory=dict, compare=False)
    # By the name of a region.
    courses: Mapping[str, Course] = field(default_factory=dict, compare=False)

    @property
    def sliced(self) -> bool:
        return True
