"""Every way to write the same packets gives the same records."""

import bz2
import gzip
import lzma
import struct
import subprocess
from decimal import Decimal
from itertools import chain

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from support.capture_files import SECOND, START, Pcapng, frames, pcap, read, tcp, timed, udp6
from support.reading import read_records
from support.vantages import unfinished
from vpm.capture.reader import Reader
from vpm.capture.stream import Stream
from vpm.protocol.causes import Cause
from vpm.protocol.errors import InputError
from vpm.protocol.records import Direction

IP_PACKETS = {
    "GrePackets.cap": (28, 26),
    "MplsPackets.pcap": (2, 2),
    "PPPoESession.pcap": (2, 1),
    "QinQ_802.1_AD.pcapng": (1, 1),
    "VlanPackets.pcap": (26, 20),
    "example.pcap": (4631, 4631),
    "four_ipv6_http_streams.pcap": (81, 81),
    "frag_with_padding.pcap": (8, 8),
    "ip-frag.pcap": (3000, 2996),
    "ip6_fragments.pcap": (36, 36),
    "ipsec.pcapng": (3, 3),
    "ipv6_opt_fragments.pcap": (4, 4),
    "ipv6_options.pcap": (6, 6),
    "nanosecs_big_endian.pcap": (10, 10),
    "null_loopback.pcap": (3, 3),
    "raw_ip.pcap": (100, 100),
    "sll.pcap": (518, 511),
    "sll2.pcap": (3, 3),
    "tls2.pcap": (7451, 7451),
}
PACKETS = [*timed(200), (START + SECOND, udp6(b"\x20\x01\x0d\xb8" * 4, b"\x20\x01\x0d\xb8" * 4))]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]


@pytest.fixture
def expected(save):
    records = read(save(pcap(PACKETS))).records
    assert records["time_ns"].tolist() == [time_ns for time_ns, _ in PACKETS]
    assert records[0]["src"] == 24 << 56 | 0xC6120000
    assert records[-1]["dst"] == 112 << 56 | 0x20010DB8200100
    assert len(set(records["digest"])) == len(PACKETS)
    return records


@pytest.mark.parametrize("name", IP_PACKETS)
def test_real_captures_count_what_tshark_counts(data, name):
    result = read(data / "captures" / name)
    assert (result.source.counters.frames, len(result.records)) == IP_PACKETS[name]
    assert result.records["digest"].all()
    assert not result.gaps


@pytest.mark.parametrize("name", ["nanosecs_big_endian.pcap", "ipsec.pcapng", "sll.pcap"])
def test_times_are_those_that_tshark_reads(data, name):
    path = data / "captures" / name
    command = ["tshark", "-r", path, "-Y", "ip or ipv6", "-T", "fields", "-e", "frame.time_epoch"]
    times = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert read_records(path)["time_ns"].tolist() == [int(Decimal(t) * SECOND) for t in times]


@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap", "modpcap"])
def test_editcap_conversions_change_nothing(data, tmp_path, kind):
    original = data / "captures" / "example.pcap"
    subprocess.run(["editcap", "-F", kind, original, tmp_path / "copy"], check=True)
    assert np.array_equal(read_records(tmp_path / "copy"), read_records(original))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("options", [{}, {"tick_ns": 1000}, {"tick_ns": 1000, "modified": True}])
