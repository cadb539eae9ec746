"""Finds the packets that only one HOP could have seen, where an observation begins or ends."""

import numpy as np

from vpm.protocol.records import Array


def strays(a: Array, b: Array) -> tuple[Array, Array] | None:
    """Takes two HOPs' short ids of a path, from its edge inward. Gives each HOP's ids that the
    other lacks and may have missed, or None if the two lists cannot be lined up."""
    (a_ids, a_places, a_copies), (b_ids, b_places, b_copies) = (
        np.unique(ids, return_index=True, return_counts=True) for ids in (a, b)
    )
    common, in_a, in_b = np.intersect1d(a_ids, b_ids, assume_unique=True, return_indices=True)
    single = (a_copies[in_a] == 1) & (b_copies[in_b] == 1)
    if not single.any():
        return None
    at_a, at_b = a_places[in_a[single]], b_places[in_b[single]]
    order = np.argsort(at_a)
    # A packet that overtook others may have passed before the other HOP began to look.
    overtaken = int((np.maximum.accumulate(at_b[order]) - at_b[order]).max())
    zones = a[: at_a.min() + 2 * overtaken], b[: at_b.min() + 2 * overtaken]
    if len(zones[0]) == len(a) or len(zones[1]) == len(b):
        return None
    uneven = common[a_copies[in_a] != b_copies[in_b]]
    if any(np.isin(zone, uneven).any() for zone in zones):
        return None
    return zones[0][~np.isin(zones[0], common)], zones[1][~np.isin(zones[1], common)]
