"""SLA lines as carriers word them: what each means, or why it is refused."""

import re
from dataclasses import replace
from datetime import date, time, timedelta
from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vpm.config.sla import parse_terms
from vpm.protocol.errors import InputError
from vpm.verify.contracts.calendar import Window
from vpm.verify.contracts.term import End, SlaTerm


def term(kind, share, within_ms=None, **more):
    return SlaTerm("X", share, within_ms, kind=kind, **more)


def hours(days, opens, length):
    return Window(days, time(*divmod(round(60 * opens), 60)), timedelta(hours=length))


def net(*prefixes, **more):
    return End(prefixes=tuple(map(ip_network, prefixes)), **more)


LOSS, DELIVERY, P99 = term("loss", 0.001), term("delivery", 0.999), term("delay", 0.99, 40)
MEAN, RTT, JITTER = term("mean", 0, 45), term("round-trip", 0, 45), term("jitter", 0.99, 2)
UP = term("availability", 0.9999)
SUNDAY = hours((6,), 2, 2)
ONE, FIVE = End((1,)), End((5,))

CORPUS = {
    LOSS: [
        "Packet loss shall not exceed 0.1%.",
        "packet loss of 0.1% or less",
        "Packet Loss: 0.1% or less",
        "PACKET LOSS WILL BE NO MORE THAN 0.1 PERCENT",
        "average packet loss not to exceed 0.1%",
        "less than 0.1% packet loss",
        "maximum packet loss 0.1%",
        "no more than 0.1% of packets shall be lost",
        "one-way packet loss ratio \u2264 0,1 %",
        "packet loss across the backbone cannot exceed 0.1%",
        "the loss rate must stay below 0.1 per cent",
    ],
    DELIVERY: [
        "packet delivery at least 99.9%",
        "Packet delivery of 99.9% or greater",
        "packet delivery ratio shall be no less than 99.9%",
        "at least 99.9% of packets shall be delivered",
        "Data Delivery Rate: 99.9% or better",
        "average packet delivery shall not fall below 99.9%",
        "delivery >= 99.9%",
    ],
    P99: [
        "99% of packets within 40 ms",
        "99% of delivered packets within 40 ms",
        "99th percentile latency shall not exceed 40 ms",
        "one-way delay of 40 ms or less for 99% of packets",
        "latency under 40 milliseconds at the 99th percentile",
        "latency shall not exceed 40 ms for more than 1% of packets",
        "P99 one-way latency <= 40ms",
        "no more than 1% of packets shall take longer than 40 ms",
        "the 99th-percentile delay is at most 0.04 s",
    ],
    term("delivered-within", 0.99, 40): [
        "99% of packets shall be delivered within 40 ms",
        "at least 99% of all packets arrive within 40 ms",
    ],
    MEAN: [
        "mean one-way delay under 45 ms",
        "Average one-way latency shall not exceed 45 ms",
        "average latency of 45 ms or less",
        "one way delay under 45 ms on average",
        "Avg. latency (one-way) < 45 ms",
        "latency, on average, will not be more than 45 ms",
    ],
    RTT: [
        "Average round-trip latency shall not exceed 45 milliseconds.",
        "mean RTT under 45 ms",
        "average round trip time of 45 ms or less",
        "average network latency at most 45ms, round trip",
        "Round\u2011trip delay shall average 45 ms or less",
    ],
    JITTER: [
        "jitter under 2 ms",
        "Jitter shall not exceed 2 ms",
        "one-way jitter of 2 ms or less",
        "packet delay variation (RFC 5481) at most 2000 \u00b5s",
        "PDV: 2 ms maximum",
    ],
    term("jitter", 0.999, 10): [
        "99.9th percentile jitter under 10 ms",
        "jitter shall not exceed 10 ms for 99.9% of packets",
    ],
    term("mean-jitter", 0, 0.5): ["Average jitter shall be 0.5 ms or less"],
    UP: [
        "availability at least 99.99%",
        "Network availability of 99.99% or better",
        "Service Availability: 99.99%",
        "the network shall be available 99.99% of the time",
        "four nines uptime",
    ],
    replace(UP, down_loss=0.2, interval_s=300): [
        "availability at least 99.99% in 5-minute periods, with a loss threshold of 20%",
        "availability of 99.99%, measured in five minute intervals, where a period is down if "
        "packet loss reaches 20%",
        "availability 99.99% over periods of 300 s (a period is up when loss is under 20%)",
    ],
    replace(LOSS, period="month"): [
        "Monthly average packet loss shall not exceed 0.1%",
        "packet loss, averaged over a calendar month, shall not exceed 0.1%",
        "loss of 0.1% or less in any given month",
    ],
    replace(LOSS, origin=ONE, destination=FIVE): [
        "loss under 0.1% from HOP 1 to HOP 5",
        "loss under 0.1% from 1 to 5 only",
        "from hop 1 to hop 5: packet loss shall not exceed 0.1%",
        "packet loss for traffic entering at HOP 1 and leaving at HOP 5 is at most 0.1%",
    ],
    replace(LOSS, origin=End((1, 2)), destination=End((5, 6, 7))): [
        "loss under 0.1% from HOPs 1 and 2 to HOPs 5, 6 or 7"
    ],
    replace(P99, origin=End(neighbours=("Acme",)), destination=End(neighbours=("AS64500",))): [
        "from customer Acme to upstream AS64500, 99% within 40 ms",
        "99% within 40 ms for traffic from \u201cAcme\u201d to AS64500",
    ],
    replace(RTT, origin=ONE, destination=FIVE): [
        "average round-trip delay between HOP 1 and HOP 5 shall not exceed 45 ms"
    ],
    replace(LOSS, origin=net("198.18.0.0/20"), destination=net("2001:db8::/32", "198.19.0.0/16")): [
        "loss under 0.1% from 198.18.0.0/20 to 2001:db8::/32 or 198.19.0.0/16"
    ],
    replace(LOSS, origin=net("198.18.0.0/20"), both_ways=True): [
        "loss under 0.1% for prefix 198.18.0.0/20",
        "loss under 0.1% on traffic to and from 198.18.0.0/20",
    ],
    replace(LOSS, destination=net("198.18.0.0/20", hops=(5,))): [
        "loss under 0.1% to 198.18.0.0/20 via HOP 5"
    ],
    replace(LOSS, period="month", zone="America/New_York"): [
        "loss under 0.1% each calendar month, America/New_York time",
        "loss under 0.1% per month (time zone: america/new_york)",
    ],
    replace(LOSS, period="day", zone="UTC+05:30"): ["loss under 0.1% each day in UTC+5:30"],
    replace(LOSS, maintenance=(SUNDAY,)): [
        "loss under 0.1%, excluding maintenance on Sundays from 02:00 to 04:00",
        "loss under 0.1% outside the scheduled maintenance window (Sun 2am\u20134am UTC)",
        "loss under 0.1%; maintenance window: Sundays, 02:00 - 04:00",
        "loss under 0.1% except between 02:00 and 04:00 every Sunday",
    ],
    replace(UP, period="month", zone="Europe/Berlin", maintenance=(hours((1, 3), 23, 2.5),)): [
        "Monthly availability of at least 99.99%, excluding Tuesdays and Thursdays 23:00-01:30 "
        "Europe/Berlin"
    ],
    replace(LOSS, maintenance=(hours(date(2025, 3, 9), 22, 8), hours(date(2025, 4, 1), 0, 24))): [
        "loss under 0.1%, excluding 2025-03-09 22:00 to 2025-03-10 06:00 and 2025-04-01",
        "loss under 0.1% except 2025-03-09T22:00Z to 2025-03-10T06:00Z and 2025-04-01",
        "loss under 0.1% except for planned maintenance on 2025-03-09 22:00-06:00, 2025-04-01",
    ],
    replace(LOSS, period="day", maintenance=(hours((5, 6), 0, 24),)): [
        "loss under 0.1% except on weekends, daily"
    ],
    replace(MEAN, confidence=0.99): ["mean delay under 45 ms with a confidence of 99%"],
}
LINES = [(line, meant) for meant, lines in CORPUS.items() for line in lines]


