"""`vpm-agent --pcap` as a command."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import termios
from itertools import combinations
from pathlib import Path

import pytest
from support.capture_files import SECOND, START, frames, pcap, tcp, timed
from vpm import cli
from vpm.cli import agent
from vpm.lab.netns import wait_until
from vpm.protocol.receipts import decode
from vpm.store import StoreWriter, open_source
from vpm.store.envelope import contradict, describe_fork

AGENT = [Path(sys.executable).with_name("vpm-agent"), "--hop-id=1"]


def replay(path, store, *flags):
    return agent.main(["--pcap", str(path), "--hop-id=1", f"--store={store}", *flags])


def aggregates(store, capsys):
    capsys.readouterr()
    assert cli.main(["receipts", str(store), "--json"]) == 0
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    return [line for line in lines if line["type"] == "aggregate"]


def counted(store, capsys):
    return sum(line["packets"] for line in aggregates(store, capsys))


@pytest.mark.parametrize(
    ("name", "packets"),
    [("example.pcap", 4631), ("tls2.pcap", 7451), ("sll.pcap", 511), ("ipv6_options.pcap", 6)],
)
def test_receipts_count_every_packet(data, tmp_path, capsys, name, packets):
    assert replay(data / "captures" / name, tmp_path / "store") == 0
    assert counted(tmp_path / "store", capsys) == packets


def test_paths_follow_the_table(save, tmp_path, capsys):
    table = save("198.18.0.0/15\n198.18.0.128/25\n")
    sources = [(198, 18, 0, 1), (198, 18, 0, 200), (192, 0, 2, 1)]
    capture = save(pcap((START, tcp(b"", src=source)) for source in sources))
    assert replay(capture, tmp_path / "store", f"--prefixes={table}") == 0
    assert {
        tuple(line["path"].values())[:2] for line in aggregates(tmp_path / "store", capsys)
    } == {(src, "198.18.0.0/15") for src in ("198.18.0.0/15", "198.18.0.128/25", "0.0.0.0/0")}


def test_a_period_is_never_counted_twice(save, tmp_path, capsys):
    store, packets = tmp_path / "store", timed(300, step_ns=100_000_001)
    assert replay(save(pcap(packets[100:200])), store) == 0
    for again in (packets[100:200], packets[150:151], packets[100:101], packets[:120], packets):
        capsys.readouterr()
        assert replay(save(pcap(again)), store) == 2
        assert "already has receipts for 2023-11-14 22:13:" in capsys.readouterr().err
    assert counted(store, capsys) == 100
    just_after = [(packets[199][0], packets[200][1]), *packets[201:]]
    assert replay(save(pcap(just_after)), store) == replay(save(pcap(packets[:100])), store) == 0
    assert counted(store, capsys) == 300


def test_bad_input_gets_one_line_and_leaves_no_store(save, tmp_path, capsys):
    good, store = save(pcap(timed(3))), tmp_path / "store"
    for paths in (
        [save("no capture")],
        [tmp_path / "missing"],
        [tmp_path],
        [good, save("nor this")],
    ):
        assert agent.main(["--pcap", *map(str, paths), "--hop-id=1", f"--store={store}"]) == 2
        [line] = capsys.readouterr().err.splitlines()
        assert f"cannot read {paths[-1]}: " in line
        assert not store.exists()
    assert replay(good, good / "below") == 2
    assert "cannot write to the store" in capsys.readouterr().err
    with StoreWriter(store):
        assert replay(good, store) == 2
    assert "in use" in capsys.readouterr().err


def test_standard_input_and_the_default_store(tmp_path, capsys):
    command = [*AGENT, "--pcap=-", "--log-format=json"]
    broken = pcap(timed(100))[:-5]
    done = subprocess.run(command, input=broken, cwd=tmp_path, capture_output=True, check=True)
    warning, summary = map(json.loads, done.stderr.splitlines())
    assert "standard input broke off" in warning["message"]
    assert (summary["packets"], summary["store"]) == (99, "vpm-hop-1")
    assert counted(tmp_path / "vpm-hop-1", capsys) == 99


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_silent_pipe_with_receipts(tmp_path, capsys, number):
    near, far = os.pipe()
    process = subprocess.Popen([*AGENT, "--pcap=-"], stdin=near, cwd=tmp_path)
    try:
        os.write(far, pcap(timed(100)))
        wait_until(lambda: not any(fcntl.ioctl(near, termios.FIONREAD, bytes(4))), "a read", 60)
        process.send_signal(number)
        assert process.wait(60) == 0
    finally:
        process.kill()
        os.close(near)
        os.close(far)
    assert counted(tmp_path / "vpm-hop-1", capsys) == 100


def test_a_named_pipe_is_read_once_its_writer_comes(tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([*AGENT, "--pcap=pipe"], cwd=tmp_path) as process:
        (tmp_path / "pipe").write_bytes(pcap(timed(5000)))
    assert process.returncode == 0
    assert counted(tmp_path / "vpm-hop-1", capsys) == 5000


def test_replay_needs_nothing_of_the_kernel_side(save, tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['bcc', 'pyroute2', 'prometheus_client']));"
        "from vpm.cli.agent import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, "--hop-id=1", "--pcap", save(pcap(timed(3)))]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("start_ns", [START, 0])
def test_a_capture_that_repeats_itself_is_no_fork(save, tmp_path, start_ns):
    times = [start_ns + index * SECOND // 10 for index in range(120)] * 3
    assert replay(save(pcap(zip(times, frames(360), strict=True))), tmp_path / "store") == 0
    source = open_source(tmp_path / "store")
    envelopes = list(source.envelopes())
    assert len({each.header.run_ns for each in envelopes}) == 3
    assert not any(contradict(*pair) for pair in combinations(envelopes, 2))
    decoded = (decode(leaf, each.header) for each in source.batches() for leaf in each.leaves)
    assert sum(a.packets for each in decoded for a in each.aggregates) == 360


def test_a_fork_between_two_readings_of_a_capture_names_that_cause(save, tmp_path):
    capture, stores = save(pcap([(START, frames(1)[0])])), (tmp_path / "one", tmp_path / "other")
    assert [replay(capture, store) for store in stores] == [0, 0]
    assert "capture files" in describe_fork(*(next(open_source(s).envelopes()) for s in stores))


def test_a_store_that_is_a_file_is_named_as_such(save, capsys):
    capture = save(pcap([(START, frames(1)[0])]))
    assert replay(capture, capture) == 2
    assert f"{capture} is not a directory" in capsys.readouterr().err
