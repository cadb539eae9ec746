"""Reads SLA terms written as a contract would put them, one domain's to a line:

    X: loss under 0.1%, and 99% within 20 ms, each month

A line is refused unless every word of it is understood.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from vpm.protocol.errors import InputError
from vpm.text import parse_duration, parse_name, parse_rate, printable, quoted, read_text
from vpm.verify.contracts.calendar import Period
from vpm.verify.contracts.term import SlaTerm

MAX_TERMS = 10_000
MAX_LINE = 2_000
EXAMPLE = 'write it like "X: loss under 0.1%, and 99% within 20 ms, each month"'

_UNDER = r"(?:under|below|less than|at most|no more than|within|<=?|\u2264) ?"
_SHARE = r"(?P<share>[\d.,]+) ?(?:%|per ?cent)"
_TIME = r"(?P<time>[\d.,]+ ?[^\W\d]+)"
_DELAY = r"(?:delay |latency )?"
_CLAUSES = [
    (kind, re.compile(rf"{pattern}(?![^\s,;.])", re.IGNORECASE))
    for kind, pattern in (
        ("loss", rf"(?:packet )?loss (?:is |of )?{_UNDER}{_SHARE}"),
        ("delay", rf"{_SHARE} (?:of packets )?{_UNDER}{_TIME}"),
        ("delay", rf"p(?P<share>[\d.]+) {_DELAY}{_UNDER}{_TIME}"),
        ("delay", rf"(?P<share>[\d.]+)(?:st|nd|rd|th) percentile {_DELAY}{_UNDER}{_TIME}"),
        ("delay", rf"median {_DELAY}{_UNDER}{_TIME}"),
        ("period", r"(?:each|every|per) (?:calendar )?(?P<period>hour|day|week|month)"),
        ("period", r"(?P<period>hour|dai|week|month)ly"),
        ("confidence", rf"(?:at|with) {_SHARE} confidence"),
    )
]
_BETWEEN = re.compile(r"(?:[ ,;]|and\b|\.$)*", re.IGNORECASE)
_PERIODS: dict[str, Period] = {"h": "hour", "d": "day", "w": "week", "m": "month"}


def _clauses(words: str) -> Iterator[tuple[str, dict[str, str]]]:
    at = 0
    while (between := _BETWEEN.match(words, at)) and (at := between.end()) < len(words):
        for kind, pattern in _CLAUSES:
            if found := pattern.match(words, at):
                yield kind, found.groupdict()
                at = found.end()
                break
        else:
            raise InputError(f"{quoted(words[at:])} is not a term that can be checked; {EXAMPLE}")


def _share(parts: dict[str, str]) -> float:
    # No percentage has thousands, so a comma in one is a decimal comma.
    return parse_rate(parts.get("share", "50").replace(",", ".") + "%")


def _term(domain: str, parts: dict[str, str]) -> SlaTerm:
    if "time" not in parts:
        return SlaTerm(domain, _share(parts))
    if not 0 < (share := _share(parts)) < 1:
        raise InputError("samples cannot vouch for 0% or 100% of packets; use a share such as 99%")
    return SlaTerm(domain, share, parse_duration(parts["time"]) / 1e6)


def parse_terms(line: str) -> list[SlaTerm]:
    if len(line) > MAX_LINE:
        raise InputError(f"the line is over {MAX_LINE:,} characters; split it")
    name, colon, words = line.rpartition(":")
    if not colon:
        raise InputError(f"{quoted(line.strip())} names no domain; {EXAMPLE}")
    if ":" in name and any(pattern.search(name) for _, pattern in _CLAUSES):
        raise InputError("the line names two domains; give each a line of its own")
    domain = parse_name(name)
    clauses = list(_clauses(" ".join(unicodedata.normalize("NFKC", words).split())))
    places = [index for index, (kind, _) in enumerate(clauses) if kind in ("loss", "delay")]
    if not places:
        raise InputError(f"{domain} has no term; {EXAMPLE}")
    terms = [_term(domain, clauses[index][1]) for index in places]
    kinds = [kind for kind, _ in clauses]
    for index, (kind, parts) in enumerate(clauses):
        if index in places:
            continue
        if kinds.count(kind) > 1 or places[0] < index < places[-1]:
            raise InputError(
                f"a {kind} holds for its whole line; put it once at the end, or split the line"
            )
        if kind == "period":
            terms = [replace(term, period=_PERIODS[parts["period"][0].lower()]) for term in terms]
        elif 0.5 <= (confidence := _share(parts)) < 1:
            terms = [replace(term, confidence=confidence) for term in terms]
        else:
            raise InputError("a confidence must be from 50% to under 100%; use one such as 95%")
    return terms


def load_sla(path: Path | str) -> tuple[SlaTerm, ...]:
    terms: dict[SlaTerm, None] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (line := re.split(r"(?:^|\s)#", line, maxsplit=1)[0].strip()):
            continue
        try:
            terms |= dict.fromkeys(parse_terms(line))
            if len(terms) > MAX_TERMS:
                raise InputError(f"there are over {MAX_TERMS:,} terms; split the file")
        except InputError as error:
            raise InputError(f"{printable(path)}:{number}: {error}") from None
    if not terms:
        raise InputError(f"{printable(path)} holds no term; {EXAMPLE}")
    return tuple(terms)
