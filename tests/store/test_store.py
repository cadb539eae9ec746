import os
import pickle
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest
from support.batches import EPOCH, SECOND, batch, write_store
from vpm.protocol.errors import InputError
from vpm.store import StoreFullError, StoreWriter, open_source

NOBODY = 65534


def parts(store):
    return [each.header.part for each in open_source(store).batches()]


def faults(store):
    source = open_source(store)
    list(source.batches())
    return [(p.kind, p.sequence) for p in source.problems() if p.kind != "unpinned-key"]


def tamper(store, sql, *values):
    with closing(sqlite3.connect(store / "receipts.db")) as connection, connection:
        connection.execute(sql, values)


def bulky(part):
    return batch(part, [random.Random(part).randbytes(20_000)])


def test_what_is_written_is_read_back_also_after_pickling(tmp_path):
    written = [batch(0), batch(1, []), batch(2, [b"", b"x" * 100_000], final=True, domain="Ñ")]
    source = pickle.loads(pickle.dumps(open_source(write_store(tmp_path / "a?b#c%20", written))))
    assert [(b.header, b.leaves, b.scope) for b in source.batches()] == [
        (b.header, b.leaves, None) for b in written
    ]
    assert list(source.headers()) == [b.header for b in written]
    assert [problem.kind for problem in source.problems()] == ["unpinned-key"]


def test_a_restart_continues_the_chain_under_the_same_private_key(tmp_path):
    write_store(tmp_path, [batch(0), batch(1)])
    write_store(tmp_path, [batch(0, run_ns=EPOCH + 60 * SECOND)])
    envelopes = list(open_source(tmp_path).envelopes())
    assert [envelope.sequence for envelope in envelopes] == [0, 1, 2]
    assert envelopes[2].previous == envelopes[1].hash
    assert len({envelope.key for envelope in envelopes}) == 1
    assert (tmp_path / "hop.key").stat().st_mode & 0o777 == 0o600
    assert faults(tmp_path) == []


def test_a_source_is_a_snapshot(tmp_path):
    with StoreWriter(tmp_path) as writer:
        empty = open_source(tmp_path)
        writer.append(batch(0))
        source = open_source(tmp_path)
        writer.append(batch(1))
        assert [len(list(each.batches())) for each in (empty, source)] == [0, 1]


def test_a_batch_costs_little_beyond_its_leaves(tmp_path):
    with StoreWriter(tmp_path) as writer:
        assert writer.append(batch(0, [])) < 512
        assert writer.append(batch(1, [bytes(30)] * 1000)) < 540 + 32 * 1000


def test_unfit_stores_get_one_line(tmp_path):
    (tmp_path / "file").write_text("text")
    (tmp_path / "junk").mkdir()
    (tmp_path / "junk/receipts.db").write_text("not a database" * 100)
    write_store(tmp_path / "five", [batch(0)])
    (write_store(tmp_path / "open", []) / "hop.key").chmod(0o644)
    tamper(write_store(tmp_path / "new", []), "PRAGMA user_version = 2")
    with StoreWriter(tmp_path / "used"):
        for name, words in {
            "file/store": "cannot write to the store",
            "junk": "not a database",
            "used": "in use by another process",
            "five": "holds HOP 5's receipts",
            "open": "chmod 600",
            "new": "version 2",
        }.items():
            with pytest.raises(InputError, match=words):
                StoreWriter(tmp_path / name, 6)
    for name in "file", "junk", "new", "absent", ".":
        with pytest.raises(InputError, match="; "):
            open_source(tmp_path / name)
    assert parts(tmp_path / "five") == [0]


def test_retention_by_age_keeps_the_chain(tmp_path):
    write_store(tmp_path, map(batch, range(20)), max_age_ns=20 * SECOND)
    assert (parts(tmp_path), faults(tmp_path)) == ([15, 16, 17, 18, 19], [])


def test_a_clock_far_ahead_expires_nothing(tmp_path):
    now_ns, day_ns = time.time_ns(), 86400 * SECOND
    batches = [batch(0, run_ns=now_ns), batch(0, run_ns=now_ns + 365 * day_ns)]
    assert parts(write_store(tmp_path, batches, max_age_ns=day_ns)) == [0, 0]


def test_retention_by_size_bounds_the_file(tmp_path):
    with StoreWriter(tmp_path, max_bytes=300_000) as writer:
        for part in range(60):
            writer.append(bulky(part))
    assert 200_000 < sum(file.stat().st_size for file in tmp_path.glob("*.db")) <= 300_000
    kept = parts(tmp_path)
    assert (kept, faults(tmp_path)) == (list(range(60 - len(kept), 60)), [])
    assert parts(write_store(tmp_path, [bulky(60)], max_bytes=1)) == [60]


@pytest.mark.parametrize(
    ("sql", "problem"),
    [
        ("UPDATE batches SET content = replace(content, 'leaf 1', 'leaf 7')", "damaged"),
        ("UPDATE batches SET envelope = substr(envelope, 2)", "damaged"),
        ("UPDATE batches SET envelope = 7, content = 'text'", "damaged"),
        (
            "UPDATE batches SET (envelope, content) = (SELECT envelope, content FROM batches)",
            "damaged",
        ),
        ("DELETE FROM batches", "missing"),
    ],
)
def test_damage_is_reported_by_batch(tmp_path, sql, problem):
    tamper(write_store(tmp_path, map(batch, range(5))), f"{sql} WHERE sequence = 2")
    assert (parts(tmp_path), faults(tmp_path)) == ([0, 1, 3, 4], [(problem, 2)])


