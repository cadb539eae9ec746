"""What a benchmark finds. Field names are the keys of `vpm bench --json`."""

from collections.abc import Iterable
from statistics import median
from typing import Literal

from msgspec import Struct, structs

from vpm.lab.bench.paths import Tally


class Target(Struct, frozen=True):
    bound: Literal["at most", "at least"]
    reach: float
    aim: float | None = None

    def standing(self, value: float) -> Literal["aim", "reach", "missed"]:
        sign = 1 if self.bound == "at least" else -1
        if self.aim is not None and sign * value >= sign * self.aim:
            return "aim"
        return "reach" if sign * value >= sign * self.reach else "missed"


class Figure(Struct, frozen=True):
    """The median of some runs, with the lowest and the highest."""

    name: str
    unit: str
    median: float
    low: float
    high: float
    runs: int
    target: Target | None
    standing: Literal["aim", "reach", "missed"] | None


class Check(Struct, frozen=True):
    """Something that must hold on any machine, however slow."""

    name: str
    passed: bool
    detail: str


class Section(Struct):
    name: str
    figures: list[Figure] = []
    checks: list[Check] = []
    notes: list[str] = []

    def add(
        self, name: str, unit: str, runs: Iterable[float], target: Target | None = None
    ) -> None:
        values = [float(value) for value in runs]
        middle = median(values)
        standing = target.standing(middle) if target else None
        spread = (min(values), max(values), len(values))
        self.figures.append(Figure(name, unit, middle, *spread, target, standing))

    def drop_standings(self) -> None:
        self.figures = [structs.replace(figure, standing=None) for figure in self.figures]

    def check(self, name: str, passed: bool, detail: str) -> None:
        self.checks.append(Check(name, bool(passed), detail))

    def check_counts(self, name: str, counted: Tally, sent: Tally) -> None:
        if counted == sent and sent.total:
            self.check(name, True, f"{sent}, each path's count exact")
        else:
            self.check(name, False, f"{sent} were sent, and VPM's counts differ: {counted}")


class Results(Struct):
    version: str
    machine: str
    table: str
    quick: bool
    sections: list[Section]

    @property
    def passed(self) -> bool:
        return all(check.passed for section in self.sections for check in section.checks)
