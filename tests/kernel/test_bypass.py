"""What an agent learns of the interfaces that have no HOP."""

import json
import os
import re
import socket
import time
from contextlib import ExitStack, closing, suppress

import pytest
from support.kernel import OUT, Watched, heard
from vpm.capture.kernel import BypassWatch, bypass, syscall
from vpm.capture.kernel.attachment import listen
from vpm.capture.kernel.exits import Exits
from vpm.capture.kernel.layout import Hears
from vpm.capture.kernel.links import Link, mac_number
from vpm.capture.kernel.programs import assembled
from vpm.capture.kernel.stack import Filter
from vpm.capture.kernel.trunks import Trunks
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
        watcher = BypassWatch({"in"})
    with closing(watcher):
        yield near, router, far, watcher


def join(lab, router, far, watcher, name="side"):
    lab.connect(far, "e", f"{FAR}/24", router, name, "198.19.0.2/24")
    watcher.look()


def watching(router, *names):
    return closing(router.call(BypassWatch, {"in", *names}))


def macvlan(router, name, mode):
    router.ip("link", "add", "link", "side", "name", name, "up", "type", "macvlan", "mode", mode)


def route_by(router, device, far):
    router.ip("route", "replace", f"{FAR}/32", "dev", device)
    router.neighbour(device, FAR, far.mac("e"))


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
@pytest.mark.parametrize("stays", [True, False])
def test_an_interface_that_sent_before_it_was_found_may_have_forwarded(lab, network, stays):
    near, router, far, watcher = network
    lab.connect(far, "e", f"{FAR}/24", router, "side", "198.19.0.2/24")
    began = time.time_ns()
    send(near, FAR, 1)
    ended = time.time_ns()
    if not stays:
        router.ip("link", "del", "side")
    watcher.look()
    [(start, end, name)] = watcher.since(0)
    assert (start < began, end > ended, name) == (True, True, "side")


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
def test_a_route_may_move_to_the_device_under_a_hop_though_that_has_no_address(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    router.ip("address", "flush", "dev", "side")
    macvlan(router, "upper", "bridge")
    route_by(router, "upper", far)
    with watching(router, "upper") as stacked:
        hop = Watched(router, "upper", bypasses=stacked)
        send(near, FAR, 500)
        assert ("upper" in heard(watcher), heard(stacked)) == (True, [])
        route_by(router, "side", far)
        send(near, FAR, 1)
        assert (heard(stacked), hop.finish().total(OUT)) == (["side"], 500)


@pytest.mark.kernel
def test_what_a_sibling_forwards_is_put_down_to_it_and_the_trunk_needs_no_socket(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    watcher.close()
    for name in "upper", "sibling":
        macvlan(router, name, "vepa")
    route_by(router, "sibling", far)
    with watching(router, "upper") as stacked:
        assert sockets(router) == 1
        Watched(router, "upper", bypasses=stacked)
        send(near, FAR, 1)
        assert heard(stacked) == ["sibling"]


@pytest.mark.kernel
def test_a_hop_on_a_passthru_macvlan_counts_what_leaves_by_the_device_under_it(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    macvlan(router, "upper", "passthru")
    route_by(router, "side", far)
    hop = Watched(router, "upper")
    with watching(router, "upper") as stacked:
        send(near, FAR, 20)
        assert (hop.finish().total(OUT), heard(stacked)) == (20, [])


@pytest.mark.kernel
def test_it_does_not_vouch_for_the_ports_of_a_bridge_and_says_so_beside_what_it_hears(
    lab, network, caplog
):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    router.ip("link", "add", "one", "type", "veth", "peer", "name", "two")
    router.bridge("switch", "one", "two")
    with watching(router, "switch") as stacked:
        assert heard(stacked) is None
        assert "may read as loss: on " in caplog.text
        began = time.time_ns()
        send(near, FAR, 1)
        ended = time.time_ns()
        assert heard(stacked) == ["side", bypass.UNKNOWN]
        [(start, end)] = [span[:2] for span in stacked.since(0) if span[2] == bypass.UNKNOWN]
        assert start < began < ended < end


@pytest.mark.kernel
def test_it_does_not_vouch_for_a_macvlan_that_reaches_another_namespace(lab, network):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    box = lab.node("box")
    for name in "shim", "e":
        macvlan(router, name, "bridge")
    router.ip("link", "set", "dev", "e", "netns", box.name)
    box.ip("link", "set", "dev", "e", "up")
    route_by(router, "shim", box)
    hop = Watched(router, "side")
    with watching(router, "side") as stacked:
        send(near, FAR, 20)
        assert (hop.finish().total(OUT), heard(stacked)) == (0, None)


@pytest.mark.kernel
def test_it_does_not_vouch_while_tc_may_divert_packets(lab, network):
    """They seem to come in by an interface with no HOP."""
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    lab.veth(router, "guest", far, "guest")
    router.ip("link", "set", "guest", "address", router.mac("in"))
    router.address("guest", "198.18.8.2/24")
    router.run("tc", "qdisc", "add", "dev", "in", "clsact")
    with watching(router) as before:
        assert heard(before) == []
    watcher.look()
    action = "u32 match u32 0 0 action mirred ingress redirect dev guest"
    router.run("tc", "filter", "add", "dev", "in", "ingress", *action.split())
    send(near, FAR, 5)
    [side] = json.loads(router.ip("-json", "-statistics", "link", "show", "side"))
    assert side["stats64"]["tx"]["packets"] == 5
    wait_until(lambda: heard(watcher) is None, "it to notice")
    router.run("tc", "qdisc", "del", "dev", "in", "clsact")
    wait_until(lambda: watcher.look() or watcher.since(time.time_ns()) == (), "it to vouch again")


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("hops", "qdisc", "parent", "to"),
    [
        ((), "clsact", "egress", "egress redirect dev other"),
        ((), "root handle 1: htb", "parent 1:", "egress redirect dev other"),
        (("side",), "clsact", "egress", "ingress redirect dev other"),
    ],
)
def test_it_does_not_vouch_while_tc_may_divert_packets_on_their_way_out(
    lab, network, hops, qdisc, parent, to
):
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    lab.veth(router, "other", far, "other")
    router.run("tc", "qdisc", "add", "dev", "side", *qdisc.split())
    with watching(router, *hops) as before:
        assert heard(before) == []
    rule = f"{parent} u32 match u32 0 0 action mirred {to}"
    router.run("tc", "filter", "add", "dev", "side", *rule.split())
    with watching(router, *hops) as after:
        send(near, FAR, 5)
        [side] = json.loads(router.ip("-json", "-statistics", "link", "show", "side"))
        assert (side["stats64"]["tx"]["packets"], heard(after)) == (0, None)


@pytest.mark.kernel
@pytest.mark.parametrize("hook", [46, 47], ids=["ingress", "egress"])
def test_it_does_not_vouch_beside_a_tcx_program(network, hook):
    _, router, _, _ = network
    classifier, index = 3, router.link("in")["ifindex"]
    has_tcx = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)
    with ExitStack() as stack:
        code = [(0xB7, 0, 0, 0), (0x95, 0, 0, 0)]
        program = stack.enter_context(assembled("test", classifier, code))
        fields = syscall._attributes("4I", program.fileno(), index, hook, 0)
        with router.inside(), suppress(OSError):
            stack.callback(os.close, syscall._bpf(syscall._Command.LINK_CREATE, fields))
        with watching(router) as watcher:
            assert heard(watcher) == (None if has_tcx else [])


@pytest.mark.kernel
def test_no_time_is_forgotten_when_there_are_too_many(lab, network, monkeypatch):
    near, router, far, watcher = network
    monkeypatch.setattr(bypass, "MAX_GAPS", 2)
    times = []
    for name in "one", "two", "three":
        join(lab, router, far, watcher, name)
        send(near, FAR, 1)
        times.append(time.time_ns())
        router.ip("link", "del", name)
        watcher.look()
    spans = watcher.since(0)
    assert len(spans) == 2
    assert all(any(start < each < end for start, end, _ in spans) for each in times)


@pytest.mark.kernel
def test_on_a_trunk_it_hears_just_the_frames_that_no_hop_counts(lab, network):
    """A bridge stands in for VLAN devices, which not every kernel has."""
    near, router, far, watcher = network
    join(lab, router, far, watcher)
    router.bridge("switch", "in", "side")
    own, other, third = map(bytes.fromhex, ("82fe0380ff04", "82fe0380ff05", "84fe0380ff04"))
    ten, urgent, twenty, outer = map(
        bytes.fromhex, ("8100000a", "8100e00a", "81000014", "88a8001e")
    )
    counted = [
        Filter(Hears.EGRESS, tags=tuple(map(int.from_bytes, tags)), mac=mac_number(mac))
        for tags, mac in [([ten], b""), ([outer, twenty], b""), ([twenty], other), ([], own)]
    ]
    ignored = [other + ten, third + urgent, other + outer + twenty, other + twenty, own]
    strays = [other, third, other + outer, other + outer + ten, third + twenty]
    side = router.link("side")["ifindex"]
    with ExitStack() as stack:
        trunks = stack.enter_context(closing(Trunks()))
        trunks.follow({side + 1: counted[:1], side: counted}, ())
        # In place of a tap, this hands over every frame.
        call = [
            (0x18, 0x12, 0, trunks.slot.fileno()),
            (0, 0, 0, 0),
            (0xB7, 3, 0, 0),
            (0x85, 0, 0, 12),
        ]
        code = [*call, (0xB7, 0, 0, 0), (0x95, 0, 0, 0)]
        program = stack.enter_context(assembled("test", syscall.ProgramType.SOCKET_FILTER, code))
        stack.enter_context(router.call(listen, "side", program, socket.SOCK_RAW))
        mouth = stack.enter_context(near.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW))
        ear = stack.enter_context(far.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW))
        ear.bind(("e", 3))
        ear.settimeout(5)
        for header in ignored + strays:
            mouth.sendto(b"\2\7" * 3 + header + b"\x88\xb5" + bytes(50), ("e", 0))
            while ear.recv(6) != b"\2\7" * 3:
                pass
            assert trunks.heard() == ({side} if header in strays else set())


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
    Link(5, "v10", kind="vlan", lower=4, master=9, tag=10),
    Link(6, "v20", kind="vlan", lower=4, tag=20),
    Link(7, "chip"),
    Link(8, "port", kind="dsa", conduit=7, master=9),
    Link(9, "red", kind="vrf"),
    Link(10, "shaper", kind="ifb"),
]
MORE_DEVICES = [
    Link(11, "card"),
    Link(12, "shared", kind="ipvlan", lower=11),
    Link(13, "cipher", kind="macsec", conduit=11),
    Link(14, "dial", kind="ppp"),
]


