"""Trajectory Sampling ++: a receipt for each packet whose own hash passes a threshold.

X's two HOPs sample one set of packets, and the HOPs on either side of X sample another, so that X
is exposed if it favours only its own. It has the strongest form that the paper describes.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from vpm.lab.baselines.scheme import (
    MAX_DIFF_NS,
    Outcome,
    Views,
    matched_delays_ms,
    per_packet_outcome,
)
from vpm.lab.sim import MS, Stream
from vpm.protocol.records import Array

# Odd multipliers, each of which makes a hash function of the digest.
_OWN, _NEIGHBOURS = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9
# Each test raises a false alarm about once in 30,000 times.
_LOSS_DEVIATIONS = 4.0
_KOLMOGOROV_SMIRNOV = 2.27


@dataclass(frozen=True)
class TrajectorySampling:
    sample_rate: float = 0.01
    name = "Trajectory Sampling ++"

    def judge(self, views: Views) -> Outcome:
        inner = self._samples(views.ingress, _OWN), self._samples(views.egress, _OWN)
        outer = self._samples(views.before, _NEIGHBOURS), self._samples(views.after, _NEIGHBOURS)
        alarm = _loses_more(outer, inner) or _slower(
            matched_delays_ms(*outer), matched_delays_ms(*inner)
        )
        return per_packet_outcome(*inner, alarm)

    def favour(self, entered: Stream, left: Stream, *, collude: bool) -> Stream:
        """A sample is known on arrival, so it is never queued and never dropped."""
        favoured = self._chosen(entered, _OWN) | (collude & self._chosen(entered, _NEIGHBOURS))
        places = left.places_in(entered)
        time_ns, delivered = entered.time_ns + MS, favoured.copy()
        time_ns[places] = np.where(favoured[places], time_ns[places], left.time_ns)
        delivered[places] = True
        return entered.keep(delivered).at(time_ns[delivered])

    def _chosen(self, stream: Stream, function: int) -> Array:
        chosen: Array = stream.digest * np.uint64(function) >> 32 < self.sample_rate * 2**32
        return chosen

    def _samples(self, stream: Stream, function: int) -> Array:
        return stream.keep(self._chosen(stream, function)).records


def _loses_more(outer: tuple[Array, Array], inner: tuple[Array, Array]) -> bool:
    (outer_in, outer_out), (inner_in, inner_out) = map(len, outer), map(len, inner)
    if not outer_in or not inner_in:
        return False
    delivered = min(1, (outer_out + inner_out) / (outer_in + inner_in))
    deviation = sqrt(delivered * (1 - delivered) * (1 / outer_in + 1 / inner_in))
    return inner_out / inner_in - outer_out / outer_in > _LOSS_DEVIATIONS * deviation


def _slower(outer_ms: Array, inner_ms: Array) -> bool:
    """By more than chance and the two links can explain."""
    if not len(outer_ms) or not len(inner_ms):
        return False
    inner_share = np.searchsorted(inner_ms, inner_ms, "right") / len(inner_ms)
    allowed_ms = inner_ms + 2 * MAX_DIFF_NS / MS
    outer_share = np.searchsorted(outer_ms, allowed_ms, "right") / len(outer_ms)
    margin = _KOLMOGOROV_SMIRNOV * sqrt(1 / len(inner_ms) + 1 / len(outer_ms))
    return bool((inner_share - outer_share).max() > margin)
