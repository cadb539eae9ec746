"""Serves batches to peers and takes their notices, one request to a connection."""

import asyncio
import logging
import re
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import UTC, datetime

from aiohttp import web
from aiohttp.http import HttpProcessingError

from vpm.exchange import tls
from vpm.exchange.body import read_body
from vpm.exchange.connections import Acceptor, Connection, certificate_of
from vpm.exchange.grants import load_grants
from vpm.exchange.home import Home
from vpm.exchange.limits import MAX_NOTICE_BYTES, MORE_HEADER, Limits
from vpm.exchange.notices import Inbox, open_notice
from vpm.exchange.view import NewerFormatError, Query, View
from vpm.protocol.errors import InputError
from vpm.store.cards import Card
from vpm.store.envelope import MAX_SEQUENCE, VERSIONS
from vpm.store.errors import InvalidError
from vpm.store.stream import encode_stream
from vpm.text import parse_prefix

log = logging.getLogger(__name__)
# aiohttp logs a traceback for each malformed request, which would let a peer fill the log.
_http_log = logging.getLogger(f"{__name__}.http")
_http_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)

_BATCHES = re.compile(r"/v1/hops/([0-9]{1,10})/batches")
_QUIET_S = 60


def _query(request: web.BaseRequest) -> Query:
    given = request.query
    # The only collectors that do not say what they read are those that know of no second format.
    unsaid = 1 if request.headers.get("User-Agent") == "vpm" else VERSIONS[-1]
    try:
        query = Query(
            after=int(given.get("after", -1)),
            hash=bytes.fromhex(given["hash"]) if "hash" in given else None,
            format=int(given.get("format", unsaid)),
            until=int(given.get("until", MAX_SEQUENCE)),
            path=(str(parse_prefix(given["src"])), str(parse_prefix(given["dst"])))
            if "src" in given or "dst" in given
            else None,
        )
        if -1 <= query.after <= MAX_SEQUENCE and 0 <= query.until <= MAX_SEQUENCE:
            return query
    except (ValueError, KeyError, InputError):
        pass
    raise web.HTTPBadRequest(text="the query is malformed")


class Settings:
    """Everything that the server reads from its directory."""

    def __init__(self, home: Home) -> None:
        self.identity = home.load()
        self.signer = self.identity.signer
        self.grants = load_grants(home.grants_file)
        cards = self.identity.keyring.cards
        self.tls = tls.context(home.key_file, cards.values(), server=True)
        self.peers = {card.certificate: (card, tls.expiry(card)) for card in cards.values()}
        self.views: dict[tuple[str, int], View] = {}
        for name in self.grants.keys() - cards.keys():
            log.warning("%s names %s, which is not a peer", home.grants_file, name)


