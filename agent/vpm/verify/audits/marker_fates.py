"""What two HOPs' lists show about single markers."""

import numpy as np

from vpm.protocol.facts import LANES, WINDOW_CLOSES_NS, WINDOW_OPENS_NS
from vpm.protocol.records import Array
from vpm.verify.audits import chance
from vpm.verify.delay.listed import MARKER, REPEATED, Listed, Stretch
from vpm.verify.delay.matching import in_path_order
from vpm.verify.pair.context import Context
from vpm.verify.paths import opposite
from vpm.verify.spans import LONGEST_DELAY_NS, SECOND

# How far outside the delays of its path's samples a marker may be, and still be on time.
ON_TIME_NS = SECOND // 20


def passed_over(context: Context, stretch: Stretch, side: int, absent: Array) -> Array:
    """Of one side's markers that the other does not list, those that it cannot have seen on time.

    Under the window rule a marker is listed only if it chose a sample, so absence alone shows
    nothing. But a sample whose window held that marker would not have taken a lower one.
    """
    own, other = stretch.sides[side], stretch.sides[opposite(side)]
    if own.hop.markers == "threshold":
        owners = own.path[absent]
        kept = np.ones(len(absent), bool)
        for index in context.thinned[opposite(side)].keys() & set(owners.tolist()):
            mine = owners == index
            kept[mine] = ~context.thinned[opposite(side)][index].covers(
                own.time[absent[mine]], LONGEST_DELAY_NS
            )
        return np.asarray(absent[kept])
    samples = np.flatnonzero((other.flags & MARKER == 0) & (other.marker >= 0))
    if not len(samples) or not len(absent):
        return absent[:0]
    owners, ids = own.path[absent], own.id[absent]
    low, high = (context.paths.signs[name][owners] for name in ("lowest", "highest"))
    known = low <= high
    absent, owners, ids, low, high = (each[known] for each in (absent, owners, ids, low, high))
    low, high = (-high, -low) if side else (low, high)
    soonest, latest = own.time[absent] + low - ON_TIME_NS, own.time[absent] + high + ON_TIME_NS
    lanes, own_lanes = (other.id[samples] % LANES).astype("u1"), ids % LANES
    order = np.argsort(lanes, kind="stable")
    samples, lanes = samples[order], lanes[order]
    # By lane, then path, then time: the last sample whose window opens before the marker is due.
    paths = len(context.paths)
    groups = lanes.astype("i8") * paths + other.path[samples]
    own_groups = own_lanes.astype("i8") * paths + owners
    keys = in_path_order(
        np.concatenate([groups, own_groups]),
        np.concatenate([other.time[samples], soonest - WINDOW_OPENS_NS]),
    )
    place = np.maximum(np.searchsorted(keys[: len(samples)], keys[len(samples) :]) - 1, 0)
    witness = samples[place]
    seen_ns, taken = other.time[witness], other.id[other.marker[witness]]
    held = (seen_ns + WINDOW_OPENS_NS < soonest) & (seen_ns + WINDOW_CLOSES_NS >= latest)
    lower = (taken < ids) | (taken % LANES != own_lanes)
    return np.asarray(absent[(groups[place] == own_groups) & held & lower])


def held_back(up: Listed, down: Listed, markers: Array) -> tuple[Array, Array]:
    """The last marker before each common sample, and whether that sample overtook it by far."""
    markers = markers[(up.twin[markers] >= 0) & (up.flags[markers] & REPEATED == 0)]
    samples = np.flatnonzero((up.partner >= 0) & (up.flags & (MARKER | REPEATED) == 0))
    if not len(samples):
        return markers[:0], np.zeros(0, bool)
    place = np.searchsorted(samples, markers)
    last = np.append(place[1:] != place[:-1], True)[: len(place)] & (place < len(samples))
    markers, following = markers[last], samples[place[last]]
    near = up.path[following] == up.path[markers]
    near &= up.time[following] - up.time[markers] < ON_TIME_NS
    markers, following = markers[near], following[near]
    late = down.time[up.twin[markers]] > down.time[up.partner[following]] + ON_TIME_NS
    if late.any():
        once = chance.distinct(up.id[markers], np.arange(len(markers)))
        markers, late = markers[once], late[once]
    return markers, late
