"""Says of each group of cells whether its difference is loss, and if not, why."""

from collections.abc import Iterator

import numpy as np

from vpm.protocol.facts import SKETCH_BUCKETS
from vpm.protocol.records import Array
from vpm.verify.columnar import distinct, is_first, joined
from vpm.verify.findings import Kind
from vpm.verify.loss.ticks.blindness import first_reason
from vpm.verify.loss.ticks.cells import OVERTAKEN, Cells
from vpm.verify.network.own_prefixes import touches
from vpm.verify.network.plan import Region
from vpm.verify.paths import OVERFLOW_PATH, Paths
from vpm.verify.reasons import Reason
from vpm.verify.spans import FOREVER, LONGEST_DELAY_NS, SECOND, Spans

# For this long around a surplus, a path's differences are not loss alone.
SURPLUS_REACH_NS = 3600 * SECOND
# Fewer changed packets than this may be a router's own, with as many lost by chance.
SURELY_ALTERED = 8
# Where this many paths lose packets while their replies gain, any path may use the unnamed HOP.
SURELY_UNNAMED = 3

_MEMORY = np.dtype(
    [
        ("surplus_ns", "i8"),
        # Whether a surplus came with unequal counts, and what entered less what left in all.
        ("uneven", "?"),
        ("deficit", "i8"),
        ("starts_here", "?"),
        ("ends_here", "?"),
        # When more of the replies to it came out than had gone in.
        ("strange_replies_ns", "i8"),
    ]
)


