"""A moment, as people and `date` write it. A day or a month means its first instant."""

import calendar
import re
import time
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

from vpm import text
from vpm.config.zones import other_local_zone, parse_zone, place
from vpm.protocol.errors import InputError

_EPOCH = datetime.fromtimestamp(0, UTC)
_WEEKDAYS = {
    name.lower(): day
    for names in (calendar.day_name, calendar.day_abbr)
    for day, name in enumerate(names)
}
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y-%m"),
    *(form for m in ("%b", "%B") for form in (f"%d {m} %Y", f"{m} %d %Y", f"%d-{m}-%Y", f"{m} %Y")),
)
_CLOCK = re.compile(r"(?<![\d+:-])(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?: ?([ap]m)\b)?")
_AGO = re.compile(r"(?:now ?-|-|last )? ?([\d.]+ ?[^\d\s]+?)(?: ?ago)?", re.IGNORECASE)
_LEAP_YEAR = "2024"
_FORMS = "2030-01-31, 31 Jan 2030 14:05 Europe/Berlin, yesterday, last month, or now-10m"


def parse_time(words: str, now_ns: int | None = None) -> int:
    """Nanoseconds since 1970. UTC, unless the words name a zone."""
    try:
        time_ns = _read(" ".join(words.split()), time.time_ns() if now_ns is None else now_ns)
        if not 0 <= time_ns < 1 << 62:
            raise InputError("it must be from 1970 to 2115")
    except InputError as error:
        raise InputError(f"{text.quoted(words)} is not a time: {error}") from None
    except (ValueError, OverflowError):
        raise InputError(f"{text.quoted(words)} is not a time; write it as {_FORMS}") from None
    return time_ns


def _read(words: str, now_ns: int) -> int:
    if words.lower() == "now":
        return now_ns
    if re.fullmatch(r"@[\d.]+", words):
        return text.parse_duration(f"{words[1:]}s")
    if words.isdigit():
        raise InputError("a bare number has no unit; write @1896091200 for Unix seconds, or 2h")
    if re.match(r"\d\d?[/.-]\d\d?[/.-]\d\d", words):
        raise InputError("its day and month could be either way round; write 2030-01-31")
    if ago := _AGO.fullmatch(words):
        if re.search(r"\d ?M$", ago[1]):
            raise InputError("M could be minutes or months; write 10min, 30d or last month")
        with suppress(InputError):
            return now_ns - text.parse_duration(ago[1])
    moment = _moment(words, _EPOCH + timedelta(microseconds=now_ns // 1000))
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def _moment(words: str, now: datetime) -> datetime:
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", words):
        with suppress(ValueError):
            moment = datetime.fromisoformat(words.upper())
            return moment.replace(tzinfo=moment.tzinfo or UTC)
    words = re.sub(r"(?<=\d)t(?=\d)|(?<=\d)(st|nd|rd|th)\b| at ", " ", words.lower())
    clock = _CLOCK.search(words)
    rest = _CLOCK.sub(" ", words, count=1).replace(",", " ").split()
    weekday = _WEEKDAYS[rest.pop(0)] if rest[1:] and rest[0] in _WEEKDAYS else None
    day_words, zone_word = _without_zone(rest, now.date())
    written = _calendar_day(day_words)
    if not (day_words or clock):
        raise ValueError
    if clock and not written and not zone_word and (local := other_local_zone(now.timestamp())):
        raise InputError(f"it could be UTC or this machine's {local}; add UTC, or local")
    around = datetime.combine(written or now.date(), datetime.min.time())
    zone = parse_zone(zone_word, around) if zone_word else UTC
    day = written or _named_days(now.astimezone(zone).date())[day_words]
    if weekday not in (None, day.weekday()):
        raise InputError(f"{day} is a {day:%A}; correct the day, or leave its name out")
    return place(datetime.combine(day, datetime.min.time()) + _time_of_day(clock), zone)


def _without_zone(words: list[str], today: date) -> tuple[str, str | None]:
    """The zone comes last or, from `date`, before the year."""
    for at in (None, *reversed(range(len(words))[-2:])):
        day = " ".join(word for index, word in enumerate(words) if index != at)
        known = _calendar_day(day) or day in _named_days(today)
        if known and (at is None or re.match(r"[a-z+-]", words[at])):
            return day, None if at is None else words[at]
    if _calendar_day(" ".join([*words[:2], _LEAP_YEAR])):
        raise InputError("it names no year; write 31 Jan 2030")
    raise ValueError


def _calendar_day(words: str) -> date | None:
    for form in _DATES:
        with suppress(ValueError):
            return datetime.strptime(words, form).date()
    return None


def _named_days(today: date) -> dict[str, date]:
    monday, first = today - timedelta(today.weekday()), today.replace(day=1)
    return {
        "": today,
        "today": today,
        "yesterday": today - timedelta(1),
        "tomorrow": today + timedelta(1),
        "this week": monday,
        "last week": monday - timedelta(7),
        "this month": first,
        "last month": (first - timedelta(1)).replace(day=1),
        "this year": date(today.year, 1, 1),
        "last year": date(today.year - 1, 1, 1),
    }


def _time_of_day(clock: re.Match[str] | None) -> timedelta:
    if clock is None:
        return timedelta()
    hours, minutes, seconds = (int(each or 0) for each in clock.groups()[:3])
    since_midnight = timedelta(
        hours=hours % 12 + 12 * (clock[5] == "pm") if clock[5] else hours,
        minutes=minutes,
        seconds=seconds,
        microseconds=int(f"{clock[4] or 0:0<6}"[:6]),
    )
    if max(minutes, seconds) > 59 or since_midnight > timedelta(1) or (clock[5] and hours > 12):
        raise InputError("no clock shows that; write 14:05 or 2:05 pm")
    return since_midnight
