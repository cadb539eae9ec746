"""The socket filter that picks out packets which a HOP may have let in, on their way out."""

import socket
from collections.abc import Collection

from vpm.capture.kernel.programs import assembled
from vpm.capture.kernel.syscall import Program, ProgramType

# How many bytes it passes of such a packet, and of one in 1,024 of the rest.
FORWARDED, DRAWN = 2, 1
_LOAD, _IF_EQUAL, _UNLESS_EQUAL = 0x61, 0x15, 0x55
_EXIT = (0x95, 0x00, 0, 0)
_TAGS = 0x8100, 0x88A8
_SOURCE_MAC = 6
_DRAW = [
    (0x85, 0x00, 0, 7),  # r2 = bpf_get_prandom_u32() & 1023
    (0xBF, 0x02, 0, 0),
    (0x57, 0x02, 0, 1023),
    (0xB7, 0x00, 0, 0),  # r0 = r2 ? 0 : DRAWN
    (_UNLESS_EQUAL, 0x02, 1, 0),
    (0xB7, 0x00, 0, DRAWN),
    _EXIT,
]


def bypass_filter(strangers: Collection[int], trunk_mac: int) -> Program:
    """It ignores what came in by the devices numbered in `strangers`. Given the address of a
    trunk, it hears only untagged frames from that, and draws none."""
    # Each jump leads past the last of these.
    tests = [
        (0xBF, 0x16, 0, 0),  # r6 = skb
        (_LOAD, 0x60, 4, 0),  # r0 = skb->pkt_type
        (_UNLESS_EQUAL, 0x00, 0, socket.PACKET_OUTGOING),
        (_LOAD, 0x60, 36, 0),  # r0 = skb->ingress_ifindex
        *((_IF_EQUAL, 0x00, 0, index) for index in (0, *strangers)),
    ]
    if trunk_mac:
        tests += [
            (_LOAD, 0x60, 20, 0),  # r0 = skb->vlan_present
            (_UNLESS_EQUAL, 0x00, 0, 0),
            (_LOAD, 0x60, 16, 0),  # r0 = skb->protocol
            *((_IF_EQUAL, 0x00, 0, socket.htons(tag)) for tag in _TAGS),
        ]
        mac = trunk_mac.to_bytes(6, "little")
        for at in range(0, len(mac), 2):
            tests += [
                (0x28, 0x00, 0, _SOURCE_MAC + at),  # r0 = two bytes of the frame
                (_UNLESS_EQUAL, 0x00, 0, int.from_bytes(mac[at : at + 2])),
            ]
    tests += [(0xB7, 0x00, 0, FORWARDED), _EXIT]
    code = [
        (op, registers, len(tests) - 1 - at if op in (_IF_EQUAL, _UNLESS_EQUAL) else offset, value)
        for at, (op, registers, offset, value) in enumerate(tests)
    ]
    code += [(0xB7, 0x00, 0, 0), _EXIT] if trunk_mac else _DRAW
    return assembled("vpm_bypass", ProgramType.SOCKET_FILTER, code)
