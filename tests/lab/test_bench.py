"""The benchmarks run and their checks can fail. Nothing here depends on speed."""

import json
import os
import subprocess
import time
from collections import Counter

import numpy as np
import pytest
from support.packets import siphash13
from support.reading import read_records
from vpm.cli import main
from vpm.lab.bench import mix, paths, recorded, suite
from vpm.lab.bench.generator import WireGenerator, tally_of_laps
from vpm.lab.bench.paths import Tally
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.rig import floor
from vpm.lab.bench.table import make_table
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Packets

EVERY = [
    pytest.param(name, marks=[pytest.mark.kernel] * benchmark.needs_root)
    for name, benchmark in suite.BENCHMARKS.items()
]


@pytest.mark.parametrize("name", EVERY)
def test_a_quick_run_gives_figures_and_exact_counts(name, capsys):
    status = main(["bench", name, "--quick", "--json"])
    output = capsys.readouterr()
    assert status != 2, output.err
    results = json.loads(output.out)
    [section] = results["sections"]
    assert [check for check in section["checks"] if not check["passed"]] == []
    assert status == 0
    assert section["checks"]
    assert section["figures"]
    assert "generated" in results["table"]


def test_a_wrong_count_is_shown_and_fails_the_run(monkeypatch, capsys):
    feed = Pipeline.feed

    def careless(pipeline, event):
        short = isinstance(event, Packets)
        return feed(pipeline, Packets(event.direction, event.records[1:]) if short else event)

    monkeypatch.setattr(Pipeline, "feed", careless)
    monkeypatch.setattr("vpm.lab.bench.userspace.alone", lambda call, *given: call(*given))
    assert main(["bench", "scaling", "--quick"]) == 1
    assert "FAILED  base: 50,000 packets on 200 paths were sent" in capsys.readouterr().out


def test_a_packet_on_the_wrong_path_fails_although_totals_agree():
    one, other = paths.eastward(2)
    section = Section("")
    section.check_counts(
        "", Tally(np.array([one, one, other])), Tally(np.array([one, other, other]))
    )
    section.check_counts("nothing sent", Tally(), Tally())
    section.check_counts("", Tally(np.array([one, other])), Tally(np.array([other, one])))
    assert [check.passed for check in section.checks] == [False, False, True]


def test_laps_are_counted_as_if_one_by_one():
    schedule = paths.skewed(paths.eastward(5))[:7]
    for frames in 0, 3, 7, 30:
        assert tally_of_laps(schedule, frames) == Tally(np.resize(schedule, frames))


def test_the_mix_as_frames_is_sound_and_keeps_its_paths_and_copies(tmp_path):
    records = mix.records(2, 3000, paths=300, westward=0.5)
    file = mix.write_pcap(tmp_path / "mix.pcap", records)
    read = read_records(file)
    assert read[["time_ns", "src", "dst"]].tolist() == records[["time_ns", "src", "dst"]].tolist()
    assert len(set(read["digest"])) == len(set(records["digest"])) < len(records)
    fields = ("ip.checksum.status", "ipv6.version", "tcp.dstport", "udp.dstport")
    command = ["tshark", "-r", file, "-oip.check_checksum:TRUE", "-Tfields", "-Eseparator=,"]
    kinds = Counter(subprocess.check_output([*command, *(f"-e{f}" for f in fields)]).split())
    assert set(kinds) == {b"1,,443,", b"1,,,443", b",6,443,", b",6,,443"}
    assert 380 < mix.frames(records)[1].mean() - 14 < 420


def test_a_load_is_the_same_each_time_it_is_made():
    load = recorded.Load(paths.anywhere(50), 1001, 3)
    assert recorded.sent(load) == recorded.sent(load)
    assert recorded.sent(load).total == 3003


@pytest.mark.parametrize(
    ("target", "standings"),
    [
        (Target("at most", 5, 3), ["aim", "aim", "reach", "reach", "missed"]),
        (Target("at least", 3, 5), ["missed", "reach", "reach", "aim", "aim"]),
        (Target("at most", 4), ["reach", "reach", "reach", "missed", "missed"]),
    ],
)
def test_standing(target, standings):
    assert [target.standing(value) for value in (2, 3, 4, 5, 6)] == standings


def test_a_tables_own_addresses_are_kept_off_the_wire(tmp_path):
    records = mix.records(1, 1000, westward=0.5)
    WireGenerator(None, [], records)
    for stray in make_table(None, tmp_path, 0.001).table.codes[:2]:
        records["dst"][-1] = stray
        with pytest.raises(ValueError, match="may go on a wire"):
            WireGenerator(None, [], records)


@pytest.mark.kernel
def test_the_kernels_baseline_reads_the_clock_and_hashes_47_bytes():
    frame = mix.ack(ipv6=False)
    with floor() as (program, result):
        before_ns = time.monotonic_ns()
        program.run(frame)
        assert before_ns < result[0] < time.monotonic_ns()
        assert result[1] == siphash13(DEFAULT_DIGEST_KEY, frame[14:][:47])


def test_a_given_table_gains_the_labs_prefixes(tmp_path):
    given = tmp_path / "given.txt"
    given.write_text("192.0.2.0/24\n198.18.0.0/25\n2001:db8::/32\n")
    table = make_table(given, tmp_path)
    assert table.description.startswith("1,025 prefixes (given.txt)")


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["speed"], "there is no benchmark"),
        (["wire", "--prefixes", "/no/such/table"], "/no/such/table"),
        (["live"], "needs root"),
        (["soak", "--soak-for", "1s"], "from 4s to 24h"),
        (["soak", "--soak-for", "long"], "long"),
        (["--soak-for", "1h"], "is for the soak"),
    ],
)
def test_refusals_are_one_line(words, says, monkeypatch, capsys):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert main(["bench", *words]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert says in line
