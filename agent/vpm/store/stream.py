"""Records in a row: the bytes of an export file, and of a server's reply."""

import hashlib
import io
from collections.abc import Iterable, Iterator
from typing import IO

from vpm.store.envelope import MAX_ENVELOPE_BYTES
from vpm.store.errors import InvalidError
from vpm.store.record import MAX_CONTENT_BYTES, Record

MAGIC = b"\x89VPM\r\n\x00\x01"
_END = bytes(4)
_CHECKSUM_BYTES = 32


def encode_stream(records: Iterable[Record]) -> Iterator[bytes]:
    checksum = hashlib.sha256(MAGIC)
    yield MAGIC
    for record in records:
        frame = b"".join(len(field).to_bytes(4) + field for field in record)
        checksum.update(frame)
        yield frame
    checksum.update(_END)
    yield _END + checksum.digest()


def check_stream(file: IO[bytes]) -> None:
    """Catches accidents before any record is used. Signatures catch the rest."""
    left = file.seek(0, io.SEEK_END) - _CHECKSUM_BYTES
    file.seek(0)
    magic = file.read(len(MAGIC))
    if magic != MAGIC:
        newer = len(magic) == len(MAGIC) and magic[:-1] == MAGIC[:-1]
        raise InvalidError(
            f"it has format version {magic[-1]}, and this release reads {MAGIC[-1]}"
            if newer
            else "it does not start as a VPM export does"
        )
    file.seek(0)
    checksum = hashlib.sha256()
    while left > 0 and (block := file.read(min(left, 1 << 20))):
        checksum.update(block)
        left -= len(block)
    if file.read(_CHECKSUM_BYTES) != checksum.digest():
        raise InvalidError("it was changed or cut short")


def _read(file: IO[bytes], size: int) -> bytes:
    data = file.read(size)
    if len(data) != size:
        raise InvalidError("it was cut short")
    return data


def _length(file: IO[bytes], limit: int) -> int:
    length = int.from_bytes(_read(file, 4))
    if length > limit:
        raise InvalidError(f"it has a field of {length} bytes, over the limit of {limit}")
    return length


def decode_stream(file: IO[bytes], *, content: bool = True) -> Iterator[Record]:
    """The records of a stream that `check_stream` passed."""
    file.seek(len(MAGIC))
    while length := _length(file, MAX_ENVELOPE_BYTES):
        envelope = _read(file, length)
        length = _length(file, MAX_CONTENT_BYTES)
        if not content:
            file.seek(length, io.SEEK_CUR)
        yield Record(envelope, _read(file, length) if content else b"")
    if len(file.read(_CHECKSUM_BYTES + 1)) != _CHECKSUM_BYTES:
        raise InvalidError("it does not end where it says")
