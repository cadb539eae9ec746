"""L (HOP 3), X (4 and 5) and N (6), set up by the commands alone, so that any release can run it.

X loses and delays packets on 40 paths, IPv4 and IPv6, half of them each way.
"""

import io
import json
import random
import shutil
import socket
import struct
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from ipaddress import ip_network
from pathlib import Path

from support.packets import UDP, ipv4, ipv6, udp
from vpm import cli
from vpm.cli import agent

RELEASE = Path(__file__).parents[1] / "fixtures" / "release"
SETTINGS = RELEASE / "settings"
DOMAINS = {"L": (3,), "X": (4, 5), "N": (6,)}
HONEST = ("hop3", "hop4", "hop5", "hop6")
LYING = ("hop3", "hop4", "hop5-lying", "hop6")

_START_US = 1_700_000_000 * 10**6
_LINK_US = 200
_LINUX_COOKED, _ARRIVING, _LEAVING = 113, 0, 4


@dataclass(frozen=True)
class Packet:
    path: tuple[str, str]
    eastward: bool
    data: bytes
    entered_us: int
    delay_us: int
    lost: bool


def vpm(*words, status=0, main=cli.main):
    with redirect_stdout(io.StringIO()) as printed:
        assert main([str(word) for word in words]) == status, printed.getvalue()
    return printed.getvalue()


def findings(stores, *flags):
    """`vpm verify --json` on stores in the working directory."""
    flags = "--top", 100, "--sla", SETTINGS / "terms.txt", *flags
    return json.loads(vpm("verify", *stores, "--json", *flags, status=stores == LYING))


@cache
def packets():
    draw, made = random.Random(1).random, []
    for number in range(40):
        rank, eastward = number // 2, number % 2 == 0
        if rank % 4 == 1:
            ends = f"2001:db8:a{rank:02}::1", f"2001:db8:b{rank:02}::1"
            build, length = ipv6, 48
        else:
            ends = f"198.18.{rank}.1", f"198.19.{rank}.1"
            build, length = ipv4, 24
        ends = ends if eastward else ends[::-1]
        path = tuple(str(ip_network((end, length), strict=False)) for end in ends)
        for _ in range(int(4000 / (rank + 1) ** 1.5)):
            data = build(UDP, udp(len(made).to_bytes(8)), ends=ends)
            entered_us = _START_US + int(draw() * 8e6)
            delay_us = (6000 if eastward else 2000) + int(draw() * 3000)
            lost = draw() < (0.03 if eastward else 0.01)
            made.append(Packet(path, eastward, data, entered_us, delay_us, lost))
    return made


def _capture(hop, lying):
    """If it lies, HOP 5 claims every packet that X lost on the way east."""
    seen = []
    for each in packets():
        step = hop - 3 if each.eastward else 6 - hop
        if step < 2 or not each.lost or (lying and each.eastward):
            after_us = (-_LINK_US, 0, each.delay_us, each.delay_us + _LINK_US)[step]
            way, ethertype = _ARRIVING if step % 2 else _LEAVING, 0x0800
            if ":" in each.path[0]:
                ethertype = 0x86DD
            head = struct.pack("!HHH8xH", way, 1, 6, ethertype)
            seen.append((each.entered_us + after_us, head + each.data))
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 16, _LINUX_COOKED) + b"".join(
        struct.pack("<IIII", *divmod(time_us, 10**6), len(frame), len(frame)) + frame
        for time_us, frame in sorted(seen)
    )


def observe(root, hop, lying=False):
    """Runs the agent over what this HOP saw, into its store."""
    name = f"hop{hop}" + "-lying" * lying
    (root / f"{name}.pcap").write_bytes(_capture(hop, lying))
    [domain] = (domain for domain, hops in DOMAINS.items() if hop in hops)
    vpm(
        *("--pcap", root / f"{name}.pcap", "--whole-stream", "--store", root / name),
        *("--hop-id", hop, "--domain", domain, "--peer-hop", hop + (1 if hop % 2 else -1)),
        *("--sample-rate", "5%", "--aggregate-size", 500),
        main=agent.main,
    )


def set_up(root):
    """Gives each domain a directory, and serves as X's the store that lies. Returns their ports."""
    ports = {}
    for domain, hops in DOMAINS.items():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            ports[domain] = probe.getsockname()[1]
        vpm(
            *("keygen", "--dir", root / domain, "--domain", domain, "--days", 36500),
            *("--url", f"https://127.0.0.1:{ports[domain]}"),
            *(f"--hop={hop}={root / LYING[hop - 3]}" for hop in hops),
        )
    for domain in DOMAINS:
        for peer in DOMAINS.keys() - {domain}:
            vpm("peer", "add", root / peer / f"{peer}.card", "--dir", root / domain)
        for name in "grants.toml", "routes.txt":
            shutil.copy(SETTINGS / name, root / domain)
    # Both of HOP 5's histories have one key.
    shutil.copytree(root / "hop5-lying", root / "hop5")
    for hop in 3, 4, 5, 6:
        observe(root, hop)
    observe(root, 5, lying=True)
    return ports
