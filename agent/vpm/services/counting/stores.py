"""Verifies a period of stores that are still growing, and reads little else of them."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import lcm
from pathlib import Path

from vpm.protocol.batch import Header, Problem, Source
from vpm.protocol.errors import InputError
from vpm.protocol.facts import SECOND_NS, TICK_SLOT_NS
from vpm.services.counting.held import Held, HeldSource
from vpm.services.counting.newest import Newest
from vpm.store.cards import Keyring
from vpm.store.checked import Checked
from vpm.store.database import StoreReader
from vpm.store.envelope import MAX_SEQUENCE
from vpm.store.source import SignedSource, StoreSource
from vpm.verify.network.structure import find_structure
from vpm.verify.network.timeline import LARGE_STEP_NS
from vpm.verify.options import Options, Topology
from vpm.verify.verifier import Verification, run_here

log = logging.getLogger(__name__)

# Read on either side of a period: an aggregate of format 1 may be open for three minutes.
_LONGEST_LEAD_NS = 300 * SECOND_NS
# With ticks, more than the least only shows more of each path's history, so it is read while cheap:
# up to this many bytes of all the stores.
_LEAD_TICKS, _LEAD_BYTES = 2, 2 << 20
# The verifier judges a packet once every HOP has settled a little past it.
_SLACK_NS = 3 * SECOND_NS
# How many of a store's runs are searched for steps of its clock.
_MAX_RUNS = 256


def judgeable_ns(header: Header) -> int:
    """The time up to which a HOP's receipts can be judged, if this is its newest batch."""
    hop = header.hop
    if header.final:
        return header.settled_ns
    if not hop.tick_ns:
        return header.settled_ns - _SLACK_NS
    listed_ns = header.end_ns - hop.tick_window_ns - TICK_SLOT_NS
    return round_down(min(header.settled_ns, listed_ns), hop.tick_ns)


def common_tick_ns(headers: Iterable[Header]) -> int:
    """The shortest period that all their ticks divide, or 0 if none has any."""
    ticks = [header.hop.tick_ns for header in headers if header.hop.tick_ns]
    return lcm(*ticks) if ticks else 0


def round_down(time_ns: int, tick_ns: int) -> int:
    return time_ns - time_ns % (tick_ns or 1)


def round_up(time_ns: int, tick_ns: int) -> int:
    return -round_down(-time_ns, tick_ns)


@dataclass(frozen=True)
class Verified:
    verification: Verification
    # By HOP, of those whose receipts could be used.
    sources: Mapping[int, SignedSource]
    headers: Mapping[int, Header]


class _FirstHand(StoreSource):
    def problems(self) -> Sequence[Problem]:
        return [each for each in super().problems() if each.kind != "unpinned-key"]


