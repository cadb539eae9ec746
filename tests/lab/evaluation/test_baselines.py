"""Each baseline wins where the paper says that it does, and fails where it says that it fails."""

import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.baselines import DifferenceAggregator, Strawman, TrajectorySampling, Views
from vpm.lab.sim import MS

ALL = [Strawman(), TrajectorySampling(0.03), DifferenceAggregator()]
each_scheme = pytest.mark.parametrize("scheme", ALL, ids=lambda scheme: scheme.name)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def entered(rng):
    return sim.generate(rng, 6, 50_000)


@pytest.fixture
def queued(rng, entered):
    return sim.Bottleneck().carry(rng, entered, drops=False)


def views(entered, left, claimed=None):
    return Views(entered.shift(-MS), entered, claimed or left, left.shift(MS))


@each_scheme
@pytest.mark.parametrize("duplicates", [0, 0.24])
def test_an_honest_domain_raises_no_alarm(rng, scheme, duplicates):
    entered = sim.generate(rng, 4, 50_000, duplicates=duplicates)
    left = sim.lose(rng, sim.Bottleneck().carry(rng, entered, drops=False), 0.1)
    outcome = scheme.judge(views(entered, left))
    assert not outcome.alarm
    assert outcome.loss == pytest.approx(0.1, abs=0.015)


@each_scheme
def test_hidden_loss_raises_the_alarm(rng, scheme, entered, queued):
    outcome = scheme.judge(views(entered, sim.lose(rng, queued, 0.05), claimed=queued))
    assert (outcome.loss, outcome.alarm) == (0, True)


@each_scheme
def test_hidden_delay_raises_the_alarm(scheme, entered, queued):
    outcome = scheme.judge(views(entered, queued, claimed=entered.shift(MS)))
    assert outcome.mean_ms == pytest.approx(1)
    assert outcome.alarm


def test_the_strawman_is_exact_under_loss_and_reordering(rng, entered, queued):
    left = sim.reorder(rng, sim.lose(rng, queued, 0.25), 0.3, 30 * MS)
    truth = sim.truth(entered, left)
    received = sim.reorder(rng, left, 0.3, MS)
    outcome = Strawman().judge(Views(entered, entered, left, received))
    assert not outcome.alarm
    assert outcome.loss == pytest.approx(truth.lost / truth.packets, abs=1e-12)
    assert outcome.distribution == [(n / 100, truth.quantile(n / 100)) for n in range(1, 100)]


def test_the_strawman_catches_one_packet(entered, queued):
    assert Strawman().judge(views(entered, queued.keep(queued.serial != 7), queued)).alarm


def test_trajectory_sampling_is_accurate_until_neighbours_collude(rng, entered, queued):
    scheme, left = TrajectorySampling(), sim.lose(rng, queued, 0.1)
    true_ms = sim.truth(entered, left).delays_ms.mean()
    assert true_ms > 5
    assert scheme.judge(views(entered, left)).mean_ms == pytest.approx(true_ms, rel=0.1)
    assert scheme.judge(views(entered, scheme.favour(entered, left, collude=False))).alarm

    favoured = scheme.favour(entered, left, collude=True)
    outcome = scheme.judge(views(entered, favoured))
    assert sim.truth(entered, favoured).delays_ms.mean() == pytest.approx(true_ms, rel=0.05)
    assert (outcome.loss, outcome.mean_ms, outcome.alarm) == (0, 1, False)


def test_the_aggregator_is_exact_in_order(rng, entered, queued):
    scheme = DifferenceAggregator()
    outcome = scheme.judge(views(entered, queued))
    assert outcome.mean_ms == pytest.approx(sim.truth(entered, queued).delays_ms.mean(), abs=1e-9)
    assert outcome.distribution is None

    left = sim.lose(rng, queued, 0.25)
    join = scheme.join(entered, left)
    starts = np.cumsum(join.entered) - join.entered
    assert len(starts) > 150
    assert (join.lost == np.add.reduceat(~np.isin(entered.serial, left.serial), starts)).all()


def test_reordering_breaks_the_aggregator(rng, entered, queued):
    scheme, shuffled = DifferenceAggregator(), sim.reorder(rng, queued, 0.1, 2 * MS)
    assert np.mean(scheme.join(entered, shuffled).lost != 0) > 0.5
    assert scheme.judge(Views(entered, entered, queued, shuffled)).alarm
