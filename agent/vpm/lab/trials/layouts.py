"""Every liar in format 2: in a line, in a mesh, and with its path split over two exits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from vpm.lab.liars import Conduct, Layout, Liar, Scene, catalogue, crowd, ticks
from vpm.lab.liars.claims import INVENTED_HOP
from vpm.lab.trials.detection import NO_GAIN_MS, conduct_for, mean_delay_ms, scene_for, segment_of
from vpm.lab.trials.logged import total_of
from vpm.verify import verify
from vpm.verify.findings import Findings

LAYOUTS = Layout.LINE, Layout.MESH, Layout.SPLIT
_OWN_HOPS = {*crowd.X_HOPS, INVENTED_HOP}
_BY_CHANCE = "markers", "samples"


@dataclass
class Cell:
    """One liar in one layout, at the least size at which it must be caught."""

    liar: Liar
    layout: Layout
    runs: int = 0
    named: int = 0
    foiled: int = 0
    misplaced: int = 0

    def misses(self) -> Iterator[str]:
        liar = self.liar
        who = f"{liar.name} ({liar.label(size_of(liar))}, {self.layout})"
        if self.misplaced:
            yield f"{who}: the wrong segment was named in {self.misplaced} runs"
        # On a split path no pair can be shown to have seen a marker or a sample that it hides.
        provable = liar.kind and not (self.layout is Layout.SPLIT and liar.kind in _BY_CHANCE)
        caught = self.named + (0 if provable else self.foiled)
        if caught < liar.caught_share * self.runs:
            yield f"{who}: caught in only {caught} of {self.runs} runs"

    def add(self, findings: Findings, truthful: Findings) -> None:
        places = {_place(each.from_hop, each.to_hop) for each in findings.inconsistencies}
        self.runs += 1
        self.misplaced += bool(places - set(self.liar.blamed))
        if places & set(self.liar.blamed):
            self.named += not _passes(findings) or catalogue.NEXT_LINK in places
        else:
            self.foiled += not _passes(findings) or _in_vain(self.liar, findings, truthful)


def size_of(liar: Liar) -> float:
    return liar.caught_from or liar.sizes[-1]


def _place(from_hop: int, to_hop: int) -> tuple[int, int]:
    return catalogue.X if {from_hop, to_hop} <= _OWN_HOPS else (from_hop, to_hop)


def _passes(findings: Findings) -> bool:
    """Whether X's total, or the pair that it lies about, is shown as verified."""
    pair = (each for each in findings.segments if (each.from_hop, each.to_hop) == catalogue.X)
    return any(each.verified for each in (total_of(findings), *pair))


def _lost_before_tick(findings: Findings) -> int:
    return sum(each.lost for each in total_of(findings).intervals if each.start_ns < ticks.TICK_NS)


def _in_vain(liar: Liar, findings: Findings, truthful: Findings) -> bool:
    """Whether a lie that passed left the liar, or its accomplice, with what it meant to hide."""
    hidden = total_of(truthful).lost - total_of(findings).lost
    if liar is catalogue.COLLUDES:
        return total_of(findings, "N").lost == hidden
    if liar is catalogue.PULLS_UNDER_WINDOW:
        told, true = (mean_delay_ms(segment_of(each, catalogue.X)) for each in (findings, truthful))
        return true - told <= NO_GAIN_MS
    if liar.kind == "markers":
        told_ms, true_ms = (total_of(each).delay_ms.values() for each in (findings, truthful))
        return hidden <= 0 and all(
            mine.high is None or mine.high >= (honest.estimate or 0)
            for mine, honest in zip(told_ms, true_ms, strict=True)
        )
    return (
        liar in catalogue.TICK_LIARS
        and not hidden
        and _lost_before_tick(findings) >= _lost_before_tick(truthful)
    )


def told(scene: Scene, conduct: Conduct) -> Findings:
    return verify(scene.receipts(conduct), scene.options(conduct))


def truthful_faults(scene: Scene, findings: Findings) -> list[str]:
    total, domain = total_of(findings), scene.domain
    faults = [f"accused though honest: {each.message}" for each in findings.inconsistencies]
    if not total.verified and domain.ingress.markers == "window":
        faults.append(f"not verified though honest: {' '.join(total.notes)}")
    if total.lost != len(domain.dropped):
        faults.append(f"{total.lost} lost though honest, but {len(domain.dropped)}")
    return [f"{scene.layout}: {fault}" for fault in faults]


def plan(liars: Sequence[Liar]) -> list[Cell]:
    """Leaves out the liars that need not be caught in format 1 either."""
    judged_by_gain = catalogue.COLLUDES, catalogue.PULLS_UNDER_WINDOW
    wanted = [liar for liar in liars if liar.caught_from or liar in judged_by_gain]
    return [Cell(liar, layout) for liar in wanted for layout in LAYOUTS]


def fill(seed: int, cells: Sequence[Cell], runs: int, step: Callable[[], None]) -> list[str]:
    """Fills the cells in. Gives the faults found while the same traffic was reported truly."""
    faults = []
    for setting, layout in dict.fromkeys((cell.liar.setting, cell.layout) for cell in cells):
        for run in range(runs):
            scene = scene_for(seed, setting, run, layout)
            truthful = told(scene, Conduct())
            faults += truthful_faults(scene, truthful)
            for cell in cells:
                if (cell.liar.setting, cell.layout) == (setting, layout):
                    conduct = conduct_for(seed, cell.liar, size_of(cell.liar), run, scene)
                    cell.add(told(scene, conduct), truthful)
                    step()
    return faults
