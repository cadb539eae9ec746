"""Turns one period's parts into a ledger's accounts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import copysign, frexp, inf

import numpy as np
from msgspec import Raw

from vpm.ledger import columns
from vpm.ledger.merging import widest
from vpm.ledger.pages import Account, Footing, Key, Role, compress, raw
from vpm.ledger.scopes import EVERYTHING, needs_pairs, scope_of
from vpm.protocol.records import Array
from vpm.verify.contracts.record import Part
from vpm.verify.contracts.scope import Fit, Prefixes, hops_fit
from vpm.verify.contracts.slices import AT_EDGES, Slice, View, as_maybe
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.delay.quantiles import WEIGHT
from vpm.verify.spans import FOREVER, SECOND

Slack = tuple[float, float, float, float]
_FINEST_SLACK_MS = 0.01


def _size(slack_ms: float) -> int:
    """Equal for slacks that are within a factor of two."""
    size = 99 if abs(slack_ms) == inf else max(0, frexp(slack_ms / _FINEST_SLACK_MS)[1])
    return int(copysign(size, slack_ms))


class _Draft:
    def __init__(self) -> None:
        self.dated: list[Array] = []
        self.bins: list[columns.Bins] = []
        self.slacks: list[Slack] = []
        self.untimed = self.markerless = self.unproven = 0.0

    def add_rest(self, piece: Slice, sure: bool) -> None:
        """All but the samples."""
        self.dated += [
            rows if sure else np.column_stack([rows[:, :2], as_maybe(rows[:, 2:])])
            for rows in piece.dated
        ]
        self.untimed += piece.untimed + (0 if sure else piece.delays.rows()[2][:, WEIGHT].sum())
        self.markerless += piece.markerless
        self.unproven += piece.unproven

    def add_samples(self, piece: Slice, slack: Slack) -> None:
        self.bins.append(piece.delays.rows())
        self.slacks.append(slack)

    def account(self, start_s: int, narrowed: bool, opening: bool) -> Account:
        dated = np.concatenate([np.empty((0, 8), "i8"), *self.dated])
        # Only as the ledger begins is a HOP excused for not yet observing.
        dated[:, 2 + AT_EDGES] *= opening
        early = dated[:, 0] < start_s
        samples = b""
        if self.bins:
            least, most, table = map(np.concatenate, zip(*self.bins, strict=True))
            samples = compress(columns.pack_samples(columns.binned(least, most, table)))
        return Account(
            counts=dated[~early, 2:].sum(axis=0).tolist(),
            early=dated[early, 2:].sum(axis=0).tolist(),
            since_s=int(dated[:, 0].min(initial=start_s)),
            dated=columns.pack_dated([dated] if narrowed and len(dated) else []),
            samples=samples,
            untimed=float(self.untimed),
            markerless=float(self.markerless),
            unproven=float(self.unproven),
            slack_ms=widest(self.slacks or [(0.0, 0.0, 0.0, 0.0)]),
        )


class Accounts:
    """One region's: by pair, and summed over the HOPs that each term selects."""

    def __init__(
        self,
        region: str,
        footing: Footing,
        terms: Sequence[SlaTerm] = (),
        faces: Mapping[int, frozenset[str]] | None = None,
    ) -> None:
        self._region, self._footing, self._faces = region, footing, faces or {}
        self._drafts: defaultdict[Key, _Draft] = defaultdict(_Draft)
        # Each scope with a term that has it.
        self.by_pair: dict[str, SlaTerm | None] = {EVERYTHING: None}
        self.narrowed: dict[str, SlaTerm | None] = {EVERYTHING: None}
        for term in terms:
            scopes = self.by_pair if needs_pairs(term) else self.narrowed
            scopes.setdefault(scope_of(term, by_hops=not needs_pairs(term)), term)

    def add(self, role: Role, part: Part, other: Part | None = None) -> None:
        """`other` is the same part with its second slack."""
        slack = (*part.slack_ms, *(other or part).slack_ms)
        clocks, ends = tuple(map(_size, slack)), (part.entrances, part.exits)
        for scope, _, piece in _pieces(self.by_pair, part):
            draft = self._draft(role, scope, False, clocks, part)
            draft.add_rest(piece, sure=True)
            draft.add_samples(piece, slack)
        for scope, term, piece in _pieces(self.narrowed, part) if role != Role.ASIDE else ():
            if fit := hops_fit(term, *ends, self._faces) if term else Fit.YES:
                self._draft(role, scope, True).add_rest(piece, fit == Fit.YES)
            if fit == Fit.YES and len(piece.delays.rows()[0]):
                self._draft(role, scope, True, clocks).add_samples(piece, slack)

    def _draft(
        self,
        role: Role,
        scope: str,
        narrowed: bool,
        clocks: tuple[int, ...] = (),
        part: Part | None = None,
    ) -> _Draft:
        key = Key(
            region=self._region,
            role=role,
            footing=self._footing,
            scope=scope,
            narrowed=narrowed,
            pair=part.pair if part else None,
            entrances=tuple(sorted(part.entrances)) if part else (),
            exits=tuple(sorted(part.exits)) if part else (),
            clocks=clocks,
        )
        return self._drafts[key]

    def finish(self, start_ns: int, opening: bool) -> Iterator[tuple[Key, Raw]]:
        for key, draft in self._drafts.items():
            yield key, raw(draft.account(start_ns // SECOND, key.narrowed, opening))


def _pieces(
    scopes: Mapping[str, SlaTerm | None], part: Part
) -> Iterator[tuple[str, SlaTerm | None, Slice]]:
    for scope, term in scopes.items():
        view = View.mergeable(Prefixes.of(term) if term else None)
        if piece := part.slices.get(view, {}).get((-FOREVER, FOREVER)):
            yield scope, term, piece
