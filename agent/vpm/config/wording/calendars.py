"""Reads time zones and maintenance windows."""

import re
from datetime import date, datetime, time, timedelta

from vpm.config.wording.cursor import Cursor
from vpm.config.zones import zone_names
from vpm.protocol.errors import InputError
from vpm.text import quoted
from vpm.verify.contracts.calendar import WEEKDAYS, Window

MAX_WINDOWS = 50
_EXAMPLE = (
    'write one like "excluding Sundays 02:00 to 04:00" or "excluding 2025-03-09 01:00 to 05:00"'
)
_ZONE = (
    r"(?:(?:in|on|by) )?(?:the )?(?:time ?zone:? )?(?:(?:UTC|GMT)(?: ?(?P<sign>[+-]) ?"
    r"(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?|(?P<name>[a-z]{2,}(?:/[a-z][\w+-]+)+))"
    r"(?: (?:local )?time ?zone| (?:local )?time| calendar)?"
)
_EXCLUDING = (
    r"(?:excluding|except|excepting|outside|not counting|apart from|other than|leaving out)"
    r"(?: for| during| of)?"
)
_MAINTENANCE = (
    r"(?:a |the |any )?(?:scheduled |planned |weekly )*maintenance(?: windows?)?(?: of)?:?"
)
_DAY = r"(?:mon|tue|tues|wed|wednes|thu|thur|thurs|fri|sat|satur|sun)(?:days?)?"
_DATE = r"\d{4}-\d\d-\d\d"
_CLOCK = r"\d\d?(?::\d\d)? ?[ap]m|\d\d?:\d\d|midnight|noon"
_TO = r"(?:-|to|until|through)"
_WHOLE_DAY = timedelta(days=1)


def take_zone(cursor: Cursor) -> str | None:
    if not (found := cursor.take(_ZONE)):
        return None
    if name := found["name"]:
        if not zone_names():
            raise InputError("this machine knows no time zones; install tzdata")
        if name.lower() not in zone_names():
            raise InputError(f"{quoted(name)} is no time zone; use a name such as Europe/Berlin")
        return zone_names()[name.lower()]
    hours, minutes = int(found["hours"] or 0), int(found["minutes"] or 0)
    if hours > 14 or minutes > 59:
        raise InputError(f"{quoted(found[0].strip())} is no offset; they run to 14 hours from UTC")
    return f"UTC{found['sign']}{hours:02}:{minutes:02}" if hours or minutes else "UTC"


def take_windows(cursor: Cursor, zones: list[str]) -> tuple[Window, ...] | None:
    """Adds to `zones` those that are named among the windows."""
    if not cursor.take(rf"{_EXCLUDING}(?: {_MAINTENANCE})?|(?:with )?{_MAINTENANCE}"):
        return None
    cursor.take(r"\(")
    windows = _window(cursor, zones)
    if not windows:
        if not cursor.rest or cursor.sees(r"[,;.]"):
            raise InputError(f"receipts do not show when maintenance was; {_EXAMPLE}")
        raise InputError(f"{quoted(cursor.rest)} is no maintenance window; {_EXAMPLE}")
    while True:
        zones += filter(None, [take_zone(cursor)])
        at = cursor.at
        if not (cursor.take(r", and|,|and") and (more := _window(cursor, zones))):
            cursor.at = at
            return tuple(dict.fromkeys(windows))
        if len(windows := windows + more) > MAX_WINDOWS:
            raise InputError(f"there are over {MAX_WINDOWS} maintenance windows; join some")


def _window(cursor: Cursor, zones: list[str]) -> list[Window]:
    if found := cursor.take(rf"(?:on |from )?(?P<date>{_DATE})T?(?: ?(?:from )?(?P<at>{_CLOCK}))?"):
        zones += filter(None, [take_zone(cursor)])
        return [_once(cursor, found)]
    days = _days(cursor)
    if hours := cursor.take(rf"(?:, )?(?:from |between )?({_CLOCK}) ?(?:{_TO}|and) ?({_CLOCK})"):
        opens, closes = _clock(hours[1]) % _WHOLE_DAY, _clock(hours[2])
        if not (days := days or _days(cursor)):
            raise InputError(f"{quoted(hours[0].strip())} names no day; add daily, or a weekday")
        if opens == closes:
            raise InputError(f"{quoted(hours[0].strip())} ends as it starts; {_EXAMPLE}")
        length = (closes - opens) % _WHOLE_DAY or _WHOLE_DAY
        return [Window(days, (datetime.min + opens).time(), length)]
    # Without hours, "daily" is the line's period.
    return [Window(days, time(), _WHOLE_DAY)] if 0 < len(days) < len(WEEKDAYS) else []


def _once(cursor: Cursor, start: re.Match[str]) -> Window:
    """A date without a time is all of that day."""
    opens = _midnight(start["date"]) + _clock(start["at"] or "0:00")
    end = cursor.take(rf"{_TO} ?(?:(?P<date>{_DATE})T? ?(?P<at>{_CLOCK})?|(?P<only>{_CLOCK}))")
    if not end and start["at"]:
        raise InputError(f"the window from {quoted(start[0].strip())} has no end; {_EXAMPLE}")
    day, at = (end["date"], end["at"] or end["only"]) if end else (None, None)
    closes = _midnight(day or start["date"]) + _clock(at or "24:00")
    if closes < opens and not day:
        closes += _WHOLE_DAY
    if closes <= opens:
        raise InputError(f"the window from {quoted(start[0].strip())} ends before it starts")
    return Window(opens.date(), opens.time(), closes - opens)


def _midnight(text: str) -> datetime:
    try:
        if 1970 <= (day := date.fromisoformat(text)).year < 2200:
            return datetime.combine(day, time())
    except ValueError:
        pass
    raise InputError(f"{quoted(text)} is no date from 1970 to 2199; write year, month and day")


def _clock(text: str) -> timedelta:
    text = {"midnight": "0:00", "noon": "12:00"}.get(text.lower(), text.lower())
    hours, minutes = [*map(int, re.findall(r"\d+", text)), 0][:2]
    twelve = text.endswith("m")
    if minutes > 59 or 60 * hours + minutes > 24 * 60 or (twelve and not 1 <= hours <= 12):
        raise InputError(f"{quoted(text)} is no time of day; write it like 02:00 or 2 am")
    return timedelta(hours=hours % 12 + 12 * ("p" in text) if twelve else hours, minutes=minutes)


def _days(cursor: Cursor) -> tuple[int, ...]:
    def number(name: str) -> int:
        return [day[:3].lower() for day in WEEKDAYS].index(name[:3].lower())

    if cursor.take(r"daily|nightly|(?:each|every) (?:day|night)"):
        return tuple(range(len(WEEKDAYS)))
    if found := cursor.take(r"(?:on |at )?week(end|day)s"):
        return (5, 6) if found[1].lower() == "end" else (0, 1, 2, 3, 4)
    before = r"(?:on |each |every )?"
    if found := cursor.take(rf"{before}({_DAY}) ?{_TO} ?({_DAY})"):
        first, last = number(found[1]), number(found[2])
        return tuple(sorted((first + step) % 7 for step in range((last - first) % 7 + 1)))
    found = cursor.take(rf"{before}({_DAY}(?:(?:, and|,| and| or) {_DAY})*)")
    return tuple(sorted(set(map(number, re.findall(_DAY, found[1], re.I))))) if found else ()
