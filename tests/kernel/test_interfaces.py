"""Attaching, falling back, and following an interface through its life."""

import fcntl
import logging
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from support.kernel import IN, OUT, Watched, rows, wire
from support.packets import UDP, ethernet, expected, ipv4, ipv6, udp
from vpm.capture.kernel import KernelSource
from vpm.lab.bench.rig import attach_empty
from vpm.lab.netns import wait_until
from vpm.lab.traffic import Sender, Tap, send, sink, steady
from vpm.protocol.errors import InputError
from vpm.protocol.records import ClockStep, FixedLengths, Gap, Watermark

pytestmark = pytest.mark.kernel

TUNSETIFF, IFF_TUN, IFF_TAP, IFF_NO_PI = 0x400454CA, 1, 2, 0x1000
SO_SNDBUFFORCE, UDP_SEGMENT = 32, 103
FRAME = ethernet(ipv4(UDP, udp()))


def descriptors():
    """Each with what it refers to, so that one that closes elsewhere hides no new one."""
    found = set()
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            found.add((link.name, os.readlink(link)))
    return found


def covered(gaps, start_ns, end_ns):
    for gap in sorted(gaps, key=lambda gap: gap.start_ns):
        if gap.start_ns <= start_ns:
            start_ns = max(start_ns, gap.end_ns)
    return start_ns >= end_ns


def test_egress_is_seen_after_the_queue_with_senders_on_every_cpu(pair):
    a, b = pair
    sink(b)
    a.tbf("e", "5mbit")
    left, right, capture = Watched(a, "e"), Watched(b, "e"), Tap(b, "e")
    cpus = sorted(os.sched_getaffinity(0))[:4]
    senders = [Sender(a, "198.18.0.2", steady(10_000, 20_000), size=200, cpu=cpu) for cpu in cpus]
    while any(sender.running for sender in senders):
        left.poll()
        right.poll()
    sent = sum(len(sender.wait()) for sender in senders)
    wait_until(lambda: a.qdisc("e")["qlen"] == 0, "the queue to drain")
    passed = sent - a.qdisc("e")["drops"]
    assert 0 < passed < sent
    assert left.finish().total(OUT) == right.wait_for(passed).finish().total(IN) == passed
    assert left.digests(OUT) == right.digests(IN)
    assert right.source.counters().packets == {IN: passed, OUT: 0}
    assert right.source.counters().mode == "xdp"

    # Each packet reached the capture after it left a, and after XDP had it.
    captured_ns = sorted(capture.stop()["time_ns"])
    assert (left.records(OUT)["time_ns"] <= right.records(IN)["time_ns"] + 100_000).all()
    assert abs(sorted(captured_ns - right.records(IN)["time_ns"])[passed // 2]) < 5_000_000


def test_a_backlog_that_overruns_the_driver_is_counted_once(pair):
    a, b = pair
    sink(b)
    shape = ("dev", "e", "root", "tbf", "limit", "100mb")
    a.run("tc", "qdisc", "add", *shape, "rate", "100kbit", "burst", "20kb")
    left, right = Watched(a, "e"), Watched(b, "e")
    with a.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 100 << 20)
        client.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 10)
        for burst in range(300):
            if burst == 299:
                a.run("tc", "qdisc", "change", *shape, "rate", "10gbit", "burst", "20mb")
            client.sendto(bytes(370), ("198.18.0.2", 9))
    wait_until(lambda: a.qdisc("e")["qlen"] == 0, "the queue to drain")
    arrived = 300 * 37 - a.link("e")["stats64"]["tx"]["dropped"]
    assert right.wait_for(arrived).finish().total(IN) == arrived
    assert left.finish().total(OUT) == 300 * 37


def test_a_source_that_is_not_read_still_counts_both_directions_exactly(pair):
    a, b = pair
    sink(a)
    sink(b)
    left = Watched(a, "e", ring_bytes=1 << 16, ingress="tap")
    sent = {OUT: send(a, "198.18.0.2", 20_000, 100_000), IN: send(b, "198.18.0.1", 9000, 100_000)}
    left.wait_for(sent[IN]).finish()
    assert {direction: left.total(direction) for direction in sent} == sent
    assert len(left.counts(IN)) > 0
    assert len(left.counts(OUT)) > 0
    counters = left.source.counters()
    assert counters.packets == sent
    assert counters.records_dropped == 29_000 - len(left.records(IN)) - len(left.records(OUT))
    assert not left.others


