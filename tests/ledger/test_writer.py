"""What age, a limit on its size and a kill do to a ledger."""

import os
import random
import signal
import time

import pytest
from support.ledgers import terms
from vpm.lab import month
from vpm.lab.month import TICK_NS, Weather, moved
from vpm.ledger import Ledger, LedgerReader, ageing
from vpm.ledger.merging import merge_rows
from vpm.protocol.errors import InputError

HOUR = 3600 * 10**9
DAY, START = 24 * HOUR, month.JANUARY[0]


@pytest.fixture(scope="module")
def tick(tmp_path_factory):
    """A lossy tick's pages, with its packets and those lost."""
    logs, pages = month.verified_ticks(tmp_path_factory.mktemp("stores"), 2, 500, ())
    log = logs[Weather.LOSSY]
    return pages[Weather.LOSSY], len(log.lost), int(log.lost.sum())


def assert_holds(ledger, tick, periods, *times):
    [total] = ledger.findings(*times).domains
    true = periods * tick[1], periods * tick[2]
    assert (total.packets, total.lost) == true
    assert tuple(sum(getattr(e, n) for e in total.intervals) for n in ("packets", "lost")) == true
    if not times:
        [running] = (each for each in ledger.totals() if each.from_hop is None)
        assert (running.packets, running.lost) == true
    return total


def test_fourteen_months_stay_whole_within_the_size(tick, tmp_path):
    times, limit = range(START + 7 * HOUR, START + 425 * DAY, 2 * DAY), 2 << 20
    with Ledger(tmp_path, limit) as ledger:
        for start_ns in times:
            assert ledger.write(*moved(tick[0], start_ns))
        assert_holds(ledger, tick, len(times))
        # There was no room for its days, so January has become whole weeks.
        weeks = ledger.findings(*month.JANUARY)
        assert "only in wider rows" in " ".join(weeks.warnings)
        inside = sum(weeks.start_ns <= each < weeks.end_ns for each in times)
        assert_holds(ledger, tick, inside, *month.JANUARY)
        assert not ledger.write(*moved(tick[0], times[0] + TICK_NS))
    assert limit / 2 < sum(each.stat().st_size for each in tmp_path.iterdir()) <= limit


def test_a_ledger_too_small_for_its_weeks_drops_the_oldest_and_says_so(tick, tmp_path, caplog):
    times = range(START, START + 40 * 7 * DAY, 7 * DAY)
    with Ledger(tmp_path, 200_000) as ledger:
        for start_ns in times:
            ledger.write(*moved(tick[0], start_ns))
        first, last = ledger.span()
        assert START < first < last == times[-1] + TICK_NS
        assert_holds(ledger, tick, sum(each >= first for each in times), first, last)
    assert "its oldest week is gone" in caplog.text


