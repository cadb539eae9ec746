"""Gathers the inconsistencies between two HOPs, and the receipts that they discredit."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
from msgspec import Struct, field

from vpm.protocol.records import Array
from vpm.verify.findings import InconsistencyKind
from vpm.verify.paths import Paths, PathState
from vpm.verify.spans import SECOND, Spans
from vpm.verify.verdicts.evidence import Evidence

# Like disagreements on one path are one inconsistency while they come this close together.
EPISODE_GAP_NS = 60 * SECOND
MAX_HELD = 200_000
# The kinds that discredit aggregates. Every kind discredits samples.
_ABOUT_COUNTS = ("count", "content", "fork")
# The samples this near a discredited period go with it.
SAMPLE_MARGIN_NS = SECOND // 4
MAX_DISCARD_SPANS = 256


class Accusation(Struct):
    """Times are the first HOP's steady time."""

    evidence: Evidence
    way: int
    # None where it concerns the whole pair.
    path: PathState | None
    start: int
    end: int
    batches: list[tuple[int, int]] = field(default_factory=list)

    @property
    def kind(self) -> InconsistencyKind:
        return self.evidence.kind

    def merge(self, later: "Accusation") -> None:
        self.start, self.end = min(self.start, later.start), max(self.end, later.end)
        self.evidence = self.evidence.merged(later.evidence)
        self.batches = [
            (min(mine[0], theirs[0]), max(mine[1], theirs[1]))
            for mine, theirs in zip(self.batches, later.batches, strict=True)
        ]


class Discards(Struct):
    """Periods by path. Those under None are for every path."""

    aggregates: dict[bytes | None, Spans] = field(default_factory=dict)
    samples: dict[bytes | None, Spans] = field(default_factory=dict)

    @classmethod
    def of(cls, parts: Iterable["Discards"]) -> "Discards":
        whole = cls()
        for part in parts:
            for own, theirs in (whole.aggregates, part.aggregates), (whole.samples, part.samples):
                for name, spans in theirs.items():
                    for span in zip(spans.starts, spans.ends, strict=True):
                        own.setdefault(name, Spans(MAX_DISCARD_SPANS)).add(*span)
        return whole

    def __bool__(self) -> bool:
        return bool(self.samples)

    def add(self, kind: InconsistencyKind, name: bytes | None, start: int, end: int) -> None:
        if kind in _ABOUT_COUNTS:
            self.aggregates.setdefault(name, Spans(MAX_DISCARD_SPANS)).add(start, end)
        self.samples.setdefault(name, Spans(MAX_DISCARD_SPANS)).add(
            start - SAMPLE_MARGIN_NS, end + SAMPLE_MARGIN_NS
        )

    def hits(self, name: bytes, start: int, end: int) -> bool:
        found = self.aggregates.get(name), self.aggregates.get(None)
        return any(spans and spans.overlaps(start, end) for spans in found)

    def hit_cells(self, paths: Paths, owners: Array, starts: Array, ends: Array) -> Array:
        """`owners` is sorted."""
        hit = np.zeros(len(owners), bool)
        for name, spans in self.aggregates.items():
            parts = [
                np.searchsorted(owners, (n, n + 1)) for n in (paths.find(name) if name else ())
            ]
            for first, last in parts if name else [(0, len(owners))]:
                hit[first:last] |= spans.overlap(starts[first:last], ends[first:last])
        return hit

    def hit_samples(self, paths: Paths, owners: Array, times: Array) -> Array:
        """`owners` is sorted."""
        hit = (
            self.samples[None].covers(times) if None in self.samples else np.zeros(len(times), bool)
        )
        for name, spans in self.samples.items():
            for owner in paths.find(name) if name else ():
                part = slice(*np.searchsorted(owners, (owner, owner + 1)))
                hit[part] |= spans.covers(times[part])
        return hit


class Accusations:
    """`locate` gives each side's first and last batch for a period, while they are remembered."""

    def __init__(self, locate: Callable[[int, int], list[tuple[int, int]]]) -> None:
        self._locate = locate
        self._latest: dict[tuple[type[Evidence], int, int | None], Accusation] = {}
        self.held: list[Accusation] = []

    def add(self, new: Accusation) -> None:
        new.batches = self._locate(new.start, new.end)
        if len(self.held) >= MAX_HELD:
            # From here on, all of a kind are one, against the whole pair.
            new.path = None
        key = type(new.evidence), new.way, new.path.index if new.path else None
        old = self._latest.get(key)
        if old and (new.start - old.end <= EPISODE_GAP_NS or len(self.held) >= MAX_HELD):
            old.merge(new)
        else:
            self._latest[key] = new
            self.held.append(new)


def worst_of_each_kind(accusations: Iterable[Accusation], limit: int) -> list[Accusation]:
    taken: Counter[tuple[InconsistencyKind, int]] = Counter()
    kept = []
    for accusation in sorted(accusations, key=lambda each: each.evidence.size(), reverse=True):
        taken[accusation.kind, accusation.way] += 1
        if taken[accusation.kind, accusation.way] <= limit:
            kept.append(accusation)
    return kept
