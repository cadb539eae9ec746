"""Decides which period to verify next, and verifies it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from vpm.exchange.home import Identity
from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.store.database import DATABASE_FILE, StoreReader
from vpm.store.envelope import MAX_SEQUENCE
from vpm.store.source import SignedSource, StoreSource
from vpm.verify import verify
from vpm.verify.findings import Findings
from vpm.verify.options import Options, Topology

log = logging.getLogger(__name__)

_SECOND = 10**9
# Read on either side of a period, for the aggregates that straddle its ends.
_LEAD_NS = 300 * _SECOND
# The verifier judges a packet once every HOP has settled a little past it.
_SLACK_NS = 3 * _SECOND
MAX_BACKLOG_NS = 86400 * _SECOND


@dataclass(frozen=True)
class Judgement:
    findings: Findings
    sources: Mapping[int, SignedSource]
    headers: Mapping[int, Header]
    # Why the HOPs that were heard are only part of a path.
    blind_spots: Sequence[str]


def newest_headers(identity: Identity, hops: Sequence[int]) -> dict[int, Header]:
    """For each HOP that has any batch here."""
    headers = {}
    for hop_id in hops:
        try:
            if (identity.store(hop_id) / DATABASE_FILE).exists():
                with StoreReader(identity.store(hop_id)) as reader:
                    if newest := reader.newest():
                        headers[hop_id] = newest.header
        except (InputError, OSError) as error:
            log.warning("HOP %d is left out: %s", hop_id, error)
    return headers


def judgeable_ns(header: Header) -> int:
    """The time up to which a HOP's receipts can be judged, if this is its newest batch."""
    return header.settled_ns - (0 if header.final else _SLACK_NS)


@dataclass
class Schedule:
    """Judges the latest window, and goes back for periods that were missed or judged in haste."""

    window_ns: int
    wait_ns: int
    # Everything before this was judged with every HOP's receipts.
    complete_ns: int | None = None

    def periods(self, settled: Sequence[int | None], now_ns: int) -> list[tuple[int, int]]:
        """Takes each HOP's `judgeable_ns`. The last period is the latest window."""
        known = [time_ns for time_ns in settled if time_ns is not None]
        if len(known) < 2:
            return []
        # A HOP that claims the future, or stays in the past, moves the window only so far.
        agreed = min(*known, now_ns)
        end_ns = max(agreed, min(max(known), now_ns - self.wait_ns))
        start_ns = end_ns - self.window_ns
        cursor = start_ns if self.complete_ns is None else self.complete_ns
        cursor = min(max(cursor, end_ns - MAX_BACKLOG_NS), end_ns)
        periods = []
        whole = len(known) == len(settled)
        if whole and cursor < min(agreed, start_ns):
            periods.append((cursor, min(cursor + self.window_ns, agreed)))
            cursor = periods[0][1]
        self.complete_ns = max(cursor, agreed) if whole and cursor >= start_ns else cursor
        return [*periods, (start_ns, end_ns)]


def _fitted(identity: Identity, heard: Iterable[int], in_order: bool, options: Options) -> Options:
    """Takes the domains from the cards, and lets no silent one make the settings look wrong."""
    cards = identity.keyring.cards.values()
    if options.topology is None and not in_order:
        domains = {card.domain: tuple(hop.hop for hop in card.hops) for card in cards if card.hops}
        return replace(options, topology=Topology(domains))
    silent = {card.domain for card in cards} - {identity.locate(h)[0].domain for h in heard}
    return replace(
        options,
        sla=tuple(term for term in options.sla if term.domain not in silent),
        as_domain=None if options.as_domain in silent else options.as_domain,
    )


def _blind_spots(
    hops: Sequence[int], headers: Mapping[int, Header], findings: Findings, end_ns: int | None
) -> list[str]:
    spots = [f"HOP {hop_id} gave no receipts" for hop_id in hops if hop_id not in headers]
    for hop_id, header in headers.items():
        if header.hop.peer_hop is not None and header.hop.peer_hop not in hops:
            spots.append(f"HOP {header.hop.peer_hop}, beyond HOP {hop_id}, is not collected")
        if end_ns is not None and header.settled_ns < end_ns:
            spots.append(f"HOP {hop_id} is late")
    spans = {tuple(sorted((s.from_hop, s.to_hop))) for s in findings.segments if s.kind == "span"}
    return spots + [f"nothing is heard between HOPs {a} and {b}" for a, b in sorted(spans)]


def _source(identity: Identity, hop_id: int, options: Options) -> SignedSource:
    first, last = 0, MAX_SEQUENCE
    with StoreReader(identity.store(hop_id)) as reader:
        if options.start_ns is not None:
            # At least the last batch, so that a HOP that has fallen silent is still named.
            first = min(reader.sequence_at(options.start_ns - _LEAD_NS), reader.last() or 0)
        if options.end_ns is not None:
            last = max(first, reader.sequence_at(options.end_ns + _LEAD_NS))
            last = max(last, next((sequence for sequence, _ in reader.rows(content=False)), 0))
    return StoreSource(identity.store(hop_id), identity.keyring, first, last)


def judge(
    identity: Identity, hops: Sequence[int], in_order: bool, options: Options
) -> Judgement | None:
    """None until two HOPs have been heard."""
    headers = newest_headers(identity, [h for h in hops if identity.keyring.owner(h)])
    sources = {hop_id: _source(identity, hop_id, options) for hop_id in headers}
    while len(sources) >= 2:
        try:
            findings = verify(list(sources.values()), _fitted(identity, sources, in_order, options))
        except InputError as error:
            # One HOP's unusable receipts must not hide the other segments.
            unusable = [h for h, each in sources.items() if str(error).startswith(f"{each.name} ")]
            if not unusable:
                raise
            problems = sources.pop(unusable[0]).problems()
            log.warning(
                "HOP %d is left out: %s", unusable[0], problems[0].message if problems else error
            )
            del headers[unusable[0]]
        else:
            spots = _blind_spots(hops, headers, findings, options.end_ns)
            return Judgement(findings, sources, headers, spots)
    return None