def test_old_rows_stay_narrow_only_where_a_term_s_period_begins(tick, tmp_path):
    [term] = terms("X: 50% within 500 ms each day in UTC+05:45")
    midnight = START + 18 * HOUR + HOUR // 4
    times = [at + step * TICK_NS for at in (START + HOUR, midnight) for step in (-1, 0, 1)]
    with Ledger(tmp_path) as ledger:
        for start_ns in *times, START + 200 * DAY:
            ledger.write(*moved(tick[0], start_ns), [term.calendar])
        with ledger.database.transaction(writing=True):
            ageing.age(ledger.database, START + 200 * DAY)
        assert_holds(ledger, tick, 2, midnight, START + DAY)
        rolled_up = ledger.findings(START + HOUR + TICK_NS, START + 2 * HOUR)
        assert (rolled_up.start_ns, rolled_up.domains[0].packets) == (START + HOUR, 2 * tick[1])
        assert (
            len(assert_holds(ledger, tick, 2, START + HOUR, START + HOUR + HOUR // 9).intervals)
            == 1
        )
        days = ledger.findings(START, START + DAY, sla=[term]).sla
    samples = [int(each.message.split()[2].replace(",", "")) for each in days]
    assert [each.period for each in days] == ["2019-01-01", "2019-01-02"]
    assert samples[0] == 2 * samples[1] > 0


def test_periods_become_minutes_after_a_day(tick, tmp_path):
    block = merge_rows([moved(tick[0], START + step * TICK_NS) for step in range(30)])
    with Ledger(tmp_path) as ledger:
        for step in range(6):
            ledger.write(*moved(tick[0], START + step * TICK_NS))
        for start_ns in range(START + 2 * DAY, START + 2 * DAY + 3 * HOUR, 30 * TICK_NS):
            detail = len(assert_holds(ledger, tick, 6, START, START + DAY // 48).intervals)
            assert detail == 6 or start_ns > START + 2 * DAY + 2 * HOUR
            ledger.write(*moved(block, start_ns))
    assert detail == 1


@pytest.mark.parametrize("days", [2, 500])
def test_a_clock_that_is_ahead_for_a_while_costs_nothing(tick, tmp_path, days):
    times = range(START, START + 12 * TICK_NS, TICK_NS)
    with Ledger(tmp_path) as ledger:
        for start_ns in *times[:8], *(each + days * DAY for each in times[8:11]), *times[8:]:
            assert ledger.write(*moved(tick[0], start_ns), awaited=[2])
        assert ledger.span() == (START, times.stop)
        assert [each[0] for each in ledger.awaiting()] == list(times)
        assert len(assert_holds(ledger, tick, 12, START, None).intervals) == 12
        assert_holds(ledger, tick, 3, START + DAY, None)


def test_a_period_across_midnight_counts_once_at_every_width(tick, tmp_path):
    times = range(START - 40 * TICK_NS, START + 40 * TICK_NS, TICK_NS)
    with Ledger(tmp_path) as ledger:
        for start_ns in times:
            ledger.write(*moved(tick[0], start_ns))
        assert ledger.write(*merge_rows([moved(tick[0], each) for each in times[5:75]]))
        ledger.write(*moved(tick[0], START + 500 * DAY))
        with ledger.database.transaction(writing=True):
            ageing.age(ledger.database, START + 500 * DAY)
        assert_holds(ledger, tick, 81)
        assert_holds(ledger, tick, 80, START - DAY, START + DAY)


def test_a_longer_period_replaces_those_within_it(tick, tmp_path):
    times = range(START, START + 60 * TICK_NS, TICK_NS)
    with Ledger(tmp_path) as ledger:
        for start_ns in times[::2]:
            ledger.write(*moved(tick[0], start_ns), awaited=[2])
        assert ledger.write(*merge_rows([moved(tick[0], each) for each in times[:30]]))
        assert not ledger.write(*moved(tick[0], times[3]))
        assert [each[0] for each in ledger.awaiting()] == list(times[30::2])
        assert_holds(ledger, tick, 45)


def write_on(folder, pages, ready):
    """Goes on from where the ledger stops, and revises as it goes."""
    with Ledger(folder) as ledger:
        start_ns = (ledger.span() or (0, START))[1]
        os.write(ready, b".")
        for at in range(start_ns, start_ns + 1000 * TICK_NS, TICK_NS):
            ledger.write(*moved(pages, at))
            ledger.write(*moved(pages, max(START, at - 7 * TICK_NS)))


def test_a_hundred_kills_change_no_total(tick, tmp_path):
    chance = random.Random(1)
    for kill in range(100):
        waiting, ready = os.pipe()
        if not (child := os.fork()):
            try:
                write_on(tmp_path, tick[0], ready)
            finally:
                os._exit(1)
        os.close(ready)
        # The first ones fall while the file is being made.
        assert kill < 10 or os.read(waiting, 1)
        time.sleep(chance.uniform(0, 0.002 * kill if kill < 10 else 0.06))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        os.close(waiting)
    with LedgerReader(tmp_path) as ledger:
        start_ns, end_ns = ledger.span()
        assert (start_ns, end_ns > START + 6 * TICK_NS) == (START, True)
        assert_holds(ledger, tick, (end_ns - START) // TICK_NS)


def test_there_is_one_writer(tmp_path):
    with Ledger(tmp_path), pytest.raises(InputError, match="another process is writing"):
        Ledger(tmp_path)


def test_evidence_keeps_each_day_s_first_when_there_is_no_room_for_all(tmp_path):
    names = [f"5-6-count-{hour}" for hour in range(2400, 2472)]
    with Ledger(tmp_path, 1 << 20) as ledger:
        for name in names:
            ledger.keep_evidence(name, name.encode() * 5000)
        assert not ledger.keep_evidence("5-6-count-1", bytes(1 << 19))
        assert [name for name in names if ledger.evidence(name)] == names[::24]
        assert ledger.evidence(names[0]) == names[0].encode() * 5000
