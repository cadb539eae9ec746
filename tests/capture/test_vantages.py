"""What the reader counts, sets apart and doubts, for each way of taking a capture."""

import subprocess
from ipaddress import ip_network

import numpy as np
import pytest
from support import packets
from support.capture_files import START, read
from support.packets import TCP, UDP, V4, V6, code, digest, ipv4, ipv6, tcp, udp
from support.vantages import (
    BROADCAST,
    COLLECTOR4,
    COLLECTOR6,
    MERGEABLE,
    MS,
    NEIGHBOUR,
    OTHER_HOST,
    OUTGOING,
    ROUTER,
    SLL,
    SLL2,
    THIRD,
    TUNNELS,
    capture,
    capture_of_ports,
    cooked,
    datagrams,
    each,
    fragmented,
    framed,
    later,
    merged,
    mirrored,
)
from vpm.capture.native import Wrapper
from vpm.capture.vantage import Vantage
from vpm.protocol.causes import Cause
from vpm.protocol.errors import InputError
from vpm.protocol.records import ApartKind, Direction

SENT = datagrams(300)
BACK = later(datagrams(100, ends=V4[::-1], seed=1), MS)
PATHS = {packets.expected(packet)[1:] for _, packet in SENT}
IN, OUT, UNKNOWN = Direction.IN, Direction.OUT, Direction.UNKNOWN


def assert_holds(result, rows):
    """Each of these packets once, by the digest's plain twin."""
    found = result.records[["digest", "src", "dst"]].tolist()
    assert sorted(found) == sorted(packets.expected(packet) for _, packet in rows)


def assert_clean(result, rows):
    assert_holds(result, rows)
    assert (result.doubts, result.gaps, result.warnings) == ({}, [], "")


def doubted_paths(result, cause):
    return {span[:2] for span in result.doubts[cause]}


@pytest.mark.parametrize("wrapping", [{}, {"tags": [0x8100]}], ids=["short way", "long way"])
def test_the_digest_has_the_version_asked_for(save, wrapping):
    syn = tcp(flags=2, options=bytes([2, 4, 5, 180]))
    rows = [(START, p) for p in (ipv4(TCP, syn), ipv6(TCP, syn), ipv4(TCP, tcp(b"data")))]
    segments = [ipv4(TCP, tcp(bytes(1460), sequence=n * 1460), ident=7 + n) for n in (0, 1)]
    path = save(
        capture(
            framed([*rows, (START, ipv4(TCP, tcp(bytes(2920), sequence=0)))], **wrapping), snap=None
        )
    )
    for version in 1, 2:
        wanted = [digest(packet, version=version) for packet in [p for _, p in rows] + segments]
        assert read(path, digest_version=version, mtu=1500).records["digest"].tolist() == wanted


@pytest.mark.parametrize("kind", MERGEABLE)
def test_merged_packets_of_any_protocol_are_doubted(save, kind):
    rows = merged(kind, 1200, (1, 3, 20), 96)
    other = datagrams(96, ends=COLLECTOR4)
    for mtu in None, 1500:
        result = read(save(capture(framed(rows + other))), mtu=mtu)
        assert {Cause.MERGED, Cause.SEGMENTS} & result.doubts.keys()
        spans = [span for spans in result.doubts.values() for span in spans]
        assert {span[:2] for span in spans} == {packets.expected(rows[0][1])[1:]}
        large = [time_ns for time_ns, packet in rows if len(packet) > 1500]
        assert all(any(span[2] <= t <= span[3] for span in spans) for t in large)
        assert "offloads" in result.warnings


@pytest.mark.parametrize(("kind", "size"), [("tcp", 1460), ("tcp6", 1440)])
def test_full_segments_are_split_without_a_doubt(save, kind, size):
    path = save(capture(framed(merged(kind, size, (1, 2, 4), 96)), snap=None))
    assert_clean(read(path, mtu=1500), merged(kind, size, (1,), 96))
    cut = read(save(capture(framed(merged(kind, size, (1, 2, 4), 96)))), mtu=1500)
    assert (len(cut.records), list(cut.doubts)) == (96, [Cause.CUT_SEGMENTS])
    assert "-s 0" in cut.warnings
    # On a link that takes jumbo frames, their lengths give them away.
    assert list(read(path, mtu=9000).doubts) == list(read(path).doubts) == [Cause.MERGED]


