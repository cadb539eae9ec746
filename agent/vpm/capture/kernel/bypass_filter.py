"""The programs that pick out packets which a HOP may have let in, on their way out."""

import socket
from collections.abc import Collection, Mapping

from vpm.capture.kernel.programs import assembled
from vpm.capture.kernel.stack import Filter
from vpm.capture.kernel.syscall import Memory, Program, ProgramType

Instruction = tuple[int, int, int, int]

# How many bytes a socket gets of such a packet, and of one in 1,024 of the rest.
FORWARDED, DRAWN = 2, 1
_LOAD, _LOAD_FRAME, _COPY, _SET, _AND, _GOTO = 0x61, 0x20, 0xBF, 0xB7, 0x54, 0x05
_IF_EQUAL, _UNLESS_EQUAL = 0x16, 0x56
_EXIT = (0x95, 0x00, 0, 0)
# As a jump's offset: to where a packet is ignored.
_IGNORE = -1
_TAG_BITS = 0xFFFF0FFF
_DRAW = [
    (0x85, 0x00, 0, 7),  # r2 = bpf_get_prandom_u32() & 1023
    (_COPY, 0x02, 0, 0),
    (_AND, 0x02, 0, 1023),
    (_SET, 0x00, 0, 0),  # r0 = r2 ? 0 : DRAWN
    (_UNLESS_EQUAL, 0x02, 1, 0),
    (_SET, 0x00, 0, DRAWN),
    _EXIT,
]
# The outer tag may be beside the frame.
_READ_TAGS = [
    (_LOAD_FRAME, 0x00, 0, 12),  # r7 = r8 = the first tag in the frame
    (_AND, 0x00, 0, _TAG_BITS),
    (_COPY, 0x07, 0, 0),
    (_COPY, 0x08, 0, 0),
    (_LOAD, 0x60, 20, 0),  # if skb->vlan_present:
    (_IF_EQUAL, 0x00, 6, 0),
    (_LOAD, 0x67, 28, 0),  # r7 = ntohs(skb->vlan_proto) << 16 | skb->vlan_tci
    (0xDC, 0x07, 0, 32),
    (_LOAD, 0x60, 24, 0),
    (0x4F, 0x07, 0, 0),
    (_AND, 0x07, 0, _TAG_BITS),
    (_GOTO, 0x00, 3, 0),
    (_LOAD_FRAME, 0x00, 0, 16),  # else r8 = the second
    (_AND, 0x00, 0, _TAG_BITS),
    (_COPY, 0x08, 0, 0),
]
_READ_SOURCE = [
    (_LOAD_FRAME, 0x00, 0, 6),  # r9 = the first four bytes of the source address
    (_COPY, 0x09, 0, 0),
    (_LOAD_FRAME, 0x00, 0, 8),  # r0 = its last four
]


def bypass_filter(strangers: Collection[int]) -> Program:
    """For a socket. It ignores what came in by the devices numbered in `strangers`."""
    tests = [*_forwarded(strangers), (_SET, 0x00, 0, FORWARDED), _EXIT]
    return _program(tests, _DRAW)


def trunk_program(
    strangers: Collection[int], counted: Mapping[int, Collection[Filter]], flags: Memory
) -> Program:
    """For taps to call. It also ignores the frames that a HOP has `counted` on each device. For
    any other on the nth device, it sets the nth byte of `flags`."""
    tests = _forwarded(strangers)
    if any(each.tags for frames in counted.values() for each in frames):
        tests += _READ_TAGS
    if any(each.mac for frames in counted.values() for each in frames):
        tests += _READ_SOURCE
    tests += [(_LOAD, 0x62, 40, 0)]  # r2 = skb->ifindex
    for place, (index, frames) in enumerate(counted.items()):
        steps = [
            *(step for each in frames for step in _ignoring(each)),
            (0x18, 0x21, 0, flags.fileno()),  # r1 = &flags[place]
            (0, 0, 0, place),
            (0x71, 0x10, 0, 0),  # if not *r1, which spares the other CPUs' caches: *r1 = 1
            (_UNLESS_EQUAL, 0x00, _IGNORE, 0),
            (0x72, 0x01, 0, 1),
            (_GOTO, 0x00, _IGNORE, 0),
        ]
        tests += [(_UNLESS_EQUAL, 0x02, len(steps), index), *steps]
    return _program(tests, [(_SET, 0x00, 0, 0), _EXIT])


def _forwarded(strangers: Collection[int]) -> list[Instruction]:
    return [
        (_COPY, 0x16, 0, 0),  # r6 = skb
        (_LOAD, 0x60, 4, 0),  # r0 = skb->pkt_type
        (_UNLESS_EQUAL, 0x00, _IGNORE, socket.PACKET_OUTGOING),
        (_LOAD, 0x60, 36, 0),  # r0 = skb->ingress_ifindex
        *((_IF_EQUAL, 0x00, _IGNORE, index) for index in (0, *strangers)),
    ]


def _program(tests: list[Instruction], ignored: list[Instruction]) -> Program:
    code = [
        (op, registers, len(tests) - 1 - at if offset == _IGNORE else offset, value)
        for at, (op, registers, offset, value) in enumerate(tests)
    ]
    return assembled("vpm_bypass", ProgramType.SOCKET_FILTER, code + ignored)


def _ignoring(frames: Filter) -> list[Instruction]:
    wanted = list(zip((7, 8), frames.tags, strict=False))
    if frames.mac:
        mac = frames.mac.to_bytes(6, "little")
        wanted += [(9, int.from_bytes(mac[:4])), (0, int.from_bytes(mac[2:]))]
    *first, (last, value) = wanted
    skips = [(_UNLESS_EQUAL, r, len(first) - at, each) for at, (r, each) in enumerate(first)]
    return [*skips, (_IF_EQUAL, last, _IGNORE, value)]
