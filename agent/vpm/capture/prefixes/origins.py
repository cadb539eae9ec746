"""The AS that originates each prefix of a table, in 21 bytes a prefix.

Only the console asks. An agent's table has no use for origins, and does not pay to read them.
"""

import re
from array import array
from ipaddress import ip_network

import numpy as np

from vpm.capture.prefixes import routes
from vpm.capture.table import ROUTE, without_host_bits
from vpm.protocol.errors import InputError

_KEY = f"S{ROUTE.itemsize}"
_NUMBER = r"(\d{1,10}|\d{1,5}\.\d{1,5})"
# ipasn and pfx2as, or an AS that is written as one in any list.
_AFTER_PREFIX = re.compile(rf"[0-9a-f:.]+(?:/|\s+)\d+\s+{_NUMBER}\s*(?:#.*)?", re.ASCII | re.I)
_NAMED = re.compile(rf"(?<![\w.-])AS ?{_NUMBER}(?![\w.-])", re.ASCII | re.I)
# Each gives an AS path, or at least its end.
_BIRD = re.compile(r"\[(?:AS(\d+))?[ie?]\]")
_JUNOS = re.compile(r"AS path: ([^,]*?) ?[IE?](?: \(.*)?(?:,|\s*$)")
_COLUMNS = re.compile(r"\s*Network\s+Next ?Hop\s.*\bWeight\s+(Path)")
_BEST = re.compile(r"\s*[A-Za-z*]{0,2} ?>(?!\s+(?:to|via)\s)|.*(?:\] \*|\*\[)")
_LONGEST_ROW = 1000
_AS_SEQUENCE, _AS_PATH, _AS4_PATH, _LONG = 2, 2, 17, 0x10


def _number(words: str) -> int:
    """0 unless it is one AS, in either notation."""
    if not re.fullmatch(_NUMBER, words, re.ASCII):
        return 0
    high, _, low = words.rpartition(".")
    number = (int(high or 0) << 16) + int(low)
    return number if number < 1 << 32 and not (high and int(low) >> 16) else 0


def _end_of(path: bytes, size: int) -> int | None:
    """The last AS, 0 if it ends in a set of several, or None if its ASes have another size."""
    at = origin = 0
    while at + 2 <= len(path):
        kind, count = path[at : at + 2]
        at += 2 + count * size
        single = count and kind <= _AS_SEQUENCE and (kind == _AS_SEQUENCE or count == 1)
        origin = int.from_bytes(path[at - size : at]) if single else 0
    return origin if at == len(path) else None


def _of_attributes(data: bytes, size: int) -> int:
    found, at = {}, 0
    while at + 3 <= len(data) and not (size == 4 and _AS_PATH in found):
        start = at + (4 if data[at] & _LONG else 3)
        end = start + int.from_bytes(data[at + 2 : start])
        if end <= len(data):
            found[data[at + 1]] = data[start:end]
        at = end
    if found.get(_AS4_PATH) and size == 2:
        return _end_of(found[_AS4_PATH], 4) or 0
    # Some routers write four bytes where the format has two, and the reverse.
    ends = (_end_of(found.get(_AS_PATH, b""), each) for each in (size, 6 - size))
    return next((each for each in ends if each is not None), 0)


class OriginRoutes(routes.Routes):
    """Keeps every row, with the origin of its best route or else its first, or 0."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.numbers = {32: array("I"), 128: array("I")}
        self._last = array("I", [0])
        self._decided = self._best = False
        self._path_column: int | None = None

    def add(self, address: bytes, length: int, bits: int) -> None:
        super().add(address, length, bits)
        self._last, self._decided, self._best = self.numbers[bits], False, False
        self._last.append(0)

    def _drop_repeats(self) -> None:
        raise InputError(f"{self.name} has over {routes.MAX_PREFIXES:,} rows; use a smaller table")

    def attributes(self, data: bytes, as_bytes: int) -> None:
        self._last[-1] = _of_attributes(data, as_bytes)

    def list_row(self, line: str) -> None:
        if plain := _AFTER_PREFIX.fullmatch(line.strip()):
            self._last[-1] = _number(plain[1])
        elif len(named := set(_NAMED.findall(line))) == 1:
            self._last[-1] = _number(named.pop())

    def listing_line(self, line: str) -> None:
        if len(line) > _LONGEST_ROW:
            return
        if columns := _COLUMNS.match(line):
            self._path_column = columns.start(1)
            return
        # A row that is too long goes on in the next line.
        self._best = self._best or bool(_BEST.match(line))
        if (path := self._as_path(line)) is not None:
            if self._best or not self._decided:
                last = re.search(r"(?:\{[^}]*\}|\S*)$", path.rstrip())
                self._last[-1] = _number(last[0].strip("{} ")) if last else 0
            self._decided, self._best = True, False

    def _as_path(self, line: str) -> str | None:
        if found := _BIRD.search(line) or _JUNOS.search(line):
            return found[1] or ""
        # Only its column tells a path from a weight. A row that is out of line gives none.
        at, row = self._path_column, line.rstrip()
        if at and re.fullmatch(r"\d (?:[\d .{},()]+ )?[ie?]", row[at - 2 :]):
            return row[at:-1]
        return None


class Origins:
    """It is false if the table names no origin at all."""

    def __init__(self, found: OriginRoutes) -> None:
        self._tables = {}
        for bits, rows in zip((32, 128), found.arrays(), strict=True):
            keys = without_host_bits(rows).view(_KEY)
            keys, firsts = np.unique(keys, return_index=True)
            self._tables[bits] = keys, np.frombuffer(found.numbers[bits], "u4")[firsts]

    def __bool__(self) -> bool:
        return any(numbers.any() for _, numbers in self._tables.values())

    def of(self, prefix: str) -> int | None:
        """By the longest prefix that holds all of this one. A default route is nobody's."""
        try:
            network = ip_network(prefix)
        except ValueError:
            return None
        keys, numbers = self._tables[network.max_prefixlen]
        address = int(network.network_address) << 128 - network.max_prefixlen
        for length in range(network.prefixlen, 0, -1):
            key = (address >> 128 - length << 128 - length).to_bytes(16) + bytes([length])
            at = int(np.searchsorted(keys, key))
            if at < len(keys) and keys[at] == key:
                return int(numbers[at]) or None
        return None
