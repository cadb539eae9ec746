"""Packets as data: builders, a plain twin of the digest, and the table of cases."""

import struct
from dataclasses import dataclass
from ipaddress import ip_address, ip_network

from vpm.protocol.records import DEFAULT_DIGEST_KEY

ICMP, IGMP, TCP, UDP, DCCP, GRE, ESP, AH, ICMPV6, SCTP = 1, 2, 6, 17, 33, 47, 50, 51, 58, 132
HOP_BY_HOP, ROUTING, FRAGMENT, NO_NEXT, OPTIONS = 0, 43, 44, 59, 60
DONT_FRAGMENT, SYN = 0x4000, 0x02
V4 = ("198.18.1.7", "198.19.2.9")
V6 = ("2001:db8:1:2::7", "2001:db8:a:b::9")
NOT_IP, MALFORMED = "not_ip", "malformed"
MACS = bytes.fromhex("020000000002 020000000001")


def filler(size):
    return bytes(n % 251 + 1 for n in range(size))


def tcp(payload=b"", *, sequence=1000, flags=0x10, options=b"", checksum=0):
    words = (20 + len(options)) // 4
    fields = (40000, 443, sequence % 2**32, 77, words << 4, flags, 512, checksum, 0)
    return struct.pack("!HHIIBBHHH", *fields) + options + payload


def udp(payload=b"", *, checksum=0, port=9):
    return struct.pack("!4H", 40000, port, 8 + len(payload), checksum) + payload


def summed(protocol, build, **fields):
    """A transport layer of 1000 bytes of data between V4, with a checksum that GRO accepts."""
    body = build(filler(1000), **fields)
    data = b"".join(ip_address(end).packed for end in V4) + struct.pack("!2H", protocol, len(body))
    words = struct.unpack(f"!{len(data + body) // 2}H", data + body)
    return build(filler(1000), checksum=-sum(words) % 0xFFFF, **fields)


def ipv4(protocol, body, *, ends=V4, ident=7, fragment=0, ttl=64, tos=0, options=b"", total=None):
    size = 20 + len(options)
    total = size + len(body) if total is None else total
    header = struct.pack(
        "!BBHHHBBH", 0x40 | size // 4, tos, total, ident, fragment, ttl, protocol, 0
    )
    header += b"".join(ip_address(end).packed for end in ends) + options
    checksum = -sum(struct.unpack(f"!{size // 2}H", header)) % 0xFFFF
    return header[:10] + struct.pack("!H", checksum) + header[12:] + body


def ipv6(protocol, body, *, ends=V6, hops=64, tos=0, flow=0, length=None):
    length = len(body) if length is None else length
    header = struct.pack("!IHBB", 6 << 28 | tos << 20 | flow, length, protocol, hops)
    return header + b"".join(ip_address(end).packed for end in ends) + body


