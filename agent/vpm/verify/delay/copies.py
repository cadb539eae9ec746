"""Pairs the copies of a packet, which are listed with one id."""

import numpy as np

from vpm.protocol.facts import SHORT_LIMIT
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import Groups, is_first, order_by
from vpm.verify.delay.listed import REPEATED, Listed
from vpm.verify.loss.cuts.join import SAME_PACKET_NS

# Copies further apart than this are too often listed at one side alone.
CLUSTER_NS = 100_000_000


def partners(up: Listed, down: Listed) -> Array:
    """For each downstream entry the upstream one of the same packet, or a negative number.

    Where both sides list as many copies, close together, the nth is the nth: they are the same
    bytes, so no other order would mean anything.
    """
    if not (np.bitwise_or.reduce(up.flags) | np.bitwise_or.reduce(down.flags)) & REPEATED:
        return down.partner
    found = down.partner.copy()
    repeated = np.append(up.flags, np.zeros(2, "u4"))[found] | down.flags
    found[repeated & REPEATED != 0] = loops.AMBIGUOUS
    places = [np.flatnonzero(side.flags & REPEATED) for side in (up, down)]
    path, ids, time = (
        np.concatenate(
            [getattr(side, name)[at] for side, at in zip((up, down), places, strict=True)]
        )
        for name in ("path", "id", "time")
    )
    ids %= SHORT_LIMIT
    is_down = np.arange(len(path)) >= len(places[0])
    order = order_by(path, ids, is_down, time)
    each = Groups(is_first(path[order], ids[order]))
    at, time = np.concatenate(places)[order], time[order]
    copies = each.sum(is_down[order])
    fits = (copies > 1) & (2 * copies == np.diff(each.starts, append=len(at)))
    first, count = each.starts[fits], copies[fits]
    close = np.abs(time[first + count] - time[first]) <= SAME_PACKET_NS
    for start in first, first + count:
        close &= time[start + count - 1] - time[start] <= CLUSTER_NS
    fits[fits] = close
    paired = np.flatnonzero(fits[each.of] & is_down[order])
    found[at[paired]] = at[paired - copies[each.of[paired]]]
    return found
