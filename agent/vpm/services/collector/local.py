"""The collector of stores on this machine, which has no key, pulls nothing and tells nobody."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from prometheus_client.core import Metric

from vpm.protocol.errors import InputError
from vpm.services import supervision
from vpm.services.collector.rounds import Pace, Rounds
from vpm.services.counting.orders import Keeping
from vpm.services.counting.stores import Stores
from vpm.store.cards import Keyring
from vpm.store.database import StoreReader
from vpm.verify.findings import Findings
from vpm.verify.options import Options

log = logging.getLogger(__name__)


def _check(directories: Sequence[Path]) -> None:
    seen: dict[object, Path] = {}
    for directory in directories:
        with StoreReader(directory) as reader:
            newest = reader.newest()
        hop = newest.header.hop.hop_id if newest else directory.resolve()
        if hop in seen:
            raise InputError(f"{seen[hop]} and {directory} are of one HOP; give each HOP once")
        seen[hop] = directory
    if len(directories) < 2:
        raise InputError("loss and delay lie between two HOPs; give at least two stores")


class LocalCollector:
    def __init__(
        self,
        directories: Sequence[Path],
        read_settings: Callable[[], tuple[Keyring, Options]],
        pace: Pace,
        home: Path,
    ) -> None:
        _check(directories)
        self._directories, self._read_settings = dict.fromkeys(directories), read_settings
        keyring, options = read_settings()
        self._rounds = Rounds(Stores(self._directories, keyring), options, pace)
        # Other stores are another ledger.
        names = sorted(os.fsencode(directory.resolve()) for directory in directories)
        self.ledger_folder = home / f"ledger-{hashlib.sha256(b'/'.join(names)).hexdigest()[:16]}"

    @property
    def all_answered(self) -> bool:
        return True

    async def once(self, keeping: Keeping | None) -> Findings | None:
        return await self._rounds.once(keeping)

    async def _tick(self, reloading: bool) -> None:
        if reloading:
            try:
                keyring, self._rounds.options = await asyncio.to_thread(self._read_settings)
                self._rounds.stores = Stores(self._directories, keyring)
                log.info("read the cards and settings again")
            except InputError as error:
                log.error("kept the old settings: %s", error)

    async def forever(self, keeping: Keeping) -> None:
        async with self._rounds.keeping(keeping) as keeper:
            status = f"collecting {len(self._directories)} stores of this machine"
            await supervision.supervise(status, self._tick, self._rounds.forever(keeper))

    def metrics(self) -> Iterator[Metric]:
        return self._rounds.metrics()
