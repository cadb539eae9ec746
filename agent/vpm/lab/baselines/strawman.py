"""A receipt for every packet: exact, verifiable, and at a cost that cannot be tuned."""

import numpy as np

from vpm.lab.baselines.scheme import MAX_DIFF_NS, Outcome, Views, per_packet_outcome
from vpm.lab.sim import Stream


class Strawman:
    name = "Strawman"

    def judge(self, views: Views) -> Outcome:
        alarm = _disagree(views.before, views.ingress) or _disagree(views.egress, views.after)
        return per_packet_outcome(views.ingress.records, views.egress.records, alarm)

    def favour(self, entered: Stream, left: Stream, *, collude: bool) -> None:
        return None


def _disagree(sent: Stream, received: Stream) -> bool:
    if len(sent) != len(received):
        return True
    # Copies of a packet are paired in their order.
    out, back = (
        np.arange(len(sent))
        if np.array_equal(sent.digest, received.digest)
        else np.argsort(stream.digest, kind="stable")
        for stream in (sent, received)
    )
    return bool(
        (sent.digest[out] != received.digest[back]).any()
        or (received.time_ns[back] - sent.time_ns[out] > MAX_DIFF_NS).any()
    )
