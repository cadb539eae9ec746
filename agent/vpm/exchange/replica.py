"""A collector's copy of one peer's HOP. A page goes in whole, once checked, or not at all."""

import asyncio
import logging
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path
from typing import IO

from vpm.exchange.client import Client
from vpm.exchange.limits import PAGE_BYTES, PAGE_RECORDS
from vpm.protocol.errors import InputError
from vpm.store.cards import Keyring
from vpm.store.database import DATABASE_FILE, StoreReader
from vpm.store.envelope import (
    Envelope,
    contradict,
    describe_fork,
    envelope_hash,
    first_contradiction,
    open_envelope,
)
from vpm.store.errors import InvalidError
from vpm.store.record import Part, open_content, to_batch
from vpm.store.source import StoreSource
from vpm.store.stream import check_stream, decode_stream
from vpm.store.writer import Appender

log = logging.getLogger(__name__)

# A larger page waits on disk, and is checked alone, so that memory does not grow with the peers.
_SPOOL_BYTES = 2 * PAGE_BYTES
_LARGE_PAGE = threading.Lock()
_KEPT_SUFFIXES = (".old", ".old2", ".old3", ".old4")


def checked_page(
    page: IO[bytes], hop_id: int, keyring: Keyring
) -> Iterator[tuple[Envelope, bytes]]:
    """The records of a reply. Raises at the first that is not this HOP's, signed and in order."""
    check_stream(page)
    last = -1
    for count, record in enumerate(decode_stream(page)):
        if count >= PAGE_RECORDS:
            raise InvalidError(f"it holds over {PAGE_RECORDS} batches")
        envelope = open_envelope(record.envelope)
        if envelope.header.hop.hop_id != hop_id or not keyring.pins(envelope):
            raise InvalidError(f"it holds a batch of HOP {envelope.header.hop.hop_id}")
        if envelope.sequence <= last:
            raise InvalidError(f"batch {envelope.sequence} is repeated or out of order")
        last = envelope.sequence
        content = open_content(envelope, record.content)
        if isinstance(content, Part):
            keyring.check_scope_key(envelope, content.key)
        to_batch(envelope, content)
        yield envelope, record.content


class Replica:
    def __init__(
        self,
        client: Client,
        hop_id: int,
        *,
        max_age_ns: int | None = None,
        max_bytes: int | None = None,
    ) -> None:
        self._client, self.hop_id = client, hop_id
        self.directory = client.identity.home.collected(hop_id)
        self._store = Appender(self.directory, max_age_ns=max_age_ns, max_bytes=max_bytes)
        # Places for the copies of chains that the peer gave up.
        self._kept = [self.directory.with_suffix(suffix) for suffix in _KEPT_SUFFIXES]
        self.batches = 0
        # The tip at which the peer's history was found to differ from ours.
        self._diverged: tuple[int, bytes] | None = None

    def close(self) -> None:
        self._store.close()

    async def pull(self) -> bool:
        """Takes in one page. Returns whether to ask again at once."""
        query: dict[str, str | int] = {}
        if tip := self._store.tip:
            query["after"] = tip[0]
            if tip != self._diverged:
                query["hash"] = envelope_hash(tip[1]).hex()
        with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(self.directory)) as page:
            more = await self._client.fetch(self.hop_id, query, page)
            job = asyncio.ensure_future(asyncio.to_thread(self._take, page, more))
            try:
                return await asyncio.shield(job)
            except asyncio.CancelledError:
                # The thread cannot be stopped, and must not find its files closed.
                with suppress(Exception):
                    await job
                raise

    def _take(self, page: IO[bytes], more: bool) -> bool:
        with _LARGE_PAGE if page.tell() > _SPOOL_BYTES else nullcontext():
            return self._check_and_store(page, more)

    def _check_and_store(self, page: IO[bytes], more: bool) -> bool:
        records = checked_page(page, self.hop_id, self._client.identity.keyring)
        first = next(records, None)
        if first is None:
            return False
        tip = self._store.tip
        if tip and first[0].sequence <= tip[0]:
            self._reconcile(first[0])
            return True
        notes: list[str] = []
        taken = 0

        def watched() -> Iterator[tuple[Envelope, bytes]]:
            nonlocal taken
            last = tip[0] if tip else None
            for envelope, content in chain([first], records):
                if last is not None and envelope.sequence > last + 1:
                    notes.append(f"batches {last + 1} to {envelope.sequence - 1}")
                last, taken = envelope.sequence, taken + 1
                yield envelope, content

        self._store.add(watched())
        self.batches += taken
        for kept in filter(Path.is_dir, self._kept):
            self._compare_with_chain(kept, first[0])
        if notes:
            log.warning("HOP %d no longer has, or withholds, %s", self.hop_id, ", ".join(notes[:5]))
        return more

    def _reconcile(self, theirs: Envelope) -> None:
        """Deals with a batch whose place in the chain is taken."""
        with StoreReader(self.directory) as reader:
            ours, newest = reader.envelope(theirs.sequence), reader.newest()
        if self._diverged == self._store.tip or (ours and ours.hash == theirs.hash):
            raise InvalidError(f"it replays batch {theirs.sequence}")
        if held := next((e for e in (ours, newest) if e and contradict(e, theirs)), None):
            self._fork(held, theirs)
            self._diverged = self._store.tip
        elif newest is None or theirs.header.end_ns > newest.header.end_ns:
            self._start_again()
        else:
            raise InvalidError(f"it replays batch {theirs.sequence}")

    def _start_again(self) -> None:
        """The peer's store was wiped or restored. Ours is kept beside the new one."""
        old, kept = self._store, self._free_place()
        self.directory.rename(kept)
        try:
            self._store = Appender(
                self.directory, max_age_ns=old.max_age_ns, max_bytes=old.max_bytes
            )
        except InputError:
            shutil.rmtree(self.directory, ignore_errors=True)
            kept.rename(self.directory)
            raise
        old.close()
        log.warning("HOP %d began a new chain; the last one is now in %s", self.hop_id, kept)

    def _free_place(self) -> Path:
        """Only age frees one, or a peer could erase our copy of its past by starting again."""
        max_age_ns = self._store.max_age_ns
        for kept in self._kept:
            with suppress(OSError):
                age_ns = time.time_ns() - (kept / DATABASE_FILE).stat().st_mtime_ns
                if max_age_ns is not None and age_ns > max_age_ns:
                    shutil.rmtree(kept)
            if not kept.exists():
                return kept
        raise InputError(
            f"it began a new chain, and {len(self._kept)} earlier ones are already kept; "
            f"ask its operator why, then move {self._kept[0]} away"
        )

    def _compare_with_chain(self, kept: Path, first: Envelope) -> None:
        """A new chain is no way to tell an old period differently."""
        keyring = self._client.identity.keyring
        with suppress(InputError):
            with StoreReader(kept) as reader:
                start = reader.sequence_at(first.header.start_ns)
            old = StoreSource(kept, keyring, start)
            new = StoreSource(self.directory, keyring, first.sequence)
            if pair := first_contradiction(old.envelopes(), new.envelopes()):
                self._fork(*pair)

    def _fork(self, held: Envelope, other: Envelope) -> None:
        self._store.add_fork(held, other)
        log.error("%s", describe_fork(held, other))
