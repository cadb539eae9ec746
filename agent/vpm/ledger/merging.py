"""Adds pages of different times together. All that they hold is bounded."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from heapq import nlargest
from itertools import chain
from typing import TypeVar

from msgspec.structs import replace

from vpm.ledger import columns
from vpm.ledger.pages import (
    COUNTS,
    Account,
    Case,
    Dispute,
    Entry,
    Hop,
    KeptPath,
    Key,
    Note,
    Notes,
    Page,
    Periods,
    decoded,
    pack,
    raw,
    unpack,
)
from vpm.verify.delay.quantiles import COUNT, DELAY
from vpm.verify.findings import Verdict
from vpm.verify.spans import SECOND, Spans

MAX_NOTES = 20
MAX_WARNINGS = 100
MAX_GAPS = 100
MAX_DISPUTES = 1000
MAX_SHARED = 1024
MAX_PERIODS = 4096
# A total keeps this many of its worst paths. The pairs share the second number among them.
MAX_PATHS, _PAIRS_PATHS, _FEWEST_PATHS = 20, 2000, 3
_NO_PATHS = pack([])
# A figure, or as a group what only looks like one: HOPs' numbers, keys' names and settings' values.
_NUMBER = re.compile(r"(HOPs? \d+(?:(?:, | and )\d+)*|[Ff]ormat \d|\w*[^\W\d]\w*)|\d[\d,.]*")
K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def grouped(items: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    found = defaultdict(list)
    for key, value in items:
        found[key].append(value)
    return found


def _by_key(tables: Iterable[dict[K, V]], merge: Callable[[list[V]], V]) -> dict[K, V]:
    groups = grouped(chain.from_iterable(each.items() for each in tables))
    return {key: merge(values) for key, values in groups.items()}


def sums(rows: Iterable[Sequence[int]]) -> list[int]:
    return list(map(sum, zip(*rows, strict=True)))


@lru_cache(1024)
def _shape(text: str) -> str:
    return _NUMBER.sub(r"\1", text)


def notes_of(sentences: Iterable[str], at_ns: int, most: int = MAX_NOTES) -> Notes:
    found = {_shape(text): Note(text, 1, at_ns) for text in sentences}
    return dict(list(found.items())[:most])


def has_figures(note: Note) -> bool:
    return _shape(note.text) != note.text


def _notes(tables: Iterable[Notes], most: int = MAX_NOTES) -> Notes:
    def merge(notes: list[Note]) -> Note:
        return Note(notes[-1].text, sum(each.periods for each in notes), notes[-1].at_ns)

    found = _by_key(tables, merge)
    if len(found) > most:
        found = dict(nlargest(most, found.items(), key=lambda item: item[1].periods))
    return found


def _periods(lists: Iterable[Periods]) -> Periods:
    """Past the limit the shortest are left out, so that no time is ever taken for covered."""
    found = Spans.of(chain.from_iterable(lists), limit=1 << 30).periods()
    if len(found) > MAX_PERIODS:
        inner = nlargest(MAX_PERIODS - 2, found[1:-1], key=lambda each: each[1] - each[0])
        found = [found[0], *sorted(inner), found[-1]]
    return found


def paths_for_each(pairs: int) -> int:
    return min(MAX_PATHS, max(_FEWEST_PATHS, _PAIRS_PATHS // max(1, pairs)))


def _paths(entries: Sequence[Entry], most: int) -> tuple[list[KeptPath], int]:
    """The worst, and how many were listed in all."""
    listed = [unpack(each.paths, list[KeptPath]) for each in entries]
    unlisted = sum(not each.has_every_path for each in entries)
    groups = grouped(
        ((path.src, path.dst), (path, entry.has_every_path))
        for entry, paths in zip(entries, listed, strict=True)
        for path in paths
    )

    def badness(group: list[tuple[KeptPath, bool]]) -> tuple[float, ...]:
        packets, lost, unverifiable, _ = sums(path.counts for path, _ in group)
        return lost, max(path.mean_us for path, _ in group), unverifiable, packets

    found = []
    for group in nlargest(most, groups.values(), key=badness):
        paths = [path for path, _ in group]
        missed = sum(not every for _, every in group) < unlisted
        path = replace(paths[0], partial=missed or any(each.partial for each in paths))
        if len(paths) > 1:
            bins = columns.samples_of((each.samples for each in paths), columns.PATH_BITS)
            path.counts, path.samples = sums(e.counts for e in paths), columns.pack_samples(bins)
            path.untimed, path.mean_us = sum(each.untimed for each in paths), mean_us(bins)
        found.append(path)
    return sorted(found, key=lambda path: badness([(path, True)]), reverse=True), len(groups)


def mean_us(bins: columns.Bins) -> float:
    return float(bins[2][:, DELAY].sum() / max(1, bins[2][:, COUNT].sum()))


def _verdict(entries: Sequence[Entry]) -> Verdict:
    if any(each.verdict == "inconsistent" for each in entries):
        return "inconsistent"
    # A period in which nothing could be compared spoils no other.
    compared = [each for each in entries if each.periods]
    sound = compared and all(each.verdict == "consistent" for each in compared)
    return "consistent" if sound else "unverifiable"


def _shared(
    entries: Sequence[Entry], hops: Sequence[int]
) -> list[tuple[tuple[int, ...], tuple[int, ...], int, int]]:
    groups = grouped((each[:2], each[2:]) for entry in entries for each in entry.shared)
    totals = {ends: sums(counts) for ends, counts in groups.items()}
    if rest := sorted(totals, key=lambda ends: totals[ends][::-1])[:-MAX_SHARED]:
        anywhere = tuple(hops), tuple(hops)
        moved = [totals.pop(ends) for ends in rest]
        totals[anywhere] = sums([*moved, totals.get(anywhere, [0, 0])])
    return [(*ends, packets, lost) for ends, (packets, lost) in totals.items()]


def merge_entries(entries: Sequence[Entry], max_paths: int) -> Entry:
    """In order of time."""
    last, hops = entries[-1], sorted({hop for each in entries for hop in each.hops})
    paths, listed = _paths(entries, max_paths) if max_paths else ([], 0)
    confirmed = [each for each in entries if each.confirmed]
    errors = [each.clock_error_ms for each in entries if each.clock_error_ms is not None]
    return Entry(
        kind=last.kind,
        domain=last.domain,
        hops=hops,
        counts=sums(each.counts + [0] * (len(COUNTS) - len(each.counts)) for each in entries),
        verdict=_verdict(entries),
        periods=sum(each.periods for each in entries),
        disputed=any(each.disputed for each in entries),
        excess_lost=sum(each.excess_lost for each in entries),
        tick_ns=max((each.tick_ns for each in entries), key=lambda tick: (not tick, tick)),
        clock_error_ms=max(errors, default=None),
        unclocked=any(each.unclocked for each in entries),
        reasons=_by_key(
            (each.reasons for each in entries),
            lambda found: (sum(packets for packets, _ in found), found[-1][1]),
        ),
        notes=_notes(each.notes for each in entries),
        shared=_shared(entries, hops),
        confirmed=sums(each.confirmed for each in entries if each.confirmed) or None,
        confirmed_by=confirmed[-1].confirmed_by if confirmed else None,
        links_ms=max(each.links_ms for each in entries),
        paths=pack(paths) if paths else _NO_PATHS,
        path_count=max(listed, *(each.path_count for each in entries)),
        has_every_path=0 < max_paths >= listed and all(each.has_every_path for each in entries),
    )


def merge_accounts(accounts: Sequence[Account], start_ns: int) -> Account:
    """`start_ns` is where the page of their sum begins."""
    start_s = start_ns // SECOND
    early = [each for each in accounts if each.since_s < start_s and any(each.early)]
    since_s = min((each.since_s for each in early), default=start_s)
    later = (each.early for each in accounts if each.since_s >= start_s)
    return Account(
        counts=sums([*(each.counts for each in accounts), *later]),
        early=sums([[0] * 6, *(each.early for each in early)]),
        since_s=since_s,
        dated=columns.pack_dated([columns.dated_of(each.dated) for each in accounts if each.dated]),
        samples=columns.merge_samples([each.samples for each in accounts]),
        untimed=sum(each.untimed for each in accounts),
        markerless=sum(each.markerless for each in accounts),
        unproven=sum(each.unproven for each in accounts),
        slack_ms=widest(each.slack_ms for each in accounts),
    )


def widest(
    slacks: Iterable[tuple[float, float, float, float]],
) -> tuple[float, float, float, float]:
    a, b, c, d = zip(*slacks, strict=True)
    return min(a), max(b), min(c), max(d)


def _case(cases: list[Case]) -> Case:
    own, theirs, checked = (_periods(each.seen[at] for each in cases) for at in range(3))
    by_pair, narrowed = (
        sorted(set(cases[0].scopes[at]).intersection(*(each.scopes[at] for each in cases)))
        for at in range(2)
    )
    return Case(
        domain=cases[-1].domain,
        periods=sum(each.periods for each in cases),
        verified_periods=sum(each.verified_periods for each in cases),
        trusted=all(each.trusted for each in cases),
        tick_ns=max(each.tick_ns for each in cases),
        faces=_by_key((each.faces for each in cases), lambda names: sorted(set(chain(*names)))),
        seen=(own, theirs, checked),
        scopes=(by_pair, narrowed),
        checks_loss=any(each.checks_loss for each in cases),
        checks_delay=any(each.checks_delay for each in cases),
        contested=next((each.contested for each in cases if each.contested), None),
        why=_notes(each.why for each in cases),
        faults=_notes(each.faults for each in cases),
    )


def _hop(hops: list[Hop]) -> Hop:
    gaps = [
        (*period, why)
        for why, periods in grouped((gap[2], gap[:2]) for hop in hops for gap in hop.gaps).items()
        for period in Spans.of(periods).periods()
    ]
    errors = [each.clock_error_ms for each in hops if each.clock_error_ms is not None]
    states = [each.clock_synchronised for each in hops if each.clock_synchronised is not None]
    return replace(
        hops[-1],
        observed_ns=sum(each.observed_ns for each in hops),
        gaps=sorted(nlargest(MAX_GAPS, gaps, key=lambda gap: gap[1] - gap[0])),
        clock_error_ms=max(errors, default=None),
        clock_synchronised=min(states, default=None),
    )


def merge_disputes(disputes: list[Dispute]) -> Dispute:
    return replace(
        disputes[0],
        start_ns=min(each.start_ns for each in disputes),
        end_ns=max(each.end_ns for each in disputes),
        count=sum(each.count for each in disputes),
    )


def _disputes(pages: Sequence[Page]) -> dict[str, Dispute]:
    """Past the limit, the first of each link and kind stay, then the second, and so on."""
    found, ranks = _by_key((each.disputes for each in pages), merge_disputes), {}
    seen = Counter[tuple[int, int, str]]()
    for each in found.values():
        seen[each.from_hop, each.to_hop, each.kind] += 1
        ranks[each.id] = seen[each.from_hop, each.to_hop, each.kind]
    kept = set(sorted(found, key=ranks.__getitem__)[:MAX_DISPUTES])
    return {name: each for name, each in found.items() if name in kept}


def merge_heads(pages: Sequence[Page]) -> Page:
    """All but their entries and accounts."""
    return Page(
        periods=sum(each.periods for each in pages),
        covered=_periods(each.covered for each in pages),
        hops=_by_key((each.hops for each in pages), _hop),
        warnings=_notes((each.warnings for each in pages), MAX_WARNINGS),
        disputes=_disputes(pages),
        inconsistency_count=sum(each.inconsistency_count for each in pages),
        cases=_by_key((each.cases for each in pages), _case),
    )


def _bounded(keys: Iterable[Key]) -> Callable[[Key], Key]:
    """Loss that is shared among yet another set of HOPs may have used any."""
    ends = dict.fromkeys((each.entrances, each.exits) for each in keys if each.pair is None)
    rest = set(list(ends)[MAX_SHARED:])
    return lambda key: (
        replace(key, entrances=(), exits=())
        if key.pair is None and (key.entrances, key.exits) in rest
        else key
    )


def merge_rows(rows: Sequence[tuple[Page, Page]]) -> tuple[Page, Page]:
    """Each is a row's totals and its pairs, in order of time."""
    merged = merge_heads([totals for totals, _ in rows]), Page()
    for at, page in enumerate(merged):
        entries = grouped(each for row in rows for each in row[at].entries)
        most = paths_for_each(len(entries) * at)
        page.entries = [
            (place, raw(merge_entries([decoded(each, Entry) for each in found], most)))
            for place, found in entries.items()
        ]
        accounts = [each for row in rows for each in row[at].accounts]
        bounded, start_ns = _bounded(key for key, _ in accounts), merged[0].covered[0][0]
        page.accounts = [
            (key, raw(merge_accounts([decoded(each, Account) for each in found], start_ns)))
            for key, found in grouped((bounded(key), each) for key, each in accounts).items()
            if key.region not in merged[0].cases
            or key.scope in merged[0].cases[key.region].scopes[key.narrowed]
        ]
    return merged
