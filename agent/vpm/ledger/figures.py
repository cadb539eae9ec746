"""Turns a ledger's entries back into segments and totals."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from msgspec import Raw

from vpm.ledger import columns, repeats, standing
from vpm.ledger.database import Row
from vpm.ledger.merging import grouped, merge_entries, sums
from vpm.ledger.pages import (
    COUNTS,
    Account,
    Case,
    Entry,
    KeptPath,
    Key,
    Page,
    Place,
    Role,
    decoded,
    unpack,
)
from vpm.ledger.scopes import EVERYTHING
from vpm.ledger.selection import Selection, sentences
from vpm.verify import findings
from vpm.verify.delay.bounds import mean_of
from vpm.verify.delay.quantiles import UNKNOWN, Distribution
from vpm.verify.findings import IntervalFigures, Kind, PathFigures, Quantile, Segment, Total
from vpm.verify.reasons import dark_note
from vpm.verify.spans import SECOND
from vpm.verify.verdicts.corroboration import borne_out
from vpm.verify.verdicts.measures import DISTRIBUTION_SHARES, HEADLINE_SHARES
from vpm.verify.verdicts.outcome import carried

_OWN = Role.OWN, Role.ASIDE
_OF_TOTALS = "verified_packets", "own_packets", "excused_packets"


def _samples_by_place(pages: Iterable[Page]) -> dict[tuple[str, Any, bool], list[Raw]]:
    """By region, pair, and whether they are the region's own."""

    def wanted(key: Key) -> bool:
        return key.scope == EVERYTHING and key.role != Role.UNCHECKED

    return grouped(
        ((key.region, key.pair, key.role in _OWN), account)
        for page in pages
        for key, account in page.accounts
        if wanted(key) and (key.narrowed or key.pair)
    )


def _delays(accounts: Iterable[Raw], counts: Sequence[int], ticked: bool) -> Distribution:
    found = [decoded(each, Account) for each in accounts]
    bins = columns.compressed_samples(each.samples for each in found)
    untimed = sum(each.untimed for each in found)
    return columns.distribution(bins, untimed, (counts[0] - counts[1]) * ticked)


def _figures(counts: Sequence[int], delays: Distribution) -> dict[str, Any]:
    quantiles = delays.quantiles([float(share) for share in HEADLINE_SHARES])
    return dict(zip(COUNTS[:4], counts, strict=False)) | {
        "samples": delays.evidence.samples,
        "delay_ms": dict(zip(HEADLINE_SHARES, quantiles, strict=True)),
    }


def _path(path: KeptPath, ticked: bool) -> PathFigures:
    bins = columns.samples_of([path.samples], columns.PATH_BITS)
    delays = columns.distribution(bins, path.untimed, (path.counts[0] - path.counts[1]) * ticked)
    where = findings.Path(path.src, path.dst)
    return PathFigures(**_figures(path.counts, delays), path=where, partial=path.partial)


def _worst_first(figures: findings.Figures) -> tuple[float, float]:
    packets = figures.packets + getattr(figures, "shared_packets", 0)
    lost = figures.lost + getattr(figures, "shared_lost", 0)
    return -lost / max(1, packets), -(figures.delay_ms["0.9"].estimate or 0)


def _without_idle_ways(segments: list[Segment]) -> list[Segment]:
    """An idle period gives a pair an empty segment, perhaps against the way of its traffic."""
    busy = {(each.from_hop, each.to_hop) for each in segments if carried(each)}
    return [
        each
        for each in segments
        if carried(each)
        or (each.to_hop, each.from_hop) not in busy
        or each.verdict == "inconsistent"
        or each.shared_packets
    ]


