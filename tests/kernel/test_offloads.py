"""A super-packet counts and hashes as the segments that the kernel really cuts from it."""

import os
import re
import socket
import threading
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import packets
from support.kernel import IN, OUT, Log, Watched, super_packet, waiting_frames, wire
from support.packets import TCP, UDP, digest, ethernet, filler, ipv4, ipv6, summed, tcp, udp
from vpm.lab.bench.rig import Rig
from vpm.lab.netns import wait_until
from vpm.protocol.causes import Cause
from vpm.protocol.records import OVERFLOW_CODE, Doubts, Gap

pytestmark = pytest.mark.kernel

UDP_SEGMENT = 103
ADDRESSES = {4: ("198.18.0.1/24", "198.18.0.2/24"), 6: ("2001:db8::1/64", "2001:db8::2/64")}
FIN, PSH, ACK, CWR = 0x01, 0x08, 0x10, 0x80


def build(version, protocol, body, ident):
    return ipv4(protocol, body, ident=ident % 65536) if version == 4 else ipv6(protocol, body)


@given(
    version=st.sampled_from([4, 6]),
    options=st.none() | st.sampled_from([0, 4, 8, 12, 40]),
    size=st.integers(3, 40) | st.integers(3, 1500),
    total=st.integers(1, 3000),
    start=st.sampled_from([0, 2**32 - 2]),
    counted=st.booleans(),
)
def test_splitting_matches_a_plain_segmenter(rig, version, options, size, total, start, counted):
    def packet(payload, index, flags):
        if options is None:
            return build(version, UDP, udp(payload), start + index)
        body = tcp(payload, sequence=start + index * size, flags=flags, options=filler(options))
        return build(version, TCP, body, start + index)

    data = filler(total)
    parts = [data[at : at + size] for at in range(0, total, size)]
    last = len(parts) - 1
    segments = [
        packet(part, index, ACK | CWR * (index == 0) | (FIN | PSH) * (index == last))
        for index, part in enumerate(parts)
    ]
    whole = ethernet(packet(data, 0, ACK | CWR | FIN | PSH))
    rig.tap.run(whole, context=super_packet(size, len(parts) * counted))
    assert rig.records()["digest"].tolist() == list(map(digest, segments))


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("tags", [(), (0x8100,)])
def test_geneve_with_options(rig, version, tags):
    def packet(payload, index):
        inner = build(version, TCP, tcp(payload, sequence=700 * index), index)
        geneve = bytes([2, 0, 0x65, 0x58, 0, 0, 1, 0]) + filler(8)
        return ipv4(UDP, udp(geneve + ethernet(inner, tags=tags), port=6081), ident=index)

    data = filler(2000)
    rig.tap.run(ethernet(packet(data, 0)), context=super_packet(700, 3))
    segments = [packet(data[700 * index :][:700], index) for index in range(3)]
    assert rig.records()["digest"].tolist() == list(map(digest, segments))


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("protocol", [TCP, UDP], ids=["tcp", "udp"])
@pytest.mark.parametrize("port", [None, 4789, 5555], ids=["plain", "vxlan", "vxlan elsewhere"])
def test_gso_partial_gives_one_segments_length_in_every_header(rig, version, protocol, port):
    def packet(payload, index):
        body = tcp(payload, sequence=700 * index) if protocol == TCP else udp(payload)
        if port is None:
            return build(version, protocol, body, index)
        vxlan = bytes([8, 0, 0, 0, 0, 0, 1, 0]) + ethernet(ipv4(protocol, body, ident=index))
        return build(version, UDP, udp(vxlan, port=port), index)

    data = filler(2100)
    rig.tap.run(ethernet(packet(data[:700], 0)) + data[700:], context=super_packet(700, 3))
    segments = [packet(data[700 * index :][:700], index) for index in range(3)]
    assert rig.records()["digest"].tolist() == list(map(digest, segments))


def test_in_format_2_an_unknown_encapsulation_is_doubted():
    whole = ipv4(packets.GRE, bytes(4) + ipv4(TCP, tcp(filler(3000))))
    with Rig(digest_version=2) as rig:
        rig.tap.run(ethernet(whole), context=super_packet(1000, 3))
        log = Log().take(rig.poll())
    [doubts], times_ns = log.others, log.records()["time_ns"]
    assert doubts.cause is Cause.MERGED
    assert doubts.spans.tolist() == [(*packets.expected(whole)[1:], times_ns[0], times_ns[2])]


