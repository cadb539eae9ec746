"""The figures for metrics and `vpm status`, from what the ledger gives."""

from collections.abc import Mapping, Sequence
from itertools import permutations

from vpm.ledger import Budget, Running
from vpm.services.counting.figures import (
    MAX_PAIRS,
    MAX_TERMS,
    Delay,
    DomainCounts,
    Figures,
    PairCounts,
    Recent,
    SharedLoss,
    TermState,
)
from vpm.services.counting.schedule import Domain
from vpm.verify.findings import Findings, Kind, Measured, Shared, Total
from vpm.verify.options import SlaTerm
from vpm.verify.reasons import CODES

_MAX_SHARED = 10
_Key = tuple[str | None, int | None, int | None]


def _recent(measured: Measured | None) -> Recent | None:
    if measured is None:
        return None
    return Recent(
        packets=measured.packets,
        lost=measured.lost,
        unverifiable_packets=measured.unverifiable_packets,
        dark_packets=measured.dark_packets,
        coverage=measured.coverage,
        delay_ms={
            share: Delay(q.estimate, q.low, q.high) for share, q in measured.delay_ms.items()
        },
    )


def _folded(shared: list[Shared]) -> list[Shared]:
    """Past the limit, the last stands for all the rest, so that they still add up."""
    if len(shared) <= _MAX_SHARED:
        return shared
    rest = shared[_MAX_SHARED - 1 :]
    others = Shared(
        from_hops=sorted({hop for each in rest for hop in each.from_hops}),
        to_hops=sorted({hop for each in rest for hop in each.to_hops}),
        packets=sum(each.packets for each in rest),
        lost=sum(each.lost for each in rest),
    )
    return [*shared[: _MAX_SHARED - 1], others]


def _domain(
    name: str,
    until_ns: int | None,
    running: Running | None,
    total: Total | None,
    names: Mapping[int, str],
) -> DomainCounts:
    shared = _folded(total.shared) if total else []
    return DomainCounts(
        domain=name,
        until_ns=until_ns,
        packets=running.packets if running else 0,
        lost=running.lost if running else 0,
        unverifiable=dict.fromkeys(filter(None, CODES), 0)
        | dict(running.unverifiable if running else {}),
        recent=_recent(total),
        verified=bool(total and total.verified),
        shared=[
            SharedLoss(
                from_names=[names.get(hop, f"HOP {hop}") for hop in each.from_hops],
                to_names=[names.get(hop, f"HOP {hop}") for hop in each.to_hops],
                packets=each.packets,
                lost=each.lost,
            )
            for each in shared
        ],
        reasons={each.message: each.packets for each in total.reasons} if total else {},
    )


def _pairs(domains: Sequence[Domain], totals: Mapping[_Key, Running]) -> list[tuple[str, int, int]]:
    """The busiest, and as far as there is room the idle, so that their first rise is seen."""
    hops = {str(each.name): {h.hop.hop_id for h in each.headers.values()} for each in domains}
    busiest = sorted(totals.values(), key=lambda each: -each.packets - each.shared_packets)
    chosen = dict.fromkeys(
        (str(each.domain), each.from_hop, each.to_hop)
        for each in busiest
        if each.from_hop is not None
        and each.to_hop is not None
        and {each.from_hop, each.to_hop} <= hops.get(str(each.domain), set())
    )
    for name, own in hops.items():
        if len(chosen) + len(own) * (len(own) - 1) <= 2 * MAX_PAIRS:
            chosen |= dict.fromkeys((name, a, b) for a, b in permutations(sorted(own), 2))
    return sorted(list(chosen)[:MAX_PAIRS])


def summarise(
    domains: Sequence[Domain],
    until_ns: Mapping[str | None, int],
    running: Sequence[Running],
    window: Findings | None,
    budgets: Sequence[tuple[SlaTerm, Budget]],
) -> Figures:
    names = {
        header.hop.hop_id: header.hop.name or f"HOP {header.hop.hop_id}"
        for domain in domains
        for header in domain.headers.values()
    }
    domains = [each for each in domains if each.name and len(each.headers) > 1]
    totals = {(r.domain, r.from_hop, r.to_hop): r for r in running if r.kind == Kind.DOMAIN}
    wholes = {each.domain: each for each in window.domains} if window else {}
    segments = {(s.domain, s.from_hop, s.to_hop): s for s in window.segments} if window else {}
    pairs = []
    for key in _pairs(domains, totals):
        (name, a, b), pair = key, totals.get(key)
        pairs.append(
            PairCounts(
                domain=name,
                from_hop=a,
                to_hop=b,
                from_name=names[a],
                to_name=names[b],
                packets=pair.packets if pair else 0,
                lost=pair.lost if pair else 0,
                shared_packets=pair.shared_packets if pair else 0,
                shared_lost=pair.shared_lost if pair else 0,
                recent=_recent(segments.get(key)),
            )
        )
    return Figures(
        window_ns=(window.start_ns, window.end_ns) if window else None,
        domains=[
            _domain(
                name, until_ns.get(name), totals.get((name, None, None)), wholes.get(name), names
            )
            for name in (str(each.name) for each in domains)
        ],
        pairs=pairs,
        terms=[
            TermState(
                domain=each.result.domain,
                term=each.result.term,
                period=term.period,
                state=each.result.state,
                budget_left=each.left,
            )
            for term, each in budgets[:MAX_TERMS]
        ],
    )