def sort_out(watched):
    """A plus adds MORE_DEVICES."""
    links = {link.index: link for link in DEVICES + MORE_DEVICES * ("+" in watched)}
    return links, Exits(links, {i for i, link in links.items() if link.name in watched.split()})


@pytest.mark.parametrize(
    ("watched", "others", "trunks", "hidden"),
    [
        ("bond chip port", "", "", ""),
        ("a b port", "", "", "chip"),
        ("a chip", "b bond port v10 v20", "", ""),
        ("v10 chip port", "v20", "bond bond", ""),
        ("v10 v20", "chip port", "bond bond", ""),
        ("v10 a b", "chip port", "", ""),
        ("bond chip port + shared", "cipher dial", "", "card"),
        ("bond chip port + card", "cipher dial", "", "shared"),
        ("bond chip port + card shared cipher", "dial", "", ""),
    ],
)
def test_each_device_is_counted_listened_to_or_not_vouched_for(watched, others, trunks, hidden):
    _, exits = sort_out(watched)
    plain, shared = (sorted(map(exits.name, each)) for each in (exits.outlets, exits.trunks))
    assert (plain, shared) == (others.split(), trunks.split())
    assert [link.name for link in exits.hidden] == hidden.split()


@pytest.mark.parametrize(
    ("watched", "apart"),
    [("a port", "b"), ("v10 port", "v20"), ("v10 a b", "chip port"), ("bond port + card", "")],
)
def test_which_devices_let_in_no_hops_packets(watched, apart):
    links, exits = sort_out(watched)
    assert [links[index].name for index in sorted(exits.strangers)] == apart.split()
