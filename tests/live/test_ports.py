"""A port that is shut, deleted or unplugged costs no other figure, and accuses nobody."""

import pytest
from support.live import EAST, json_lines, verify, vpm, wait_for_batch
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Service, stop_together
from vpm.lab.netns import wait_until

pytestmark = pytest.mark.kernel


def problems(agent, node):
    done = vpm("status", "--listen", f"127.0.0.1:{agent.port}", "--json", node=node)
    return done.returncode, json_lines(done.stdout)[0]["problems"]


def test_dead_ports_are_named_and_leave_the_other_pairs_exact(line):
    router, far = line.router, line.lab.node("far")
    ports = "shut", "deleted", "unplugged"
    for number, name in enumerate(ports, 1):
        line.lab.connect(far, name, f"198.18.{number}.1/24", router, name, f"198.18.{number}.2/24")
    router.nft(
        "table ip truth { counter dropped {}; chain transit { type filter hook forward priority 0;"
        " numgen inc mod 20 0 counter name dropped drop; }; }"
    )
    interfaces = [word for name in ("hop4", "hop5", *ports) for word in ("--iface", name)]
    command = *VPM_AGENT, *interfaces, "--store", line.folder / "store"
    agent = Service(router, line.folder / "agent.log", *command, metrics_flag="--listen")
    wait_until(lambda: "vpm_pair_packets_total{" in agent.wait_ready(), "the first receipts")

    sender = traffic.Sender(line.west, EAST, traffic.steady(4000, 1000))
    wait_until(lambda: router.counters()["dropped"], "the first drop")
    router.ip("link", "set", "shut", "down")
    router.ip("link", "delete", "deleted")
    far.ip("link", "set", "unplugged", "down")
    sender.wait()
    code, said = problems(agent, router)
    assert code == 1
    for words in "shut is down", "deleted is gone", "unplugged has no carrier":
        assert sum(words in each for each in said) == 1

    def unverifiable():
        return agent.metric("vpm_domain_unverifiable_packets_total")

    wait_until(lambda: agent.metric("vpm_domain_packets_total") + unverifiable() >= 4000, "all")
    assert (agent.metric("vpm_domain_packets_total"), unverifiable()) == (4000, 0)
    lost = agent.metric("vpm_pair_lost_packets_total", from_name="hop4", to_name="hop5")
    assert lost == router.counters()["dropped"] == 200
    assert agent.metric("vpm_attached") == 3
    agent.stop()


def test_a_neighbour_that_sends_to_a_shut_port_through_a_switch_is_not_disputed(line):
    switch, mac = line.lab.node("switch"), line.router.mac("hop4")
    line.router.ip("link", "set", "hop4", "netns", switch.name)
    switch.ip("link", "set", "hop4", "address", "02:00:00:00:00:01", "up")
    line.lab.veth(switch, "port", line.router, "hop4")
    switch.bridge("bridge", "hop4", "port")
    line.router.ip("link", "set", "hop4", "address", mac)
    line.router.address("hop4", "198.18.0.2/24")
    agents = line.agents(3, 4, flags=("--tick", "2s"))
    wait_for_batch(agents[1])
    sent = line.send(1000)
    wait_until(lambda: agents[1].metric("vpm_packets_total") >= sent, "the packets to arrive")
    wait_for_batch(agents[1])
    line.router.ip("link", "set", "hop4", "down")
    unheard = line.send(3000, rate_pps=1000)
    assert agents[0].metric("vpm_packets_total") > sent + unheard // 2
    stop_together(*agents)

    link = verify(*(agent.store for agent in agents))[3, 4]
    assert (link["packets"], link["lost"], link["unverifiable_packets"]) == (sent, 0, unheard)
