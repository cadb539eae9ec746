"""Keeps the copies of peers' HOPs up to date, each at its own pace."""

import asyncio
import logging
import random
from collections import Counter
from contextlib import suppress

from vpm.exchange.client import Client, PeerError
from vpm.exchange.replica import Replica
from vpm.protocol.errors import InputError
from vpm.store.errors import InvalidError

log = logging.getLogger(__name__)

REASONS = ("unreachable", "refused", "invalid", "store")
MAX_BACKOFF_S = 300


def backoff_s(interval_s: float, failures: int) -> float:
    """Doubles with each failure. The jitter keeps collectors from returning all at once."""
    if not failures:
        return interval_s
    longest_s = min(interval_s * 2.0 ** min(failures, 20), max(MAX_BACKOFF_S, interval_s))
    return longest_s * random.uniform(0.5, 1)


class Puller:
    def __init__(self, client: Client, replica: Replica) -> None:
        self.replica, self.hop_id = replica, replica.hop_id
        self.domain = client.identity.locate(self.hop_id)[0].domain
        self.errors: Counter[str] = Counter()
        # None before the first attempt has ended.
        self.up: bool | None = None
        self.wake = asyncio.Event()

    async def catch_up(self) -> None:
        try:
            while await self.replica.pull():
                pass
        except PeerError as error:
            self._fail("unreachable" if error.status is None else "refused", str(error))
        except InvalidError as error:
            self._fail("invalid", f"refused {self.domain}'s reply: {error}; check its card")
        except (InputError, OSError) as error:
            self._fail("store", str(error))
        else:
            if self.up is False:
                log.info("HOP %d answers again", self.hop_id)
            self.up = True

    def _fail(self, reason: str, message: str) -> None:
        self.up = False
        self.errors[reason] += 1
        log.warning("HOP %d: %s", self.hop_id, message, extra={"hop": self.hop_id})

    async def run(self, interval_s: float) -> None:
        failures = 0
        while True:
            self.wake.clear()
            await self.catch_up()
            failures = 0 if self.up else failures + 1
            with suppress(TimeoutError):
                async with asyncio.timeout(backoff_s(interval_s, failures)):
                    await self.wake.wait()
