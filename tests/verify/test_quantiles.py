"""The figures that are read from histograms in C equal their plain twins."""

from bisect import bisect_left
from statistics import NormalDist

import numpy as np
import pytest
from vpm.verify import binding, columnar
from vpm.verify.delay import bounds, quantiles
from vpm.verify.delay.quantiles import COUNT, DELAY, UNKNOWN, WEIGHT, Histograms
from vpm.verify.findings import Quantile

SHARES = 0, 0.01, 0.5, 0.9, 0.99, 0.999, 1


def plain_quantile(delays, share):
    if not len(delays.bins):
        return UNKNOWN
    *reached, total = delays.table[:, WEIGHT].cumsum().tolist()
    (low, high), (least, most) = delays.evidence.shares(share), delays.edges_us()
    row, first, last = (bisect_left(reached, each * total) for each in (share, low, high))
    mean_us = np.clip(delays.table[row, DELAY] / delays.table[row, COUNT], least[row], most[row])
    return Quantile(
        round(float(mean_us) / 1000, 3),
        (least[first] - 1) / 1000 if low > 0 else None,
        (most[last] + 1) / 1000 if high < 1 else None,
    )


def filled(rng, bits):
    """Group 0 has many samples, 1 to 4 have ever fewer, 5 only unmatched weight, and 6 nothing."""
    histograms, groups = Histograms(bits), np.repeat(np.arange(5), [50_000, 400, 30, 2, 1])
    delays = rng.integers(-(2**12), 2**22, len(groups)) >> rng.integers(22, size=len(groups))
    weights = rng.choice([1, 90, 100.5], len(groups))
    doubts = rng.random((2, len(groups))) * rng.choice([0, 0.1])
    columns = np.array([weights**0, delays, weights, weights**2, *(weights * doubts)])
    histograms.add(groups, delays, columns)
    histograms.add_unmatched(np.array([1, 3, 5]), rng.random(3) * 500)
    return histograms


@pytest.mark.parametrize("bits", [6, 10])
@pytest.mark.parametrize("seed", range(4))
def test_the_quantiles_of_many_groups_are_each_ones_own(seed, bits):
    rng = np.random.default_rng(seed)
    histograms, groups = filled(rng, bits), [6, 5, 4, 3, 2, 1, 0, -1]
    delivered = rng.choice([0, 2000, 30_000], len(groups)).tolist()
    found = histograms.quantiles(groups, delivered, SHARES)
    for group, packets, fast in zip(groups, delivered, found, strict=True):
        delays = histograms.distribution(group, packets)
        plain = [plain_quantile(delays, share) for share in SHARES]
        assert fast == (delays.evidence.samples, plain)
        assert delays.quantiles(SHARES) == plain


def test_the_usual_confidence_is_the_normal_ones():
    tail, deviations = quantiles._USUAL_TAIL
    assert NormalDist().cdf(-deviations) == pytest.approx(tail, rel=1e-12)


@pytest.mark.parametrize("divergence", [1e-7, 1e-3, 3])
@pytest.mark.parametrize("size", [1, 5, 700])
def test_the_bound_on_a_mean_is_the_least_that_any_pivot_gives(size, divergence):
    rng = np.random.default_rng(size)
    values, shares = rng.exponential(40, size), rng.dirichlet(np.ones(size))
    pool = bounds.Pool(values, values, values, values, quantiles.Evidence(1, 1, 0, 0))
    for signed, ceiling in (values, 2000), (-values, 0):
        pivots = ceiling + bounds.LONGEST_DELAY_MS * bounds._REACHES
        plain = pivots - np.exp(np.log(pivots[:, None] - signed) @ shares - divergence)
        found = pool._highest_mean(signed, shares, ceiling, divergence, 0)
        assert found == pytest.approx(plain.min(), abs=1e-6)


@pytest.mark.parametrize("kind", ["i8", "f8"])
def test_the_rows_of_one_key_add_up(kind):
    rng = np.random.default_rng(0)
    keys, table = rng.choice([-(2**62), -1, 0, 7, 2**62], 90), rng.integers(-9, 9, (90, 8))
    table = table.astype(kind)[:, ::2]
    parts = [(keys[at], table[at]) for at in (slice(0), slice(40), slice(40, None))]
    found, sums = columnar.sum_by_key(parts)
    assert found.tolist() == sorted(set(keys.tolist()))
    assert np.array_equal(sums, [table[keys == key].sum(axis=0) for key in found])


def test_a_loop_is_given_only_the_arrays_that_it_takes():
    words = np.arange(9)
    for array in words, words[3:], words[:0], np.frombuffer(bytes(16), "u4,u4"):
        assert binding.address(array) == array.ctypes.data
    loop = binding.Loop("binomial_ranks", int, float, "f8", "i8")
    for wrong in words[::2], words.astype("u4"):
        with pytest.raises(TypeError, match="contiguous array of int64"):
            loop(1, 0.5, np.zeros(2), wrong)
