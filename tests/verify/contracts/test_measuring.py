"""Calendars, slack and the bounds on a mean, on records that are made by hand."""

from datetime import UTC, datetime, time, timedelta
from math import inf
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from vpm.verify.contracts.calendar import Calendar, Window
from vpm.verify.contracts.scope import PathFits
from vpm.verify.contracts.slices import Slicer
from vpm.verify.options import Options, SlaTerm
from vpm.verify.spans import SECOND, Spans
from vpm.verify.tally import COUNTED
from vpm.verify.verdicts.sla import Part, Record, measure, periods

HOUR = 3600 * SECOND


def ns(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * SECOND


def measured(term, delays_ms, slack_ms=(0, 0), untimed=0, weight=100):
    slicer, size = Slicer(Options(sla=(term,)), SECOND, PathFits([])), len(delays_ms)
    row, zeros = np.zeros(1, COUNTED), np.zeros(size, "i8")
    row["packets"] = size * weight + untimed
    slicer.add(row)
    delay_us = np.round(np.multiply(delays_ms, 1000)).astype("i8")
    columns = zeros + 1, delay_us, zeros + weight, zeros + weight**2, zeros, zeros
    slicer.add_samples(zeros, zeros, delay_us, np.array(columns, "f8"))
    slicer.add_untimed(zeros[:1], zeros[:1], np.array([untimed]))
    part = Part((4, 5), frozenset({4}), frozenset({5}), slicer.slices, slack_ms)
    record = Record([part], Spans(), (0, SECOND), SECOND)
    return measure(term, record, *periods(term, record))


@pytest.mark.parametrize(
    ("kind", "limit_ms", "slack_ms", "state"),
    [
        ("delay", 20, (0, 0), "met"),
        ("delay", 19.999, (0, 0), "violated"),
        ("delay", 21, (-1, 2), "undecided"),
        ("delay", 18.9, (-1, inf), "violated"),
        ("delay", 22, (-inf, 2), "met"),
        ("mean", 23, (-1, 2), "met"),
        ("mean", 18, (-1, inf), "violated"),
        ("mean", 900, (-inf, inf), "undecided"),
        ("jitter", 0, (5, 5), "met"),
        ("jitter", 2.9, (-1, 2), "undecided"),
        ("mean-jitter", 900, (-inf, 0), "undecided"),
    ],
)
def test_a_verdict_survives_the_slack(kind, limit_ms, slack_ms, state):
    term = SlaTerm("X", 0.99, limit_ms, kind=kind)
    found = measured(term, [20] * 10_000, slack_ms)
    assert found.state == state
    assert "inf" not in found.why


def test_untimed_packets_may_have_taken_any_time():
    found = measured(SlaTerm("X", 0, 30, kind="mean"), [20] * 9900, untimed=10_000)
    assert found.low <= 0.99 * 20
    assert 0.99 * 20 + 0.01 * 2000 <= found.high < 42
    assert measured(SlaTerm("X", 0.99, 30), [20] * 9900, untimed=10_000).state == "undecided"


@pytest.mark.parametrize("slow_share", [0, 0.001, 0.01, 0.3])
def test_the_bounds_on_a_mean_allow_for_a_tail_that_no_sample_caught(slow_share):
    rng, term = np.random.default_rng(1), SlaTerm("X", 0, 30, kind="mean")
    true, held = 10 + slow_share * 1800, np.zeros(2)
    for _ in range(200):
        found = measured(term, rng.exponential(10, 500) + 1800 * (rng.random(500) < slow_share))
        held += found.low <= true, true <= found.high
    assert (held >= 0.95 * 200).all()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kathmandu", "America/Santiago"])
@pytest.mark.parametrize(
    ("period", "form"), [("hour", "%F %H%z"), ("day", "%F"), ("week", "%G-%V"), ("month", "%Y-%m")]
)
def test_periods_part_a_year_as_the_zones_wall_clock_does(zone, period, form):
    times = np.arange(ns("2024-03-25"), ns("2024-11-01"), 7 * HOUR // 4)
    calendar = Calendar(period, zone)
    names = [datetime.fromtimestamp(t // SECOND, ZoneInfo(zone)).strftime(form) for t in times]
    bounds = [calendar.bounds(each) for each in times.tolist()]
    assert all(start <= each < end for each, (start, end) in zip(times, bounds, strict=True))
    assert len(set(names)) == len(set(bounds)) == len(set(zip(names, bounds, strict=True)))
    assert len({calendar.label(each) for each in bounds}) == len(set(bounds))


@pytest.mark.parametrize(
    ("day", "opens", "closes"),
    [("2024-03-24", 0, 3), ("2024-03-31", 0, 2), ("2024-10-27", -1, 3)],
)
def test_a_window_keeps_to_the_wall_clock_when_clocks_change(day, opens, closes):
    calendar = Calendar("all", "Europe/Berlin", (Window((6,), time(1), timedelta(hours=3)),))
    spans = calendar.left_out(ns(day) - HOUR, ns(day) + 5 * HOUR)
    assert (spans.starts, spans.ends) == ([ns(day) + opens * HOUR], [ns(day) + closes * HOUR])