def test_jumbo_frames_are_only_weakly_doubted_and_not_at_all_with_their_mtu(save):
    rows = merged("tcp", 8960, (1,), 48) + datagrams(50, sizes=(4000, 8000))
    assert list(read(save(capture(framed(rows)))).doubts) == [Cause.LARGE]
    assert_clean(read(save(capture(framed(rows))), mtu=9000), rows)


def test_a_merged_tunnel_packet_with_no_length_is_doubted(save):
    body = udp(bytes(60_000), port=4789) + bytes(9000)
    rows = [(START, ipv4(UDP, body, total=0)), (START, ipv6(UDP, body, length=0))]
    assert doubted_paths(read(save(capture(framed(rows)))), Cause.MERGED) == PATHS


@pytest.mark.parametrize("checksum", [b"", b"\xde\xad\xbe\xef"])
@pytest.mark.parametrize("wrapping", [{}, {"tags": [0x8100]}, {"labels": 2}])
@pytest.mark.parametrize("length", [128, 256])
def test_cropped_frames_are_counted_as_the_packets_that_they_were(save, length, wrapping, checksum):
    kept = length - len(checksum)
    result = read(save(capture(each(lambda f: f[:kept] + checksum, framed(SENT, **wrapping)))))
    assert_clean(result, SENT)
    longer = [frame for _, frame in framed(SENT, **wrapping) if len(frame) > length]
    assert result.source.counters.cropped == len(longer) > 100


def test_a_crop_that_cuts_the_digest_or_the_addresses_says_so(save):
    result = read(save(capture(each(lambda frame: frame[:64], framed(SENT)))))
    assert (len(result.records), result.source.counters.no_digest) == (300, 300)
    result = read(save(capture(each(lambda frame: frame[:64], framed(SENT, labels=3)))))
    assert (len(result.records), result.source.counters.no_addresses) == (200, 100)
    assert result.gaps


def test_a_short_frame_among_whole_ones_is_doubted(save):
    short = each(lambda frame: frame[:128], framed(datagrams(1, sizes=[900], ends=COLLECTOR4)))
    result = read(save(capture(framed(SENT), later(short, 500 * MS))))
    assert len(result.records) == 301
    assert doubted_paths(result, Cause.CROPPED) == {
        (code("198.18.200.0/24"), code("198.18.201.0/24"))
    }


@pytest.mark.parametrize("chunk", [7, 10_000])
def test_a_packet_on_a_bridge_a_bond_and_a_port_counts_once(save, chunk):
    sightings = [later(cooked(SENT, 9 - n, OUTGOING), n * 4 * MS) for n in range(3)]
    path = save(capture(*sightings, link=SLL2))
    result = read(path, chunk=chunk)
    assert_holds(result, SENT)
    assert doubted_paths(result, Cause.INTERFACES) == PATHS
    assert "--capture-interface" in result.warnings
    assert "7 (300 frames)" in result.warnings
    chosen = read(path, vantage=Vantage(interfaces=(7,)), chunk=chunk)
    assert_clean(chosen, SENT)
    assert chosen.records["time_ns"][0] == START + 8 * MS


def test_every_interface_of_a_router_is_doubted_until_one_is_picked(save):
    inner = later(cooked(SENT, 3, OUTGOING) + cooked(BACK, 3), 20_000)
    path = save(capture(cooked(SENT, 2), cooked(BACK, 2, OUTGOING), inner, link=SLL2))
    assert doubted_paths(read(path), Cause.INTERFACES) > PATHS
    result = read(path, vantage=Vantage(interfaces=(2,)))
    assert_clean(result, SENT + BACK)
    assert (result.directions.count(IN), result.directions.count(OUT)) == (300, 100)
    with pytest.raises(InputError, match=r"no frame of that --capture-interface; it has 3 \(400"):
        read(path, vantage=Vantage(interfaces=(4,)))


