"""What the server and the collector share: signals, a metrics port, and a turn of each second."""

import asyncio
import logging
import signal
import socket
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vpm.exchange import tls
from vpm.exchange.home import Identity
from vpm.protocol.errors import InputError
from vpm.services import systemd
from vpm.text import format_endpoint

log = logging.getLogger(__name__)

Endpoint = tuple[str, int]
_RENEW_WITHIN = timedelta(days=30)


def cannot_listen(endpoint: Endpoint, error: OSError, flag: str) -> InputError:
    cause = str(error.strerror).partition(" (")[0]
    return InputError(
        f"cannot listen on {format_endpoint(endpoint)}: {cause}; choose another place with {flag}"
    )


def listen(endpoint: Endpoint, flag: str = "--listen") -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(*endpoint, type=socket.SOCK_STREAM)[0]
        return socket.create_server(
            address, family=family, backlog=256, dualstack_ipv6=endpoint[0] == "::"
        )
    except OSError as error:
        raise cannot_listen(endpoint, error, flag) from error


@contextmanager
def metrics_server(
    endpoint: Endpoint | None, families: Callable[[], Iterable[Metric]]
) -> Iterator[None]:
    if endpoint is None:
        yield
        return

    class Families(Collector):
        def collect(self) -> Iterable[Metric]:
            return families()

    registry = CollectorRegistry()
    registry.register(Families())
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(endpoint[1], endpoint[0], registry)
    except OSError as error:
        raise cannot_listen(endpoint, error, "--metrics") from error
    log.info("metrics are at http://%s/metrics", format_endpoint((endpoint[0], server.server_port)))
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def expiry_metric(identity: Identity) -> Metric:
    family = GaugeMetricFamily(
        "vpm_certificate_expiry_timestamp_seconds", "When each card's ends.", labels=["domain"]
    )
    for card in identity.keyring.cards.values():
        family.add_metric([card.domain], tls.expiry(card).timestamp())
    return family


def warn_of_expiry(identity: Identity) -> None:
    for card in identity.keyring.cards.values():
        if (expiry := tls.expiry(card)) < datetime.now(UTC) + _RENEW_WITHIN:
            log.warning(
                "%s's certificate ends on %s; it must run vpm keygen --days N and send its card",
                card.domain,
                expiry.date(),
            )


async def supervise(
    status: str, tick: Callable[[bool], Awaitable[None]], *jobs: Coroutine[Any, Any, None]
) -> None:
    """Runs the jobs until SIGTERM or SIGINT. `tick` runs each second, with True after SIGHUP."""
    loop, stop, hangup = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, hangup.set)

    async def ticks() -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(hangup.wait(), 1)
            if reloading := hangup.is_set():
                hangup.clear()
                systemd.reloading()
            await tick(reloading)
            if reloading:
                systemd.ready(status)

    async def pet() -> None:
        watchdog = systemd.Watchdog()
        while True:
            watchdog.pet()
            await asyncio.sleep(0.5)

    tasks: list[asyncio.Task[Any]] = [loop.create_task(j) for j in (*jobs, ticks(), pet())]
    tasks.append(loop.create_task(stop.wait()))
    log.info("%s", status)
    systemd.ready(status)
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    systemd.stopping()
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    for task in done:
        task.result()