@pytest.mark.parametrize(("line", "meant"), LINES)
def test_a_line_means_what_it_says(line, meant):
    assert parse_terms(f"X: {line}") == [meant]


@pytest.mark.parametrize("meant", [each for each in CORPUS if not each.origin.neighbours], ids=str)
def test_letter_case_does_not_matter(meant):
    for line in CORPUS[meant]:
        assert parse_terms(f"X: {line.upper()}") == parse_terms(f"X: {line.lower()}") == [meant]


@pytest.mark.parametrize("meant", CORPUS, ids=str)
def test_a_term_as_printed_reads_back(meant):
    assert parse_terms(f"X: {meant}") == [replace(meant, period="all", confidence=0.95)]


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        (
            "X: packet delivery 99.9% or more; jitter 2 ms or less; mean RTT 45 ms",
            [DELIVERY, JITTER, RTT],
        ),
        ("X: loss under 0.1% 99% within 40 ms", [LOSS, P99]),
        ("X: jitter under 2 ms, and 99% within 40 ms", [JITTER, P99]),
        ("X: p99 under 40 ms loss under 0.1%", [P99, LOSS]),
        ("X: latency under 45 ms, on average, and loss under 0.1%", [MEAN, LOSS]),
        ("X: from HOP 1, 99% within 40 ms", [replace(P99, origin=ONE)]),
        ("10:30: loss under0.1%", [replace(LOSS, domain="10:30")]),
        ("AS:64500: loss under 0.1%", [replace(LOSS, domain="AS:64500")]),
        ("Net 1:99% within 40 ms", [replace(P99, domain="Net 1")]),
    ],
)
def test_whole_lines(line, meant):
    assert parse_terms(line) == meant


