"""A congested domain that runs honest agents, and lets the packets that they sample jump its queue.

The packets that are passed are not slowed in turn. With 1% sampled, that would add about 1%.
"""

import numpy as np

from vpm.lab.sim.hops import observe
from vpm.lab.sim.stream import MS, Stream
from vpm.protocol.batch import Hop, Source
from vpm.protocol.columns import decode_columns
from vpm.protocol.facts import (
    ID_BITS,
    LANES,
    PACKETS_PER_THRESHOLD_MARKER,
    WINDOW_CLOSES_NS,
    WINDOW_OPENS_NS,
)
from vpm.protocol.receipts import SampleFlag
from vpm.protocol.records import Array

NEVER = 1 << 62

_MARKER_THRESHOLD = (1 << ID_BITS) - (1 << ID_BITS) // PACKETS_PER_THRESHOLD_MARKER


def pull_forward(entered: Stream, left: Stream, known_ns: Array, base_ns: int = MS) -> Stream:
    """`left`, had each packet of `entered` gone to the head of the queue at its `known_ns`.

    From there it still takes `base_ns`. A packet that was dropped stays dropped.
    """
    soonest_ns = np.maximum(known_ns, entered.time_ns)[left.places_in(entered)] + base_ns
    return left.at(np.minimum(left.time_ns, soonest_ns))


def queue_cheat(entered: Stream, left: Stream, ingress: Hop, base_ns: int = MS) -> Stream:
    """Pulls each sample of a single path forward at the moment that its marker enters.

    Under the threshold rule the marker follows it, so that the egress samples the same packets.
    Under the window rule this flatters the cheat, which cannot yet know that the marker will win.
    """
    if any(np.ptp(entered.records[end]) for end in ("src", "dst")):
        raise ValueError("the queue cheat takes one path at a time")
    ids = entered.digest >> 16
    sampled = _places_of(_sampled_ids(observe(entered, ingress)), ids)
    known_ns = np.full(len(entered), NEVER)
    if ingress.markers == "threshold":
        markers = np.flatnonzero(ids >= _MARKER_THRESHOLD)
        marker_ns = np.append(entered.time_ns[markers], NEVER)
        known_ns[sampled] = marker_ns[np.searchsorted(markers, sampled)]
        known_ns[markers] = marker_ns[:-1] + 1000
    else:
        known_ns[sampled] = _window_marker_times(ids, entered.time_ns.copy(), sampled)
    return pull_forward(entered, left, known_ns, base_ns)


def _sampled_ids(source: Source) -> Array:
    samples = np.concatenate(
        [decode_columns(batch.leaves, batch.header).samples for batch in source.batches()]
    )
    return np.compress(samples["flags"] & int(SampleFlag.MARKER) == 0, samples["id"])


def _places_of(few: Array, ids: Array) -> Array:
    """A table of the ids' top bits spares `isin` most of its sorting."""
    possible = np.zeros(1 << 22, bool)
    possible[few >> 26] = True
    places = np.flatnonzero(possible[ids >> 26])
    return places[np.isin(ids[places], few)]


def _window_marker_times(ids: Array, time_ns: Array, sampled: Array) -> Array:
    lanes = (ids % LANES).astype("u1")
    found = np.full(len(sampled), -1)
    for lane in range(LANES):
        asking = lanes[sampled] == lane
        found[asking] = _highest(ids, time_ns, np.flatnonzero(lanes == lane), sampled[asking])
    alone = found < 0
    found[alone] = _highest(ids, time_ns, np.arange(len(ids)), sampled[alone])
    return np.where(found < 0, NEVER, time_ns[found])


def _highest(ids: Array, time_ns: Array, among: Array, packets: Array) -> Array:
    """For each packet, the one `among` these with the highest id in its window, or -1."""
    if not len(packets):
        return packets
    among = among[np.searchsorted(among, packets[0]) :]
    opens, closes = (
        np.searchsorted(time_ns[among], time_ns[packets] + wait_ns, "right")
        for wait_ns in (WINDOW_OPENS_NS, WINDOW_CLOSES_NS)
    )
    by_rank = np.argsort(ids[among])
    ranks = np.append(np.argsort(by_rank), 0)
    best = np.maximum.reduceat(ranks, np.column_stack([opens, closes]).ravel())[::2]
    return np.where(opens < closes, np.append(among[by_rank], -1)[best], -1)
