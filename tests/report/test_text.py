import pytest
from hypothesis import given
from hypothesis import strategies as st
from vpm.report import text
from vpm.verify.findings import Quantile


@pytest.mark.parametrize(
    ("share", "words"),
    [
        (0, "0%"),
        (1, "100%"),
        (0.1, "10%"),
        (1234 / 600_000, "0.206%"),
        (1e-9, "0.0000001%"),
        (0.999_999, "99.9999%"),
        (-0.002, "-0.2%"),
    ],
)
def test_percent(share, words):
    assert text.percent(share) == words


@given(st.integers(2, 10**14), st.data())
def test_rounding_never_turns_some_into_none_or_all(packets, data):
    lost = data.draw(st.sampled_from([1, packets - 1]) | st.integers(1, packets - 1))
    assert text.percent(lost / packets) not in ("0%", "100%")


@given(st.integers(-(10**12), 10**12), st.integers(0, 10**9))
def test_printed_bounds_hold_the_real_ones(low_ns, width_ns):
    low, high = low_ns / 1e6, (low_ns + width_ns) / 1e6
    printed_low, printed_high = map(float, text.bounds(Quantile(low, low, high)).split(".."))
    assert printed_low <= low
    assert high <= printed_high


def test_a_missing_bound_is_not_made_up():
    assert text.bounds(Quantile(3.0, 2.5, None)) == ">= 2.50"
    assert text.bounds(Quantile(3.0, None, 1234.5)) == "<= 1235"
    assert text.bounds(Quantile(None, None, None)) == ""
    assert text.milliseconds(None) == "-"
    assert text.milliseconds(-0.0001) == "0.000"


def test_periods_are_in_utc_and_name_the_second_day():
    start = 1_700_000_000 * 10**9
    assert text.period(start, start + 60 * 10**9) == "2023-11-14 22:13:20 to 22:14:20 UTC"
    assert text.period(start, start + 86_400 * 10**9).endswith("to 2023-11-15 22:13:20 UTC")
    assert text.period(start, start + 5 * 10**6).endswith("22:13:20.000 to 22:13:20.005 UTC")
    assert text.period(-(1 << 62), 1 << 62).startswith("1823-")
