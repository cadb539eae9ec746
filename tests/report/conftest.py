"""Stores that real agents made from captures of the paper's path, where X loses and delays."""

import shutil
import struct
from pathlib import Path

import pytest
from support.packets import ethernet, ipv4, udp
from vpm.cli.agent import main as agent

PACKETS = 20_000
DOMAINS = dict(enumerate("SLLXXNND", 1))


def capture(path, serials, delay_us):
    """Packets leave the source a millisecond apart."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for serial in serials:
            frame = ethernet(ipv4(17, udp(serial.to_bytes(4))))
            time_us = 1_700_000_000 * 10**6 + serial * 1000 + delay_us
            file.write(
                struct.pack("<IIII", *divmod(time_us, 10**6), len(frame), len(frame)) + frame
            )


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """X drops every 50th packet and takes 8 ms. In `lie5` it claims to have dropped none."""
    folder = tmp_path_factory.mktemp("stores")
    for name, hop in [*((f"hop{hop}", hop) for hop in DOMAINS), ("lie5", 5)]:
        past_x = hop >= 5 and name != "lie5"
        serials = [n for n in range(PACKETS) if not (past_x and n % 50 == 25)]
        capture(folder / "capture", serials, 100 * hop + (7900 if hop >= 5 else 0))
        flags = {
            "pcap": folder / "capture",
            "hop-id": hop,
            "peer-hop": hop + 1 if hop % 2 else hop - 1,
            "domain": DOMAINS[hop],
            "store": folder / name,
            "sample-rate": 0.1,
            "aggregate-size": 1000,
        }
        assert agent(["--whole-stream", *(f"--{key}={value}" for key, value in flags.items())]) == 0
    shutil.copytree(Path(__file__).parents[2] / "examples", folder / "examples")
    return folder
