"""What the parts that compare two HOPs share. Times are the first HOP's steady time."""

from dataclasses import dataclass, field

import numpy as np

from vpm.protocol.batch import Hop
from vpm.protocol.records import Array
from vpm.verify.findings import Kind
from vpm.verify.loss.judged import JUDGED
from vpm.verify.loss.slow import Slow
from vpm.verify.network.own_prefixes import touches
from vpm.verify.network.plan import Pair
from vpm.verify.network.routes import Routes
from vpm.verify.network.survey import Survey
from vpm.verify.options import Options
from vpm.verify.paths import Paths
from vpm.verify.reading.feed import Feed
from vpm.verify.seams import NO_FENCES, Fences
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, Spans
from vpm.verify.tally import Tally
from vpm.verify.verdicts.accusations import Accusations, Discards

# The most that a link's stated MaxDiff widens the bounds of its lag.
MAX_LINK_MARGIN_NS = LONGEST_DELAY_NS // 16
MAX_REORDERING_SPANS = 1024


@dataclass(eq=False, repr=False)
class Context:
    pair: Pair
    options: Options
    survey: Survey
    feeds: tuple[Feed, Feed]
    paths: Paths
    # By way: forward, then backward.
    tallies: tuple[Tally, Tally]
    accusations: Accusations
    # What the two HOPs' links discredit, each with what to add to a time to look it up there.
    discards: list[tuple[Discards, int]]
    routes: Routes | None
    fences: Fences = NO_FENCES
    # The least and most by which side 1 has seen a packet later than side 0.
    lowest: int = FOREVER
    highest: int = -FOREVER
    # The most that the delay of any one path has varied.
    spread: int = 0
    # By side, then by path: when that HOP gave up sampling.
    thinned: tuple[dict[int, Spans], dict[int, Spans]] = field(default_factory=lambda: ({}, {}))
    # When there were signs, on any path, of reordering by more than J.
    reordering: Spans = field(default_factory=lambda: Spans(MAX_REORDERING_SPANS))
    # For the join: whether more came out than went in on any path that crosses.
    gained: bool = False
    slow: Slow = field(default_factory=Slow)
    # This round's intervals.
    judged: Array = field(default_factory=lambda: np.empty(0, JUDGED))
    notes: dict[str, None] = field(default_factory=dict)

    def hop(self, side: int, time: int) -> Hop:
        feed = self.feeds[side]
        return feed.timeline.run_at(time + feed.offset).hop

    def is_transit(self, owners: Array) -> bool:
        """Whether none of these paths can start or end between the two HOPs."""
        pair, names = self.pair, [self.paths.names[owner] for owner in np.unique(owners).tolist()]
        declared = pair.prefixes is not None and not touches(names, pair.prefixes).any()
        return pair.closed or declared

    def reorder_window(self, time: int) -> int:
        return min(self.hop(side, time).reorder_window_ns for side in (0, 1))

    def seen_lags(self) -> tuple[int, int]:
        """The least and most by which side 1 was seen to be later than side 0."""
        if self.lowest <= self.highest:
            return self.lowest, self.highest
        return self.survey.lags or (-LONGEST_DELAY_NS, LONGEST_DELAY_NS)

    def lag_bounds(self, time: int) -> tuple[int, int]:
        """The same, with room to spare."""
        lowest, highest = self.seen_lags()
        margin = highest - lowest + self.reorder_window(time)
        if self.pair.kind == Kind.LINK:
            margin = max(margin, min(2 * self.hop(0, time).max_diff_ns, MAX_LINK_MARGIN_NS))
        return max(lowest - margin, min(lowest, -LONGEST_DELAY_NS)), min(
            highest + margin, max(highest, LONGEST_DELAY_NS)
        )
