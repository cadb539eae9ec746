"""What is on the screen, as its address holds it. Every link is relative, to suit any proxy."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self
from urllib.parse import urlencode

from vpm.config.times import parse_time
from vpm.protocol.errors import InputError
from vpm.report import text
from vpm.report.reading import Reading, Subject
from vpm.report.series import Span
from vpm.text import parse_prefix, quoted
from vpm.verify.findings import Path, Total

HOUR_NS = 3600 * 10**9
_SUBJECT = re.compile(r"(domain|link|\d{1,20})-(\d{1,20})", re.ASCII)
_CHOICES = {"cells": ("delay",), "group": ("source", "destination"), "refresh": ("off",)}


def stamp(time_ns: int) -> str:
    return text.instant(max(0, time_ns)).isoformat().replace("+00:00", "Z")


def name_of(subject: Subject) -> str:
    """In numbers, so that no peer's words are ever part of an address or a file's name."""
    if isinstance(subject, Total):
        return f"{subject.kind}-{min(subject.hops)}"
    return f"{subject.from_hop}-{subject.to_hop}"


@dataclass(frozen=True)
class View:
    """The fields after `page` are the query's keys, as they were written."""

    page: str = ""
    of: str = ""
    since: str = ""
    until: str = ""
    at: str = ""
    src: str = ""
    dst: str = ""
    group: str = ""
    cells: str = ""
    refresh: str = ""

    @classmethod
    def read(cls, page: str, query: Mapping[str, str]) -> Self:
        return cls(page, *(query.get(each.name, "").strip()[:200] for each in fields(cls)[1:]))

    def check(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in ("", *choices):
                remedy = f"write {' or '.join(choices)}, or leave it out"
                raise InputError(f"{quoted(value)} is not a choice for {key}; {remedy}")
        if (self.of or self.page == "traffic") and not _SUBJECT.fullmatch(self.of):
            raise InputError(
                f"{quoted(self.of)} names no traffic; write two HOPs as 4-5, or domain-4 for the "
                "domain of HOP 4"
            )

    @property
    def query(self) -> dict[str, str]:
        return {
            each.name: value for each in fields(self)[1:] if (value := getattr(self, each.name))
        }

    def address(self, **changes: str) -> str:
        view = replace(self, **changes)
        query = urlencode(view.query, safe=":/")
        return f"./{view.page}{'?' * bool(query)}{query}"

    def on(self, page: str) -> "View":
        """Another page, for the same time."""
        return View(page, since=self.since, until=self.until, refresh=self.refresh)

    def to(self, subject: Subject) -> str:
        return self.on("traffic").address(of=name_of(subject))

    def to_moment(self, subject: Subject, span: Span) -> str:
        at = "/".join(map(stamp, span))
        return self.address(page="traffic", of=name_of(subject), at=at, src="", dst="", cells="")

    def during(self, since: str, until: str) -> str:
        return self.address(since=since, until=until, at="")

    def period(self, recorded: Span, now_ns: int) -> Span:
        """Without a start it is the last hour that is recorded, or as much as there is of it."""
        end_ns = parse_time(self.until, now_ns) if self.until else None
        if not self.since:
            end_ns = recorded[1] if end_ns is None else end_ns
            return max(end_ns - HOUR_NS, recorded[0] if recorded[0] < end_ns else 0), end_ns
        start_ns, end_ns = parse_time(self.since, now_ns), now_ns if end_ns is None else end_ns
        if start_ns >= end_ns:
            raise InputError(
                f"the start ({stamp(start_ns)}) is not before the end ({stamp(end_ns)}); swap "
                "them, or widen the period"
            )
        return start_ns, end_ns

    def moment(self, now_ns: int) -> Span | None:
        if not self.at:
            return None
        times = [parse_time(each, now_ns) for each in self.at.split("/")]
        if len(times) != 2 or times[0] >= times[1]:
            raise InputError(f"{quoted(self.at)} is not a moment; write it as START/END")
        return times[0], times[1]

    @property
    def path(self) -> Path | None:
        if bool(self.src) != bool(self.dst):
            raise InputError("a path has two prefixes; give both src and dst")
        return Path(*(_prefix(each) for each in (self.src, self.dst))) if self.src else None

    @property
    def pair(self) -> tuple[int, int] | None:
        first, _, second = self.of.partition("-")
        return (int(first), int(second)) if first.isdigit() else None

    def subject(self, reading: Reading) -> Subject | None:
        if pair := self.pair:
            found = (each for each in reading.findings.segments)
            return next((each for each in found if (each.from_hop, each.to_hop) == pair), None)
        kind, _, hop = self.of.partition("-")
        totals = (each for each in reading.totals if each.kind == kind and int(hop) in each.hops)
        return next(totals, None)


def _prefix(words: str) -> str:
    """A path's end may also be a word, such as that for the paths which did not fit."""
    try:
        return str(parse_prefix(words))
    except InputError:
        return words
