"""Judges an SLA term on a ledger, by rebuilding the dossier that the receipts would have given."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite

import numpy as np

from vpm.ledger import columns, repeats
from vpm.ledger.calm import Calm
from vpm.ledger.database import Row
from vpm.ledger.merging import widest
from vpm.ledger.pages import Account, Case, Footing, Key, Role, decoded
from vpm.ledger.scopes import EVERYTHING, needs_pairs, scope_of
from vpm.ledger.selection import Pages, Selection, moment, sentences
from vpm.protocol.records import Array
from vpm.verify.contracts.calendar import WHOLE
from vpm.verify.contracts.record import Part, Record
from vpm.verify.contracts.scope import Fit, hops_fit
from vpm.verify.contracts.slices import (
    LOST,
    MAYBE,
    MAYBE_LOST,
    PACKETS,
    UNVERIFIABLE,
    Slice,
    Slices,
    View,
    add_counts,
)
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.delay.quantiles import WEIGHT
from vpm.verify.findings import SlaResult
from vpm.verify.spans import FOREVER, SECOND
from vpm.verify.verdicts.dossier import BY_NEIGHBOURS, Dossier, result_of
from vpm.verify.verdicts.sla import Measurement

_NOT_KEPT = (
    "the ledger did not keep all of this term's traffic apart, as it does from when the term is "
    "given to the --sla of what writes it"
)


@dataclass
class _Gathered:
    """One key's accounts, of many rows."""

    # As `stretches` gives them, with a Fit for a last column.
    loose: list[list[int]] = field(default_factory=list)
    # Each with its calendar period, if all of it counts in one.
    dated: list[tuple[Array, tuple[int, int] | None]] = field(default_factory=list)
    # By calendar period, with whether they surely belong in it.
    timed: defaultdict[tuple[tuple[int, int], bool], list[Account]] = field(
        default_factory=lambda: defaultdict(list)
    )
    slacks: list[tuple[float, float, float, float]] = field(default_factory=list)


