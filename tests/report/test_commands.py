"""vpm verify, report and receipts, the library, and the commands in their documents."""

import csv
import json
import os
import pty
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from vpm import api
from vpm.cli import main
from vpm.store.database import DATABASE_FILE

DOCS = Path(__file__).parents[2] / "docs"
PROGRAMS = Path(sys.executable).parent
HONEST = ("hop3", "hop4", "hop5", "hop6")
LYING = ("hop3", "hop4", "lie5", "hop6")


@pytest.fixture(autouse=True)
def _among_the_stores(stores, monkeypatch):
    monkeypatch.chdir(stores)
    monkeypatch.setenv("PATH", f"{PROGRAMS}:{os.environ['PATH']}")


@pytest.fixture
def vpm(capsys):
    def run(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert returned == status, err
        return err if status == 2 else out

    return run


def domain_x(output):
    return next(each for each in json.loads(output)["segments"] if each["domain"] == "X")


def test_the_table_gives_the_true_loss_and_delay(vpm):
    output = vpm("verify", *HONEST)
    assert re.search(r"X +4>5 +verified +20,000 +400 +2% +8\.00 +8\.00 +8\.00", output)


def test_a_lie_exits_1_and_is_never_shown_as_verified(vpm, tmp_path):
    output = vpm("verify", *LYING, "--csv", tmp_path, status=1)
    assert "(HOP 5 to 6) is disputed: one of the two neighbours lies" in output
    assert re.search(r"3>6 +by neighbours +20,000 +400 +2%", output)
    assert not re.search(r"4>5 +verified", output)
    with (tmp_path / "segments.csv").open() as file:
        assert "verified" not in {row["standing"] for row in csv.DictReader(file)}
    vpm("report", *LYING, "--out", tmp_path / "r.html", status=1)
    assert "lost 400 of 20,000 packets" in (tmp_path / "r.html").read_text()


def test_a_tolerance_excuses_the_link(vpm):
    vpm("verify", *LYING, "--link-loss-tolerance", "3%")


def test_a_topology_takes_stores_in_any_order_and_a_violation_exits_3(vpm):
    files = ("--topology", "examples/topology.toml", "--sla", "examples/sla.txt")
    output = vpm("verify", *(f"hop{n}" for n in "58172634"), *files, "--json", status=3)
    assert domain_x(output)["lost"] == 400
    states = {(each["domain"], each["term"]): each["state"] for each in json.loads(output)["sla"]}
    assert states["X", "loss under 0.1%"] == "violated"
    assert states["N", "50% within 2.5 ms"] == "met"


def test_periods_that_abut_add_up(vpm):
    halves = [
        domain_x(vpm("verify", *HONEST, "--json", flag, "2023-11-14T22:13:30"))
        for flag in ("--until", "--since")
    ]
    assert all(half["packets"] for half in halves)
    assert [sum(half[key] for half in halves) for key in ("packets", "lost")] == [20_000, 400]


def test_a_period_without_receipts_says_how_it_was_read(vpm):
    output = vpm("verify", *HONEST, "--since", "31 Jan 2030 14:05 CET")
    assert "the stores hold nothing from 2030-01-31 13:05:00 UTC" in output


def test_a_prefix_picks_paths(vpm):
    assert domain_x(vpm("verify", *HONEST, "--json", "--prefix", "198.18.0.0/15"))["lost"] == 400
    assert "No traffic could be compared" in vpm("verify", *HONEST, "--prefix", "2001:db8::/32")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("verify", "hop4", "absent"), "cannot read absent"),
        (("verify", "hop4", "examples/sla.txt"), "sla.txt"),
        (("verify", *HONEST, "--since", "2024-01", "--until", "2023-01"), "not before"),
        (("verify", *HONEST, "--since", "01/02/2024"), "--since: '01/02/2024' is not a time"),
        (("verify", *HONEST, "--sla", "examples/topology.toml"), "topology.toml:3"),
        (("verify", *HONEST, "--as", "Q"), "Q"),
        (("verify", *HONEST, "--cards", "examples"), "holds no .card"),
        (("verify", *HONEST, "--csv", "examples/sla.txt"), "sla.txt"),
        (("report", *HONEST, "--out", "absent/r.html"), "cannot write"),
        (("report", *HONEST, "--out", "hop4/hop.key"), "not a report"),
        (("receipts", "absent"), "cannot read absent"),
    ],
)
def test_bad_input_gets_one_line(vpm, words, cause):
    [line] = vpm(*words, status=2).splitlines()
    assert cause in line


