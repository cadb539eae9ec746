"""What is particular to hooks. Tests elsewhere that use `either_tap` hold them to the socket's."""

import logging
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support.kernel import HAS_HOOKS, IN, OUT, Watched
from vpm.capture.kernel import btf, datapath
from vpm.capture.kernel.syscall import tcx_state
from vpm.lab.bench.rig import empty_inlet
from vpm.lab.netns import wait_until
from vpm.lab.traffic import send, sink
from vpm.protocol.records import FixedLengths, Gap, TableSwap

pytestmark = pytest.mark.kernel

MODE = "hooks" if HAS_HOOKS else "tap"
HOLDER = """
import time
from vpm.capture.kernel import KernelSource
from vpm.protocol.records import FixedLengths
with KernelSource("e", FixedLengths(), ingress="tap", hooks=True) as source:
    print(source.counters().mode, flush=True)
    time.sleep(600)
"""


def hooked(node, interface="e"):
    return Watched(node, interface, ingress="tap", hooks=True)


def hearing_sockets(node):
    lines = node.call(Path("/proc/thread-self/net/packet").read_text).splitlines()[1:]
    return sum(line.split()[3] == "0003" for line in lines)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno == logging.WARNING]


def test_each_hop_counts_only_its_own_device(lab, pair):
    """Two share a namespace, and a device in another has the index of the first."""
    a, b = pair
    c = lab.node("c")
    lab.connect(a, "f", "198.19.0.1/24", c, "e", "198.19.0.2/24")
    assert a.link("e")["ifindex"] == c.link("e")["ifindex"]
    for node in a, b, c:
        sink(node)
    first, second = hooked(a), hooked(a, "f")
    assert hearing_sockets(a) == (0 if HAS_HOOKS else 2)
    send(a, "198.18.0.2", 10)
    send(a, "198.19.0.2", 200)
    send(c, "198.19.0.1", 30)
    assert first.finish().source.counters().packets == {IN: 0, OUT: 10}
    send(a, "198.19.0.2", 4)
    assert second.wait_for(30).finish().source.counters().packets == {IN: 30, OUT: 204}


def test_the_machines_copy_of_its_own_multicast_does_not_arrive(pair):
    a, _ = pair
    left, group = hooked(a), ("239.1.1.1", 5000)
    own = socket.inet_aton("198.18.0.1")
    with a.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as member:
        member.settimeout(60)
        member.bind(group)
        member.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
        request = socket.inet_aton(group[0]) + own
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        member.sendto(b"echo", group)
        assert member.recv(9) == b"echo"
    assert left.finish().total(IN) == 0 < left.total(OUT)


def test_another_tcx_program_however_brief_is_a_gap_and_brings_the_socket_back(pair, caplog):
    a, b = pair
    sink(b)
    right = hooked(b).catch_up()
    assert (right.source.counters().mode, right.others) == (MODE, [])
    if HAS_HOOKS:
        came_ns = time.time_ns()
        with b.call(empty_inlet, "e"):
            pass
        went_ns = time.time_ns()
        time.sleep(0.01)
        right.source.glance()
        [gap] = right.catch_up().of(Gap)
        assert gap.start_ns < came_ns < went_ns < gap.end_ns
        with b.call(empty_inlet, "e"):
            assert hooked(b).finish().source.counters().mode == "tap"
        assert ["another tcx program" in said for said in warnings(caplog)] == [True, True]
    assert right.source.counters().mode == "tap"
    assert right.wait_for(send(a, "198.18.0.2", 50)).finish().total() == 50


def test_an_agent_that_finds_tcx_taken_leaves_no_trace_there(pair):
    _, b = pair
    if not HAS_HOOKS:
        assert hooked(b).source.counters().mode == "tap"
        return
    index = b.link("e")["ifindex"]
    with b.call(empty_inlet, "e"):
        before = b.call(tcx_state, index)
        assert hooked(b).source.counters().mode == "tap"
        assert b.call(tcx_state, index) == before


def test_a_reload_works_just_after_the_interface_is_deleted(pair):
    _, b = pair
    right = hooked(b)
    b.ip("link", "delete", "e")
    right.source.swap_table(FixedLengths())
    assert len(right.poll().of(TableSwap)) == 1
    assert not right.source.counters().attached


def test_a_kernel_that_lacks_them_gets_the_socket_and_one_warning(pair, caplog, monkeypatch):
    a, b = pair
    sink(b)
    monkeypatch.setitem(btf._NUMBERS, 0, ("no_such_function", 12))
    monkeypatch.setattr(datapath, "running_kernel", btf.running_kernel.__wrapped__)
    left = hooked(a)
    send(a, "198.18.0.2", 50)
    counters = left.finish().source.counters()
    assert (counters.mode, counters.packets[OUT]) == ("tap", 50)
    [said] = warnings(caplog)
    assert "the kernel has no" in said


def test_they_go_when_the_agent_is_killed(pair):
    a, b = pair
    sink(b)
    holder = a.start(sys.executable, "-c", HOLDER, stdout=subprocess.PIPE, text=True)
    assert holder.stdout.readline().strip() == MODE
    index = a.link("e")["ifindex"]
    assert not HAS_HOOKS or a.call(tcx_state, index)[0] == 1
    os.kill(holder.pid, signal.SIGKILL)
    holder.communicate()
    wait_until(lambda: not hearing_sockets(a), "the socket to go")
    wait_until(lambda: not HAS_HOOKS or not a.call(tcx_state, index)[0], "the program to go")
    assert send(a, "198.18.0.2", 5) == b.link("e")["stats64"]["rx"]["packets"]