def test_a_cooked_capture_that_names_no_interface(save):
    path = save(capture(cooked(SENT, None), later(cooked(SENT, None), 3000), link=SLL))
    assert doubted_paths(read(path), Cause.INTERFACES) == PATHS
    assert "capture only that" in read(path).warnings
    with pytest.raises(InputError, match="names none"):
        read(path, vantage=Vantage(interfaces=(2,)))


def test_a_nameless_capture_shows_its_interfaces_by_their_addresses(save):
    one = cooked(SENT, None, OUTGOING, ROUTER)
    assert_clean(read(save(capture(one, cooked(BACK, None), link=SLL))), SENT + BACK)
    result = read(save(capture(one, cooked(BACK, None, OUTGOING, THIRD), link=SLL)))
    assert doubted_paths(result, Cause.INTERFACES) > PATHS
    result = read(save(capture(one, cooked(BACK, None, hardware=772), link=SLL)))
    assert doubted_paths(result, Cause.INTERFACES) == {packets.expected(BACK[0][1])[1:]}


def test_a_mirror_of_two_ports_that_share_the_routers_mac_is_doubted(save):
    path = save(capture(framed(SENT), later(framed(SENT, ROUTER, THIRD), 9000)))
    assert doubted_paths(read(path, vantage=Vantage(router_macs=(ROUTER,))), Cause.COPIES) == PATHS


def test_a_packet_that_leaves_by_the_interface_it_came_from_is_no_copy(save):
    path = save(capture(cooked(SENT, 2), later(cooked(SENT, 2, OUTGOING), 9000), link=SLL2))
    assert_clean(read(path), SENT + SENT)


def test_the_interfaces_of_a_pcapng_file(save):
    assert_clean(read(save(capture_of_ports(framed(SENT), framed(BACK)))), SENT + BACK)
    path = save(capture_of_ports(framed(SENT), later(framed(SENT, ROUTER, THIRD), 9000)))
    assert doubted_paths(read(path), Cause.INTERFACES) == PATHS
    assert_clean(read(path, vantage=Vantage(interfaces=(1,))), SENT)


@pytest.mark.parametrize(
    "copy",
    [{}, {"tags": [0x8100]}, {"source": ROUTER, "destination": THIRD}],
    ids=["switched", "tagged", "routed"],
)
def test_a_mirror_that_doubles_packets(save, copy):
    # One packet really came twice.
    sent = SENT + later(SENT[5:6], 100_000)
    path = save(capture(framed(sent), later(framed(sent, **copy), 4000)))
    result = read(path)
    assert_holds(result, sent + sent)
    assert doubted_paths(result, Cause.COPIES) == PATHS
    assert "--drop-copies" in result.warnings
    result = read(path, vantage=Vantage(drop_copies=True))
    assert_holds(result, sent)
    assert len(doubted_paths(result, Cause.REPEATS)) == 1
    assert (set(result.doubts), result.gaps, result.warnings) == ({Cause.REPEATS}, [], "")


def test_a_mirror_that_doubles_many_brief_paths(save):
    sent = [(START + n, ipv4(UDP, udp(), ends=(f"198.18.{n}.1", V4[1]))) for n in range(100)]
    assert len(doubted_paths(read(save(capture(framed(sent + sent)))), Cause.COPIES)) == 100


def test_packets_that_may_really_have_come_twice_are_not_blamed_on_a_mirror(save):
    sent = SENT + later(SENT[::5], 50_000)
    result = read(save(capture(framed(sent))))
    assert_holds(result, sent)
    assert (set(result.doubts), result.gaps, result.warnings) == ({Cause.REPEATS}, [], "")


