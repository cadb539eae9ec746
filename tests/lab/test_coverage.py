"""The trial of the bounds cannot be passed by saying nothing, or next to nothing."""

import pytest
from vpm.lab.trials import coverage
from vpm.verify.delay.quantiles import Distribution
from vpm.verify.findings import Quantile


@pytest.mark.parametrize(
    ("printed", "miss"),
    [
        (Quantile(None, None, None), "held in only 0 of 3"),
        (Quantile(1, 0, None), "held in only 0 of 3"),
        (Quantile(1, None, 1000), "held in only 0 of 3"),
        (Quantile(1, 0, 1000), "span 100.0%"),
    ],
)
def test_bounds_that_are_missing_or_say_nothing_are_a_miss(printed, miss, monkeypatch):
    monkeypatch.setattr(Distribution, "quantiles", lambda _, shares: [printed] * len(shares))
    condition = coverage.Condition("plenty of samples", seconds=4, sample_rates=(0.1, 0.1))
    misses = "\n".join(coverage.measure(1, condition, 3, lambda: None).misses())
    assert all(f"on {share} {miss}" in misses for share in coverage.SHARES)
