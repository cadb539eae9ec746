"""A contract's calendar: its periods in a time zone, and the windows that are left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.spans import FOREVER, SECOND, Spans

Period = Literal["all", "hour", "day", "week", "month"]
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WHOLE = "whole period"
_LABELS = {"hour": "%Y-%m-%d %H:00 %Z", "day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Window:
    """Maintenance, by the calendar's wall clock: on one date, or on these days of every week."""

    days: date | tuple[int, ...]
    opens: time
    # By the wall clock, so a window over a change of clocks is an hour longer or shorter.
    length: timedelta

    def __str__(self) -> str:
        if isinstance(self.days, date):
            opens = datetime.combine(self.days, self.opens)
            return f"{opens:%Y-%m-%d %H:%M} to {opens + self.length:%Y-%m-%d %H:%M}"
        closes = datetime.combine(date.min, self.opens) + self.length
        days = " and ".join(f"{WEEKDAYS[day]}s" for day in self.days)
        days = "daily" if len(self.days) == len(WEEKDAYS) else days
        until = "24:00" if closes.time() == time() else f"{closes:%H:%M}"
        return f"{days} {self.opens:%H:%M} to {until}"

    def openings(self, first: date, last: date) -> Iterator[datetime]:
        """At least those that touch these days."""
        if isinstance(self.days, date):
            yield datetime.combine(self.days, self.opens)
            return
        for number in range(first.toordinal() - 1, last.toordinal() + 1):
            if (day := date.fromordinal(number)).weekday() in self.days:
                yield datetime.combine(day, self.opens)


@dataclass(frozen=True)
class Calendar:
    """A period goes by its start and its end, in nanoseconds."""

    period: Period = "all"
    # A name of the tz database, or an offset such as UTC+05:30.
    zone: str = "UTC"
    windows: tuple[Window, ...] = ()

    def _local(self, time_ns: int) -> datetime:
        return self._in_zone(datetime.fromtimestamp(time_ns // SECOND, UTC))

    def _in_zone(self, moment: datetime) -> datetime:
        if self.zone.startswith(("UTC+", "UTC-")):
            return moment.astimezone(datetime.strptime(self.zone[3:], "%z").tzinfo)
        return moment.astimezone(UTC if self.zone == "UTC" else ZoneInfo(self.zone))

    def bounds(self, time_ns: int) -> tuple[int, int]:
        """The period that holds a time."""
        if self.period == "all":
            return -FOREVER, FOREVER
        return _bounds(self.period, self._local(time_ns), time_ns // SECOND)

    def periods(self, times: Array) -> list[tuple[tuple[int, int], Array]]:
        """Each period that holds any of these times, and which."""
        found, left = [], np.ones(len(times), bool)
        while left.any():
            start, end = self.bounds(first := int(times[np.argmax(left)]))
            inside = left & (((times >= start) & (times < end)) | (times == first))
            found.append(((start, end), inside))
            left &= ~inside
        return found

    def within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The periods in which any of this stretch of time counts."""
        for first, _ in self.left_out(start, end).holes(start, end)[:1]:
            while first < end:
                period = self.bounds(first)
                yield period
                first = period[1]

    def divides(self, start: int, end: int) -> bool:
        """Whether a period or a window begins or ends inside this stretch of time."""
        windows = self.left_out(start, end).periods(start, end)
        return self.bounds(start)[1] < end or windows not in ([], [(start, end)])

    def label(self, period: tuple[int, int]) -> str:
        if self.period == "all":
            return WHOLE
        return self._local(period[0]).strftime(_LABELS[self.period])

    def left_out(self, start: int, end: int) -> Spans:
        """At least the windows that touch this stretch of time."""
        spans = Spans(FOREVER)
        for window in self.windows:
            first, last = self._local(start), self._local(end)
            for opens in window.openings(first.date(), last.date()):
                ends = (
                    each.replace(tzinfo=first.tzinfo) for each in (opens, opens + window.length)
                )
                if (times := [_ns(each) for each in ends])[0] < times[1]:
                    spans.add(*times)
        return spans

    def counts(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Which of these closed stretches lie wholly outside the windows, and which partly."""
        if not self.windows or not len(starts):
            return np.ones(len(starts), bool), np.ones(len(starts), bool)
        spans = self.left_out(int(starts.min()), int(ends.max()))
        edges = np.column_stack([spans.starts, spans.ends]).astype("i8").ravel()
        first, last = (np.searchsorted(edges, times, "right") for times in (starts, ends))
        outside = (first == last) & (first % 2 == 0)
        return outside, outside | (first != last)


def _ns(moment: datetime) -> int:
    return min(round(moment.timestamp()) * SECOND, FOREVER)


def _bounds(period: Period, local: datetime, second: int) -> tuple[int, int]:
    if period == "hour":
        start = second - 60 * local.minute - local.second
        return start * SECOND, min((start + 3600) * SECOND, FOREVER)
    first = datetime.combine(local.date(), time(), local.tzinfo)
    if period == "day":
        return _ns(first), _ns(first + _DAY)
    if period == "week":
        first -= first.weekday() * _DAY
        return _ns(first), _ns(first + 7 * _DAY)
    first = first.replace(day=1)
    return _ns(first), _ns((first + 31 * _DAY).replace(day=1))
