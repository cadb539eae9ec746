"""Times as people write them, held to what GNU date makes of a plain spelling."""

import os
import subprocess
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vpm.config.times import parse_time
from vpm.protocol.errors import InputError

# Thursday 2030-01-31 23:30 UTC, which is already February east of Greenwich.
NOW_S = 1_896_132_600


def date(*words, zone="UTC"):
    environment = os.environ | {"TZ": zone, "LC_ALL": "C"}
    return subprocess.check_output(["date", *words], text=True, env=environment).strip()


def read(words):
    return parse_time(words, NOW_S * 10**9)


@pytest.fixture
def machine_in(monkeypatch):
    def move(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    move("UTC")
    yield move
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("machine_in")
@pytest.mark.parametrize(
    ("words", "in_utc"),
    [
        ("now", "2030-01-31 23:30"),
        ("now-10m", "2030-01-31 23:20"),
        ("Now - 2 h", "2030-01-31 21:30"),
        ("10 minutes ago", "2030-01-31 23:20"),
        ("last 2h", "2030-01-31 21:30"),
        ("today", "2030-01-31"),
        ("Yesterday", "2030-01-30"),
        ("yesterday at 14:05", "2030-01-30 14:05"),
        ("14:05", "2030-01-31 14:05"),
        ("12:05 am", "2030-01-31 00:05"),
        ("2:05PM", "2030-01-31 14:05"),
        ("14:05+01:00", "2030-02-01 13:05"),
        ("14:05 -0500", "2030-01-31 19:05"),
        ("today Asia/Tokyo", "2030-01-31 15:00"),
        ("last week", "2030-01-21"),
        ("this month", "2030-01-01"),
        ("last month", "2029-12-01"),
        ("last month Europe/Berlin", "2029-12-31 23:00"),
        ("31 Jan 2030", "2030-01-31"),
        ("January 31st, 2030", "2030-01-31"),
        ("January 2030", "2030-01-01"),
        ("2030/01/31 24:00", "2030-02-01"),
        ("2030-07-01 14:05 europe/berlin", "2030-07-01 12:05"),
        ("2030-07-01T14:05 CEST", "2030-07-01 12:05"),
        ("2030-07-01 14:05 UTC+5:30", "2030-07-01 08:35"),
        ("Thu 31 Jan 2030 02:05:00 PM EST", "2030-01-31 19:05"),
        ("20300131T140500Z", "2030-01-31 14:05"),
    ],
)
def test_each_form(words, in_utc):
    assert read(words) == int(date("-d", in_utc, "+%s%N"))


@pytest.mark.parametrize("form", [(), ("-R",), ("-Ins",), ("--rfc-3339=seconds",), ("-u",)])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Shanghai", "Asia/Kathmandu", "Etc/GMT+3"])
def test_whatever_date_prints_on_this_machine(machine_in, zone, form):
    machine_in(zone)
    for moment_s in NOW_S, NOW_S + 155 * 86400:
        assert read(date("-d", f"@{moment_s}", *form, zone=zone)) == moment_s * 10**9


@pytest.mark.usefixtures("machine_in")
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("01/02/2030", "either way round"),
        ("1.2.2030 14:05", "either way round"),
        ("1896132600", "Unix seconds"),
        ("now-1M", "minutes or months"),
        ("31 Jan", "no year"),
        ("Fri 31 Jan 2030", "is a Thursday"),
        ("14:05 CST", r"can mean -06:00 or -05:00 or \+08:00"),
        ("14:05 Europe/Berln", "not a time zone"),
        ("2030-10-27 02:30 Europe/Berlin", "twice or never"),
        ("2030-03-31 02:30 Europe/Berlin", "twice or never"),
        ("25:00", "no clock shows"),
        ("30 Feb 2030", "write it as"),
        ("last", "write it as"),
        ("1969-12-31", "from 1970"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_the_cause(words, cause):
    with pytest.raises(InputError, match=cause):
        read(words)


def test_a_bare_time_of_day_is_ambiguous_away_from_utc(machine_in):
    machine_in("America/New_York")
    with pytest.raises(InputError, match="UTC or this machine's EST"):
        read("14:05")
    assert read("14:05 local") - read("14:05 UTC") == 5 * 3600 * 10**9
    assert read("2030-01-31 14:05") == read("14:05 UTC")


PIECES = "now - 0001-01-01 9999-12-31 31 Jan 2030 Thu 24:00 pm local +14 last month @ 1e9 . ² /"


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES.split()), max_size=4), st.sampled_from([" ", ""]))
def test_any_words_give_a_time_or_one_clear_line(pieces, between):
    try:
        outcome = 0 <= read(between.join(pieces)) < 1 << 62
    except InputError as error:
        outcome = "is not a time" in str(error)
    assert outcome