def test_a_failed_run_leaves_the_last_report(vpm, tmp_path):
    (page := tmp_path / "r.html").write_text("<!doctype html>last month")
    assert "absent" in vpm("report", "hop4", "absent", "--out", page, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["<!doctype html>last month"]


@pytest.mark.parametrize("words", [("verify", *HONEST), ("receipts", "hop4")])
def test_a_closed_pipe_is_not_taken_for_a_verdict(words):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(["vpm", *words], stdout=pipe, stderr=subprocess.PIPE, timeout=120)
    assert (done.returncode, done.stderr) == (141, b"")


def test_progress_is_drawn_on_a_terminal_only():
    command = ["vpm", "verify", *HONEST, "--json"]
    piped = subprocess.run(command, capture_output=True, check=True, timeout=120)
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        drawn = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                drawn += chunk
        assert child.stdout.read() == piped.stdout
    assert (piped.stderr, b"100%" in drawn) == (b"", True)


def test_receipts_count_every_packet_once(vpm):
    lines = [json.loads(line) for line in vpm("receipts", "hop5", "--json").splitlines()]
    aggregates = [line for line in lines if line["type"] == "aggregate"]
    samples = [each for line in lines if line["type"] == "samples" for each in line["samples"]]
    assert sum(line["packets"] for line in aggregates) == 19_600
    assert aggregates[0]["path"].keys() == {"src", "dst"}
    ids = [line[key] for line in aggregates for key in ("first", "last")]
    assert all(re.fullmatch("[0-9a-f]{12}", each) for each in ids + [s["id"] for s in samples])
    assert {sample["time_ns"] % 10**6 for sample in samples} == {400_000}
    assert {sample["marker"] for sample in samples} == {False, True}
    readable = re.findall(r"([\d,]+) packets? ", vpm("receipts", "hop5"))
    assert sum(int(count.replace(",", "")) for count in readable) == 19_600


def test_the_library_gives_what_the_command_prints(vpm):
    assert api.to_json(api.verify(HONEST)) + "\n" == vpm("verify", *HONEST, "--json")


def test_the_library_does_not_pass_off_part_of_a_store_as_all(tmp_path):
    store = shutil.copytree("hop4", tmp_path / "hop4")
    with closing(sqlite3.connect(store / DATABASE_FILE)) as database, database:
        database.execute("DELETE FROM batches WHERE sequence = 1")
    with pytest.raises(api.InputError, match="batch 1 is missing"):
        list(api.read_receipts(store))


def test_the_example_program():
    command = [sys.executable, "examples/worst_domain.py", *HONEST]
    assert subprocess.run(command, capture_output=True, text=True, timeout=120).stdout == (
        "the first HOP saw 20000 packets\nX lost 400 of 20000, median delay 8.0 ms (verified)\n"
    )


def test_importing_costs_nothing_and_the_library_needs_no_kernel_code():
    def loaded(module):
        code = f"import sys, {module}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

    assert not {"numpy", "msgspec", "rich"} & loaded("vpm")
    assert not {"bcc", "pyroute2", "vpm.capture", "pyarrow", "distributed"} & loaded("vpm.api")


def blocks(document, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / document).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "command",
    "".join(blocks("guide/reports.md", "sh") + blocks("reference/library.md", "sh")).splitlines(),
)
def test_the_documented_commands_run(command):
    done = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (3 if "--sla" in command else 0, "")
    assert done.stdout


def test_the_documented_code_and_files_work(capsys, tmp_path):
    exec(*blocks("reference/library.md", "python"), {})
    assert re.match(r"X 400 20000 8\.0\d*\nX loss under 0.1% violated", capsys.readouterr().out)
    for page, language, load in (
        ("guide/reports.md", "toml", api.load_topology),
        ("reference/sla.md", "text", api.load_sla),
    ):
        (tmp_path / language).write_text(*blocks(page, language))
        assert load(tmp_path / language)


def test_evidence_takes_no_ledger_that_it_would_ignore(capsys, tmp_path):
    out = str(tmp_path / "lie.evidence")
    assert main(["evidence", "write", *LYING, "--ledger", "ledger", "--out", out]) == 2
    assert "unrecognized arguments: --ledger" in capsys.readouterr().err
