"""Bad replies and bad requests, from mocks on loopback, meet a limit and a refusal."""

import asyncio
import gzip
import socket
import ssl
import threading
import time
from contextlib import contextmanager, suppress
from itertools import chain, repeat

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.batches import batch, write_store
from support.domains import Service, wait_for
from vpm.exchange import notices, tls
from vpm.exchange.client import Client, PeerError
from vpm.exchange.evidence import Claim, Evidence, decode_evidence, encode_evidence
from vpm.exchange.limits import Limits
from vpm.exchange.notices import Inbox, Notice, open_notice, sign_notice
from vpm.store import open_source
from vpm.store.errors import InvalidError
from vpm.store.record import Record
from vpm.store.stream import encode_stream

IMPATIENT = Limits(handshake_s=1, request_s=1, reply_s=1)
OK = b"HTTP/1.1 200 OK\r\n"
# Address space, which is far more than the memory in use: each thread reserves its own.
CAPPED = ["env", "MALLOC_ARENA_MAX=1", "OPENBLAS_NUM_THREADS=1", "prlimit", "--as=500000000"]


def drip(piece):
    for _ in range(1200):
        time.sleep(0.05)
        yield piece


def reply(body, headers=b""):
    return [OK + headers + b"Content-Length: %d\r\n\r\n" % len(body), body]


def page(records):
    return b"".join(encode_stream(records))


@contextmanager
def mock_server(domain, pieces):
    """Holds the domain's key, and answers each request with what `pieces()` yields."""
    identity = domain.home.load()
    context = tls.context(domain.home.key_file, identity.keyring.cards.values(), server=True)

    def answer(connection):
        with suppress(OSError), context.wrap_socket(connection, server_side=True) as secure:
            secure.recv(65536)
            for piece in pieces():
                secure.sendall(piece)
                # Sending nothing would never show that the client has hung up.
                if not piece and not secure.recv(1):
                    break

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=answer, args=listener.accept()[:1], daemon=True).start()

    with domain.listener() as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)


def records_of(store):
    return [record for record, _ in open_source(store).records()]


BAD_PAGES = {
    "forged": (lambda r, _: page([r[2], Record(r[3].envelope, r[2].content)]), "not the ones"),
    "unsigned": (lambda r, _: page([Record(r[2].envelope[:-64] + bytes(64), b"")]), "signature"),
    "another key": (lambda _, other: page(other[5][2:]), "not on X's card"),
    "another hop": (lambda _, other: page(other[4][2:]), "a batch of HOP 4"),
    "replayed": (lambda r, _: page(r[:2]), "replays batch 0"),
    "doubled": (lambda r, _: page([r[2], r[2]]), "repeated or out of order"),
    "reordered": (lambda r, _: page([r[3], r[2]]), "repeated or out of order"),
    "truncated": (lambda r, _: page(r[2:])[:-40], "cut short"),
}


@pytest.mark.parametrize("name", BAD_PAGES)
def test_a_bad_page_is_refused_whole_and_collecting_resumes(network, name):
    x, n = network.x, network.n
    write_store(x.stores[5], (batch(part, peer_hop=6) for part in range(4)))
    good = records_of(x.stores[5])
    other = {
        4: records_of(write_store(x.stores[4], (batch(part, hop_id=4) for part in range(4)))),
        5: records_of(write_store(network.root / "forger", map(batch, range(4)))),
    }
    make, message = BAD_PAGES[name]
    with mock_server(x, lambda: reply(page(good[:2]))):
        n.pull(5)
    with (
        mock_server(x, lambda: reply(make(good, other))),
        pytest.raises(InvalidError, match=message),
    ):
        n.pull(5)
    assert records_of(n.home.collected(5)) == good[:2]
    with x.serving():
        n.pull(5)
    assert records_of(n.home.collected(5)) == good


