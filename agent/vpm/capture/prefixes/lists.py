"""Prefixes in text: plain lists, ipasn, pfx2as, spreadsheets, and routers' listings."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from socket import AF_INET, AF_INET6, inet_pton

from vpm.capture.prefixes.listings import Listing, is_listing
from vpm.capture.prefixes.origins import OriginRoutes
from vpm.capture.prefixes.routes import Routes
from vpm.capture.stream import Stream
from vpm.protocol.errors import InputError
from vpm.text import parse_prefix, quoted
from vpm.text.files import encoding_of

_READ_BYTES = 1 << 18
_MAX_LINE = 1 << 16
_MAX_BYTES = 1 << 30
_MAX_HEADER_ROWS = 5
# A login banner and a legend may come before a listing's first row.
_PREAMBLE_LINES = 100

# Nearly every line of a large table is like this. The rest take the slow way.
_PLAIN = re.compile(r"([0-9a-f:.]+)[/\t](\d{1,3})(?:[\t ][\d_,]*)?", re.ASCII)
_COMMENT = re.compile(r"(?:#|//|^!).*")
# The cells before a row's prefix. A # in them is a spreadsheet's error or part of a name.
_LEADING_CELLS = re.compile(
    r"""^(?:#(?:N/A|NAME\?|[A-Z/0]+!)|[^#!/.:])[^.:]*[,;\t](?= *"?[0-9a-f]*[.:][0-9a-f:.]*/\d)""",
    re.IGNORECASE,
)
_SEPARATORS = re.compile(r"""[\s,;|"'\ufeff\u200b\x1a\u2018\u2019\u201c\u201d]+""")
_ADDRESS = re.compile(r"\d+\.\d+\.|[0-9a-f]{3,4}:[0-9a-f]*[:/]|[0-9a-f:]*::", re.IGNORECASE)
_PREFIX = re.compile(r"[0-9a-f]*[.:][0-9a-f:.]*/.*", re.IGNORECASE)
_NETWORK = re.compile(r"\D*(?:\d+\.){3}0|[0-9a-f:]+::", re.IGNORECASE)
_LENGTH = re.compile(r"\d{1,3}|255\.[\d.]+", re.ASCII)
# A semicolon starts a comment, but also a spreadsheet's row whose first cell is empty.
_EMPTY_CELLS = re.compile(r";+[0-9a-f\"]", re.IGNORECASE)


def _lines(stream: Stream, data: bytes) -> Iterator[str]:
    # Only ASCII matters here, so a comment may be in any code page.
    characters = codecs.getincrementaldecoder(encoding_of(data))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    rest, size = "", 0
    while data:
        *lines, rest = (rest + decoder.decode(data)).split("\n")
        yield from lines
        size += len(data)
        if len(rest) > _MAX_LINE or size > _MAX_BYTES:
            raise _not_a_table(stream)
        data = stream.read(_READ_BYTES)
    # Where a file broke off, a last /24 may have become a /2.
    if not stream.fault:
        yield from (rest + decoder.decode(b"", final=True)).split("\n")


def _not_a_table(stream: Stream) -> InputError:
    return InputError(
        f"{stream.name} is not a routing table; give an MRT RIB dump, or one prefix a line"
    )


def _fields(line: str, semicolons: bool) -> list[str]:
    line = unicodedata.normalize("NFKC", line).strip().lstrip("\ufeff")
    if semicolons and _EMPTY_CELLS.match(line) and _PREFIX.fullmatch(_SEPARATORS.split(line)[1]):
        raise InputError("this could be a row or a comment; remove the ; or comment it out with #")
    if line.startswith(";"):
        return []
    line = _LEADING_CELLS.sub(lambda cells: cells[0].replace("#", ""), line)
    line = re.sub(" ?/ ?", "/", _COMMENT.sub("", re.sub(r"\s;\s.*", "", line)))
    return [field for field in _SEPARATORS.split(line) if field]


def _prefix_text(fields: list[str]) -> str:
    if _ADDRESS.match(fields[0]) and "/" not in fields[0]:
        if len(fields) > 1 and _LENGTH.fullmatch(fields[1]):
            return f"{fields[0]}/{fields[1]}"
        if not any(map(_PREFIX.fullmatch, fields)):
            raise InputError(f"{quoted(fields[0])} has no prefix length; add one, such as /24")
    prefixes = [field for field in fields if _PREFIX.fullmatch(field)]
    if len(prefixes) > 1:
        raise InputError("this line has several prefixes; put each on a line of its own")
    return prefixes[0] if prefixes else " ".join(fields)


def _is_heading(fields: list[str]) -> bool:
    if _ADDRESS.match(fields[0]) or re.fullmatch(r"\S*\d/\d{1,3}", fields[0]):
        return False
    return not any(_PREFIX.fullmatch(field) or _NETWORK.fullmatch(field) for field in fields)


class _List:
    """Takes the lines in order."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._headings = 0
        self._semicolons = False

    def prefix(self, line: str) -> str | None:
        if not line or not (fields := _fields(line, self._semicolons)):
            return None
        self._semicolons = self._semicolons or ";" in line
        if not len(self._routes) and self._headings < _MAX_HEADER_ROWS and _is_heading(fields):
            self._headings += 1
            return None
        return _prefix_text(fields)


def _add_plain(text: str, routes: Routes) -> bool:
    if plain := _PLAIN.fullmatch(text):
        address, length = plain[1], int(plain[2])
        family, bits = (AF_INET6, 128) if ":" in address else (AF_INET, 32)
        try:
            if length <= bits:
                routes.add(inet_pton(family, address), length, bits)
                return True
        except OSError:
            pass
    return False


def _add(text: str | None, routes: Routes) -> bool:
    if text is not None and not _add_plain(text, routes):
        network = parse_prefix(text)
        routes.add(network.network_address.packed, network.prefixlen, network.max_prefixlen)
    return text is not None


def read_list(stream: Stream, start: bytes, routes: Routes) -> None:
    lines = _lines(stream, start)
    preamble = list(islice(lines, _PREAMBLE_LINES))
    plain = not is_listing(preamble)
    reader = _List(routes) if plain else Listing()
    origins = routes if isinstance(routes, OriginRoutes) else None
    for number, line in enumerate(chain(preamble, lines), 1):
        if not (added := plain and _add_plain(line, routes)):
            if "\0" in line:
                raise _not_a_table(stream)
            try:
                added = _add(reader.prefix(line), routes)
            except InputError as error:
                raise InputError(f"{stream.name}:{number}: {error}") from None
        if origins is not None and (added or not plain):
            (origins.list_row if plain else origins.listing_line)(line)
