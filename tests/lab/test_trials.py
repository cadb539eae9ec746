"""`vpm trials`, and the judging of its figures."""

from dataclasses import replace

import numpy as np
import pytest
from vpm.cli import main, trials
from vpm.lab.liars import LIARS, TICK_LIARS
from vpm.lab.trials import coverage, detection, honest, meshes, run
from vpm.lab.trials.run import QUICK
from vpm.verify.delay import quantiles


def test_the_quick_trials_meet_every_target(capsys):
    status = main(["trials", "--quick"])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert all(
        each.name in printed for each in (*LIARS, *TICK_LIARS, *coverage.MAIN, *coverage.OTHERS)
    )
    assert "to spare was met in 1, and one a fifth too tight was violated in 1." in printed
    assert f"0 faults in {QUICK.scenarios} scenarios" in printed
    assert f"Random lies: 0 paid in {QUICK.lies} runs" in printed
    assert f"Honest meshes: 0 faults in {QUICK.meshes} scenarios" in printed


def test_a_missed_target_exits_1(capsys, monkeypatch):
    monkeypatch.setattr(
        trials,
        "QUICK",
        replace(QUICK, main_runs=1, other_runs=1, scenarios=1, layout_liars=(), meshes=1, lies=1),
    )
    monkeypatch.setattr(detection, "LIARS", LIARS[:1])
    monkeypatch.setattr(coverage, "OTHERS", ())
    monkeypatch.setattr(honest, "run", lambda seed: ["a wrong count"])
    monkeypatch.setattr(meshes, "run", lambda seed: meshes.Result(["an accusation"], 1, 0))
    assert main(["trials", "--quick", "--seed", "3"]) == 1
    printed = capsys.readouterr().out
    assert "missed: honest scenario 3000: a wrong count" in printed
    assert "missed: honest mesh 3000: an accusation" in printed


@pytest.mark.parametrize(("missed", "faults"), [(9, 0), (11, 1)])
def test_the_full_trial_must_compare_99_percent_of_all_meshes_packets(missed, faults, monkeypatch):
    monkeypatch.setattr(meshes, "run", lambda seed: meshes.Result([], 1000, missed))
    assert len(run.try_meshes(1, run.FULL, lambda share: None)[1]) == faults


def spoil_bounds(monkeypatch, bounds):
    monkeypatch.setattr(
        quantiles,
        "_as_quantiles",
        lambda found: [quantiles.Quantile(each, *bounds(each)) for each in found[:, 0].tolist()],
    )


def test_bounds_that_are_too_narrow_are_a_miss(monkeypatch):
    spoil_bounds(monkeypatch, lambda estimate: (estimate, estimate))
    row = coverage.measure(1, replace(coverage.MAIN[0], seconds=4), 15, lambda: None)
    assert any("on 0.5 held in only" in miss for miss in row.misses())


@pytest.mark.parametrize(("covered", "misses"), [(930, 0), (929, 3)])
def test_a_full_trial_is_held_to_the_target_exactly(covered, misses):
    row = coverage.Row(coverage.MAIN[0], 1000, np.full(3, covered))
    assert len(list(row.misses())) == misses


def test_on_trains_a_missing_bound_does_not_hold(monkeypatch):
    spoil_bounds(monkeypatch, lambda estimate: (0, None))
    row = coverage.HeldOut()
    for _ in range(4):
        row.add(1)
    assert (row.covered.tolist(), row.unbounded.tolist()) == ([0, 0, 0, 4], [4, 4, 4, 0])
    assert len(list(row.misses())) == 3


@pytest.mark.parametrize(("run", "held"), [(18, 1), (43, 0)])
def test_on_trains_only_the_log_excuses_a_missing_bound(run, held):
    """1% of the first run's packets have another marker at each HOP, and 0.1% of the second's."""
    row = coverage.HeldOut(runs=run)
    row.add(1)
    assert (row.covered[2], row.unbounded[2]) == (held, 1)


@pytest.mark.parametrize(("met", "wrong", "misses"), [(95, 0, 0), (94, 0, 1), (99, 1, 1)])
def test_a_full_trial_must_decide_95_percent_of_terms_and_none_wrongly(met, wrong, misses):
    assert len(list(coverage.Decisions(100, met, 100, wrong).misses())) == misses


def test_a_bad_seed_is_one_line(capsys):
    assert main(["trials", "--seed", "x"]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_only_the_named_trials_run_and_a_wrong_name_is_refused_first(capsys, monkeypatch):
    monkeypatch.setattr(honest, "run", lambda seed: [])
    assert main(["trials", "honest", "--quick"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        f"Honest networks: 0 faults in {QUICK.scenarios} scenarios",
        "Seed 1: every target met",
    ]
    assert main(["trials", "honest", "fibs"]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "choose from liars" in printed.err) == ("", True)
