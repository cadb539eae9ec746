"""VPM and the three baselines, on the same traffic and against the same liars."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import nan
from statistics import fmean

import numpy as np

from vpm.lab import sim
from vpm.lab.baselines import (
    DifferenceAggregator,
    Outcome,
    Scheme,
    Strawman,
    TrajectorySampling,
    Views,
)
from vpm.lab.evaluation.cost import exported_bytes
from vpm.lab.evaluation.plan import RULES
from vpm.lab.evaluation.table import Row
from vpm.lab.evaluation.trial import LINK_NS, Trial, hop, segment
from vpm.lab.sim import MS, Stream, Truth
from vpm.protocol.batch import MarkerRule
from vpm.verify import verify

IN_ORDER = "honest, no loss"
DROP_TAIL = "honest, drop-tail loss"
REORDERED = "honest, reordering"
HIDES_LOSS = "hides loss"
HIDES_DELAY = "hides delay"
FAVOURS = "favours its samples"
COLLUDES = "favours its neighbours' too"
DEEP_QUEUE = "the same, 400 ms queue"
LYING = (HIDES_LOSS, HIDES_DELAY, FAVOURS, COLLUDES, DEEP_QUEUE)

_DEEP = sim.Bottleneck(limit_ns=400 * MS, burst_ns=600 * MS, pause_ns=1600 * MS)


@dataclass(frozen=True)
class Vpm:
    """The product at its default tuning, for the traffic of one trial."""

    trial: Trial
    rule: MarkerRule

    @property
    def name(self) -> str:
        return f"VPM, {self.rule}"

    def judge(self, views: Views) -> Outcome:
        before, ingress, egress, after = (hop(n, markers=self.rule) for n in (3, 4, 5, 6))
        sources = [
            self.trial.upstream(before),
            self.trial.upstream(ingress),
            self.trial.observe(views.egress, egress),
            self.trial.observe(views.after, after),
        ]
        findings = verify(sources)
        found = segment(findings, 4, 5)
        points = [(share, q.estimate) for share, q in found.distribution if q.estimate is not None]
        return Outcome(
            loss=found.lost / found.packets if found.packets else None,
            mean_ms=None,
            distribution=points or None,
            alarm=findings.inconsistency_count > 0,
            receipt_bytes=exported_bytes(sources[1]),
            exposed=found.exposed_samples / max(found.samples, 1),
        )

    def favour(self, entered: Stream, left: Stream, *, collude: bool) -> Stream:
        """Neighbours at the same rate sample the same packets, so collusion adds nothing."""
        return sim.queue_cheat(entered, left, hop(4, markers=self.rule))


def schemes(trial: Trial) -> Iterator[Row]:
    """A row's `curve` holds (share, true delay, delay as read)."""
    entered, before = trial.entered, trial.entered.shift(-LINK_NS)
    all_schemes: list[Scheme] = [Strawman(), TrajectorySampling(), DifferenceAggregator()]
    all_schemes += [Vpm(trial, rule) for rule in reversed(RULES)]

    def judged(
        case: str,
        left: Stream,
        *,
        claimed: Stream | None = None,
        received: Stream | None = None,
        among: list[Scheme] = all_schemes,
    ) -> Iterator[Row]:
        views = Views(before, entered, claimed or left, received or left.shift(LINK_NS))
        truth = sim.truth(entered, left)
        for scheme in among:
            yield {"case": case, "scheme": scheme.name, **_compared(scheme.judge(views), truth)}

    delayed = trial.congested("udp")
    yield from judged(IN_ORDER, delayed)
    survivors = trial.queues["udp"].carry(trial.rng, entered).serial
    dropped = delayed.keep(np.isin(delayed.serial, survivors))
    yield from judged(DROP_TAIL, dropped)
    shuffled = sim.reorder(trial.rng, delayed, 0.1, 2 * MS)
    received = sim.reorder(trial.rng, shuffled.shift(LINK_NS), 0.1, MS // 2)
    yield from judged(REORDERED, shuffled, received=received)
    del shuffled, received
    yield from judged(HIDES_LOSS, dropped, claimed=delayed)
    backdated = dropped.at(entered.time_ns[dropped.places_in(entered)] + MS)
    yield from judged(HIDES_DELAY, dropped, claimed=backdated)
    del delayed, backdated
    deep = _DEEP.carry(trial.rng, entered)
    for case, queued in (FAVOURS, dropped), (COLLUDES, dropped), (DEEP_QUEUE, deep):
        for scheme in all_schemes:
            if favoured := scheme.favour(entered, queued, collude=case != FAVOURS):
                yield from judged(case, favoured, among=[scheme])


def _compared(outcome: Outcome, truth: Truth) -> Row:
    curve = [(share, truth.quantile(share), ms) for share, ms in outcome.distribution or ()]
    middle = [(true_ms, ms) for share, true_ms, ms in curve if 0.05 <= share <= 0.95]
    return {
        "true_loss": truth.lost / truth.packets,
        "loss": nan if outcome.loss is None else outcome.loss,
        "true_mean_ms": float(truth.delays_ms.mean()),
        "mean_ms": nan if outcome.mean_ms is None else outcome.mean_ms,
        "error_ms": fmean([abs(true_ms - ms) for true_ms, ms in middle] or [nan]),
        "understated_ms": fmean([true_ms - ms for true_ms, ms in middle] or [nan]),
        "alarm": outcome.alarm,
        "exposed": outcome.exposed,
        "hop_bytes_per_packet": outcome.receipt_bytes / truth.packets,
        "curve": curve,
    }
