"""The bytes that a path's receipts take, signed and framed as a peer receives them."""

from collections.abc import Iterator
from itertools import product
from tempfile import TemporaryDirectory

from vpm.lab import sim
from vpm.lab.evaluation.plan import PACKET_BYTES, RULES, USUAL_AGGREGATE, USUAL_RATE
from vpm.lab.evaluation.table import Row
from vpm.lab.evaluation.trial import LINK_NS, Trial
from vpm.protocol.batch import Source
from vpm.store import StoreWriter, open_source
from vpm.store.stream import encode_stream

PATH_DOMAINS = (5, 10)
# The paper's J, and the least that it says reordering needs.
USUAL_WINDOW_MS, SHORT_WINDOW_MS = 10, 1


def exported_bytes(source: Source) -> int:
    """The size of the file that `vpm export` would write."""
    with TemporaryDirectory(prefix="vpm-") as directory:
        with StoreWriter(directory) as writer:
            writer.extend(source.batches())
        records = (record for record, _ in open_source(directory).records())
        return sum(map(len, encode_stream(records)))


def cost(trial: Trial) -> Iterator[Row]:
    """Every HOP of a loss-free path of ten domains. The first eight HOPs make a path of five."""
    rates = [rate for rate in trial.plan.sample_rates if rate <= USUAL_RATE]
    tunings = [
        *product(RULES, rates, trial.plan.aggregate_sizes, [USUAL_WINDOW_MS]),
        *product(RULES, rates, [USUAL_AGGREGATE], [SHORT_WINDOW_MS]),
    ]
    names = [f"AS{64496 + number}" for number in range(max(PATH_DOMAINS))]
    chains = [
        sim.chain(
            names,
            markers=rule,
            sample_rate=rate,
            aggregate_size=size,
            reorder_window_ns=window_ms * sim.MS,
        )
        for rule, rate, size, window_ms in tunings
    ]
    sizes = []
    for place, hops in enumerate(zip(*chains, strict=True)):
        stream = trial.entered.shift(place * LINK_NS)
        sizes.append([exported_bytes(trial.observe(stream, hop)) for hop in hops])
    packets = len(trial.entered)
    for (rule, rate, size, window_ms), by_hop in zip(
        tunings, zip(*sizes, strict=True), strict=True
    ):
        traffic_bytes = packets * PACKET_BYTES
        yield {
            "rule": rule,
            "sample_rate": rate,
            "aggregate_size": size,
            "reorder_window_ms": window_ms,
            "hop_bytes_per_packet": sum(by_hop) / len(by_hop) / packets,
            "share_one_domain": sum(by_hop[1:3]) / traffic_bytes,
            **{
                f"share_{domains}_domains": sum(by_hop[: 2 * domains - 2]) / traffic_bytes
                for domains in PATH_DOMAINS
            },
        }
