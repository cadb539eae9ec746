"""The console's HTTP server. It answers one request at a time, and makes few wait."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http import HTTPStatus

from aiohttp import web

from vpm.services.console.site import Reply, Site, asset
from vpm.services.console.source import Source
from vpm.services.supervision import listen
from vpm.text import format_endpoint
from vpm.text.hosts import is_loopback, is_own, parse_host

PORT = 9482
MAX_CONNECTIONS, MAX_WAITING = 64, 8
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; "
    "img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "vpm",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger(__name__)
# A malformed request is its sender's problem, and would otherwise let anyone fill the log.
_http_log = logging.Logger("console", logging.CRITICAL)


def _refusal(status: HTTPStatus, words: str, **headers: str) -> Reply:
    return Reply(f"{words}\n".encode(), "text/plain; charset=utf-8", status, headers)


class _Server:
    def __init__(self, listener: socket.socket, name: str, source: Callable[[], Source]) -> None:
        self._listener, self._name, self._source = listener, name, source
        self._site = Site()
        self._worker = ThreadPoolExecutor(1, "console")
        self._waiting = 0
        self.stop = asyncio.Event()

    async def run(self) -> None:
        http = web.Server(
            self._handle,
            access_log=None,
            logger=_http_log,
            auto_decompress=False,
            lingering_time=0,
            handler_cancellation=True,
        )

        def connect() -> web.RequestHandler:
            # Hanging up on the oldest keeps idle clients from locking the others out.
            for oldest in http.connections[: 1 - MAX_CONNECTIONS]:
                if oldest.transport:
                    oldest.transport.abort()
            return http()

        accepting = await asyncio.get_running_loop().create_server(connect, sock=self._listener)
        await self.stop.wait()
        accepting.close()
        for connection in http.connections:
            if connection.transport:
                connection.transport.abort()
        await http.shutdown(1)
        self._worker.shutdown(cancel_futures=True)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        reply = await self._reply(request)
        headers = {**HEADERS, "Content-Type": reply.kind, **reply.headers}
        return web.Response(body=reply.body, status=reply.status, headers=headers)

    async def _reply(self, request: web.BaseRequest) -> Reply:
        source, reached = self._source(), request.get_extra_info("sockname", ("",))[0]
        if not is_own(request.headers.get("Host", ""), (*source.hosts, self._name, reached)):
            words = "this console does not answer to that name; add it with --console-host"
            return _refusal(HTTPStatus.MISDIRECTED_REQUEST, words)
        if request.method not in ("GET", "HEAD"):
            return _refusal(
                HTTPStatus.METHOD_NOT_ALLOWED, "the console only reads", Allow="GET, HEAD"
            )
        page = request.path.removeprefix("/")
        if fixed := asset(page):
            return fixed
        if self._waiting >= MAX_WAITING:
            words = "the console is busy; try again in a moment"
            return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, words, **{"Retry-After": "5"})
        self._waiting += 1
        try:
            job = self._worker.submit(self._site.answer, source, page, dict(request.query))
            return await asyncio.wrap_future(job)
        finally:
            self._waiting -= 1


@contextmanager
def serve(endpoint: tuple[str, int], source: Source | Callable[[], Source]) -> Iterator[str]:
    """Serves in a thread, and yields the address. A function is asked again for each request."""
    current = source if callable(source) else lambda: source
    for name in current().hosts:
        parse_host(name)
    with listen(endpoint, "--console") as listener, closing(asyncio.new_event_loop()) as loop:
        host, port = listener.getsockname()[:2]
        if not is_loopback(host):
            log.warning(
                "the console has no login: whoever can reach %s reads your paths; listen on "
                "127.0.0.1, behind a proxy that authenticates",
                format_endpoint((host, port)),
            )
        server = _Server(listener, endpoint[0], current)
        thread = threading.Thread(
            target=loop.run_until_complete, args=(server.run(),), name="console", daemon=True
        )
        thread.start()
        try:
            yield f"http://{format_endpoint((host, port))}/"
        finally:
            loop.call_soon_threadsafe(server.stop.set)
            thread.join()
