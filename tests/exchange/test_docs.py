"""Runs the commands of docs/guide/peering.md as written, with each operator in a namespace."""

import os
import re
import shutil
import sys
from pathlib import Path

import msgspec
import pytest
from support.batches import write_store
from support.domains import Service, wait_for
from vpm.exchange.grants import load_grants
from vpm.lab.netns import Lab
from vpm.protocol.batch import Header, Hop

DOCS = Path(__file__).parents[2] / "docs"
PEERING = (DOCS / "guide/peering.md").read_text()


@pytest.mark.kernel
def test_the_commands_run_as_written(network, tmp_path):
    homes = {name: tmp_path / "operators" / name for name in "XN"}
    for hop_id, batches in network.batches(lie=True).items():
        write_store(homes["X" if hop_id < 6 else "N"] / f"hop{hop_id}", batches)
    results = {}
    with Lab() as lab:
        nodes = {name: lab.node(name.lower()) for name in homes}
        lab.connect(nodes["X"], "e", "198.18.0.1/24", nodes["N"], "w", "198.18.0.2/24")
        for block in re.findall(r"```sh\n(.*?)```", PEERING, re.DOTALL):
            place, *lines = block.splitlines()
            name = place.removeprefix("# at ")
            for other in homes.keys() - {name}:
                for card in homes[other].glob(".vpm/*.card"):
                    shutil.copy(card, homes[name])
            path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
            options = {"cwd": homes[name], "env": {"HOME": str(homes[name]), "PATH": path}}
            for line in lines:
                log = tmp_path / f"{len(results)}.log"
                with log.open("w") as file:
                    command = "bash", "-c", f"exec {line.removesuffix('&')}"
                    process = nodes[name].start(*command, stdout=file, stderr=file, **options)
                if line.endswith("&"):
                    wait_for(lambda log=log: "serving" in log.read_text())
                else:
                    process.wait(120)
                results[name, line, len(results)] = process.returncode, log.read_text()

    for (_, line, _), (status, output) in results.items():
        finds_the_lie = line.startswith(("vpm collect", "vpm report"))
        assert status == (None if line.endswith("&") else finds_the_lie), (line, output)
    everything = "".join(output for _, output in results.values())
    assert "N reports: count between HOPs 5 and 6" in everything
    assert everything.count("Confirmed: ") >= 2
    assert "Updated X" in everything


def test_the_grants_example_is_read(tmp_path):
    (tmp_path / "grants.toml").write_text(re.search(r"```toml\n(.*?)```", PEERING, re.DOTALL)[1])
    (tmp_path / "routes.txt").write_text(re.search(r"`([\d./]+ \d+ \d+)`", PEERING)[1])
    grants = load_grants(tmp_path / "grants.toml")
    assert [grant.allows(("198.18.0.0/24", "198.19.0.0/24")) for grant in grants.values()] == [1, 1]


def test_every_metric_is_documented_and_exists(network):
    network.run(lie=True, both=True)
    (network.root / "terms").write_text("X: loss under 1%\n")
    flags = "--interval=50ms", "--sla", network.root / "terms"
    with Service(network.x, "serve") as serve, Service(network.n, "collect", *flags) as collect:
        wait_for(lambda: collect.metric("vpm_inconsistencies"))
        wait_for(lambda: collect.metric("vpm_sla_budget_left_ratio") is not None)
        names = {sample.name for sample in serve.samples() + collect.samples()}
    shared = (DOCS / "reference/metrics.md").read_text().partition("\n## Loss and delay")[2]
    documented = re.findall(r"`(vpm_\w+)[`{]", PEERING + shared.partition("\n## ")[0])
    assert {name for name in names if name.startswith("vpm")} == set(documented)


def test_every_header_field_is_specified():
    text = (DOCS / "reference/store-format.md").read_text()
    fields = [field.name for each in (Header, Hop) for field in msgspec.structs.fields(each)]
    assert [name for name in fields if f"`{name}`" not in text] == []
