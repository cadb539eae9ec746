"""Every liar in format 2: in a line, in a mesh, and with its path split over two exits."""

from functools import lru_cache

import pytest
from vpm.lab.liars import LIARS, TICK_LIARS, Conduct, Layout
from vpm.lab.trials import layouts
from vpm.lab.trials.detection import conduct_for, scene_for

SEED = 7
# By scene, so that one at a time is held.
CELLS = sorted(
    layouts.plan(LIARS + TICK_LIARS),
    key=lambda cell: (repr(cell.liar.setting), cell.layout),
)


@lru_cache(maxsize=1)
def truthful(setting, layout):
    scene = scene_for(SEED, setting, 0, layout)
    return scene, layouts.told(scene, Conduct())


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: f"{cell.liar.name}, {cell.layout}")
def test_a_liar_is_caught_where_the_truth_is_verified(cell):
    scene, findings = truthful(cell.liar.setting, cell.layout)
    assert layouts.truthful_faults(scene, findings) == []
    conduct = conduct_for(SEED, cell.liar, layouts.size_of(cell.liar), 0, scene)
    cell.add(layouts.told(scene, conduct), findings)
    assert list(cell.misses()) == []


def test_a_cell_reports_each_way_of_missing_its_target():
    delivers, denies = LIARS[:2]
    scene, findings = truthful(delivers.setting, Layout.MESH)
    unseen, misplaced = layouts.Cell(delivers, Layout.MESH), layouts.Cell(delivers, Layout.MESH)
    unseen.add(findings, findings)
    misplaced.add(layouts.told(scene, conduct_for(SEED, denies, 1, 0, scene)), findings)
    assert "caught in only 0 of 1" in next(unseen.misses())
    assert "wrong segment" in next(misplaced.misses())
