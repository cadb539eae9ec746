"""What an agent learns of the interfaces that have no HOP."""

import os
import socket
import time
from contextlib import ExitStack, closing

import pytest
from vpm.capture.kernel import Bypasses, bypass
from vpm.capture.kernel.attachment import listen
from vpm.capture.kernel.bypass_filter import bypass_filter
from vpm.capture.kernel.links import Link, mac_number
from vpm.capture.kernel.stack import strangers, trunks, unwatched
from vpm.lab.netns import wait_until
from vpm.lab.traffic import send, sink

FAR = "198.19.0.1"


@pytest.fixture
def network(lab, monkeypatch):
    monkeypatch.setattr(bypass, "REST_NS", 10**8)
    near, router, far = map(lab.node, ("near", "router", "far"))
    lab.connect(near, "e", "198.18.0.1/24", router, "in", "198.18.0.2/24")
    near.route("198.19.0.0/24", via="198.18.0.2")
    sink(far)
    sink(router)
    with router.inside():
        watcher = Bypasses(lambda: {"in"})
    with closing(watcher):
        yield near, router, far, watcher


def join(lab, router, far, watcher, name="side"):
    lab.connect(far, "e", f"{FAR}/24", router, name, "198.19.0.2/24")
    watcher.look()


def sockets(node):
    return len(node.run("cat", "/proc/net/packet").splitlines()) - 1