class Figuring:
    def __init__(
        self,
        whole: Selection,
        timeline: Sequence[Row],
        width_s: int,
        detailed: Callable[[Place], bool],
        max_paths: int,
    ) -> None:
        """`timeline` covers the same time as `whole`, in rows for columns of `width_s`."""
        self._whole, self._detailed, self._max_paths = whole, detailed, max_paths
        pages = [whole.pages.of(row, pairs) for row in whole.rows for pairs in (False, True)]
        self._entries = grouped(each for page in pages for each in page.entries)
        self._samples = _samples_by_place(pages)
        self._intervals: dict[Place, list[IntervalFigures]] = {
            place: [] for place in self._entries if detailed(place)
        }
        for rows in grouped(
            (row.start_ns // (width_s * SECOND or 1), row) for row in timeline
        ).values():
            self._add_column(rows)

    def _add_column(self, rows: Sequence[Row]) -> None:
        kinds = {place.pair is not None for place in self._intervals}
        pages = [self._whole.pages.of(row, pairs, hold=False) for row in rows for pairs in kinds]
        samples = _samples_by_place(pages)
        entries = grouped(e for page in pages for e in page.entries if e[0] in self._intervals)
        for place, kept in entries.items():
            found = [decoded(each, Entry) for each in kept]
            counts, ticked = sums(e.counts[:4] for e in found), all(e.tick_ns for e in found)
            delays = _delays(samples.get((place.region, place.pair, True), ()), counts, ticked)
            if any(counts) or len(delays.bins):
                times: dict[str, Any] = {"start_ns": rows[0].start_ns, "end_ns": rows[-1].end_ns}
                self._intervals[place].append(IntervalFigures(**_figures(counts, delays), **times))

    def measured(self, others: bool) -> tuple[list[Segment], list[Total]]:
        """In the order of their regions. A mesh's segments are worst first."""
        segments, totals = [], []
        for place, kept in self._entries.items():
            if not ((detailed := self._detailed(place)) or others):
                continue
            entry = merge_entries([decoded(e, Entry) for e in kept], self._max_paths * detailed)
            counts = dict(zip(COUNTS, entry.counts, strict=False))
            fields, theirs = self._fields(place, entry, counts, detailed)
            if place.pair:
                by = entry.confirmed_by
                fields |= {name: counts[name] for name in ("shared_packets", "shared_lost")}
                fields["confirmed"] = by and findings.Confirmed(
                    **theirs, from_hop=by[0], to_hop=by[1]
                )
                segment = Segment(**fields, from_hop=place.pair[0], to_hop=place.pair[1])
                segments.append((place.region, segment))
            else:
                shared = [
                    findings.Shared(from_hops=list(ups), to_hops=list(downs), packets=n, lost=lost)
                    for ups, downs, n, lost in entry.shared
                ]
                shared.sort(key=lambda each: (-each.lost / max(1, each.packets), -each.packets))
                fields |= {name: counts[name] for name in _OF_TOTALS}
                fields["confirmed"] = findings.Figures(**theirs) if theirs else None
                totals.append(Total(**fields, hops=entry.hops, shared=shared))
        regions = map(_without_idle_ways, grouped(segments).values())
        return [
            s
            for each in regions
            for s in (sorted(each, key=_worst_first) if len(each) > 2 else each)
        ], totals

    def _fields(
        self, place: Place, entry: Entry, counts: dict[str, int], detailed: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of a `Measured`, and the figures by its neighbours' receipts."""
        ticked, case = bool(entry.tick_ns), self._whole.head.cases.get(place.region)
        delays = _delays(
            self._samples.get((place.region, place.pair, True), ()), entry.counts, ticked
        )
        shares = DISTRIBUTION_SHARES if detailed and len(delays.bins) else ()
        fields, spread = _figures(entry.counts, delays), delays.quantiles(shares) if shares else []
        theirs: dict[str, Any] = {}
        others: list[Quantile] = []
        if entry.confirmed:
            accounts = self._samples.get((place.region, entry.confirmed_by, False), ())
            outside = _delays(accounts, entry.confirmed, ticked)
            theirs = _figures(entry.confirmed, outside)
            others = outside.quantiles(shares) if shares else []
        compared = counts["packets"] + counts["shared_packets"]
        reasons = [findings.Reason(name, *each) for name, each in entry.reasons.items()]
        notes, dark = sentences(entry.notes, self._whole.head.periods), counts["dark_packets"]
        fields |= {
            "kind": entry.kind,
            "domain": entry.domain,
            "verdict": entry.verdict,
            "verified": False if entry.kind == Kind.DOMAIN else None,
            "coverage": compared / max(1, compared + counts["unverifiable_packets"]),
            "reasons": sorted(reasons, key=lambda each: -each.packets),
            "notes": [dark_note(dark), *notes] if dark else notes,
            "dark_packets": dark,
            "altered_packets": counts["altered_packets"],
            "exposed_samples": counts["exposed_samples"],
            "distribution": list(zip(shares, spread, strict=True)),
            "mean_delay_ms": mean_of(delays) if detailed else UNKNOWN,
            "path_count": entry.path_count,
            "paths": [_path(each, ticked) for each in unpack(entry.paths, list[KeptPath])],
            "intervals": sorted(self._intervals.get(place, ()), key=_worst_first),
            "tick_ns": entry.tick_ns,
            "clock_error_ms": None if entry.unclocked else entry.clock_error_ms,
        }
        if case and standing.is_checked(entry):
            fields |= self._standing(entry, case, fields, theirs, others)
        return fields, theirs

    def _standing(
        self,
        entry: Entry,
        case: Case,
        fields: dict[str, Any],
        figures: dict[str, Any],
        spread: Sequence[Quantile],
    ) -> dict[str, Any]:
        """What it changes of the fields. The last two arguments are the neighbours'."""
        own, theirs = findings.Measured(**fields), findings.Figures(**figures) if figures else None
        period = self._whole.rows[0].start_ns, self._whole.rows[-1].end_ns
        unseen = repeats.unseen(self._whole.pages.database, case.seen[0], period, case.faces)
        blind = unseen.within(*period) / (period[1] - period[0])
        if doubts := list(standing.doubts(entry, own, theirs, blind)):
            return {"notes": [*doubts, *own.notes]}
        if theirs is None or case.trusted:
            return {"verified": True}
        return {
            "verified": True,
            "delay_ms": {
                share: borne_out(mine, theirs.delay_ms[share], entry.links_ms)
                for share, mine in own.delay_ms.items()
            },
            "distribution": [
                (share, borne_out(mine, other, entry.links_ms))
                for (share, mine), other in zip(own.distribution, spread, strict=True)
            ],
        }