class Judge:
    def __init__(self, region: Region, paths: Paths, unmarked: bool, bypassed: Spans) -> None:
        """`unmarked` says that the receipts do not give the packets' directions."""
        self._region, self._paths, self._unmarked = region, paths, unmarked
        self._bypassed = bypassed
        # What is known of each path.
        self.memory = np.zeros(0, _MEMORY)
        # By path: the sum of its sketches, in which slow packets cancel.
        self._sketches = np.zeros((0, SKETCH_BUCKETS), "u2")
        self._unnamed_ns = -FOREVER
        self._open = ~sum(1 << region.members.index(hop) for hop in region.closed)

    def closed(self, cells: Cells) -> Array:
        """Whether all that entered in each cell must leave, though its path never did."""
        by_prefixes = ~self.own(cells.path) & (self._region.prefixes is not None)
        return np.asarray(by_prefixes | self.to_inner_hop(cells))

    def own(self, owners: Array) -> Array:
        """Whether the domain's prefixes excuse each path from crossing. Without marks, what starts
        inside seems to enter where it leaves."""
        known = self.memory.take(owners)
        return np.asarray(known["ends_here"] | (known["starts_here"] & self._unmarked))

    def gains(self, path: int) -> bool:
        """Whether strange packets may be gains beside losses, or slow ones. Changed ones also look
        like that in single periods, since no list can follow them. Only they leave the total even
        and its packets different."""
        known = self.memory[path]
        if self._paths.signs["duplicates"][path] or not known["uneven"]:
            return bool(self._paths.signs["duplicates"][path])
        buckets = self._sketches[path].view("i2").astype("i8")
        changed = max(buckets.clip(0).sum(), SKETCH_BUCKETS * buckets.var(ddof=1) / 2)
        return bool(known["deficit"] or changed < SURELY_ALTERED)

    def to_inner_hop(self, cells: Cells) -> Array:
        return np.asarray((cells.entrances != 0) & (cells.entrances & self._open == 0))

    def reasons(self, groups: Cells, discarded: Array) -> Array:
        """The code of why each group cannot be compared, or 0."""
        self._grow()
        overflow = np.isin(groups.path, np.array(self._paths.find(OVERFLOW_PATH), "i8"))
        declared = np.where(discarded, Reason.DISCARDED.code, groups.reason * ~groups.clean)
        declared[overflow] = Reason.OVERFLOW.code
        differs = ~groups.clean & (declared == 0)
        rules = self._on_link if self._region.kind == Kind.LINK else self._in_domain
        declared[differs] = first_reason(int(differs.sum()), rules(groups[differs]))
        return np.asarray(declared)

    def _on_link(self, cells: Cells) -> Iterator[tuple[int, Array]]:
        lost = cells.lost
        yield Reason.OTHER_EXIT.code, _for_others(cells) | self._region.unheard
        yield Reason.ALTERED.code, lost == 0
        yield Reason.INCONSISTENT.code, (lost < 0) | (cells.flags & OVERTAKEN != 0)

    def _in_domain(self, cells: Cells) -> Iterator[tuple[int, Array]]:
        signs, known = self._paths.signs.take(cells.path), self.memory.take(cells.path)
        surplus = cells.surplus
        # A path that turns back at its entrance shows as a surplus on its other way.
        np.maximum.at(self.memory["surplus_ns"], signs["family"][surplus], cells.end[surplus])
        self.memory["uneven"][cells.path[surplus & (cells.lost != 0)]] = True
        np.add.at(self.memory["deficit"], cells.path, cells.lost)
        np.add.at(self._sketches, cells.path, cells.sketch)
        last_surplus = self.memory["surplus_ns"][signs["family"]]
        tainted = signs["duplicates"] | (cells.start - SURPLUS_REACH_NS < last_surplus) | surplus

        yield Reason.OTHER_EXIT.code, self._region.unheard & ~self.to_inner_hop(cells)
        if self._bypassed:
            # A cell of corrections alone has no times.
            then = self._bypassed.overlap(
                cells.start, cells.end.clip(0, FOREVER // 2) + LONGEST_DELAY_NS
            )
            then |= cells.start > cells.end
            yield Reason.BYPASS.code, then & ~self.to_inner_hop(cells)
        if self._region.inside:
            yield Reason.OTHER_EXIT.code, _for_others(cells)
        yield Reason.TWO_WAY.code, signs["two_way"] | self._maybe_two_way(cells.path)
        yield Reason.OWN_PREFIX.code, known["ends_here"] | (known["starts_here"] & tainted)
        yield Reason.ALTERED.code, cells.lost == 0
        yield Reason.SURPLUS.code, tainted
        if self._region.unlisted:
            yield (
                Reason.OTHER_EXIT.code,
                self._answered_elsewhere(cells) & ~self.to_inner_hop(cells),
            )

    def _answered_elsewhere(self, cells: Cells) -> Array:
        """A HOP that nobody named shows by what enters there, and what answers that may leave."""
        gains, replies_ns = cells[cells.lost < 0], self.memory["strange_replies_ns"]
        last = np.roll(is_first(gains.path), -1)
        for owner, end in zip(gains.path[last].tolist(), gains.end[last].tolist(), strict=True):
            mirrors = self._paths.mirrors(owner)
            replies_ns[mirrors] = np.maximum(replies_ns[mirrors], end)
        since = cells.start - SURPLUS_REACH_NS
        answered = since < replies_ns[cells.path]
        # A few gains, or sampled duplicates, need no other entrance.
        many = gains[(gains.lost <= -SURELY_ALTERED) & (gains.entered > 0)]
        many = many[~self._paths.signs["duplicates"][many.path]]
        mirrors = [each for owner in set(many.path.tolist()) for each in self._paths.mirrors(owner)]
        sure = cells[np.isin(cells.path, np.array(mirrors, "i8")) & (cells.lost >= SURELY_ALTERED)]
        if len(distinct(sure.path)) >= SURELY_UNNAMED:
            self._unnamed_ns = max(self._unnamed_ns, int(sure.end.max()))
        return np.asarray(answered | (since < self._unnamed_ns))

    def _maybe_two_way(self, owners: Array) -> Array:
        """A path from a prefix to itself, with no sample to show that it goes one way only."""
        signs = self._paths.signs.take(owners)
        unsampled = self._unmarked & (signs["lowest"] > signs["highest"])
        for place in np.flatnonzero(unsampled).tolist():
            key = self._paths.states[owners[place]].key
            unsampled[place] = key.src == key.dst
        return np.asarray(unsampled)

    def _grow(self) -> None:
        new = np.zeros(len(self._paths) - len(self.memory), _MEMORY)
        new["surplus_ns"] = new["strange_replies_ns"] = -FOREVER
        if self._region.prefixes:
            names = self._paths.names[len(self.memory) :]
            new["starts_here"], new["ends_here"] = touches(names, self._region.prefixes)
        self.memory = joined([self.memory, new])
        if len(new):
            self._sketches = np.pad(self._sketches, ((0, len(new)), (0, 0)))


def _for_others(cells: Cells) -> Array:
    """Whether what is missing may be the frames that a HOP says were for another host."""
    return np.asarray((cells.lost > 0) & (cells.lost <= cells.foreign))
