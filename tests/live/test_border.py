"""Honest routers in awkward places, through real agents and `vpm verify`."""

import json
import socket
import struct
import subprocess
import time
from collections import Counter
from ipaddress import ip_address

import pytest
from support import packets
from support.kernel import addressed, wire
from support.live import (
    EAST,
    EAST6,
    TUNING,
    WEST,
    Line,
    counted,
    findings,
    gaps,
    json_lines,
    verify,
    vpm,
    wait_for_metric,
)
from support.packets import TCP, UDP, ethernet, ipv4, summed, tcp, udp
from vpm.capture.kernel import programs
from vpm.capture.kernel.compiler import DATAPATH
from vpm.capture.kernel.syscall import XdpLink
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Agent, Service, stop_together
from vpm.lab.netns import wait_until

pytestmark = pytest.mark.kernel

SOL_PACKET, PACKET_QDISC_BYPASS = 263, 20
STRANGER = "02:00:00:00:00:99"


def figures(segment):
    return segment["verdict"], segment["packets"], segment["lost"], segment["unverifiable_packets"]


def exact(packets, lost=0):
    return "consistent", packets, lost, 0


def finish(*agents):
    """Packets within max_diff of a HOP's stop are not compared."""
    time.sleep(1.2)
    stop_together(*agents)
    return verify(*(agent.store for agent in agents))


def apart(agent):
    totals = Counter()
    for entry in json_lines(vpm("receipts", agent.store, "--json").stdout):
        if entry["type"] == "apart":
            totals[entry["direction"], entry["kind"]] += entry["apart_packets"]
    return totals


def offer(node, interface, to_mac, ip_packets, *, unseen=False):
    """Unseen frames pass the node's own HOP by, as those of a third host on the link would."""
    port = wire(node, interface)
    port.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, unseen)
    for packet in ip_packets:
        port.send(addressed(ethernet(packet), to_mac, node.mac(interface)))
        time.sleep(0.0005)


def serials(count, ends):
    return [ipv4(UDP, udp(struct.pack("Q", n)), ends=ends, ident=n) for n in range(count)]


def test_the_queue_below_a_macvlan_counts_against_its_domain(line):
    router = line.router
    router.ip("address", "flush", "dev", "hop5")
    router.ip("link", "set", "hop5", "name", "lower")
    router.ip("link", "add", "link", "lower", "name", "hop5", "up", "type", "macvlan")
    router.address("hop5", "198.19.0.2/24")
    router.neighbour("hop5", EAST, line.east.mac("hop6"))
    router.tbf("lower", "5mbit")
    agents = line.agents(4, 5, 6)
    sent = line.send(20_000)
    wait_until(lambda: router.qdisc("lower")["qlen"] == 0, "the queue to drain")
    dropped, segments = router.qdisc("lower")["drops"], finish(*agents)
    assert dropped > 0
    assert figures(segments[4, 5]) == exact(sent, dropped)
    assert figures(segments[5, 6]) == exact(sent - dropped)


DROP_SOME = """
int vpm_drop_xdp(struct xdp_md *context)
{
    return ((__u32 (*)(void))BPF_FUNC_get_prandom_u32)() % 10 ? XDP_PASS : XDP_DROP;
}
"""


def test_what_another_xdp_program_drops_is_not_the_links_loss(line, tmp_path):
    (source := tmp_path / "filter.c").write_text(f'#include "{DATAPATH.parent}/base.h"{DROP_SOME}')
    agents = line.agents(3, 4, flags=("--ingress", "tap"))
    with (
        programs.load("vpm_drop_xdp", {}, source) as program,
        line.router.call(XdpLink, program, line.router.link("hop4")["ifindex"]),
    ):
        sent = line.send(2000)
        found = finish(*agents)[3, 4]
    assert counted(agents[1].store).total() < sent
    assert figures(found) == ("unverifiable", 0, 0, sent)
    assert any("another XDP program" in str(gap) for gap in gaps(agents[1].store))


