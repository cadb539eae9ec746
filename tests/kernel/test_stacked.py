"""Devices that have no queue of their own are observed below it."""

import time
from dataclasses import replace

import pytest
from support.kernel import IN, OUT, Watched, addressed, wire
from support.packets import MACS, UDP, ethernet, ipv4, udp
from vpm.capture.kernel.layout import Hears
from vpm.capture.kernel.links import Link
from vpm.capture.kernel.stack import Filter, Stack
from vpm.lab.netns import wait_until
from vpm.lab.traffic import Sender, Tap, send, sink, steady
from vpm.protocol.records import ApartKind, Gap
from vpm.services.doctor.machine import check_interface

pytestmark = pytest.mark.kernel

FRAME = ethernet(ipv4(UDP, udp()))
VLAN_7, SERVICE_9 = 0x8100_0007, 0x88A8_0009


@pytest.fixture
def wired(lab):
    a, b = lab.node("a"), lab.node("b")
    lab.veth(a, "e", b, "e")
    b.address("e", "198.18.0.2/24")
    b.address("e", "198.19.0.2/24")
    sink(b)
    return a, b


def speak_from(node, interface, b, net="198.18.0"):
    node.ip("link", "set", "dev", interface, "up")
    node.address(interface, f"{net}.1/24")
    node.neighbour(interface, f"{net}.2", b.mac("e"))


def macvlan(node, name, mode="bridge"):
    node.ip("link", "add", "link", "e", "name", name, "up", "type", "macvlan", "mode", mode)


def doctors_word(node):
    with node.inside():
        return next(each.state for each in check_interface("upper", None) if each.name == "egress")


def overload(node, queue_node):
    """Returns how many packets got through the queue on "e"."""
    queue_node.tbf("e", "5mbit")
    sent = len(Sender(node, "198.18.0.2", steady(4000, 20_000), size=200).wait())
    wait_until(lambda: queue_node.qdisc("e")["qlen"] == 0, "the queue to drain")
    passed = sent - queue_node.qdisc("e")["drops"]
    assert 0 < passed < sent
    return passed


@pytest.mark.parametrize("kind", ["bridge", "private", "passthru", "bridge of one port"])
def test_egress_is_seen_after_the_queue_of_the_device_below(wired, kind):
    a, b = wired
    if kind == "bridge of one port":
        a.bridge("upper", "e")
    else:
        macvlan(a, "upper", kind)
    speak_from(a, "upper", b)
    left, right = Watched(a, "upper"), Watched(b, "e")
    passed = overload(a, a)
    assert left.finish().total(OUT) == right.wait_for(passed).finish().total(IN) == passed
    assert left.digests(OUT) == right.digests(IN)
    assert not left.others
    assert left.source.counters().egress == ["e"]
    assert doctors_word(a) == "ok"


def test_ingress_is_seen_before_the_firewall_of_the_device_below(wired):
    a, b = wired
    macvlan(a, "upper")
    hook = 'type filter hook ingress device "e" priority 0; numgen inc mod 4 == 0 drop;'
    a.nft(f"table netdev t {{ chain c {{ {hook} }}; }}")
    left, port = Watched(a, "upper"), wire(b, "e")
    for to_mac in a.mac("e"), a.mac("upper"):
        for _ in range(100):
            port.send(addressed(FRAME, to_mac))
    assert left.wait_for(100).finish().total(IN) == 100
    assert a.link("upper")["stats64"]["rx"]["packets"] == 75


def test_a_macvlan_counts_its_own_frames_and_follows_its_address(wired):
    a, b = wired
    macvlan(a, "upper")
    speak_from(a, "upper", b)
    speak_from(a, "e", b, "198.19.0")
    left = Watched(a, "upper")
    send(a, "198.19.0.2", 70)
    send(a, "198.18.0.2", 30)
    a.ip("link", "set", "upper", "address", "02:00:00:00:00:77")
    changed_ns = time.time_ns()
    assert any(gap.start_ns < changed_ns < gap.end_ns for gap in left.poll().of(Gap))
    a.neighbour("upper", "198.18.0.2", b.mac("e"))
    send(a, "198.18.0.2", 5)
    assert left.finish().total(OUT) == a.link("upper")["stats64"]["tx"]["packets"] == 35


def test_a_frame_for_a_sibling_macvlan_leaves_once_and_never_reaches_the_wire(wired):
    a, _ = wired
    macvlan(a, "upper")
    macvlan(a, "sibling")
    upper, sibling, lower = (
        Watched(a, "upper"),
        Watched(a, "sibling"),
        Watched(a, "e", ingress="tap"),
    )
    for to_mac in a.mac("sibling"), "ff:ff:ff:ff:ff:ff":
        wire(a, "upper").send(addressed(FRAME, to_mac, a.mac("upper")))
    assert (upper.finish().total(OUT), upper.total(IN)) == (2, 0)
    # The broadcast does not pass the device below on its way there.
    assert (sibling.wait_for(1).finish().total(IN), sibling.total(OUT)) == (1, 0)
    assert lower.finish().apart() == {(IN, ApartKind.FOREIGN): 1, (OUT, ApartKind.LOCAL): 1}