@dataclass
class Stores:
    # Each with its HOP, where that is known before its first batch.
    directories: Mapping[Path, int | None]
    keyring: Keyring = field(default_factory=Keyring)
    # Whether the cards stand in for a topology that is not given.
    by_cards: bool = False
    # The domain that runs this, if its key says so.
    own: str | None = None
    # Whether this machine's agent wrote them all, so that no card need vouch for their keys.
    first_hand: bool = False
    _unreadable: set[Path] = field(default_factory=set, init=False, compare=False)
    # What `domains` was last given, and gave. Every look asks, and it seldom changes.
    _named: tuple[object, Sequence[str | None]] = field(default=(None, ()), init=False)
    # Whether the last period was compared at cuts, as the next then nearly always is.
    _joined: bool = field(default=False, init=False)
    _newest: dict[Path, Newest] = field(default_factory=dict, init=False, compare=False)
    # Successive periods read mostly the same batches. One thread may use these.
    checked: Checked = field(default_factory=lambda: Checked(0), compare=False)
    held: Held = field(default_factory=Held, compare=False)

    def newest(self) -> dict[Path, Header]:
        """For each store that has any batch."""
        headers = {}
        for directory in self.directories:
            try:
                if directory not in self._newest:
                    self._newest[directory] = Newest(directory)
                if header := self._newest[directory].header():
                    headers[directory] = header
                self._unreadable.discard(directory)
            except (InputError, OSError) as error:
                if directory not in self._unreadable:
                    log.warning("%s is left out: %s", self.name(directory), error)
                self._unreadable.add(directory)
        return headers

    def name(self, directory: Path) -> str:
        hop_id = self.directories[directory]
        return str(directory) if hop_id is None else f"HOP {hop_id}"

    def topology(self, options: Options) -> Topology | None:
        if options.topology or not self.by_cards:
            return options.topology
        cards = self.keyring.cards.values()
        return Topology({c.domain: tuple(hop.hop for hop in c.hops) for c in cards if c.hops})

    def domains(self, headers: Mapping[Path, Header], options: Options) -> list[str | None]:
        """That of each of these stores."""
        hops = [header.hop for header in headers.values()]
        given = hops, self.topology(options), self.keyring.owners()
        if given != (named := self._named)[0]:
            self._named = named = given, find_structure(*given).domains
        return list(named[1])

    def trusting(self, headers: Mapping[Path, Header], options: Options) -> Options:
        """Unless told otherwise, an operator believes their own HOPs."""
        names = set(self.domains(headers, options))
        own = self.own or (names.pop() if len(names) == 1 else None)
        return replace(options, as_domain=options.as_domain or own)

    def strangers(self, headers: Mapping[Path, Header], options: Options) -> set[str]:
        """The domains that the terms or the trust name, and nothing else does."""
        topology = self.topology(options)
        known = {*self.domains(headers, options), *(topology.domains if topology else ())}
        named = filter(None, [options.as_domain, *(term.domain for term in options.sla)])
        return set(named) - known - self.keyring.cards.keys()

    def _heard_of(self, sources: Mapping[Path, Source], options: Options) -> Options:
        """Without the terms and the trust of domains that these receipts are not of. The store's
        newest batch would not tell, since a HOP may have been given its domain's name since."""
        last = {store: header for store, each in sources.items() for header in each.headers()}
        names = set(self.domains(last, options))
        return replace(
            options,
            sla=tuple(term for term in options.sla if term.domain in names),
            as_domain=options.as_domain if options.as_domain in names else None,
        )

    def verify(
        self, headers: Mapping[Path, Header], options: Options, *, partly: bool = False
    ) -> Verified | None:
        """Verifies the stores whose `newest` these are. None unless two of them can be used.
        With `partly`, it is one of successive periods, and the options may name domains that are
        not among them."""
        ticked = all(header.hop.tick_ns for header in headers.values())
        tick_ns = common_tick_ns(headers.values()) if ticked and not self._joined else 0
        verified = self._verify(headers, options, partly, tick_ns)
        # The join's intervals end at cuts, which may lie far outside the period.
        if tick_ns and verified and verified.verification.joined:
            verified = self._verify(headers, options, partly, 0)
        if partly:
            self._joined = bool(verified and verified.verification.joined)
        return verified

    def _verify(
        self, headers: Mapping[Path, Header], options: Options, partly: bool, tick_ns: int
    ) -> Verified | None:
        reading = self if partly else replace(self, checked=Checked())
        signed = {each: reading.source(each, options, tick_ns) for each in headers}
        sources: dict[Path, Source] = {
            each: HeldSource(source, self.held) if partly else source
            for each, source in signed.items()
        }
        while len(sources) >= 2:
            heard = {headers[each].hop.hop_id: each for each in sources}
            try:
                fitted = self._fitted(
                    heard, self._heard_of(sources, options) if partly else options
                )
                verification = Verification(list(sources.values()), fitted, run_here)
            except InputError as error:
                # One HOP's unusable receipts must not hide the other segments.
                unusable = [each for each in sources if str(error).startswith(f"{each} ")]
                if not unusable:
                    raise
                problems = sources.pop(unusable[0]).problems()
                cause = problems[0].message if problems else error
                log.warning("%s is left out: %s", self.name(unusable[0]), cause)
            else:
                return Verified(
                    verification,
                    {hop_id: signed[each] for hop_id, each in heard.items()},
                    {hop_id: headers[each] for hop_id, each in heard.items()},
                )
        return None

    def _fitted(self, heard: Iterable[int], options: Options) -> Options:
        """Lets no silent domain make the settings look wrong."""
        if options.topology is None and self.by_cards:
            return replace(options, topology=self.topology(options))
        owners = filter(None, map(self.keyring.owner, heard))
        silent = self.keyring.cards.keys() - {card.domain for card in owners}
        return replace(
            options,
            sla=tuple(term for term in options.sla if term.domain not in silent),
            as_domain=None if options.as_domain in silent else options.as_domain,
        )

    def source(self, directory: Path, options: Options, tick_ns: int) -> SignedSource:
        first, last = 0, MAX_SEQUENCE
        least_ns = _LEAD_TICKS * tick_ns + _SLACK_NS if tick_ns else _LONGEST_LEAD_NS
        with StoreReader(directory) as reader:
            if options.start_ns is not None:
                first = reader.sequence_at(options.start_ns - least_ns)
                begins = reader.sequence_at(options.start_ns)
                since_ns = options.start_ns - _LONGEST_LEAD_NS
                share = _LEAD_BYTES // len(self.directories)
                first = min(first, reader.reach_back(begins, since_ns, share))
                # At least the last batch, so that a HOP that has fallen silent is still named.
                first = min(first, reader.last() or 0)
            if options.end_ns is not None:
                last = max(first, reader.sequence_at(options.end_ns + least_ns))
                last = max(last, next((number for number, _ in reader.rows(content=False)), 0))
        kind = _FirstHand if self.first_hand else StoreSource
        return kind(directory, self.keyring, first, last, self.checked)


def held_from_ns(directories: Iterable[Path], lead_ns: int = 0) -> int:
    """The time from which these stores have deleted no receipt. If they never have, that is
    `lead_ns` before their first, since a period may begin before its receipts do."""
    begun: list[int] = []
    trimmed: list[int] = []
    for directory in directories:
        with suppress(InputError), StoreReader(directory) as reader:
            for sequence, _ in reader.rows(content=False):
                if envelope := reader.envelope(sequence):
                    (trimmed if sequence else begun).append(envelope.header.start_ns)
                break
    return max(trimmed, default=min(begun, default=0) - lead_ns)


def next_observed_ns(directories: Iterable[Path], time_ns: int) -> int:
    """The first instant from this one on that any of these stores covers, or else this one."""
    starts = []
    for directory in directories:
        with suppress(InputError), StoreReader(directory) as reader:
            for sequence, _ in reader.rows(reader.sequence_at(time_ns), content=False):
                envelope = reader.envelope(sequence)
                starts.append(envelope.header.start_ns if envelope else time_ns)
                break
    return max(time_ns, min(starts, default=time_ns))


def repeated_times(directory: Path, known_run_ns: int | None) -> list[tuple[int, int]]:
    """Where a run began before the one before it ended, back to the run that is known."""
    found = []
    with suppress(InputError), StoreReader(directory) as reader:
        last = reader.newest()
        for _ in range(_MAX_RUNS):
            if not last or last.header.run_ns == known_run_ns or last.header.part >= last.sequence:
                break
            begins = last.sequence - last.header.part
            first, last = reader.envelope(begins), reader.envelope(begins - 1)
            if first and last and first.header.start_ns < last.header.end_ns - LARGE_STEP_NS:
                found.append((first.header.start_ns, last.header.end_ns))
    return found
