"""One table of packets through XDP, the tap and the file reader, against a plain digest."""

import re
import struct
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import packets
from support.kernel import IN, OUT, XDP_PASS, Log, Watched, rows, wire
from support.packets import CASES, MALFORMED, NOT_IP, ethernet, expected, filler, write_pcap
from support.reading import read_records
from vpm.lab.bench.rig import Rig
from vpm.protocol.causes import Cause

kernel = pytest.mark.kernel
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)

IP_PACKETS = {
    "GrePackets.cap": 26,
    "MplsPackets.pcap": 2,
    "PPPoESession.pcap": 1,
    "QinQ_802.1_AD.pcapng": 1,
    "VlanPackets.pcap": 20,
    "example.pcap": 4631,
    "four_ipv6_http_streams.pcap": 81,
    "frag_with_padding.pcap": 8,
    "ip-frag.pcap": 2996,
    "ip6_fragments.pcap": 36,
    "ipsec.pcapng": 3,
    "ipv6_opt_fragments.pcap": 4,
    "ipv6_options.pcap": 6,
    "nanosecs_big_endian.pcap": 10,
    "null_loopback.pcap": 3,
    "raw_ip.pcap": 100,
    "sll.pcap": 511,
    "sll2.pcap": 3,
    "tls2.pcap": 7451,
}


def wanted(*cases):
    return [expected(case.outcome) for case in cases if isinstance(case.outcome, bytes)]


def through_xdp(rig, frames):
    for frame in frames:
        assert rig.xdp.run(frame)[0] == XDP_PASS
    return rows(rig.records())


@every_case
def test_reader(case, tmp_path):
    assert rows(read_records(write_pcap(tmp_path / "case.pcap", [case.frame]))) == wanted(case)


@kernel
@every_case
def test_xdp(case, rig):
    before = rig.datapath.counters()
    assert through_xdp(rig, [case.frame]) == wanted(case)
    for name in (NOT_IP, MALFORMED):
        assert rig.datapath.counters()[name] - before[name] == (case.outcome == name)


@kernel
@pytest.mark.parametrize("build", [packets.ipv4, packets.ipv6], ids=["ipv4", "ipv6"])
def test_version_2_ignores_a_clamped_mss_and_keeps_the_rest(build):
    def syn(mss, *, before=b"", stamp=1, flags=packets.SYN):
        options = before + struct.pack("!BBH4BI", 2, 4, mss, 4, 2, 8, 10, stamp) + bytes(4)
        return build(packets.TCP, packets.tcp(flags=flags, options=options))

    late = bytes([1] * 4)
    alike = [syn(1460), syn(1200), syn(1460, before=late), syn(1200, before=late)]
    unlike = [syn(1460), syn(1460, stamp=2), syn(1460, flags=0x10), syn(1200, flags=0x10)]
    others = [case.outcome for case in CASES if isinstance(case.outcome, bytes)]
    with Rig(digest_version=2) as rig:
        found = [row[0] for row in through_xdp(rig, map(ethernet, alike + unlike + others))]
    assert found == [packets.digest(each, version=2) for each in alike + unlike + others]
    assert (found[0], found[2]) == (found[1], found[3])
    assert len(set(found[4:8])) == 4


@kernel
def test_fragments_and_nothing_else_are_doubted(rig):
    for case in CASES:
        rig.xdp.run(case.frame)
        causes = [doubts.cause for doubts in Log().take(rig.poll()).others]
        assert causes == [Cause.FRAGMENTS] * bool(re.match("(first|later) fragment", case.name))


@kernel
@pytest.mark.parametrize("ingress", ["xdp", "tap"])
def test_a_link_of_mtu_9000_sees_every_case_alike_and_changes_none(lab, ingress):
    a, b = lab.node("a"), lab.node("b")
    lab.veth(a, "e", b, "e", mtu=9100)
    left, right = Watched(a, "e"), Watched(b, "e", ingress=ingress)
    sender, receiver = wire(a, "e"), wire(b, "e")
    # The kernel takes the outer tag off before a packet socket sees it, which leaves four of five.
    cases = [case for case in CASES if case.name != "five tags"]
    for case in cases:
        sender.send(case.frame)
        tagged = case.frame[12:14] in (b"\x81\x00", b"\x88\xa8")
        assert receiver.recv(1 << 16) == case.frame[:12] + case.frame[16 if tagged else 12 :]
    assert rows(left.finish().records(OUT)) == rows(right.finish().records(IN)) == wanted(*cases)
    outcomes = [case.outcome for case in cases]
    assert left.source.counters().unmeasured == {n: outcomes.count(n) for n in (NOT_IP, MALFORMED)}
    assert left.total(IN) == right.total(OUT) == 0


