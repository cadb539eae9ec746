"""The same traffic as different ways of capturing show it. Rows are (time_ns, bytes)."""

import random
import struct

from support.capture_files import START, Pcapng, pcap
from support.packets import (
    DONT_FRAGMENT,
    FRAGMENT,
    GRE,
    TCP,
    UDP,
    V4,
    V6,
    ethernet,
    fragment_header,
    ipv4,
    ipv6,
    tcp,
    udp,
)

MS = 1_000_000
SLL, SLL2 = 113, 276
TO_HOST, BROADCAST, OTHER_HOST, OUTGOING = 0, 1, 3, 4
ROUTER, NEIGHBOUR, THIRD = (bytes([2, 0, 0, 0, 1, n]) for n in (1, 2, 3))
COLLECTOR4, COLLECTOR6 = ("198.18.200.2", "198.18.201.9"), ("2001:db8:c::2", "2001:db8:d::9")


def datagrams(count=1200, *, sizes=(30, 60, 700, 1400), ends=None, seed=0, step_ns=3 * MS):
    """UDP packets that all differ. Without `ends`, every third is IPv6."""
    rng, rows = random.Random(seed), []
    for n in range(count):
        body, both = udp(rng.randbytes(rng.choice(sizes))), ends or (V4 if n % 3 else V6)
        packet = (
            ipv6(UDP, body, ends=both) if ":" in both[0] else ipv4(UDP, body, ends=both, ident=n)
        )
        rows.append((START + n * step_ns, packet))
    return rows


def later(rows, delay_ns):
    return [(time_ns + delay_ns, data) for time_ns, data in rows]


def each(change, rows):
    return [(time_ns, change(data)) for time_ns, data in rows]


def framed(rows, source=NEIGHBOUR, destination=ROUTER, **wrapping):
    return each(lambda packet: destination + source + ethernet(packet, **wrapping)[12:], rows)


def cooked(rows, interface, packet_type=TO_HOST, source=NEIGHBOUR, hardware=1):
    """With no `interface`, in the first version of the header."""

    def header(packet):
        kind = ethernet(packet)[12:14]
        if interface is None:
            return struct.pack("!3H8s", packet_type, hardware, 6, source) + kind
        return kind + struct.pack("!HIHBB8s", 0, interface, hardware, packet_type, 6, source)

    return each(lambda packet: header(packet) + packet, rows)


def capture(*parts, link=1, snap=256):
    rows = [row for part in parts for row in part]
    return pcap(sorted(rows, key=lambda row: row[0]), link=link, snap=snap)


def capture_of_ports(*ports, flags=None):
    """A pcapng file with an interface for each list of rows."""
    file = Pcapng()
    for _ in ports:
        file.interface()
    rows = sorted((time_ns, n, frame) for n, port in enumerate(ports) for time_ns, frame in port)
    for time_ns, number, frame in rows:
        file.packet(time_ns, frame, number, flags and flags[number])
    return bytes(file)


def _erspan(number, frame, session=7):
    return GRE, struct.pack("!HHIHHI", 0x1000, 0x88BE, number, 0x1000, session, 0) + frame


def _erspan_iii(number, frame, last=0, subheader=b""):
    head = struct.pack("!HHIHHIHH", 0x1000, 0x22EB, number, 0x2000, 7, number, 0, last)
    return GRE, head + subheader + frame


