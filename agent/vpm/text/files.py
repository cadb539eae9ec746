"""Turns a text file into a string with plain line ends, however an editor saved it."""

import codecs
import re
from pathlib import Path

from vpm.protocol.errors import InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTED_LENGTH = 60
# Nothing depends on a comment, so it may be in any code page.
_COMMENT_LINE = re.compile(rb"^[\t !$-&(-~]*(?:\"[ -!#-~]*\"[ \t]*)?#[^\r\n]*", re.MULTILINE)


def printable(text: object) -> str:
    """The text with its control characters escaped, so that it cannot steer a terminal."""
    if (words := str(text)).isprintable():
        return words
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def quoted(text: str) -> str:
    """A user's value, made safe and short enough for a one-line message."""
    cut = "..." if len(text) > _QUOTED_LENGTH else ""
    return f"'{printable(text[:_QUOTED_LENGTH])}{cut}'"


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show, taking its text to be mostly ASCII."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    head = start[:64]
    if len(head) >= 4:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if odd > len(head) // 4 and not even:
            return "utf-16-le"
        if even > len(head) // 4 and not odd:
            return "utf-16-be"
    return "utf-8-sig"


def decode(data: bytes, name: str) -> str:
    encoding = encoding_of(data)
    if encoding == "utf-8-sig" and not data.isascii():
        data = _COMMENT_LINE.sub(lambda line: line[0].decode(errors="replace").encode(), data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{printable(name)}:{line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{printable(name)} is not a text file; check the path")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Joining files leaves marks at the starts of lines, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")


def read_text(path: Path | str, limit: int = 1 << 20) -> str:
    """The file's text. `limit` is in bytes."""
    name = printable(path)
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(
            f"cannot read {name}: {error.strerror}; check the path and its rights"
        ) from None
    if len(data) > limit:
        raise InputError(f"{name} is over the limit of {limit:,} bytes; check the path")
    return decode(data, name)