def test_the_first_event_is_a_watermark_and_earlier_traffic_is_left_out(pair):
    a, b = pair
    sink(b)
    sender = Sender(a, "198.18.0.2", steady(3_000_000, 50_000))
    wait_until(lambda: sender.sent, "the sender")
    with b.call(KernelSource, "e", FixedLengths()) as source:
        wait_until(lambda: source.counters().packets[IN], "traffic")
        first, *_, last = source.finish()
        assert isinstance(first, Watermark)
        assert isinstance(last, Watermark)
        assert first.time_ns < last.time_ns < time.time_ns()
        assert source.counters().packets[IN] < sender.sent
        assert list(source.poll()) == list(source.finish()) == []


def test_the_descriptor_wakes_a_reader_before_the_ring_is_full(pair):
    a, b = pair
    sink(b)
    right = Watched(b, "e", ring_bytes=1 << 18)
    assert not select.select([right.source], [], [], 0)[0]
    Sender(a, "198.18.0.2", steady(4000, 50_000), cpu=min(os.sched_getaffinity(0))).wait()
    assert select.select([right.source], [], [], 60)[0]
    assert right.source.counters().records_dropped == 0


def test_another_xdp_program_is_left_alone(pair, caplog):
    a, b = pair
    sink(b)
    with b.call(attach_empty, "e"):
        theirs = b.link("e")["xdp"]
        right = Watched(b, "e")
        assert right.wait_for(send(a, "198.18.0.2", 500)).finish().total() == 500
        assert b.link("e")["xdp"] == theirs
    counters = right.source.counters()
    assert (counters.mode, counters.fallback) == ("tap", "another XDP program is attached")
    assert [r.levelno for r in caplog.records if "another XDP" in r.message] == [logging.WARNING]


def test_a_glance_bounds_a_gap_and_remembers_an_xdp_program_that_has_gone(pair):
    _, b = pair
    right = Watched(b, "e", ingress="tap")
    right.until(lambda: not right.source.glance(), "calm")
    time.sleep(0.05)
    calm_ns = time.time_ns()
    assert not right.source.glance()
    came_ns = time.time_ns()
    with b.call(attach_empty, "e"):
        assert right.source.glance()
    [gap] = right.poll().of(Gap)
    assert calm_ns - 1_000_000 < gap.start_ns < came_ns
    right.until(lambda: not right.source.glance(), "calm")
    b.ip("link", "set", "dev", "e", "down")
    assert right.source.glance()


def test_an_xdp_program_on_a_device_below_is_a_gap_while_it_stays(pair):
    _, b = pair
    b.ip("link", "add", "link", "e", "name", "upper", "up", "type", "macvlan")
    upper = Watched(b, "upper").catch_up()
    assert not upper.of(Gap)
    with b.call(attach_empty, "e"):
        came_ns = time.time_ns()
        upper.catch_up()
        went_ns = time.time_ns()
    gaps = upper.catch_up().of(Gap)
    assert covered(gaps, came_ns, went_ns)
    assert upper.catch_up().finish().of(Gap) == gaps


def test_a_bridge_gets_the_tap(lab):
    a, b = lab.node("a"), lab.node("b")
    lab.veth(a, "e", b, "e")
    b.bridge("bridge", "e")
    bridge = Watched(b, "bridge")
    assert (bridge.source.counters().mode, bridge.source.counters().fallback) == ("tap", None)
    wire(a, "e").send(bytes.fromhex(b.mac("bridge").replace(":", "")) + FRAME[6:])
    wire(b, "bridge").send(FRAME)
    bridge.wait_for(1).finish()
    assert rows(bridge.records(IN)) == rows(bridge.records(OUT)) == [expected(FRAME[14:])]


