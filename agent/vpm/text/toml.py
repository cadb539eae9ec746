"""TOML whose every complaint names a file and a line.

Keys match whatever their case, with `-` or `_`. Values reach their parser as text, so `0.01` and
`"0.01"` are the same, and one parser serves a flag and its key.
"""

import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, overload

from vpm.protocol.errors import InputError
from vpm.text.files import printable, quoted, read_text

T = TypeVar("T")
D = TypeVar("D")
Place = tuple[str | int, ...]

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*"'
    r"|'[^'\n]*'"
    r"|#[^\n]*|[\[\]{}\n]",
    re.DOTALL,
)
_BEFORE_QUOTES = re.compile(r"""^[^"']*""")
_BARE_QUANTITY = re.compile(
    r"^([ \t]*[\w.-]+[ \t]*=[ \t]*)"
    r"(?!0x)(\d+(?:\.\d+)?[^\S\n]?(?:%|[^\W\d_]{1,12}))(?=[ \t]*(?:#.*)?$)",
)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each header, assignment or empty line with its line number, since tomllib keeps none."""
    line, start, depth = 1, 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "\n" and depth <= 0:
            statement = text[start : token.end()]
            yield line, statement
            line, start, depth = line + statement.count("\n"), token.end(), 0
    yield line, text[start:]


def _mended(statement: str) -> str:
    """Pasted no-break spaces and `max_diff = 5ms` are not TOML, but can mean only one thing."""
    statement = _BEFORE_QUOTES.sub(lambda start: start[0].replace("\xa0", " "), statement)
    return _BARE_QUANTITY.sub(r'\1"\2"', statement)


def _places(value: Any, place: Place) -> Iterator[Place]:
    yield place
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _places(inner, (*place, key))


def _fold(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _remedy(cause: str, line: str) -> str:
    if "overwrite" in cause or "twice" in cause:
        table = re.match(r"\s*\[([\w-]+)\]", line)
        return "set it only once" + (f", or write each as [[{table[1]}]]" if table else "")
    if re.search(r"=\s*(yes|no|true|false)\s*(#|$)", line, re.IGNORECASE):
        return "write true or false, in lower case"
    if "array" in cause or re.match(r"[^#\"']*,", line):
        return 'write a list as [4, 5] or ["a", "b"], with all but numbers in straight quotes'
    return 'write key = "value", with straight quotes'


class _Document:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = "".join(_mended(statement) for _, statement in _statements(text + "\n"))

    def parse(self) -> dict[str, Any]:
        name = printable(self.path)
        try:
            # Decimals stay text, so that 100.000 does not silently become 100.
            return tomllib.loads(self.text, parse_float=lambda text: text.replace("_", ""))
        except tomllib.TOMLDecodeError as error:
            cause, _, position = str(error).rpartition(" (at ")
            found = re.match(r"line (\d+)", position)
            line = int(found[1]) if found else self.text.rstrip().count("\n") + 1
            shown = quoted(self.text.split("\n")[line - 1].strip())
            remedy = _remedy(cause, self.text.split("\n")[line - 1])
            raise InputError(
                f"{name}:{line}: {shown} is not valid TOML ({printable(cause.lower())}); {remedy}"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(f"{name} holds a value too deep or too long; simplify it") from None

    @cached_property
    def lines(self) -> dict[Place, int]:
        lines: dict[Place, int] = {}
        lengths: dict[Place, int] = {}
        table: Place = ()
        for line, statement in _statements(self.text):
            value = tomllib.loads(statement)
            if not statement.lstrip().startswith("["):
                for place in _places(value, table):
                    lines.setdefault(place, line)
                continue
            table = ()
            while isinstance(value, dict) and value:
                ((key, value),) = value.items()
                table = (*table, key)
                lines.setdefault(table, line)
                if isinstance(value, list):
                    lengths[table] = lengths.get(table, 0) + 1
                if table in lengths:
                    table = (*table, lengths[table] - 1)
                    lines.setdefault(table, line)
        return lines


class Table:
    """One table of a TOML file. Name keys in lower case, with underscores."""

    def __init__(self, document: _Document, place: Place, values: dict[str, Any]) -> None:
        self._document = document
        self._place = place
        self._values = values
        self._spelling: dict[str, str] = {}
        for key in values:
            twice = _fold(key) in self._spelling
            self._spelling[_fold(key)] = key
            if twice:
                raise self.error(_fold(key), "this is set twice; remove one")

    def __contains__(self, key: str) -> bool:
        return key in self._spelling

    def __iter__(self) -> Iterator[str]:
        return iter(self._spelling)

    def spelling(self, key: str) -> str:
        """The key as the file has it."""
        return self._spelling.get(key, key)

    def where(self, key: str | None = None) -> str:
        """`FILE:LINE` of a key, or of this table."""
        place = (*self._place, self._spelling[key]) if key in self._spelling else self._place
        line = self._document.lines.get(place, 1) if place else 1
        return f"{printable(self._document.path)}:{line}"

    def error(self, key: str | None, message: str) -> InputError:
        about = f"{printable(self.spelling(key))}: " if key else ""
        return InputError(f"{self.where(key)}: {about}{message}")

    def allow(self, keys: Iterable[str]) -> None:
        """Refuses any other key."""
        known = list(keys)
        for key in self:
            if key not in known:
                import difflib

                close = difflib.get_close_matches(key[:64], known, 1)
                remedy = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
                shown = quoted(self.spelling(key))
                raise InputError(f"{self.where(key)}: unknown key {shown}; {remedy}")

    @overload
    def get(self, key: str, parse: Callable[[str], T]) -> T | None: ...
    @overload
    def get(self, key: str, parse: Callable[[str], T], default: D) -> T | D: ...
    def get(self, key: str, parse: Callable[[str], T], default: Any = None) -> Any:
        return self._convert(key, self._raw(key), parse) if key in self else default

    def need(self, key: str, parse: Callable[[str], T]) -> T:
        if key not in self:
            raise self.error(None, f"{key} is missing; add it")
        return self._convert(key, self._raw(key), parse)

    def each(self, key: str, parse: Callable[[str], T]) -> list[T]:
        """The items of a list. A lone value is a list of one, and a missing key an empty list."""
        return [self._convert(key, item, parse) for item in self._items(key)]

    def path(self, text: str) -> Path:
        """A parser for paths, which are taken from the folder of the file that names them."""
        if not text.strip() or "\0" in text:
            raise InputError(f"{quoted(text)} is not a path; name a file or folder")
        try:
            return self._document.path.parent / Path(text.strip()).expanduser()
        except RuntimeError:
            raise InputError(f"{quoted(text)} names no user's home; write the full path") from None

    def table(self, key: str) -> "Table":
        """The `[key]` table, empty if there is none."""
        value = self._raw(key) if key in self else {}
        if not isinstance(value, dict):
            raise self.error(key, f"this must be one table; write it as [{key}]")
        return Table(self._document, (*self._place, self.spelling(key)), value)

    def tables(self, key: str) -> "list[Table]":
        """Each `[[key]]` table. A lone `[key]` counts as one."""
        items = self._items(key)
        if not all(isinstance(item, dict) for item in items):
            raise self.error(key, f"this must hold tables; start each with [[{key}]]")
        if items and isinstance(self._raw(key), dict):
            return [self.table(key)]
        place = (*self._place, self.spelling(key))
        return [Table(self._document, (*place, i), item) for i, item in enumerate(items)]

    def _raw(self, key: str) -> Any:
        return self._values[self._spelling[key]]

    def _items(self, key: str) -> list[Any]:
        value = self._raw(key) if key in self else []
        return value if isinstance(value, list) else [value]

    def _convert(self, key: str, value: Any, parse: Callable[[str], T]) -> T:
        if isinstance(value, dict | list):
            raise self.error(key, "this takes one value, not a list or a table; give one")
        try:
            return parse(str(value).lower() if isinstance(value, bool) else str(value))
        except (InputError, ValueError) as error:
            raise self.error(key, str(error)) from None


def load_toml(path: Path | str, limit: int = 1 << 20) -> Table:
    document = _Document(Path(path), read_text(path, limit))
    return Table(document, (), document.parse())
