"""Difference Aggregator ++: a count and a mean time for each run of packets between two cuts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpm.lab.baselines.scheme import MAX_DIFF_NS, Outcome, Views
from vpm.lab.sim import MS, Stream
from vpm.protocol.records import Array

# The paper's aggregate receipt, and a time.
_RECEIPT_BYTES = 22 + 8


class Join(NamedTuple):
    """One entry for each run of packets between cuts that both HOPs reported."""

    entered: Array
    lost: Array
    # The summed times out, less the summed times in. It means nothing where a packet was lost.
    delay_sum_ns: Array


@dataclass(frozen=True)
class DifferenceAggregator:
    # Small, since only aggregates without loss give a delay.
    aggregate_size: int = 1000
    name = "Difference Aggregator ++"

    def judge(self, views: Views) -> Outcome:
        links = self.join(views.before, views.ingress), self.join(views.egress, views.after)
        domain = self.join(views.ingress, views.egress)
        whole = domain.lost == 0
        packets = int(domain.entered[whole].sum())
        return Outcome(
            loss=float(domain.lost.sum() / domain.entered.sum()),
            mean_ms=float(domain.delay_sum_ns[whole].sum() / packets / MS) if packets else None,
            distribution=None,
            alarm=any(
                link.lost.any() or (link.delay_sum_ns > link.entered * MAX_DIFF_NS).any()
                for link in links
            ),
            receipt_bytes=(len(self._cuts(views.ingress)) + 1) * _RECEIPT_BYTES,
        )

    def favour(self, entered: Stream, left: Stream, *, collude: bool) -> None:
        return None

    def join(self, entered: Stream, left: Stream) -> Join:
        cuts_in, cuts_out = self._cuts(entered), self._cuts(left)
        _, shared_in, shared_out = np.intersect1d(
            entered.digest[cuts_in], left.digest[cuts_out], assume_unique=True, return_indices=True
        )
        order = np.argsort(cuts_in[shared_in])
        origin_ns = int(entered.time_ns[0])
        counts_in, sums_in = _totals(entered, cuts_in[shared_in][order], origin_ns)
        counts_out, sums_out = _totals(left, cuts_out[shared_out][order], origin_ns)
        return Join(counts_in, counts_in - counts_out, sums_out - sums_in)

    def _cuts(self, stream: Stream) -> Array:
        """A cut whose digest repeats is passed over, since it cannot be told from its copies."""
        places = np.flatnonzero(stream.digest >> 32 >= 2**32 * (1 - 1 / self.aggregate_size))
        _, first, copies = np.unique(stream.digest[places], return_index=True, return_counts=True)
        cuts: Array = places[first[copies == 1]]
        return cuts


def _totals(stream: Stream, cuts: Array, origin_ns: int) -> tuple[Array, Array]:
    edges = np.concatenate([[0], cuts, [len(stream)]])
    sums_ns = np.concatenate([[0], np.cumsum(stream.time_ns - origin_ns)])
    return np.diff(edges), np.diff(sums_ns[edges])
