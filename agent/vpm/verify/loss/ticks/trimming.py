"""Takes out the packets that one side may have missed because it began later or stopped sooner.

Everything here is put as if at the start of an observation. At the end, time runs backwards.
"""

from dataclasses import dataclass

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, Groups, among, is_first, order_by
from vpm.verify.spans import FOREVER


@dataclass(eq=False, repr=False)
class Outermost(Columnar):
    """The packets of heads, or of tails. Each list holds all of its path's up to `until`."""

    path: Array
    member: Array
    side: Array
    id: Array
    time: Array
    until: Array
    apart: Array


@dataclass(eq=False, repr=False)
class Begun(Columnar):
    """When each HOP first counted each path."""

    path: Array
    member: Array
    side: Array
    time: Array


def _in_packet_order(listed: Outermost, ways: Array) -> tuple[Outermost, Array, Groups]:
    if listed.apart.any():
        keys = listed.path, listed.side, listed.id
        listed = listed[~among(keys, [key[listed.apart] for key in keys])]
    down = listed.side != ways[listed.path]
    order = order_by(listed.path, listed.id, down, listed.time)
    listed = listed[order]
    return listed, down[order], Groups(is_first(listed.path, listed.id))


def lags_in(listed: Outermost, ways: Array) -> Array:
    """Of the packets that each side lists once."""
    listed, down, packets = _in_packet_order(listed, ways)
    once = packets.starts[(packets.sum(down) == 1) & (packets.sum(~down) == 1)]
    return np.asarray(listed.time[once + 1] - listed.time[once])


def _known_until(listed: Outermost, begun: Begun, ways: Array) -> Array:
    """By path, then upstream and downstream: the time up to which all its packets are listed."""
    known = np.full((len(ways), 2), FOREVER)
    keys = begun.path, begun.member, begun.side, begun.time
    unlisted = begun[~among(keys, (listed.path, listed.member, listed.side, listed.time))]
    for rows, until in (listed, listed.until), (unlisted, unlisted.time - 1):
        np.minimum.at(known, (rows.path, (rows.side != ways[rows.path]).astype("i8")), until)
    return known


def strays(
    listed: Outermost, begun: Begun, ways: Array, safe_from: tuple[int, int], lags: tuple[int, int]
) -> tuple[Outermost, Array]:
    """The packets to take out, and for each path whether that leaves none in doubt.

    `safe_from` has, for upstream and for downstream, the time from which the other side has surely
    seen a packet if it was not lost. `lags` bounds how much later downstream sees one.
    """
    known = _known_until(listed[~listed.apart], begun, ways)
    settled = (known[:, 0] >= safe_from[0]) & (known[:, 1] >= safe_from[1])
    listed, down, packets = _in_packet_order(listed, ways)
    in_doubt = listed.time < np.where(down, safe_from[1], safe_from[0])
    ups, downs = packets.sum(~down), packets.sum(down)
    lag = listed.time[np.minimum(packets.starts + 1, len(listed) - 1)] - listed.time[packets.starts]
    paired = (ups == 1) & (downs == 1) & (lag >= lags[0]) & (lag <= lags[1])
    # Absent from the other list is not yet absent from the other side, if that list ends too soon.
    due = listed.time + np.where(down, -lags[0], lags[1])
    beyond = due > known[listed.path, (~down).astype("i8")]
    unsure = packets.max(in_doubt) & packets.max(beyond)
    # A pair may be two copies: one that the other side missed, and one past the end of a list.
    first, second = packets.starts[paired], packets.starts[paired] + 1
    unsure[paired] = in_doubt[first] & beyond[second] | in_doubt[second] & beyond[first]
    settled[listed.path[packets.starts[unsure]]] = False

    rank = np.arange(len(listed)) - packets.starts[packets.of] - np.where(down, ups[packets.of], 0)
    spare = np.where(down, -1, 1) * (ups - downs)[packets.of]
    return listed[in_doubt & (rank < spare) & settled[listed.path]], settled
