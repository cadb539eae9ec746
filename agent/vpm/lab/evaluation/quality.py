"""How well an honest, congested X is measured: section 7.2 of the paper."""

from collections.abc import Iterator

from vpm.lab import sim
from vpm.lab.evaluation.plan import HEAVY_LOSS, LOSS_BURST, RULES, USUAL_RATE
from vpm.lab.evaluation.queues import SCENARIOS
from vpm.lab.evaluation.table import Row
from vpm.lab.evaluation.trial import LINK_NS, Trial, hop
from vpm.lab.sim import MS, Stream, Truth
from vpm.protocol.batch import MarkerRule
from vpm.verify import verify


def _measure_x(trial: Trial, left: Stream, truth: Truth, rule: MarkerRule, rate: float) -> Row:
    ingress, egress = (hop(hop_id, markers=rule, sample_rate=rate) for hop_id in (4, 5))
    figures = trial.measure([trial.upstream(ingress), trial.observe(left, egress)], truth)
    return {"rule": rule, "sample_rate": rate, **figures}


def accuracy(trial: Trial) -> Iterator[Row]:
    """Gilbert-Elliott loss on top of the queue's delay, as in the paper."""
    for scenario in SCENARIOS:
        delayed = trial.congested(scenario)
        for loss in trial.plan.losses:
            left = sim.lose(trial.rng, delayed, loss, burst=LOSS_BURST)
            truth = sim.truth(trial.entered, left)
            for rule in RULES:
                for rate in trial.plan.sample_rates:
                    row = _measure_x(trial, left, truth, rule, rate)
                    yield {"scenario": scenario, "loss": loss, **row}


def cuts(trial: Trial) -> Iterator[Row]:
    """How finely the paper's join counts loss. Only format 1 is sure to be joined at cuts."""
    delayed = trial.congested("udp")
    for loss in trial.plan.losses:
        left = sim.lose(trial.rng, delayed, loss, burst=LOSS_BURST)
        truth = sim.truth(trial.entered, left)
        for rule in RULES:
            ingress, egress = (hop(hop_id, markers=rule).in_format_1() for hop_id in (4, 5))
            sources = [trial.upstream(ingress), trial.observe(left, egress)]
            yield {"loss": loss, "rule": rule, **trial.measure(sources, truth)}


def conditions(trial: Trial) -> Iterator[Row]:
    """What the paper left out: loss that goes with delay, and reordering."""
    for condition, scenario, depth_ms in (
        ("drop-tail loss, UDP bursts", "udp", 0),
        ("drop-tail loss, TCP flows", "tcp", 0),
        ("UDP bursts, and 10% reordered by up to 2 ms", "udp", 2),
        ("UDP bursts, and 10% reordered by up to 30 ms", "udp", 30),
    ):
        left = trial.congested(scenario, drops=True)
        if depth_ms:
            left = sim.reorder(trial.rng, left, 0.1, depth_ms * MS)
        truth = sim.truth(trial.entered, left)
        for rule in RULES:
            yield {"condition": condition, **_measure_x(trial, left, truth, rule, USUAL_RATE)}


def neighbour(trial: Trial) -> Iterator[Row]:
    """X as its neighbours' receipts alone show it, from HOP 3 to HOP 6."""
    left = sim.lose(trial.rng, trial.congested("udp"), HEAVY_LOSS, burst=LOSS_BURST)
    received = left.shift(LINK_NS)
    truth = sim.truth(trial.entered.shift(-LINK_NS), received)
    for rule in RULES:
        before, ingress = (trial.upstream(hop(hop_id, markers=rule)) for hop_id in (3, 4))
        egress = trial.observe(left, hop(5, markers=rule))
        for rate in trial.plan.sample_rates:
            if rate <= USUAL_RATE:
                after = trial.observe(received, hop(6, markers=rule, sample_rate=rate))
                row = trial.measure([before, after], truth)
                row["inconsistencies"] += verify(
                    [before, ingress, egress, after]
                ).inconsistency_count
                yield {"rule": rule, "neighbour_rate": rate, **row}
