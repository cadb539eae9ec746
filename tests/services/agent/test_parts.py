"""The spool, the port and the logs, each by itself."""

import json
import logging
import socket
import threading
import time
from contextlib import ExitStack
from urllib.request import ProxyHandler, build_opener

import pytest
from support.live import headers
from vpm.lab.netns import wait_until
from vpm.protocol.batch import MAX_GAPS, Batch, Header, Hop
from vpm.services import logs
from vpm.services.agent import spool
from vpm.services.agent.endpoint import MAX_CLIENTS, Endpoint
from vpm.store import StoreWriter


def header(part, run_ns=0, **fields):
    start_ns = run_ns + 10 * part
    period = {"start_ns": start_ns, "end_ns": start_ns + 10, "settled_ns": start_ns + 3}
    return Header(hop=Hop(hop_id=4), table_id="t", run_ns=run_ns, part=part, **period, **fields)


@pytest.mark.parametrize(
    ("stored", "following", "periods"),
    [
        (None, header(0), []),
        (header(1), header(2), []),
        (header(7), header(0, run_ns=500), []),
        (None, header(2), [(0, 30)]),
        (header(1), header(4), [(13, 50)]),
        (header(0), header(1, run_ns=500), [(500, 520)]),
    ],
)
def test_a_gap_covers_all_that_lost_batches_could_have_held(stored, following, periods):
    assert [gap[:2] for gap in spool.mark_gap(following, stored).gaps] == periods


def test_a_full_list_of_gaps_stays_within_its_limit():
    marked = spool.mark_gap(header(4, gaps=((41, 52, "down"),) * MAX_GAPS), header(1))
    assert len(marked.gaps) == MAX_GAPS
    assert marked.gaps[0][:2] == (13, 52)


def test_a_stalled_disk_blocks_nobody_and_what_overflows_becomes_a_gap(tmp_path):
    disk = threading.Event()

    class Stalling(StoreWriter):
        def append(self, batch):
            disk.wait()
            return super().append(batch)

    held = spool.MAX_WAITING_BATCHES
    queue = spool.Spool(Stalling(tmp_path), 4)
    for part in range(held + 5):
        queue.put(Batch(header(part), []))
    assert queue.status().batches_dropped == 5
    assert "stalled" in queue.status().failure
    queue.close([Batch(header(held + 5, final=True), [])])
    assert "stalled" in queue.wait(time.monotonic())
    disk.set()
    assert queue.wait(time.monotonic() + 120) is None

    stored = headers(tmp_path)
    assert [each.part for each in stored] == [*range(held), held + 5]
    assert stored[-1].gaps == ((stored[-2].settled_ns, stored[-1].end_ns, spool.GAP_REASON),)


def test_the_port_refuses_until_served_and_idle_clients_lock_nobody_out():
    with Endpoint("127.0.0.1", 0) as endpoint, ExitStack() as idle:
        address = ("127.0.0.1", int(endpoint.address.rpartition(":")[2]))
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)
        endpoint.serve(lambda: b"up 1\n", lambda: b"{}")
        clients = [
            idle.enter_context(socket.create_connection(address, 60))
            for _ in range(MAX_CLIENTS + 4)
        ]
        assert clients[0].recv(1) == b""
        with build_opener(ProxyHandler({})).open(f"http://{endpoint.address}/metrics") as reply:
            assert reply.read() == b"up 1\n"
    wait_until(
        lambda: "endpoint" not in [t.name for t in threading.enumerate()], "its thread's end"
    )


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_name_cannot_forge_a_log_line(form, capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    logs.configure(form)
    name = "X\nerror: forged\x1b[2J"
    logging.getLogger("vpm.test").warning("peer %s", name, extra={"hop": 4})
    [line] = capsys.readouterr().err.splitlines()
    assert line.isprintable()
    if form == "json":
        entry = json.loads(line)
        assert (entry["level"], entry["message"], entry["hop"]) == ("warning", f"peer {name}", 4)
    else:
        assert line.endswith(r" warning: peer X\nerror: forged\x1b[2J")
