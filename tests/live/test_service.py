"""The agent as a service: what it refuses, its signals, its port and its logs."""

import os
import re
import shutil
import signal
import socket
import subprocess
from http.client import HTTPConnection
from pathlib import Path

import pytest
from support.live import EAST, WEST, counted, headers, json_lines, verify, wait_for_metric
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, stop_together
from vpm.lab.netns import wait_until
from vpm.store import StoreWriter

pytestmark = pytest.mark.kernel

WITHOUT_RIGHTS = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
# `ip netns exec` gives the command mounts of its own.
WITHOUT_BCC = ("sh", "-c", 'mount -t tmpfs none /usr/lib/python3/dist-packages && exec "$@"', "-")


@pytest.mark.parametrize(
    ("wrapper", "flags", "cause", "remedy"),
    [
        (WITHOUT_RIGHTS, (), "needs root", "run with sudo"),
        (WITHOUT_BCC, (), "cannot load BCC", "apt install python3-bpfcc"),
        ((), ("--iface", "eth9", "--hop-id", "9"), "no interface 'eth9'", "hop4"),
        ((), ("--listen", "127.0.0.1:9000"), "already in use", "--listen"),
        ((), ("--listen", "198.18.9.9:9001"), "cannot listen", "an address of this machine"),
        ((), ("--store", "file/store"), "store file/store: file is not a", "name a directory"),
        ((), ("--store", "taken"), "in use by another process", "stop that one"),
        ((), ("--sample-rate", "7"), "--sample-rate", "--help"),
        ((), ("--prefixes", "file"), "holds no prefixes", "one prefix a line"),
    ],
)
def test_each_refusal_is_one_line_with_cause_and_remedy(line, wrapper, flags, cause, remedy):
    (line.folder / "file").write_text("# nothing\n")
    usual = ("--iface", "hop4", "--hop-id", 4, "--store", "store")
    command = line.router.command(*wrapper, *VPM_AGENT, *usual, *flags)
    with (
        line.router.call(socket.create_server, ("127.0.0.1", 9000)),
        StoreWriter(line.folder / "taken"),
    ):
        done = subprocess.run(command, cwd=line.folder, capture_output=True, text=True, timeout=120)
    [message] = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(f"vpm-agent: .*{re.escape(cause)}.*; .*{re.escape(remedy)}.*", message)
    assert "xdp" not in line.router.link("hop4")


def test_it_reports_to_systemd_logs_json_and_closes_on_sigint(line, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(line.folder / "notify"))
        systemd.settimeout(120)
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "3000000")

        def next_state():
            while (state := systemd.recv(256).decode().split("\n")[0]) == "WATCHDOG=1":
                pass
            return state

        agent = line.start(4, "--log-format", "json")
        assert next_state() == "READY=1"
        sent = line.send(1000)
        assert systemd.recv(256) == b"WATCHDOG=1"
        agent.process.send_signal(signal.SIGHUP)
        assert [next_state(), next_state()] == ["RELOADING=1", "READY=1"]
        agent.process.send_signal(signal.SIGINT)
        assert next_state() == "STOPPING=1"
    agent.wait()

    assert counted(agent.store).total() == sent
    assert headers(agent.store)[-1].final
    last = json_lines(agent.log.read_text())[-1]
    assert (last["level"], last["hop"]) == ("info", 4)
    assert f"after {sent} packets in" in last["message"]


def test_metrics_answer_only_once_attached_and_do_not_grow_with_traffic(line):
    [agent] = line.agents(4)
    assert "xdp" in line.router.link("hop4")

    def series():
        return [row.rpartition(" ")[0] for row in agent.scrape().splitlines() if row[0] != "#"]

    before = series()
    sent = line.send(1280, [f"198.19.{third}.1" for third in range(128, 256)])
    wait_for_metric(agent, "vpm_paths", 128)
    assert series() == before
    text = agent.scrape()
    assert f'\nvpm_packets_total{{direction="in"}} {sent}.0\n' in text
    assert '\nvpm_packets_total{direction="out"} 0.0\n' in text
    assert "\nvpm_records_dropped_total 0.0\n" in text
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    manual = (Path(__file__).parents[2] / "docs/reference/metrics.md").read_text()
    documented = re.findall(r"^\| `(vpm_\w+)", manual.split("\n## ")[1], re.MULTILINE)
    assert set(re.findall(r"^vpm_\w+", text, re.MULTILINE)) == set(documented)


def test_paths_are_shown_only_over_loopback(line):
    flags = ("--iface", "hop4", "--hop-id", 4, "--store", line.folder, "--listen", "0.0.0.0:9477")
    line.router.start(*VPM_AGENT, *flags)

    def get(node, host, route, **request_headers):
        connection = HTTPConnection(host, 9477, timeout=60)
        try:
            node.call(connection.request, "GET", route, headers=request_headers)
            return connection.getresponse().status
        except ConnectionRefusedError:
            return None
        finally:
            connection.close()

    assert wait_until(lambda: get(line.router, "127.0.0.1", "/status"), "the agent") == 200
    assert get(line.router, "127.0.0.1", "/status", Host="www.example") == 403
    assert get(line.west, "198.18.0.2", "/status", Host="localhost") == 403
    assert get(line.west, "198.18.0.2", "/metrics") == 200
    assert get(line.west, "198.18.0.2", "/") == 404