def test_pcap_variants(save, expected, order, options):
    assert np.array_equal(read(save(pcap(PACKETS, order=order, **options))).records, expected)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("resolution", "per_second"), [(3, 10**3), (6, 10**6), (12, 10**12), (0x80 | 40, 2**40)]
)
def test_pcapng_resolutions_and_offsets(save, expected, order, resolution, per_second):
    file = Pcapng(order).interface(resolution=resolution, offset_s=START // SECOND)
    for time_ns, frame in PACKETS:
        file.packet(-(-(time_ns - START) * per_second // SECOND), frame)
    result = read(save(file))
    assert np.array_equal(result.records, expected)
    assert ("steps of 1 ms" in result.warnings) == (resolution == 3)


def test_pcapng_sections_interfaces_and_large_blocks(save, expected):
    first = Pcapng("<").interface().interface(link=101, resolution=6).interface(link=105)
    first.block(0x0A, bytes(3 << 20)).packet(START, b"wireless" * 9, interface=2)
    for index, (time_ns, frame) in enumerate(PACKETS[:100]):
        first.packet(*((time_ns // 1000, frame[14:], 1) if index % 2 else (time_ns, frame)))
    result = read(save(bytes(first) + bytes(Pcapng(">").interface().packets(PACKETS[100:]))))
    assert np.array_equal(result.records, expected)
    assert result.warnings.startswith("1 frame left out: link type 105")


def _family(frame, order, ipv6):
    return struct.pack(order + "I", 2 if frame[12] == 8 else ipv6)


def _ppp(frame):
    return b"\x21" if frame[12] == 8 else b"\x57"


LINKS = [
    (1, lambda f: f[:12] + b"\x81\x00\x00\x07" + f[12:14]),
    (1 | 0x24000000, lambda f: f[:14]),
    (0, lambda f: _family(f, "<", 30)),
    (0, lambda f: _family(f, ">", 28)),
    (108, lambda f: _family(f, ">", 24)),
    (101, lambda f: b""),
    (12, lambda f: b""),
    (9, lambda f: b"\xff\x03\x00" + _ppp(f)),
    (9, _ppp),
    (104, lambda f: b"\x0f\x00" + f[12:14]),
    (113, lambda f: bytes(14) + f[12:14]),
    (276, lambda f: f[12:14] + bytes(18)),
]


@pytest.mark.parametrize(("link", "header"), LINKS)
def test_link_types(save, expected, link, header):
    packets = [(time_ns, header(frame) + frame[14:]) for time_ns, frame in PACKETS]
    assert np.array_equal(read(save(pcap(packets, link=link))).records, expected)


def nearly_plain_frame(random):
    """TCP or UDP over IPv4, with a field or two at a value where the reader's ways could part."""
    size = int(random.choice([random.integers(20, 80), 1500, 1501], p=[0.96, 0.02, 0.02]))
    frame = bytearray(b"\2" + random.bytes(11) + b"\x08\x00\x45" + random.bytes(size + 32))
    frame[16:18], frame[20:22] = size.to_bytes(2), bytes([random.choice([0, 0x40, 0x80]), 0])
    frame[23], frame[26], frame[30] = random.choice([6, 17]), 198, 198
    frame[47] &= 0xFD
    ports = [179, 3784, 3785, 4784, 4789, 6081, 6784, 8472, 37008]
    addresses = [bytes(4), b"\xa9\xfe", b"\xe0", b"\xef", b"\xf0", b"\xff" * 4]
    oddities = [
        *((offset, port.to_bytes(2)) for offset in (34, 36) for port in ports),
        *((offset, address) for offset in (26, 30) for address in addresses),
        *((16, total.to_bytes(2)) for total in (0, 19, 20, size - 1, size + 1, 65535)),
        *[(0, b"\3"), (12, b"\x81\0"), (12, b"\x86\xdd\x60"), (14, b"\x46"), (14, b"\x55")],
        *[(20, b"\x20"), (21, b"\1"), (23, b"\1"), (23, b"\x2f"), (47, b"\2"), (46, b"\x50")],
    ]
    for index in random.integers(len(oddities), size=random.choice([0, 0, 1, 2])):
        offset, value = oddities[index]
        frame[offset : offset + len(value)] = value
    if size >= 60 and random.random() < 0.2:
        frame[14 : 14 + size] = unfinished(bytes(frame[14 : 14 + size]))
    length = 14 + size + random.choice([0, 0, 0, 4])
    captured = min(length, random.choice([96, 96, random.integers(1, 70)]))
    return bytes(frame[:captured]), random.choice([length, 0], p=[0.95, 0.05])


@pytest.mark.parametrize(("version", "mtu", "chunk"), [(1, None, 9999), (2, None, 77), (2, 576, 5)])
def test_frames_parsed_in_vectors_give_what_they_give_one_by_one(save, version, mtu, chunk):
    """Only a little-endian file is parsed in vectors."""
    random = np.random.default_rng(chunk)
    stamped = [
        (random.integers(2**32, size=2).tolist(), *nearly_plain_frame(random)) for _ in range(5000)
    ]

    def everything(order):
        header = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 96, 1)
        body = (struct.pack(f"{order}4I", *t, len(f), length) + f for t, f, length in stamped)
        reader, chunks = Reader(None, bytes(range(16)), mtu=mtu, chunk=chunk), []
        state, columns = reader.state, (reader.records, reader.marks, reader.places)
        state.digest_version = version
        with Stream(str(save(header + b"".join(body)))) as stream:
            for _ in chain(reader.read(stream), [None]):
                chunks.append([column[: state.count].tolist() for column in columns])
                chunks.append([bytes(state.counters), state.longest_frame, state.gap])
                reader.take(state.count)
        assert state.counters.frames == len(stamped)
        return chunks

    assert everything("<") == everything(">")


def test_packets_hashed_together_get_the_digests_of_the_kernels_code(save):
    """Plain IPv4 is hashed in vectors. Behind a VLAN tag, vpm_digest itself takes each packet."""
    random, key = np.random.default_rng(1), bytes(range(16))
    plain = []
    for _ in range(5000):
        size = int(random.integers(20, 70))
        frame = bytearray(bytes(12) + b"\x08\x00\x45" + random.bytes(size - 1))
        frame[16:18] = size.to_bytes(2)
        frame[20:22] = random.choice([0, 0x4000, 0x2000, 0x0123]).item().to_bytes(2)
        frame[23] = random.choice([1, 2, 6, 17, 33, 47, 50, 132, 136])
        plain.append(bytes(frame))
    tagged = [frame[:12] + b"\x81\x00\x00\x07" + frame[12:] for frame in plain]
    fast, slow = (
        read(save(pcap((START, frame) for frame in some)), digest_key=key, chunk=999).records
        for some in (plain, tagged)
    )
    assert len(fast) == len(plain)
    assert np.array_equal(fast, slow)
    assert not np.isin(
        read(save(pcap([(START, plain[0])]))).records["digest"], fast["digest"]
    ).any()


@pytest.mark.parametrize("compress", [*COMPRESSORS, bytes])
def test_compressed_and_joined_files(save, expected, compress):
    joined = compress(pcap(PACKETS[:70])) + compress(pcap(PACKETS[70:], order=">"))
    result = read(save(joined))
    assert np.array_equal(result.records, expected)
    assert not result.warnings


def test_zstd_windows_up_to_the_limit(save, expected):
    long = subprocess.check_output(["zstd", "--long=31", "-c"], input=pcap(PACKETS))
    assert zstandard.get_frame_parameters(long).window_size == 2 << 30
    assert np.array_equal(read(save(long)).records, expected)
    with pytest.raises(InputError, match="window is over the limit of 2 GiB; compress it again"):
        read(save(long[:5] + bytes([long[5] + 8]) + long[6:]))


def test_rotated_files_are_put_in_time_order(save, expected):
    paths = [save(pcap(PACKETS[n * 17 : n * 17 + 17]), f"cap{n}") for n in range(12)]
    result = read(*sorted(paths), save(b"", "cap12"), save(pcap([]), "cap13"), chunk=20)
    assert np.array_equal(result.records, expected)
    assert (len(result.runs), result.gaps) == (1, [])
    assert result.warnings.endswith("cap12 is empty, and was left out")


def test_a_file_cut_anywhere_gives_its_whole_packets(save, expected):
    ng = Pcapng().interface().packets(PACKETS[:3])
    for content, start, size in ((pcap(PACKETS[:3]), 24, 90), (bytes(ng), 80, 108)):
        assert len(content) == start + 3 * size
        for cut in range(start, len(content)):
            result = read(save(content[:cut], "cut"))
            assert np.array_equal(result.records, expected[: (cut - start) // size])
            assert ("broke off" in result.warnings) == bool((cut - start) % size)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_compressed_file_that_broke_off(save, compress):
    content = compress(pcap(timed(15_000)))
    result = read(save(content[: len(content) * 9 // 10]))
    assert 5000 < len(result.records) < 15_000
    assert "broke off: its compressed data ends early" in result.warnings
    assert result.source.cut_short


@pytest.mark.parametrize("tail", [b"\xff" * 100, bytes(100), b"\x01\x02"])
def test_what_is_missing_between_two_files_is_a_gap(save, tail):
    result = read(save(pcap(PACKETS[:50]) + tail), save(pcap(PACKETS[100:])))
    assert len(result.records) == 151
    [gap] = result.gaps
    assert (gap.start_ns, gap.end_ns) == (PACKETS[49][0], PACKETS[100][0] + 1)


def test_drops_in_the_capture_make_it_all_a_gap(save):
    assert not read(save(Pcapng().interface().packets(PACKETS).statistics(0))).gaps
    result = read(save(Pcapng().interface().packets(PACKETS).statistics(3)))
    assert [[gap.start_ns, gap.end_ns] for gap in result.gaps] == result.runs
    assert "missed 3 packets" in result.warnings


def test_packets_without_a_time_are_counted_but_never_timed(save):
    file = Pcapng().interface().packets(PACKETS[:1]).block(3, b"\x4a\0\0\0" + PACKETS[1][1])
    result = read(save(file))
    assert [bool(digest) for digest in result.records["digest"]] == [True, False]
    assert "1 packet without a timestamp" in result.warnings


def test_short_snap_lengths(save, expected):
    result = read(save(pcap(PACKETS[:200], snap=54)))
    assert np.array_equal(result.records["src"], expected["src"][:200])
    assert not result.records["digest"].any()
    assert result.warnings.startswith("200 packets cut too short for a digest")
    result = read(save(pcap([PACKETS[0], PACKETS[-1], PACKETS[1]], snap=40)))
    assert [gap.reason for gap in result.gaps] == ["snap length too short"]
    assert "1 frame cut too short to count" in result.warnings


def test_super_packets_become_their_segments_given_the_mtu(save):
    payload = np.random.default_rng(2).bytes(20_000)
    merged = save(pcap([(START, tcp(payload, flags=0x18))]))
    wire = [
        tcp(payload[at : at + 1460], 1000 + at, 7 + i, 0x18 if i == 13 else 0x10)
        for i, at in enumerate(range(0, len(payload), 1460))
    ]
    split = read(merged, mtu=1500)
    assert np.array_equal(split.records, read(save(pcap((START, f) for f in wire))).records)
    assert not split.gaps
    whole = read(merged)
    assert (len(whole.records), list(whole.doubts)) == (1, [Cause.MERGED])
    assert "give --mtu" in whole.warnings


def _marked(save, flags):
    file = Pcapng().interface()
    for (time_ns, frame), mark in zip(PACKETS, flags, strict=False):
        file.packet(time_ns, frame, flags=mark)
    return save(file)


def test_direction_marks_are_used_only_when_trustworthy(save):
    assert read(_marked(save, [1, 2, 1])).directions == [Direction.IN] * 2 + [Direction.OUT]
    for flags in ([1, 1, 1], [1, 2, None], [1, 2, 3]):
        assert read(_marked(save, flags)).directions == [Direction.UNKNOWN] * 3
    forced = read(_marked(save, [1, 2, 1]), direction=Direction.OUT)
    assert forced.directions == [Direction.OUT] * 3
    assert forced.warnings.startswith("2 packets marked as going the other way")
    late = read(_marked(save, [1, 2] * 50 + [None]), chunk=10)
    assert [gap.reason for gap in late.gaps] == ["direction marks missing"]


def test_a_capture_of_every_interface_is_pointed_out(save):
    [frame] = frames(1)
    both = [(START, bytes([0, kind]) + bytes(12) + frame[12:]) for kind in (0, 4)]
    result = read(save(pcap(both, link=113)))
    assert result.directions == [Direction.IN, Direction.OUT]
    assert "a HOP is one interface" in result.warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"hello, this is no capture at all", "not a pcap or pcapng"),
        (b"\n\r\r\nplain text that starts oddly", "not a pcap or pcapng"),
        (gzip.compress(b"nor is this one"), "not a pcap or pcapng"),
        (b"\x1f\x8b" + bytes(40), "compressed data is damaged"),
        (pcap([])[:10], "not a pcap or pcapng"),
        (pcap(PACKETS, link=105), r"link type 105 \(802.11\) is not supported"),
        (bytes(Pcapng().interface(link=189).packets(PACKETS)), "link type 189 is not"),
    ],
    ids=range(8),
)
def test_what_is_no_capture_is_refused(save, content, cause):
    with pytest.raises(InputError, match=cause):
        read(save(content))


def test_a_file_given_twice_is_refused(save, tmp_path):
    (tmp_path / "link").symlink_to(save(pcap(PACKETS), "real"))
    with pytest.raises(InputError, match="same file"):
        read(tmp_path / "real", tmp_path / "link")


SEEDS = [
    pcap(PACKETS[-8:]),
    pcap(PACKETS[-8:], link=113, order=">"),
    bytes(Pcapng().interface().packets(PACKETS[-8:]).statistics(1)),
    *(compress(pcap(PACKETS[-8:])) for compress in COMPRESSORS),
]


@given(st.sampled_from(SEEDS), st.randoms(use_true_random=True))
def test_mutated_files_are_read_or_refused(tmp_path_factory, seed, random):
    path = tmp_path_factory.getbasetemp() / "mutated"
    for _ in range(20):
        content = bytearray(seed)
        for _ in range(random.randint(1, 8)):
            content[random.randrange(len(content))] = random.choice([0, 255, random.randrange(256)])
        path.write_bytes(content[: random.choice([None, random.randrange(len(content))])])
        try:
            result = read(path, chunk=3)
        except InputError:
            continue
        c = result.source.counters
        left_out = c.not_ip + c.malformed + c.no_addresses + c.other_link + result.source.copies
        assert len(result.records) + left_out == c.frames
