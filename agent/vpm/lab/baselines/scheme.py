"""What every scheme is given, and what it must say about domain X of the paper's figure 1."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vpm.lab.sim import MS, Stream
from vpm.protocol.records import Array

MAX_DIFF_NS = 5 * MS
# The paper's size for one packet's id and time.
PACKET_RECEIPT_BYTES = 7
SHARES = np.arange(1, 100) / 100


class Views(NamedTuple):
    """What HOPs 3 to 6 say that they saw. X holds the middle two, which may lie."""

    before: Stream
    ingress: Stream
    egress: Stream
    after: Stream


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """None stands for what the scheme cannot tell."""

    loss: float | None
    mean_ms: float | None
    # (share of packets, delay), by rising share.
    distribution: list[tuple[float, float]] | None
    # Whether X's receipts disagree with its neighbours'.
    alarm: bool
    # Of X's ingress HOP.
    receipt_bytes: int
    # The share of the samples that the scheme itself says could have been favoured.
    exposed: float = 0.0


class Scheme(Protocol):
    @property
    def name(self) -> str: ...

    def judge(self, views: Views) -> Outcome: ...

    def favour(self, entered: Stream, left: Stream, *, collude: bool) -> Stream | None:
        """What leaves a queue that serves samples first. None if no packet counts for more."""


def matched_delays_ms(entered: Array, left: Array) -> Array:
    """The delays, rising, of the RECORDs whose digest stands once on each side."""
    (digests_in, times_in), (digests_out, times_out) = _unrepeated(entered), _unrepeated(left)
    if not len(digests_in):
        return np.zeros(0)
    places = np.searchsorted(digests_in, digests_out).clip(max=len(digests_in) - 1)
    found = digests_in[places] == digests_out
    delays_ms: Array = (times_out[found] - times_in[places[found]]) / MS
    return np.sort(delays_ms)


def _unrepeated(records: Array) -> tuple[Array, Array]:
    order = np.argsort(records["digest"])
    digests = records["digest"][order]
    alone = np.ones(len(digests), bool)
    alone[1:] = digests[1:] != digests[:-1]
    alone[:-1] &= digests[1:] != digests[:-1]
    return digests[alone], records["time_ns"][order[alone]]


def per_packet_outcome(entered: Array, left: Array, alarm: bool) -> Outcome:
    """X's figures, from a receipt for each of these RECORDs."""
    delays_ms = matched_delays_ms(entered, left)
    mean_ms = distribution = None
    if len(delays_ms):
        quantiles = delays_ms[np.ceil(SHARES * len(delays_ms)).astype(int) - 1]
        mean_ms = float(delays_ms.mean())
        distribution = list(zip(SHARES.tolist(), quantiles.tolist(), strict=True))
    return Outcome(
        loss=1 - len(left) / len(entered) if len(entered) else None,
        mean_ms=mean_ms,
        distribution=distribution,
        alarm=alarm,
        receipt_bytes=len(entered) * PACKET_RECEIPT_BYTES,
    )