def test_what_a_switch_says_between_two_hops_accuses_nobody(lab, tmp_path):
    a, switch, b = lab.node("a"), lab.node("s"), lab.node("b")
    lab.veth(a, "e", switch, "near")
    lab.veth(switch, "far", b, "e")
    switch.bridge("bridge", "near", "far")
    for node, own, other, peer in (a, WEST, "198.18.0.2", b), (b, "198.18.0.2", WEST, a):
        node.address("e", f"{own}/24")
        node.neighbour("e", other, peer.mac("e"))
        traffic.sink(node)

    def in_format(number):
        flags = ("--format", number, "--ingress", "tap", *TUNING)
        folder = tmp_path / f"format{number}"
        return [
            Agent(node, "e", hop, folder, "--domain", name, "--peer-hop", 3 - hop, *flags)
            for node, hop, name in ((a, 1, "A"), (b, 2, "B"))
        ]

    agents, older = in_format(2), in_format(1)
    for agent in *agents, *older:
        agent.wait_ready()
    # The kernel's own duplicate detection and MLD reports, and then a DHCP client's cry.
    switch.sysctl("ipv6/conf/bridge/accept_dad", 1)
    switch.sysctl("ipv6/conf/bridge/disable_ipv6", 0)
    switch.ip("address", "add", "fe80::5/64", "dev", "bridge")
    sent = traffic.send(a, "198.18.0.2", 3000)
    wait_for_metric(agents[1], "vpm_apart_packets_total", 2, kind="local")
    cry = ipv4(UDP, udp(bytes(40), port=67), ends=("0.0.0.0", "255.255.255.255"))
    offer(switch, "bridge", "ff:ff:ff:ff:ff:ff", [cry])
    hello = ipv4(89, bytes(44), ends=(WEST, "224.0.0.5"))
    offer(a, "e", "01:00:5e:00:00:05", [hello])
    switch.sysctl("ipv6/conf/bridge/disable_ipv6", 1)
    segments = finish(*agents)
    stop_together(*older)
    assert figures(segments[1, 2]) == exact(sent)
    arrived = b.link("e")["stats64"]["rx"]["packets"]
    assert apart(agents[1])["in", "local"] == arrived - sent > 2
    for one, other in (older[0], agents[1]), (agents[0], older[1]), older:
        link = verify(one.store, other.store)[1, 2]
        assert (link["verdict"], link["lost"]) == ("consistent", 0)
        assert link["packets"] >= sent


def test_the_routers_own_sessions_and_others_frames_are_not_its_loss(line):
    west, router, east = line.west, line.router, line.east
    router.ip("link", "set", "hop4", "promisc", "on")
    traffic.sink(router)
    agents = line.agents(3, 4, 5, 6)
    offer(west, "hop3", STRANGER, serials(400, (WEST, EAST)), unseen=True)
    offer(west, "hop3", STRANGER, serials(100, (WEST, "198.19.128.1")))
    sent = line.send(2000)
    # One session ends in the router and another starts there, both on the path of the transit.
    assert traffic.send(west, "198.19.0.2", 300) == 300
    traffic.Sender(router, EAST, traffic.steady(300, 20_000), source="198.18.0.2").wait()
    segments = finish(*agents)
    assert east.link("hop6")["stats64"]["rx"]["packets"] == sent + 300
    assert figures(segments[4, 5]) == exact(sent)
    assert figures(segments[5, 6]) == exact(sent + 300)
    # Only HOP 4 says that those of its neighbour were for another host.
    assert figures(segments[3, 4]) == ("consistent", sent + 300, 0, 100)
    assert apart(agents[1]) == {("in", "own"): 300, ("in", "foreign"): 500}
    assert apart(agents[2]) == {("out", "own"): 300}
    assert not gaps(agents[1].store)
    [domain] = findings(*(agent.store for agent in agents))["domains"]
    assert domain["own_packets"] == 300
    assert (domain["confirmed"]["packets"], domain["confirmed"]["lost"]) == (sent, 0)
    assert "own 13%" in vpm("verify", agents[1].store, agents[2].store).stdout


def test_a_mirror_port_measures_with_the_routers_mac_and_accuses_nobody_without(line):
    router, monitor = line.router, line.lab.node("monitor")
    line.lab.veth(router, "span", monitor, "e")
    router.run("tc", "qdisc", "add", "dev", "hop5", "clsact")
    for way in "ingress", "egress":
        copy = ("u32", "match", "u32", 0, 0, "action", "mirred", "egress", "mirror", "dev", "span")
        router.run("tc", "filter", "add", "dev", "hop5", way, *copy)
    # Or one agent's XDP program would run before the other's tap.
    flags = ("--domain", "X", "--peer-hop", 6, "--ingress", "tap", *TUNING)
    told = Agent(monitor, "e", 5, line.folder / "told", *flags, "--router-mac", router.mac("hop5"))
    told.wait_ready()
    untold = Agent(monitor, "e", 5, line.folder / "untold", *flags)
    [neighbour] = line.agents(6)
    untold.wait_ready()
    sent = line.send(3000), traffic.send(line.east, WEST, 1000)
    wait_for_metric(untold, "vpm_mirror_suspected")
    assert told.metric("vpm_mirror_suspected") == 0
    segments = finish(told, neighbour)
    assert (figures(segments[5, 6]), figures(segments[6, 5])) == tuple(map(exact, sent))
    untold.stop()
    assert "--router-mac" in untold.log.read_text()
    assert all(each["lost"] == 0 for each in verify(untold.store, neighbour.store).values())
    assert all("--router-mac" in reason for _, _, reason in gaps(untold.store))


