"""Expands one Zstandard frame that nobody has vouched for."""

import threading

import zstandard


class TooLarge(zstandard.ZstdError):
    """It states no size, or one over the limit."""


class _Codec(threading.local):
    def __init__(self) -> None:
        self.decompressor = zstandard.ZstdDecompressor()


_codec = _Codec()


def expand(frame: bytes, limit: int) -> bytes:
    """Raises ZstdError unless these bytes are exactly one frame, of the size that it states."""
    if not frame.startswith(zstandard.FRAME_HEADER):
        raise zstandard.ZstdError("it is no ordinary frame")
    # The library would allocate whatever size the frame states.
    if not 0 <= (size := zstandard.frame_content_size(frame)) <= limit:
        raise TooLarge("it is too large")
    if size:
        return _codec.decompressor.decompress(frame, allow_extra_data=False)
    # `decompress` reads no further than the header of a frame that says it is empty.
    stream = _codec.decompressor.decompressobj(write_size=1)
    if stream.decompress(frame) or not stream.eof or stream.unused_data:
        raise zstandard.ZstdError("it is not one empty frame")
    return b""
