"""Cuts a line into phrases that each say one thing. The rest is refused, with its cause."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from enum import Enum, auto
from typing import Any, NamedTuple

from vpm.config.wording.calendars import take_windows, take_zone
from vpm.config.wording.cursor import NUMBER, SHARE, Cursor
from vpm.config.wording.ends import take_scope
from vpm.protocol.errors import InputError
from vpm.text import parse_duration, parse_rate, quoted

EXAMPLE = 'write it like "X: loss under 0.1%, and 99% within 20 ms, each month"'
UNDER, OVER = -1, 1


class Says(Enum):
    # Of a whole line.
    PERIOD = auto()
    CONFIDENCE = auto()
    ZONE = auto()
    MAINTENANCE = auto()
    SCOPE = auto()
    # Of one term.
    METRIC = auto()
    # "mean", "extreme" or a share of the packets. LATE_STATISTIC may follow the limit.
    STATISTIC = auto()
    LATE_STATISTIC = auto()
    FOR_MORE_THAN = auto()
    WAY = auto()
    SHARE = auto()
    TIME = auto()
    # UNDER or OVER, for the number after it or the one before. 0 is whichever is better.
    BEFORE = auto()
    AFTER = auto()
    NOT = auto()
    OF_THE_TIME = auto()
    INTERVAL = auto()
    DOWN = auto()
    BREAK = auto()
    NOTHING = auto()


class Phrase(NamedTuple):
    says: Says
    value: Any
    text: str


_LOSS = r"(?:packet |frame )?loss(?: rat(?:e|io))?"
_PERCENTILE = r"(?P<share>[\d.]+) ?(?:st|nd|rd|th)?[ -]percentile|p(?P<short>\d[\d.]*)"
_PERIOD = r"(?:calendar )?(?P<period>hour|day|week|month)"
_LENGTH = rf"(?P<time>(?:{NUMBER}|one|five|ten)[ -]?(?:s|secs?|seconds?|min|minutes?|hours?))"
_A_PERIOD = r"(?:(?:where|with|counting) )?(?:(?:an?|any|the) (?:period|interval|slot|minute) )?"
_IS = r"(?:(?:is|being|counts|counted|as) )*"
_UNIT = (
    r"(?:[nmu\u03bc]?s|[nmu]?secs?|(?:nano|micro|milli)?seconds?"
    r"|m(?:ins?|inutes?)?|h(?:ou)?rs?|[hdw]|days?|weeks?)"
)
# In this order. A value of None is read from the phrase.
_PHRASES: tuple[tuple[Says, Any, str], ...] = (
    (Says.BREAK, 0, r"[,;]|and|\.(?!\d)"),
    (Says.CONFIDENCE, None, rf"(?:at|with) (?:a )?{SHARE} confidence(?: level)?"),
    (Says.CONFIDENCE, None, rf"(?:at|with) (?:a )?confidence (?:level )?of {SHARE}"),
    (Says.INTERVAL, None, rf"(?:in|over|per|of|by) {_LENGTH} (?:period|interval|slot)s?"),
    (Says.INTERVAL, None, rf"(?:in|over|by) (?:period|interval|slot)s of {_LENGTH}"),
    (
        Says.PERIOD,
        None,
        rf"(?:(?:in|over|for|during) )?(?:each|every|per|any) (?:given )?{_PERIOD}",
    ),
    (Says.PERIOD, None, rf"(?:in|over|for|during|by) (?:a|the|one) (?:given )?{_PERIOD}"),
    (Says.PERIOD, None, r"(?:on an? )?(?P<period>hour|dai|week|month)ly(?: basis)?"),
    (
        Says.DOWN,
        None,
        rf"{_A_PERIOD}{_IS}(?:down|unavailable|an outage) (?:at|from|above|over|when|if|means|is) "
        rf"(?:(?:its |the )?{_LOSS} )?(?:(?:is|of|exceeds|reaches|over|above|at least) )*{SHARE}"
        rf"(?: or more)?(?: {_LOSS})?(?: or more)?",
    ),
    (
        Says.DOWN,
        None,
        rf"{_A_PERIOD}{_IS}(?:up|available) (?:when|while|if) (?:its |the )?{_LOSS} "
        rf"(?:is |stays )?(?:under|below|less than) {SHARE}",
    ),
    (Says.DOWN, None, rf"(?:(?:with|at) )?(?:an? )?(?:{_LOSS}|outage) threshold (?:of )?{SHARE}"),
    (Says.DOWN, None, rf"(?:with|at) a {SHARE} {_LOSS} threshold"),
    (Says.LATE_STATISTIC, None, rf"for (?:at least )?{SHARE}(?! of the time)"),
    (Says.FOR_MORE_THAN, None, rf"for more than {SHARE}"),
    (Says.LATE_STATISTIC, None, rf"at (?:the )?(?:{_PERCENTILE})"),
    (Says.STATISTIC, None, _PERCENTILE),
    (Says.STATISTIC, 0.5, "median"),
    (Says.LATE_STATISTIC, "mean", r"(?:on )?average|averaged|averages|avg\.?|mean"),
    (Says.LATE_STATISTIC, "extreme", r"peak|worst[ -]case|max(?:imum|\.)?(?= jitter)"),
    (Says.NOTHING, 0, r"(?:on|across|within) the (?:backbone|network)"),
    (Says.NOTHING, 0, r"of (?:all |the )?delivered packets|(?:(?:as )?per |as in )?rfc ?5481"),
    (Says.METRIC, "jitter", r"jitter|(?:packet )?(?:delay|latency) variation|pdv"),
    (Says.METRIC, "loss", rf"{_LOSS}|lost|dropped"),
    (Says.METRIC, "delivery", r"(?:data )?delivery(?: rat(?:e|io))?|delivere?d?|delivers|arrives?"),
    (Says.METRIC, "delay", r"delay|latency|transit time"),
    (Says.METRIC, "availability", r"availability|available|uptime"),
    (Says.WAY, "rtt", r"rtt|rtd|round[ -]?trip times?"),
    (Says.WAY, "round-trip", r"round[ -]?trip|two[ -]way"),
    (Says.WAY, "one-way", r"one[ -]?way"),
    (Says.SHARE, None, rf"{SHARE}|(?P<nines>two|three|four|five|six) nines"),
    (Says.TIME, None, rf"(?P<time>{NUMBER}(?:e[+-]?\d+)? ?{_UNIT})"),
    (Says.AFTER, UNDER, r"or (?:less|lower|below|under|fewer|faster)"),
    (Says.AFTER, OVER, r"or (?:more|higher|above|greater|over)"),
    (Says.AFTER, 0, r"or better"),
    (Says.NOT, 0, r"not|no|never|cannot"),
    (
        Says.BEFORE,
        UNDER,
        r"(?:equal to or )?(?:less|lower|fewer) than(?: or equal to)?|(?:at or )?(?:under|below)"
        r"|at most|within|up to|max(?:imum|\.)?|<=?|\u2264",
    ),
    (
        Says.BEFORE,
        OVER,
        r"(?:equal to or )?(?:more|greater|higher|longer) than(?: or equal to)?|(?:meet or )?"
        r"exceed(?:s|ing)?|(?:at or )?(?:over|above)|at least|min(?:imum|\.)?|>=?|\u2265",
    ),
    (Says.OF_THE_TIME, 0, r"of the time"),
    (
        Says.NOTHING,
        0,
        r"[():=]|-(?![\d.])|shall|will|must|should|may|is|are|be|to|of|the|a|an|its|all|in|have|has"
        r"|stays?|remains?|fall|drop|rise|go|takes?|measured|calculated|guaranteed?s?|target"
        r"|packets?|traffic|network|backbone|service|ip|transit|transmission|only|successful(?:ly)?",
    ),
)
_UNSUPPORTED = (
    (r"\b(?:year|annual|annum|quarter)", "the longest period is a month; use each month"),
    (r"\b(?:rolling|sliding|billing|consecutive)\b", "periods follow the calendar; use each month"),
    (r"\b(?:business|working|office|busy) (?:hour|day)", 'leave the rest out, with "excluding"'),
    (r"\bipdv\b|rfc ?(?:3550|3393|1889)|inter-?arrival", "jitter is measured as in RFC 5481 only"),
    (r"\b[kmg]bps\b|bit/s|throughput|bandwidth", "receipts count packets, and show no throughput"),
    (r"\bmos\b|r-factor", "receipts show no voice quality; state loss, delay and jitter"),
    (r"mttr|repair|restor|downtime|outage", 'state a share, such as "availability at least 99.9%"'),
    (r"^(?:with|at) .*loss", 'for availability, write "with a loss threshold of 10%"'),
    (r"credit|refund|penalt", "remedies are not judged; put them after a #"),
    (r"\b(?:dscp|class|qos|premium|tcp|udp|icmp)\b", "receipts tell only prefixes and HOPs apart"),
    (
        r"(?-i:\b[A-Z]{1,2}[SDE]T\b)|\b[cewp][sde]s?t\b|\b(?:local|eastern|pacific|central) time",
        "that can be several time zones; use a name such as America/New_York, or UTC-05:00",
    ),
    (rf"^{NUMBER}(?:[ ,;]|$)", "a number needs its unit, such as % or ms"),
    (r"^-[\d.]", "a limit cannot be negative"),
    (r"^or\b", 'every term of a line must hold; join them with "and"'),
    (r"^[^:,;]+: ", "the line names two domains; give each a line of its own"),
)
_KNOWN_WORDS = sorted({word for *_, each in _PHRASES for word in re.findall(r"[a-z]{4,}", each)})
_NINES = "two", "three", "four", "five", "six"


def _value(says: Says, found: dict[str, str]) -> Any:
    if says is Says.PERIOD:
        return found["period"].lower().replace("dai", "day")
    if text := found.get("time"):
        for word, digits in ("one", "1"), ("five", "5"), ("ten", "10"):
            text = re.sub(f"^{word}", digits, text, flags=re.IGNORECASE)
        return parse_duration(re.sub(r"(?<=\d)-", " ", text))
    if nines := found.get("nines"):
        return float("0.99" + "9" * _NINES.index(nines.lower()))
    # No percentage has thousands, so a comma in one is a decimal comma.
    return parse_rate((found["share"] or found["short"]).replace(",", ".") + "%")


def _is_wording(cursor: Cursor) -> bool:
    """The article is left out, since a domain may well be named A."""
    return not cursor.sees("(?-i:A)") and any(cursor.sees(pattern) for *_, pattern in _PHRASES)


def _next(cursor: Cursor, zones: list[str]) -> tuple[Says, Any]:
    if windows := take_windows(cursor, zones):
        return Says.MAINTENANCE, windows
    if scope := take_scope(cursor, _is_wording):
        return Says.SCOPE, scope
    if not cursor.sees(r"\w*bit/s") and (zone := take_zone(cursor)):
        return Says.ZONE, zone
    for says, value, pattern in _PHRASES:
        if found := cursor.take(pattern):
            return says, _value(says, found.groupdict()) if value is None else value
    raise InputError(_cause(cursor.rest))


def _cause(rest: str) -> str:
    clause = re.split(r"[,;] ", rest)[0]
    for pattern, cause in _UNSUPPORTED:
        if re.search(pattern, clause, re.IGNORECASE):
            return f"cannot judge {quoted(clause)}: {cause}"
    word = clause.split(" ")[0]
    near = get_close_matches(word.lower(), _KNOWN_WORDS, 1, 0.8) if len(word) > 3 else []
    advice = f"did you mean {near[0]}?" if near and near != [word.lower()] else EXAMPLE
    return f"{quoted(word)} is not understood in {quoted(rest)}; {advice}"


def phrases(words: str) -> Iterator[Phrase]:
    cursor = Cursor(words)
    while cursor.rest:
        at, zones = cursor.at, list[str]()
        says, value = _next(cursor, zones)
        yield from (Phrase(Says.ZONE, zone, zone) for zone in zones)
        if says is not Says.NOTHING:
            yield Phrase(says, value, words[at : cursor.at].strip())
