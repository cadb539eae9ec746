"""What programs select findings by, beyond the keys that one network's output shows.

words.json is from release 6a05081: its reasons, its CSV headers, and the evidence that it gave
against these liars in `vpm trials --quick`.
"""

import csv
import json
import shutil
from functools import cache

import pytest
from support.release_network import HONEST, RELEASE, findings
from vpm import api
from vpm.lab.liars import LIARS
from vpm.lab.trials.detection import conduct_for, scene_for
from vpm.verify import verify
from vpm.verify.reasons import Reason

WORDS = json.loads((RELEASE / "words.json").read_text())
SEED = 1
scene = cache(scene_for)


def test_each_reason_keeps_its_name():
    assert set(WORDS["reasons"]) - set(Reason) == set()


def test_new_columns_come_after_the_old(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "stores", tmp_path / "stores"))
    findings(HONEST, "--csv", tmp_path)
    for name, columns in WORDS["columns"].items():
        head = next(csv.reader((tmp_path / name).read_text().splitlines()))
        assert head[: len(columns)] == columns


@pytest.mark.parametrize("name", WORDS["evidence"])
def test_each_kind_of_inconsistency_keeps_its_evidence(name):
    [liar] = (each for each in LIARS if each.name == name)
    world = scene(SEED, liar.setting, 0)
    receipts = world.receipts(conduct_for(SEED, liar, liar.sizes[-1], 0, world))
    found = json.loads(api.to_json(verify(receipts)))["inconsistencies"]
    keys = {f"{each['kind']}.{key}" for each in found for key in each["evidence"]}
    assert set(WORDS["evidence"][name]) - keys == set()
