"""What a reader remembers spares it work, and never hides a change in a store."""

import sqlite3
from collections import Counter
from contextlib import closing

import pytest
from support.batches import batch, write_store
from support.meshes import network, observed, seconds, store
from vpm.services.counting.stores import Stores
from vpm.store import envelope, merkle
from vpm.store.checked import Checked
from vpm.store.source import StoreSource
from vpm.verify.options import Options
from vpm.verify.reading import decoded


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: counts.update([name]) or real(*given))

    count(envelope, "check_signature")
    count(merkle, "root")
    count(decoded, "decode_columns")
    return counts


def test_successive_periods_check_and_decode_each_batch_once(tmp_path, calls):
    sources = observed(network(0, 40, 200, (1,), (5,), loss=0.02))
    folders = dict.fromkeys(store(tmp_path, source) for source in sources)
    headers = Stores(folders).newest()
    periods = [seconds(start, start + 10) for start in range(0, 40, 10)]

    def findings(partly):
        stores = Stores(folders)
        options = (Options(start_ns=start, end_ns=end) for start, end in periods)
        verified = (stores.verify(headers, each, partly=partly) for each in options)
        return [each.verification.findings() for each in verified]

    afresh = findings(partly=False)
    calls.clear()
    assert findings(partly=True) == afresh
    assert sum(each.domains[0].lost for each in afresh) > 100
    batches = sum(len(source.held) for source in sources)
    assert calls == dict.fromkeys(["check_signature", "root", "decode_columns"], batches)


@pytest.mark.parametrize("room", [0, 1 << 20])
@pytest.mark.parametrize("column", ["content", "envelope"])
@pytest.mark.parametrize("leaves", [None, [bytes(10_000)]], ids=["short", "long"])
def test_a_batch_that_changes_after_it_was_checked_is_damaged(tmp_path, room, column, leaves):
    batches = (batch(part, leaves) for part in range(3))
    folder, checked = write_store(tmp_path / "store", batches), Checked(room)
    assert len(list(StoreSource(folder, checked=checked).batches())) == 3
    with closing(sqlite3.connect(folder / "receipts.db")) as database, database:
        [(raw,)] = database.execute(f"SELECT {column} FROM batches WHERE sequence = 1")
        changed = raw[:-1] + bytes([raw[-1] ^ 1])
        database.execute(f"UPDATE batches SET {column} = ? WHERE sequence = 1", [changed])
    for _ in range(2):
        source = StoreSource(folder, checked=checked)
        assert [each.sequence for each in source.batches()] == [0, 2]
        assert [each.sequence for each in source.problems() if each.kind == "damaged"] == [1]


def test_only_so_many_batches_are_kept_and_older_ones_make_room(tmp_path):
    batches = [batch(part, [bytes(100_000)]) for part in range(10)]
    folder, checked = write_store(tmp_path / "store", batches), Checked(2_000_000)

    def kept(first):
        found = StoreSource(folder, first=first, checked=checked).batches()
        return [each.sequence for each in found if each.made is not None]

    few = len(kept(0))
    assert 0 < few < 5
    for first in 0, 1, 5:
        assert kept(first) == list(range(first, first + few))
