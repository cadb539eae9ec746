"""The queues and the real packets that the evaluation starts from."""

import ctypes
import shutil
import struct

import numpy as np
import pytest
from support.reading import read_records
from vpm.lab import sim
from vpm.lab.evaluation import captures, digests, queues
from vpm.lab.evaluation.captures import BOB, SIPHASH
from vpm.lab.evaluation.plan import QUICK
from vpm.lab.evaluation.table import Table
from vpm.lab.sim import SECOND
from vpm.protocol import native
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY

# From HASH_JEN of uthash 2.3.0, which starts at 0xfeedbeef, by the message's size.
UTHASH = {
    0: 0x0EE1C8AA,
    1: 0x2A596D84,
    8: 0xAB85CDD1,
    9: 0x6E29C9C1,
    11: 0x73183E35,
    12: 0x3DFFF40A,
    13: 0xD67F6FFB,
    23: 0x8D0D108D,
    24: 0x2729433F,
    47: 0xC9DA531E,
    71: 0x1E4D90E4,
    79: 0x79998ED0,
}
# From Perl's Digest::JHash 0.10, which starts at 0.
PERL = {b"a": 0x29EEC818, b"hello world": 0x1AA919E6, b"Four score and seven years ago": 0x50F2424B}


def bob_hash(message, initial=0):
    bob = native.load("lab").vpm_bob
    bob.argtypes, bob.restype = (ctypes.c_char_p, ctypes.c_uint32, ctypes.c_uint32), ctypes.c_uint32
    return bob(message, len(message), initial)


def test_bob_agrees_with_two_other_implementations():
    message = bytes((index * 37 + 200) % 256 for index in range(80))
    assert {size: bob_hash(message[:size], 0xFEEDBEEF) for size in UTHASH} == UTHASH
    assert {text: bob_hash(text) for text in PERL} == PERL


def test_bob_hashes_the_bytes_that_the_digest_does(tmp_path):
    addresses, udp = bytes([198, 18, 0, 1, 198, 19, 0, 1]), struct.pack(">4H", 1, 2, 40, 0)
    packet = struct.pack(">4H2BH", 0x4500, 60, 0x1234, 0x4000, 64, 17, 0) + addresses + udp
    packet += bytes(range(32))
    file = tmp_path / "one.pcap"
    header = struct.pack("<I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)
    file.write_bytes(header + struct.pack("<4I", 1, 0, 60, 60) + packet)
    [capture] = captures.load_captures([file], pytest.fail)
    hashed = addresses + packet[20:52] + struct.pack(">HB", 40, 17) + packet[4:8]
    [digest] = capture.records(BOB, bytes([7]) + bytes(15))["digest"].tolist()
    assert digest >> 32 == bob_hash(hashed, 7)
    assert capture.records(SIPHASH, DEFAULT_DIGEST_KEY) == read_records(file)


def test_evenness_tells_even_from_skewed():
    rng = np.random.default_rng(0)
    p_values = [digests.evenness(rng.integers(0, 64, 5000)) for _ in range(1000)]
    assert np.quantile(p_values, [0.05, 0.5, 0.95]) == pytest.approx([0.05, 0.5, 0.95], abs=0.04)
    assert digests.evenness(rng.integers(0, 62, 5000)) < 0.001


def test_real_packets_are_sampled_at_the_asked_rate(data):
    loaded = captures.load_captures(
        [data / "captures/example.pcap", data / "captures/tls2.pcap"], pytest.fail
    )
    assert [capture.packets for capture in loaded] == [4631, 7451]
    rates = Table(list(digests.rates(loaded, QUICK, np.random.default_rng(0))))
    busy = rates.where(layout=digests.ONE_PATH, sample_rate=0.01)
    assert len(busy.rows) == 4
    for row in busy.rows:
        assert row["samples"] / row["packets"] == pytest.approx(0.01, rel=0.12)


def test_the_busiest_path_is_taken_over_its_busiest_period(tmp_path):
    rng = np.random.default_rng(0)
    slow = sim.generate(rng, 100, 50, paths=5, skew=1)
    burst = sim.generate(rng, 2, 1000, start_ns=sim.START_NS + 50 * SECOND)
    path = captures.busiest_path(tmp_path, np.concatenate([slow.records, burst.records]), 5)
    assert len(np.unique(path.records["dst"])) == 1
    assert np.isin(burst.digest, path.digest).all()
    assert np.ptp(path.time_ns) < 5 * SECOND
    for few in slow.records[:50], slow.records[:0]:
        with pytest.raises(InputError, match="give a busier capture"):
            captures.busiest_path(tmp_path, few, 5)


@pytest.mark.parametrize("source", [queues.NS2, queues.BUILT_IN])
@pytest.mark.parametrize(("scenario", "median_ms"), [("udp", (1, 10)), ("tcp", (25, 41))])
def test_both_sources_give_the_same_kind_of_queue(source, scenario, median_ms):
    if source == queues.NS2 and not shutil.which("ns"):
        pytest.skip("needs ns2")
    rng = np.random.default_rng(0)
    entered = sim.generate(rng, 6, 5000)
    truth = sim.truth(entered, queues.congestion(source, scenario, rng, 6).carry(rng, entered))
    assert median_ms[0] <= truth.quantile(0.5) <= median_ms[1]
    assert 40 < truth.delays_ms[-1] < 41.2
    assert 0.002 < truth.lost / truth.packets < 0.15


def test_another_program_called_ns_is_reported(tmp_path, monkeypatch):
    (tmp_path / "ns").write_text("#!/bin/sh\necho hello\n")
    (tmp_path / "ns").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="did not run the simulation"):
        queues.congestion(queues.available_source(), "udp", np.random.default_rng(0), 1)
    (tmp_path / "ns").unlink()
    assert queues.available_source() == queues.BUILT_IN
