"""An experiment's results: one row for each measurement."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import isnan, nan
from pathlib import Path
from statistics import fmean
from typing import Any

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """What could not be measured is NaN here, and empty in the file."""

    rows: list[Row] = field(default_factory=list)

    def add(self, rows: Iterable[Row]) -> None:
        self.rows.extend(rows)

    def where(self, **wanted: Any) -> "Table":
        return Table([row for row in self.rows if wanted.items() <= row.items()])

    def column(self, name: str) -> list[Any]:
        return [row[name] for row in self.rows]

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.column(name)))

    def mean(self, name: str) -> float:
        """NaN if any row is, so that leaving out the hard cases never flatters a figure."""
        return fmean(self.column(name)) if self.rows else nan

    def total(self, name: str) -> float:
        return float(sum(self.column(name)))

    def ratio(self, above: str, below: str) -> float:
        return self.total(above) / self.total(below) if self.total(below) else nan

    def write(self, path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self.rows[0])
            writer.writerows(map(_cell, row.values()) for row in self.rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if isnan(value) else f"{value:.6g}"
    return int(value) if isinstance(value, bool) else value
