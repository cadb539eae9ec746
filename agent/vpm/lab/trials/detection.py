"""How often each liar is caught, and the most that it gains when it is not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean
from zlib import crc32

import numpy as np

from vpm.lab.liars import LIARS, Conduct, Layout, Liar, Scene, Setting, catalogue
from vpm.verify import verify
from vpm.verify.findings import Findings, Segment

# Sampling is repeated exactly, so only rounding should part a useless cheat from honesty.
NO_GAIN_MS = 0.01


@dataclass
class Row:
    """One liar at one size."""

    liar: Liar
    size: float
    runs: int = 0
    # Runs with an inconsistency where it belongs, and others in which X's figures were not
    # verified or its accomplice was left with the loss.
    named: int = 0
    foiled: int = 0
    # Runs with an inconsistency anywhere else.
    misplaced: int = 0
    # The most by which a run that passed as verified read better than the same traffic told truly.
    gain_ms: float = 0.0
    gain_loss: float = 0.0

    @property
    def caught(self) -> int:
        return self.named + self.foiled

    def misses(self) -> Iterator[str]:
        liar = self.liar
        who = f"{liar.name} ({liar.label(self.size)})"
        if self.misplaced:
            yield f"{who}: the wrong segment was named in {self.misplaced} runs"
        caught = self.named if liar.kind else self.caught
        wanted = liar is catalogue.COLLUDES or self.size >= (liar.caught_from or np.inf)
        if wanted and caught < liar.caught_share * self.runs:
            yield f"{who}: caught in only {caught} of {self.runs} runs"
        if liar is catalogue.PULLS_UNDER_WINDOW and self.gain_ms > NO_GAIN_MS:
            yield f"{who}: gained {self.gain_ms:.3g} ms"

    def add(self, findings: Findings, honest: Segment) -> None:
        own = segment_of(findings, catalogue.X)
        places = {(each.from_hop, each.to_hop) for each in findings.inconsistencies}
        self.runs += 1
        self.misplaced += bool(places - set(self.liar.blamed))
        if places & set(self.liar.blamed):
            self.named += not own.verified or catalogue.NEXT_LINK in places
        elif not own.verified:
            self.foiled += 1
        elif self.liar is catalogue.COLLUDES:
            self.foiled += segment_of(findings, (6, 7)).lost == honest.lost - own.lost
        else:
            self.gain_ms = max(self.gain_ms, mean_delay_ms(honest) - mean_delay_ms(own))
            self.gain_loss = max(self.gain_loss, 1 - own.lost / max(1, honest.lost))


def segment_of(findings: Findings, ends: tuple[int, int]) -> Segment:
    return next(each for each in findings.segments if (each.from_hop, each.to_hop) == ends)


def mean_delay_ms(segment: Segment) -> float:
    """The mean of the estimates at 5%, 10% and so on to 95%."""
    steps = [each for share, each in segment.distribution if round(share * 20, 6).is_integer()]
    return fmean([each.estimate or 0 for each in steps] or [0])


def scene_for(seed: int, setting: Setting, run: int, layout: Layout = Layout.FORMAT_1) -> Scene:
    rng = np.random.default_rng([seed, crc32(repr(setting).encode()), run])
    return Scene(rng, setting, layout)


def conduct_for(seed: int, liar: Liar, size: float, run: int, scene: Scene) -> Conduct:
    rng = np.random.default_rng([seed, crc32(f"{liar.name} {size}".encode()), run])
    return liar.lie(rng, scene.domain, size)


def plan(runs: int, erasures: int, every_size: bool) -> list[tuple[Row, int]]:
    """Each row with its number of runs. Erasing a bad period by dropping markers has its own."""
    return [
        (Row(liar, size), erasures if liar is catalogue.DROPS_MARKERS and largest else runs)
        for liar in LIARS
        for size in liar.sizes
        if (largest := size == liar.sizes[-1]) or every_size
    ]


def fill(seed: int, planned: list[tuple[Row, int]], step: Callable[[], None]) -> list[str]:
    """Fills the rows in. Gives the faults found while the same traffic was reported truly."""
    faults = []
    for setting in dict.fromkeys(row.liar.setting for row, _ in planned):
        rows = [(row, runs) for row, runs in planned if row.liar.setting == setting]
        for run in range(max(runs for _, runs in rows)):
            scene = scene_for(seed, setting, run)
            truthful = verify(scene.receipts(Conduct()))
            honest = segment_of(truthful, catalogue.X)
            faults += [
                f"accused though honest: {each.message}" for each in truthful.inconsistencies
            ]
            if not honest.verified and setting.markers == "window":
                faults.append(f"not verified though honest: {' '.join(honest.notes)}")
            for row in (row for row, runs in rows if run < runs):
                conduct = conduct_for(seed, row.liar, row.size, run, scene)
                row.add(verify(scene.receipts(conduct)), honest)
                step()
    return faults
