"""Notices programs that run after a HOP has counted a packet in, and may send it on unseen.

A tc filter or a tcx program can hand it to the ingress of any device, even in another namespace,
and generic XDP sends past every packet socket. At an egress they run before the socket there, and
a filter makes the packet seem to have come in by its own device.
"""

import socket
import struct

from vpm.capture.kernel.links import Link
from vpm.capture.kernel.other_xdp import OtherXdp
from vpm.capture.kernel.syscall import tcx_programs

_RTM_NEWTFILTER, _RTM_GETTFILTER, _NLM_F_REQUEST_DUMP = 44, 46, 0x301
_INGRESS, _EGRESS, _ROOT_QDISC = 0xFFFFFFF2, 0xFFFFFFF3, 0
# A message's header, then a device's index and the parent of its filters.
_REQUEST = struct.Struct("=IHH8x 4xi4xI4x")


def diverts(link: Link, xdp: OtherXdp) -> bool:
    """In this thread's namespace. Raises OSError."""
    # These have no native XDP, so a program there is not the agent's.
    generic = link.stacked or link.kind == "bridge"
    return bool(
        tcx_programs(link.index)
        or _filtered(link.index, _INGRESS)
        or (generic and xdp.on_any([link.index]))
        or _diverts_at_egress(link.index)
    )


def outlet_diverts(index: int) -> bool:
    """Likewise, for a device with no HOP. What its queue's filters send on is ignored elsewhere."""
    return _diverts_at_egress(index) or _filtered(index, _ROOT_QDISC)


def _diverts_at_egress(index: int) -> bool:
    return bool(tcx_programs(index, egress=True)) or _filtered(index, _EGRESS)


def _filtered(index: int, parent: int) -> bool:
    # Closing the socket spares the kernel the rest of a long list.
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as asker:
        header = _REQUEST.size, _RTM_GETTFILTER, _NLM_F_REQUEST_DUMP
        asker.send(_REQUEST.pack(*header, index, parent))
        [kind] = struct.unpack_from("=4xH", asker.recv(_REQUEST.size, socket.MSG_DONTWAIT))
    return bool(kind == _RTM_NEWTFILTER)
