"""A connector whose sockets are closed when it is."""

import asyncio
import socket
from contextlib import suppress
from ssl import SSLContext
from typing import Any

import aiohttp
from aiohttp.connector import Connection

# A socket that was shut down is closed within a few turns of the event loop.
_MOST_TURNS = 100


class Connector(aiohttp.TCPConnector):
    """aiohttp leaves a TLS socket open until the peer says goodbye, which it need never do."""

    def __init__(self, context: SSLContext) -> None:
        super().__init__(ssl=context, force_close=True)
        self._sockets: list[socket.socket] = []

    async def connect(self, *args: Any, **options: Any) -> Connection:
        connection = await super().connect(*args, **options)
        if connection.transport and (own := connection.transport.get_extra_info("socket")):
            self._sockets.append(own)
        return connection

    async def close(self, **options: Any) -> None:
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        await super().close(**options)
        for _ in range(_MOST_TURNS):
            if all(each.fileno() < 0 for each in self._sockets):
                break
            await asyncio.sleep(0)
