"""The README's commands run as written, and the manual's links lead somewhere."""

import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support.generated import write_steady
from vpm.lab import traffic
from vpm.lab.netns import Lab, wait_until
from vpm.protocol.batch import Header, Hop
from vpm.protocol.receipts import AggregateFlag, End, SampleFlag, decode

ROOT = Path(__file__).parents[2]


def block_with(words):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    [block] = [each for each in blocks if words in each]
    return block


@pytest.mark.kernel
def test_from_one_router_to_its_loss(tmp_path):
    """As typed, but with a folder of the test's over /var/lib, and as root already."""
    (tmp_path / "state").mkdir()
    (tmp_path / ".venv").symlink_to(Path(sys.executable).parents[1])
    prelude = f"cd {tmp_path}; mount --bind state /var/lib; PATH=$PWD/.venv/bin:$PATH\n"

    def shell(commands):
        return "unshare", "--mount", "sh", "-ec", prelude + commands.replace("sudo ", "exec ")

    with Lab() as lab:
        router, ends = lab.node("router"), {}
        for n, name in enumerate(("cust", "upA", "upB"), 1):
            ends[name] = end = lab.node(name)
            lab.connect(router, name, f"198.18.{n}.1/24", end, "eth0", f"198.18.{n}.2/24")
            traffic.sink(end)
        ends["cust"].route("198.18.0.0/16", via="198.18.1.1")
        router.tbf("upA", "500kbit")
        agent = router.start(*shell(block_with("--iface")))
        wait_until(lambda: _answers(router) or agent.poll() is not None, "the agent", 180)
        assert agent.poll() is None
        time.sleep(2)
        traffic.send(ends["cust"], ["198.18.2.2", "198.18.3.2"], 4000, 5000)
        assert (drops := router.qdisc("upA")["drops"])

        def printed():
            output = router.start(
                *shell(block_with("vpm status")), stdout=subprocess.PIPE, text=True
            )
            output = output.communicate()[0]
            return output if "of 4,000 packets" in output else time.sleep(3)

        output = wait_until(printed, "the figures", 120)
    assert f"X reports that it lost {drops:,} of 4,000 packets" in output
    pairs = re.findall(r"cust > (\w+) +1>\d +self-reported +2,000 +(\S+)", output)
    assert pairs == [("upA", f"{drops:,}"), ("upB", "0")]


def _answers(node):
    with node.call(socket.socket) as probe:
        return probe.connect_ex(("127.0.0.1", 9477)) == 0


def test_from_two_captures_to_a_report(tmp_path):
    commands = block_with("--pcap")
    for name in "in.pcap", "out.pcap":
        write_steady(tmp_path / name, 12_345, 5000, 1)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = subprocess.check_output(["sh", "-ec", commands], cwd=tmp_path, env=environment)
    assert b"12,345" in printed
    assert "12,345" in (tmp_path / "x.html").read_text()


def test_every_link_leads_to_a_file_and_the_readme_names_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    linked = {
        page: {
            (page.parent / target).resolve()
            for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
        }
        for page in [ROOT / "README.md", *pages]
    }
    assert [target for each in linked.values() for target in each if not target.exists()] == []
    assert {page.resolve() for page in pages} <= linked[ROOT / "README.md"]


def test_every_link_to_a_heading_finds_it():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    broken = [
        f"{page.name}: {target}#{anchor}"
        for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
        if anchor not in anchors(page.parent / target if target else page)
    ]
    assert broken == []


def test_the_example_leaves_hold_what_their_page_says():
    page = (ROOT / "docs/reference/receipts.md").read_text().split("## Examples")[1]
    times = {"run_ns": 0, "part": 0, "start_ns": 0, "end_ns": 10**10, "settled_ns": 0}
    first, second = (
        decode(
            bytes.fromhex(leaf), Header(hop=Hop(hop_id=1, tick_ns=tick_ns), table_id="", **times)
        )
        for leaf, tick_ns in zip(re.findall(r"```text\n([^`]*)", page), (0, 10**9), strict=True)
    )
    assert [(each.packets, each.end) for each in first.aggregates] == [(3, End.CUT)]
    assert [(each.packets, each.flags) for each in second.aggregates] == [
        (2, AggregateFlag.AT_TICK)
    ]
    assert [each.flags for each in second.samples] == [SampleFlag.FOR_ITSELF]
    assert second.ticks == ((10**9, 0, (7,)),)