BAD_REPLIES = {
    "declared huge": (lambda: [OK + b"Content-Length: 99999999999\r\n\r\n"], "over the limit"),
    "endless": (lambda: chain([OK + b"\r\n"], repeat(bytes(1 << 20), 2000)), "over the limit"),
    "compressed": (
        lambda: reply(gzip.compress(bytes(20 << 20)), b"Content-Encoding: gzip\r\n"),
        "compressed",
    ),
    "endless headers": (lambda: chain([OK], repeat(b"A: b\r\n" * 9999, 2000)), "broken reply"),
    "broken off": (lambda: [OK + b"Content-Length: 99\r\n\r\nab"], "broken reply"),
    "slow body": (lambda: chain([OK + b"\r\n"], drip(b"x")), "slower than"),
    "slow headers": (lambda: chain([OK + b"A: "], drip(b"x")), "in time"),
    "terminal codes": (lambda: [b"HTTP/1.1 500 X\r\n\r\n\x1b[2J\nforged line"], r"\?\[2J\?forged"),
}


@pytest.mark.parametrize("name", BAD_REPLIES)
def test_a_bad_reply_meets_a_limit(network, name):
    pieces, message = BAD_REPLIES[name]
    with mock_server(network.x, pieces), pytest.raises((InvalidError, PeerError), match=message):
        network.n.pull(5, IMPATIENT if name.startswith("slow") else None)


