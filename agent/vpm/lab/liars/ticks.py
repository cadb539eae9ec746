"""Lies about when loss happened. Each makes the period before a tick look better than it was."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vpm.lab.leaves import encode
from vpm.lab.liars.forgery import listed, relist
from vpm.lab.liars.scene import Conduct, Domain
from vpm.lab.sim import SECOND, START_NS
from vpm.protocol.batch import DEFAULT_TICK_NS, MemorySource
from vpm.protocol.receipts import Slot, decode

TICK_NS = START_NS + DEFAULT_TICK_NS
# From 100 to 150 ms after the tick, which is clear of both ends of the list.
_FORGED_SLOT = 2


def moves_loss(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """Counts packets at its exit a period early. It picks none that is a sample or a marker."""
    left, samples = domain.left, listed(domain.honest[1])
    later = (left.time_ns > TICK_NS + 2 * SECOND) & (left.time_ns < TICK_NS + 4 * SECOND)
    later &= ~np.isin((left.digest >> 16).astype("u4"), samples["id"].astype("u4"))
    time_ns = left.time_ns.copy()
    time_ns[rng.choice(np.flatnonzero(later), round(packets), replace=False)] -= 6 * SECOND
    return Conduct(egress=relist(domain.report_out(left.at(time_ns)), samples))


def _forged(
    source: MemorySource, forge: Callable[[tuple[int, ...]], tuple[int, ...]]
) -> MemorySource:
    """Rewrites one slot of the list at TICK_NS."""
    batches = []
    for batch in source.held:
        leaves = []
        for leaf in batch.leaves:
            receipts = decode(leaf, batch.header)
            slots = [
                Slot(
                    tick_ns, slot, forge(ids) if (tick_ns, slot) == (TICK_NS, _FORGED_SLOT) else ids
                )
                for tick_ns, slot, ids in receipts.ticks
            ]
            leaves.append(encode(replace(receipts, ticks=slots), batch.header))
        batches.append(replace(batch, leaves=leaves))
    return replace(source, held=batches)


def pads_list(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """Lists made-up packets at its exit. No entrance has them, so they seem to be from before."""
    made = rng.integers(1, 1 << 32, round(packets)).tolist()
    return Conduct(egress=_forged(domain.honest[1], lambda ids: (*ids, *made)))


def trims_list(rng: Generator, domain: Domain, packets: float) -> Conduct:
    """Leaves delivered packets off its entrance's list, so that they seem to be from before."""
    delivered = domain.left.digest >> 16 & 0xFFFFFFFF

    def trim(ids: tuple[int, ...]) -> tuple[int, ...]:
        gone = rng.permutation(np.intersect1d(ids, delivered))[: round(packets)]
        return tuple(np.setdiff1d(ids, gone).tolist())

    return Conduct(ingress=_forged(domain.honest[0], trim))
