"""Reads SLA terms written as a contract would put them, one domain's to a line:

    X: loss under 0.1%, and 99% within 20 ms, each month

A line is refused unless every word of it is understood.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from vpm.config.wording.demands import check_subject, demand
from vpm.config.wording.phrases import EXAMPLE, Phrase, Says, phrases
from vpm.protocol.errors import InputError
from vpm.text import parse_name, printable, quoted, read_text
from vpm.verify.contracts.term import SlaTerm

MAX_TERMS = 10_000
MAX_LINE = 2_000

_OF_A_LINE = {
    Says.PERIOD: "period",
    Says.CONFIDENCE: "confidence",
    Says.ZONE: "time zone",
    Says.MAINTENANCE: "list of maintenance windows",
    Says.SCOPE: "choice of traffic",
}
_LIMITS = {Says.SHARE, Says.TIME}
_LIMIT = re.compile(r"\d\.? ?(?:%|per ?cent|\w?s\b)", re.IGNORECASE)
_UNSPACED = re.compile(r"\b(under|below|than|most|least|within)(?=[\d.])", re.IGNORECASE)
_ZULU = re.compile(r"(?<=\d:\d\d)Z\b", re.IGNORECASE)
# As word processors write them.
_PLAIN = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212\u201c\u201d", '------""')


def _begins_term(phrase: Phrase, before: Sequence[Phrase]) -> bool:
    """For terms with nothing between them."""
    said = {each.says for each in before}
    whole = Says.TIME in said and bool(said & {Says.SHARE, Says.STATISTIC})
    whole |= Says.SHARE in said and any(each.value == "loss" for each in before)
    return whole and (phrase.says in (Says.SHARE, Says.STATISTIC) or phrase.value == "loss")


def _by_term(said: Sequence[Phrase]) -> list[list[Phrase]]:
    """A clause without a limit belongs to the next if it names a measure, and else to the last."""
    clauses: list[list[Phrase]] = [[]]
    for phrase in said:
        if phrase.says is Says.BREAK or _begins_term(phrase, clauses[-1]):
            clauses.append([])
        if phrase.says is not Says.BREAK:
            clauses[-1].append(phrase)
    terms: list[list[Phrase]] = []
    for clause in filter(None, clauses):
        is_open = terms and not any(each.says in _LIMITS for each in terms[-1])
        if not is_open and (not terms or {each.says for each in clause} & {*_LIMITS, Says.METRIC}):
            terms.append([])
        terms[-1] += clause
    return terms


def _of_the_line(said: Sequence[Phrase], terms: int) -> dict[str, Any]:
    places = [at for at, each in enumerate(said) if each.says not in (*_OF_A_LINE, Says.BREAK)]
    found: dict[Says, Any] = {}
    for at, (says, value, _) in enumerate(said):
        if says in _OF_A_LINE and (
            found.setdefault(says, value) != value or (terms > 1 and places[0] < at < places[-1])
        ):
            raise InputError(
                f"a {_OF_A_LINE[says]} holds for its whole line; put it once at the end, or split "
                "the line"
            )
    if not 0.5 <= found.get(Says.CONFIDENCE, 0.5) < 1:
        raise InputError("a confidence must be from 50% to under 100%; use one such as 95%")
    scope = found.pop(Says.SCOPE)._asdict() if Says.SCOPE in found else {}
    return {says.name.lower(): value for says, value in found.items()} | scope


def parse_terms(line: str) -> list[SlaTerm]:
    if len(line) > MAX_LINE:
        raise InputError(f"the line is over {MAX_LINE:,} characters; split it")
    name, colon, words = line.partition(":")
    if not colon or (re.search(r" \d\d?$", name) and re.match(r"\d\d ?(?:-|to\b)", words)):
        raise InputError(f"{quoted(line.strip())} names no domain; {EXAMPLE}")
    try:
        return _terms(name, words)
    except InputError:
        # A domain's name may hold colons too.
        name, _, words = line.rpartition(":")
        if ":" in name and not _LIMIT.search(name) and not _is_wording(name.partition(":")[2]):
            with suppress(InputError):
                return _terms(name, words)
        raise


def _is_wording(words: str) -> bool:
    with suppress(InputError):
        return bool(list(phrases(words.strip())))
    return False


def _terms(name: str, words: str) -> list[SlaTerm]:
    domain = parse_name(name)
    words = _UNSPACED.sub(r"\1 ", unicodedata.normalize("NFKC", words).translate(_PLAIN))
    words = _ZULU.sub(" UTC", words)
    said = list(phrases(" ".join(words.split())))
    groups = _by_term([each for each in said if each.says not in _OF_A_LINE])
    if not groups:
        raise InputError(f"{domain} has no term; {EXAMPLE}")
    terms, shared = [demand(domain, each) for each in groups], _of_the_line(said, len(groups))
    for at, group in enumerate(groups):
        check_subject(terms[:at], group, terms[at])
    try:
        return [replace(term, **shared) for term in terms]
    except ValueError as error:
        raise InputError(str(error)) from None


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