@pytest.mark.parametrize("kind", [IFF_TUN, IFF_TAP], ids=["tun", "tap"])
def test_tun_and_tap_devices(lab, kind):
    node = lab.node("a")
    with node.inside(), open("/dev/net/tun", "r+b", buffering=0) as device:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"t", kind | IFF_NO_PI))
        node.ip("link", "set", "dev", "t", "up", "arp", "off")
        node.address("t", "198.18.0.1/24")
        hop = Watched(node, "t")
        written = [ipv4(UDP, udp(b"four")), ipv6(UDP, udp(b"six"))]
        node.sysctl("ipv4/ip_forward", 0)
        for packet in written:
            device.write(packet if kind == IFF_TUN else ethernet(packet))
        send(node, "198.18.0.2", 3)
        read = [device.read(2000)[0 if kind == IFF_TUN else 14 :] for _ in range(3)]
        hop.wait_for(2).finish()
    assert hop.source.counters().mode == "tap"
    assert rows(hop.records(IN)) == list(map(expected, written))
    assert rows(hop.records(OUT)) == list(map(expected, read))


def blind(hop):
    return [gap for gap in hop.of(Gap) if not gap.link_only]


@pytest.mark.parametrize("change", ["set e down", "delete e"])
def test_an_interface_that_passes_nothing_is_a_gap_only_for_its_link(pair, change):
    _, b = pair
    right = Watched(b, "e")
    b.ip("link", *change.split())
    changed_ns = time.time_ns()
    right.catch_up()
    b.ip("link", "add", "unrelated", "type", "ifb")
    assert covered(right.catch_up().of(Gap), changed_ns, right.watermark_ns)
    assert not right.source.counters().link_up
    assert not blind(right.finish())


@pytest.mark.parametrize("change", ["name", "netns"])
def test_an_interface_that_is_renamed_or_moved_is_a_gap_while_it_is_away(lab, pair, change):
    _, b = pair
    right = Watched(b, "e")
    b.ip("link", "set", "e", "down")
    right.catch_up()
    changed_ns = time.time_ns()
    b.ip("link", "set", "e", change, lab.node("c").name if change == "netns" else "other")
    right.catch_up().catch_up()
    assert covered(blind(right), changed_ns, right.watermark_ns)


def test_an_interface_that_is_absent_at_the_start_is_a_gap_and_is_counted_once_it_comes(lab, pair):
    a, b = pair
    late = Watched(b, "late", allow_absent=True)
    began_ns = late.watermark_ns
    b.ip("link", "set", "dev", "e", "mtu", 1400)
    assert not late.catch_up().source.counters().attached
    came_ns = time.time_ns()
    lab.connect(a, "late", "198.18.1.1/24", b, "late", "198.18.1.2/24")
    late.until(lambda: late.source.counters().link_up, "it to attach")
    gaps = blind(late.catch_up())
    assert covered(gaps, began_ns, came_ns)
    assert {gap.reason for gap in gaps if gap.end_ns < came_ns} == {
        "no interface has had this name since the agent started"
    }
    sink(b)
    assert late.wait_for(send(a, "198.18.1.2", 100)).finish().total() == 100
    assert blind(late) == gaps


def test_an_interface_that_comes_and_goes_between_polls_is_a_gap(pair):
    _, b = pair
    right = Watched(b, "e")
    b.ip("link", "delete", "e")
    right.catch_up()
    came_ns = time.time_ns()
    b.ip("link", "add", "e", "up", "type", "ifb")
    b.ip("link", "delete", "e")
    went_ns = time.time_ns()
    gaps = blind(right.catch_up())
    assert covered(gaps, came_ns, went_ns)
    assert blind(right.catch_up()) == gaps


def test_coming_up_is_a_gap_even_between_polls(pair):
    a, b = pair
    right, sender = Watched(b, "e"), wire(a, "e")
    for count, polled in enumerate((True, False), 1):
        b.ip("link", "set", "e", "down")
        down_ns = time.time_ns()
        if polled:
            assert not right.catch_up().source.counters().link_up
        up_ns = time.time_ns()
        b.ip("link", "set", "e", "up")
        wait_until(lambda: a.link("e")["operstate"] == "UP", "the link")
        back_ns = time.time_ns()
        assert covered(right.catch_up().of(Gap), down_ns, up_ns)
        assert covered(blind(right), up_ns, back_ns)
        assert right.source.counters().link_up
        gaps = len(right.others)
        sender.send(FRAME)
        right.wait_for(count)
        assert len(right.others) == gaps
    assert right.source.counters().events["link_outages"] == 2


