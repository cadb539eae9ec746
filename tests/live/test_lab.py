"""The lab cleans up after itself, and its witnesses agree with the kernel's counters."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.live import EAST
from vpm.lab import traffic
from vpm.lab.netns import LabError, wait_until

pytestmark = pytest.mark.kernel

HOLDER = """
import time
from vpm.lab.netns import Lab
with Lab() as lab:
    node = lab.node("a")
    print(node.name, node.start("sleep", 600).pid, flush=True)
    time.sleep(600)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_namespace_and_no_process(how):
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdout=subprocess.PIPE) as holder:
        name, pid = holder.stdout.readline().decode().split()
        left = [Path("/run/netns", name), Path("/proc", pid)]
        existed = [path.exists() for path in left]
        holder.send_signal(how)
    assert existed == [True, True]
    assert [path.exists() for path in left] == [False, False]


def test_sender_and_taps_agree_with_the_queue(line):
    router = line.router
    router.tbf("hop5", "1mbit", "20ms")
    taps = [traffic.Tap(router, name) for name in ("hop4", "hop5")]
    log = traffic.Sender(line.west, EAST, traffic.steady(3000, 10_000), cpu=0).wait()
    wait_until(lambda: not router.qdisc("hop5")["qlen"], "the queue to empty")
    entered, left = (tap.stop() for tap in taps)
    assert log["time_ns"][-1] - log["time_ns"][0] >= 0.29e9
    assert sorted(entered["serial"]) == sorted(log["serial"])
    assert len(entered) - len(left) == router.qdisc("hop5")["drops"] > 0
    assert traffic.delays_ms(entered, left).max() >= 20


def test_only_test_addresses_are_sent_to(line):
    with pytest.raises(LabError, match="not a test address"):
        line.send(1, "192.0.2.1")