def test_sighup_swaps_tables_with_no_packet_uncounted_and_a_bad_table_keeps_the_old(line):
    table = line.folder / "prefixes.txt"
    table.write_text("198.18.0.0/16\n198.19.0.0/16\n")
    agents = line.agents(3, 4, flags=("--prefixes", table))
    agent = agents[1]
    sender = traffic.Sender(line.west, "198.19.200.1", traffic.steady(3_000_000, 10_000))

    def reload(result, count):
        for each in agents:
            each.process.send_signal(signal.SIGHUP)
        for each in agents:
            wait_for_metric(each, "vpm_table_reloads_total", count, result=result)
        wait_for_metric(agent, "vpm_packets_total", sender.sent + 5000, direction="in")

    old_id = agent.status().table_id
    table.write_text("198.18.0.0/16\n198.19.0.0/33\n")
    reload("failed", 1)
    assert agent.status().table_id == old_id
    assert re.search(r"error: kept the old prefix table: \S*prefixes.txt:2", agent.log.read_text())
    table.write_text("198.18.0.0/16\n198.19.0.0/16\n198.19.200.0/25\n")
    reload("ok", 1)
    assert agent.status().table_id != old_id
    assert agent.status().reload_failure is None
    sent = len(sender.stop())
    stop_together(*agents)

    totals = counted(agent.store)
    assert set(totals) == {"198.19.0.0/16", "198.19.200.0/25"}
    assert totals.total() == sent
    assert verify(agents[0].store, agent.store)[3, 4]["lost"] == 0


def test_a_reload_that_hangs_holds_up_neither_receipts_nor_stopping(line):
    table = line.folder / "prefixes.txt"
    table.write_text(f"{WEST}/24\n")
    [agent] = line.agents(4, flags=("--prefixes", table))
    table.unlink()
    os.mkfifo(table)
    agent.process.send_signal(signal.SIGHUP)
    with table.open("w"):
        sent = line.send(5000)
        wait_for_metric(agent, "vpm_samples_total", 100)
        assert agent.metric("vpm_table_reloads_total") == 0
        agent.stop()
    assert counted(agent.store).total() == sent


def test_sigterm_cuts_the_first_reading_of_a_table_short(line):
    table = line.folder / "prefixes.txt"
    os.mkfifo(table)
    agent = line.start(4, "--prefixes", table)
    with table.open("w"):
        agent.stop()
    assert headers(agent.store) == []


def test_reloads_leave_no_descriptor_behind(line):
    table = line.folder / "prefixes.txt"
    table.write_text("198.18.0.0/16\n")
    [agent] = line.agents(4, flags=("--prefixes", table))

    def bpf_descriptors():
        names = [os.path.realpath(fd) for fd in Path(f"/proc/{agent.process.pid}/fd").iterdir()]
        return sum("bpf" in name for name in names)

    before = bpf_descriptors()
    for count in range(1, 4):
        table.write_text(f"198.18.0.0/{16 + count}\n")
        agent.process.send_signal(signal.SIGHUP)
        wait_for_metric(agent, "vpm_table_reloads_total", count, result="ok")
    wait_until(lambda: bpf_descriptors() == before > 0, "the old tables' maps to close")


def test_it_leaves_another_xdp_program_alone_and_falls_back(line, tmp_path):
    [first] = line.agents(4)
    program = line.router.link("hop4")["xdp"]
    [second] = line.agents(4, flags=("--store", tmp_path / "second"))
    sent = line.send(2000)
    assert (first.metric("vpm_attach_fallback"), second.metric("vpm_attach_fallback")) == (0, 1)
    assert "another XDP program is attached" in second.status().hops[0].fallback
    second.stop()
    assert line.router.link("hop4")["xdp"] == program
    assert counted(tmp_path / "second").total() == sent


def test_the_tap_can_be_chosen_and_xdp_insisted_on(line, tmp_path):
    [tapped] = line.agents(4, flags=("--ingress", "tap"))
    assert "xdp" not in line.router.link("hop4")
    assert tapped.metric("vpm_attach_mode", mode="tap") == 1
    assert tapped.metric("vpm_attach_fallback") == 0
    sent = line.send(2000)
    tapped.stop()
    assert counted(tapped.store).total() == sent

    [holder] = line.agents(4, flags=("--ingress", "xdp"))
    assert holder.metric("vpm_attach_mode", mode="xdp") == 1
    second = line.start(4, "--ingress", "xdp", "--store", tmp_path / "second")
    assert second.process.wait(120) == 2
    assert "another XDP program" in second.log.read_text().splitlines()[-1]


def test_the_full_table_loads_under_traffic_with_no_record_dropped(line, data):
    table = line.folder / "prefixes"
    table.write_text("198.18.0.0/15\n")
    [agent] = line.agents(4, flags=("--prefixes", table, "--sample-rate", "0.01"))
    sender = traffic.Sender(line.west, EAST, traffic.steady(5_000_000, 50_000))
    shutil.copyfile(data / "prefixes/ipasn6_20151101.dat.gz", table)
    agent.process.send_signal(signal.SIGHUP)
    wait_for_metric(agent, "vpm_table_reloads_total", result="ok")
    wait_for_metric(agent, "vpm_packets_total", sender.sent + 5000, direction="in")
    sent = len(sender.stop())
    assert agent.metric("vpm_records_dropped_total") == 0
    agent.stop()
    totals = counted(agent.store)
    assert (len(totals), totals.total()) == (2, sent)
