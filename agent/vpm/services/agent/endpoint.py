"""The HTTP port of a running agent: /metrics for all who can reach it, /status for loopback."""

import errno
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Self
from urllib.parse import urlsplit

from vpm.protocol.errors import InputError
from vpm.text import format_endpoint
from vpm.text.hosts import is_loopback

MAX_CLIENTS = 16
CLIENT_TIMEOUT_S = 10

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_REMEDIES = {
    errno.EADDRINUSE: "stop what holds the port, or choose another with --listen",
    errno.EACCES: "choose a port above 1023 with --listen",
}


class _Handler(BaseHTTPRequestHandler):
    server: Any

    def version_string(self) -> str:
        return "vpm-agent"

    def log_message(self, format: str, *args: Any) -> None:
        """A scrape is not an event."""

    def _is_local(self) -> bool:
        # The Host header too: a web page can point its own name at 127.0.0.1.
        named = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
        return is_loopback(self.client_address[0]) and is_loopback(named)

    def do_GET(self) -> None:
        route = self.path.partition("?")[0]
        if route == "/metrics":
            self._reply(HTTPStatus.OK, self.server.metrics(), _METRICS_TYPE)
        elif route != "/status":
            self._reply(HTTPStatus.NOT_FOUND, b"try /metrics\n")
        elif self._is_local():
            self._reply(HTTPStatus.OK, self.server.status(), "application/json")
        else:
            self._reply(HTTPStatus.FORBIDDEN, b"paths are private; ask over loopback\n")

    def _reply(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Endpoint:
    """Claims the port at once, but refuses connections until `serve`. Idle, it never wakes."""

    def __init__(self, host: str, port: int) -> None:
        self.address = format_endpoint((host, port))
        # Oldest first.
        self._clients: dict[socket.socket, None] = {}
        self._closed = False
        try:
            family, _, _, _, where = socket.getaddrinfo(
                host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
            )[0]
            self._socket = socket.socket(family)
        except (OSError, UnicodeError) as error:
            raise self._refusal(error) from error
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(where)
        except OSError as error:
            self._socket.close()
            raise self._refusal(error) from error
        self.address = format_endpoint((host, self._socket.getsockname()[1]))

    def _refusal(self, error: Exception) -> InputError:
        code, cause = getattr(error, "errno", 0), getattr(error, "strerror", error)
        remedy = _REMEDIES.get(code, "give --listen an address of this machine")
        return InputError(f"cannot listen on {self.address}: {cause}; {remedy}")

    def serve(self, metrics: Callable[[], bytes], status: Callable[[], bytes]) -> None:
        self.metrics, self.status = metrics, status
        try:
            self._socket.listen()
        except OSError as error:
            raise self._refusal(error) from error
        threading.Thread(target=self._accept, name="endpoint", daemon=True).start()

    def _accept(self) -> None:
        while not self._closed:
            try:
                client, address = self._socket.accept()
            except OSError:
                time.sleep(0.1)
                continue
            # Hanging up on the oldest keeps idle clients from locking the scraper out.
            for oldest in list(self._clients)[: 1 - MAX_CLIENTS]:
                with suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
            if len(self._clients) >= 2 * MAX_CLIENTS:
                client.close()
                continue
            self._clients[client] = None
            threading.Thread(target=self._answer, args=(client, address), daemon=True).start()

    def _answer(self, client: socket.socket, address: Any) -> None:
        try:
            with client, suppress(OSError, ValueError):
                client.settimeout(CLIENT_TIMEOUT_S)
                _Handler(client, address, self)  # type: ignore[arg-type]
        finally:
            del self._clients[client]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        with self._socket, suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
