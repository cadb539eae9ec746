"""Whether a path crosses between two HOPs whose captures do not mark directions, and which way."""

from collections.abc import Callable, Iterator

import numpy as np

from vpm.protocol.columns import SAMPLE
from vpm.protocol.facts import TAG_LIMIT
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.loss.cuts.join import SAME_PACKET_NS
from vpm.verify.loss.ticks.cells import Rows
from vpm.verify.pair.context import Context
from vpm.verify.paths import BACKWARD, FORWARD
from vpm.verify.region.intake import Leaves


def ends_of(leaves: Leaves) -> Iterator[Array]:
    """As SAMPLEs: the aggregates' first packets, and then their last."""
    aggregates = leaves.chunk.columns.aggregates
    for name, chosen in ("first", aggregates), ("last", aggregates[aggregates["packets"] > 1]):
        ends = np.zeros(len(chosen), SAMPLE)
        ends["id"], ends["time_ns"] = chosen[name], chosen[f"{name}_ns"]
        ends["leaf"] = leaves.path[chosen["leaf"]]
        yield ends[ends["id"] >= TAG_LIMIT]


class Ways:
    """Samples tell the way of most paths. The first and last packets of aggregates tell more."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ends = [np.empty(0, SAMPLE)], [np.empty(0, SAMPLE)]

    def add(self, member: int, ends: Array) -> None:
        self._ends[member].append(ends)

    def settle(self, held: Callable[[], Rows]) -> Array:
        """By path. One that only one HOP has seen has its way for now."""
        context, survey = self._context, self._context.survey
        ways = context.paths.signs["way"][: len(context.paths)]
        a, b = (np.concatenate(parts) for parts in self._ends)
        for parts in self._ends:
            del parts[1:]
        partner, _ = loops.match_samples(a, b, SAME_PACKET_NS)
        a, b = a[partner >= 0], b[partner[partner >= 0]]
        context.paths.signs["crosses"][a["leaf"]] = True
        if survey.turning_point is None:
            ways[ways < 0] = survey.all_backward
            return ways.astype("i8")
        backward = b["time_ns"] - a["time_ns"] < survey.turning_point
        votes = np.bincount(a["leaf"], np.where(backward, 1, -1), len(ways))
        told = (ways < 0) & (votes != 0)
        ways[told] = np.where(votes[told] > 0, BACKWARD, FORWARD)

        rows = held()
        counts = [
            np.bincount(rows.path, rows.packets * (rows.side == side), len(ways)) for side in (0, 1)
        ]
        guess = (counts[1] > counts[0]) & (survey.two_way or not context.pair.ordered)
        at_both = (ways < 0) & (counts[0] > 0) & (counts[1] > 0)
        ways[at_both] = guess[at_both]
        return np.where(ways < 0, guess, ways).astype("i8")
