"""Holds the findings on an honest mesh to the log of its packets.

Figures may leave packets out, but never show more of them lost, or more delivered, than there
were. So figures that cover every packet are exact.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from vpm.lab.sim import MS, SECOND, START_NS, Mesh
from vpm.protocol.receipts import prefix_text
from vpm.protocol.records import Array, FixedLengths
from vpm.verify.findings import Figures, Findings, Kind, Total

# A pair that delivers this many has samples, even at a rate of 0.1% on paths that are split.
_SURELY_SAMPLED = 30_000


def total_of(findings: Findings, domain: str = "X") -> Total:
    return next(each for each in findings.domains if each.domain == domain)


def faults(
    mesh: Mesh, findings: Findings, clocks_ns: Mapping[int, int] | None = None, dated: bool = True
) -> list[str]:
    """Unless `dated`, loss need not be in the period in which it entered."""
    total = total_of(findings)
    found = [f"accused: {each.kind}: {each.message}" for each in findings.inconsistencies]
    found += _beyond("X", total, mesh.lost[mesh.transit])
    found += _path_faults(mesh, total)
    found += _pair_faults(mesh, findings, total, clocks_ns or {})
    if dated:
        found += _period_faults(mesh, total, entry_times_ns(mesh, clocks_ns or {}))
    for name, parts in ("paths", total.paths), ("intervals", total.intervals):
        sums = sum(each.packets for each in parts), sum(each.lost for each in parts)
        if sums != (total.packets, total.lost):
            found.append(f"X lost {total.lost} of {total.packets}, but its {name} add up to {sums}")
    links = [each for each in findings.segments if each.kind == Kind.LINK]
    found += [f"a link lost {each.lost}" for each in (*links, *findings.links) if each.lost]
    return found


def entry_times_ns(mesh: Mesh, clocks_ns: Mapping[int, int]) -> Array:
    """On each packet's entrance's clock."""
    offsets_ns = np.array([clocks_ns.get(hop, 0) for hop in range(max(mesh.own_hops) + 1)])
    return np.asarray(mesh.entered_ns + offsets_ns[mesh.entrance])


def path_numbers(mesh: Mesh) -> Array:
    """For each packet, a number from 0 that it shares with those of its path."""
    return np.unique(2 * mesh.traffic.path + mesh.traffic.reverse, return_inverse=True)[1]


def _beyond(name: str, figures: Figures, lost: Array) -> Iterator[str]:
    yield from _beyond_counts(name, figures, len(lost), int(lost.sum()))


def _beyond_counts(name: str, figures: Figures, packets: int, lost: int) -> Iterator[str]:
    if not 0 <= figures.lost <= lost or not 0 <= figures.packets - figures.lost <= packets - lost:
        yield f"{name}: {figures.lost} lost of {figures.packets}, but {lost} of {packets}"


def _path_faults(mesh: Mesh, total: Total) -> Iterator[str]:
    path = path_numbers(mesh)
    ends = mesh.records[np.unique(path, return_index=True)[1]]
    src, dst = (_names(ends[end]) for end in ("src", "dst"))
    packets, lost = (
        np.bincount(path[chosen], minlength=len(ends)).tolist()
        for chosen in (mesh.transit, mesh.transit & mesh.lost)
    )
    logged = dict(zip(zip(src, dst, strict=True), zip(packets, lost, strict=True), strict=True))
    for each in total.paths:
        key = each.path.src, each.path.dst
        yield from _beyond_counts(" to ".join(key), each, *logged.get(key, (0, 0)))


def _names(codes: Array) -> list[str]:
    distinct, places = np.unique(codes, return_inverse=True)
    names = list(map(prefix_text, FixedLengths().describe(distinct)))
    return [names[place] for place in places]


def _period_faults(mesh: Mesh, total: Total, entered_ns: Array) -> Iterator[str]:
    """A merged interval overlaps others, so each stretch of time answers for all inside it."""
    rows = [(each.start_ns, each.end_ns, each.lost, each.packets) for each in total.intervals]
    starts, ends, lost, packets = np.array(rows, "i8").reshape(-1, 4).T
    edges = np.union1d(starts, ends)
    lost_before, delivered_before = (
        np.searchsorted(np.sort(entered_ns[mesh.transit & fate]), edges)
        for fate in (mesh.lost, ~mesh.lost)
    )
    for first, last in sorted(combinations(range(len(edges)), 2), key=np.ptp):
        inside = (starts >= edges[first]) & (ends <= edges[last])
        shown = lost[inside].sum(), (packets - lost)[inside].sum()
        true = [each[last] - each[first] for each in (lost_before, delivered_before)]
        if shown[0] > true[0] or shown[1] > true[1]:
            begin, end = (edges[[first, last]] - START_NS) / SECOND
            yield (
                f"from {begin:g} to {end:g} s: {shown[0]} lost and {shown[1]} delivered, "
                f"but {true[0]} and {true[1]}"
            )
            return


def _pair_faults(
    mesh: Mesh, findings: Findings, total: Total, clocks_ns: Mapping[int, int]
) -> Iterator[str]:
    pairs = [each for each in findings.segments if each.domain == "X"]
    pinned, shared = (sum(each.lost for each in part) for part in (pairs, total.shared))
    if pinned + shared != total.lost:
        yield f"X lost {total.lost}, but its pairs lost {pinned} and share {shared}"
    for pair in pairs:
        name, entered = f"pair {pair.from_hop}-{pair.to_hop}", mesh.entrance == pair.from_hop
        delivered = entered & (mesh.exit == pair.to_hop) & ~mesh.lost
        # Nothing that a HOP sees tells which exit a lost packet was bound for.
        yield from _beyond(name, pair, mesh.lost[delivered | (entered & mesh.lost)])
        skew_ns = clocks_ns.get(pair.to_hop, 0) - clocks_ns.get(pair.from_hop, 0)
        delays_ms = (mesh.delay_ns[delivered] + skew_ns) / MS
        median = pair.delay_ms["0.5"].estimate
        if median is None:
            if delivered.sum() > _SURELY_SAMPLED:
                yield f"{name}: it has no median delay for {delivered.sum()} packets"
        elif not np.isclose(delays_ms, median, rtol=0.01, atol=0.01).any() and not (
            delays_ms.min(initial=np.inf) <= median <= delays_ms.max(initial=-np.inf)
        ):
            yield f"{name}: its median delay of {median} ms is outside those of its packets"
