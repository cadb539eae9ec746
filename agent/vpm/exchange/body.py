"""Reads an HTTP body from a peer, within limits of size and speed."""

import asyncio
from collections.abc import Callable, Mapping

from aiohttp import StreamReader

from vpm.exchange.limits import Limits
from vpm.store.errors import InvalidError


async def read_body(
    headers: Mapping[str, str],
    body: StreamReader,
    write: Callable[[bytes], object],
    max_bytes: int,
    limits: Limits,
) -> None:
    # Receipts are hashes and hardly compress, so nothing is ever unpacked.
    if headers.get("Content-Encoding", "identity").lower() != "identity":
        raise InvalidError("it is compressed, which the exchange never is")
    too_large = InvalidError(f"it is over the limit of {max_bytes:,} bytes")
    if int(headers.get("Content-Length", 0)) > max_bytes:
        raise too_large
    received, start = 0, asyncio.get_running_loop().time() + limits.request_s
    try:
        async with asyncio.timeout_at(start) as deadline:
            async for chunk in body.iter_any():
                received += len(chunk)
                if received > max_bytes:
                    raise too_large
                write(chunk)
                # Speed at the start buys no long silence later.
                idle = asyncio.get_running_loop().time() + limits.request_s
                deadline.reschedule(min(idle, start + received / limits.bytes_per_s))
    except TimeoutError:
        raise InvalidError(f"it came slower than {limits.bytes_per_s:,} bytes a second") from None
