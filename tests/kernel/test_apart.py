"""Packets that do not cross the border are told from those that do."""

import random
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest
from support.kernel import IN, OUT, Log, Watched, addressed, super_packet, wire
from support.packets import UDP, code, ethernet, filler, ipv4, ipv6, udp
from vpm.capture.kernel import Router
from vpm.capture.kernel.layout import Owner
from vpm.lab.bench.rig import Rig
from vpm.lab.traffic import send, sink
from vpm.protocol.causes import Cause
from vpm.protocol.records import ApartKind, Doubts

pytestmark = pytest.mark.kernel

OWN, LOCAL, FOREIGN = ApartKind.OWN, ApartKind.LOCAL, ApartKind.FOREIGN
OURS = ["198.18.0.2", "198.19.4.0/23", "2001:db8::2", "2001:db8:5::/48", "2001:db8:6::/126"]
STRANGER, ROUTER = "02:00:00:00:00:99", "02:00:00:00:00:42"


def frame(source="198.18.1.7", destination="198.19.2.9", size=40):
    build = ipv6 if ":" in str(source) else ipv4
    return ethernet(build(UDP, udp(filler(size)), ends=(source, destination)))


def plain_kind(source, destination):
    everyone = destination.is_multicast or str(destination) == "255.255.255.255"
    if everyone or source.is_unspecified or source.is_link_local or destination.is_link_local:
        return LOCAL
    ours = any(end in ip_network(own) for end in (source, destination) for own in OURS)
    return OWN if ours else None


def test_addresses_decide_as_a_plain_search_does():
    """Addresses at and beside both ends of each range, on each way through the programs."""
    ranges = [*OURS, "169.254.0.0/16", "224.0.0.0/4", "fe80::/10", "ff00::/8"]
    addresses = {ip_address(each) for each in ("0.0.0.0", "255.255.255.255", "::", "::1")}
    for network in map(ip_network, ranges):
        addresses |= {network[0] - 1, network[0], network[-1]}
        addresses |= (
            {network[-1] + 1} if not network.is_multicast or network.version == 4 else set()
        )
    chance, pairs = random.Random(1), []
    for address in sorted(addresses, key=str):
        kin = sorted(each for each in addresses if each.version == address.version)
        plain = ip_address("198.18.9.9" if address.version == 4 else "2001:db8:9::9")
        pairs += [(address, plain), (plain, address), (address, chance.choice(kin))]
    with Rig() as rig:
        rig.datapath.border.set_addresses(dict.fromkeys(map(ip_network, OURS), Owner.DOMAIN))
        for ends in pairs:
            for program in rig.xdp, rig.tap:
                program.run(frame(*ends))
                program.run(frame(*ends, size=1))
            rig.xdp.run(ethernet(frame(*ends)[14:], labels=1))
            rig.tap.run(frame(*ends), context=super_packet(10))
            kind = plain_kind(*ends)
            assert Log().take(rig.poll()).apart() == ({(IN, kind): 9} if kind else {}), ends


@pytest.mark.parametrize("ingress", ["xdp", "tap"])
def test_mac_addresses_decide_and_are_followed(pair, ingress):
    a, b = pair
    left, right, port = Watched(a, "e"), Watched(b, "e", ingress=ingress), wire(a, "e")
    wanted = Counter()

    def offer(to_mac, kind):
        right.poll()
        for size in 1, 40:
            port.send(addressed(frame(size=size), to_mac))
        wanted[kind] += 2
        right.wait_for(wanted.total())
        assert right.apart() == {(IN, kind): count for kind, count in wanted.items() if kind}

    offer(b.mac("e"), None)
    offer("ff:ff:ff:ff:ff:ff", LOCAL)
    offer(STRANGER, FOREIGN)
    b.ip("link", "add", "link", "e", "name", "vrrp", "address", STRANGER, "type", "macvlan")
    offer(STRANGER, None)
    b.ip("link", "delete", "vrrp")
    offer(STRANGER, FOREIGN)
    b.bridge("switch", "e")
    offer(STRANGER, None)
    assert left.finish().apart() == {(OUT, LOCAL): 2}
    assert right.source.counters().apart == {OWN: 0, LOCAL: 2, FOREIGN: 4}


