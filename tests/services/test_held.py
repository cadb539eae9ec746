"""What the loop remembers of its stores is never older than they are, and has a bound."""

import os
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support.meshes import network, observed, store
from vpm.services.counting import held, newest
from vpm.services.counting.held import Held, HeldSource
from vpm.store import StoreWriter, open_source
from vpm.verify.reading.decoded import decode, decoded


def source_of(seed):
    return observed(network(seed, 20, 300, (1,), (5,)), [1])[0]


def assert_gives(given, source):
    for batch, written in zip(given.batches(), source.held, strict=True):
        ours, true = decoded(batch), decode(written)
        assert np.array_equal(ours.keys, true.keys)
        for name, table in vars(true.columns).items():
            assert np.array_equal(getattr(ours.columns, name), table)


@pytest.mark.parametrize("mapped_bytes", [1, 1 << 30], ids=["mapped", "on the heap"])
def test_a_batch_is_decoded_once_unless_its_store_is_replaced(tmp_path, monkeypatch, mapped_bytes):
    monkeypatch.setattr(held, "_MAPPED_BYTES", mapped_bytes)
    memory = Held()
    for source in source_of(1), source_of(2):
        directory = store(tmp_path, source)
        first, again = (HeldSource(open_source(directory), memory) for _ in range(2))
        assert_gives(first, source)
        assert all(a is b for a, b in zip(first.batches(), again.batches(), strict=True))
        shutil.rmtree(directory)
    memory.forget_before(first.name, len(source.held))
    assert memory.size == 0


def test_batches_past_the_bound_are_read_but_not_held(tmp_path, monkeypatch):
    monkeypatch.setattr(held, "MAX_HELD_BYTES", 1)
    source = source_of(1)
    given = HeldSource(open_source(store(tmp_path, source)), Held())
    assert_gives(given, source)
    assert sum(not each.leaves for each in given.batches()) == 1


def test_the_bound_grows_with_the_stores(tmp_path, monkeypatch):
    source, alone = source_of(1), Held()
    directory = store(tmp_path, source)
    list(HeldSource(open_source(directory), alone).batches())
    monkeypatch.setattr(held, "MAX_HELD_BYTES", 4 * alone.size)
    memory = Held()
    for number in range(8):
        copy = shutil.copytree(directory, tmp_path / f"copy{number}")
        assert not any(each.leaves for each in HeldSource(open_source(copy), memory).batches())


def test_a_damaged_batch_is_left_out_and_reported(tmp_path):
    directory = store(tmp_path, source := source_of(1))
    with closing(sqlite3.connect(directory / "receipts.db")) as database, database:
        database.execute("UPDATE batches SET content = x'00' WHERE sequence = 1")
    given = HeldSource(open_source(directory), Held())
    assert [each.sequence for each in given.batches()] == [0, *range(2, len(source.held))]
    assert [each.sequence for each in given.problems() if each.kind == "damaged"] == [1]


def test_a_store_is_opened_only_when_it_may_have_changed(tmp_path, monkeypatch):
    opened, reader = [], newest.StoreReader
    monkeypatch.setattr(newest, "StoreReader", lambda path: opened.append(path) or reader(path))
    followed = newest.Newest(tmp_path / "hop")
    assert followed.header() is None
    with StoreWriter(tmp_path / "hop", 1) as writer:
        for batch in source_of(1).held:
            writer.append(batch)
            assert followed.header() == batch.header
            for file in writer.directory.iterdir():
                os.utime(file, (0, 0))
            opened.clear()
            assert [followed.header() for _ in range(5)] == [batch.header] * 5
            assert len(opened) == 1
    shutil.rmtree(tmp_path / "hop")
    assert followed.header() is None