@pytest.mark.kernel
def test_only_forwarded_packets_count_and_the_times_hold_them(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    send(router, FAR, 50)
    send(far, "198.19.0.2", 50)
    watcher.look()
    assert watcher.since(0) == ()

    began = time.time_ns()
    send(near, FAR, 1)
    ended = time.time_ns()
    watcher.look()
    [(start, end, name)] = watcher.since(0)
    assert (start < began, end > ended, name) == (True, True, "side")

    # Nothing listens while it rests, so what passes then must be covered unheard.
    wait_until(lambda: sockets(router) == 0, "the socket to close")
    time.sleep(1.2)
    send(near, FAR, 1)
    ended = time.time_ns()
    watcher.look()
    assert any(start < ended < end for start, end, _ in watcher.since(ended))
    assert sockets(router) == 1
    [(_, end, _)] = watcher.since(0)
    watcher.look()
    assert watcher.since(end + 1) == ()


@pytest.mark.kernel
def test_it_follows_an_interface_that_goes_down_is_renamed_or_comes_again(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher, "old")
    router.ip("link", "del", "old")
    join(lab, router, far, watcher)
    router.ip("link", "set", "side", "down")
    watcher.look()
    router.ip("link", "set", "side", "name", "new", "up")
    router.neighbour("new", FAR, far.mac("e"))
    watcher.look()
    assert watcher.since(0) == ()
    send(near, FAR, 20, 100)
    watcher.look()
    assert [name for *_, name in watcher.since(0)] == ["new"]


@pytest.mark.kernel
def test_an_interface_that_forwards_when_it_is_found_did_so_before(lab, network):
    near, router, far, watcher = network
    began = time.time_ns()
    join(lab, router, far, watcher)
    send(near, FAR, 1)
    watcher.look()
    [(start, _, _)] = watcher.since(0)
    assert start < began


@pytest.mark.kernel
def test_a_busy_interface_is_left_alone_and_not_vouched_for(lab, network):
    _, router, far, watcher = network
    join(lab, router, far, watcher)
    send(far, "198.19.0.2", 100_000, 10**6)
    watcher.look()
    assert [name for *_, name in watcher.since(0)] == ["side"]
    wait_until(lambda: sockets(router) == 0, "the socket to close")


@pytest.mark.kernel
def test_past_its_limit_it_says_that_it_does_not_know(lab, network, monkeypatch, caplog):
    _, router, far, watcher = network
    monkeypatch.setattr(bypass, "MOST_INTERFACES", 0)
    join(lab, router, far, watcher)
    assert watcher.since(0) is None
    assert "may read as loss: there are over 0" in caplog.text


@pytest.mark.kernel
def test_a_packet_that_no_hop_let_in_does_not_count(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    box = lab.node("box")
    lab.connect(box, "e", "198.18.8.1/24", router, "guest", "198.18.8.2/24")
    box.route("198.19.0.0/24", via="198.18.8.2")
    router.nft(
        "table ip t { counter passed {}; chain c { type filter hook forward priority 1;"
        " counter name passed; }; }"
    )
    watcher.look()
    send(box, FAR, 5)
    watcher.look()
    assert (router.counters()["passed"], watcher.since(0)) == (5, ())
    send(near, FAR, 1)
    watcher.look()
    assert [name for *_, name in watcher.since(0)] == ["side"]


@pytest.mark.kernel
def test_a_route_may_move_to_the_device_under_a_hop(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    router.ip("link", "add", "link", "side", "name", "upper", "up", "type", "macvlan")
    watcher.look()
    router.ip("route", "add", f"{FAR}/32", "dev", "upper")
    router.neighbour("upper", FAR, far.mac("e"))
    with router.inside():
        stacked = Bypasses(lambda: {"in", "upper"})
    with closing(stacked):
        send(near, FAR, 50_000, 10**6)
        watcher.look()
        stacked.look()
        assert ("upper" in {name for *_, name in watcher.since(0)}, stacked.since(0)) == (True, ())
        router.ip("route", "del", f"{FAR}/32")
        send(near, FAR, 1)
        stacked.look()
        assert [name for *_, name in stacked.since(0)] == ["side"]


@pytest.mark.kernel
def test_on_a_trunk_only_untagged_frames_from_its_address_count(lab, network):
    """A bridge stands in for VLAN devices, which not every kernel has."""
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    router.ip("link", "add", "switch", "up", "type", "bridge")
    for port in "in", "side":
        router.ip("link", "set", port, "master", "switch")
    own, other = bytes.fromhex("02fe0380ff04"), bytes.fromhex("02fe0380ff05")
    with ExitStack() as stack:
        with router.inside():
            program = stack.enter_context(bypass_filter((), mac_number(own)))
            ear = stack.enter_context(listen("side", program, socket.SOCK_RAW))
        with near.inside():
            mouth = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        ear.settimeout(5)
        # The destination tells them apart, and the last is the one to be heard.
        headers = [own + b"\x81\0\0\x0a", own + b"\x88\xa8\0\x0a", other, own]
        for number, header in enumerate(headers):
            mouth.sendto(
                bytes([2, number, 0, 0, 0, 0]) + header + b"\x88\xb5" + bytes(50), ("e", 0)
            )
        assert ear.recv(9) == b"\2\3"


@pytest.mark.kernel
def test_an_interface_whose_name_is_not_text_is_not_vouched_for(lab, network):
    _, router, _, watcher = network
    router.ip("link", "add", os.fsdecode(b"caf\xe9"), "type", "bridge")
    watcher.look()
    watcher.look()
    assert [name for *_, name in watcher.since(0)] == ["caf\\xe9"]


DEVICES = [
    Link(1, "lo"),
    Link(2, "a", master=4),
    Link(3, "b", master=4),
    Link(4, "bond", kind="bond"),
    Link(5, "v10", kind="vlan", lower=4, master=9),
    Link(6, "v20", kind="vlan", lower=4),
    Link(7, "chip"),
    Link(8, "port", kind="dsa", conduit=7, master=9),
    Link(9, "red", kind="vrf"),
    Link(10, "shaper", kind="ifb"),
]


@pytest.mark.parametrize(
    ("watched", "others"),
    [
        ("bond port", ""),
        ("a b port", ""),
        ("a port", "b bond v10 v20"),
        ("v10 port", "v20"),
        ("v10 v20", "chip port"),
    ],
)
def test_a_device_above_or_below_a_hop_is_no_other_way_out(watched, others):
    found = unwatched({link.index: link for link in DEVICES}, set(watched.split()))
    assert [link.name for link in found] == others.split()


@pytest.mark.parametrize(
    ("watched", "apart", "under"),
    [("a port", "b", ""), ("v10 port", "v20", "bond"), ("v10 a b", "chip port", "")],
)
def test_which_devices_let_in_no_hops_packets_and_which_are_trunks(watched, apart, under):
    links, names = {link.index: link for link in DEVICES}, set(watched.split())
    assert [links[index].name for index in sorted(strangers(links, names))] == apart.split()
    assert [link.name for link in trunks(links, names)] == under.split()