class Server:
    def __init__(self, home: Home, limits: Limits | None = None) -> None:
        self._home, self._limits = home, limits or Limits()
        self._stamp = home.stamp()
        self.settings = Settings(home)
        self.inbox = Inbox(home)
        self.requests: Counter[tuple[str, int]] = Counter()
        self.refusals: Counter[str] = Counter()
        self.sent_bytes: Counter[str] = Counter()
        self.settings_failing = False
        # One job at a time for each peer, so that none can take every thread.
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._logged: dict[str, float] = {}

    async def run(self, listener: socket.socket) -> None:
        http = web.Server(
            self._handle, access_log=None, logger=_http_log, auto_decompress=False, lingering_time=0
        )

        def identify(certificate: bytes) -> str | None:
            card = self._peer(certificate)
            return card.domain if card else None

        acceptor = Acceptor(http, lambda: self.settings.tls, identify, self._refuse, self._limits)
        await acceptor.run(listener)

    def reload(self, *, force: bool = False) -> None:
        """Takes up changed cards, keys and grants. May run in another thread."""
        stamp = self._home.stamp()
        if stamp == self._stamp and not force:
            return
        self._stamp = stamp
        try:
            self.settings, self.settings_failing = Settings(self._home), False
            log.info("read the cards and grants again")
        except InputError as error:
            self.settings_failing = True
            log.error("kept the old cards and grants: %s", error)

    def _peer(self, certificate: bytes) -> Card | None:
        if certificate not in self.settings.peers:
            return None
        card, expiry = self.settings.peers[certificate]
        # A removal holds at once, even while some other mistake keeps the old settings in use.
        listed = card == self.settings.identity.card or self._home.peer_file(card.domain).exists()
        return card if listed and expiry > datetime.now(UTC) else None

    def _warn(self, topic: str, message: str) -> None:
        if time.monotonic() >= self._logged.get(topic, 0):
            self._logged[topic] = time.monotonic() + _QUIET_S
            log.warning("%s", message)

    def _refuse(self, reason: str, address: str) -> None:
        self.refusals[reason] += 1
        cause = "too many connections" if reason == "busy" else "no peer's valid certificate"
        self._warn(reason, f"refused {address}: {cause}")

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        peer, transport = self._peer(certificate_of(request.transport)), request.transport
        if peer is None or transport is None:
            self._refuse("handshake", request.remote or "")
            response = web.Response(status=403, text="your certificate is on no card here")
            response.force_close()
            return response
        connection = transport.get_protocol()
        assert isinstance(connection, Connection)
        try:
            response = await self._route(request, peer, connection.allow)
        except web.HTTPException as refusal:
            response = web.Response(status=refusal.status, text=refusal.text)
        except (InputError, OSError) as error:
            self._warn(f"error {peer.domain}", f"cannot answer {peer.domain}: {error}")
            response = web.Response(status=503, text="the server cannot use its files")
        size = response.content_length or 0
        self.requests[peer.domain, response.status] += 1
        self.sent_bytes[peer.domain] += size
        connection.allow(self._limits.request_s + size / self._limits.bytes_per_s)
        response.force_close()
        return response

    async def _route(
        self, request: web.BaseRequest, peer: Card, allow: Callable[[float], None]
    ) -> web.Response:
        limits, turn = self._limits, self._turns[peer.domain]
        if request.method == "GET" and (match := _BATCHES.fullmatch(request.path)):
            query = _query(request)
            allow(limits.reply_s)
            async with turn:
                if request.transport is None:
                    raise web.HTTPRequestTimeout
                return await asyncio.to_thread(self._batches, peer, int(match[1]), query)
        if request.method == "POST" and request.path == "/v1/notices":
            allow(limits.reply_s + MAX_NOTICE_BYTES / limits.bytes_per_s)
            body = bytearray()
            try:
                async with turn:
                    await read_body(
                        request.headers, request.content, body.extend, MAX_NOTICE_BYTES, limits
                    )
                    await asyncio.to_thread(self._notice, peer, bytes(body))
            except (InvalidError, HttpProcessingError, ConnectionError) as error:
                self._warn(f"notice {peer.domain}", f"refused {peer.domain}'s notice: {error}")
                raise web.HTTPBadRequest(text=f"the notice is refused: {error}") from None
            return web.Response(status=204)
        raise web.HTTPNotFound(text="there is no such request")

    def _batches(self, peer: Card, hop_id: int, query: Query) -> web.Response:
        settings = self.settings
        if hop_id not in settings.identity.stores:
            raise web.HTTPNotFound(text=f"HOP {hop_id} is not served here")
        view = View(settings.identity, peer, hop_id, settings.grants.get(peer.domain))
        if query.path is None:
            view = settings.views.setdefault((peer.domain, hop_id), view)
        try:
            page = view.page(query)
        except NewerFormatError as error:
            self._warn(f"format {peer.domain}", f"{peer.domain} must upgrade VPM: {error}")
            raise web.HTTPNotAcceptable(text=f"{error}; upgrade VPM to collect it") from None
        if page is None:
            self._warn(f"denied {peer.domain}", f"{peer.domain} has no link here and no grant")
            raise web.HTTPForbidden(
                text="no agent here has one of your HOPs as its --peer-hop, and you have no grant"
            )
        records, more = page
        return web.Response(
            body=b"".join(encode_stream(records)),
            content_type="application/octet-stream",
            headers={MORE_HEADER: str(int(more))},
        )

    def _notice(self, peer: Card, raw: bytes) -> None:
        identity = self.settings.identity
        notice = open_notice(raw, identity.keyring)
        if notice.sender != peer.domain:
            raise InvalidError("another domain signed it")
        if not set(notice.claim.concerned) & {h.hop for h in identity.card.hops}:
            raise InvalidError("it concerns no HOP of this domain")
        self.inbox.put(notice, raw)
