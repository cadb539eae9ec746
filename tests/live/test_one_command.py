"""The one command, with real TCP, on a router whose second upstream is congested."""

import json
import time

import pytest
from support.live import vpm
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Service
from vpm.lab.netns import wait_until

pytestmark = pytest.mark.kernel

# One /24 holds a server behind each upstream, and an address of the router.
SERVERS = {"upA": "198.19.0.1", "upB": "198.19.0.129"}
ROUTER = "198.19.0.77"
# A pair's loss is its own, or shared with the other pairs that its path used.
KINDS = "", "_shared"


def build(lab):
    router, customer = lab.node("router"), lab.node("customer")
    lab.connect(customer, "eth0", "198.18.0.1/24", router, "cust", "198.18.0.2/24")
    customer.route("198.19.0.0/24", via="198.18.0.2")
    # So that a packet is the same thing to the queue, to nftables and to a wire.
    customer.ip("link", "set", "dev", "eth0", "gso_max_segs", 1)
    router.address("lo", f"{ROUTER}/32")
    traffic.sink(router)
    for number, (name, server) in enumerate(SERVERS.items(), 1):
        far, link = lab.node(name), f"198.18.{number}"
        lab.connect(far, "eth0", f"{link}.1/24", router, name, f"{link}.2/24")
        far.address("lo", f"{server}/32")
        far.route("198.18.0.0/24", via=f"{link}.2")
        traffic.sink(far)
        router.route(f"198.19.0.{128 * (number - 1)}/25", via=f"{link}.1")
        far.start("iperf3", "--server", "--bind", server, "--logfile", "/dev/null")
        wait_until(lambda far=far: "5201" in far.run("ss", "-ltn"), "iperf3 to listen")
    router.tbf("upB", "10mbit", "30ms")
    router.nft(
        "table ip truth { counter forwarded {}; chain transit { type filter hook forward"
        " priority 0; counter name forwarded; }; }"
    )
    return router, customer


def test_the_metrics_reach_the_queues_drops_within_30_s(lab, tmp_path):
    router, customer = build(lab)
    interfaces = "--iface", "cust", "--iface", "upA", "--iface", "upB"
    command = *VPM_AGENT, *interfaces, "--store", tmp_path
    agent = Service(router, tmp_path / "agent.log", *command, metrics_flag="--listen")
    wait_until(lambda: "vpm_pair_packets_total{" in agent.wait_ready(), "the first receipts")

    flows = [
        customer.start("iperf3", "-c", server, "-t4", "-P4", *pace, "--logfile", "/dev/null")
        for server, pace in zip(SERVERS.values(), (["-b1M", "-l1k"], []), strict=True)
    ]
    own = traffic.send(customer, ROUTER, 500, 1000) + traffic.send(router, SERVERS["upA"], 500, 500)
    assert [flow.wait(60) for flow in flows] == [0, 0]
    wait_until(lambda: not router.qdisc("upB")["qlen"], "the queue to empty")
    drops, last_drop = router.qdisc("upB")["drops"], time.monotonic()
    assert drops > 20
    wait_until(lambda: agent.metric("vpm_domain_lost_packets_total") >= drops, "the drops to show")
    assert time.monotonic() - last_drop < 30

    def all_are_counted():
        return agent.metric("vpm_domain_packets_total") >= router.counters()["forwarded"]

    wait_until(all_are_counted, "the last packets to show")
    assert agent.metric("vpm_domain_packets_total") == router.counters()["forwarded"]
    assert agent.metric("vpm_domain_lost_packets_total") == drops
    assert agent.metric("vpm_domain_unverifiable_packets_total") == 0
    assert agent.metric("vpm_apart_packets_total", kind="own") >= own
    congested, clear = ({"from_name": "cust", "to_name": name} for name in ("upB", "upA"))
    lost = (agent.metric(f"vpm_pair{kind}_lost_packets_total", **congested) for kind in KINDS)
    assert sum(lost) == drops
    assert agent.metric("vpm_pair_lost_packets_total", **clear) == 0
    median = {"percentile": "50", "bound": "estimate"}
    assert 0.005 < agent.metric("vpm_pair_delay_seconds", **congested, **median) < 0.1
    assert agent.metric("vpm_pair_delay_seconds", **clear, **median) < 0.005

    where = "--listen", f"127.0.0.1:{agent.port}"
    shown = vpm("status", *where, node=router).stdout
    print(shown)
    assert f"LOST {drops:,} packets" in shown.splitlines()[0]
    assert "self-reported" in shown
    rows = [line.split() for line in shown.splitlines()]
    assert any(row[:1] == ["cust"] and {"upB", f"{drops:,}"} <= set(row) for row in rows)
    console = json.loads(vpm("status", "--json", *where, node=router).stdout)["verifier"]["console"]
    assert "upB" in router.run("curl", "--silent", "--fail", "--noproxy", "*", console)
    agent.stop()
    assert "Traceback" not in agent.log.read_text()


def test_a_route_that_moves_to_an_unwatched_interface_is_no_loss(lab, tmp_path):
    router, customer = build(lab)
    router.nft(
        "table ip fault { counter dropped {}; chain transit { type filter hook forward"
        " priority 1; numgen inc mod 10 0 counter name dropped drop; }; }"
    )
    flags = "--iface", "cust", "--iface", "upA", "--tick", "1s", "--store", tmp_path
    agent = Service(router, tmp_path / "agent.log", *VPM_AGENT, *flags, metrics_flag="--listen")
    wait_until(lambda: "vpm_pair_packets_total{" in agent.wait_ready(), "the first receipts")

    def counted(name, packets, **labels):
        name = f"vpm_domain_{name}_total"
        wait_until(lambda: agent.metric(name, **labels) >= packets, name)
        return agent.metric(name, **labels) == packets

    own = traffic.Sender(router, SERVERS["upB"], traffic.steady(200, 200))
    sent = traffic.send(customer, SERVERS["upA"], 500, 500)
    dropped = router.counters()["dropped"]
    own.wait()
    assert counted("packets", sent)
    assert counted("lost_packets", dropped)

    router.ip("route", "replace", "198.19.0.0/25", "via", "198.18.2.1")
    moved = traffic.send(customer, SERVERS["upA"], 300, 500)
    assert counted("unverifiable_packets", moved, reason="unwatched-interface")
    assert agent.metric("vpm_domain_lost_packets_total") == dropped == 50
    shown = vpm("status", "--listen", f"127.0.0.1:{agent.port}", node=router).stdout
    assert "no HOP watches upB" in shown
    agent.stop()
    assert "upB forwards packets and has no HOP" in agent.log.read_text()
