"""The bytes of a file or a pipe, decompressed in bounded memory if they are compressed."""

import bz2
import gzip
import io
import lzma
import os
import select
import stat
import zlib
from collections.abc import Callable
from typing import Any, Self

import zstandard

from vpm.protocol.errors import InputError
from vpm.text import printable

_START_BYTES = 10
_POLL_MS = 200
# zstd can turn 4 bytes into 128 KiB, so this much input is at most 32 MiB of output.
_ZSTD_STEP = 1024
# What `zstd --long=31` writes, and the most that the library reads. Memory is taken as it fills.
_ZSTD_WINDOW_BYTES = 2 << 30


class _Raw(io.RawIOBase):
    """A file that can be sniffed without seeking, and whose reads end when `stopped` says so."""

    def __init__(self, file: io.FileIO, stopped: Callable[[], bool]) -> None:
        self._file = file
        self._stopped = stopped
        self._poll = select.poll()
        self._poll.register(file, select.POLLIN)
        self._unread = b""
        self.position = 0

    def sniff(self) -> bytes:
        start = b""
        while len(start) < _START_BYTES and (more := self.read(_START_BYTES - len(start))):
            start += more
        self._unread = start
        return start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._unread:
            size = min(len(buffer), len(self._unread))
            buffer[:size], self._unread = self._unread[:size], self._unread[size:]
            return size
        while not self._stopped():
            if self._poll.poll(_POLL_MS) and (got := self._file.readinto(buffer)) is not None:
                self.position += got
                return got
        return 0


class _Zstd:
    """zstandard's own reader takes a file that broke off for a whole one."""

    def __init__(self, raw: _Raw) -> None:
        self._raw = io.BufferedReader(raw, 1 << 16)
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW_BYTES)
        self._frame: Any = None
        self._input = b""
        self._output = memoryview(b"")

    def readinto1(self, buffer: memoryview) -> int:
        while not self._output:
            data, self._input = self._input or self._raw.read1(_ZSTD_STEP), b""
            if not data:
                if self._frame:
                    raise EOFError
                return 0
            self._frame = self._frame or self._decompressor.decompressobj()
            self._output = memoryview(self._frame.decompress(data))
            if self._frame.eof:
                self._input, self._frame = self._frame.unused_data, None
        size = min(len(buffer), len(self._output))
        buffer[:size], self._output = self._output[:size], self._output[size:]
        return size


def _decompressing(raw: _Raw) -> Callable[[memoryview], int]:
    # readinto1 hands over what precedes a fault; readinto would drop it.
    start = raw.sniff()
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw).readinto1
    if start.startswith(b"BZh") and start[4:] in (b"1AY&SY", b"\x17rE8P\x90"):
        return bz2.BZ2File(raw).readinto1
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(io.BufferedReader(raw)).readinto1
    if start.startswith(b"\x28\xb5\x2f\xfd") or start[1:4] == b"\x2a\x4d\x18":
        return _Zstd(raw).readinto1
    return raw.readinto


def _open(path: str, flags: int) -> int:
    # Or a named pipe with no writer yet would hold the agent, deaf to signals.
    return os.open(path, flags | os.O_NONBLOCK)


class Stream:
    """Reads `path`, or standard input for "-". Damage ends the stream early and sets `fault`."""

    def __init__(self, path: str, stopped: Callable[[], bool] = lambda: False) -> None:
        self.name = "standard input" if path == "-" else printable(path)
        self.fault: str | None = None
        # Set where another copy of the file would not help.
        self.remedy: str | None = None
        try:
            self._file = (
                io.FileIO(0, closefd=False) if path == "-" else io.FileIO(path, opener=_open)
            )
        except OSError as error:
            raise self._unreadable(error) from None
        try:
            if self._file.isatty():
                raise InputError(f"{self.name} is a terminal; name a file, or pipe one in")
            status = os.fstat(self._file.fileno())
            self.size = status.st_size if stat.S_ISREG(status.st_mode) else 0
            self._raw = _Raw(self._file, stopped)
            self._read = _decompressing(self._raw)
        except BaseException as error:
            self._file.close()
            if isinstance(error, OSError):
                raise self._unreadable(error) from None
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    @property
    def position(self) -> int:
        """How many of the file's `size` bytes have been read."""
        return self._raw.position

    def readinto(self, buffer: memoryview) -> int:
        """Some bytes, or 0 at the end."""
        try:
            return 0 if self.fault else self._read(buffer)
        except EOFError:
            self.fault = "its compressed data ends early"
        except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
            if isinstance(error, OSError) and error.errno:
                self.fault = f"reading it failed ({error.strerror})"
            elif "too much memory" in str(error):
                self.fault = f"its zstd window is over the limit of {_ZSTD_WINDOW_BYTES >> 30} GiB"
                self.remedy = "compress it again with zstd --long=31 or less"
            elif "not enough memory" in str(error):
                self.fault = "its zstd window does not fit in memory"
                self.remedy = "decompress it on a larger machine"
            else:
                self.fault = "its compressed data is damaged"
        return 0

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        buffer, filled = memoryview(bytearray(size)), 0
        while filled < size and (got := self.readinto(buffer[filled:])):
            filled += got
        return bytes(buffer[:filled])

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(f"cannot read {self.name}: {error.strerror}; check the path and rights")
