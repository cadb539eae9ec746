"""Talks to the servers on peers' cards, and to nobody else."""

import asyncio
import io
import os
import ssl
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import IO

import aiohttp
from aiohttp.http import HttpProcessingError

from vpm.exchange import tls
from vpm.exchange.body import read_body
from vpm.exchange.connector import Connector
from vpm.exchange.home import Identity
from vpm.exchange.limits import MAX_REPLY_BYTES, MORE_HEADER, Limits
from vpm.store.cards import Card
from vpm.store.codec import printable
from vpm.store.envelope import VERSIONS
from vpm.store.errors import InvalidError

_REQUESTS_PER_SERVER = 4


class PeerError(Exception):
    """A peer could not be reached, or refused. The message is the cause, then the remedy."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def _explain(error: BaseException, card: Card, url: str) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        cause = getattr(error.certificate_error, "verify_message", "not trusted")
        return f"{url} has no valid certificate of {card.domain} ({cause}); add its latest card"
    if isinstance(error, TimeoutError):
        return f"{url} did not answer in time; check the route and the firewall"
    if isinstance(error, aiohttp.ClientConnectorError) and not isinstance(
        error.os_error, ssl.SSLError | ConnectionResetError
    ):
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        return f"cannot reach {url} ({cause}); check that vpm serve runs there"
    if isinstance(error, aiohttp.ClientPayloadError | aiohttp.ClientResponseError):
        return f"{url} sent a broken reply; tell {card.domain}"
    return f"{url} hung up; check that {card.domain} has added your latest card, and its dates"


class Client:
    def __init__(self, identity: Identity, limits: Limits | None = None) -> None:
        self.identity, self._limits = identity, limits or Limits()
        self._contexts: dict[str, ssl.SSLContext] = {}
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_REQUESTS_PER_SERVER)
        )

    def use(self, identity: Identity) -> None:
        self.identity, self._contexts = identity, {}

    @asynccontextmanager
    async def _request(
        self, hop_id: int, path: str, query: Mapping[str, str | int], body: bytes | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        card, url = self.identity.locate(hop_id)
        if not url:
            raise PeerError(
                f"{card.domain}'s card has no address for HOP {hop_id}; on that HOP's machine, "
                "run vpm keygen --url https://HOST:PORT, and hand out the new card"
            )
        if card.domain not in self._contexts:
            key_file = self.identity.home.key_file
            self._contexts[card.domain] = tls.context(key_file, [card], server=False)
        context, limits = self._contexts[card.domain], self._limits
        try:
            async with (
                self._turns[f"{card.domain} {url}"],
                aiohttp.ClientSession(
                    connector=Connector(context),
                    timeout=aiohttp.ClientTimeout(connect=limits.request_s),
                    headers={"Accept-Encoding": "identity", "User-Agent": "vpm"},
                    cookie_jar=aiohttp.DummyCookieJar(),
                    auto_decompress=False,
                    trust_env=False,
                ) as session,
            ):
                async with asyncio.timeout(limits.reply_s + len(body or b"") / limits.bytes_per_s):
                    response = await session.request(
                        "GET" if body is None else "POST",
                        url + path,
                        params=query,
                        data=body and aiohttp.BytesIOPayload(io.BytesIO(body)),
                        allow_redirects=False,
                    )
                async with response:
                    if response.status not in (200, 204):
                        raise await self._refusal(response, card)
                    yield response
        except (aiohttp.ClientError, HttpProcessingError, TimeoutError, ssl.SSLError) as error:
            raise PeerError(_explain(error, card, url)) from error

    async def _refusal(self, response: aiohttp.ClientResponse, card: Card) -> PeerError:
        if 300 <= response.status < 400:
            return PeerError(f"{card.domain} sent a redirect, never followed; add its latest card")
        async with asyncio.timeout(self._limits.request_s):
            words = printable((await response.content.read(200)).decode(errors="replace"))
        message = f'{card.domain} answered {response.status}, "{words}"; ask its operator'
        return PeerError(message, response.status)

    async def fetch(self, hop_id: int, query: Mapping[str, str | int], into: IO[bytes]) -> bool:
        """Writes one page, unchecked. Returns whether the server has more."""
        query = {"format": VERSIONS[-1], **query}
        async with self._request(hop_id, f"/v1/hops/{hop_id}/batches", query) as response:
            if response.status != 200:
                raise InvalidError("it is empty")
            await read_body(
                response.headers, response.content, into.write, MAX_REPLY_BYTES, self._limits
            )
            return response.headers.get(MORE_HEADER) == "1"

    async def notify(self, hop_id: int, notice: bytes) -> None:
        async with self._request(hop_id, "/v1/notices", {}, notice):
            pass