def test_neither_a_redirect_nor_a_proxy_setting_is_followed(network, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as elsewhere:
        address = f"127.0.0.1:{elsewhere.getsockname()[1]}"
        for name in "HTTPS_PROXY", "https_proxy", "ALL_PROXY":
            monkeypatch.setenv(name, f"http://{address}")
        for name in "NO_PROXY", "no_proxy":
            monkeypatch.delenv(name, raising=False)
        moved = f"HTTP/1.1 307 Moved\r\nLocation: https://{address}/\r\n\r\n".encode()
        with mock_server(network.x, lambda: [moved]), pytest.raises(PeerError, match="redirect"):
            network.n.pull(5)
        elsewhere.setblocking(False)
        with pytest.raises(BlockingIOError):
            elsewhere.accept()


def test_a_flooding_peer_stops_no_other_under_a_memory_cap(network):
    written = network.run()
    network.grant()
    with (
        mock_server(network.x, BAD_REPLIES["endless"][0]),
        network.n.serving(),
        Service(network.s, "collect", "--interval", "100ms", wrapper=CAPPED) as collect,
    ):
        wait_for(lambda: collect.metric("vpm_collect_errors_total", {"reason": "invalid"}) >= 4)
        wait_for(lambda: collect.metric("vpm_collect_batches_total") == 2 * len(written[6]))


def test_a_silent_peer_holds_up_no_other(network):
    written = network.run()
    network.grant()
    with (
        mock_server(network.x, lambda: drip(b"")),
        network.n.serving(),
        Service(network.s, "collect") as collect,
    ):
        wait_for(lambda: collect.metric("vpm_collect_batches_total") == 2 * len(written[6]))
        assert collect.metric("vpm_collect_errors_total") == 0


def connect(client, server):
    context = tls.context(client.home.key_file, [server.card], server=False)
    return context.wrap_socket(socket.create_connection(("127.0.0.1", server.port), 30))


def ask(client, server, pieces):
    """The reply's first bytes, or none if the server hung up."""
    with connect(client, server) as secure, suppress(ConnectionError, ssl.SSLError):
        for piece in pieces:
            secure.sendall(piece)
        return secure.recv(4096)
    return b""


POST = b"POST /v1/notices HTTP/1.1\r\nHost: x\r\n"


def posted(body, headers=b""):
    return [POST + headers + b"Content-Length: %d\r\n\r\n" % len(body) + body]


def test_bad_requests_are_refused_under_a_memory_cap(network):
    x, n = network.x, network.n
    network.run()
    signer = n.home.load().signer
    nested = notices.MAGIC + signer.public + b"\x81\xa1x" + b"\x91" * 4_000_000
    nested += signer.sign(b"VPM notice\0", nested)
    bomb = gzip.compress(bytes(20 << 20))
    chunk = b"100000\r\n" + bytes(1 << 20) + b"\r\n"
    with Service(x, "serve", wrapper=CAPPED) as serve:
        for pieces, answer in (
            ([POST + b"Content-Length: 99999999999\r\n\r\n"], b"over the limit"),
            (posted(nested), b"nested too deeply"),
            (posted(bomb, b"Content-Encoding: gzip\r\n"), b"compressed"),
            (posted(b""), b" 400 "),
            ([b"GET /v1/hops/5/batches?after=1e99 HTTP/1.1\r\nHost: x\r\n\r\n"], b" 400 "),
            ([b"GET /v1/hops/5/batches?src=x HTTP/1.1\r\nHost: x\r\n\r\n"], b" 400 "),
            ([b"GET /v1/hops/6/batches HTTP/1.1\r\nHost: x\r\n\r\n"], b" 404 "),
            ([b"GET /../domain.key HTTP/1.1\r\nHost: x\r\n\r\n"], b" 404 "),
            ([b"\xff junk\r\n\r\n"], b" 400 "),
        ):
            assert answer in ask(n, x, pieces)
        for start, piece in (
            (b"Transfer-Encoding: chunked\r\n\r\n", chunk),
            (b"", b"A: b\r\n" * 9999),
        ):
            pieces = chain([POST + start], repeat(piece, 2000))
            assert b" 20" not in ask(n, x, pieces)[:12]
            assert next(pieces, None), "the server read it all"
        assert n.pull(5) == 1
        assert serve.metric("vpm_notices_received_total") == 0


@pytest.mark.parametrize("start", [POST + b"A: ", POST + b"Content-Length: 9999\r\n\r\n"])
def test_a_slow_request_is_cut_off(network, start):
    with network.x.serving(IMPATIENT):
        pieces = chain([start], drip(b"x"))
        ask(network.n, network.x, pieces)
        assert next(pieces, None), "the server waited for it all"


def test_idle_connections_are_bounded_and_cut_off(network):
    x = network.x
    network.run()
    with x.serving(Limits(handshake_s=2, handshakes_per_address=3)) as server:
        idle = [socket.create_connection(("127.0.0.1", x.port), 30) for _ in range(5)]
        for connection in idle:
            with connection, suppress(ConnectionResetError):
                assert connection.recv(1) == b""
        wait_for(lambda: server.refusals == {"busy": 2, "handshake": 3})
        held = [connect(network.s, x) for _ in range(10)]
        wait_for(lambda: server.refusals["busy"] == 4)
        assert network.n.pull(5) == 1
        for connection in held:
            connection.close()


def claim(**changes):
    fields = {"from_hop": 5, "to_hop": 6, "kind": "count", "path": None, "message": "words"}
    return Claim(**{**fields, "start_ns": 0, "end_ns": 1, **changes})


def test_only_a_peers_own_notice_about_our_hop_is_kept_and_only_once(network):
    n, s = network.n.home.load(), network.s.home.load()

    def send(signer, sender, **changes):
        raw = sign_notice(signer, Notice(sender, time.time_ns(), Evidence(claim(**changes))))
        asyncio.run(Client(n).notify(5, raw))

    with network.x.serving():
        for arguments, changes, message in (
            ((s.signer, "S"), {}, "another domain signed it"),
            ((n.signer, "S"), {}, "on no card of S"),
            ((n.signer, "../N"), {}, "malformed"),
            ((n.signer, "N"), {"from_hop": 7}, "concerns no HOP"),
        ):
            with pytest.raises(PeerError, match=message):
                send(*arguments, **changes)
        send(n.signer, "N")
        send(n.signer, "N")
    assert len(Inbox(network.x.home).files()) == 1


def test_one_peers_notices_cannot_crowd_out_anothers(network):
    inbox = Inbox(network.x.home)
    inbox.put(Notice("S", 0, Evidence(claim())), b"")
    for end_ns in range(notices.MAX_KEPT + 5):
        inbox.put(Notice("N", 0, Evidence(claim(end_ns=end_ns))), b"")
    senders = [file.parent.name for file in inbox.files()]
    assert (senders.count("S"), senders.count("N")) == (1, notices.MAX_KEPT)


def test_notices_and_evidence_round_trip_and_refuse_any_change(network):
    identity = network.n.home.load()

    @given(st.text(max_size=50), st.lists(st.binary(), max_size=3).map(tuple), st.data())
    def check(message, exports, data):
        evidence = Evidence(claim(message=message), exports)
        notice = Notice("N", 0, evidence)
        for value, raw, decode in (
            (evidence, encode_evidence(evidence), decode_evidence),
            (
                notice,
                sign_notice(identity.signer, notice),
                lambda r: open_notice(r, identity.keyring),
            ),
        ):
            assert decode(raw) == value
            bit = data.draw(st.integers(0, 8 * len(raw) - 1))
            for bad in (int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw)), raw[: bit // 8]:
                with pytest.raises(InvalidError):
                    decode(bad)

    check()
