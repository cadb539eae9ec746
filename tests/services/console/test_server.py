"""Whom the console answers, and how much of that it takes on."""

import re
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from support.consoles import get
from vpm.cli import main
from vpm.protocol.errors import InputError
from vpm.services.console import serve, server
from vpm.services.console.site import Reply, Site

LOOPBACK = "127.0.0.1", 0


def test_only_its_own_names_are_answered(router):
    own = "localhost:8000", "LOCALHOST.", "127.0.0.1", "[::1]:9482", "vpm.example.net:443"
    others = "example.net", "localhost.example.net", "127.0.0.1.example.net", "a@localhost", ""
    with serve(LOOPBACK, replace(router.source, hosts=("https://VPM.example.net/",))) as address:
        assert {get(address, "terms", Host=each).status for each in own} == {200}
        for host in *others, "198.18.0.1":
            for target in "", "report", "console.js":
                refusal = get(address, target, Host=host, **{"X-Forwarded-Host": "localhost"})
                assert refusal.status in (400, 421)
                assert "cust" not in refusal.words
        assert "--console-host" in get(address, Host="example.net").words


def test_it_only_reads_and_allows_nothing_from_elsewhere(router, console):
    before = router.source.ledger.read_bytes()
    assert {get(console, method=each).status for each in ("POST", "PUT", "DELETE")} == {405}
    policy = get(console).headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert {word for rule in policy.split(";") for word in rule.split()[1:]} == {"'none'", "'self'"}
    assert router.source.ledger.read_bytes() == before


def test_a_source_may_change_while_it_is_served(router):
    sources = [replace(router.source, sla=())]
    with serve(LOOPBACK, lambda: sources[-1]) as address:
        assert "violates" not in get(address).words
        sources.append(router.source)
        assert "violates" in get(address).words


def test_few_requests_may_wait(console, monkeypatch):
    free = threading.Event()
    monkeypatch.setattr(Site, "answer", lambda *_: Reply(str(free.wait(60)).encode()))
    with ThreadPoolExecutor(server.MAX_WAITING + 3) as pool:
        asked = [pool.submit(get, console) for _ in range(server.MAX_WAITING + 3)]
        done = as_completed(asked)
        assert [next(done).result().status for _ in range(3)] == [503] * 3
        free.set()
        assert [each.result().status for each in done] == [200] * server.MAX_WAITING


def test_idle_clients_lock_nobody_out(console, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    with ExitStack() as stack:
        idle = []
        for _ in range(6):
            place = "127.0.0.1", urlsplit(console).port
            idle.append(stack.enter_context(socket.create_connection(place, timeout=60)))
            assert get(console, "icon.svg").status == 200
        assert idle[0].recv(1) == b""


def test_a_fault_is_a_page_and_is_logged_once(console, monkeypatch, caplog):
    monkeypatch.setattr("vpm.services.console.site.overview", lambda *_: 1 / 0)
    assert [get(console).status for _ in range(3)] == [500] * 3
    assert caplog.text.count("the console failed") == 1
    assert get(console, "terms").status == 200


def test_a_taken_port_names_the_flag_and_a_closed_one_is_free(router):
    with serve(LOOPBACK, router.source) as address:
        place = "127.0.0.1", urlsplit(address).port
        assert get(address, "icon.svg").status == 200
        with pytest.raises(InputError, match="with --console"), serve(place, router.source):
            pass
    with serve(place, router.source) as again:
        assert again == address


def test_the_command_serves_until_it_is_stopped(router, tmp_path):
    (tmp_path / "terms").write_text("X: loss under 0.25%\n")
    command = [sys.executable, "-m", "vpm.cli", "console", router.source.ledger.parent]
    flags = ["--console", "127.0.0.1:0", "--sla", tmp_path / "terms", "--as", "X"]
    with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://\S+", process.stdout.readline())[0]
            assert "X violates its SLA term so far: loss under 0.25%" in get(address).words
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [([], "there is no ledger at"), (["--console-host", "two words"], "is not a host name")],
)
def test_the_command_refuses_bad_input(tmp_path, capsys, flags, words):
    assert main(["console", str(tmp_path), "--console", "127.0.0.1:0", *flags]) == 2
    assert words in capsys.readouterr().err
