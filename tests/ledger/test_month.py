"""A month's terms, when no receipt of it is left, against the generator's log."""

import json

import pytest
from support.ledgers import terms
from vpm import api
from vpm.cli import main
from vpm.lab import month
from vpm.lab.month import JANUARY, TICK_NS, Weather

HOUR = 3600 * 10**9
# Sunday the 6th at 02:30, and the last half hour of January, which in Berlin is February's.
SUNDAY, LATE = JANUARY[0] + 122 * HOUR + HOUR // 2, JANUARY[1] - HOUR // 2
BERLIN = tuple(each - HOUR for each in JANUARY)
SPELLS = [
    (SUNDAY + TICK_NS, SUNDAY + HOUR, Weather.LOSSY),
    (LATE, LATE + 3 * TICK_NS, Weather.LOSSY),
    (JANUARY[0] + 300 * HOUR, JANUARY[0] + 340 * HOUR, Weather.SLOW),
]
KNOWN = "X: loss under 0.1% to HOP 3 each month excluding Sundays 02:00 to 04:00"


@pytest.fixture(scope="module")
def january(tmp_path_factory):
    folder = tmp_path_factory.mktemp("month")
    truth = month.generate(folder, 3, 3000, terms(KNOWN), SPELLS)
    assert not list(folder.glob("**/receipts.db"))
    return folder, truth


def judged(folder, text):
    results = api.read_ledger(str(folder), sla=terms(text)).sla
    return [each for each in results if each.period.startswith("2019-01")]


@pytest.mark.parametrize(("zone", "period"), [("UTC", JANUARY), ("Europe/Berlin", BERLIN)])
def test_loss_is_exact_in_the_term_s_own_month(january, zone, period):
    folder, truth = january
    packets, lost = truth.loss(*period)
    for limit, state in (1.0001 * lost / packets, "met"), (0.9999 * lost / packets, "violated"):
        [result] = judged(folder, f"X: loss under {100 * limit:.9f}% each month in {zone}")
        assert result.message.startswith(f"lost {lost:,} of {packets:,} packets")
        assert result.state == state
        assert result.budget_left == pytest.approx(1 - lost / packets / limit, abs=1e-6)


def test_maintenance_is_left_out(january):
    folder, truth = january
    sundays = [
        truth.loss(at, at + 2 * HOUR, 3) for at in range(SUNDAY - HOUR // 2, LATE, 168 * HOUR)
    ]
    packets, lost = (
        all - sum(out) for all, *out in zip(truth.loss(*JANUARY, 3), *sundays, strict=True)
    )
    [result] = judged(folder, KNOWN)
    assert (result.state, result.estimate) == ("met", lost / packets)
    assert judged(folder, "X: loss under 0.1% to HOP 3 each month")[0].state == "violated"


def test_availability_counts_every_tick(january):
    folder, truth = january
    term = "X: availability at least 99.9% {}with a loss threshold of 2%, each month"
    ticks = truth.ticks(*JANUARY)
    [result] = judged(folder, term.format(""))
    assert result.estimate == result.low == result.high == 1 - ticks[Weather.LOSSY] / ticks.sum()
    assert result.state == "violated"
    periods = [truth.loss(at, at + 30 * TICK_NS) for at in range(*JANUARY, 30 * TICK_NS)]
    up = sum(lost < 0.02 * packets for packets, lost in periods)
    assert judged(folder, term.format("in 5-minute periods "))[0].estimate == up / len(periods)


def test_delay_is_judged_to_a_few_percent(january):
    folder, truth = january
    p99 = truth.delay_ms(*BERLIN, share=0.99)
    assert p99 > 100
    for limit, state in (1.05 * p99, "met"), (0.95 * p99, "violated"):
        [result] = judged(folder, f"X: 99% within {limit:.2f} ms each month Europe/Berlin")
        assert result.state == state, result


def test_each_day_is_judged_alone(january):
    results = judged(january[0], "X: loss under 0.1% each day")
    assert len(results) == 31
    assert [each.period for each in results if each.state != "met"] == ["2019-01-06"]


def test_the_commands_report_it_and_say_that_the_receipts_are_gone(january, tmp_path, capsys):
    folder, truth = january
    (sla := tmp_path / "terms.txt").write_text("X: loss under 0.01% each month")
    flags = "--ledger", str(folder), "--since", "2019-01", "--until", "2019-02", "--sla", str(sla)
    assert main(["verify", *flags, "--json", "--csv", str(tmp_path)]) == 3
    found = json.loads(capsys.readouterr().out)
    assert (found["domains"][0]["packets"], found["domains"][0]["lost"]) == truth.loss(*JANUARY)
    assert sum(each["lost"] for each in found["domains"][0]["intervals"]) == truth.loss(*JANUARY)[1]
    assert main(["verify", *flags]) == main(["report", *flags, "--out", f"{sla}.html"]) == 3
    for text in capsys.readouterr().out, (tmp_path / "terms.txt.html").read_text():
        assert "receipts from before 2019-02-02 00:00:00 UTC are gone" in " ".join(text.split())
