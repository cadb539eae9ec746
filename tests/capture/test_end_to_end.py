"""Captures with a known fate for each packet, through `vpm-agent --pcap` and `vpm verify`."""

import json
import struct

import numpy as np
import pytest
from support.capture_files import SECOND, START, Pcapng, pcap, tcp
from support.generated import forwarded, write_pcap
from vpm import cli
from vpm.cli import agent
from vpm.lab.pcap import SOURCE, address, spread, udp_frames

MS = 1_000_000
ROLES = {
    4: ["--domain=X"],
    5: ["--domain=X", "--peer-hop=6"],
    6: ["--domain=N", "--peer-hop=5"],
}


class Path:
    """HOPs 4 and 5 of domain X, and HOP 6 across the link from 5."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.stores = folder, capsys, []

    def observe(self, hop, times, frames, *flags, snap=None):
        write_pcap(self.folder / f"{hop}.pcap", times, frames, snap)
        self.replay(hop, self.folder / f"{hop}.pcap", *flags)

    def replay(self, hop, capture, *flags):
        self.stores.append(str(self.folder / f"hop{hop}"))
        own = [f"--pcap={capture}", f"--hop-id={hop}", f"--store={self.stores[-1]}"]
        assert agent.main([*own, *ROLES[hop], *flags]) == 0

    def verify(self):
        self.capsys.readouterr()
        self.status = cli.main(["verify", *self.stores, "--json"])
        self.findings = json.loads(self.capsys.readouterr().out)
        return {(s["from"], s["to"]): s for s in self.findings["segments"]}

    def verify_honest(self):
        segments = self.verify()
        assert (self.status, self.findings["inconsistencies"]) == (0, [])
        return segments


@pytest.fixture
def path(tmp_path, capsys):
    return Path(tmp_path, capsys)


def traffic(count, rate_pps=20_000, paths=1, seed=0):
    gaps = np.random.default_rng(seed).exponential(SECOND / rate_pps, count)
    serials = np.arange(count)
    return START + gaps.cumsum().astype("i8"), udp_frames(serials, *spread(serials, paths))


def bursts(count, seed=0):
    """Which packets get through. The first and the last are among the lost."""
    random, kept = np.random.default_rng(seed), np.ones(count, bool)
    for start in random.integers(count, size=count // 2000):
        kept[start : start + random.geometric(1 / 30)] = False
    kept[[0, -1]] = False
    return kept


def counts(segment):
    return segment["packets"], segment["lost"], segment["unverifiable_packets"]


@pytest.mark.parametrize("markers", ["window", "threshold"])
@pytest.mark.parametrize("paths", [1, 40])
@pytest.mark.parametrize("whole", [["--whole-stream"], []], ids=["whole", "plain"])
def test_loss_is_exact_however_each_hop_is_tuned(path, markers, paths, whole):
    times, frames = traffic(200_000, paths=paths)
    kept = bursts(len(times))
    delays = np.random.default_rng(1).integers(2 * MS, 6 * MS, len(times))
    out, sent = (times + delays)[kept], forwarded(frames[kept], dscp=46)
    common = [f"--markers={markers}", *whole]
    path.observe(4, times, frames, "--sample-rate=5%", "--aggregate-size=500", *common)
    path.observe(5, out, sent, "--sample-rate=2%", "--aggregate-size=3000", *common)
    path.observe(6, out + MS // 10, sent, *common)
    segments = path.verify_honest()
    # The first and last packets are lost, which HOP 5's capture can prove only if it is whole.
    edges = 0 if whole else 2
    assert counts(segments[4, 5]) == (len(times) - edges, (~kept).sum() - edges, edges)
    assert segments[4, 5]["loss_intervals"] > 30
    assert counts(segments[5, 6]) == (kept.sum(), 0, 0)
    assert segments[5, 6]["verdict"] == "consistent"
    if paths == 1:
        median = segments[4, 5]["delay_ms"]["0.5"]
        assert 3.5 < median["low"] <= np.median(delays[kept]) / MS <= median["high"] < 4.5


def packets_of(capture):
    content, at = capture.read_bytes(), 24
    tick_ns = 1 if content[:2] == b"\x4d\x3c" else 1000
    while at < len(content):
        seconds, ticks, captured, length = struct.unpack_from("<4I", content, at)
        frame = content[at + 16 : at + 16 + captured].ljust(length, b"\0")
        yield seconds * SECOND + ticks * tick_ns, frame
        at += 16 + captured


@pytest.mark.parametrize("name", ["ip-frag.pcap", "tls2.pcap"])
def test_real_traffic_with_its_duplicates(path, save, data, name):
    ip = (b"\x08\x00", b"\x86\xdd")
    packets = [p for p in packets_of(data / "captures" / name) if p[1][12:14] in ip]
    kept = np.random.default_rng(4).random(len(packets)) > 0.05
    out = [(t + 3 * MS, frame) for (t, frame), keep in zip(packets, kept, strict=True) if keep]
    flags = ["--sample-rate=1", "--aggregate-size=100", "--whole-stream"]
    path.replay(4, data / "captures" / name, *flags)
    path.replay(5, save(pcap(out, snap=128)), *flags)
    path.replay(6, save(pcap([(t + MS, frame) for t, frame in out], snap=128)), *flags)
    segments = path.verify_honest()
    domain = [s for s in segments.values() if s["kind"] == "domain"]
    assert np.sum([counts(s) for s in domain], axis=0).tolist() == [len(packets), (~kept).sum(), 0]
    busiest = max(domain, key=lambda s: s["samples"])
    assert busiest["samples"] > 500
    assert {q["estimate"] for q in busiest["delay_ms"].values()} == {3.0}


@pytest.mark.parametrize("marked", [False, True])
def test_two_way_captures(path, save, marked):
    times, there = traffic(20_000, rate_pps=4000)
    back = udp_frames(np.arange(len(times)), address("198.19.0.1"), address("198.18.0.1"))
    kept_there, kept_back = bursts(len(times), 1), bursts(len(times), 2)
    sides = {
        4: ((times, there), ((times + 7 * MS)[kept_back], back[kept_back])),
        5: ((times, back), ((times + 2 * MS)[kept_there], there[kept_there])),
    }
    for hop, ways in sides.items():
        file = Pcapng().interface()
        rows = [
            (int(t), bytes(f), i)
            for i, way in enumerate(ways, 1)
            for t, f in zip(*way, strict=True)
        ]
        for time_ns, frame, mark in sorted(rows):
            file.packet(time_ns, frame, flags=mark if marked else None)
        path.replay(hop, save(file), "--sample-rate=10%", "--whole-stream")
    segments = path.verify_honest()
    for way, kept, delay in (((4, 5), kept_there, 2), ((5, 4), kept_back, 7)):
        assert counts(segments[way]) == (len(times), (~kept).sum(), 0)
        assert segments[way]["delay_ms"]["0.5"]["estimate"] == pytest.approx(delay, abs=0.002)


def test_a_capture_of_one_direction_accuses_nobody_of_the_other(path):
    times, there = traffic(20_000, rate_pps=4000)
    back = udp_frames(np.arange(len(times)), address("198.19.0.1"), address("198.18.0.1"))
    path.observe(5, times, there, "--direction=out", "--whole-stream")
    path.observe(6, np.append(times + MS, times), np.vstack([there, back]), "--whole-stream")
    assert counts(path.verify_honest()[5, 6]) == (len(times), 0, 0)


@pytest.mark.parametrize("snaps", [(54, None), (None, 54), (54, 54)])
def test_a_short_snap_length_accuses_nobody(path, snaps):
    times, frames = traffic(50_000)
    flags = ["--aggregate-size=1000", "--whole-stream"]
    path.observe(5, times, frames, *flags, snap=snaps[0])
    path.observe(6, times + MS, frames, *flags, snap=snaps[1])
    assert "cut too short" in path.capsys.readouterr().err
    for segment in path.verify_honest().values():
        assert (segment["lost"], segment["samples"]) == (0, 0)


def test_a_capture_cut_before_the_addresses_gives_no_receipts(path):
    times, frames = traffic(1000)
    path.observe(5, times, frames)
    path.observe(6, times + MS, frames, snap=30)
    assert "1,000 frames cut too short to count" in path.capsys.readouterr().err
    assert cli.main(["verify", *path.stores]) == 2
    assert "holds no receipts" in path.capsys.readouterr().err


def _stray(times, frames):
    times[[100, 9000]] += [400 * 86_400 * SECOND, -3 * SECOND]
    return pcap(zip(times.tolist(), map(bytes, frames), strict=True))


def _stray_first(times, frames):
    times[0] = 0
    return pcap(zip(times.tolist(), map(bytes, frames), strict=True))


def _joined(times, frames):
    rows = list(zip(times.tolist(), map(bytes, frames), strict=True))
    return pcap(rows[::2] + rows[1::2])


def _broken_off(times, frames):
    return pcap(zip(times.tolist(), map(bytes, frames), strict=True))[:1_000_001]


def _dropped(times, frames):
    rows = list(zip(times.tolist(), map(bytes, frames), strict=True))
    return Pcapng().interface().packets(rows[:5000] + rows[5007:]).statistics(7)


def _clock_step(times, frames):
    times[12_000:] += 86_400 * SECOND
    return pcap(zip(times.tolist(), map(bytes, frames), strict=True))


@pytest.mark.parametrize("whole", [["--whole-stream"], []], ids=["whole", "plain"])
@pytest.mark.parametrize("spoiled", [5, 6])
@pytest.mark.parametrize(
    "spoil", [_stray, _stray_first, _joined, _broken_off, _dropped, _clock_step]
)
def test_a_flawed_capture_accuses_nobody(path, save, spoil, spoiled, whole):
    times, frames = traffic(20_000, rate_pps=1000, paths=5)
    flags = ["--aggregate-size=200", "--sample-rate=10%", *whole]
    for hop, seen in ((5, times), (6, times + MS)):
        if hop == spoiled:
            path.replay(hop, save(spoil(seen.copy(), frames)), *flags)
        else:
            path.observe(hop, seen, frames, *flags)
    assert {segment["lost"] for segment in path.verify_honest().values()} == {0}


def test_captures_that_start_and_stop_apart(path):
    times, frames = traffic(100_000, rate_pps=5000, paths=3)
    path.observe(5, times[:90_000], frames[:90_000], "--aggregate-size=500")
    path.observe(6, times[7000:] + MS, frames[7000:], "--aggregate-size=500")
    link = path.verify_honest()[5, 6]
    assert (link["verdict"], link["lost"]) == ("consistent", 0)
    assert 70_000 < link["packets"] <= 83_000


def test_packets_that_vanish_on_a_link_are_caught(path):
    times, frames = traffic(50_000)
    kept = np.arange(len(times)) != 25_000
    path.observe(5, times, frames, "--aggregate-size=1000")
    path.observe(6, times[kept] + MS, frames[kept], "--aggregate-size=1000")
    path.verify()
    assert path.status == 1
    assert [(i["from"], i["to"], i["kind"]) for i in path.findings["inconsistencies"]] == [
        (5, 6, "count")
    ]


@pytest.mark.parametrize("public", ["198.18.0.77", "198.18.9.1"], ids=["same path", "other path"])
def test_nat_is_named(path, public):
    times, frames = traffic(50_000)
    translated = frames.copy()
    translated[:, SOURCE : SOURCE + 4] = list(address(public).to_bytes(4))
    path.observe(4, times, frames, "--aggregate-size=1000", "--whole-stream")
    path.observe(5, times + MS, forwarded(translated), "--aggregate-size=1000", "--whole-stream")
    segments = path.verify()
    assert "NAT" in json.dumps(path.findings)
    assert all("NAT" in found["likely_cause"] for found in path.findings["inconsistencies"])
    assert {(segment["lost"], segment["samples"]) for segment in segments.values()} == {(0, 0)}


def test_mss_clamping_is_named_in_format_1(path, save):
    def capture(mss, delay_ns):
        syn = {"flags": 2, "options": struct.pack(">BBH", 2, 4, mss)}
        frames = (tcp(b"", i, i, **syn) if i % 50 == 0 else tcp(b"x", i, i) for i in range(20_000))
        return save(pcap((START + i * MS // 4 + delay_ns, f) for i, f in enumerate(frames)))

    path.replay(4, capture(1460, 0), "--aggregate-size=1000", "--whole-stream", "--format=1")
    path.replay(5, capture(1400, MS), "--aggregate-size=1000", "--whole-stream", "--format=1")
    assert path.verify()[4, 5]["lost"] == 0
    [found] = path.findings["inconsistencies"]
    assert (found["kind"], "MSS clamping" in found["likely_cause"]) == ("content", True)
