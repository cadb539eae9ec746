"""The README's commands for capture files run as written, and the manual's links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

from support.generated import write_steady

ROOT = Path(__file__).parents[2]


def test_from_two_captures_to_a_report(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    [commands] = [block for block in blocks if "--pcap" in block]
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