@pytest.mark.parametrize("ends", [COLLECTOR4, COLLECTOR6], ids=["ipv4", "ipv6"])
@pytest.mark.parametrize("tunnel", TUNNELS)
def test_remote_mirrors(save, tunnel, ends):
    name = TUNNELS[tunnel][0]
    outer = mirrored(framed(datagrams(300, sizes=(30, 900))), tunnel, ends)
    path = save(capture(framed(outer)))
    result = read(path)
    assert_holds(result, outer)
    assert doubted_paths(result, Cause.WRAPPED) == PATHS
    assert doubted_paths(result, Cause.WRAPPER) == {packets.expected(outer[0][1])[1:]}
    assert f"give --unwrap {name}" in result.warnings

    vantage = Vantage(unwrap=Wrapper[name.upper()])
    assert_clean(read(path, vantage=vantage), datagrams(300, sizes=(30, 900)))
    # Too long for the way to the collector, or cropped before it.
    for rows in (
        fragmented(mirrored(framed(SENT), tunnel, ends), 1000),
        mirrored(each(lambda frame: frame[:128], framed(SENT)), tunnel, ends),
    ):
        assert_clean(read(save(capture(framed(rows))), vantage=vantage), SENT)


def test_tshark_finds_the_same_packets_in_each_tunnel(save):
    # It does not look into ERSPAN's frames of type IP.
    rows = [mirrored(framed(SENT[1:2]), name)[0] for name in TUNNELS if name != "erspan iii, ip"]
    fields = ["-T", "fields", "-E", "occurrence=l", "-e", "ip.dst"]
    command = ["tshark", "-r", save(capture(framed(rows), snap=None)), *fields]
    assert subprocess.check_output(command, text=True).split() == [V4[1]] * len(rows)


def test_a_mirror_that_skips_sequence_numbers_leaves_a_gap(save):
    outer = framed(mirrored(framed(SENT), "erspan ii"))
    path = save(capture(outer[:100], outer[103:], framed(BACK)))
    result = read(path, vantage=Vantage(unwrap=Wrapper.ERSPAN))
    assert_holds(result, SENT[:100] + SENT[103:])
    [gap] = result.gaps
    assert (gap.start_ns, gap.end_ns) == (SENT[99][0], SENT[103][0] + 1)
    assert "mirror lost 3 packets" in result.warnings
    assert "100 packets outside the mirror's tunnel" in result.warnings


def test_the_wrong_tunnel_is_refused_with_the_right_one(save):
    vantage = Vantage(unwrap=Wrapper.ERSPAN)
    with pytest.raises(InputError, match="inside ERSPAN; give --unwrap tzsp"):
        read(save(capture(framed(mirrored(framed(SENT), "tzsp")))), vantage=vantage)
    with pytest.raises(InputError, match="leave --unwrap out"):
        read(save(capture(framed(SENT))), vantage=vantage)


def test_vxlan_among_other_traffic_or_in_both_directions_is_no_mirror(save):
    there = mirrored(framed(BACK), "vxlan")
    for rows in (there + SENT, there + mirrored(framed(BACK), "vxlan", COLLECTOR4[::-1])):
        result = read(save(capture(framed(rows))))
        assert_clean(result, rows)


def test_fragments_are_doubted_on_their_own_paths(save):
    whole = datagrams(50, ends=COLLECTOR4)
    result = read(save(capture(framed(fragmented(SENT, 552) + whole))))
    assert (list(result.doubts), result.warnings) == ([Cause.FRAGMENTS], "")
    assert doubted_paths(result, Cause.FRAGMENTS) == PATHS


def test_link_local_multicast_and_broadcast_are_apart(save):
    ends = [
        ("fe80::1", V6[1]),
        ("::", "ff02::16"),
        (V6[0], "ff3e::1"),
        ("169.254.0.1", V4[1]),
        (V4[0], "224.0.0.5"),
        ("0.0.0.0", "255.255.255.255"),
    ]
    local = [row for both in ends for row in datagrams(2, ends=both)]
    subnet = datagrams(3, ends=(V4[0], "198.18.1.255"))
    for content in (
        capture(framed(SENT + local), framed(subnet, destination=b"\xff" * 6)),
        capture(cooked(SENT + local, 2), cooked(subnet, 2, BROADCAST), link=SLL2),
    ):
        result = read(save(content))
        assert_clean(result, SENT + local + subnet)
        assert result.apart == {(UNKNOWN, ApartKind.LOCAL): 15}


