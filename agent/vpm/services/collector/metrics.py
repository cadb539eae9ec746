"""The collector's metrics. Every label value comes from the cards or the settings."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from vpm.protocol.batch import Header
from vpm.services.collector.notify import Notifier
from vpm.services.collector.pull import REASONS, Puller
from vpm.services.counting.figures import DARK_HELP, TERM_STATES, add_delays
from vpm.verify.findings import Findings, Verdict

_SEGMENT = ["from", "to", "kind", "domain"]


def _findings_metrics(findings: Findings) -> Iterator[Metric]:
    """A figure that cannot be given has no series."""

    def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"vpm_segment_{name}", text, labels=[*_SEGMENT, *labels])

    packets = gauge("packets", "Packets of the window that could be compared.")
    lost = gauge("lost_packets", "How many of those were lost; but see vpm_segment_dark_packets.")
    dark = gauge("dark_packets", DARK_HELP)
    ratio = gauge("loss_ratio", "The share of those that was lost.")
    unverifiable = gauge("unverifiable_packets", "Packets that could not be compared.")
    shared = gauge("shared_packets", "Packets of the paths that used other HOPs too.")
    shared_lost = gauge("shared_lost_packets", "How many of those were lost, on whichever pair.")
    delay = gauge("delay_seconds", "Delay, with its 95% bounds.", "percentile", "bound")
    verdict = gauge("verdict", "1 for the window's verdict.", "verdict")
    verified = gauge("verified", "1 if both of a domain's links bear its figures out.")
    for segment in findings.segments:
        labels = [str(segment.from_hop), str(segment.to_hop), segment.kind, segment.domain or ""]
        packets.add_metric(labels, segment.packets)
        lost.add_metric(labels, segment.lost)
        dark.add_metric(labels, segment.dark_packets)
        unverifiable.add_metric(labels, segment.unverifiable_packets)
        if segment.packets:
            ratio.add_metric(labels, segment.lost / segment.packets)
        shared.add_metric(labels, segment.shared_packets)
        shared_lost.add_metric(labels, segment.shared_lost)
        add_delays(delay, labels, segment.delay_ms)
        for each in get_args(Verdict):
            verdict.add_metric([*labels, each], segment.verdict == each)
        if segment.verified is not None:
            verified.add_metric(labels, segment.verified)
    yield from (packets, lost, dark, ratio, unverifiable, shared, shared_lost)
    yield from (delay, verdict, verified)

    found = GaugeMetricFamily(
        "vpm_inconsistencies", "Those in the window, up to 100.", labels=["from", "to", "kind"]
    )
    counts = Counter((each.from_hop, each.to_hop, each.kind) for each in findings.inconsistencies)
    for key, count in counts.items():
        found.add_metric([str(label) for label in key], count)
    sla = GaugeMetricFamily(
        "vpm_sla_state",
        "1 for a term's state in the window alone, not in its hour, day, week or month.",
        labels=["domain", "term", "state"],
    )
    for (domain, term), state in {(r.domain, r.term): r.state for r in findings.sla}.items():
        for each in TERM_STATES:
            sla.add_metric([domain, term, each], state == each)
    yield from (found, sla)


def round_metrics(
    window: Findings | None, *, partial_coverage: bool, judged_ns: int, failures: int
) -> Iterator[Metric]:
    yield CounterMetricFamily("vpm_collect_verify_errors", "Verifications that failed.", failures)
    yield GaugeMetricFamily(
        "vpm_collect_judged_timestamp_seconds", "The end of the last window.", judged_ns / 1e9
    )
    yield GaugeMetricFamily(
        "vpm_collect_partial_coverage",
        "1 if only part of the path was heard.",
        partial_coverage,
    )
    if window:
        yield from _findings_metrics(window)


def pull_metrics(pullers: Iterable[Puller]) -> Iterator[Metric]:
    up = GaugeMetricFamily("vpm_collect_up", "1 if the last pull worked.", labels=["hop", "domain"])
    batches = CounterMetricFamily("vpm_collect_batches", "Batches taken in.", labels=["hop"])
    errors = CounterMetricFamily("vpm_collect_errors", "Failed pulls.", labels=["hop", "reason"])
    for puller in pullers:
        hop = str(puller.hop_id)
        up.add_metric([hop, puller.domain], bool(puller.up))
        batches.add_metric([hop], puller.replica.batches)
        for reason in REASONS:
            errors.add_metric([hop, reason], puller.errors[reason])
    yield from (up, batches, errors)


def lag_metric(headers: Iterable[Header]) -> Metric:
    lag = GaugeMetricFamily(
        "vpm_collect_lag_seconds", "The age of the newest batch last judged.", labels=["hop"]
    )
    for header in headers:
        lag.add_metric([str(header.hop.hop_id)], (time.time_ns() - header.end_ns) / 1e9)
    return lag


def notice_metrics(domains: Iterable[str], notifier: Notifier) -> Iterator[Metric]:
    sent = CounterMetricFamily("vpm_notices_sent", "Notices delivered.", labels=["peer"])
    pending = GaugeMetricFamily("vpm_notices_pending", "Notices yet to deliver.", labels=["peer"])
    waiting = notifier.waiting()
    for domain in domains:
        sent.add_metric([domain], notifier.sent[domain])
        pending.add_metric([domain], waiting[domain])
    yield from (sent, pending)