# The name that --unwrap takes, and the outer protocol and payload for the nth frame.
TUNNELS = {
    "erspan i": ("erspan", lambda n, frame: (GRE, b"\0\0\x88\xbe" + frame)),
    "erspan ii": ("erspan", _erspan),
    "erspan ii, two sessions": ("erspan", lambda n, frame: _erspan(n // 2, frame, n % 2)),
    "erspan iii": ("erspan", _erspan_iii),
    "erspan iii, subheader": ("erspan", lambda n, f: _erspan_iii(n, f, 1, b"\x0c" + bytes(7))),
    "erspan iii, ip": ("erspan", lambda n, frame: _erspan_iii(n, frame[14:], 2 << 10)),
    "gre": ("gre", lambda n, frame: (GRE, b"\x20\0\x65\x58\0\0\0\x07" + frame)),
    "tzsp": ("tzsp", lambda n, frame: (UDP, udp(b"\1\0\0\1\1" + frame, port=37008))),
    "tzsp, tags": ("tzsp", lambda n, f: (UDP, udp(b"\1\0\0\1\0\x29\2\1\1\1" + f, port=37008))),
    "vxlan": ("vxlan", lambda n, frame: (UDP, udp(b"\x08\0\0\0\0\0\7\0" + frame, port=4789))),
    "geneve": (
        "geneve",
        lambda n, frame: (UDP, udp(b"\1\0\x65\x58\0\0\7\0\1\x08\1\0" + frame, port=6081)),
    ),
}


def mirrored(frames, tunnel, ends=COLLECTOR4):
    """The IP packets that carry the frames to a collector."""
    rows = []
    for number, (time_ns, frame) in enumerate(frames):
        parts = TUNNELS[tunnel][1](number, frame)
        outer = ipv6(*parts, ends=ends) if ":" in ends[0] else ipv4(*parts, ends=ends, ident=number)
        rows.append((time_ns, outer))
    return rows


def fragmented(rows, size):
    """Each packet whose payload is over `size` bytes, in pieces."""
    pieces = []
    for number, (time_ns, packet) in enumerate(rows):
        six = packet[0] >> 4 == 6
        body = packet[40:] if six else packet[20:]
        if len(body) <= size:
            pieces.append((time_ns, packet))
            continue
        for at in range(0, len(body), size):
            part, more = body[at : at + size], at + size < len(body)
            if six:
                part = fragment_header(packet[6], at, more, number) + part
                piece = ipv6(FRAGMENT, part, ends=(packet[8:24], packet[24:40]))
            else:
                fields = {"ident": int.from_bytes(packet[4:6]), "fragment": more << 13 | at // 8}
                piece = ipv4(packet[9], part, ends=(packet[12:16], packet[16:20]), **fields)
            pieces.append((time_ns + at, piece))
    return pieces


def _tcp4(data, offset, number):
    return ipv4(TCP, tcp(data, sequence=offset), ident=number, fragment=DONT_FRAGMENT)


# A packet from its data, that data's place in the stream, and the number of its first segment.
MERGEABLE = {
    "tcp": _tcp4,
    "tcp6": lambda data, offset, n: ipv6(TCP, tcp(data, sequence=offset)),
    "udp": lambda data, offset, n: ipv4(UDP, udp(data), ident=n),
    "udp6": lambda data, offset, n: ipv6(UDP, udp(data)),
    "tcp in ip": lambda data, offset, n: ipv4(4, _tcp4(data, offset, n), ident=n),
    "tcp in gre": lambda data, offset, n: ipv4(
        GRE, b"\0\0\x08\0" + _tcp4(data, offset, n), ident=n
    ),
    "tcp in vxlan": lambda data, offset, n: ipv4(
        *TUNNELS["vxlan"][1](n, ethernet(_tcp4(data, offset, n))), ident=n
    ),
}


def unfinished(packet):
    """TCP or UDP as Linux hands it to a capture after GRO, or before the device's offloads."""
    six = packet[0] >> 4 == 6
    protocol, ends, start = (packet[6], packet[8:40], 40) if six else (packet[9], packet[12:20], 20)
    total = sum(struct.unpack(f"!{len(ends) // 2}H", ends)) + protocol + len(packet) - start
    at = start + (16 if protocol == TCP else 6)
    return packet[:at] + (total % 0xFFFF or 0xFFFF).to_bytes(2) + packet[at + 2 :]


def merged(kind, size, runs, count=1200):
    """`count` segments of `size` bytes, merged in each of these numbers in turn."""
    data, rows, number = random.Random(1).randbytes(count * size), [], 0
    while number < count:
        run = min(runs[len(rows) % len(runs)], 24 - number % 24)
        packet = MERGEABLE[kind](data[number * size : (number + run) * size], number * size, number)
        # Bursts of 24, so that merging moves no packet by much.
        rows.append((START + number // 24 * 70 * MS + number % 24 * 1000, packet))
        number += run
    return rows
