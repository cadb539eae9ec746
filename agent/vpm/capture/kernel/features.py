"""Tries each thing that the agent needs of this machine, without touching any interface."""

import socket
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from vpm.capture.kernel.compiler import DATAPATH, compiled
from vpm.capture.kernel.datapath import TEST_RUN, Datapath
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.tables import prepare_table
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, FixedLengths, Packets

# UDP from 198.18.0.1 to 198.19.0.1.
_FRAME = bytes(12) + bytes.fromhex("0800 4500001c 00000000 40110000 c6120001 c6130001") + bytes(8)


@dataclass(frozen=True)
class Feature:
    name: str
    ok: bool
    detail: str  # if not ok, the cause and the remedy


def probe() -> list[Feature]:
    """Leaves out the trials that an earlier failure would spoil."""
    features = [_try("rights", _rights), _try("BCC", _compiler)]
    if features[0].ok:
        features += [_try("packet sockets", _packet_socket), _try("maps and rings", _rings)]
    if all(feature.ok for feature in features):
        features += [_try("programs", _programs), _try("JIT compiler", _jit)]
    return features


def _try(name: str, trial: Callable[[], str]) -> Feature:
    try:
        with explained(f"use {name}"):
            return Feature(name, True, trial())
    except InputError as error:
        return Feature(name, False, str(error))


def _rights() -> str:
    require_rights()
    return "may load and attach programs"


def _compiler() -> str:
    compiled(DATAPATH)
    return "compiles the programs"


def _packet_socket() -> str:
    socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0).close()
    return "available for the tap"


def _rings() -> str:
    with closing(Datapath(DEFAULT_DIGEST_KEY)) as datapath:
        return f"{len(datapath.rings.of_cpu)} rings of {datapath.ring_bytes >> 10} KiB"


def _programs() -> str:
    table, digests = prepare_table(FixedLengths()), []
    with (
        closing(Datapath(DEFAULT_DIGEST_KEY)) as datapath,
        datapath.load_xdp(table) as xdp,
        datapath.load_tap(table, TEST_RUN) as tap,
    ):
        datapath.start()
        xdp.run(_FRAME)
        tap.run(_FRAME)
        datapath.begin()
        for event in datapath.read(0):
            if isinstance(event, Packets):
                digests += event.records["digest"].tolist()
    if len(digests) != 2 or digests[0] != digests[1]:
        raise InputError("XDP and the tap disagree on a test packet; report this as a bug in VPM")
    return "XDP and the tap load, and agree on a test packet"


def _jit() -> str:
    setting = Path("/proc/sys/net/core/bpf_jit_enable")
    # Only the first network namespace shows it.
    if not setting.exists():
        return "its setting cannot be seen from this namespace"
    if setting.read_text().strip() == "0":
        raise InputError("BPF is interpreted, which is slow; run sysctl net.core.bpf_jit_enable=1")
    return "on"