def test_an_unknown_encapsulation_keeps_the_kernels_count_and_has_no_digests(rig):
    whole = ipv4(packets.GRE, bytes(4) + ipv4(TCP, tcp(filler(3000))))
    before = rig.datapath.counters()["unsplit_segments"]
    rig.tap.run(ethernet(whole), context=super_packet(1000, 3))
    assert rig.records()["digest"].tolist() == [0, 0, 0]
    assert rig.datapath.counters()["unsplit_segments"] - before == 3


def test_segments_beyond_the_last_tail_call_are_counted_with_a_gap(rig):
    rig.tap.run(ethernet(ipv4(UDP, udp(filler(3000)))), context=super_packet(1))
    log = Log().take(rig.poll())
    assert log.total() == 3000
    assert len(log.records()) >= 1024
    assert log.counts()["src"].tolist() == [OVERFLOW_CODE]
    assert len(log.of(Gap)) == 1


def bridged(lab, version):
    """a -- bridge -- b. Super-packets leave a whole, and the bridge's far port cuts them up."""
    a, middle, b = (lab.node(name, ipv6=version == 6 and name != "m") for name in "amb")
    lab.veth(a, "e", middle, "near")
    lab.veth(middle, "far", b, "e")
    middle.bridge("bridge", "near", "far")
    middle.run("ethtool", "-K", "far", "tx", "off")
    join(a, b, "e", version)
    return a, middle, b


def join(a, b, interface, version, addresses=None):
    ours, theirs = addresses or ADDRESSES[version]
    a.address(interface, ours)
    b.address(interface, theirs)
    a.neighbour(interface, theirs.split("/")[0], b.mac(interface))
    b.neighbour(interface, ours.split("/")[0], a.mac(interface))


def transfer(a, b, address, protocol):
    """Returns when everything sent has been received."""
    address = (address.split("/")[0], 5001)
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    kind = socket.SOCK_STREAM if protocol == TCP else socket.SOCK_DGRAM
    with (
        a.call(socket.socket, family, kind) as client,
        b.call(socket.socket, family, kind) as server,
    ):
        server.settimeout(60)
        server.bind(address)
        if protocol == UDP:
            for size, total in [(1200, 60_000), (1000, 12_001), (5, 300), (24, 49)] * 3:
                client.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
                client.sendto(filler(total), address)
                for _ in range(0, total, size):
                    server.recv(2000)
            return
        server.listen()
        client.connect(address)
        sending = threading.Thread(target=client.sendall, args=(filler(10_000) * 300,))
        sending.start()
        with server.accept()[0] as connection:
            assert len(connection.recv(3_000_000, socket.MSG_WAITALL)) == 3_000_000
            sending.join()
            client.close()
            assert connection.recv(1) == b""
    command = ("ss", "-Htn", "exclude", "time-wait")
    wait_until(lambda: not a.run(*command) and not b.run(*command), "TCP to close")


def check_against_the_wire(port, sender_mac, *hops):
    """`port` sits where the segments are real."""
    frames = [f for f in waiting_frames(port) if f[6:12].hex(":") == sender_mac]
    assert max(map(len, frames)) <= 1514
    real = Counter(digest(frame[14:]) for frame in frames if frame[12:14] != b"\x08\x06")
    for hop, direction in hops:
        assert hop.finish().digests(direction) == real
        events = hop.source.counters().events
        assert events["super_packets"] > 0
        assert events["unsplit_segments"] == 0


def quiet(*nodes):
    """IPv6 routers announce their multicast groups for a while."""
    chain = "chain c { type filter hook output priority 0; meta l4proto icmpv6 drop; }"
    for node in nodes:
        node.nft(f"table ip6 t {{ {chain}; }}")


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("protocol", [TCP, UDP], ids=["tcp", "udp"])
@pytest.mark.parametrize("tunnel", [False, True], ids=["plain", "vxlan"])
def test_segmentation_offload_through_a_bridge(lab, version, protocol, tunnel):
    a, middle, b = bridged(lab, version)
    quiet(a, b)
    target = ADDRESSES[version][1]
    if tunnel:
        for node, remote in zip((b, a), ADDRESSES[version], strict=True):
            vxlan = ("type", "vxlan", "id", 1, "dstport", 4789, "remote", remote.split("/")[0])
            node.ip("link", "add", "v", "up", "mtu", 1400, *vxlan)
        target = "198.19.0.2/24"
        join(a, b, "v", 4, ("198.19.0.1/24", target))
    offloads = a.run("ethtool", "-k", "e")
    left, near = Watched(a, "e"), Watched(middle, "near", ingress="tap")
    port = wire(b, "e")
    transfer(a, b, target, protocol)
    assert a.run("ethtool", "-k", "e") == offloads
    check_against_the_wire(port, a.mac("e"), (left, OUT), (near, IN))


