"""How much traffic each pair's common samples stand for, where paths are split among HOPs.

Each HOP picks a marker among the packets that it sees, so two pick the same one with the chance
that it is among those that both see: their common packets over the packets of either. A small
pair therefore has fewer common samples than its share. Paths whose flows take turns are not
affected, and how far that is so is fitted to the number of samples in all.
"""

import numpy as np

from vpm.protocol.records import Array

_ROUNDS, _HALVINGS = 12, 16
_LEAST_CHANCE = 1e-3


def odds(common: Array, entered: Array, left: Array) -> Array:
    """`common` has a row for each entrance and a column for each exit, and the other two what each
    of those drew. All are in packets. Gives the packets that each common one stands for."""
    entered, left = entered * (common.sum(1) > 0), left * (common.sum(0) > 0)
    entered = entered * left.sum() / max(entered.sum(), 1)
    traffic = common
    for _ in range(_ROUNDS):
        for axis, wanted in (1, entered[:, None]), (0, left[None, :]):
            traffic = traffic * wanted / np.maximum(traffic.sum(axis, keepdims=True), 1e-9)
        fitted = traffic
        either = np.maximum(entered[:, None] + left[None, :] - traffic, 1e-9)
        apart = 1 - np.clip(traffic / either, _LEAST_CHANCE, 1)
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            mixing = (low + high) / 2
            too_few = (common / (1 - mixing * apart)).sum() < left.sum()
            low, high = (mixing, high) if too_few else (low, mixing)
        # Half a step, since a pair that grows also keeps more of its markers.
        traffic = np.sqrt(traffic * common / (1 - low * apart))
    return np.asarray(np.divide(fitted, common, out=np.ones_like(common), where=common > 0))
