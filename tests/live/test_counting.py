"""One agent on a router with two upstreams counts the router's loss by itself."""

import os
import re
import signal
from pathlib import Path

import pytest
from support.live import vpm, wait_for_metric
from vpm.lab import traffic
from vpm.lab.agents import VPM_AGENT, Service
from vpm.lab.netns import wait_until
from vpm.services.agent.status import fetch

pytestmark = pytest.mark.kernel

# One /24, shared between the upstreams.
TARGETS = "198.19.0.1", "198.19.0.129"


class Router:
    """The queue to upB is too slow for 420 packets a second, and nftables drops some for upA."""

    def __init__(self, lab, folder):
        self.folder, self.node, self.customer = folder, lab.node("router"), lab.node("customer")
        lab.connect(self.customer, "eth0", "198.18.0.1/24", self.node, "cust", "198.18.0.2/24")
        self.customer.route("198.19.0.0/24", via="198.18.0.2")
        for number, (name, half) in enumerate((("upA", 0), ("upB", 128)), 1):
            far, link = lab.node(name), f"198.18.{number}"
            lab.connect(far, "eth0", f"{link}.1/24", self.node, name, f"{link}.2/24")
            self.node.route(f"198.19.0.{half}/25", via=f"{link}.1")
            traffic.sink(far, "198.19.0.0/24")
        self.node.tbf("upB", "300kbit", "20ms", "1600")
        self.node.nft(
            "table ip fault { counter dropped {}; chain drops { type filter hook forward priority"
            " 0; oifname upA numgen inc mod 50 == 0 counter name dropped drop; }; }"
        )

    def start(self, *flags, names=("cust", "upA", "upB")):
        hops = [f"--iface={name}" for name in names]
        command = *VPM_AGENT, *hops, "--store", self.folder, *flags
        agent = Service(self.node, self.folder / "agent.log", *command, metrics_flag="--listen")
        agent.wait_ready()
        return agent

    def verifier(self, agent):
        return self.node.call(fetch, ("127.0.0.1", agent.port)).verifier

    def drops(self):
        wait_until(lambda: not self.node.qdisc("upB")["qlen"], "the queue to empty")
        return self.node.qdisc("upB")["drops"], self.node.counters()["dropped"]


def test_the_counters_equal_the_drops_whatever_befalls_the_verifying_process(lab, tmp_path):
    router = Router(lab, tmp_path)
    agent = router.start("--tick=1s")
    wait_until(lambda: router.verifier(agent).domains, "the first counts")
    first = router.verifier(agent).pid
    status = Path(f"/proc/{first}/status").read_text()
    assert "\nUid:\t65534\t65534\t65534" in status
    assert "\nNoNewPrivs:\t1" in status
    # Only CAP_DAC_READ_SEARCH, since the test's folder is closed to all but root.
    assert int(re.search(r"CapPrm:\t(\w+)", status)[1], 16) == 1 << 2
    # No map, program or ring of the agent's; the console has an event loop.
    held = router.node.run("ls", "-l", f"/proc/{first}/fd")
    assert set(re.findall(r"anon_inode:(\S+)", held)) <= {"[eventpoll]"}

    sender = traffic.Sender(router.customer, TARGETS, traffic.steady(840 * 18, 840))
    wait_for_metric(agent, "vpm_domain_lost_packets_total")
    os.kill(first, signal.SIGSTOP)
    counted = agent.metric("vpm_domain_packets_total")
    wait_for_metric(agent, "vpm_batches_total", agent.metric("vpm_batches_total") + 3)
    os.kill(first, signal.SIGKILL)
    wait_for_metric(agent, "vpm_verifier_restarts_total")
    assert agent.metric("vpm_domain_packets_total") >= counted
    sent = len(sender.wait())
    drops = router.drops()
    assert min(drops) > 100

    def assert_exact():
        assert agent.metric("vpm_domain_packets_total") == sent
        assert agent.metric("vpm_domain_lost_packets_total") == sum(drops)
        assert agent.metric("vpm_domain_unverifiable_packets_total") == 0

    wait_for_metric(agent, "vpm_domain_packets_total", sent)
    assert_exact()
    assert agent.metric("vpm_records_dropped_total") == agent.metric("vpm_verifier_failing") == 0
    second = router.verifier(agent).pid
    agent.process.kill()
    wait_until(lambda: has_ended(second), "the verifying process to follow its agent")

    agent = router.start("--tick=1s", names=("upB", "cust", "upA"))
    wait_until(lambda: router.verifier(agent).domains, "the saved counts")
    assert_exact()
    assert len(list(tmp_path.glob("hop-*"))) == 3
    third = router.verifier(agent).pid
    agent.stop()
    wait_until(lambda: has_ended(third), "the verifying process to end")
    assert "Traceback" not in agent.log.read_text()


def has_ended(pid):
    try:
        return "\nState:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_verifying_can_be_switched_off(lab, tmp_path):
    router = Router(lab, tmp_path)
    agent = router.start("--verify=off")
    assert router.verifier(agent) is None
    assert "vpm_domain" not in agent.scrape()


def test_one_interface_says_what_a_second_would_add(lab, tmp_path):
    router = Router(lab, tmp_path)
    agent = router.start(names=["cust"])
    shown = vpm("status", "--listen", f"127.0.0.1:{agent.port}", node=router.node).stdout
    assert "healthy; loss is not measured" in shown
    assert all("add --iface for each other" in text for text in (shown, agent.log.read_text()))
