"""What the verifier concludes. Field names are the keys of `vpm verify --json`."""

from enum import StrEnum
from typing import Any, Literal

from msgspec import Struct, field

Verdict = Literal["consistent", "inconsistent", "unverifiable"]
InconsistencyKind = Literal["count", "delay", "max-diff", "content", "samples", "markers", "fork"]

# The domain of HOPs that name none.
UNNAMED = "unnamed"


class Kind(StrEnum):
    """What lies between a segment's two HOPs."""

    DOMAIN = "domain"
    LINK = "link"
    # Anything else, such as networks that give no receipts.
    SPAN = "span"


class Quantile(Struct, frozen=True):
    """Milliseconds, with 95% bounds. What the samples cannot give is None."""

    estimate: float | None
    low: float | None
    high: float | None


class Path(Struct, frozen=True, order=True):
    src: str
    dst: str


class Figures(Struct, frozen=True, kw_only=True):
    # Packets that entered in aggregates that could be compared. `lost` is exact over them.
    packets: int
    lost: int
    unverifiable_packets: int
    loss_intervals: int
    samples: int
    # Keyed "0.5", "0.9" and "0.99".
    delay_ms: dict[str, Quantile]


class PathFigures(Figures, frozen=True, kw_only=True):
    path: Path
    # From a ledger: the figures are only of the periods in which it was among the worst.
    partial: bool = False


class SampledPath(PathFigures, frozen=True, kw_only=True):
    """For a ledger alone, with the samples in place of their quantiles."""

    delays: Any


class IntervalFigures(Figures, frozen=True, kw_only=True):
    start_ns: int
    end_ns: int


class Confirmed(Figures, frozen=True, kw_only=True):
    """A domain and its two links, measured by its neighbours' receipts alone."""

    from_hop: int = field(name="from")
    to_hop: int = field(name="to")


class Reason(Struct, frozen=True):
    """Why some packets could not be compared."""

    reason: str
    packets: int
    message: str


class Measured(Figures, frozen=True, kw_only=True):
    kind: Kind
    domain: str | None
    verdict: Verdict
    # Whether a domain's links were all checked and bear its figures out. None for other kinds.
    verified: bool | None
    # packets / (packets + unverifiable_packets)
    coverage: float
    reasons: list[Reason]
    notes: list[str]
    # An estimate of the packets that left in another form than they entered.
    altered_packets: int
    # Samples whose marker arrived while they were still inside, so that they could be favoured.
    exposed_samples: int
    # The delay distribution: (share of packets, delay), by rising share.
    distribution: list[tuple[float, Quantile]]
    path_count: int
    # Both worst first. `paths` holds as many as were asked for.
    paths: list[PathFigures]
    intervals: list[IntervalFigures]
    # 0 if it was joined at cuts. Loss then counts where its aggregate ends, not when it entered.
    tick_ns: int = 0
    # Its bounds take a packet that no sample stands for to need anything from 0 to 2 s.
    mean_delay_ms: Quantile = Quantile(None, None, None)
    # The most by which the HOPs' clocks may put every delay off, beside the sampling bounds. None
    # if no HOP states an error, or if nothing bounds it, and a note then says so.
    clock_error_ms: float | None = None
    # Those of `lost` that may have left unseen: by an interface with no HOP, or rewritten.
    dark_packets: int = 0


class Segment(Measured, frozen=True, kw_only=True):
    """From one HOP to another. The loss is that of the paths which used no other HOP just then."""

    from_hop: int = field(name="from")
    to_hop: int = field(name="to")
    confirmed: Confirmed | None
    # Of the paths that used this pair and others too: all their packets, by whichever pair.
    shared_packets: int = 0
    shared_lost: int = 0


class Shared(Struct, frozen=True, kw_only=True):
    """Loss that cannot be pinned on one pair. `to` is empty if the paths never came out."""

    from_hops: list[int] = field(name="from")
    to_hops: list[int] = field(name="to")
    packets: int
    lost: int


class Total(Measured, frozen=True, kw_only=True):
    """A domain, or a link of over two HOPs: over all its HOPs and both directions."""

    hops: list[int]
    confirmed: Figures | None
    # Worst first. With the segments' own figures, these add up to `packets` and `lost`.
    shared: list[Shared]
    # Those of `packets` whose every HOP a neighbour bears out.
    verified_packets: int
    # Entered, and left out of all else: excused by the domain's prefixes, or its routers' own.
    own_packets: int
    # Those of `own_packets` that the prefixes excuse.
    excused_packets: int = 0


class Inconsistency(Struct, frozen=True, kw_only=True):
    from_hop: int = field(name="from")
    to_hop: int = field(name="to")
    kind: InconsistencyKind
    # None where it concerns a whole HOP.
    path: Path | None
    start_ns: int
    end_ns: int
    message: str
    likely_cause: str | None = None
    # The figures that disagree, by name.
    evidence: dict[str, int | float | str] = {}
    # For each HOP, the first and last sequence number of the batches that hold the receipts.
    batches: dict[int, tuple[int, int]] = {}
    # Where it rests on the receipts of more than two HOPs, all of them.
    hops: list[int] = []


class SlaResult(Struct, frozen=True, kw_only=True):
    domain: str
    term: str
    period: str
    state: Literal["met", "violated", "undecided"]
    confidence: float
    # The share of the domain's traffic that the state rests on.
    coverage: float
    message: str
    # What was measured, of which traffic, and by which calendar.
    definition: str = ""
    # A share or milliseconds, as the term has it, with bounds that each hold with `confidence`.
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    # By the estimate, the share of the term's allowance that is left. Below 0, it is overspent.
    budget_left: float | None = None


class HopSummary(Struct, frozen=True, kw_only=True):
    hop: int
    domain: str | None
    source: str
    batches: int
    # The share of the report's period that the HOP observed.
    observed: float
    # (start_ns, end_ns, reason), at most 100.
    gaps: list[tuple[int, int, str]]
    name: str | None = None
    # 0 in format 1.
    tick_ns: int = 0
    # The worst that it states of its clock in the report's period. None if it states none.
    clock_error_ms: float | None = None
    clock_synchronised: bool | None = None


class Findings(Struct, frozen=True, kw_only=True):
    start_ns: int
    end_ns: int
    hops: list[HopSummary]
    segments: list[Segment]
    # At most 100 of each kind on each segment; `inconsistency_count` counts them all.
    inconsistencies: list[Inconsistency]
    inconsistency_count: int
    sla: list[SlaResult]
    warnings: list[str]
    domains: list[Total] = []
    links: list[Total] = []
    # A ledger knows no count of batches, and its `path_count` is the least that there were.
    from_ledger: bool = False
    # The receipts behind a ledger's figures before this time are gone.
    receipts_from_ns: int | None = None

    @property
    def exit_status(self) -> int:
        if self.inconsistencies:
            return 1
        return 3 if any(result.state == "violated" for result in self.sla) else 0
