"""Nothing that the agent does may disturb forwarding."""

import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from router.rig import arrived
from support.live import EAST, WEST
from vpm.lab import traffic
from vpm.lab.netns import LabError, wait_until

# Enough addresses for a bond to use both members.
TARGETS = [f"198.19.128.{host}" for host in range(1, 9)]
TRACING = Path("/sys/kernel/tracing")
HARMLESS = {"carrier changes": {}, "lost": 0}


def harm(router, action):
    """What happens to the router's carriers, and to traffic both ways, while `action` runs."""
    carriers = router.carrier_changes()
    before = arrived(router.west) + arrived(router.east)
    schedule = traffic.steady(30_000, 50)
    senders = [
        traffic.Sender(router.west, TARGETS, schedule),
        traffic.Sender(router.east, WEST, schedule),
    ]
    action()
    # A dead process's programs are taken off a little later.
    time.sleep(1)
    assert all(sender.running and sender.sent for sender in senders)
    sent = sum(len(sender.stop()) for sender in senders)

    def lost():
        return sent - (arrived(router.west) + arrived(router.east) - before)

    with suppress(LabError):
        wait_until(lambda: not lost(), "the last packets", 5)
    router.wait_for_links()
    changes = {name: count - carriers[name] for name, count in router.carrier_changes().items()}
    return {"carrier changes": {name: n for name, n in changes.items() if n}, "lost": lost()}


def reload_another_table(agent, table):
    table.write_text(f"{table.read_text()}198.19.128.0/24\n")
    agent.reload()


@pytest.fixture
def table(tmp_path):
    (file := tmp_path / "prefixes").write_text("198.18.0.0/16\n198.19.0.0/16\n")
    return file


@pytest.mark.parametrize("router", ["card", "bond", "vlan-on-bond"], indirect=True)
def test_start_reload_stop_and_kill_change_no_carrier_and_lose_no_packet(router, table):
    agents = []

    def start():
        agents.append(router.agent(5, "--prefixes", table))
        for direction in ("in", "out"):
            agents[-1].wait_for("vpm_packets_total", 1, direction=direction)

    steps = {
        "start": start,
        "reload": lambda: reload_another_table(agents[0], table),
        "stop": lambda: agents[0].stop(),
        "start again": start,
        "kill": lambda: agents[1].kill(),
    }
    found = {name: harm(router, step) for name, step in steps.items()}
    assert {name: each for name, each in found.items() if each != HARMLESS} == {}


@pytest.mark.parametrize("router", ["bond"], indirect=True)
def test_the_rig_sees_the_harm_of_native_xdp(router):
    found = harm(router, lambda: router.agent(5, "--ingress", "xdp"))
    assert set(router.members) <= set(found["carrier changes"])
    assert found["lost"] > 0


@pytest.mark.parametrize("router", ["card", "vlan-on-bond"], indirect=True)
def test_the_mtu_can_be_raised_and_jumbo_frames_are_counted(router):
    agent = router.agent(5)
    assert agent.metric("vpm_attach_fallback") == 0
    for node, name in [
        *((node, "inlet") for node in (router.west, router.node)),
        *(
            (node, name)
            for node in (router.node, router.east)
            for name in (router.trunk, router.outlet)
        ),
    ]:
        node.ip("link", "set", name, "mtu", 9000)
    router.wait_for_links()
    for source, targets, sink in (
        (router.west, EAST, router.east),
        (router.east, WEST, router.west),
    ):
        traffic.Sender(source, targets, traffic.steady(50, 100), size=8900).wait()
        wait_until(lambda: arrived(sink) == 50, "the jumbo frames")  # noqa: B023
    for direction in ("in", "out"):
        agent.wait_for("vpm_packets_total", 50, direction=direction)
    assert agent.metric("vpm_packets_total") == 100


@contextmanager
def counting_calls(function):
    """Gives a function that says how often the kernel has called this one."""
    switch = TRACING / "events/kprobes/rig/enable"
    (TRACING / "kprobe_events").write_text(f"p:rig {function}\n")
    switch.write_text("1")
    try:
        yield lambda: int((TRACING / "kprobe_profile").read_text().split()[1])
    finally:
        switch.write_text("0")
        (TRACING / "kprobe_events").write_text("")


def test_under_xdp_a_reload_does_not_call_the_driver(router, table):
    """igb takes a new program calmly, but bnxt reopens its port, so the calls are what count."""
    with counting_calls("igb:igb_xdp") as calls:
        agent = router.agent(5, "--ingress", "xdp", "--prefixes", table)
        router.wait_for_links()
        to_attach = calls()
        assert to_attach > 0
        assert harm(router, lambda: reload_another_table(agent, table)) == HARMLESS
        assert calls() == to_attach
    assert agent.metric("vpm_attach_mode", mode="xdp") == 1
