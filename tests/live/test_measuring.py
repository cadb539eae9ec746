"""Real agents and real traffic, against queue counters, nftables and tcpdump."""

import os
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.live import EAST, EAST6, WEST, Line, counted, verify
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Service, stop_together
from vpm.lab.netns import wait_until

pytestmark = pytest.mark.kernel


class Tcpdump:
    SNAP = 58

    def __init__(self, node, interface, file):
        self.file = file
        flags = ("-Z", "root", "-B", 65536, "-U", "-s", self.SNAP, "--time-stamp-precision=nano")
        command = ("tcpdump", "-i", interface, *flags, "-w", file)
        self.process = node.start(*command, stderr=subprocess.PIPE, text=True)
        assert "listening on" in self.process.stderr.readline()

    def stop(self, packets):
        """The sightings of lab packets, by the address that they went to."""
        size = 24 + packets * (16 + self.SNAP)
        wait_until(lambda: self.file.stat().st_size >= size, "tcpdump to write every packet")
        self.process.terminate()
        assert "\n0 packets dropped by kernel" in self.process.communicate()[1]
        seen = {}
        rows = struct.iter_unpack("=II8x 30x4s 8x 8xQ", self.file.read_bytes()[24:])
        for seconds, ns, target, serial in rows:
            seen.setdefault(socket.inet_ntoa(target), []).append((serial, seconds * 10**9 + ns))
        return {target: np.array(rows, traffic.SIGHTING) for target, rows in seen.items()}


@pytest.mark.parametrize("markers", ["window", "threshold"])
def test_congestion_both_ways_from_both_cpus_matches_the_queue_and_the_captures(line, markers):
    router = line.router
    router.tbf("hop5", "8mbit", "30ms")
    router.tbf("hop4", "6mbit", "15ms")
    agents = line.agents(3, 4, 5, 6, flags=("--markers", markers, "--aggregate-size", 5000))
    dumps = [Tcpdump(router, name, line.folder / f"{name}.pcap") for name in ("hop4", "hop5")]
    schedule = traffic.phases(*[(0.3, 7000), (0.2, 2000)] * 10)
    cpus = sorted(os.sched_getaffinity(0))
    senders = [
        traffic.Sender(node, target, schedule, cpu=cpu)
        for node, target in ((line.west, EAST), (line.east, WEST))
        for cpu in (cpus[0], cpus[-1])
    ]
    assert [len(sender.wait()) for sender in senders] == [len(schedule)] * 4
    sent = 2 * len(schedule)
    wait_until(lambda: router.qdisc("hop4")["qlen"] == router.qdisc("hop5")["qlen"] == 0, "calm")
    drops = {hop: router.qdisc(f"hop{hop}")["drops"] for hop in (4, 5)}
    captured = {
        hop: dump.stop(2 * sent - drops[hop]) for hop, dump in zip((4, 5), dumps, strict=True)
    }
    assert agents[2].metric("vpm_packets_total", direction="in") == sent
    assert agents[2].metric("vpm_packets_total", direction="out") == sent - drops[5]
    stop_together(*agents)

    segments = verify(*(agent.store for agent in agents))
    assert {segment["verdict"] for segment in segments.values()} == {"consistent"}
    for before, entry, leave, after, target in ((3, 4, 5, 6, EAST), (6, 5, 4, 3, WEST)):
        inside, lost = segments[entry, leave], drops[leave]
        assert lost > 0
        assert (inside["packets"], inside["lost"], inside["unverifiable_packets"]) == (
            sent,
            lost,
            0,
        )
        assert inside["loss_intervals"] > 1
        for link, packets in (
            (segments[before, entry], sent),
            (segments[leave, after], sent - lost),
        ):
            assert (link["kind"], link["packets"], link["lost"]) == ("link", packets, 0)
        true_ms = traffic.delays_ms(captured[entry][target], captured[leave][target])
        assert len(true_ms) == sent - lost
        assert inside["samples"] > 1000
        # Algorithm 1 loses a marker's samples with it, most often when the queue is full.
        slack = 0.05 if markers == "window" else 0.15
        for share, quantile in inside["delay_ms"].items():
            low, high = np.quantile(
                true_ms, np.clip(float(share) + np.array([-slack, slack]), 0, 1)
            )
            assert low - 0.1 <= quantile["estimate"] <= high + 0.1