def test_a_mirror_ports_own_multicast_does_not_make_its_marks_directions(save):
    own = framed(datagrams(2, ends=("fe80::1", "ff02::2")))
    result = read(save(capture_of_ports(framed(SENT + BACK), own, flags=[1, 2])))
    assert set(result.directions) == {UNKNOWN}


def test_the_routers_own_traffic(save):
    bgp = [
        (START + n, ipv4(TCP, b"\0\xb3" + tcp()[2:], ends=("198.18.1.1", V4[1]))) for n in (1, 2)
    ]
    bfd = [(START + 3, ipv6(UDP, udp(port=3784), ends=(V6[0], "2001:db8:a:b::1")))]
    path = save(capture(framed(SENT + bgp + bfd)))
    result = read(path)
    assert doubted_paths(result, Cause.SESSIONS) == PATHS
    assert "--own-address" in result.warnings
    own = ("198.18.1.0/30", "198.18.1.1", "198.18.1.4/31", "2001:db8:a:b::1", "ffff::/16")
    result = read(path, vantage=Vantage(own_addresses=tuple(map(ip_network, own))))
    assert_clean(result, SENT + bgp + bfd)
    assert result.apart == {(UNKNOWN, ApartKind.OWN): 3}


def test_frames_marked_as_for_other_hosts(save):
    others = later(datagrams(80, seed=2), MS)
    for content in (
        capture(
            cooked(SENT, 2), cooked(BACK, 2, OUTGOING), cooked(others, 2, OTHER_HOST), link=SLL2
        ),
        capture_of_ports(framed(SENT), framed(BACK), framed(others), flags=[1 | 4, 2, 1 | 16]),
    ):
        result = read(save(content))
        assert_clean(result, SENT + BACK + others)
        assert result.apart == {(IN, ApartKind.FOREIGN): 80}


def test_on_a_mirrors_or_a_bridges_port_all_frames_are_for_other_hosts(save):
    seen = cooked(SENT + BACK, 2, OTHER_HOST)
    result = read(save(capture(seen, link=SLL2)))
    assert_clean(result, SENT + BACK)
    assert (result.apart, set(result.directions)) == ({}, {UNKNOWN})
    login = cooked(datagrams(5, ends=COLLECTOR4), 2)
    result = read(save(capture(seen, login, link=SLL2)))
    assert doubted_paths(result, Cause.OTHER_HOSTS) > PATHS
    assert "--router-mac" in result.warnings


def test_the_routers_mac_tells_the_directions_of_a_mirror_apart(save):
    others = later(datagrams(80, seed=2), MS)
    frames = framed(SENT) + framed(BACK, ROUTER, NEIGHBOUR) + framed(others, NEIGHBOUR, THIRD)
    frames.sort()
    for content, unwrap in (
        (capture_of_ports(frames, flags=[1 | 16]), None),
        (capture(framed(mirrored(frames, "erspan ii"))), Wrapper.ERSPAN),
    ):
        result = read(save(content), vantage=Vantage(unwrap, router_macs=(ROUTER,)))
        assert_clean(result, SENT + BACK + others)
        outward = result.records[np.equal(result.directions, OUT)]
        assert outward["digest"].tolist() == [digest(packet) for _, packet in BACK]
        assert result.apart == {(IN, ApartKind.FOREIGN): 80}
    with pytest.raises(InputError, match="none of the first 480 packets is to or from"):
        read(save(capture(frames)), vantage=Vantage(router_macs=(bytes(6),)))
    with pytest.raises(InputError, match="no MAC addresses"):
        read(save(capture(SENT, link=101)), vantage=Vantage(router_macs=(ROUTER,)))
