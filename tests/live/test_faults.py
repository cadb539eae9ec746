"""A stopped agent, a full disk, a lost interface and a crash cost no count and accuse nobody."""

import signal
import subprocess
import time
from contextlib import suppress
from itertools import pairwise

import pytest
from support.live import (
    EAST,
    counted,
    gaps,
    headers,
    json_lines,
    verify,
    vpm,
    wait_for_batch,
    wait_for_metric,
)
from vpm.lab import traffic
from vpm.lab.agents import stop_together
from vpm.lab.netns import wait_until
from vpm.protocol.receipts import AggregateFlag, decode
from vpm.store import open_source

pytestmark = pytest.mark.kernel


def test_five_seconds_of_sigstop_cost_samples_but_no_count(line):
    healthy, stopped = line.agents(3, 4, flags=("--sample-rate", "0.01"))
    sent = line.send(5000)
    stopped.process.send_signal(signal.SIGSTOP)
    # More than one CPU's ring holds, over at least 5 s.
    sent += len(traffic.Sender(line.west, EAST, traffic.steady(600_000, 120_000), cpu=0).wait())
    stopped.process.send_signal(signal.SIGCONT)
    wait_until(lambda: stopped.metric("vpm_lag_seconds") < 1, "the agent to catch up")
    dropped = stopped.metric("vpm_records_dropped_total")
    assert 0 < dropped < sent
    assert stopped.metric("vpm_kernel_events_total", event="ring_full") > 0

    recovered_ns = time.time_ns()
    sent += line.send(60_000)
    assert stopped.metric("vpm_records_dropped_total") == dropped
    assert stopped.metric("vpm_packets_total", direction="in") == sent
    stop_together(healthy, stopped)

    assert line.router.link("hop4")["stats64"]["rx"]["packets"] == sent
    assert counted(stopped.store) == {"198.19.0.0/24": sent}
    batches = open_source(stopped.store).batches()
    receipts = [decode(leaf, batch.header) for batch in batches for leaf in batch.leaves]
    assert any(a.flags & AggregateFlag.PARTIAL for each in receipts for a in each.aggregates)
    assert any(each.thinned for each in receipts)
    assert sum(s.time_ns > recovered_ns for each in receipts for s in each.samples) > 100
    link = verify(healthy.store, stopped.store)[3, 4]
    assert (link["verdict"], link["packets"], link["lost"]) == ("consistent", sent, 0)


# A gap spoils the periods that it touches, and the tests need some that it does not.
SHORT_PERIODS = ("--aggregate-size", 500, "--tick", "2s")


@pytest.fixture
def small_disk(line):
    disk = line.folder / "hop4"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "vpm-test", disk], check=True)
    line.lab.defer(lambda: subprocess.run(["umount", disk], check=True))
    return disk


def fill(disk):
    with suppress(OSError), (disk / "ballast").open("wb") as ballast:
        ballast.write(bytes(8 << 20))


def test_a_full_disk_gives_an_alarm_a_gap_and_recovery(line, small_disk):
    peer, agent = line.agents(3, 4, flags=SHORT_PERIODS)
    sender = traffic.Sender(line.west, EAST, traffic.steady(600_000, 2000))
    wait_for_batch(agent)
    fill(small_disk)
    wait_for_metric(agent, "vpm_store_failing")
    assert agent.metric("vpm_store_errors_total") >= 1
    assert agent.metric("vpm_batches_dropped_total") >= 1
    assert "error: receipts are being lost: cannot write to the store" in agent.log.read_text()
    status = vpm("status", "--listen", f":{agent.port}", node=line.router)
    assert status.returncode == 1
    assert "free some space" in status.stdout

    (small_disk / "ballast").unlink()
    wait_for_batch(agent)
    assert agent.metric("vpm_store_failing") == 0
    assert agent.metric("vpm_gaps_total") == 1
    assert "takes receipts again" in agent.log.read_text()
    sent = len(sender.stop())
    stop_together(peer, agent)

    assert line.east.link("hop6")["stats64"]["rx"]["packets"] == sent
    [(start_ns, end_ns, reason)] = gaps(agent.store)
    [(before, after)] = [(a, b) for a, b in pairwise(headers(agent.store)) if a.end_ns < b.start_ns]
    assert reason == "store write failed"
    assert start_ns <= before.end_ns < after.start_ns <= end_ns
    link = verify(peer.store, agent.store)[3, 4]
    assert link["lost"] == 0
    assert link["packets"] > 0
    assert link["packets"] + link["unverifiable_packets"] == sent
    assert link["unverifiable_packets"] >= sent - counted(agent.store).total() > 0


def test_stopping_on_a_full_disk_says_that_receipts_were_lost(line, small_disk):
    [agent] = line.agents(4)
    line.send(100)
    fill(small_disk)
    agent.process.terminate()
    assert agent.process.wait(60) == 2
    assert (
        agent.log.read_text().splitlines()[-1].startswith("vpm-agent: the last receipts are lost")
    )


def test_an_interface_that_is_deleted_and_made_again_leaves_a_gap(line):
    [agent] = line.agents(4)
    sent = line.send(1000)
    line.router.ip("link", "delete", "hop4")
    deleted_ns = time.time_ns()
    wait_until(lambda: agent.metric("vpm_attached") == 0, "the agent to miss its interface")
    status = vpm("status", "--listen", f":{agent.port}", "--json", node=line.router)
    assert "hop4 is gone" in json_lines(status.stdout)[0]["problems"][0]
    line.wire_west()
    wait_for_metric(agent, "vpm_attached")
    sent += line.send(1000)
    line.router.ip("link", "set", "hop4", "down")
    wait_until(lambda: agent.metric("vpm_attached") == 0, "the agent to see its interface down")
    agent.stop()

    assert counted(agent.store).total() == sent
    assert any(start_ns <= deleted_ns <= end_ns for start_ns, end_ns, _ in gaps(agent.store))


def test_a_killed_agent_leaves_no_program_and_its_restart_accuses_nobody(line):
    peer, agent = line.agents(3, 4, flags=SHORT_PERIODS)
    sender = traffic.Sender(line.west, EAST, traffic.steady(600_000, 2000))
    wait_for_batch(agent)
    assert "xdp" in line.router.link("hop4")
    agent.process.kill()
    agent.process.wait()
    wait_until(lambda: "xdp" not in line.router.link("hop4"), "the program to vanish")
    [agent] = line.agents(4, flags=SHORT_PERIODS)
    assert agent.metric("vpm_attach_mode", mode="xdp") == 1
    wait_for_metric(agent, "vpm_aggregates_total", 4)
    sent = len(sender.stop())
    stop_together(peer, agent)

    assert len({header.run_ns for header in headers(agent.store)}) == 2
    assert open_source(agent.store).problems() == []
    link = verify(peer.store, agent.store)[3, 4]
    assert link["lost"] == 0
    assert 0 < link["packets"] < sent
    assert link["packets"] + link["unverifiable_packets"] == sent
