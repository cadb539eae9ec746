"""Adds each period of each domain to its totals, once.

A domain's totals and the time that they reach are one record, saved before it is shown. So a crash
at any moment loses and doubles nothing. Each domain goes at its own pace.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from vpm.protocol.batch import Header
from vpm.protocol.errors import InputError
from vpm.protocol.facts import SECOND_NS
from vpm.services.counting.counts import DomainCounts
from vpm.services.counting.stores import (
    Stores,
    common_tick_ns,
    judgeable_ns,
    next_observed_ns,
    round_down,
)
from vpm.store.files import replacing
from vpm.verify.network.structure import find_structure
from vpm.verify.options import Options
from vpm.verify.reasons import CODES

log = logging.getLogger(__name__)

MAX_BACKLOG_NS = 86400 * SECOND_NS
# Every tick divides it.
_LONGEST_STEP_NS = 300 * SECOND_NS
# Where no HOP has ticks, the totals still advance no more often than this.
_STEP_WITHOUT_TICKS_NS = 10 * SECOND_NS


@dataclass(frozen=True)
class _Domain:
    # Its HOPs' stores, also those that are still empty.
    own: list[Path]
    # With the stores across its links, which can discredit its receipts.
    checked_by: list[Path]


def _domains(stores: Stores, headers: dict[Path, Header], options: Options) -> dict[str, _Domain]:
    """Those that have receipts from two HOPs or more."""
    topology, heard = stores.topology(options), list(headers)
    hops = [header.hop for header in headers.values()]
    structure = find_structure(hops, topology, stores.keyring.owners())
    domains = {}
    for name, size in Counter(structure.domains).items():
        if name is None or size < 2:
            continue
        own = {place for place, each in enumerate(structure.domains) if each == name}
        near = own.union(*(link.members for link in structure.links if own & set(link.members)))
        empty = [
            directory
            for directory, hop_id in stores.directories.items()
            if directory not in headers
            and (hop_id is None or topology is None or hop_id in topology.domains.get(name, ()))
        ]
        domains[name] = _Domain(
            [heard[place] for place in own] + empty, [heard[place] for place in sorted(near)]
        )
    return domains


class DomainCounter:
    """One thread calls `advance`. Any may read `counts`."""

    def __init__(self, file: Path, *, wait_ns: int, history_ns: int) -> None:
        """A domain that `file` does not have is counted from `history_ns` before its latest."""
        self._file, self._wait_ns, self._history_ns = file, wait_ns, history_ns
        self._saved: dict[str, DomainCounts] = {}
        # For each store that holds its domain back: how far it reaches, and since when.
        self._stuck: dict[Path, tuple[int | None, int]] = {}
        self.counts: list[DomainCounts] = []
        try:
            saved = msgspec.json.decode(file.read_bytes(), type=list[DomainCounts])
            self._saved = {each.domain: each for each in saved}
        except FileNotFoundError:
            pass
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}; check its rights") from error
        except (msgspec.DecodeError, ValueError):
            log.warning("%s is damaged, so the domains' counters start again", file)

    def advance(self, stores: Stores, options: Options, now_ns: int) -> bool:
        """Counts a step of each domain that has one. Returns whether any had."""
        headers = stores.newest()
        domains = _domains(stores, headers, options)
        self._stuck = {each: at for each, at in self._stuck.items() if each in stores.directories}
        self._show(domains)
        advanced, failure = False, None
        for name, domain in domains.items():
            before = self._counts_of(name)
            if period := self._next_period(before, domain, headers, now_ns):
                near = {each: headers[each] for each in domain.checked_by}
                try:
                    after = _added(before, stores, near, options, period)
                except Exception as error:
                    # One domain's receipts must not hold up the count of another.
                    failure = error
                    continue
                self._save(after, now_ns)
                self._show(domains)
                advanced = True
        if failure:
            raise failure
        return advanced

    def _counts_of(self, name: str) -> DomainCounts:
        return self._saved.get(name) or DomainCounts(
            domain=name, unverifiable=dict.fromkeys(filter(None, CODES), 0)
        )

    def _show(self, domains: Mapping[str, _Domain]) -> None:
        self.counts = list(map(self._counts_of, domains))

    def _save(self, counts: DomainCounts, now_ns: int) -> None:
        shown = {each.domain for each in self.counts}
        saved = {
            name: each
            for name, each in (self._saved | {counts.domain: counts}).items()
            if name in shown or (each.until_ns or 0) > now_ns - MAX_BACKLOG_NS
        }
        with replacing(self._file, inherit_owner=True) as file:
            file.write(msgspec.json.encode(list(saved.values())))
        self._saved = saved

    def _next_period(
        self, counts: DomainCounts, domain: _Domain, headers: dict[Path, Header], now_ns: int
    ) -> tuple[int, int] | None:
        heard = [each for each in domain.own if each in headers]
        tick_ns = common_tick_ns(headers[each] for each in heard)
        step_ns = tick_ns or _STEP_WITHOUT_TICKS_NS
        reach = dict.fromkeys(domain.own) | {
            each: self._reach_ns(headers[each], tick_ns, step_ns, now_ns) for each in heard
        }
        end_ns, start_ns = self._agreed_ns(reach, now_ns), counts.until_ns
        if end_ns is None:
            return None
        if start_ns is None:
            start_ns = round_down(end_ns - self._history_ns, step_ns)
        elif start_ns > now_ns + MAX_BACKLOG_NS:
            log.warning("%s was counted by a clock that was far ahead; going on", counts.domain)
            start_ns = end_ns - step_ns
        if start_ns >= end_ns:
            return None
        # A packet may count in the period before the one in which its exit saw it.
        observed_ns = round_down(next_observed_ns(heard, start_ns), step_ns) - step_ns
        start_ns = max(start_ns, min(observed_ns, end_ns - step_ns))
        if start_ns < end_ns - MAX_BACKLOG_NS:
            log.warning("%s is over a day behind; older periods are not counted", counts.domain)
            start_ns = end_ns - MAX_BACKLOG_NS
        return start_ns, min(end_ns, round_down(start_ns + _LONGEST_STEP_NS, step_ns))

    def _reach_ns(self, header: Header, tick_ns: int, step_ns: int, now_ns: int) -> int:
        """The time up to which nothing that this HOP may yet say changes a count."""
        if header.final and header.end_ns + step_ns + self._wait_ns < now_ns:
            return round_down(header.end_ns - 1, step_ns) + step_ns
        # A packet slower than the lists looks lost until the next period shows it.
        return round_down(min(judgeable_ns(header), now_ns) - tick_ns, step_ns)

    def _agreed_ns(self, reach: Mapping[Path, int | None], now_ns: int) -> int | None:
        """How far all reach, but for those that have stood still behind the rest for too long."""
        furthest_ns = max(each for each in reach.values() if each is not None)
        awaited = []
        for directory, reach_ns in reach.items():
            stuck = self._stuck.pop(directory, None)
            since_ns = stuck[1] if stuck and stuck[0] == reach_ns else now_ns
            if reach_ns != furthest_ns:
                self._stuck[directory] = reach_ns, since_ns
                if now_ns - since_ns >= self._wait_ns:
                    continue
            if reach_ns is None:
                return None
            awaited.append(reach_ns)
        return min(awaited)


def _added(
    counts: DomainCounts,
    stores: Stores,
    headers: Mapping[Path, Header],
    options: Options,
    period: tuple[int, int],
) -> DomainCounts:
    trusted = options.as_domain if options.as_domain == counts.domain else None
    options = replace(
        options, sla=(), as_domain=trusted, start_ns=period[0], end_ns=period[1], max_paths=0
    )
    verified = stores.verify(headers, options)
    packets, lost, unverifiable = counts.packets, counts.lost, Counter(counts.unverifiable)
    for total in verified.findings.domains if verified else ():
        if total.domain == counts.domain:
            packets, lost = packets + total.packets, lost + total.lost
            unverifiable.update({each.reason: each.packets for each in total.reasons})
    return DomainCounts(
        domain=counts.domain,
        until_ns=period[1],
        packets=packets,
        lost=lost,
        unverifiable=dict(unverifiable),
    )
