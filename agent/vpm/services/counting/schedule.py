"""Which period to verify next, with whose receipts, and which to verify again.

A domain takes part in a period once each of its HOPs has said all that bears on it, or has stood
still for too long. The others go on without it, and the period is revised when it catches up.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import lcm
from pathlib import Path

from vpm.protocol.batch import LONGEST_TICK_NS, Header
from vpm.protocol.facts import SECOND_NS
from vpm.services.counting.stores import (
    Stores,
    common_tick_ns,
    judgeable_ns,
    next_observed_ns,
    round_down,
    round_up,
)
from vpm.verify.options import Options
from vpm.verify.spans import FOREVER

MAX_BACKLOG_NS = 86400 * SECOND_NS
# Every tick divides it, and no period reaches across a multiple of it.
BLOCK_NS = LONGEST_TICK_NS
# The step of HOPs without ticks, and the longest to which one domain's tick stretches another's.
USUAL_STEP_NS = 10 * SECOND_NS
# A batch comes every 5 s, and covers up to a second or two before.
_PUNCTUAL_NS = 8 * SECOND_NS

Awaiting = Sequence[tuple[int, int, Collection[int]]]


@dataclass(frozen=True)
class Domain:
    # None for a HOP that is of no domain.
    name: str | None
    # Of its HOPs that have any receipts.
    headers: dict[Path, Header]
    # It takes part only in periods that begin and end on multiples of this.
    step_ns: int
    # And that end by this time.
    ready_ns: int
    # The end of the last period that any of its HOPs has something to say of.
    heard_ns: int
    # By id: the time before which nothing that the HOP may yet say changes a period.
    said_ns: dict[int, int]

    def counted_ns(self, recorded_ns: int, awaiting: Awaiting) -> int:
        """The time before which it took part in every period that was recorded."""
        spoke_ns = min(self.ready_ns, max(self.said_ns.values()))
        for start_ns, end_ns, hops in awaiting:
            left_out = self.said_ns.keys() <= set(hops)
            if left_out and (end_ns <= spoke_ns or end_ns > min(self.ready_ns, self.heard_ns)):
                return start_ns
        return recorded_ns


@dataclass(frozen=True)
class Period:
    start_ns: int
    end_ns: int
    domains: list[Domain]
    # The HOPs that were left out, or may have more to say.
    awaited: frozenset[int]

    @property
    def headers(self) -> dict[Path, Header]:
        return {store: header for each in self.domains for store, header in each.headers.items()}

    @property
    def hops(self) -> set[int]:
        """Those of the domains that take part."""
        return {hop for domain in self.domains for hop in domain.said_ns}

    @property
    def cut_short(self) -> set[tuple[int, int]]:
        """(HOP, start) for the HOPs whose receipts end within it. They are awaited just as if
        they had said nothing of it, so the ledger does not tell which they were."""
        return {
            (hop, self.start_ns)
            for domain in self.domains
            for hop, said_ns in domain.said_ns.items()
            if self.start_ns < said_ns < self.end_ns
        }

    @property
    def closes_a_block(self) -> bool:
        """Whether it is the last of several in its block, or before the receipts end."""
        if self.start_ns % BLOCK_NS == 0:
            return False
        last = all(each.final and each.end_ns <= self.end_ns for each in self.headers.values())
        return last or self.end_ns % BLOCK_NS == 0


@dataclass(frozen=True)
class Outlook:
    """How far the stores reach at one moment."""

    domains: list[Domain]
    # The HOPs of the domains that have given no receipts at all.
    unheard: frozenset[int]
    now_ns: int

    @property
    def step_ns(self) -> int:
        steps = [domain.step_ns for domain in self.domains] or [USUAL_STEP_NS]
        return lcm(*(each for each in steps if each <= max(USUAL_STEP_NS, min(steps))))

    @property
    def common_step_ns(self) -> int:
        return lcm(*(domain.step_ns for domain in self.domains))

    @property
    def reach_ns(self) -> int:
        furthest_ns = max((min(d.ready_ns, d.heard_ns) for d in self.domains), default=0)
        return round_up(furthest_ns, self.step_ns)

    def period(self, start_ns: int, end_ns: int, *, on_ticks: bool = True) -> Period:
        present, awaited = [], set(self.unheard)
        for domain in self.domains:
            off_ticks = on_ticks and (start_ns % domain.step_ns or end_ns % domain.step_ns)
            if off_ticks or domain.ready_ns < end_ns:
                awaited.update(domain.said_ns)
            else:
                present.append(domain)
                awaited.update(hop for hop, said_ns in domain.said_ns.items() if said_ns < end_ns)
        return Period(start_ns, end_ns, present, frozenset(awaited))

    def beginning_ns(self, history_ns: int, wait_ns: int) -> int:
        """Where a new ledger begins."""
        slowest_ns = min(self.reach_ns, *(domain.ready_ns for domain in self.domains))
        start_ns = max(slowest_ns, self.reach_ns - wait_ns) - history_ns
        return round_down(start_ns, self.common_step_ns)

    def following(self, start_ns: int, longest_ns: int = BLOCK_NS) -> Period | None:
        """The next period, if it is time for one. Behind a backlog, it is as long as can be."""
        step_ns, reach_ns = self.step_ns, self.reach_ns
        if start_ns >= reach_ns:
            return None
        stores = [store for domain in self.domains for store in domain.headers]
        # A packet may count in the period before the one in which its exit saw it.
        observed_ns = next_observed_ns(stores, start_ns) - step_ns
        if observed_ns + step_ns >= reach_ns:
            return None
        start_ns = max(start_ns, round_down(observed_ns, self.common_step_ns))
        longest_ns = lcm(longest_ns, step_ns)
        last_ns = min(reach_ns, round_down(start_ns, longest_ns) + longest_ns)
        due_ns = self.now_ns - step_ns - _PUNCTUAL_NS
        for end_ns in range(last_ns, start_ns, -step_ns):
            period = self.period(start_ns, end_ns)
            whole = len(period.domains) == len(self.domains)
            if len(period.headers) > 1 and (whole or end_ns <= due_ns):
                return period
        # After a change of ticks, no period from here may be on those of two HOPs.
        period = self.period(start_ns, round_down(start_ns, BLOCK_NS) + BLOCK_NS, on_ticks=False)
        return period if period.end_ns <= due_ns and len(period.headers) > 1 else None

    def revision(
        self,
        awaiting: Awaiting,
        tried_ns: Mapping[int, int],
        cut_short: set[tuple[int, int]],
        left_out: set[tuple[int, int]],
    ) -> Period | None:
        """The first of these periods for which fewer HOPs are now awaited, with as many of the
        next as can go with it. A HOP is no cause for one up to its `tried_ns`, and
        `cut_short` has what is known to have been recorded so. A HOP that was `left_out` of a
        period, and is no longer waited for, has nothing to add; but its neighbours can then be
        heard on its domain."""
        domains = {hop: domain for domain in self.domains for hop in domain.said_ns}

        def has_arrived(hop: int, start_ns: int, end_ns: int) -> bool:
            if (domain := domains.get(hop)) is None:
                return False
            if start_ns >= domain.said_ns[hop] and (hop, start_ns) not in left_out:
                return False
            return tried_ns.get(hop, -FOREVER) < end_ns <= domain.ready_ns

        for first, (start_ns, end_ns, hops) in enumerate(awaiting):
            if not any(has_arrived(hop, start_ns, end_ns) for hop in hops):
                continue
            found, reached_ns, awaited = None, start_ns, frozenset(hops)
            for next_ns, end_ns, hops in awaiting[first : first + BLOCK_NS // SECOND_NS]:
                if next_ns != reached_ns or end_ns > round_down(start_ns, BLOCK_NS) + BLOCK_NS:
                    break
                reached_ns, awaited = end_ns, awaited.intersection(hops)
                period = self.period(start_ns, end_ns)
                joining = any((hop, start_ns) in left_out for hop in period.hops)
                gains = period.awaited != awaited or period.cut_short - cut_short or joining
                if gains and period.awaited <= awaited and len(period.headers) > 1:
                    found = period
            if found:
                return found
        return None


class Schedule:
    def __init__(self, wait_ns: int) -> None:
        self._wait_ns = wait_ns
        # For each store that is behind another: how far it reaches, and since when.
        self._stuck: dict[Path, tuple[int, int]] = {}

    def look(
        self, stores: Stores, headers: Mapping[Path, Header], options: Options, now_ns: int
    ) -> Outlook:
        names = stores.domains(headers, options)
        groups: dict[str | Path, dict[Path, Header]] = {}
        for name, (store, header) in zip(names, headers.items(), strict=True):
            groups.setdefault(name or store, {})[store] = header
        furthest_ns = min(now_ns, max(map(judgeable_ns, headers.values()), default=0))
        passed_over = self._passed_over(stores, headers, furthest_ns, now_ns)
        topology, domains = stores.topology(options), []
        for key, heard in groups.items():
            name = key if isinstance(key, str) else None
            tick_ns = common_tick_ns(heard.values())
            step_ns = tick_ns or USUAL_STEP_NS
            # A tolerance is a share of a link's packets, which one bad tick says little of.
            if options.link_loss_tolerance and len(groups) > 1 and key != options.as_domain:
                step_ns = BLOCK_NS
            said_ns, ready_ns, heard_ns = {}, {}, 0
            for store, header in heard.items():
                # A packet slower than the lists looks lost until the next period shows it.
                said = ready = last = min(judgeable_ns(header), now_ns) - tick_ns
                if header.final:
                    # Had its agent started again in time for a period, we would have heard.
                    said, last = header.end_ns, round_up(header.end_ns, step_ns)
                    ready = max(ready, now_ns - tick_ns - _PUNCTUAL_NS)
                said_ns[header.hop.hop_id], ready_ns[store] = said, ready
                heard_ns = max(heard_ns, last)
            for store, hop_id in stores.directories.items():
                listed = topology.domains.get(name or "", ()) if topology else (hop_id,)
                if store not in headers and (hop_id is None or hop_id in listed):
                    ready_ns[store] = 0
                    said_ns |= {} if hop_id is None else {hop_id: 0}
            least_ns = min(
                (at for store, at in ready_ns.items() if store not in passed_over), default=FOREVER
            )
            ready, last = round_down(least_ns, step_ns), round_down(heard_ns, step_ns)
            domains.append(Domain(name, heard, step_ns, ready, last, said_ns))
        known = {hop for domain in domains for hop in domain.said_ns}
        unheard = {hop for hop in stores.directories.values() if hop is not None} - known
        return Outlook(domains, frozenset(unheard), now_ns)

    def _passed_over(
        self, stores: Stores, headers: Mapping[Path, Header], furthest_ns: int, now_ns: int
    ) -> set[Path]:
        """Those that have stood still behind the rest for too long."""
        before, self._stuck = self._stuck, {}
        for store in stores.directories:
            header = headers.get(store)
            at_ns = judgeable_ns(header) if header else 0
            if at_ns < furthest_ns and not (header and header.final):
                stood_ns, since_ns = before.get(store, (at_ns, now_ns))
                self._stuck[store] = at_ns, since_ns if stood_ns == at_ns else now_ns
        return {each for each, (_, since) in self._stuck.items() if now_ns - since >= self._wait_ns}
