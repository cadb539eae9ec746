"""Reads a ledger, with read-only rights and while it is being written."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from msgspec.structs import replace

from vpm.ledger import evidence, repeats, running
from vpm.ledger.database import DAY_S, FILE_NAME, WIDTHS_S, Database, file_of
from vpm.ledger.figures import Figuring
from vpm.ledger.merging import MAX_PATHS, grouped
from vpm.ledger.pages import Dispute, Page, Place, Running
from vpm.ledger.selection import Pages, Selection, moment, sentences
from vpm.ledger.terms import Judging
from vpm.protocol.errors import InputError
from vpm.store.database import connect_read_only
from vpm.verify.contracts.term import SlaTerm
from vpm.verify.findings import Findings, HopSummary, Kind, SlaResult
from vpm.verify.spans import FOREVER, SECOND, Spans
from vpm.verify.verdicts.outcome import MAX_LISTED

MAX_COLUMNS = 180
# Which segments get their intervals, paths, distribution and mean. Totals do, but for "nothing".
Detail = tuple[int, int] | Literal["all", "nothing"] | None


@dataclass(frozen=True)
class Budget:
    """A term in its calendar period so far."""

    result: SlaResult
    start_ns: int
    end_ns: int

    @property
    def left(self) -> float | None:
        return self.result.budget_left


class LedgerReader:
    def __init__(self, path: Path) -> None:
        try:
            (file := file_of(path)).stat()
            self.database = Database(file, connect_read_only(file))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"there is no ledger at {path}; name the {FILE_NAME} that vpm-agent or vpm collect "
                "writes, or its folder"
            ) from None
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot read the ledger {path}: {cause}; check its rights") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def span(self) -> tuple[int, int] | None:
        """Without what a clock that was far ahead wrote, once a period has come after that."""
        with self.database.transaction():
            span, latest_ns = self.database.span(), self.database.fact("latest_ns", int)
        if span and latest_ns and span[1] > latest_ns + DAY_S * SECOND:
            return span[0], latest_ns
        return span

    def _select(self, start_ns: int | None, end_ns: int | None) -> tuple[Selection, int, int]:
        """The times come back cut to the ledger's, and widened to its rows."""
        span = self.span() or (0, 0)
        if start_ns is not None and start_ns >= span[1]:
            span = self.database.span() or span
        start = max(span[0], -FOREVER if start_ns is None else start_ns)
        end = max(start, min(span[1], FOREVER if end_ns is None else end_ns))
        rows = self.database.cover(start, end) if start < end else []
        if rows:
            start, end = min(start, rows[0].start_ns), max(end, rows[-1].end_ns)
        return Selection(Pages(self.database), rows), start, end

    def domains(self) -> list[str]:
        with self.database.transaction():
            hops = self._select(None, None)[0].head.hops.values()
        return sorted({hop.domain for hop in hops if hop.domain})

    def _column_s(self, start_ns: int, end_ns: int) -> int:
        seconds = (end_ns - start_ns) // SECOND
        width_s = next((w for w in WIDTHS_S[1:] if seconds <= w * MAX_COLUMNS), WIDTHS_S[-1])
        periods = self.database.rows(0, start_ns, end_ns, MAX_COLUMNS + 1)
        return 0 if width_s == WIDTHS_S[1] and len(periods) <= MAX_COLUMNS else width_s

    def findings(
        self,
        start_ns: int | None = None,
        end_ns: int | None = None,
        *,
        sla: Sequence[SlaTerm] = (),
        as_domain: str | None = None,
        max_paths: int = MAX_PATHS,
        detail: Detail = "all",
        other_pairs: bool = True,
    ) -> Findings:
        """Without `other_pairs`, the segments that get no detail are left out."""

        def detailed(place: Place) -> bool:
            return detail == "all" or (detail != "nothing" and place.pair in (None, detail))

        with self.database.transaction():
            whole, start, end = self._select(start_ns, end_ns)
            width_s, head = self._column_s(start, end), whole.head
            timeline = self.database.cover(start, end, width_s) if whole.rows else []
            segments, totals = Figuring(whole, timeline, width_s, detailed, max_paths).measured(
                other_pairs
            )
            results = [
                result
                for term in sla
                for _, result in Judging(whole.pages, term, (start, end), as_domain).results()
            ]
            receipts_ns = self.database.fact("receipts_from_ns", int)
            repeated = repeats.read(self.database)
        gone = receipts_ns is not None and start < min(receipts_ns, end)
        receipts_ns = receipts_ns if gone else None
        kinds = grouped(((e.from_hop, e.to_hop, e.kind), e.first) for e in head.disputes.values())
        return Findings(
            start_ns=start,
            end_ns=end,
            hops=_hops(head, end - start),
            segments=segments,
            inconsistencies=[each for found in kinds.values() for each in found[:MAX_LISTED]],
            inconsistency_count=head.inconsistency_count,
            sla=results,
            warnings=[
                *_warnings(head, (start, end), (start_ns, end_ns), receipts_ns),
                *_repeat_warnings(repeated, (start, end)),
                *sentences(head.warnings, head.periods),
            ],
            domains=[each for each in totals if each.kind == Kind.DOMAIN],
            links=[each for each in totals if each.kind == Kind.LINK],
            from_ledger=True,
            receipts_from_ns=receipts_ns,
        )

    def budgets(self, sla: Sequence[SlaTerm], as_domain: str | None, now_ns: int) -> list[Budget]:
        """A term with no calendar period is held to all that the ledger has."""
        found = []
        with self.database.transaction():
            pages, span = Pages(self.database), self.span() or (now_ns, now_ns)
            for term in sla:
                period = term.calendar.bounds(now_ns)
                start = max(period[0], span[0])
                read = start, max(start, min(period[1], span[1], now_ns))
                [(_, result), *_] = Judging(pages, term, read, as_domain).results()
                result = replace(result, period=term.calendar.label(period))
                found.append(Budget(result, *(read if term.period == "all" else period)))
        return found

    def totals(self) -> list[Running]:
        with self.database.transaction():
            return list(running.read(self.database).values())

    def disputes(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Dispute]:
        with self.database.transaction():
            found = self._select(start_ns, end_ns)[0].head.disputes.values()
            return [replace(e, has_evidence=evidence.has(self.database, e.id)) for e in found]

    def evidence(self, dispute: str) -> bytes | None:
        with self.database.transaction():
            found: bytes | None = self.database.value(
                "SELECT CAST(content AS BLOB) FROM evidence WHERE dispute = ?", dispute
            )
        return found


