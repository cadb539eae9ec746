"""Notices XDP programs that run before the tap, and may drop, redirect or answer packets unseen."""

import socket
import struct
from collections.abc import Iterable

_RTM_NEWLINK, _RTM_GETLINK, _NLM_F_REQUEST = 16, 18, 1
_IFLA_EXT_MASK, _RTEXT_FILTER_SKIP_STATS = 29, 8
_IFLA_XDP, _IFLA_XDP_ATTACHED, _ATTRIBUTE_TYPE = 43, 2, 0x3FFF
# A message's header, a link's, and one attribute.
_REQUEST = struct.Struct("=IHH8x 4xi8x HHI")
_ATTRIBUTES_AT = 32
_MESSAGE_BYTES = 1 << 15


def _attribute(attributes: bytes, wanted: int) -> bytes:
    at = 0
    while at + 4 <= len(attributes):
        length, kind = struct.unpack_from("=HH", attributes, at)
        if kind & _ATTRIBUTE_TYPE == wanted:
            return attributes[at + 4 : at + length]
        at += max(4, length + -length % 4)
    return b""


class OtherXdp:
    """Belongs to the namespace in which it was made. Raises OSError.

    The kernel announces no program that comes as a BPF link, so this asks in every round, which
    pyroute2 is too slow for.
    """

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def close(self) -> None:
        self._socket.close()

    def on_any(self, indexes: Iterable[int]) -> bool:
        return any(map(self._on, indexes))

    def _on(self, index: int) -> bool:
        header = _REQUEST.size, _RTM_GETLINK, _NLM_F_REQUEST
        self._socket.send(
            _REQUEST.pack(*header, index, 8, _IFLA_EXT_MASK, _RTEXT_FILTER_SKIP_STATS)
        )
        reply = self._socket.recv(_MESSAGE_BYTES, socket.MSG_DONTWAIT)
        # An error means that the device has gone.
        if struct.unpack_from("=H", reply, 4)[0] != _RTM_NEWLINK:
            return False
        return any(_attribute(_attribute(reply[_ATTRIBUTES_AT:], _IFLA_XDP), _IFLA_XDP_ATTACHED))
