"""The agent's status as Prometheus metrics. Every label has a small, fixed set of values."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vpm.services.agent.status import HopStatus, Status
from vpm.services.counting.figures import figure_metrics


class _Series(NamedTuple):
    # A name that ends in _total is a counter's.
    name: str
    meaning: str
    # With a label, this gives one figure for each of its values.
    read: Callable[[HopStatus], float | Mapping[str, float]]
    label: str | None = None


# fmt: off
_SERIES = (
    _Series("packets_total", "IP packets counted.", lambda hop: hop.packets, "direction"),
    _Series("apart_packets_total", "Those of the IP packets that do not cross the border.",
            lambda hop: hop.apart_packets, "kind"),
    _Series("unmeasured_packets_total", "Frames that belong to no path.",
            lambda hop: hop.unmeasured_packets, "reason"),
    _Series("records_dropped_total", "Packets that were counted but left no record.",
            lambda hop: hop.records_dropped),
    _Series("late_records_total", "Records that came after their second was closed.",
            lambda hop: hop.late_records),
    _Series("overflow_packets_total", "Packets counted together because their path found no room.",
            lambda hop: hop.overflow_packets),
    _Series("thinned_seconds_total", "Seconds of one path in which sampling was given up.",
            lambda hop: hop.thinned_seconds),
    _Series("kernel_events_total", "Rare events on the kernel side.",
            lambda hop: hop.kernel_events, "event"),
    _Series("paths", "Paths held now, in both directions.", lambda hop: hop.paths),
    _Series("samples_total", "Samples taken.", lambda hop: hop.samples),
    _Series("aggregates_total", "Aggregates closed.", lambda hop: hop.aggregates),
    _Series("clock_steps_total", "Jumps of the wall clock.", lambda hop: hop.clock_steps),
    _Series("lag_seconds", "Time since the last instant up to which all packets were read.",
            lambda hop: hop.lag_s),
    _Series("attached", "1 while the programs are on the interface and it is up.",
            lambda hop: hop.attached and hop.link_up),
    _Series("attach_mode", "1 for the way that ingress is observed.",
            lambda hop: {mode: hop.mode == mode for mode in ("xdp", "tap")}, "mode"),
    _Series("attach_fallback", "1 if XDP was refused, or another program holds it.",
            lambda hop: hop.fallback is not None),
    _Series("egress_before_queue", "1 if a queue lies after the place where egress is observed.",
            lambda hop: hop.egress_before_queue),
    _Series("mirror_suspected", "1 while nearly all frames are for other hosts.",
            lambda hop: hop.mirror_suspected),
    _Series("batches_total", "Signed batches stored.", lambda hop: hop.store.batches),
    _Series("batches_dropped_total", "Batches lost to a failing or stalled store.",
            lambda hop: hop.store.batches_dropped),
    _Series("receipt_bytes_total", "Signed bytes stored.", lambda hop: hop.store.written_bytes),
    _Series("gaps_total", "Gaps recorded in stored batches.", lambda hop: hop.store.gaps),
    _Series("store_errors_total", "Writes that failed.", lambda hop: hop.store.errors),
    _Series("store_failing", "1 from a failed or stalled write until one succeeds.",
            lambda hop: hop.store.failure is not None),
    _Series("store_size_bytes", "Space that stored batches take.",
            lambda hop: hop.store.size_bytes),
    _Series("store_last_write_timestamp_seconds", "When a batch was last stored; 0 at first.",
            lambda hop: hop.store.last_write_ns / 1e9),
)
# fmt: on


def _family(name: str, meaning: str, labels: list[str]) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"vpm_{name}", meaning, labels=labels)


class _Snapshot(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        several = len(status.hops) > 1
        for name, meaning, read, label in _SERIES:
            family = _family(name, meaning, ["hop"] * several + ([label] if label else []))
            for hop in status.hops:
                labels, figures = [str(hop.hop)] * several, read(hop)
                if isinstance(figures, Mapping):
                    for value, figure in figures.items():
                        family.add_metric([*labels, value], figure)
                else:
                    family.add_metric(labels, figures)
            yield family
        info = _family("hop_info", "Always 1.", ["hop", "name", "iface"])
        for hop in status.hops:
            info.add_metric([str(hop.hop), hop.name or hop.iface, hop.iface], 1)
        yield info
        reloads = _family("table_reloads_total", "Reloads asked for by SIGHUP.", ["result"])
        for result, count in status.table_reloads.items():
            reloads.add_metric([result], count)
        yield reloads
        build = _family("build_info", "Always 1.", ["version"])
        build.add_metric([status.version], 1)
        yield build
        if verifier := status.verifier:
            yield from figure_metrics(verifier)
            yield GaugeMetricFamily(
                "vpm_verifier_failing",
                "1 from the end of the verifying process until another answers.",
                verifier.failure is not None,
            )
            yield CounterMetricFamily(
                "vpm_verifier_restarts", "Times that it was started again.", verifier.restarts
            )


def render(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
