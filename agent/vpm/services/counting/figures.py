"""What the ledger says now, and its metrics. The agent loads this, and not the verifier.

Field names are keys of the agent's /status.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from msgspec import Struct, field
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

# Enough for every pair of 32 HOPs.
MAX_PAIRS = 1024
MAX_TERMS = 1024
TERM_STATES = "met", "violated", "undecided"
_PERCENTILES = {"0.5": "50", "0.9": "90", "0.99": "99"}
_PAIR = ["domain", "from", "to", "from_name", "to_name"]
DARK_HELP = (
    "Those of the window's lost packets that may instead have left by an interface with no HOP, "
    "or through NAT or a tunnel."
)


class Delay(Struct, frozen=True):
    """Milliseconds, with 95% bounds."""

    estimate: float | None
    low: float | None
    high: float | None


class Recent(Struct, frozen=True, kw_only=True):
    """Of the window."""

    packets: int
    lost: int
    unverifiable_packets: int
    delay_ms: dict[str, Delay]
    # As in the findings.
    dark_packets: int = 0
    coverage: float = 1


class SharedLoss(Struct, frozen=True, kw_only=True):
    """Of the window's paths that used several entrances or exits, or never came out."""

    from_names: list[str]
    to_names: list[str]
    packets: int
    lost: int


class DomainCounts(Struct, frozen=True, kw_only=True):
    domain: str
    # The totals are of the packets that entered before this. None until a period is complete.
    until_ns: int | None = None
    packets: int = 0
    lost: int = 0
    # By reason. Every reason is there from the start, so that its first rise is seen.
    unverifiable: dict[str, int] = {}
    recent: Recent | None = None
    # The rest is of the window too. Unless neighbours bear it out, it is self-reported.
    verified: bool = False
    shared: list[SharedLoss] = []
    # Why packets could not be compared, in words, with how many.
    reasons: dict[str, int] = {}


class PairCounts(Struct, frozen=True, kw_only=True):
    """From one of a domain's HOPs to another."""

    domain: str
    from_hop: int = field(name="from")
    to_hop: int = field(name="to")
    from_name: str
    to_name: str
    packets: int = 0
    lost: int = 0
    # Of the paths that used this pair and others too: all their packets, by whichever pair.
    shared_packets: int = 0
    shared_lost: int = 0
    recent: Recent | None = None


class TermState(Struct, frozen=True, kw_only=True):
    """A term in its calendar period so far."""

    domain: str
    term: str
    period: str
    state: str
    # The share of its error budget, which may be below 0.
    budget_left: float | None


class Figures(Struct, frozen=True, kw_only=True):
    # The start and end of the latest periods, which `recent` describes.
    window_ns: tuple[int, int] | None = None
    domains: list[DomainCounts] = []
    pairs: list[PairCounts] = []
    terms: list[TermState] = []
    # Its URL, or why it could not be served.
    console: str | None = None
    console_failure: str | None = None


class _Bounded(Protocol):
    @property
    def estimate(self) -> float | None: ...


def add_delays(
    family: GaugeMetricFamily, labels: Sequence[str], delay_ms: Mapping[str, _Bounded]
) -> None:
    for share, quantile in delay_ms.items():
        for bound in "estimate", "low", "high":
            if (value_ms := getattr(quantile, bound)) is not None and share in _PERCENTILES:
                family.add_metric([*labels, _PERCENTILES[share], bound], value_ms / 1000)


def _domain_metrics(domains: Sequence[DomainCounts]) -> Iterator[Metric]:
    def counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"vpm_domain_{name}", text, labels=["domain", *labels])

    def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"vpm_domain_{name}", text, labels=["domain", *labels])

    packets = counter("packets", "Packets that entered in transit and could be compared.")
    lost = counter("lost_packets", "How many of those were lost; but see vpm_domain_dark_packets.")
    dark = gauge("dark_packets", DARK_HELP)
    unverifiable = counter("unverifiable_packets", "Packets that could not be compared.", "reason")
    until = gauge("counted_timestamp_seconds", "The end of the last period counted.")
    verified = gauge("verified", "1 if neighbours bear all of the window out.")
    delay = gauge("delay_seconds", "The window's delay, with 95% bounds.", "percentile", "bound")
    for each in domains:
        packets.add_metric([each.domain], each.packets)
        lost.add_metric([each.domain], each.lost)
        for reason, count in each.unverifiable.items():
            unverifiable.add_metric([each.domain, reason], count)
        if each.until_ns is not None:
            until.add_metric([each.domain], each.until_ns / 1e9)
        if each.recent:
            verified.add_metric([each.domain], each.verified)
            dark.add_metric([each.domain], each.recent.dark_packets)
            add_delays(delay, [each.domain], each.recent.delay_ms)
    yield from (packets, lost, dark, unverifiable, until, verified, delay)


def _pair_metrics(pairs: Sequence[PairCounts]) -> Iterator[Metric]:
    def counter(name: str, text: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"vpm_pair_{name}", text, labels=_PAIR)

    packets = counter("packets", "Packets of the paths that used just this entrance and exit.")
    lost = counter("lost_packets", "How many of those were lost; but see vpm_pair_dark_packets.")
    dark = GaugeMetricFamily("vpm_pair_dark_packets", DARK_HELP, labels=_PAIR)
    shared = counter("shared_packets", "Packets of the paths that used other HOPs too.")
    shared_lost = counter("shared_lost_packets", "How many of those were lost, on whichever pair.")
    delay = GaugeMetricFamily(
        "vpm_pair_delay_seconds",
        "The window's delay, with 95% bounds.",
        labels=[*_PAIR, "percentile", "bound"],
    )
    for each in pairs:
        labels = [each.domain, str(each.from_hop), str(each.to_hop), each.from_name, each.to_name]
        packets.add_metric(labels, each.packets)
        lost.add_metric(labels, each.lost)
        dark.add_metric(labels, each.recent.dark_packets if each.recent else 0)
        shared.add_metric(labels, each.shared_packets)
        shared_lost.add_metric(labels, each.shared_lost)
        add_delays(delay, labels, each.recent.delay_ms if each.recent else {})
    yield from (packets, lost, dark, shared, shared_lost, delay)


def _term_metrics(terms: Sequence[TermState]) -> Iterator[Metric]:
    names = ["domain", "term", "period"]
    state = GaugeMetricFamily(
        "vpm_sla_period_state",
        "1 for a term's state in its calendar period so far.",
        labels=[*names, "state"],
    )
    left = GaugeMetricFamily(
        "vpm_sla_budget_left_ratio", "The share of its error budget that is left.", labels=names
    )
    # Terms that differ only in their confidence would be one series twice.
    for labels, each in {(each.domain, each.term, each.period): each for each in terms}.items():
        for name in TERM_STATES:
            state.add_metric([*labels, name], each.state == name)
        if each.budget_left is not None:
            left.add_metric(labels, each.budget_left)
    yield from (state, left)


def figure_metrics(figures: Figures) -> Iterator[Metric]:
    yield from _domain_metrics(figures.domains)
    yield from _pair_metrics(figures.pairs)
    yield from _term_metrics(figures.terms)