def test_losing_the_carrier_is_no_gap(pair):
    a, b = pair
    right = Watched(b, "e")
    a.ip("link", "set", "e", "down")
    wait_until(lambda: b.link("e")["operstate"] != "UP", "the carrier to go")
    right.until(lambda: not right.source.counters().carrier, "the news")
    assert right.source.counters().link_up
    a.ip("link", "set", "e", "up")
    right.until(lambda: right.source.counters().carrier, "the carrier to return")
    assert not right.catch_up().others


def test_a_hundred_re_creations_leak_nothing_and_each_is_a_gap(lab):
    a = lab.node("a")
    create = "link add e up index 77 type veth peer name peer index 78\nlink set peer up\n"
    a.run("ip", "-batch", "-", stdin=create)

    def both_ways_seen(port):
        # The queue of a new link takes a moment to start.
        was = hop.source.counters().packets
        port.sendto(FRAME, ("peer", 0))
        port.sendto(FRAME, ("e", 0))
        return all(n > was[d] for d, n in hop.source.counters().packets.items())

    before = descriptors()
    hop = Watched(a, "e")
    attached = len(descriptors() - before)
    for count in range(1, 101):
        a.ip("link", "delete", "e")
        gone_ns = time.time_ns()
        if count % 2:
            assert not hop.poll().source.counters().attached
        made_ns = time.time_ns()
        a.run("ip", "-batch", "-", stdin=create)
        back_ns = time.time_ns()
        assert covered(hop.poll().of(Gap), gone_ns, back_ns)
        assert covered(blind(hop), made_ns, back_ns)
        with a.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW) as port:
            wait_until(partial(both_ways_seen, port), "traffic")
    counters = hop.source.counters()
    assert (counters.events["reattached"], counters.mode) == (100, "xdp")
    assert len(descriptors() - before) == attached > 0
    hop.finish()
    assert descriptors() - before == set()


def test_the_name_is_followed_and_not_the_device(pair):
    _, b = pair
    right = Watched(b, "e")
    b.ip("link", "set", "e", "down")
    b.ip("link", "set", "e", "name", "other", "up")
    assert not right.poll().source.counters().attached
    assert "xdp" not in b.link("other")


@pytest.mark.parametrize("step_ns", [3_600_000_000_000, -2_000_000_000, 5_000_000])
def test_a_step_of_the_wall_clock_is_reported(pair, step_ns):
    a, b = pair
    shift = [0]
    right, sender = Watched(b, "e", wall_ns=lambda: time.time_ns() + shift[0]), wire(a, "e")
    for _ in range(200):
        right.poll()
    assert not right.others
    right.until(lambda: not right.source.glance(), "calm")
    shift[0] = step_ns
    assert right.source.glance()
    [step] = right.poll().of(ClockStep)
    assert step.step_ns == pytest.approx(step_ns, abs=100_000)
    before_ns = time.time_ns()
    sender.send(FRAME)
    [time_ns] = right.wait_for(1).records()["time_ns"] - step_ns
    assert step.time_ns < before_ns < time_ns + 100_000 < time.time_ns() + 200_000


def test_the_programs_vanish_when_the_process_is_killed(pair):
    _, b = pair
    script = (
        "from vpm.capture.kernel import *; from vpm.protocol.records import *; import time\n"
        "source = KernelSource('e', FixedLengths()); print(flush=True); time.sleep(600)"
    )
    with b.start(sys.executable, "-c", script, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        assert "xdp" in b.link("e")
        assert b.run("ss", "-0H")
        child.send_signal(signal.SIGKILL)
    wait_until(lambda: "xdp" not in b.link("e"), "the program to go")
    assert not b.run("ss", "-0H")


def test_a_failed_start_leaves_nothing_behind(pair):
    _, b = pair
    b.bridge("bridge")
    before = descriptors()
    with pytest.raises(InputError, match="cannot observe bridge"):
        b.call(KernelSource, "bridge", FixedLengths(), ingress="xdp")
    assert descriptors() - before == set()