def _hops(head: Page, length_ns: int) -> list[HopSummary]:
    return [
        HopSummary(
            hop=number,
            domain=hop.domain,
            source=hop.source,
            batches=0,
            observed=hop.observed_ns / max(1, length_ns),
            gaps=hop.gaps,
            name=hop.name,
            tick_ns=hop.tick_ns,
            clock_error_ms=hop.clock_error_ms,
            clock_synchronised=hop.clock_synchronised,
        )
        for number, hop in head.hops.items()
    ]


def _warnings(
    head: Page,
    read: tuple[int, int],
    asked: tuple[int | None, int | None],
    receipts_ns: int | None,
) -> list[str]:
    if not head.periods:
        return ["the ledger holds nothing of that time"]
    found = []
    if receipts_ns is not None:
        found.append(
            f"the receipts from before {moment(receipts_ns)} are gone, so nobody else can check "
            "the figures of that time; the ledger keeps the evidence of disputes"
        )
    if holes := Spans.of(head.covered).holes(*read):
        start, end = max(holes, key=lambda each: each[1] - each[0])
        others = f", and at {len(holes) - 1:,} shorter times" if len(holes) > 1 else ""
        found.append(f"nothing was recorded from {moment(start)} until {moment(end)}{others}")
    start, end = read[0] if asked[0] is None else asked[0], asked[1] or read[1]
    if max(start - read[0], read[1] - end) >= max(
        [60 * SECOND, *(h.tick_ns for h in head.hops.values())]
    ):
        found.append(
            "the ledger keeps that time only in wider rows, so the figures are from "
            f"{moment(read[0])} until {moment(read[1])}"
        )
    return found


def _repeat_warnings(repeated: dict[int, repeats.Stretches], read: tuple[int, int]) -> list[str]:
    return [
        f"HOP {hop_id}: its clock went back, and the ledger lacks packets from {moment(own[0][0])} "
        f"until {moment(own[-1][1])}; vpm verify on the stores has them"
        for hop_id, stretches in repeated.items()
        if (own := Spans.of(stretches).periods(*read))
    ]