@pytest.mark.parametrize("version", [4, 6])
def test_big_tcp_and_no_timestamps(lab, version):
    a, _, b = bridged(lab, version)
    quiet(a, b)
    a.sysctl("ipv4/tcp_timestamps", 0)
    a.ip("link", "set", "e", "gso_max_size", 500_000)
    left, port = Watched(a, "e"), wire(b, "e")
    transfer(a, b, ADDRESSES[version][1], TCP)
    check_against_the_wire(port, a.mac("e"), (left, OUT))


@pytest.mark.parametrize("version", [4, 6])
def test_packets_that_gro_merged_count_as_they_arrived(lab, version):
    a, b = lab.node("a", ipv6=version == 6), lab.node("b", ipv6=version == 6)
    quiet(a, b)
    lab.veth(a, "e", b, "e")
    join(a, b, "e", version)
    a.run("ethtool", "-K", "e", "tx", "off")
    b.run("ethtool", "-K", "e", "gro", "on")
    right, port = Watched(b, "e", ingress="tap"), wire(a, "e")
    transfer(a, b, ADDRESSES[version][1], TCP)
    assert a.link("e")["stats64"]["tx"]["dropped"] == 0
    check_against_the_wire(port, a.mac("e"), (right, IN))


def merge_by_gro(lab, segments, **options):
    a, b = lab.node("a"), lab.node("b")
    lab.veth(a, "e", b, "e")
    a.run("ethtool", "-K", "e", "tx", "off")
    right, port = Watched(b, "e", ingress="tap", **options), wire(a, "e")
    b.run("ethtool", "-K", "e", "gro", "on", "rx-udp-gro-forwarding", "on")
    # GRO holds segments for this long, and so merges them however slowly they come.
    b.run("sh", "-c", "echo 200000000 >/sys/class/net/e/gro_flush_timeout")
    right.poll()
    for segment in segments:
        port.send(ethernet(segment))
    return right.wait_for(len(segments))


def tcp_run(step, fragment):
    bodies = [summed(TCP, tcp, sequence=1000 * index) for index in range(40)]
    return [ipv4(TCP, b, ident=step * n, fragment=fragment) for n, b in enumerate(bodies)]


@pytest.mark.parametrize("step", [0, 1], ids=["equal ids", "rising ids"])
@pytest.mark.parametrize(
    ("version", "fragment"), [(1, packets.DONT_FRAGMENT), (2, packets.DONT_FRAGMENT), (2, 0)]
)
def test_gro_merges_segments_whatever_their_ids(lab, step, version, fragment):
    segments = tcp_run(step, fragment)
    right = merge_by_gro(lab, segments, digest_version=version)
    assert right.records()["digest"].tolist() == [digest(s, version=version) for s in segments]
    assert not right.others
    # Before Linux 6.18, these are not merged.
    if step or fragment or tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 18):
        assert right.source.counters().events["super_packets"] > 0


def test_version_1_gives_no_digest_where_gro_has_lost_the_id(lab):
    right = merge_by_gro(lab, segments := tcp_run(1, 0))
    found = right.records()["digest"].tolist()
    assert all(each in (0, digest(real)) for each, real in zip(found, segments, strict=True))
    assert found.count(0) == right.source.counters().events["guessed_segments"] > 0


def test_udp_that_gro_merged_is_counted_and_doubted(lab):
    segments = [ipv4(UDP, summed(UDP, udp), ident=ident) for ident in range(40)]
    right = merge_by_gro(lab, segments, digest_version=2)
    assert right.records()["digest"].tolist() == list(map(digest, segments))
    doubted = {
        (d.cause, *path) for d in right.of(Doubts) for path in d.spans[["src", "dst"]].tolist()
    }
    assert doubted == {(Cause.MERGED_IDS, *packets.expected(segments[0])[1:])}
