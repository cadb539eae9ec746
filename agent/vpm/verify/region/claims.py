"""The packets that a domain says were not transit, and that nobody else vouches for.

A domain could call whatever it drops its routers' own. The claim is believed where the neighbour's
router says that it sent those packets, or the verifier's topology has their destination inside.
"""

import numpy as np
from msgspec import Struct, field

from vpm.protocol.records import Array
from vpm.verify.columnar import Groups, Sums, is_first, order_by
from vpm.verify.contracts.slices import Slices
from vpm.verify.reasons import Reason
from vpm.verify.tally import COUNTED, Tally


class Unvouched(Struct, frozen=True):
    # On paths that carry transit traffic, or must by the declared prefixes.
    packets: int = 0
    # Those of them on paths that no neighbour's router used at all.
    strange: int = 0
    # All of them, whatever their path, as unverifiable ones, for SLA terms.
    slices: Slices = field(default_factory=dict)


class Claims:
    def __init__(self, tally: Tally, declared: bool) -> None:
        self._tally, self._declared = tally, declared
        # Rows of a path, a period, packets claimed, and packets vouched for.
        self._open = [np.empty((0, 4), "i8")]
        self._by_path = Sums(2)

    def add(self, paths: Array, times: Array, packets: Array, vouched: bool) -> None:
        columns = paths, times // self._tally.tick_ns, packets * (not vouched), packets * vouched
        self._open.append(np.column_stack(columns).astype("i8"))

    def settle(self, until: int, ends_here: Array) -> None:
        """`ends_here` is by path."""
        rows, tick_ns = np.concatenate(self._open), self._tally.tick_ns
        due = rows[:, 1] < until // tick_ns
        self._open, rows = [rows[~due]], rows[due]
        rows = rows[~ends_here[rows[:, 0]]]
        if not len(rows):
            return
        rows = rows[order_by(rows[:, 0], rows[:, 1])]
        each = Groups(is_first(rows[:, 0], rows[:, 1]))
        claimed, vouched = each.sum(rows[:, 2:]).T
        counted = np.zeros(len(each), COUNTED)
        counted["path"], starts = rows[each.starts, 0], rows[each.starts, 1] * tick_ns
        counted["since"] = counted["start"] = starts
        counted["end"], counted["reason"] = starts + tick_ns - 1, Reason.OWN_PREFIX.code
        counted["packets"] = (claimed - vouched).clip(0)
        self._tally.add(counted)
        self._by_path.add(counted["path"], np.column_stack([counted["packets"], vouched]))

    def unvouched(self, crosses: Array) -> Unvouched:
        """`crosses` is by path."""
        paths, table = self._by_path.table()
        packets, vouched = table[crosses[paths] | self._declared].T
        strange = int(packets[vouched == 0].sum())
        return Unvouched(int(packets.sum()), strange, self._tally.slicer.slices)
