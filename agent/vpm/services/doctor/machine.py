"""The kernel, the clock and the interfaces."""

import platform
from collections.abc import Iterator
from contextlib import suppress

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from vpm.capture import kernel
from vpm.capture.kernel import drivers
from vpm.capture.kernel.clock import Timex
from vpm.capture.kernel.links import Link, listing, require_link
from vpm.capture.kernel.stack import Stack
from vpm.protocol.errors import InputError
from vpm.services.agent.status import HopStatus
from vpm.services.doctor.check import Check

_STA_UNSYNC, _STA_NANO = 0x40, 0x2000
_NETDEV_CMD_DEV_GET = 1
_NETDEV_XDP_ACT_BASIC = 1
_OFFLOADS = {
    "tx-tcp-segmentation": "TSO",
    "tx-generic-segmentation": "GSO",
    "rx-gro": "GRO",
    "rx-gro-hw": "hardware GRO",
    "rx-lro": "LRO",
}


class _Netdev(genlmsg):  # type: ignore[misc]
    nla_map = (("UNSPEC", "none"), ("IFINDEX", "uint32"), ("PAD", "none"), ("XDP", "uint64"))


def check_kernel() -> Iterator[Check]:
    yield Check("kernel", "ok", f"{platform.system()} {platform.release()}, {platform.machine()}")
    for feature in kernel.probe():
        yield Check(feature.name, "ok" if feature.ok else "failed", feature.detail)


def check_clock(clock: Timex | None, max_diff_ns: int) -> Check:
    if clock is None:
        return Check("clock", "skipped", "its state cannot be read here; ask chronyc or ptp4l")
    if clock.status & _STA_UNSYNC:
        return Check(
            "clock",
            "warning",
            "the kernel does not know it to be synchronised, and an error past max_diff makes an "
            "honest link inconsistent; run chrony with rtcsync, or PTP",
        )
    offset_ms = abs(clock.offset) / (1e6 if clock.status & _STA_NANO else 1e3)
    error_ms = max(clock.esterror_us / 1e3, offset_ms)
    words = (
        f"synchronised, with an estimated error of {error_ms:.3g} ms "
        f"(receipts state its bound, now {clock.maxerror_us / 1e3:.4g} ms)"
    )
    # The peer's clock may be as far off, the other way.
    if 2 * error_ms > max_diff_ns / 1e6:
        remedy = "use a nearer time server, or agree on a larger max_diff"
        return Check("clock", "warning", f"{words}, which is over half of max_diff; {remedy}")
    return Check("clock", "ok", words)


def check_interface(name: str, running: HopStatus | None) -> Iterator[Check]:
    """`running` is what an agent that already observes the interface says."""
    try:
        link = require_link(name)
    except InputError as error:
        yield Check("interface", "failed", str(error))
        return
    with IPRoute() as routes:
        details = routes.link("get", index=link.index)[0]
    links = map(Link.of, listing(lambda routes: routes.get_links()))
    stack = Stack(link, {each.index: each for each in links})
    if not link.up:
        yield Check("interface", "failed", f"{name} is down; run `ip link set dev {name} up`")
    elif not details.get("carrier"):
        yield Check("interface", "warning", f"{name} has no carrier; check the cable and its peer")
    else:
        yield Check("interface", "ok", f"{name} is up, with MTU {details.get('mtu')}")
    yield _check_mode(link, stack, running)
    yield _check_egress(link, stack)
    yield from map(_check_offloads, stack.bottom())


def _has_native_xdp(link: Link) -> bool | None:
    """None before Linux 6.3, where only attaching would tell."""
    request = _Netdev()
    request.update(cmd=_NETDEV_CMD_DEV_GET, version=1, attrs=[("IFINDEX", link.index)])
    with suppress(NetlinkError, OSError), GenericNetlinkSocket() as netlink:
        netlink.bind("netdev", _Netdev)
        for reply in netlink.nlm_request(request, netlink.prid, NLM_F_REQUEST):
            return bool(reply.get_attr("XDP") & _NETDEV_XDP_ACT_BASIC)
    return None


def _check_mode(link: Link, stack: Stack, running: HopStatus | None) -> Check:
    name, harm = link.name, drivers.xdp_harm(link)
    if link.kind == "bond":
        members = [(each.name, drivers.xdp_harm(each)) for each in stack.bottom() if each != link]
        harm = "; ".join([str(harm), *(f"on {member}, {what}" for member, what in members if what)])
    if running and running.mode == "xdp":
        words = f"the agent observes {name} with XDP"
        if harm:
            remedy = "stop it in a maintenance window, and start it with --ingress auto"
            return Check("XDP mode", "warning", f"{words}, and {harm}; {remedy}")
        return Check("XDP mode", "ok", words)
    if link.has_xdp:
        return Check(
            "XDP mode",
            "warning",
            f"ingress on {name} falls back to a socket tap, because an XDP program is attached; "
            "the tap misses what that program drops or redirects, so loss is unverifiable until "
            "you remove it; "
            "if it is a running vpm-agent's, give its --listen",
        )
    if running and running.fallback:
        words = f"ingress on {name} fell back to a socket tap, because {running.fallback}"
        return Check("XDP mode", "warning", f"{words}; counts are the same, so nothing need change")
    if not harm:
        return Check("XDP mode", "ok", f"{name} takes native XDP without losing its link")
    words = f"ingress on {name} uses a socket tap, which leaves the link alone"
    if drivers.may_have_xdp(link) and _has_native_xdp(link) is not False:
        return Check("XDP mode", "ok", f"{words}; before you give --ingress xdp, know that {harm}")
    return Check("XDP mode", "ok", f"{words}; its driver has no native XDP")


def _check_egress(link: Link, stack: Stack) -> Check:
    outlets = stack.outlets()
    names = ", ".join(sorted({outlet.name for outlet in outlets}))
    if not any(outlet.before_queue for outlet in outlets):
        return Check("egress", "ok", f"{link.name} is observed after the queue, on {names}")
    return Check(
        "egress",
        "warning",
        f"{link.name} is observed on {names}, before the queue, so periods in which that drops or "
        "holds packets will be gaps; to measure them, observe the devices below it",
    )


def _check_offloads(link: Link) -> Check:
    features = drivers.offloads(link)
    if features is None:
        return Check("offloads", "skipped", f"{link.name} does not list them; try ethtool -k")
    active = ", ".join(short for name, short in _OFFLOADS.items() if name in features)
    if "rx-lro" in features:
        return Check(
            "offloads",
            "warning",
            f"LRO on {link.name} merges packets beyond recovery, so digests may not match; "
            f"run `ethtool -K {link.name} lro off`, as any router should",
        )
    words = f"{active} on {link.name}; super-packets count as their segments"
    return Check("offloads", "ok", words if active else f"none on {link.name} merges packets")
