"""Files that every release must open, and a second reader, from docs/reference/store-format.md."""

import json
import shutil
from pathlib import Path

import pytest
from support.batches import EPOCH, SECOND, batch, write_store
from support.contents import contents
from support.specification import records_of, root_of
from vpm.cli import main
from vpm.store import load_keyring, open_source

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


@pytest.fixture
def v1(tmp_path):
    # A copy, since SQLite puts its log files beside a database.
    return shutil.copytree(V1, tmp_path / "v1")


def only_known(found, pinned):
    """Later releases may add fields, but change none."""
    if isinstance(pinned, dict):
        return {key: only_known(found[key], value) for key, value in pinned.items()}
    if isinstance(pinned, list):
        return [only_known(*pair) for pair in zip(found, pinned, strict=True)]
    return found


@pytest.mark.parametrize(
    ("name", "pinned_as", "packets"),
    [
        ("store", "whole.vpm", 1200),
        ("whole.vpm", "whole.vpm", 1200),
        ("partial.vpm", "partial.vpm", 600),
    ],
)
def test_the_whole_content_is_as_pinned(v1, name, pinned_as, packets):
    lines = map(json.loads, (v1 / "contents.jsonl").read_text().splitlines())
    pinned = [each for file, each in lines if file == pinned_as]
    source = open_source(v1 / name, load_keyring([v1 / "X.card"]))
    found = contents(source)
    assert (only_known(found, pinned), source.problems()) == (pinned, [])
    paths = [path for each in found for path in each["receipts"]]
    assert sum(each["packets"] for path in paths for each in path["aggregates"]) == packets


def test_the_store_exports_to_the_same_bytes_and_takes_more_batches(v1):
    assert main(["export", str(v1 / "store"), "--out", str(v1 / "again")]) == 0
    assert (v1 / "again").read_bytes() == (v1 / "whole.vpm").read_bytes()
    write_store(v1 / "store", [batch(0, hop_id=4, run_ns=EPOCH + 99 * SECOND)])
    *_, old, new = open_source(v1 / "store").envelopes()
    assert new.previous == old.hash


@pytest.mark.parametrize("name", ["whole.vpm", "partial.vpm"])
def test_the_specification_is_enough_to_check_an_export(name):
    card = json.loads((V1 / "X.card").read_text())
    records = list(records_of(V1 / name, card))
    assert len(records) == 3
    for body, body_hash, content in records:
        assert (body[0], root_of(content, body_hash, card)) == (1, body[73:105])
