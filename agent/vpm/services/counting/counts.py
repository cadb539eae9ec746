"""Each domain's running totals, and their metrics. The agent loads this, and not the verifier."""

from collections.abc import Iterator, Sequence

from msgspec import Struct
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric


class DomainCounts(Struct, frozen=True, kw_only=True):
    domain: str
    # The totals are of the packets that entered before this. None until a period is complete.
    until_ns: int | None = None
    packets: int = 0
    lost: int = 0
    # By reason. Every reason is there from the start, so that its first rise is seen.
    unverifiable: dict[str, int] = {}


def count_metrics(domains: Sequence[DomainCounts]) -> Iterator[Metric]:
    def counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"vpm_domain_{name}", text, labels=["domain", *labels])

    packets = counter("packets", "Packets that entered in transit and could be compared.")
    lost = counter("lost_packets", "How many of those were lost.")
    unverifiable = counter("unverifiable_packets", "Packets that could not be compared.", "reason")
    until = GaugeMetricFamily(
        "vpm_domain_counted_timestamp_seconds",
        "The end of the last period counted.",
        labels=["domain"],
    )
    for each in domains:
        packets.add_metric([each.domain], each.packets)
        lost.add_metric([each.domain], each.lost)
        for reason, count in each.unverifiable.items():
            unverifiable.add_metric([each.domain, reason], count)
        if each.until_ns is not None:
            until.add_metric([each.domain], each.until_ns / 1e9)
    yield from (packets, lost, unverifiable, until)