@kernel
@pytest.mark.parametrize(
    ("packet", "covered"),
    [
        (packets.ipv4(packets.ESP, filler(60)), {4, 5, 6, 7, 9, *range(12, 52)}),
        (packets.ipv6(packets.ESP, filler(60)), {6, *range(8, 72)}),
        (packets.ipv4(packets.UDP, filler(60), fragment=9), {4, 5, 6, 7, 9, *range(12, 52)}),
        (packets.ipv4(packets.TCP, filler(60)), {4, 5, 6, 7, 9, *range(12, 36), *range(38, 52)}),
    ],
    ids=["ipv4", "ipv6", "later fragment", "tcp"],
)
def test_exactly_the_documented_bytes_change_the_digest(rig, packet, covered):
    lengths = (0, 2, 3) if packet[0] >> 4 == 4 else (4, 5)
    places = [at for at in range(len(packet)) if at not in lengths]
    flipped = [packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :] for at in places]
    original, *others = through_xdp(rig, map(ethernet, [packet, *flipped]))
    assert {at for at, row in zip(places, others, strict=True) if row != original} == covered


@kernel
@pytest.mark.parametrize("build", [packets.ipv4, packets.ipv6], ids=["ipv4", "ipv6"])
def test_the_tap_hashes_short_packets_without_their_padding(rig, build):
    short = [build(packets.ESP, filler(size)) for size in range(34)]
    for padding in b"", b"\xff" * 5, b"\xff" * 40:
        for packet in short:
            rig.tap.run(ethernet(packet) + padding)
        assert rig.records()["digest"].tolist() == list(map(packets.digest, short))


@kernel
def test_the_key_is_used_and_duplicates_all_count():
    key, packet = bytes(range(240, 256)), packets.ipv4(packets.UDP, packets.udp())
    with Rig(digest_key=key) as rig:
        rig.xdp.run(ethernet(packet), 1000)
        assert rig.records()["digest"].tolist() == [packets.digest(packet, key)] * 1000


@st.composite
def mutants(draw):
    frame = bytearray(draw(st.sampled_from(CASES)).frame[:3000])
    likely = st.sampled_from([0, 1, 6, 17, 43, 44, 60, 0x45, 0x4F, 0x60, 0x81, 0x88, 0xFF])
    for _ in range(draw(st.integers(0, 4))):
        frame[draw(st.integers(12, min(len(frame), 110) - 1))] = draw(likely | st.integers(0, 255))
    return bytes(frame[: draw(st.none() | st.integers(14, len(frame)))])


@kernel
@settings(max_examples=100)
@given(frames=st.lists(mutants(), min_size=30, max_size=30))
def test_xdp_and_reader_agree_on_mutated_and_truncated_frames(rig, tmp_path, frames):
    before = rig.datapath.counters()
    seen = through_xdp(rig, frames)
    assert seen == rows(read_records(write_pcap(tmp_path / "mutants.pcap", frames)))
    unmeasured = sum(rig.datapath.counters()[name] - before[name] for name in (NOT_IP, MALFORMED))
    assert len(seen) + unmeasured == len(frames)


@kernel
def test_tap_and_reader_agree_on_mutated_and_truncated_frames(lab, tmp_path):
    a, b = lab.node("a"), lab.node("b")
    lab.veth(a, "e", b, "e", mtu=3000)
    left, sender, sent = Watched(a, "e"), wire(a, "e"), []

    @given(st.lists(mutants(), min_size=30, max_size=30))
    def send(frames):
        # The kernel refuses to send a frame that ends among its tags.
        for frame in frames:
            if len(frame) > 34:
                sender.send(frame)
                sent.append(frame)

    send()
    from_file = rows(read_records(write_pcap(tmp_path / "mutants.pcap", sent)))
    assert rows(left.finish().records(OUT)) == from_file
    assert 0 < len(from_file) < len(sent)


def ethernet_frames(path):
    """Each frame as editcap reads it, at its wire length, behind an Ethernet header."""
    data = subprocess.check_output(["editcap", "-F", "pcap", path, "-"])
    link_type, at = struct.unpack_from("<I", data, 20)[0], 24
    while at < len(data):
        captured, length = struct.unpack_from("<2I", data, at + 8)
        frame = data[at + 16 : at + 16 + captured].ljust(length, b"\0")
        at += 16 + captured
        if link_type in (0, 101):
            yield ethernet(frame[4:] if link_type == 0 else frame)
        else:
            cooked = {113: frame[14:], 276: frame[:2] + frame[20:]}
            yield frame if link_type == 1 else packets.MACS + cooked[link_type]


@kernel
@pytest.mark.parametrize("name", IP_PACKETS)
def test_kernel_and_reader_agree_on_real_captures(rig, data, name):
    seen = through_xdp(rig, ethernet_frames(data / "captures" / name))
    assert len(seen) == IP_PACKETS[name]
    assert seen == rows(read_records(data / "captures" / name))