def test_the_agent_goes_on_after_a_damaged_last_batch(tmp_path):
    tamper(
        write_store(tmp_path, map(batch, range(2))),
        "UPDATE batches SET envelope = 7 WHERE sequence",
    )
    assert (parts(write_store(tmp_path, [batch(2)])), faults(tmp_path)) == (
        [0, 2],
        [("damaged", 1)],
    )


def test_a_ruined_page_costs_only_its_batches(tmp_path):
    store = write_store(tmp_path / "store", map(batch, range(100)))
    image = (store / "receipts.db").read_bytes()
    leaf_pages = [at for at in range(4096, len(image), 4096) if b"of part" in image[at : at + 4096]]
    assert len(leaf_pages) > 10
    for at in leaf_pages:
        (store / "receipts.db").write_bytes(image[:at] + b"\xff" * 4096 + image[at + 4096 :])
        assert 85 <= len(parts(store)) < 100
        assert "damaged" in dict(faults(store))


def test_a_damaged_row_number_does_not_hide_the_rest(tmp_path):
    store = write_store(tmp_path, map(batch, range(50)))
    envelope = list(open_source(store).envelopes())[20].raw
    image = bytearray((store / "receipts.db").read_bytes())
    image[image.rindex(20, 0, image.index(envelope) - 12)] = 120
    (store / "receipts.db").write_bytes(image)
    assert len(parts(store)) >= 45
    assert faults(store)[0] == ("damaged", 20)


def test_a_file_cut_short_gives_what_it_has(tmp_path):
    store = write_store(tmp_path, map(batch, range(100)))
    os.truncate(store / "receipts.db", (store / "receipts.db").stat().st_size // 2)
    assert len(parts(store)) > 25
    assert "damaged" in dict(faults(store))


def test_random_damage_never_yields_a_wrong_batch(tmp_path):
    written = [batch(part) for part in range(40)]
    store = write_store(tmp_path, written)
    image, chance = (store / "receipts.db").read_bytes(), random.Random(1)
    read = 0
    for _ in range(60):
        damaged = bytearray(image)
        for _ in range(4):
            page = chance.randrange(len(image) // 4096) * 4096
            damaged[page + chance.randrange(chance.choice([24, 128, 4096]))] = chance.randrange(256)
        (store / "receipts.db").write_bytes(damaged)
        try:
            found = list(open_source(store).batches())
        except InputError:
            continue
        assert all(each.leaves == written[each.sequence].leaves for each in found)
        read += len(found)
    assert read > 60 * 20


@pytest.mark.kernel
def test_an_unprivileged_reader_needs_no_write_access():
    def as_nobody(store):
        script = (
            "import os, sys, vpm.store as s, vpm.store.merkle as m; m.root(bytes(16), [b''])\n"
            f"os.setgroups([]); os.setgid({NOBODY}); os.setuid({NOBODY})\n"
            "assert not os.access(sys.argv[1] + '/hop.key', os.R_OK)\n"
            "print(*(b.header.part for b in s.open_source(sys.argv[1]).batches()))"
        )
        return subprocess.check_output([sys.executable, "-c", script, store], text=True).strip()

    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        store = Path(name, "store")
        with StoreWriter(store) as writer:
            assert as_nobody(store) == ""
            writer.extend([batch(0), batch(1)])
            assert as_nobody(store) == "0 1"
        assert as_nobody(store) == "0 1"
        crash = (
            "import os, pickle, sys, vpm.store as s\n"
            "writer = s.StoreWriter(sys.argv[1])\n"
            "writer.append(pickle.load(sys.stdin.buffer)); os._exit(0)"
        )
        subprocess.run(
            [sys.executable, "-c", crash, store], input=pickle.dumps(batch(2)), check=True
        )
        assert as_nobody(store) == "0 1 2"
        write_store(store, [])
        copy = Path(name, "copy")
        copy.mkdir()
        shutil.copy(store / "receipts.db", copy)
        assert as_nobody(copy) == "0 1 2"


@pytest.fixture
def small_disk(tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "vpm-test", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.kernel
def test_a_full_disk_leaves_a_hole_and_the_writer_recovers(small_disk):
    store, ballast, lost = small_disk / "store", small_disk / "ballast", []
    ballast.write_bytes(bytes(1_500_000))
    with StoreWriter(store) as writer:
        for part in range(45):
            if part == 40:
                assert parts(store) == [each for each in range(40) if each not in lost]
                ballast.unlink()
            try:
                writer.append(bulky(part))
            except StoreFullError:
                lost.append(part)
    assert lost
    assert max(lost) == 39
    assert (parts(store), faults(store)) == ([p for p in range(45) if p not in lost], [])


def test_the_words_of_a_foreign_database_stay_text(tmp_path):
    store = write_store(tmp_path / "store", [batch(0)])
    with closing(sqlite3.connect(store / "receipts.db")) as connection, connection:
        connection.execute("PRAGMA writable_schema = ON")
        connection.execute("UPDATE sqlite_schema SET sql = '\x1b[2J', name = '\x1b[2J'")
    with pytest.raises(InputError) as refusal:
        open_source(store)
    assert str(refusal.value).isprintable()