REFUSED = {
    "latency under 45 ms": 'ambiguous.*"mean one-way delay under 45 ms".*"p99 delay.*round-trip',
    "round-trip latency shall not exceed 45 ms": 'write "mean round-trip delay under 45 ms"$',
    "one-way delay of 45 ms or less": 'ambiguous.*"p99 delay under 45 ms"$',
    "average jitter under 1 ms, 99th percentile under 5 ms": "ambiguous after jitter",
    "jitter under 1 ms on average, and 99% within 5 ms": "ambiguous after jitter",
    "round-trip latency: average under 40 ms, p99 under 80 ms": "ambiguous after a round trip",
    "no more than 40 ms for more than 99% of packets": "ambiguous here",
    "maximum jitter 10 ms": 'worst packet; write "p99.9 jitter',
    "worst-case latency under 80 ms": 'worst packet; write "p99.9 delay',
    "95th percentile round-trip delay under 45 ms": "a round trip has only a mean",
    "round-trip packet loss under 1%": "counted one way",
    "p95 loss under 1%": "has no percentile",
    "latency under 45 ms 99% of the time": "only availability is a share of the time",
    "average and median latency under 45 ms": "two statistics",
    "loss and jitter under 1%": "two measures",
    "mean one-way round-trip delay under 45 ms": "two directions",
    "mean delay under 45 ms for 99% of packets": "two statistics",
    "availability shall not exceed 99.9%": "worse than its limit",
    "packet loss shall not be less than 0.1%": "worse than its limit",
    "mean latency of at least 45 ms": "packets to be slow",
    "at most 99% within 40 ms": "packets to be slow",
    "loss of at least 1% or less": "both a most and a least",
    "loss shall not be 1%": "needs a comparison",
    "jitter under 1%": "needs a time",
    "loss under 5 ms": "a share, not a time",
    "at least 99.9%": "a share of what",
    "loss under 1%, and jitter": "has no limit",
    "loss under -1%": "negative",
    "loss under 1% or jitter under 2 ms": "every term of a line must hold",
    "loss under 1% in 5-minute periods": "only availability has short periods",
    "availability 99% in 7-minute periods": "divide a day",
    "availability 99% with a loss threshold of 0%": "every period would be down",
    "availability 99.99% per year": "the longest period is a month",
    "loss under 1% over a rolling 30 days": "follow the calendar",
    "loss under 1% during business hours": "leave the rest out",
    "jitter (RFC 3550) under 2 ms": "RFC 5481 only",
    "throughput of at least 1 Gbit/s": "no throughput",
    "MOS at least 4.0": "no voice quality",
    "time to repair under 4 hours": "state a share",
    "loss under 1% for premium traffic": "only prefixes and HOPs",
    "loss under 1%, or a credit of 5% applies": "remedies are not judged",
    "mean latancy under 45 ms": "did you mean latency",
    "loss under 1% each month EST": "several time zones",
    "loss under 1% each month in Europe/Berln": "no time zone",
    "loss under 1% each day in UTC+15": "no offset",
    "loss under 1% in Europe/Berlin, excluding Sundays UTC": "time zone holds for its whole line",
    "loss under 1%, excluding scheduled maintenance": "do not show when maintenance was",
    "loss under 1%, excluding 01/02/2025": "no maintenance window",
    "loss under 1%, excluding 02:00-04:00": "names no day",
    "loss under 1%, excluding Sundays 02:00-25:00": "no time of day",
    "loss under 1%, excluding 2025-02-30": "no date",
    "loss under 1%, excluding 2025-03-09 02:00": "has no end",
    "loss under 1%, excluding 2025-03-09 to 2025-03-01": "ends before it starts",
    "loss under 1% from": "names no HOP, neighbour or prefix",
    "loss under 1% between HOP 1": "needs two ends",
    "loss under 1% from 198.18.0.0/33": "not a prefix",
    "loss under 1% from HOP 1 or 198.18.0.0/24": "write two lines",
    "loss under 1% between HOP 1 and 198.18.0.0/24": "by HOPs or by prefixes",
    "loss from HOP 1 under 1%, and jitter under 2 ms": "choice of traffic holds for its whole line",
}


@pytest.mark.parametrize(("line", "cause"), REFUSED.items())
def test_each_refusal_has_its_own_cause(line, cause):
    with pytest.raises(InputError, match=cause):
        parse_terms(f"X: {line}")


def test_each_reading_on_offer_is_accepted():
    with pytest.raises(InputError) as refusal:
        parse_terms("X: latency under 45 ms")
    readings = re.findall('"(.*?)"', str(refusal.value))
    assert [each for reading in readings for each in parse_terms(f"X: {reading}")] == [
        MEAN,
        term("delay", 0.5, 45),
        term("delay", 0.99, 45),
        RTT,
    ]


WORDS = sorted({word for line in [*dict(LINES), *REFUSED] for word in line.split()})


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.sampled_from(LINES),
    st.lists(st.tuples(st.integers(0, 20), st.sampled_from(WORDS)), max_size=3),
)
def test_a_garbled_line_is_refused_or_gives_terms_that_read_back(entry, edits):
    words = entry[0].split()
    for at, word in edits:
        words[at : at + at % 2] = [word]
    try:
        terms = parse_terms("X: " + " ".join(words))
    except InputError:
        return
    for each in terms:
        assert str(parse_terms(f"X: {each}")[0]) == str(each)
