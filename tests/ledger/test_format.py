"""Version 1 of the ledger stays readable and writable, and what is no ledger is refused."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from support.meshes import seconds
from vpm.cli import main
from vpm.config.sla import load_sla
from vpm.lab.month import moved
from vpm.ledger import Ledger, LedgerReader
from vpm.protocol.errors import InputError

FIXTURE = Path(__file__).parents[1] / "fixtures" / "ledger-v1"
TRUTH = json.loads((FIXTURE / "truth.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "ledger")


def test_version_1_gives_what_its_generator_logged(folder):
    with LedgerReader(folder) as ledger:
        found = ledger.findings(sla=load_sla(folder / "terms.txt"))
        [dispute] = ledger.disputes()
        assert ledger.evidence(dispute.id) == b"any bytes"
        running = next(e for e in ledger.totals() if e.domain == "X" and e.from_hop is None)
    [x] = found.domains
    by_time = sorted(x.intervals, key=lambda each: each.start_ns)
    assert [[e.packets + e.unverifiable_packets, e.lost] for e in by_time] == TRUTH["ticks"]
    assert [each.reason for each in x.reasons] == ["discarded"]
    packets, lost = map(sum, zip(*TRUTH["ticks"], strict=True))
    compared = packets - x.unverifiable_packets
    assert (x.packets, x.lost) == (running.packets, running.lost) == (compared, lost)
    assert x.delay_ms["0.5"].low <= TRUTH["median_ms"] <= x.delay_ms["0.5"].high
    assert sum(each.lost for each in x.paths) == x.lost
    assert [e.lost for e in found.segments if e.to_hop == 16] == [TRUTH["lost_on_link"]]
    assert (dispute.from_hop, dispute.to_hop, dispute.kind) == (6, 16, "count")
    assert [each.state for each in found.sla] == ["met", "violated", "met", "undecided", "violated"]
    assert found.receipts_from_ns == seconds(0, 60)[1]


def test_version_1_takes_more_periods_and_rolls_up(folder):
    with Ledger(folder) as ledger:
        assert ledger.awaiting() == [(*seconds(110, 120), [16])]
        [row] = ledger.database.cover(*seconds(0, 10), 0)
        pages = ledger.database.page(row), ledger.database.page(row, pairs=True)
        assert ledger.write(*moved(pages, seconds(0, 8 * 86400)[1]))
        packets = sum(each for each, _ in TRUTH["ticks"]) + TRUTH["ticks"][0][0]
        [x] = ledger.findings().domains
        assert x.packets + x.unverifiable_packets == packets


def test_version_1_keeps_what_was_summed_pinned_and_renamed(folder):
    with Ledger(folder / "aged") as ledger:
        [x] = ledger.findings().domains
        assert [x.domain, x.packets, x.lost] == [
            "X",
            *json.loads((folder / "aged/truth.json").read_text()),
        ]
        assert ledger.undated() == [seconds(50, 60)]
        kinds = ledger.database.query("SELECT DISTINCT leaf, pinned FROM rows WHERE width_s")
        assert {(0, 0), (1, 0), (0, 1)} <= set(kinds)


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "ledger.db", isolation_level=None)) as connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda folder: (folder / "ledger.db").unlink(), "there is no ledger at"),
        (lambda folder: (folder / "ledger.db").write_bytes(b"text" * 99), "not a database"),
        (lambda folder: sql(folder, "PRAGMA application_id = 1"), "is not a VPM ledger"),
        (lambda folder: sql(folder, "PRAGMA user_version = 2"), "upgrade VPM"),
        (lambda folder: sql(folder, "DROP TABLE pages"), "restore it"),
        (lambda folder: sql(folder, "UPDATE pages SET totals = 'text'"), "restore it"),
        (lambda folder: sql(folder, "DELETE FROM pages"), "restore it"),
        (lambda folder: sql(folder, "UPDATE pages SET pairs = substr(pairs, 1, 99)"), "restore it"),
    ],
)
def test_a_spoiled_ledger_gets_one_line(folder, capsys, spoil, words):
    spoil(folder)
    assert main(["verify", "--ledger", str(folder)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert words in line


def test_the_writer_leaves_a_file_that_is_not_its_own_as_it_is(tmp_path):
    (file := tmp_path / "notes.txt").write_bytes(b"text" * 99)
    with pytest.raises(InputError, match="not a database"):
        Ledger(file)
    assert file.read_bytes() == b"text" * 99


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["hop1"], "one or the other"),
        (["--prefix", "198.18.0.0/24"], "--prefix is for verifying receipts"),
        (["--as", "Y"], "has no domain 'Y'"),
    ],
)
def test_flags_that_a_ledger_cannot_honour_are_refused(folder, capsys, flags, words):
    assert main(["verify", "--ledger", str(folder), *flags]) == 2
    assert words in capsys.readouterr().err


def test_a_time_that_it_lacks_says_so(folder, capsys):
    flags = "--since", "2030-01", "--sla", str(folder / "terms.txt"), "--json"
    assert main(["verify", "--ledger", str(folder), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["warnings"] == ["the ledger holds nothing of that time"]
    assert {each["state"] for each in found["sla"]} == {"undecided"}