def extension(following, size=8, fill=0):
    return bytes([following, size // 8 - 1]) + bytes([fill]) * (size - 2)


def fragment_header(following, offset, more, ident=99):
    return struct.pack("!BBHI", following, 0, offset | more, ident)


def ethernet(packet, *, tags=(), pppoe=False, labels=0, ethertype=None):
    """Wraps an IP packet. `tags` are the ethertypes of VLAN tags, outermost first."""
    ethertype = ethertype or (0x86DD if packet[0] >> 4 == 6 else 0x0800)
    if labels:
        stack = (
            struct.pack("!I", 16 + n << 12 | (n == labels - 1) << 8 | 64) for n in range(labels)
        )
        packet, ethertype = b"".join(stack) + packet, 0x8847
    if pppoe:
        protocol = {0x0800: 0x21, 0x86DD: 0x57, 0x8847: 0x281}.get(ethertype, ethertype)
        packet = struct.pack("!BBHHH", 0x11, 0, 1, len(packet) + 2, protocol) + packet
        ethertype = 0x8864
    tagging = b"".join(struct.pack("!HH", tag, 100) for tag in tags)
    return MACS + tagging + struct.pack("!H", ethertype) + packet


def write_pcap(path, frames, link_type=1):
    """Frames a microsecond apart."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, link_type)]
    for index, frame in enumerate(frames):
        parts += [struct.pack("<4I", 1_700_000_000, index, len(frame), len(frame)), frame]
    path.write_bytes(b"".join(parts))
    return path


def siphash13(key, message):
    mask = 2**64 - 1
    k0, k1 = struct.unpack("<2Q", key)
    seeds = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    v = [seed ^ k for seed, k in zip(seeds, (k0, k1, k0, k1), strict=True)]

    def rotate(word, bits):
        return (word << bits | word >> 64 - bits) & mask

    def sip_round():
        for a, b, bits in ((0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)):
            v[a] = v[a] + v[b] & mask
            v[b] = rotate(v[b], bits) ^ v[a]
            if b == 1:
                v[a] = rotate(v[a], 32)

    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        v[3] ^= word
        sip_round()
        v[0] ^= word
    v[2] ^= 0xFF
    for _ in range(3):
        sip_round()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


_CHECKSUMS = {TCP: (16, 18), SCTP: (8, 12)}
_CHECKSUMS |= dict.fromkeys((UDP, 136, DCCP), (6, 8)) | dict.fromkeys((ICMP, IGMP, ICMPV6), (2, 4))


def digest(packet, key=DEFAULT_DIGEST_KEY, version=1):
    """The digest of a well-formed IP packet, as docs/internals/packets.md words it."""
    if packet[0] >> 4 == 4:
        protocol, start, end = packet[9], packet[12:20], packet[4:8]
        body = packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4])]
        later = int.from_bytes(packet[6:8]) & 0x1FFF
    else:
        protocol, start, end = packet[6], packet[8:40], bytes(4)
        body, later, fragment = packet[40 : 40 + int.from_bytes(packet[4:6])], False, b""
        for _ in range(8):
            if later or protocol not in (HOP_BY_HOP, ROUTING, FRAGMENT, OPTIONS) or len(body) < 8:
                break
            size = 8 if protocol == FRAGMENT else body[1] * 8 + 8
            if size > len(body):
                break
            if protocol == FRAGMENT:
                fragment, later = bytes([FRAGMENT, 0]) + body[2:8], int.from_bytes(body[2:4]) >> 3
            protocol, body = body[0], body[size:]
        start += fragment
    head = bytearray(body[:32].ljust(32, b"\0"))
    if not later:
        first, last = (
            (4, 6) if protocol == GRE and head[0] & 0x80 else _CHECKSUMS.get(protocol, (0, 0))
        )
        head[first:last] = bytes(last - first)
        if protocol == TCP:
            head[13] &= 0x7F
            loose = end[2] & 0x40 or (version == 2 and not end[2] & 0x20)
            if loose and len(body) > (head[12] >> 4) * 4:
                end = bytes(2) + end[2:]
            if version == 2 and head[13] & SYN:
                first, last = (22, 24) if head[20:22] == bytes([2, 4]) else (20, 32)
                head[first:last] = bytes(last - first)
    return siphash13(key, start + head + struct.pack("!HB", len(body), protocol) + end) or 1


def code(prefix):
    """The prefix code of a network no longer than /56."""
    network = ip_network(prefix, strict=False)
    if network.version == 4:
        return network.prefixlen << 56 | int(network.network_address)
    return 64 + network.prefixlen << 56 | int(network.network_address) >> 72


def expected(packet):
    """(digest, source code, destination code) with no prefix table."""
    if packet[0] >> 4 == 4:
        return digest(packet), code((packet[12:16], 24)), code((packet[16:20], 24))
    return digest(packet), code((packet[8:24], 48)), code((packet[24:40], 48))


@dataclass(frozen=True)
class Case:
    """`outcome` is NOT_IP, MALFORMED, or an IP packet with the frame's digest and path."""

    name: str
    frame: bytes
    outcome: bytes | str


def _packets():
    data = filler(100)
    yield "tcp4", ipv4(TCP, tcp(data))
    yield "tcp6", ipv6(TCP, tcp(data, options=bytes([1] * 12)))
    yield "bare ack", ipv4(TCP, tcp())
    yield "bare ack that may not be fragmented", ipv4(TCP, tcp(), fragment=DONT_FRAGMENT)
    yield "udp that may not be fragmented", ipv4(UDP, udp(data), fragment=DONT_FRAGMENT)
    yield "udp4", ipv4(UDP, udp(data))
    yield "udp6", ipv6(UDP, udp(data))
    yield "jumbo udp4", ipv4(UDP, udp(filler(8972)))
    for name, protocol in {"icmp": ICMP, "esp": ESP, "ah": AH, "gre": GRE, "sctp": SCTP}.items():
        yield f"{name}4", ipv4(protocol, data)
        yield f"{name}6", ipv6(ICMPV6 if protocol == ICMP else protocol, data)
    yield "ip in ip", ipv4(4, ipv4(UDP, udp(data), ends=("198.18.9.1", "198.18.8.1")))
    yield "ipv6 in ip", ipv4(41, ipv6(UDP, udp(data)))
    yield "first fragment4", ipv4(UDP, udp(data), fragment=0x2000)
    yield "later fragment4", ipv4(UDP, data, fragment=185)
    yield "first fragment6", ipv6(FRAGMENT, fragment_header(UDP, 0, 1) + udp(data))
    yield "later fragment6", ipv6(FRAGMENT, fragment_header(UDP, 1448, 0) + data)
    yield "later fragment6 of options", ipv6(FRAGMENT, fragment_header(OPTIONS, 8, 0) + bytes(40))
    yield "nothing after ipv6", ipv6(NO_NEXT, b"")
    yield "overrunning extension", ipv6(OPTIONS, extension(UDP, 64)[:24])
    yield "ten extensions", ipv6(OPTIONS, extension(OPTIONS) * 9 + extension(UDP) + udp(data))
    for size in range(34):
        yield f"{size} bytes after ipv4", ipv4(ESP, filler(size))
        yield f"{size} bytes after ipv6", ipv6(ESP, filler(size))


def _changed_on_the_way():
    """(what a router did, the packet after, the packet before)."""
    data = filler(100)
    udp4, udp6 = ipv4(UDP, udp(data)), ipv6(UDP, udp(data))
    yield "ttl, dscp and ecn", ipv4(UDP, udp(data), ttl=3, tos=0xBB), udp4
    yield "hop limit, class and flow", ipv6(UDP, udp(data), hops=3, tos=0xBB, flow=0xABCDE), udp6
    yield "record route", ipv4(UDP, udp(data), options=bytes([7, 7, 8, 198, 18, 0, 1, 0])), udp4
    yield "longest options", ipv4(UDP, udp(data), options=bytes([1] * 40)), udp4
    chain = extension(ROUTING, 16, 5) + extension(OPTIONS, 24, 6) + extension(UDP, 2048, 7)
    yield "extension headers", ipv6(HOP_BY_HOP, chain + udp(data)), udp6
    far = extension(OPTIONS, 2048) * 3 + extension(UDP)
    yield "transport beyond the first buffer", ipv6(OPTIONS, far + udp(data)), udp6
    yield "udp checksum", ipv4(UDP, udp(data, checksum=0xBEEF)), udp4
    tcp4, tcp6 = ipv4(TCP, tcp(data)), ipv6(TCP, tcp(data))
    yield "tcp checksum and cwr", ipv4(TCP, tcp(data, checksum=0xBEEF, flags=0x90)), tcp4
    whole = [ipv4(TCP, tcp(data), fragment=DONT_FRAGMENT, ident=ident) for ident in (1, 2)]
    yield "id of tcp data that may not be fragmented", *whole
    yield "ipv4 length left to tso", ipv4(TCP, tcp(data), total=0), tcp4
    yield "ipv6 length left to tso", ipv6(TCP, tcp(data), length=0), tcp6
    yield "jumbo option", ipv6(HOP_BY_HOP, extension(TCP) + tcp(data), length=0), tcp6
    body = b"\x80" + data
    for protocol, first, last in ((ICMP, 2, 4), (ICMPV6, 2, 4), (SCTP, 8, 12), (GRE, 4, 6)):
        other = body[:first] + b"\xee" * (last - first) + body[last:]
        yield f"checksum of protocol {protocol}", ipv4(protocol, other), ipv4(protocol, body)


WRAPPINGS = {
    "vlan": {"tags": [0x8100]},
    "qinq": {"tags": [0x88A8, 0x8100]},
    "four tags": {"tags": [0x9100, 0x88A8, 0x8100, 0x8100]},
    "mpls": {"labels": 1},
    "twelve labels": {"labels": 12},
    "pppoe": {"pppoe": True},
    "vlan, pppoe and mpls": {"tags": [0x8100], "pppoe": True, "labels": 2},
}


def _cases():
    for name, packet in _packets():
        yield Case(name, ethernet(packet), packet)
        yield Case(f"{name}, padded", ethernet(packet) + b"\xaa" * 26, packet)
    for name, after, before in _changed_on_the_way():
        yield Case(name, ethernet(after), before)
    udp4, udp6 = ipv4(UDP, udp(filler(11))), ipv6(UDP, udp(filler(40)))
    for name, wrapping in WRAPPINGS.items():
        yield Case(f"{name} over ipv4", ethernet(udp4, **wrapping), udp4)
        yield Case(f"{name} over ipv6", ethernet(udp6, **wrapping), udp6)
    yield Case("pseudowire", ethernet(bytes(4) + ethernet(udp4, tags=[0x8100]), labels=2), udp4)
    short_ppp = struct.pack("!BBHHB", 0x11, 0, 1, len(udp4) + 1, 0x21) + udp4
    yield Case("compressed ppp protocol", ethernet(short_ppp, ethertype=0x8864), udp4)

    yield Case("arp", ethernet(filler(28), ethertype=0x0806), NOT_IP)
    yield Case("tagged arp", ethernet(filler(28), ethertype=0x0806, tags=[0x8100]), NOT_IP)
    yield Case("802.3", ethernet(filler(46), ethertype=46), NOT_IP)
    yield Case("lcp", ethernet(filler(20), ethertype=0xC021, pppoe=True), NOT_IP)
    yield Case("arp in a pseudowire", ethernet(bytes(4) + MACS + b"\x08\x06", labels=2), NOT_IP)
    yield Case("mpls oam", ethernet(b"\x10" + filler(40), labels=2), NOT_IP)
    yield Case("five tags", ethernet(udp4, tags=[0x8100] * 5), NOT_IP)
    yield Case("thirteen labels", ethernet(udp4, labels=13), NOT_IP)

    yield Case("half an ipv4 header", ethernet(udp4[:19]), MALFORMED)
    yield Case("half an ipv6 header", ethernet(udp6[:39]), MALFORMED)
    yield Case("ipv4 shorter than it says", ethernet(udp4[:-1]), MALFORMED)
    yield Case("ipv6 shorter than it says", ethernet(udp6[:-1]), MALFORMED)
    yield Case("ipv4 header of 16 bytes", ethernet(b"\x44" + udp4[1:]), MALFORMED)
    yield Case("length inside the header", ethernet(ipv4(UDP, filler(30), total=19)), MALFORMED)
    yield Case("udp of length 0", ethernet(ipv4(UDP, filler(60), total=0)), MALFORMED)
    yield Case("ipv6 announced as ipv4", ethernet(udp6, ethertype=0x0800), MALFORMED)
    yield Case("ipv4 announced as ipv6", ethernet(udp4 + bytes(9), ethertype=0x86DD), MALFORMED)
    yield Case("half a label", ethernet(b"\0\0", ethertype=0x8847), MALFORMED)


CASES = list(_cases())