class Judging:
    def __init__(
        self, pages: Pages, term: SlaTerm, period: tuple[int, int], as_domain: str | None
    ) -> None:
        self._term, self._period, self._region = term, period, f"domain {term.domain}"
        self._trusted, self._not_kept, self._unclocked = as_domain == term.domain, False, False
        # Counts keep their own times, and samples only their row's.
        timed = term.within_ms is not None or bool(scope_of(term, by_hops=True))
        rows = pages.database.cover(*period, too_wide=lambda row: timed and self._is_divided(row))
        self._selection = Selection(pages, rows)
        self._gathered: defaultdict[Key, _Gathered] = defaultdict(_Gathered)

    def _is_divided(self, row: Row) -> bool:
        return self._term.calendar.divides(row.start_ns, row.end_ns)

    def results(self) -> Iterator[tuple[tuple[int, int], SlaResult]]:
        """For each calendar period with traffic."""
        term, case = self._term, self._selection.head.cases.get(self._region)
        dossier = self._dossier(case) if case else None
        periods = dossier.periods(term) if dossier else []
        periods = [
            each for each in periods if each[0] < self._period[1] and each[1] > self._period[0]
        ]
        if not (dossier and periods):
            why = (
                "no packets could be compared"
                if case
                else f"the ledger has nothing of {term.domain}"
            )
            found = Measurement("undecided", why, definition=term.definition(term.interval_s or 10))
            yield (-FOREVER, FOREVER), result_of(term, WHOLE, found)
        for period in periods:
            assert dossier is not None
            found = self._qualified(dossier.weigh(term, period), period, dossier)
            yield period, result_of(term, term.calendar.label(period), found)

    def _qualified(
        self, found: Measurement, period: tuple[int, int], dossier: Dossier
    ) -> Measurement:
        words, (start_ns, end_ns) = [found.why], self._period
        witnessed = dossier.verified or found.why.startswith(BY_NEIGHBOURS)
        if found.state == "met" and dossier.trusted and not witnessed:
            words.append(f"on {self._term.domain}'s own word")
        if found.state == "undecided" and self._not_kept:
            words.append(_NOT_KEPT)
        if found.state == "undecided" and self._unclocked:
            words.append("in some periods nothing bounded the clocks' error; synchronise them")
        if self._term.period != "all":
            ends = ("from", start_ns, period[0] < start_ns), ("until", end_ns, end_ns < period[1])
            if cut := [f"{word} {moment(time_ns)}" for word, time_ns, inside in ends if inside]:
                words.append(f"only {' '.join(cut)}")
        return replace(found, why="; ".join(words))

    def _gather(self, row: Row) -> None:
        """Takes the accounts that are nearest to the term's traffic."""
        term, pages = self._term, self._selection.pages
        if (case := pages.of(row).cases.get(self._region)) is None:
            return
        scope, fit = scope_of(term, by_hops=True), Fit.YES
        if not (narrowed := not needs_pairs(term) and scope in case.scopes[True]):
            if (scope := scope_of(term, by_hops=False)) not in case.scopes[False]:
                scope, fit = EVERYTHING, Fit.MAYBE
            self._not_kept |= fit != Fit.YES or term.kind == "availability"
        divided, calendar = self._is_divided(row), term.calendar
        self._not_kept |= divided and (not narrowed or term.within_ms is not None)
        periods = list(calendar.within(row.start_ns, row.end_ns))
        start_s, end_s = row.start_ns // SECOND, row.end_ns // SECOND
        for key, kept in pages.of(row, pairs=not narrowed).accounts:
            if key.region != self._region or key.scope != scope or key.role == Role.ASIDE:
                continue
            account, gathered = decoded(kept, Account), self._gathered[key]
            # Samples with no bound on their clocks say no more than none, and would void a mean.
            clocked = all(map(isfinite, account.slack_ms[:2]))
            gathered.slacks.append(account.slack_ms if clocked else (0.0, 0.0, 0.0, 0.0))
            self._unclocked |= not clocked and term.within_ms is not None
            if account.dated and (divided or term.kind == "availability" or any(account.early)):
                since_ns = min(row.start_ns, account.since_s * SECOND)
                whole = (
                    periods
                    and since_ns >= self._period[0]
                    and not calendar.divides(since_ns, row.end_ns)
                )
                gathered.dated.append(
                    (columns.dated_of(account.dated), periods[0] if whole else None)
                )
            else:
                for since_s, counts in (start_s, account.counts), (account.since_s, account.early):
                    gathered.loose += [[since_s, end_s, *counts, fit]] * any(counts)
            for period in periods if term.within_ms is not None else ():
                gathered.timed[period, fit == Fit.YES and clocked and not divided].append(account)

    def _slices(self, gathered: _Gathered, view: View, calm: Calm | None) -> Slices:
        slices: defaultdict[tuple[int, int], Slice] = defaultdict(view.new_slice)
        loose = np.array(gathered.loose, "i8").reshape(-1, 9)
        dated = [
            calm.take(rows, slices[period]) if calm and period else rows
            for rows, period in gathered.dated
        ]
        for rows in loose, *dated:
            starts, ends = rows[:, 0] * SECOND, rows[:, 1] * SECOND - 1
            fit = loose[:, 8] if rows is loose else Fit.YES
            fits = np.where(starts < self._period[0], Fit.MAYBE, fit)
            add_counts(slices, view, starts, ends, rows[:, 2:8], fits, ticked=True)
        for (period, sure), accounts in gathered.timed.items():
            piece, bins = (
                slices[period],
                columns.compressed_samples(each.samples for each in accounts),
            )
            if sure and len(bins[0]):
                piece.delays.add(*bins)
            piece.untimed += sum(each.untimed for each in accounts)
            piece.untimed += 0 if sure else float(bins[2][:, WEIGHT].sum())
            piece.markerless += sum(each.markerless for each in accounts)
            piece.unproven += sum(each.unproven for each in accounts)
        return {view: dict(slices)}

    def _calm(self, view: View) -> Calm | None:
        """Only where every count has its own time."""
        if any(each.loose for each in self._gathered.values()):
            return None
        dated = (
            _spoiled(rows, 2)
            if key.footing == Footing.DISCREDITED or key.role == Role.STAND_IN
            else rows
            for key, each in self._gathered.items()
            for rows, _ in each.dated
        )
        return Calm(dated, view.interval_s, self._term.down_loss)

    def _dossier(self, case: Case) -> Dossier:
        for row in self._selection.rows:
            self._gather(row)
        view = View.of(self._term, case.tick_ns)
        calm = self._calm(view) if view.interval_s else None
        faces = {hop: frozenset(names) for hop, names in case.faces.items()}
        # Each with its first slack and with its second.
        parts: dict[Key, list[Part]] = {}
        for key, gathered in self._gathered.items():
            ends = frozenset(key.entrances), frozenset(key.exits)
            if key.narrowed or hops_fit(self._term, *ends, faces):
                slices, slack = self._slices(gathered, view, calm), widest(gathered.slacks)
                parts[key] = [
                    Part(key.pair, *ends, slices, each, key.narrowed)
                    for each in (slack[:2], slack[2:])
                ]

        def of(
            role: Role, second: bool = False, on: Sequence[Footing] = tuple(Footing)
        ) -> list[Part]:
            return [
                each[second]
                for key, each in parts.items()
                if key.role == role and key.footing in on
            ]

        def record(seen: int, found: list[Part]) -> Record:
            database, hops = self._selection.pages.database, None if seen else faces
            blind = repeats.unseen(database, case.seen[seen], self._period, hops)
            return Record(found, blind, self._period, case.tick_ns, faces)

        own, unchecked = record(0, of(Role.OWN)), (Footing.DISCREDITED, Footing.CREDIBLE)
        trusted = own
        if discredited := of(Role.OWN, on=unchecked[:1]):
            credible = of(Role.OWN, on=(Footing.CREDIBLE, Footing.CHECKED))
            trusted = record(0, [*credible, *map(_unverifiable, discredited)])
        unwitnessed = [*map(_unverifiable, of(Role.STAND_IN))]
        theirs, with_links = (
            record(1, [*of(Role.THEIRS, second), *unwitnessed]) if case.seen[1] else None
            for second in (False, True)
        )
        # A period that its links did not check has only the neighbours' word.
        checked = [
            *of(Role.OWN, True, [Footing.CHECKED]),
            *of(Role.UNCHECKED),
            *of(Role.THEIRS, on=unchecked),
            *map(_unverifiable, of(Role.STAND_IN, on=unchecked)),
        ]
        return Dossier(
            own=own,
            trusted=trusted if self._trusted or case.trusted else None,
            theirs=theirs,
            theirs_with_links=with_links,
            unwitnessed=frozenset(),
            verified=case.verified_periods == case.periods,
            checked=record(2, checked),
            checks_loss=case.checks_loss,
            checks_delay=case.checks_delay,
            contested=case.contested,
            why=next(iter(sentences(case.why, case.periods)), ""),
            faults=sentences(case.faults, case.periods),
        )


def _spoiled(table: Array, first: int = 0) -> Array:
    """With the counts, which begin at this column, all unverifiable."""
    found = table.copy()
    counts = found[..., first:]
    counts[..., UNVERIFIABLE] += counts[..., PACKETS] + counts[..., MAYBE]
    counts[..., [PACKETS, LOST, MAYBE, MAYBE_LOST]] = 0
    return found


def _unverifiable(part: Part) -> Part:
    slices: Slices = {view: {} for view in part.slices}
    for view, periods in part.slices.items():
        for period, piece in periods.items():
            slices[view][period] = kept = Slice(_spoiled(piece.counts))
            numbers, changes = piece.steps.table()
            kept.steps.add(numbers, _spoiled(changes))
    return replace(part, slices=slices)
