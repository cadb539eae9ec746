"""The demo itself, and proof that its comparison with the truth can fail."""

import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from support import sample_findings
from support.live import json_lines, vpm
from support.sample_findings import SECOND, START
from vpm.lab.agents import VPM
from vpm.lab.demo.judge import judge_honest, judge_lie
from vpm.lab.demo.network import Truth
from vpm.verify.findings import IntervalFigures, Quantile


def namespaces_of(process):
    return sorted(Path("/run/netns").glob(f"vpm-{process.pid}-*"))


@pytest.mark.kernel
def test_the_demo_matches_the_truth_catches_x_and_tells_both_neighbours(tmp_path):
    command = [*VPM, "demo", "--seconds", "6", "--keep", "kept"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        output = demo.stdout.read()
    assert demo.returncode == 0, output
    assert namespaces_of(demo) == []

    honest, lying = output.split("\n4. ")
    sent, dropped = re.search(r"Of (\S+) packets, tc counted (\S+) dropped", honest).groups()
    exits = re.findall(r"X +4-([59]) +verified +VPM +(\S+) +(\S+) ", honest)
    assert [(hop, lost) for hop, _, lost in exits] == [("5", dropped), ("9", "0")]
    assert f"{sum(int(packets.replace(',', '')) for _, packets, _ in exits):,}" == sent
    assert len(re.findall(r"[LXN] +\d+-\d +verified", honest)) == 5
    assert len(re.findall(r"link \S+ +\d-\d+ +consistent", honest)) == 5
    when = re.search(r"dates X's loss from (.*)\.", honest)[1]
    congested = exits[0][1]
    assert re.search(rf"X +4-5 +unverifiable +X says +{congested} +0 +0.300 ", lying)
    assert re.search(rf"3-6 +by L and N +VPM +{congested} +{dropped} ", lying)
    assert re.search(r"link X-N +5-6 +DISPUTED", lying)
    page = (tmp_path / "vpm-demo-report.html").read_text()
    assert "(HOP 5 to 6) is disputed" in page
    assert re.search(rf"{dropped} of {congested} packets \S+ all from {when[:14]}", page)
    assert re.search('class="(bar|spread)"', page)
    for domain in "XN":
        home = tmp_path / "kept" / domain
        notices = json_lines(vpm("notices", "--json", "--dir", home).stdout)
        assert {(each["sender"], each["from"], each["to"]) for each in notices} == {("L", 5, 6)}
        assert vpm("evidence", "check", notices[0]["file"], "--cards", home).returncode == 0


@pytest.mark.kernel
def test_ctrl_c_leaves_no_namespace_process_or_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*VPM, "demo"], cwd=tmp_path, **pipes) as demo:
        assert any(line.startswith("2. ") for line in demo.stdout)
        namespaces = namespaces_of(demo)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        demo.send_signal(signal.SIGINT)
        assert demo.stderr.read() == ""
    assert demo.returncode == 130
    assert (len(namespaces), len(children)) == (6, 5 + 5)
    assert namespaces_of(demo) == []
    assert [pid for pid in children if Path("/proc", pid).exists()] == []
    assert list(tmp_path.iterdir()) == []


TRUTHS = {(4, 5): Truth(10_001, np.linspace(0, 40, 9901), np.full(100, START + 7 * SECOND))}


def lost_from(second):
    start_ns = START + second * SECOND
    figures = sample_findings.figures(10_001, 100)
    return [IntervalFigures(start_ns=start_ns, end_ns=start_ns + 5 * SECOND, **figures)]


RIGHT = {
    "intervals": lost_from(5),
    "packets": 10_001,
    "lost": 100,
    "samples": 2000,
    "delay_ms": {key: Quantile(40 * float(key), None, None) for key in ("0.5", "0.9", "0.99")},
}


def findings_with(**fields):
    findings = sample_findings.honest()
    inside = next(each for each in findings.segments if (each.from_hop, each.to_hop) == (4, 5))
    return replace(findings, segments=[replace(inside, **RIGHT | fields)])


@pytest.mark.parametrize(
    ("fields", "faults"),
    [
        ({}, 0),
        ({"lost": 101}, 1),
        ({"packets": 10_000}, 1),
        ({"intervals": lost_from(10)}, 1),
        ({"verdict": "unverifiable"}, 1),
        ({"delay_ms": RIGHT["delay_ms"] | {"0.5": Quantile(24, None, None)}}, 1),
        ({"delay_ms": {}}, 3),
        ({"to_hop": 6}, 1),
    ],
)
def test_a_figure_that_differs_from_the_truth_is_a_fault(fields, faults):
    assert len(list(judge_honest(findings_with(**fields), TRUTHS))) == faults


def test_an_uncaught_lie_and_a_missing_notice_are_faults():
    assert list(judge_lie(sample_findings.lying(), {}, {"X", "N"})) == []
    assert len(list(judge_lie(sample_findings.lying(), {}, {"X"}))) == 1
    assert "not caught" in next(judge_lie(sample_findings.honest(), {}, {"X", "N"}))
