"""What one peer may see of one HOP. Whatever no rule here allows is withheld."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from vpm.exchange.grants import Grant
from vpm.exchange.home import Identity
from vpm.exchange.limits import PAGE_BYTES, PAGE_RECORDS
from vpm.exchange.prefixes import Pair, PairSet, path_of
from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.store.cards import Card
from vpm.store.database import StoreReader
from vpm.store.envelope import MAX_SEQUENCE, VERSIONS, Envelope, open_envelope
from vpm.store.errors import InvalidError
from vpm.store.record import MAX_SCOPE, Record, Whole, disclose, open_content

log = logging.getLogger(__name__)

_SECOND = 10**9
# A path belongs to a link from this long before it is seen there until this long after.
LINK_MEMORY_NS = 600 * _SECOND
# How long a batch waits to learn which of its paths went on to cross the link.
_MAX_HOLD_NS = 300 * _SECOND
_STOPPED_NS = 30 * _SECOND
_PAGE_S = 2


@dataclass(frozen=True)
class Query:
    """Batches after `after`, whose envelope the peer holds under `hash`, up to `until`."""

    after: int = -1
    hash: bytes | None = None
    until: int = MAX_SEQUENCE
    path: Pair | None = None
    # The newest format that the peer reads.
    format: int = VERSIONS[-1]


class NewerFormatError(Exception):
    """The next batch is of a format that the peer does not read."""


def _sound(
    reader: StoreReader, first: int, last: int = MAX_SEQUENCE
) -> Iterator[tuple[Envelope, Whole, Record]]:
    for sequence, record in reader.rows(first, last):
        try:
            if isinstance(record, InvalidError):
                raise record
            envelope = open_envelope(record.envelope)
            content = open_content(envelope, record.content)
            if not isinstance(content, Whole):
                raise InvalidError("it is not the agent's own record")
        except InvalidError as error:
            log.warning("batch %d of %s is left out: %s", sequence, reader.directory, error)
        else:
            yield envelope, content, record


def _complete(pairs: Iterable[Pair], withheld: Iterable[Pair]) -> set[Pair]:
    """The pairs that have no withheld path inside them."""
    candidates = PairSet(pairs)
    return candidates.pairs - {pair for path in withheld for pair in candidates.around(path)}


def links_to(identity: Identity, peer: Card) -> dict[Path, Header]:
    """The stores of the domain's HOPs that name one of a peer's, with their newest headers."""
    links, peer_hops = {}, {hop.hop for hop in peer.hops}
    for hop in identity.card.hops if peer_hops else ():
        store = identity.store(hop.hop)
        with suppress(InputError), StoreReader(store) as reader:
            newest = reader.newest()
            if newest and newest.header.hop.peer_hop in peer_hops:
                links[store] = newest.header
    return links


class View:
    """Remembers the paths seen near the batch last served, so a peer that keeps up costs little."""

    def __init__(self, identity: Identity, peer: Card, hop_id: int, grant: Grant | None) -> None:
        self._identity, self._hop_id, self._grant = identity, hop_id, grant
        self._peer, self._peer_hops = peer, {hop.hop for hop in peer.hops}
        self._everything = peer == identity.card or bool(grant and grant.everything)
        self._links: dict[Path, Header] = {}
        self._cursors: dict[Path, int] = {}
        self._crossed: dict[Pair, int] = {}
        self._granted: dict[Pair, int] = {}
        self._served_ns = self._swept_ns = 0
        self._skipped = range(0)

    def page(self, query: Query) -> tuple[list[Record], bool] | None:
        """Some records and whether more are ready, or None if the peer may see nothing here."""
        self._links = links_to(self._identity, self._peer)
        if not (self._everything or self._grant or self._links):
            return None
        records: list[Record] = []
        size, deadline = 0, time.monotonic() + _PAGE_S
        with StoreReader(self._identity.store(self._hop_id)) as reader:
            first, last = self._range(reader, query)
            if first > query.after:
                first = self._skip_disowned(reader, first, last)
            for envelope, whole, record in _sound(reader, first, last):
                if self._disowned(envelope):
                    if records:
                        return records, True
                    continue
                if (written := envelope.header.hop.format) > query.format:
                    if records:
                        return records, True
                    raise NewerFormatError(
                        f"HOP {self._hop_id} writes format {written} from batch "
                        f"{envelope.sequence} on"
                    )
                content = self._content(envelope, whole, record, query.path)
                if content is None:
                    break
                records.append(Record(record.envelope, content))
                size += len(record.envelope) + len(content)
                if size > PAGE_BYTES or len(records) == PAGE_RECORDS or time.monotonic() > deadline:
                    return records, envelope.sequence < last
        return records, False

    def _range(self, reader: StoreReader, query: Query) -> tuple[int, int]:
        last = reader.last()
        if last is None:
            return 0, -1
        if query.hash is not None:
            ours = reader.envelope(min(query.after, last))
            if ours and ours.hash != query.hash:
                # The peer holds another history. It gets the one batch that shows this.
                return ours.sequence, ours.sequence
        return query.after + 1, min(query.until, last)

    def _disowned(self, envelope: Envelope) -> InvalidError | None:
        """Why the domain's own card does not vouch for a batch, so that no peer would take it."""
        try:
            self._identity.keyring.pins(envelope)
        except InvalidError as error:
            return error
        return None

    def _skip_disowned(self, reader: StoreReader, first: int, last: int) -> int:
        """Steps over disowned batches, each of which would stop a collector for good.

        Those at the store's end wait, since a new card may yet vouch for them.
        """
        # Remembered, so that a stretch too long for one request is passed by the next.
        reached = reader.envelope(self._skipped.stop) if first in self._skipped else None
        start = reached.sequence if reached and self._disowned(reached) else first
        cause = None
        for sequence, record in reader.rows(start, last, content=False):
            if isinstance(record, InvalidError):
                continue
            with suppress(InvalidError):
                found = self._disowned(open_envelope(record.envelope, already_checked=True))
                if found is None:
                    if cause:
                        where = f"batches {first} to {sequence - 1} of {reader.directory}"
                        log.warning("%s are left out, the last because %s", where, cause)
                    return sequence
                cause, self._skipped = found, range(first, sequence)
        if cause:
            raise InputError(
                f"the card does not vouch for HOP {self._hop_id}'s latest batch: {cause}; "
                "restart the agent with the card's --domain, or run vpm keygen and send the card"
            )
        return first

    def _content(
        self, envelope: Envelope, whole: Whole, record: Record, only: Pair | None
    ) -> bytes | None:
        """None if it is too early to tell."""
        header = envelope.header
        entire = self._everything or header.hop.peer_hop in self._peer_hops
        if not whole.leaves or (entire and not only):
            return record.content
        paths = list(map(path_of, whole.leaves))
        if entire:
            chosen = [path is not None for path in paths]
        else:
            self._follow_links(header)
            chosen = [path is not None and self._allows(path, header.end_ns) for path in paths]
            if not all(chosen) and self._link_is_behind(header):
                return None
        if only:
            wanted = PairSet([only])
            chosen = [
                bool(c and p and wanted.around(p)) for c, p in zip(chosen, paths, strict=True)
            ]
        if all(chosen):
            return record.content
        withheld = [path for path, shown in zip(paths, chosen, strict=True) if path and not shown]
        if only:
            known = entire or self._allows(only, header.end_ns)
            scope = _complete([only] if known else [], withheld)
        else:
            scope = self._scope(withheld)
        return disclose(self._identity.signer, envelope, whole, chosen, tuple(sorted(scope)))

    def _allows(self, path: Pair, time_ns: int) -> bool:
        if self._grant and self._grant.allows(path):
            if path in self._granted or len(self._granted) < MAX_SCOPE:
                self._granted[path] = time_ns
            return True
        return path in self._crossed

    def _scope(self, withheld: list[Pair]) -> set[Pair]:
        wide = PairSet(_complete(self._grant.scope if self._grant else (), withheld))
        seen = (path for path in self._crossed | self._granted if not wide.around(path))
        return set(islice((*wide.pairs, *_complete(seen, withheld)), MAX_SCOPE))

    def _link_is_behind(self, header: Header) -> bool:
        now_ns = time.time_ns()
        return now_ns < header.end_ns + _MAX_HOLD_NS and any(
            link.settled_ns < header.end_ns + _SECOND
            and not link.final
            and link.end_ns > now_ns - _STOPPED_NS
            for link in self._links.values()
        )

    def _follow_links(self, header: Header) -> None:
        oldest_ns = header.start_ns - LINK_MEMORY_NS
        if not oldest_ns <= self._served_ns <= header.end_ns:
            self._cursors, self._crossed, self._granted, self._swept_ns = {}, {}, {}, oldest_ns
        elif oldest_ns > self._swept_ns + LINK_MEMORY_NS // 10:
            self._crossed = {p: t for p, t in self._crossed.items() if t >= oldest_ns}
            self._granted = {p: t for p, t in self._granted.items() if t >= oldest_ns}
            self._swept_ns = oldest_ns
        self._served_ns = header.end_ns
        for store in self._links:
            with StoreReader(store) as reader:
                if store not in self._cursors:
                    self._cursors[store] = reader.sequence_at(oldest_ns)
                for envelope, whole, _ in _sound(reader, self._cursors[store]):
                    if envelope.header.start_ns > header.end_ns + LINK_MEMORY_NS:
                        break
                    self._cursors[store] = envelope.sequence + 1
                    if envelope.header.hop.peer_hop in self._peer_hops:
                        self._note_crossed(whole, envelope.header.end_ns)

    def _note_crossed(self, whole: Whole, time_ns: int) -> None:
        for path in map(path_of, whole.leaves):
            if path and (path in self._crossed or len(self._crossed) < MAX_SCOPE):
                self._crossed[path] = time_ns
