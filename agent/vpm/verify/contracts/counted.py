"""Bounds on loss and availability, whatever became of the packets that were not compared."""

import numpy as np
from msgspec import Struct

from vpm.protocol.records import Array
from vpm.verify.columnar import Sums
from vpm.verify.contracts.slices import AT_EDGES, LOST, MAYBE, MAYBE_LOST, PACKETS, UNVERIFIABLE
from vpm.verify.spans import Spans

# Agents never start and stop together. Up to this share of the packets may be set aside for that.
MAX_EDGE_SHARE = 0.02


def excused(counts: Array) -> float:
    return float(min(counts[AT_EDGES], MAX_EDGE_SHARE * counts[PACKETS]))


def unseen_share(counts: Array, blind: float) -> float:
    """`blind` is the share of the time in which a HOP was not observing."""
    unverifiable = counts[UNVERIFIABLE] - excused(counts)
    return max(blind, float(unverifiable / max(1, counts[PACKETS] + unverifiable)))


def loss_bounds(counts: Array, unseen: float) -> tuple[float, float]:
    packets, lost, maybe, maybe_lost = counts[[PACKETS, LOST, MAYBE, MAYBE_LOST]].tolist()
    low = lost / max(1, packets + maybe - maybe_lost)
    high = (lost + maybe_lost) / max(1, packets + maybe_lost)
    return low * (1 - unseen), high * (1 - unseen) + unseen


class Intervals(Struct, frozen=True):
    """How many had traffic and are known to be up or down, and how many others may be either."""

    up: int
    down: int
    maybe_up: int
    maybe_down: int

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            self.up / max(1, self.up + self.down + self.maybe_down),
            (self.up + self.maybe_up) / max(1, self.up + self.maybe_up + self.down),
        )


def intervals(
    steps: Sums, interval_ns: int, down_loss: float, blind: Spans, excuse_edges: bool
) -> Intervals:
    """Takes `steps` for its own. An interval in which a HOP was blind may have been anything."""
    starts, ends = np.array(blind.starts, "i8"), np.array(blind.ends, "i8")
    opens, closes = starts // interval_ns, (ends - 1) // interval_ns + 1
    steps.add(np.concatenate([opens, closes]), np.zeros((2 * len(opens), 6), "i8"))
    numbers, changes = steps.table()
    numbers, lengths, counts = numbers[:-1], np.diff(numbers), np.cumsum(changes, axis=0)[:-1]
    dark = np.searchsorted(opens, numbers, "right") > np.searchsorted(closes, numbers, "right")
    packets, lost = counts[:, PACKETS], counts[:, LOST]
    unverifiable = counts[:, UNVERIFIABLE] - counts[:, AT_EDGES] * excuse_edges
    worst = counts[:, MAYBE_LOST] + unverifiable
    best = counts[:, MAYBE] - counts[:, MAYBE_LOST] + unverifiable
    may_be_down = dark | ((lost + worst) / np.maximum(1, packets + worst) >= down_loss)
    may_be_up = (packets + best > 0) & (lost / np.maximum(1, packets + best) < down_loss) | dark
    up, down = (packets > 0) & ~may_be_down, (packets > 0) & ~may_be_up
    kinds = up, down, may_be_up & ~up, may_be_down & ~down
    return Intervals(*(int(lengths[kind].sum()) for kind in kinds))
