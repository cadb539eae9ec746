"""Accepts TLS connections, each with a deadline, and only so many at once."""

import asyncio
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from typing import cast

from vpm.exchange.limits import Limits


class Connection(asyncio.Protocol):
    """Passes everything on to the HTTP server, which has no time limit of its own for a request."""

    def __init__(self, inner: asyncio.Protocol, seconds: float) -> None:
        self._inner, self._seconds = inner, seconds
        self._timer: asyncio.TimerHandle | None = None
        self.closed = asyncio.Event()

    def allow(self, seconds: float) -> None:
        """Cuts the connection off after this long from now."""
        if self._timer:
            self._timer.cancel()
        if not self.closed.is_set():
            self._timer = asyncio.get_running_loop().call_later(seconds, self._transport.abort)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.allow(self._seconds)
        self._inner.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        self.allow(0)
        self._inner.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


class Acceptor:
    def __init__(
        self,
        protocol: Callable[[], asyncio.Protocol],
        tls: Callable[[], ssl.SSLContext],
        identify: Callable[[bytes], str | None],
        refused: Callable[[str, str], None],
        limits: Limits,
    ) -> None:
        """`identify` names a certificate's domain. `refused` takes a reason and an address."""
        self._protocol, self._tls, self._identify = protocol, tls, identify
        self._refused, self._limits = refused, limits
        self._tasks: set[asyncio.Task[None]] = set()
        self._handshakes: Counter[str] = Counter()
        self._peers: Counter[str] = Counter()

    async def run(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        try:
            while True:
                try:
                    connection, (address, *_) = await loop.sock_accept(listener)
                except OSError:
                    await asyncio.sleep(0.1)
                    continue
                if (
                    len(self._tasks) >= self._limits.connections
                    or self._handshakes[address] >= self._limits.handshakes_per_address
                ):
                    connection.close()
                    self._refused("busy", address)
                    # Accepting never blocks during a flood, which would starve the others.
                    await asyncio.sleep(0)
                    continue
                self._handshakes[address] += 1
                task = loop.create_task(self._attend(connection, address))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
        finally:
            for task in self._tasks:
                task.cancel()

    async def _attend(self, connection: socket.socket, address: str) -> None:
        try:
            transport, protocol = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: Connection(self._protocol(), self._limits.request_s),
                connection,
                ssl=self._tls(),
                ssl_handshake_timeout=self._limits.handshake_s,
            )
        except OSError:
            self._refused("handshake", address)
            return
        finally:
            self._handshakes -= Counter([address])
        peer = self._identify(certificate_of(transport)) or ""
        self._peers[peer] += 1
        try:
            if self._peers[peer] > self._limits.connections_per_peer:
                self._refused("busy", address)
            else:
                await protocol.closed.wait()
        finally:
            self._peers -= Counter([peer])
            if not protocol.closed.is_set():
                transport.abort()


def certificate_of(transport: asyncio.BaseTransport | None) -> bytes:
    try:
        session = transport.get_extra_info("ssl_object") if transport else None
    except AttributeError:  # Before Python 3.12, how a TLS transport says that it has closed.
        return b""
    return (session.getpeercert(binary_form=True) or b"") if session else b""
