"""`vpm status` and `vpm doctor`."""

import json
import socket
import subprocess

import pytest
from support.live import EAST, json_lines, vpm, wait_for_metric
from vpm.capture.kernel.clock import Timex
from vpm.lab import traffic
from vpm.lab.agents import VPM
from vpm.services.doctor.machine import check_clock
from vpm.store import StoreWriter


@pytest.mark.kernel
def test_status_shows_rates_and_the_busiest_paths_first(line):
    [agent] = line.agents(4, flags=("--domain", "[bold]X"))
    targets = [EAST, "198.19.200.1", "198.19.200.1", "198.19.200.1"]
    sender = traffic.Sender(line.west, targets, traffic.steady(600_000, 2000))
    wait_for_metric(agent, "vpm_samples_total", 400)
    sent_before = sender.sent
    done = vpm("status", "--listen", f":{agent.port}", "--json", node=line.router)
    status = json.loads(done.stdout)
    [hop] = status["hops"]
    assert (done.returncode, status["problems"], status["pid"]) == (0, [], agent.process.pid)
    assert sent_before < hop["packets"]["in"] <= sender.sent
    assert 0 < hop["packets_per_s"]["in"] < 2500
    assert hop["packets_per_s"]["out"] == 0
    first, second = hop["busiest"]
    assert (first["dst"], second["dst"]) == ("198.19.200.0/24", "198.19.0.0/24")
    assert first["packets_per_s"] / second["packets_per_s"] == pytest.approx(3, rel=0.1)

    text = vpm("status", "--listen", f":{agent.port}", node=line.router).stdout
    assert "healthy" in text
    assert "HOP 4 of [bold]X on hop4" in text
    assert text.index("198.19.200.0/24") < text.index("198.19.0.0/24")
    assert "\x1b" not in text


def test_status_without_an_agent_names_the_remedy():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = vpm("status", "--listen", f":{unused.getsockname()[1]}")
    [message] = done.stderr.splitlines()
    assert done.returncode == 2
    assert "no agent answers" in message
    assert "start vpm-agent" in message


def doctor(node, *flags, wrapper=()):
    command = node.command(*wrapper, *VPM, "doctor", "--json", *flags)
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    checks = json_lines(done.stdout)
    failed = {check["name"]: check["detail"] for check in checks if check["state"] == "failed"}
    assert done.returncode == bool(failed), done.stderr
    assert all("; " in check["detail"] for check in checks if check["state"] != "ok")
    return checks, failed


@pytest.fixture(autouse=True)
def no_keys(monkeypatch, tmp_path):
    monkeypatch.setenv("VPM_DIR", str(tmp_path / "keys"))


@pytest.mark.kernel
def test_doctor_follows_the_data_and_changes_nothing(line):
    before = line.router.link("hop4"), line.router.run("ethtool", "-k", "hop4")
    checks, failed = doctor(line.router, "--iface", "hop4", "--store", line.folder / "new")
    order = ["rights", "BCC", "interface", "XDP mode", "offloads", "clock", "store", "peers"]
    assert [check["name"] for check in checks if check["name"] in order] == order
    assert failed == {}
    assert (line.router.link("hop4"), line.router.run("ethtool", "-k", "hop4")) == before
    assert list(line.folder.iterdir()) == []


@pytest.mark.kernel
def test_doctor_tells_its_own_agent_from_another_xdp_program(line):
    [agent] = line.agents(4)
    for flags, state in ((("--listen", f":{agent.port}"), "ok"), (("--iface", "hop4"), "warning")):
        checks, _ = doctor(line.router, *flags, "--store", agent.store)
        assert [check["state"] for check in checks if check["name"] == "XDP mode"] == [state]


@pytest.mark.kernel
def test_doctor_reports_every_fault_in_one_run(line):
    folder = line.folder
    line.router.ip("link", "set", "hop4", "down")
    (folder / "table").write_text("198.18.0.0/99\n")
    StoreWriter(folder / "store").close()
    (folder / "store/receipts.db").write_text("not a database, though it has the name of one")
    for domain, hop, home in (("X", 9, "keys"), ("L", 3, "L")):
        flags = ("--domain", domain, "--hop", f"{hop}={folder / domain}-store")
        made = vpm("keygen", *flags, "--url", f"127.0.0.1:{9000 + hop}", "--dir", folder / home)
        assert made.returncode == 0
    assert vpm("peer", "add", folder / "L/L.card").returncode == 0
    config = folder / "agent.toml"
    config.write_text('iface = "hop4"\nhop_id = 4\nstore = "store"\nprefixes = "table"\n')
    with line.router.call(socket.socket) as holder:
        holder.bind(("127.0.0.1", 9477))
        without_rights = ("setpriv", "--bounding-set=-bpf,-sys_admin")
        _, failed = doctor(line.router, "--config", config, wrapper=without_rights)
    assert "CAP_BPF" in failed.pop("rights")
    assert "ip link set dev hop4 up" in failed.pop("interface")
    assert "table:1" in failed.pop("prefixes")
    assert "already in use" in failed.pop("agent")
    assert "cannot read the store" in failed.pop("store")
    assert "HOP 4 is not on your card" in failed.pop("keys")
    assert "vpm serve" in failed.pop("server")
    assert failed.pop("peers").startswith("L: cannot reach https://127.0.0.1:9003")
    assert failed == {}


@pytest.mark.parametrize(
    ("clock", "state"),
    [
        (None, "skipped"),
        (Timex(status=0x40), "warning"),
        (Timex(esterror_us=200), "ok"),
        (Timex(esterror_us=3000), "warning"),
        (Timex(offset=-3000), "warning"),
        (Timex(offset=-3000, status=0x2000), "ok"),
    ],
)
def test_a_clock_must_be_within_half_of_max_diff(clock, state):
    assert check_clock(clock, 5_000_000).state == state
