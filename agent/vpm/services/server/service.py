"""Runs the exchange's server as a service."""

import asyncio
import logging
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from vpm.exchange.home import Home, Identity
from vpm.exchange.notices import open_notice
from vpm.exchange.server import Server
from vpm.protocol.errors import InputError
from vpm.services import supervision
from vpm.store.database import StoreReader
from vpm.store.errors import InvalidError
from vpm.text import format_endpoint, parse_endpoint

log = logging.getLogger(__name__)

METRICS_PORT = 9479


class _Service:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._known = set(server.inbox.files())
        self._received: Counter[str] = Counter()

    def tick(self, reloading: bool) -> None:
        self._server.reload(force=reloading)
        # By way of the files, since this domain's own collector leaves its notices there too.
        files = self._server.inbox.files()
        for file in files:
            if file not in self._known:
                with suppress(OSError, InvalidError):
                    notice = open_notice(file.read_bytes(), None)
                    self._received[notice.sender] += 1
                    claim = notice.claim
                    log.warning(
                        "notice from %s: %s %s: %s; see vpm notices",
                        *(notice.sender, claim.kind, claim.where, claim.message),
                        extra={"notice": notice.id, "sender": notice.sender},
                    )
        self._known = set(files)

    def metrics(self) -> Iterator[Metric]:
        server = self._server
        identity = server.settings.identity
        notices = CounterMetricFamily(
            "vpm_notices_received", "Notices of an inconsistency.", labels=["peer"]
        )
        sent = CounterMetricFamily("vpm_serve_bytes", "Bytes of replies.", labels=["peer"])
        for peer in identity.keyring.cards:
            notices.add_metric([peer], self._received[peer])
            sent.add_metric([peer], server.sent_bytes[peer])
        requests = CounterMetricFamily(
            "vpm_serve_requests", "Requests by HTTP status.", labels=["peer", "code"]
        )
        for (peer, status), count in list(server.requests.items()):
            requests.add_metric([peer, str(status)], count)
        refused = CounterMetricFamily(
            "vpm_serve_refused", "Connections that were turned away.", labels=["reason"]
        )
        for reason in "handshake", "busy":
            refused.add_metric([reason], server.refusals[reason])
        yield from (notices, sent, requests, refused, supervision.expiry_metric(identity))
        yield GaugeMetricFamily(
            "vpm_serve_settings_failing",
            "1 while changed cards or grants cannot be read.",
            server.settings_failing,
        )


def _card_endpoint(identity: Identity) -> supervision.Endpoint:
    urls = {hop.url for hop in identity.card.hops if hop.hop in identity.stores}
    if not (urls := urls - {""}):
        raise InputError(
            "the card has no address for this machine; run vpm keygen --url https://HOST:PORT"
        )
    if len(urls) > 1:
        raise InputError("the HOPs on this machine have different addresses; give --listen")
    return parse_endpoint(urls.pop().removeprefix("https://"))


def run(
    home: Home, listen: supervision.Endpoint | None, metrics: supervision.Endpoint | None
) -> int:
    server = Server(home)
    identity, state = server.settings.identity, _Service(server)
    if not identity.stores:
        raise InputError("there is no HOP to serve; add one with vpm keygen --hop N=STORE")

    async def tick(reloading: bool) -> None:
        await asyncio.to_thread(state.tick, reloading)

    with (
        supervision.listen(listen or _card_endpoint(identity)) as listener,
        supervision.metrics_server(metrics, state.metrics),
    ):
        if os.geteuid() == 0:
            log.warning("running as root, which serving never needs; use an ordinary account")
        supervision.warn_of_expiry(identity)
        for hop_id, store in identity.stores.items():
            try:
                StoreReader(store).close()
            except InputError as error:
                log.warning("HOP %d has nothing to serve yet: %s", hop_id, error)
        address = format_endpoint(listener.getsockname()[:2])
        status = f"serving {identity.card.domain}'s receipts on {address}"
        asyncio.run(supervision.supervise(status, tick, server.run(listener)))
    return 0
