"""Reads which traffic a line is about: from where, to where, or between what."""

import re
from collections.abc import Callable
from typing import NamedTuple

from vpm.config.wording.cursor import Cursor
from vpm.protocol.errors import InputError
from vpm.text import parse_count, parse_name, parse_prefix, quoted
from vpm.verify.contracts.term import End

_EXAMPLE = 'write it like "from HOP 1 to HOP 5", "from C to U" or "to 198.18.0.0/24"'
_TRAFFIC = r"(?:(?:for|on|of) )?(?:all )?(?:traffic |packets )?"
_ROLE = r"(?:the )?(?:customer|upstream|neighbou?r|peer|provider|domain)s? "
_ID = r"\d+(?![\d.,]* ?(?:%|per ?cent|[mu]?s\b|minute))"
_PREFIX = r"(?:prefix(?:es)? )?(\d+(?:\.\d+){3}(?:/\d+)?|[\da-f]*:[\da-f]*:[\da-f:]*(?:/\d+)?)"
_MAX_HOP_ID = 2**32 - 1


class Scope(NamedTuple):
    origin: End
    destination: End
    both_ways: bool = False


class _Reader:
    def __init__(self, cursor: Cursor, is_wording: Callable[[Cursor], bool]) -> None:
        self._cursor, self._is_wording = cursor, is_wording

    def _item(self, joins: str, bare_names: bool) -> End:
        cursor, hop = self._cursor, "(?:hops? ?)?" if bare_names else "hops? ?"
        if found := cursor.take(_PREFIX):
            return End(prefixes=(parse_prefix(found[1]),))
        if found := cursor.take(rf"{hop}({_ID}(?: ?(?:{joins}) ?{_ID})*)(?![\d/]|:\S)"):
            ids = re.findall(r"\d+", found[1])
            return End(hops=tuple(parse_count(each, high=_MAX_HOP_ID) for each in ids))
        role = cursor.take(_ROLE)
        if found := cursor.take(r'"([^"]*)"'):
            return End(neighbours=(parse_name(found[1]),))
        free = role or (bare_names and not self._is_wording(cursor))
        found = cursor.take(r"(?!(?:to|from|via|or|hops?)\b)\w+(?:[.-]\w+)*") if free else None
        return End(neighbours=(parse_name(found[0]),)) if found else End()

    def end(self, joins: str = ", and|, or|,|and|or", bare_names: bool = True) -> End:
        cursor, items = self._cursor, [self._item(joins, bare_names)]
        while items[0]:
            at, joined = cursor.at, cursor.take(f"{joins}|via|through|at")
            # After a comma or "and", a bare word is more likely the start of something else.
            word = joined[0].strip().lower() if joined else ""
            if not (word and (item := self._item(joins, word in ("or", "via", "through")))):
                cursor.at = at
                break
            if item.names_hops != items[-1].names_hops and word not in ("via", "through", "at"):
                raise InputError(
                    'an end is HOPs, prefixes, or "PREFIX via HOP"; for either one, write two lines'
                )
            items.append(item)
        return End(
            tuple(dict.fromkeys(hop for item in items for hop in item.hops)),
            tuple(dict.fromkeys(name for item in items for name in item.neighbours)),
            tuple(dict.fromkeys(prefix for item in items for prefix in item.prefixes)),
        )

    def needed(self, joins: str = ", and|, or|,|and|or") -> End:
        rest = self._cursor.rest
        if not (end := self.end(joins)):
            raise InputError(f"{quoted(rest)} names no HOP, neighbour or prefix; {_EXAMPLE}")
        return end


def take_scope(cursor: Cursor, is_wording: Callable[[Cursor], bool]) -> Scope | None:
    """A word that `is_wording` is a neighbour's name only in quotes, or after its role."""
    reader, at = _Reader(cursor, is_wording), cursor.at
    if cursor.take(rf"{_TRAFFIC}between"):
        origin = reader.needed(",|or")
        if not cursor.take("and"):
            raise InputError('"between" needs two ends; write it like "between HOP 1 and HOP 5"')
        return Scope(origin, reader.needed(), True)
    if cursor.take(rf"{_TRAFFIC}(?:to (?:or|and) from|from (?:or|and) to)"):
        return Scope(reader.needed(), End(), True)
    if cursor.take(rf"{_TRAFFIC}(?:from|entering (?:by|at))"):
        origin = reader.needed()
        destination = reader.needed() if cursor.take("to|towards?|and leaving (?:by|at)") else End()
        return Scope(origin, destination, bool(cursor.take(",? ?in both directions|,? ?and back")))
    if cursor.take(rf"{_TRAFFIC}(?:to|towards?|leaving (?:by|at))") and (end := reader.end()):
        return Scope(End(), end)
    cursor.at = at
    if cursor.take("for|via|through|at|on") and (end := reader.end(bare_names=False)):
        return Scope(end, End(), True)
    cursor.at = at
    return None
