"""The agent counts what crosses the cards, against the queues' and the hosts' own counters."""

import json
import socket
import time
from collections import Counter
from pathlib import Path

import pytest
from router.rig import PATIENCE_S, Agent, arrived
from support.kernel import OUT, Watched, waiting_frames, wire
from support.live import EAST, TUNING
from support.packets import digest, filler
from vpm.cli import main
from vpm.lab import traffic
from vpm.lab.netns import wait_until

TARGETS = [f"198.19.128.{host}" for host in range(1, 9)]
SECOND_CPU = Path("/sys/devices/system/cpu/cpu1/online")
UDP_SEGMENT = 103


def deliver(router, packets, targets=TARGETS, **options):
    wanted = arrived(router.east) + packets
    traffic.Sender(router.west, targets, traffic.steady(packets, 200), **options).wait()
    wait_until(lambda: arrived(router.east) == wanted, "the packets", PATIENCE_S)


def verified(agents, capsys):
    """Stops the agents. Gives each segment's packets and loss, which must all be consistent."""
    # Packets within max_diff of a HOP's stop are not compared.
    time.sleep(1.2)
    for agent in agents:
        agent.stop()
    status = main(["verify", "--json", *(str(agent.store) for agent in agents)])
    findings = json.loads(capsys.readouterr().out)
    assert (findings["inconsistencies"], status) == ([], 0)
    segments = findings["segments"]
    assert {each["verdict"] for each in segments} == {"consistent"}
    return {(each["from"], each["to"]): (each["packets"], each["lost"]) for each in segments}


@pytest.mark.parametrize("router", ["bond", "vlan-on-card", "vlan-on-bond"], indirect=True)
def test_loss_equals_the_members_drops(router, capsys):
    agents = [router.agent(hop, *TUNING) for hop in (4, 5, 6)]
    for member in router.members:
        # Full of 1,042-byte frames, this queue still has room for LACP's, which are not traffic.
        queue = ("tbf", "rate", "200kbit", "burst", 2000, "limit", 5 * 1042 + 900)
        router.node.run("tc", "qdisc", "replace", "dev", member, "root", *queue)
    sent = len(traffic.Sender(router.west, TARGETS, traffic.steady(1000, 300), size=1000).wait())
    wait_until(lambda: not any(queue["qlen"] for queue in router.queues()), "the queues to drain")
    drops = [queue["drops"] for queue in router.queues()]
    assert min(drops) > 0
    wait_until(lambda: arrived(router.east) == sent - sum(drops), "all that was not dropped")
    found = verified(agents, capsys)
    assert found == {(4, 5): (sent, sum(drops)), (5, 6): (sent - sum(drops), 0)}


@pytest.mark.parametrize("router", ["vlan-on-card", "vlan-on-bond"], indirect=True)
def test_a_vlan_counts_nothing_of_the_others_on_its_cards(router):
    router.join(router.east, router.add_vlan(200), "198.19.2.1", "198.19.2.2")
    router.join(router.east, router.trunk, "198.19.3.1", "198.19.3.2")
    agents = [router.agent(hop) for hop in (5, 6)]
    deliver(router, 40, ["198.19.2.1", "198.19.3.1"])
    deliver(router, 100)
    for agent in agents:
        agent.wait_for("vpm_packets_total", 100)
        assert agent.metric("vpm_packets_total") == 100


@pytest.mark.parametrize("router", ["bond", "vlan-on-bond"], indirect=True)
def test_members_are_followed_as_they_come_and_go(router):
    def move(member, *where):
        for node in (router.node, router.east):
            node.ip("link", "set", member, "down")
            node.ip("link", "set", member, *where)
            node.ip("link", "set", member, "up")
        router.wait_for_links()

    def carried(member):
        return router.node.link(member)["stats64"]["tx"]["packets"]

    move("port2", "nomaster")
    agents = [router.agent(hop) for hop in (5, 6)]
    deliver(router, 80)

    move("port2", "master", "bond0")
    before = carried("port2")
    deliver(router, 80)
    assert carried("port2") - before >= 20

    # What a former member carries is no longer the bond's. The bond keeps that member's address.
    move("port1", "nomaster")
    for node, address in ((router.node, "02:00:00:00:09:00"), (router.east, "02:00:00:00:09:01")):
        node.ip("link", "set", "port1", "address", address)
    router.join(router.east, "port1", "198.19.3.1", "198.19.3.2")
    deliver(router, 30, ["198.19.3.1"])
    deliver(router, 80)
    for agent in agents:
        agent.wait_for("vpm_packets_total", 240)
        assert agent.metric("vpm_packets_total") == 240


