"""What a link's driver offers, and what native XDP would do to it."""

import ctypes
import fcntl
import socket
import struct
from contextlib import closing

from vpm.capture.kernel.layout import Merging
from vpm.capture.kernel.links import Link

_SIOCETHTOOL = 0x8946
_ETHTOOL_GDRVINFO = 3
_DRVINFO_BYTES = 196

_DROPS_CARRIER = "takes the link down when XDP comes or goes"
_DROPS_CARRIER_AND_LIMITS_MTU = f"{_DROPS_CARRIER}, and limits the MTU meanwhile"
_RESETS = "resets the device when XDP comes or goes"

# As read in Linux 6.12.
_XDP_HARM = {
    "bnxt_en": _DROPS_CARRIER,
    "ena": _DROPS_CARRIER_AND_LIMITS_MTU,
    "i40e": _RESETS,
    "ice": _DROPS_CARRIER,
    "igb": _DROPS_CARRIER_AND_LIMITS_MTU,
    "igc": _DROPS_CARRIER_AND_LIMITS_MTU,
    "ixgbe": _DROPS_CARRIER_AND_LIMITS_MTU,
    "ixgbevf": _DROPS_CARRIER_AND_LIMITS_MTU,
    "mlx4_en": _DROPS_CARRIER_AND_LIMITS_MTU,
    "mlx5_core": _DROPS_CARRIER,
    "vmxnet3": _RESETS,
    "virtio_net": "pauses its queues and turns receive offloads off for XDP",
    "bonding": "attaches XDP to every member, and each may lose its link",
    "tun": "hands XDP super-packets that it cannot split",
}
_UNKNOWN_HARM = "is not known to keep the link up when XDP comes or goes"
_HARMLESS = ("veth",)
_WITHOUT_XDP = ("bridge", "ipvlan", "macvlan", "team", "vlan", "vxlan")


def driver_of(link: Link) -> str | None:
    info = ctypes.create_string_buffer(struct.pack("I", _ETHTOOL_GDRVINFO), _DRVINFO_BYTES)
    request = struct.pack("16sP16x", link.name.encode(), ctypes.addressof(info))
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, _SIOCETHTOOL, request)
    except OSError:
        return None
    return info.raw[4:36].partition(b"\0")[0].decode(errors="replace")


def may_have_xdp(link: Link) -> bool:
    return link.ethernet and link.kind not in _WITHOUT_XDP


def xdp_harm(link: Link) -> str | None:
    """A clause that starts with "its driver". None only if XDP is known to be harmless."""
    if link.kind in _HARMLESS:
        return None
    if not may_have_xdp(link):
        return "its driver has no native XDP"
    name = driver_of(link)
    if not name:
        return f"its driver {_UNKNOWN_HARM}"
    return f"its driver, {name}, {_XDP_HARM.get(name, _UNKNOWN_HARM)}"


def offloads(link: Link) -> set[str] | None:
    """The features that are on, by the names of `ethtool -k`. None if the driver lists none."""
    from pyroute2.ethtool.ioctl import IoctlEthtool, NoSuchDevice, NotSupportedError

    try:
        with closing(IoctlEthtool(link.name)) as ethtool:
            return {name for name, enabled, *_ in ethtool.get_features() if enabled}
    except (OSError, NoSuchDevice, NotSupportedError):
        return None


def merging(link: Link) -> Merging:
    """The worst that the device may do to the packets that it receives."""
    active = offloads(link)
    if active is not None and "rx-lro" in active:
        return Merging.LRO
    return Merging.GRO if active is None or active & {"rx-gro", "rx-gro-hw"} else Merging.NOTHING
