"""What tcpdump really writes on a router with a bridge and a tunnel, against what was sent."""

import socket
import subprocess

import pytest
from support.capture_files import read
from support.packets import code
from vpm.capture.native import Wrapper
from vpm.capture.vantage import Vantage
from vpm.lab.netns import Lab, wait_until
from vpm.protocol.causes import Cause
from vpm.protocol.records import ApartKind, Direction

pytestmark = pytest.mark.kernel

COUNT = 200
PATH = code("198.18.0.0/24"), code("198.19.0.0/24")
UDP_SEGMENT = 103


@pytest.fixture
def nodes():
    """A sender, and a router whose way out is a bridge with one port."""
    with Lab() as lab:
        sender, router, receiver = map(lab.node, ("sender", "router", "receiver"))
        lab.connect(sender, "out", "198.18.0.1/24", router, "in", "198.18.0.2/24")
        lab.veth(router, "port", receiver, "in")
        router.bridge("bridge", "port")
        router.address("bridge", "198.19.0.2/24")
        router.neighbour("bridge", "198.19.0.1", receiver.mac("in"))
        sender.route("198.19.0.0/24", "198.18.0.2")
        receiver.sysctl("ipv4/ip_forward", 0)
        wait_until(lambda: router.link("bridge")["operstate"] == "UP", "the bridge to come up")
        yield sender, router


def captured(node, interface, frames, file, send):
    flags = ("-Z", "root", "-B", 16384, "-s", 256, "-c", frames, "--immediate-mode", "-w", file)
    tcpdump = node.start("tcpdump", "-i", interface, *flags, stderr=subprocess.PIPE, text=True)
    assert any("listening on" in line for line in tcpdump.stderr)
    send()
    assert "\n0 packets dropped by kernel" in tcpdump.communicate(timeout=60)[1]
    return file


def send_from(node, size=100, segment=0):
    def send():
        with node.inside(), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, segment)
            for number in range(COUNT):
                sender.sendto(number.to_bytes(4).ljust(size), ("198.19.0.1", 9))

    return send


def test_every_interface_of_a_router(nodes, tmp_path):
    sender, router = nodes
    file = captured(router, "any", 3 * COUNT, tmp_path / "any", send_from(sender))
    result = read(file)
    assert [result.directions.count(way) for way in Direction] == [0, COUNT, COUNT]
    assert {span[:2] for span in result.doubts[Cause.INTERFACES]} == {PATH}
    for name in ("in", "bridge", "port"):
        index = router.link(name)["ifindex"]
        assert f"{index} ({COUNT} frames)" in result.warnings
        chosen = read(file, vantage=Vantage(interfaces=(index,)))
        assert (len(set(chosen.records["digest"])), len(chosen.records)) == (COUNT, COUNT)
        assert (set(chosen.doubts), chosen.warnings) == ({Cause.OFFLOADED}, "")


def test_frames_that_the_kernel_marks_as_for_other_hosts(nodes, tmp_path):
    sender, router = nodes

    def send():
        send_from(sender)()
        sender.neighbour("out", "198.18.0.2", "02:00:00:00:00:99")
        send_from(sender)()

    file = captured(router, "any", 4 * COUNT, tmp_path / "any", send)
    result = read(file, vantage=Vantage(interfaces=(router.link("in")["ifindex"],)))
    assert (len(result.records), set(result.doubts)) == (2 * COUNT, {Cause.OFFLOADED})
    assert result.apart == {(Direction.UNKNOWN, ApartKind.FOREIGN): COUNT}


@pytest.mark.parametrize(
    ("size", "segment", "cause"),
    [(2400, 1200, Cause.LARGE), (1200, 400, Cause.OFFLOADED), (2400, 0, Cause.FRAGMENTS)],
)
def test_datagrams_that_the_sender_merges_or_fragments(nodes, tmp_path, size, segment, cause):
    sender, _ = nodes
    frames = COUNT * (1 if segment else 2)
    result = read(
        captured(sender, "out", frames, tmp_path / "out", send_from(sender, size, segment))
    )
    assert {cause: {span[:2] for span in spans} for cause, spans in result.doubts.items()} == {
        cause: {PATH}
    }


def test_the_kernels_vxlan_is_unwrapped(nodes, tmp_path):
    sender, router = nodes
    tunnel = ("type", "vxlan", "id", 7, "remote", "198.18.0.2", "dstport", 4789)
    sender.ip("link", "add", "name", "tunnel", "up", *tunnel)
    sender.ip("route", "add", "198.19.0.1", "dev", "tunnel")
    sender.neighbour("tunnel", "198.19.0.1", "02:00:00:00:00:99")
    router.nft("table ip t { chain c { type filter hook input priority 0; drop; }; }")
    file = captured(router, "in", COUNT, tmp_path / "in", send_from(sender))
    assert {span[:2] for span in read(file).doubts[Cause.WRAPPED]} == {PATH}
    records = read(file, vantage=Vantage(unwrap=Wrapper.VXLAN)).records
    assert (records[["src", "dst"]].tolist(), len(set(records["digest"]))) == (
        [PATH] * COUNT,
        COUNT,
    )