@pytest.mark.parametrize("formats", [(2, 2), (1, 2), (2, 1)], ids=str)
def test_segments_of_one_id_that_gro_merges_accuse_nobody(line, formats):
    line.west.run("ethtool", "-K", "hop3", "tx", "off")
    line.router.run("ethtool", "-K", "hop4", "gro", "on")
    line.router.run("sh", "-c", "echo 20000000 >/sys/class/net/hop4/gro_flush_timeout")
    agents = [
        line.start(hop, "--ingress", "tap", "--format", each)
        for hop, each in zip((3, 4), formats, strict=True)
    ]
    for agent in agents:
        agent.wait_ready()
    line.router.sysctl("ipv4/ip_forward", 0)
    bodies = [summed(TCP, tcp, sequence=1000 * index) for index in range(2000)]
    offer(line.west, "hop3", line.router.mac("hop4"), [ipv4(TCP, body, ident=0) for body in bodies])
    wait_for_metric(agents[1], "vpm_kernel_events_total", event="super_packets")
    link = finish(*agents)[3, 4]
    assert (link["lost"], link["packets"] + link["unverifiable_packets"]) == (0, 2000)
    if formats[1] == 2:
        assert figures(link) == exact(2000)


def test_a_clamped_mss_costs_nothing(lab, tmp_path):
    line = Line(lab, tmp_path)
    line.router.nft("""
        table ip lab {
            counter clamped {}
            chain forward {
                type filter hook forward priority 0
                tcp flags syn tcp option maxseg size set 1200 counter name clamped
            }
        }""")
    line.east.nft("table ip lab { chain c { type filter hook input priority 0; drop; }; }")
    agents = line.agents(4, 5)
    syn = {"flags": packets.SYN, "options": struct.pack("!BBH", 2, 4, 1460)}
    bodies = [tcp(sequence=n, **syn) if n % 4 == 0 else tcp(b"x", sequence=n) for n in range(2000)]
    arriving = wire(line.east, "hop6")
    offer(line.west, "hop3", line.router.mac("hop4"), [ipv4(TCP, body) for body in bodies])
    inside = finish(*agents)[4, 5]
    assert arriving.recv(100)[-2:] == (1200).to_bytes(2)
    assert line.router.counters() == {"clamped": 500}
    assert figures(inside) == exact(2000)
    assert inside["samples"] > 50


def test_an_agent_in_a_time_namespace_has_the_right_counts_and_times(line):
    store = line.folder / "hop4"
    own = ("--iface", "hop4", "--hop-id", 4, "--domain", "X", "--peer-hop", 3, "--store", store)
    shifted = ("unshare", "--time", "--monotonic", 86_400, *VPM_AGENT, *own, *TUNING)
    agent = Service(line.router, line.folder / "hop4.log", *shifted, metrics_flag="--listen")
    agent.store = store
    [neighbour] = line.agents(3)
    agent.wait_ready()
    sent = line.send(3000)
    link = finish(neighbour, agent)[3, 4]
    assert figures(link) == exact(sent)
    assert abs(link["delay_ms"]["0.5"]["estimate"]) < 1


def test_a_router_that_masquerades_loses_nothing(line):
    line.router.nft("table ip t { chain c { type nat hook postrouting priority 0; masquerade; }; }")
    agents = line.agents(4, 5)
    with (
        line.west.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as client,
        line.east.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as server,
    ):
        server.bind((EAST, 7))
        for end in client, server:
            end.settimeout(60)
        for serial in range(1000):
            client.sendto(serial.to_bytes(8), (EAST, 7))
            server.sendto(*server.recvfrom(8))
            client.recv(8)
    assert all(segment["lost"] == 0 for segment in finish(*agents).values())
    found = findings(*(agent.store for agent in agents))
    assert [each["lost"] for each in found["domains"]] == [0]
    assert "NAT" in json.dumps(found)


def test_each_stable_route_is_a_path_while_others_come_and_go(lab, tmp_path):
    line = Line(lab, tmp_path, ipv6=True)
    stable = [f"2001:db8:c:{n:x}::" for n in range(3000)]
    passing = [f"2001:db8:1:{n:x}::" for n in range(300)]

    def routes(verb, addresses):
        return "".join(f"route {verb} {address}/64 via {EAST6}\n" for address in addresses)

    line.router.run("ip", "-batch", "-", stdin=routes("add", stable))
    line.east.ip("route", "add", "local", "2001:db8:c::/48", "dev", "lo")
    (cycle := tmp_path / "cycle").write_text(routes("add", passing) + routes("del", passing))
    script = f"for n in $(seq 20000); do ip -batch {cycle}; echo; done"
    churn = line.router.start("sh", "-c", script, stdout=subprocess.PIPE)
    churn.stdout.readline()
    agents = line.agents(4, 5, flags=("--prefixes", "fib"))
    assert churn.poll() is None
    churn.terminate()
    sent = line.send(len(stable), [f"{address}1" for address in stable], 5000)
    inside = finish(*agents)[4, 5]
    assert figures(inside) == exact(sent)
    assert counted(agents[0].store) == {f"{address}/64": 1 for address in map(ip_address, stable)}
    assert inside["path_count"] == len(stable)
