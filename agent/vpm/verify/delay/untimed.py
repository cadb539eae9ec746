"""The packets that the agents counted as having no delay evidence."""

from dataclasses import dataclass

import numpy as np

from vpm.protocol.facts import STEP_LAG_NS
from vpm.protocol.records import Array
from vpm.verify.columnar import Columnar, Groups, is_first, order_by
from vpm.verify.spans import SECOND


@dataclass(eq=False, repr=False)
class Untimed(Columnar):
    path: Array
    member: Array
    side: Array
    start: Array
    end: Array
    packets: Array


def step_of(times: Array) -> Array:
    """The second, as an agent's steps divide time."""
    return np.asarray((times + STEP_LAG_NS) // SECOND)


def either_side(untimed: Untimed) -> Untimed:
    """For each path and step, the row and the count of the side that timed fewer.

    Both sides give up the same packets first, so the larger count holds the smaller.
    """
    steps = step_of(untimed.start)
    order = order_by(untimed.path, steps, untimed.side)
    untimed, steps = untimed[order], steps[order]
    each = Groups(is_first(untimed.path, steps))
    counts = [each.sum(untimed.packets * (untimed.side == side)) for side in (0, 1)]
    found = untimed[each.starts]
    found.packets = np.maximum(*counts)
    return found[found.packets > 0]
