"""Findings for other programs: JSON, and flat tables as CSV or Parquet."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import msgspec

from vpm.protocol.errors import InputError
from vpm.report import text
from vpm.report.reading import Reading
from vpm.report.sheets import BY_NEIGHBOURS
from vpm.text import printable
from vpm.verify.findings import Figures, Findings, Measured, Segment

Columns = dict[str, type]

PLACE: Columns = {"from": int, "to": int, "kind": str, "domain": str, "standing": str}
PERIOD: Columns = {"start_ns": int, "end_ns": int}
PATH: Columns = {"src": str, "dst": str}
COUNTS = ("packets", "lost", "unverifiable_packets", "loss_intervals", "samples")
FIGURES: Columns = dict.fromkeys(COUNTS, int) | {
    f"delay_{name}{bound}_ms": float
    for name in ("p50", "p90", "p99")
    for bound in ("", "_low", "_high")
}
SLA: Columns = dict.fromkeys(("domain", "term", "period", "state"), str) | {
    "confidence": float,
    "coverage": float,
    "message": str,
    "definition": str,
    **dict.fromkeys(("estimate", "low", "high", "budget_left"), float),
}
# 1 where a path's figures are only of the periods in which a ledger kept it, and otherwise 0.
OF_PATH: Columns = {"partial": int}
# A list of HOPs is their numbers, with spaces between.
WHOLE: Columns = dict.fromkeys(("hops", "kind", "domain", "standing"), str)
OF_SEGMENT: Columns = dict.fromkeys(("shared_packets", "shared_lost"), int)
OF_TOTAL: Columns = dict.fromkeys(("verified_packets", "own_packets", "excused_packets"), int)
OF_MEASURED: Columns = dict.fromkeys(
    ("delay_mean_ms", "delay_mean_low_ms", "delay_mean_high_ms", "clock_error_ms"), float
) | {"dark_packets": int}
HOP: Columns = {"hop": int, "name": str, "domain": str, "observed": float, "clock_error_ms": float}


@dataclass(frozen=True)
class FlatTable:
    name: str
    columns: Columns
    rows: list[tuple[Any, ...]]


def to_json(findings: Findings) -> str:
    """ASCII only, so that a peer's name cannot drive the terminal that it is printed on."""
    return json.dumps(msgspec.json.decode(msgspec.json.encode(findings))).replace("\x7f", r"\u007f")


def _figures(figures: Figures) -> Iterator[int | float | None]:
    yield from (getattr(figures, name) for name in COUNTS)
    for share in text.QUANTILES:
        yield from msgspec.structs.astuple(text.delay(figures, share))


def _fields(item: object, columns: Columns) -> tuple[Any, ...]:
    return tuple(getattr(item, name) for name in columns)


def _whole(measured: Measured, columns: Columns) -> tuple[Any, ...]:
    timing = *msgspec.structs.astuple(measured.mean_delay_ms), measured.clock_error_ms
    return (*_figures(measured), *_fields(measured, columns), *timing, measured.dark_packets)


def _paths(where: tuple[Any, ...], measured: Measured) -> Iterator[tuple[Any, ...]]:
    for each in measured.paths:
        yield *where, each.path.src, each.path.dst, *_figures(each), int(each.partial)


def _intervals(where: tuple[Any, ...], measured: Measured) -> Iterator[tuple[Any, ...]]:
    return ((*where, *_fields(each, PERIOD), *_figures(each)) for each in measured.intervals)


def _listed(hops: list[int]) -> str:
    return " ".join(map(str, hops))


