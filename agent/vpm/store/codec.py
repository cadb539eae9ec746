"""Decodes MessagePack that nobody has vouched for."""

from typing import TypeVar

import msgspec

from vpm.store.errors import InvalidError

T = TypeVar("T")


def printable(text: object, limit: int = 200) -> str:
    """A peer's words, safe for a terminal or a log line."""
    return "".join(c if c.isprintable() else "?" for c in str(text)[:limit])


def decode(decoder: msgspec.msgpack.Decoder[T], data: bytes) -> T:
    try:
        return decoder.decode(data)
    except RecursionError:
        raise InvalidError("it is nested too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise InvalidError(f"it is malformed ({printable(error)})") from None
