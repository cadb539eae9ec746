"""The README's commands run as written, and the manual's links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

from support.generated import write_steady
from vpm.protocol.batch import Header, Hop
from vpm.protocol.receipts import AggregateFlag, End, SampleFlag, decode

ROOT = Path(__file__).parents[2]


def block_with(words):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    [block] = [each for each in blocks if words in each]
    return block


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