def transfer(line, address, size):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with (
        line.east.call(socket.create_server, (address, 5001), family=family) as server,
        line.west.call(socket.create_connection, (address, 5001), 60) as client,
        server.accept()[0] as accepted,
        ThreadPoolExecutor() as pool,
    ):
        client.setsockopt(socket.SOL_SOCKET, 47, 10_000_000)  # SO_MAX_PACING_RATE, bytes a second
        sending = pool.submit(
            lambda: (client.sendall(bytes(size)), client.shutdown(socket.SHUT_WR))
        )
        assert sum(map(len, iter(lambda: accepted.recv(1 << 20), b""))) == size
        sending.result()


def test_bulk_tcp_with_default_offloads_counts_wire_segments_on_a_consistent_link(lab, tmp_path):
    # The sender's HOP is a bridge, which keeps TSO; the receiver's XDP sees only wire segments.
    line = Line(lab, tmp_path, ipv6=True)
    west, mac = line.west, line.west.mac("hop3")
    west.ip("link", "set", "hop3", "down")
    west.ip("address", "flush", "dev", "hop3")
    west.ip("link", "set", "hop3", "name", "port", "up")
    west.sysctl("ipv6/conf/port/disable_ipv6", 1)
    # With only one port, egress would be observed on that.
    west.ip("link", "add", "idle", "type", "ifb")
    west.bridge("hop3", "port", "idle")
    west.ip("link", "set", "hop3", "address", mac)
    for own, gateway, far in (
        (f"{WEST}/24", "198.18.0.2", "198.19.0.0/16"),
        ("2001:db8:a::1/64", "2001:db8:a::2", "2001:db8::/32"),
    ):
        west.address("hop3", own)
        west.neighbour("hop3", gateway, line.router.mac("hop4"))
        west.route(far, via=gateway)
    line.router.nft("""
        table inet lab {
            counter segments {}
            chain forward {
                type filter hook forward priority 0
                iifname hop4 meta l4proto tcp counter name segments
            }
        }""")
    # First, because a veth withdraws TSO from its peer while it has any XDP program.
    [receiver] = line.agents(4)
    offloads = west.run("ethtool", "-k", "hop3")
    assert "tcp-segmentation-offload: on" in offloads

    [sender] = line.agents(3)
    for address in (EAST, EAST6):
        transfer(line, address, 20 << 20)
    wait_until(lambda: not line.east.run("ss", "-Htn", "exclude", "time-wait"), "TCP to close")
    assert sender.metric("vpm_kernel_events_total", event="super_packets") > 100
    assert sender.metric("vpm_attach_mode", mode="tap") == 1
    assert sender.metric("vpm_attach_fallback") == receiver.metric("vpm_attach_fallback") == 0
    assert receiver.metric("vpm_attach_mode", mode="xdp") == 1
    assert "observes hop3 with a socket tap" in sender.log.read_text()
    assert west.run("ethtool", "-k", "hop3") == offloads
    stop_together(sender, receiver)

    totals = counted(sender.store)
    wire = line.router.counters()["segments"]
    assert totals["198.19.0.0/24"] + totals["2001:db8:b::/48"] == wire > 28_000
    segments = verify(sender.store, receiver.store)
    assert {segment["verdict"] for segment in segments.values()} == {"consistent"}
    link = segments[3, 4]
    assert link["lost"] == link["altered_packets"] == 0
    assert link["packets"] >= wire
    assert link["samples"] > 0.05 * wire


def test_one_process_serves_two_hops_and_finds_the_loss_that_nftables_counted(line):
    line.router.nft("""
        table ip lab {
            counter dropped {}
            chain forward {
                type filter hook forward priority 0
                numgen random mod 100 < 7 counter name dropped drop
            }
        }""")
    config = line.folder / "agent.toml"
    config.write_text(
        'domain = "X"\nstore = "stores"\n'
        '[[hop]]\nhop_id = 4\niface = "hop4"\ninner_hop = 5\n'
        '[[hop]]\nhop_id = 5\niface = "hop5"\ninner_hop = 4\n'
    )
    command = (*VPM_AGENT, "--config", config)
    agent = Service(line.router, line.folder / "agent.log", *command, metrics_flag="--listen")
    agent.wait_ready()
    sent = line.send(20_000, [f"198.19.{third}.1" for third in range(128, 148)])
    dropped = line.router.counters()["dropped"]
    assert dropped > 0
    assert agent.metric("vpm_packets_total", hop="4", direction="in") == sent
    assert agent.metric("vpm_packets_total", hop="5", direction="out") == sent - dropped
    agent.stop()

    inside = verify(line.folder / "stores/hop-4", line.folder / "stores/hop-5")[4, 5]
    assert (inside["packets"], inside["lost"], inside["path_count"]) == (sent, dropped, 20)