@pytest.mark.parametrize("online_at_start", [True, False], ids=["while running", "before start"])
def test_a_cpu_that_was_offline_gets_a_ring(router, online_at_start, capsys):
    router.node.lab.defer(lambda: SECOND_CPU.write_text("1"))
    # A veth, unlike a card, has the router forward each packet on the CPU that sent it.
    router.node.lab.connect(
        router.west, "near", "198.18.1.1/24", router.node, "near", "198.18.1.2/24"
    )
    router.west.route(EAST, via="198.18.1.2")
    SECOND_CPU.write_text(str(int(online_at_start)))
    agent, neighbour = (router.agent(hop, *TUNING) for hop in (5, 6))

    def let_time_pass():
        agent.wait_for("vpm_batches_total", agent.metric("vpm_batches_total") + 2)

    def records_dropped_from_a_burst():
        counted, dropped = map(agent.metric, ("vpm_packets_total", "vpm_records_dropped_total"))
        # A CPU holds 256 records without a ring.
        deliver(router, 600, EAST, cpu=1)
        let_time_pass()
        assert agent.metric("vpm_packets_total") == counted + 600
        return agent.metric("vpm_records_dropped_total") - dropped

    for online in "01":
        SECOND_CPU.write_text(online)
        let_time_pass()
    assert records_dropped_from_a_burst() == 0

    # An absence between two of the agent's rounds shows only when the CPU next needs its ring.
    for online in "01":
        SECOND_CPU.write_text(online)
    records_dropped_from_a_burst()
    assert records_dropped_from_a_burst() == 0
    assert verified([agent, neighbour], capsys) == {(5, 6): (arrived(router.east), 0)}


@pytest.mark.parametrize("checksum", ["udpcsum", "noudpcsum"])
def test_udp_in_vxlan_that_the_card_is_left_to_cut_has_digests(router, checksum, capsys):
    """GSO_PARTIAL: the tap meets a super-packet whose headers give one segment's lengths.

    QEMU's igb does not cut such packets as the real one does. So the truth is a copy of each, which
    the kernel cuts up for a veth that has no offloads. The neighbour's HOP is on that veth.
    """
    node, card = router.node, router.outlet
    assert "tx-gso-partial: on" in node.run("ethtool", "-k", card)
    node.lab.veth(node, "copy", router.west, "copy")
    node.run("ethtool", "-K", "copy", "tx", "off")
    node.run("tc", "qdisc", "add", "dev", card, "clsact")
    mirror = ("matchall", "action", "mirred", "egress", "mirror", "dev", "copy")
    node.run("tc", "filter", "add", "dev", card, "egress", *mirror)
    vxlan = ("type", "vxlan", "id", 1, "dstport", 4789, "remote", EAST, checksum)
    node.ip("link", "add", "tunnel", "up", "mtu", 1400, *vxlan)
    node.address("tunnel", "198.19.4.2/24")
    node.neighbour("tunnel", "198.19.4.1", "02:00:00:00:09:02")

    router.west.ip("link", "set", "copy", "address", router.east.mac(card))
    for host in router.west, router.east:
        rule = "type filter hook prerouting priority 0; iifname != lo drop"
        host.nft(f"table ip mute {{ chain c {{ {rule}; }}; }}")
    agents = [router.agent(5, *TUNING), Agent(router.west, "copy", 6, router.folder, *TUNING)]

    watched, at_card, copies = Watched(node, card), wire(node, card), wire(router.west, "copy")
    with node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for size, total in (1200, 12_000), (1000, 7001), (300, 9100):
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
            sender.sendto(filler(total), ("198.19.4.1", traffic.PORT))
    segments = [copies.recv(2000) for _ in range(10 + 8 + 31)]
    partial = [f for f in waiting_frames(at_card) if len(f) > 14 + int.from_bytes(f[16:18])]
    assert len(partial) == 3
    assert watched.finish().digests(OUT) == Counter(digest(frame[14:]) for frame in segments)
    assert verified(agents, capsys) == {(5, 6): (len(segments), 0)}