def test_kinds_stay_exact_while_the_ring_is_full(pair):
    a, b = pair
    sink(b, "198.18.0.128/25")
    a.neighbour("e", "198.18.0.200", b.mac("e"))
    a.neighbour("e", "198.18.0.99", STRANGER)
    b.ip("link", "set", "e", "promisc", "on")
    right = Watched(b, "e", ring_bytes=1 << 16)
    send(a, ["198.18.0.2", "198.18.0.200", "198.18.0.99"], 24_000, 100_000)
    right.wait_for(24_000).finish()
    assert len(right.counts()) > 0
    assert right.apart() == {(IN, OWN): 8000, (IN, FOREIGN): 8000}


def test_a_new_address_is_learnt_and_only_its_paths_are_doubted_meanwhile(pair):
    a, b = pair
    right, port = Watched(b, "e"), wire(a, "e")
    frames = [addressed(frame(destination=to), b.mac("e")) for to in ("198.19.7.1", "198.19.8.1")]
    for action, own in ("add", 1), ("delete", 2):
        b.ip("address", action, "198.19.7.1/32", "dev", "lo")
        for _ in range(2):
            for each in frames:
                port.send(each)
            right.catch_up()
        assert right.apart() == {(IN, OWN): own}
    doubts = right.of(Doubts)
    assert [each.cause for each in doubts] == [Cause.ADDRESSES_CHANGED] * 2
    assert [each.spans["dst"].tolist() for each in doubts] == [[code("198.19.7.0/24")]] * 2
    assert right.others == doubts


def test_what_nat_sends_from_the_routers_address_is_not_its_own(lab, pair):
    a, b = pair
    c = lab.node("c")
    lab.connect(b, "out", "198.19.0.1/24", c, "out", "198.19.0.2/24")
    a.route("198.19.0.0/24", via="198.18.0.2")
    b.nft("table ip t { chain c { type nat hook postrouting priority 0; masquerade; }; }")
    sink(c)
    leaving = Watched(b, "out")
    total = send(a, "198.19.0.2", 50) + send(b, "198.19.0.2", 7)
    assert leaving.wait_for(total, OUT).apart() == {(OUT, OWN): 7}


@pytest.mark.parametrize("ingress", ["xdp", "tap"])
def test_the_routers_mac_tells_directions_apart_on_a_mirror_port(pair, ingress):
    a, b = pair
    router = Router([ip_network("198.19.0.1")], [bytes.fromhex(ROUTER.replace(":", ""))])
    mirror, port = Watched(b, "e", router=router, ingress=ingress), wire(a, "e")
    assert b.link("e")["promiscuity"] == 1
    wire(b, "e").send(frame())
    for count, each in (
        (1, addressed(frame(), ROUTER, STRANGER)),
        (2, addressed(frame(), STRANGER, ROUTER)),
        (4, addressed(frame(), "02:00:00:00:00:98", STRANGER)),
        (8, addressed(frame(source="198.19.0.1"), STRANGER, ROUTER)),
        (16, addressed(frame(destination="198.18.0.2"), ROUTER, STRANGER)),
    ):
        for _ in range(count):
            port.send(each)
    mirror.wait_for(21).finish()
    assert (mirror.total(IN), mirror.total(OUT)) == (21, 10)
    assert mirror.apart() == {(IN, FOREIGN): 4, (OUT, OWN): 8}
    assert b.link("e")["promiscuity"] == 0


def test_an_address_is_learnt_though_a_flood_of_news_drowns_it(pair):
    a, b = pair
    right, port = Watched(b, "e"), wire(a, "e")
    flood = [f"address add 198.19.{n // 250}.{n % 250}/32 dev lo" for n in range(1500)]
    b.run("ip", "-batch", "-", stdin="\n".join(flood))
    right.catch_up()
    for last in 249, 250:
        port.send(addressed(frame(destination=f"198.19.5.{last}"), b.mac("e")))
    assert right.wait_for(2).apart() == {(IN, OWN): 1}
    assert right.source.counters().link_up