def _of_totals(reading: Reading) -> list[FlatTable]:
    """Apart from the segments' tables, so that no sum over a column counts a packet twice."""
    period = _fields(reading.findings, PERIOD)
    totals, paths, intervals, shared = (list[tuple[Any, ...]]() for _ in range(4))
    for total in reading.totals:
        where = _listed(total.hops), total.kind, total.domain, reading.standing(total)
        totals.append((*where, *period, *_whole(total, OF_TOTAL)))
        if total.confirmed:
            row = (where[0], "confirmed", total.domain, BY_NEIGHBOURS, *period)
            totals.append((*row, *_figures(total.confirmed), *[None] * len(OF_TOTAL | OF_MEASURED)))
        paths += _paths(where, total)
        intervals += _intervals(where, total)
        shared += [
            (*where, _listed(each.from_hops), _listed(each.to_hops), each.packets, each.lost)
            for each in total.shared
        ]
    return [
        FlatTable("totals", WHOLE | PERIOD | FIGURES | OF_TOTAL | OF_MEASURED, totals),
        FlatTable("total_paths", WHOLE | PATH | FIGURES | OF_PATH, paths),
        FlatTable("total_intervals", WHOLE | PERIOD | FIGURES, intervals),
        FlatTable("shared", WHOLE | {"from": str, "to": str, "packets": int, "lost": int}, shared),
    ]


def flat_tables(findings: Findings) -> list[FlatTable]:
    reading = Reading(findings)
    period = (findings.start_ns, findings.end_ns)

    def place(segment: Segment) -> tuple[Any, ...]:
        hops = (segment.from_hop, segment.to_hop)
        return (*hops, segment.kind, segment.domain, reading.standing(segment))

    segments, paths, intervals = (list[tuple[Any, ...]]() for _ in range(3))
    for segment in findings.segments:
        where = place(segment)
        segments.append((*where, *period, *_whole(segment, OF_SEGMENT)))
        if confirmed := segment.confirmed:
            hops = (confirmed.from_hop, confirmed.to_hop)
            row = (*hops, "confirmed", segment.domain, BY_NEIGHBOURS, *period)
            segments.append((*row, *_figures(confirmed), *[None] * len(OF_SEGMENT | OF_MEASURED)))
        paths += _paths(where, segment)
        intervals += _intervals(where, segment)
    inconsistencies = [
        (
            *(each.from_hop, each.to_hop, each.kind),
            *((each.path.src, each.path.dst) if each.path else (None, None)),
            *(each.start_ns, each.end_ns, each.message, each.likely_cause),
            *(json.dumps(each.evidence), json.dumps(each.batches)),
            _listed(each.hops or [each.from_hop, each.to_hop]),
        )
        for each in findings.inconsistencies
    ]
    words: Columns = dict.fromkeys(("message", "likely_cause", "evidence", "batches", "hops"), str)
    return [
        FlatTable("segments", PLACE | PERIOD | FIGURES | OF_SEGMENT | OF_MEASURED, segments),
        FlatTable("paths", PLACE | PATH | FIGURES | OF_PATH, paths),
        FlatTable("intervals", PLACE | PERIOD | FIGURES, intervals),
        FlatTable(
            "inconsistencies",
            {"from": int, "to": int, "kind": str} | PATH | PERIOD | words,
            inconsistencies,
        ),
        FlatTable("sla", SLA, [_fields(each, SLA) for each in findings.sla]),
        *_of_totals(reading),
        FlatTable("hops", HOP, [_fields(each, HOP) for each in findings.hops]),
    ]


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    words = printable(value)
    return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words


def write_csv(findings: Findings, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for table in flat_tables(findings):
        with (folder / f"{table.name}.csv").open("w", encoding="utf-8", newline="") as file:
            # Quoted throughout, so that a spreadsheet that splits at semicolons splits no name.
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(table.columns)
            writer.writerows(map(_inert, row) for row in table.rows)


def load_arrow() -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            "Parquet needs pyarrow; install VPM with its parquet extra, or use --csv"
        ) from error
    arrow: ModuleType = pyarrow
    return arrow


def write_parquet(findings: Findings, folder: Path) -> None:
    arrow = load_arrow()
    types = {int: arrow.int64(), float: arrow.float64(), str: arrow.string()}
    folder.mkdir(parents=True, exist_ok=True)
    for table in flat_tables(findings):
        columns = {
            name: arrow.array([row[index] for row in table.rows], types[kind])
            for index, (name, kind) in enumerate(table.columns.items())
        }
        with (folder / f"{table.name}.parquet").open("wb") as file:
            arrow.parquet.write_table(arrow.table(columns), file)