def test_a_port_that_takes_anothers_place_is_followed(lab, wired):
    a, b = wired
    lab.veth(a, "f", b, "f")
    a.bridge("upper", "e")
    a.ip("link", "set", "upper", "address", "02:00:00:00:00:77")
    speak_from(a, "upper", b)
    left, captures = Watched(a, "upper"), [Tap(b, "e"), Tap(b, "f")]
    send(a, "198.18.0.2", 30)
    a.ip("link", "set", "e", "nomaster")
    a.ip("link", "set", "dev", "f", "master", "upper")
    assert left.poll().of(Gap)
    assert left.source.counters().egress == ["f"]
    wait_until(lambda: a.link("upper")["operstate"] == "UP", "the bridge")
    send(a, "198.18.0.2", 12)
    wire(a, "e").send(FRAME)
    assert left.finish().total(OUT) == sum(len(capture.stop()) for capture in captures) == 42


@pytest.mark.parametrize("hidden_by", ["a second port", "another namespace"])
def test_a_queue_that_cannot_be_tapped_is_a_gap_while_it_acts(lab, wired, hidden_by, caplog):
    a, b = wired
    if hidden_by == "a second port":
        lab.veth(a, "f", b, "f")
        a.bridge("upper", "e", "f")
        node = a
    else:
        macvlan(a, "upper")
        node = lab.node("c")
        a.ip("link", "set", "upper", "netns", node.name)
    speak_from(node, "upper", b)
    left = Watched(node, "upper")
    assert left.source.counters().before_queue
    assert doctors_word(node) == "warning"
    assert "cannot be observed after its queue" in caplog.text
    assert not left.wait_for(send(node, "198.18.0.2", 20), OUT).catch_up().others
    began_ns = time.time_ns()
    overload(node, a)
    [gap] = left.finish().of(Gap)
    assert gap.start_ns <= began_ns < left.records(OUT)["time_ns"].max() < gap.end_ns


@pytest.mark.parametrize("wanted", [(VLAN_7,), (SERVICE_9, VLAN_7)], ids=["vlan", "qinq"])
@pytest.mark.parametrize("beside", [False, True], ids=["in the frame", "beside the frame"])
def test_the_tap_picks_out_a_vlans_frames(lab, wired, monkeypatch, wanted, beside):
    """Needs no VLAN devices. A bridge takes the outer tag out of each frame that it passes on."""
    a, _ = wired
    port = wire(a, "e")
    if beside:
        lab.veth(a, "near", a, "far")
        a.bridge("bridge", "far", "e")
        port = wire(a, "near")
    links = {0: Link(0, "")} | {(index := a.link("e")["ifindex"]): Link(index, "e")}
    for number, tag in enumerate(wanted, 100):
        links[number] = Link(number, "vlan", kind="vlan", tag=tag, lower=index)
        index = number
    a.ip("link", "add", "upper", "up", "type", "ifb")
    sites = Stack(links[index], links).sites()
    monkeypatch.setattr(Stack, "sites", lambda stack: sites)
    left, arriving = Watched(a, "upper"), wire(wired[1], "e")

    priority = 0xA000
    stacks = [wanted, [tag | priority for tag in wanted], [*wanted, VLAN_7]]
    stacks += [[], [wanted[0] + 1, *wanted[1:]], [*wanted[:-1], VLAN_7 + 1], [0x88A8_0007]]
    for tags in stacks:
        port.send(MACS + b"".join(tag.to_bytes(4) for tag in tags) + FRAME[12:])
        arriving.recv(100)
    for tags in stacks[::-1]:
        arriving.send(MACS[6:] + MACS[:6] + b"".join(t.to_bytes(4) for t in tags) + FRAME[12:])
    assert left.wait_for(3).finish().total(OUT) == left.total(IN) == 3


def test_a_vlan_on_a_bond_is_observed_on_each_member():
    devices = [
        Link(1, "bond", kind="bond", mac=0xB0),
        Link(2, "first", master=1, mac=0xB0),
        Link(3, "second", master=1, mac=0xB0),
        Link(4, "vlan", kind="vlan", lower=1, tag=VLAN_7, mac=0xB0),
        Link(5, "virtual", kind="macvlan", lower=4, mode="private", mac=0x5E),
        Link(6, "stranger", mac=0x66),
    ]
    links = {link.index: link for link in devices}

    def outlets(index):
        found = Stack(links[index], links).outlets()
        return {outlet.name: (outlet.filter, outlet.before_queue) for outlet in found}

    tagged = Filter(Hears.EGRESS, tags=(VLAN_7,))
    assert outlets(4) == dict.fromkeys(["first", "second"], (tagged, False))
    assert outlets(5)["first"] == (replace(tagged, mac=0x5E), False)
    inlet = Stack(links[5], links).inlet()
    assert (inlet.name, inlet.filter) == ("bond", Filter(Hears.INGRESS, tags=(VLAN_7,), mac=0x5E))
    assert Stack(links[2], links).macs() == {0xB0, 0x5E}
    # Each member would count its own copy.
    links[1] = replace(links[1], mode="broadcast")
    assert outlets(4) == {"bond": (tagged, True)}
