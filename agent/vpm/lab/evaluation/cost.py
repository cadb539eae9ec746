"""The bytes that a path's receipts take, signed and framed as a peer receives them."""

from collections.abc import Iterator
from itertools import product
from tempfile import TemporaryDirectory

from vpm.lab.evaluation.plan import LOW_RATE, PACKET_BYTES, RULES, USUAL_AGGREGATE, USUAL_RATE
from vpm.lab.evaluation.table import Row
from vpm.lab.evaluation.trial import Trial, hop
from vpm.lab.sim import MS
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
    """Without loss every HOP writes the same receipts, so one stands for each of a path's."""
    rates = [rate for rate in trial.plan.sample_rates if rate <= USUAL_RATE]
    for rule, rate, size, window_ms in (
        *product(RULES, rates, trial.plan.aggregate_sizes, [USUAL_WINDOW_MS]),
        *product(RULES, [LOW_RATE, USUAL_RATE], [USUAL_AGGREGATE], [SHORT_WINDOW_MS]),
    ):
        tuned = hop(
            4, markers=rule, sample_rate=rate, aggregate_size=size, reorder_window_ns=window_ms * MS
        )
        per_packet = exported_bytes(trial.observe(trial.entered, tuned)) / len(trial.entered)
        yield {
            "rule": rule,
            "sample_rate": rate,
            "aggregate_size": size,
            "reorder_window_ms": window_ms,
            "hop_bytes_per_packet": per_packet,
            "share_one_domain": 2 * per_packet / PACKET_BYTES,
            **{
                f"share_{domains}_domains": (2 * domains - 2) * per_packet / PACKET_BYTES
                for domains in PATH_DOMAINS
            },
        }
